//! Answering another GMS that asks about a mark on one of our groups.

use http::Method;

use super::constituent;
use crate::gms::holder::{Holder, Own, Place, Unmarking};
use crate::gms::represent::Receipt;
use crate::gms::{Gms, Request};
use crate::group::gmop::{Phase, Proposal};
use crate::group::{Address, Directory, WrittenId};
use crate::xcap::refusal::{Outcome, Refusal};

pub async fn answer_proposal(
    gms: &Gms,
    place: Place,
    request: &Request,
    phase: Phase,
    proposal: Proposal,
) -> Outcome {
    let actor = request.actor()?;
    let own = gms.own(&actor.snapshot, place);
    if let Own::Fronted(fronted) = own {
        // First, so that nobody else can make us read a group that we would not show them.
        constituent::admit(&actor, &proposal)?;
        if fronted.keeps_own_marks() {
            return fronted.pass_on_mark(request, &proposal.temporary).await;
        }
    }
    let id = addressed(&own, request).await?;
    let receipt = Holder::Own(own)
        .propose(&actor, &id, phase, &proposal)
        .await
        .map_err(|objection| objection.refusal)?;
    Ok(Receipt { created: receipt.created && request.method == Method::PUT, ..receipt }.into_response())
}

pub async fn answer_removal(gms: &Gms, place: Place, request: &Request, temporary: &WrittenId) -> Outcome {
    let actor = request.actor()?;
    let (snapshot, own) = (&actor.snapshot, gms.own(&actor.snapshot, place));
    match own {
        Own::Fronted(_) if !request.is_from_gms() => return Err(constituent::not_the_owner()),
        Own::Fronted(fronted) if fronted.keeps_own_marks() => {
            if !actor.owns_temporary(&temporary.id) {
                return Err(constituent::not_the_owner());
            }
            return fronted.pass_on_mark(request, temporary).await;
        }
        _ => {}
    }
    let constituent = &addressed(&own, request).await?;
    if let Some(store) = gms.store().filter(|_| !snapshot.routes.is_ours(&constituent.id)) {
        store.record(&constituent.id).await?.ok_or(Refusal::NoRoute)?;
    }
    let holder = Holder::Own(gms.own(snapshot, gms.place_of_marks(snapshot, &constituent.id).await?));
    let unmarking =
        Unmarking { constituent, temporary, conditions: request.conditions(), limits: snapshot.limits.link };
    Ok(holder.unmark(&actor, unmarking).await?.ok_or(Refusal::NO_NODE)?.into_response())
}

/// The group that a request is addressed to.
async fn addressed(own: &Own<'_>, request: &Request) -> Result<WrittenId, Refusal> {
    let id = match (request.address()?, own) {
        (Address::Id(_), _) => Directory::id_in(&request.uri),
        (home, Own::Stored(stored)) => {
            stored.store.document(home).await?.map(|document| document.group.written_id().clone())
        }
        (_, Own::Fronted(fronted)) => {
            fronted.at_address_of(request).await?.map(|current| current.group.written_id().clone())
        }
    };
    id.ok_or(Refusal::NO_DOCUMENT)
}
