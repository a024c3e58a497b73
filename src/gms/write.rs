//! PUT and DELETE of a group in the store.

use std::sync::Arc;

use super::edit::{Edit, Revision};
use super::update::Decision;
use super::{Gms, Request, regroup};
use crate::group::{Address, GROUPS, Group};
use crate::refusal::{Outcome, Refusal};
use crate::store::{Document, Record};

impl Gms {
    pub(super) async fn write(&self, request: Request) -> Outcome {
        let request = Arc::new(request);
        let deciding = request.clone();
        let updated = self
            .update(&request.actor, &request.address, request.body.len(), move |current| {
                decide(&deciding, current)
            })
            .await?;
        let response = updated.to_response();
        if let Some(Record::Pending(dissolving)) = updated.record {
            self.settle_soon(request.actor.snapshot.clone(), dissolving).await;
        }
        Ok(response)
    }
}

fn decide(request: &Request, current: Option<&Document>) -> Result<Decision, Refusal> {
    let edit = edit_of(request, current)?;
    Ok(match (edit.apply()?, current) {
        (Some(Revision { content, created }), _) => {
            Decision::Write { new: Record::Document(Document::new(edit.path.clone(), content)), created }
        }
        (None, Some(old)) if old.group.regrouping().temporary.is_some() => Decision::Write {
            new: Record::Pending(regroup::dissolving(&request.actor.snapshot, &old.group)),
            created: false,
        },
        (None, _) => Decision::Delete,
    })
}

/// The request as an edit of the document in the users tree that its address leads to.
pub(super) fn edit_of<'a>(
    request: &'a Request,
    current: Option<&'a Document>,
) -> Result<Edit<'a, Group>, Refusal> {
    let path = match (&request.address, current) {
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
        request,
        path,
        current: current.map(|document| (&document.group, &document.etag)),
    })
}
