//! Answering another GMS that asks about a mark on one of our groups.

use http::Method;

use crate::gms::holder::{Holder, Own, Unmarking};
use crate::gms::represent::Receipt;
use crate::gms::{Gms, Request};
use crate::group::gmop::{Phase, Proposal};
use crate::group::{Address, Directory, WrittenId};
use crate::refusal::{Outcome, Refusal};

pub async fn answer_proposal(gms: &Gms, request: &Request, phase: Phase, proposal: Proposal) -> Outcome {
    let actor = request.actor()?;
    let own = gms.own(&actor.snapshot);
    if let Own::Fronted(fronted) = own {
        let is_at_mark = request.method == Method::POST && request.selector.is_some();
        if !is_at_mark || !actor.owns_temporary(&proposal.mark.temporary) {
            return Err(Refusal::READ_ONLY_PARTNER);
        }
        return fronted.pass_on_mark(request, &proposal.temporary).await;
    }
    let id = constituent(&own, request).await?;
    let receipt = Holder::Own(own)
        .propose(&actor, &id, phase, &proposal)
        .await
        .map_err(|objection| objection.refusal)?;
    Ok(Receipt { created: receipt.created && request.method == Method::PUT, ..receipt }.into_response())
}

pub async fn answer_removal(gms: &Gms, request: &Request, temporary: &WrittenId) -> Outcome {
    let actor = request.actor()?;
    let own = gms.own(&actor.snapshot);
    if let Own::Fronted(fronted) = own {
        if !actor.owns_temporary(&temporary.id) {
            return Err(Refusal::READ_ONLY_PARTNER);
        }
        return fronted.pass_on_mark(request, temporary).await;
    }
    let constituent = &constituent(&own, request).await?;
    if let Some(store) = gms.store().filter(|_| !actor.snapshot.routes.is_ours(&constituent.id)) {
        store.record(&constituent.id).await?.ok_or(Refusal::NoRoute)?;
    }
    let unmarking = Unmarking {
        constituent,
        temporary,
        conditions: request.conditions(),
        limits: actor.snapshot.limits.link,
    };
    Ok(Holder::Own(own).unmark(&actor, unmarking).await?.ok_or(Refusal::NO_NODE)?.into_response())
}

/// The group that a request is addressed to.
async fn constituent(own: &Own<'_>, request: &Request) -> Result<WrittenId, Refusal> {
    match (request.address()?, own) {
        (Address::Id(_), _) => Directory::id_in(&request.uri).ok_or(Refusal::NO_DOCUMENT),
        (home, Own::Stored(stored)) => {
            Ok(stored.store.document(home).await?.ok_or(Refusal::NO_DOCUMENT)?.group.written_id().clone())
        }
        (_, Own::Fronted(_)) => Err(Refusal::NO_DOCUMENT),
    }
}
