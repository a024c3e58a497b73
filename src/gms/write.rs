//! PUT and DELETE of one of our groups.

use std::sync::Arc;

use super::edit::{Edit, Revision};
use super::holder::fronted::Bans;
use super::holder::stored::Decision;
use super::holder::{Own, Place};
use super::regroup::Settler;
use super::{Actor, Gms, Request, stranded};
use crate::group::{Address, GROUPS, Group, HomePath};
use crate::store::{Document, Record, StoreError};
use crate::xcap::refusal::{Outcome, Refusal};

pub async fn serve(gms: &Gms, place: Place, request: Request) -> Outcome {
    let request = Arc::new(request);
    let stored = match gms.own(&request.snapshot, place) {
        Own::Stored(stored) => stored,
        Own::Fronted(fronted) => {
            let answer =
                fronted.write(request.clone(), Bans::Ours { may_be_marked: place.may_be_marked() }).await;
            gms.answers.forget();
            return answer;
        }
    };
    let actor = request.actor()?;
    let deciding = (actor.clone(), request.clone());
    let decide = move |current: Option<&Document>| decide(&deciding.0, &deciding.1, current);
    let updated = stored.update(&actor, request.address()?, request.body.len(), decide).await?;
    let receipt = updated.receipt();
    if let Some(Record::Pending(dissolving)) = updated.record {
        Settler::new(gms, &stored.store).settle_soon(actor.snapshot, dissolving).await;
    }
    Ok(receipt.into_response())
}

fn decide(actor: &Actor, request: &Request, current: Option<&Document>) -> Result<Decision, Refusal> {
    let edit = edit_of(actor, request, current)?;
    Ok(match (edit.apply()?, current) {
        // A temporary group was here a moment ago. Any other is the fronted GMS's to create.
        (Some(_), None) if actor.snapshot.home().is_fronted() => return Err(StoreError::Raced.into()),
        (Some(_), Some(old)) if !actor.snapshot.routes.is_ours(old.id()) => {
            return Err(stranded::refusal(old.id()));
        }
        (Some(Revision { content, created }), _) => {
            let new = match current {
                Some(old) => old.revised(content),
                None => Document::new(edit.path.clone(), content),
            };
            Decision::Write { new: Record::Document(new), created }
        }
        (None, Some(old)) if old.group.regrouping().temporary.is_some() => Decision::Dissolve,
        (None, _) => Decision::Delete,
    })
}

/// The request as an edit of the document in the users tree that its address leads to.
pub(super) fn edit_of<'a>(
    actor: &'a Actor,
    request: &'a Request,
    current: Option<&'a Document>,
) -> Result<Edit<'a, Group, HomePath>, Refusal> {
    let path = match (request.address()?, current) {
        (Address::Home(path), _) => path,
        (Address::Id(_), Some(document)) => &document.path,
        (Address::Id(_), None) => {
            return Err(Refusal::NotFound(
                "there is no such group; a group is created in the users tree".into(),
            ));
        }
    };
    Ok(Edit {
        usage: &GROUPS,
        actor,
        request,
        path,
        may_create: actor.may_create(),
        current: current.map(|document| (&document.group, &document.etag)),
    })
}
