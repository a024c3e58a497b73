//! Reading a group: who may see what (TS 24.481 7.2.12).

use futures_util::stream::{FuturesUnordered, StreamExt};
use http::{HeaderMap, Method};

use super::partner::Unknown;
use super::represent::Shown;
use super::{Actor, Gms, Request, partner};
use crate::group::{self, Address, GroupId, View};
use crate::identity::header::{self, ASKING_FOR};
use crate::refusal::{Outcome, Refusal};
use crate::routing::Owner;
use crate::store::Document;
use crate::xcap::Conditions;

impl Gms {
    pub(super) async fn read(&self, request: Request, without_list: bool) -> Outcome {
        let document = self.store.document(&request.address).await?.ok_or(Refusal::NO_DOCUMENT)?;
        let mut view = match membership_question(&request.actor, &request.headers, &document)? {
            Some(view) => view,
            None => self.view(&request.actor, &document).await?,
        };
        view.without_list |= without_list;

        let conditions = Conditions::of(&request.headers);
        if request.method == Method::POST {
            conditions.check(Some(&document.etag))?;
        }
        let shown = Shown {
            content: document.group.render(&view),
            media_type: group::GROUPS.media_type,
            etag: Some(&document.etag),
        };
        let mut response = shown.respond(request.selector, &conditions).await?;
        if let Address::Home(_) = request.address {
            // For the access log, which cannot tell the group from this address.
            response.extensions_mut().insert(document.id().clone());
        }
        Ok(response)
    }

    /// What the actor may see of a document.
    pub async fn view(&self, actor: &Actor, document: &Document) -> Result<View, Refusal> {
        let principal = actor.snapshot.principal(&actor.sender);
        if let Some(view) = principal.view(&document.path.owner, &document.group) {
            return Ok(view);
        }
        let constituents = document.group.regrouping().constituents();
        let mut answers: FuturesUnordered<_> =
            constituents.iter().map(|id| self.is_member(actor, id)).collect();
        let mut refusal = Refusal::forbidden("the sender may not read this group");
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(true) => return Ok(principal.own_entry()),
                Ok(false) => {}
                Err(Unknown) => refusal = Refusal::MEMBERSHIP_UNKNOWN,
            }
        }
        Err(refusal)
    }

    async fn is_member(&self, actor: &Actor, id: &GroupId) -> Result<bool, Unknown> {
        match actor.snapshot.routes.owner(id) {
            Some(Owner::Partner(owner)) => partner::has_member(actor, owner, id).await,
            Some(Owner::Us) => {
                let document = self.store.document(&Address::Id(id.clone())).await.map_err(|_| Unknown)?;
                Ok(document.is_some_and(|document| document.group.has_member(&actor.sender.identity)))
            }
            None => Ok(false),
        }
    }
}

/// The owner of a temporary group cannot speak as a constituent's members, yet must know who they
/// are to let them read it. So while its mark is on a group, a trusted partner's GMS may ask to see
/// one user's entry.
fn membership_question(
    actor: &Actor,
    headers: &HeaderMap,
    document: &Document,
) -> Result<Option<View>, Refusal> {
    let owns_a_mark =
        document.group.regrouping().marks.iter().any(|mark| actor.owns_temporary(&mark.temporary));
    if !owns_a_mark || actor.sender.is_untrusted() {
        return Ok(None);
    }
    Ok(header::read(headers, &ASKING_FOR)?.map(|user| View { only: Some(user), ..View::WHOLE }))
}
