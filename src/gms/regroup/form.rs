//! Forming a temporary group, as its owner (TS 24.481 6.3.14.3.1).

use std::sync::Arc;

use futures_util::future::{OptionFuture, join_all, try_join_all};
use http::header::ETAG;

use super::settle::{self, Settler};
use super::{constituent, placement};
use crate::bounds::offload::offload;
use crate::config::Snapshot;
use crate::gms::holder::{Fronted, Objection};
use crate::gms::write::edit_of;
use crate::gms::{Actor, Gms, Request, audit, guard, naming, represent};
use crate::group::gmop::{self, GmopMediaType, Phase, Proposal};
use crate::group::regroup::{self, Mark};
use crate::group::terms::Terms;
use crate::group::{Address, Group, GroupId, HomePath, WrittenId};
use crate::store::{
    Change, Document, Placement, Placements, Record, Removal, Site, Stage, Store, StoreError,
};
use crate::xcap::refusal::{Outcome, Refusal};
use crate::xcap::{Conflict, ETag};

pub async fn form(gms: &Gms, request: &Request, text: String, media_type: GmopMediaType) -> Outcome {
    let actor = &request.actor()?;
    let Some(store) = gms.store() else { return pass_on(gms, actor, request).await };
    let fronted = gms.beside_store(&actor.snapshot);
    let document = Formation { gms, store, fronted: fronted.as_ref(), actor }.run(request, text).await?;
    let mut response = represent::with_body(media_type.0, gmop::formed(&document.etag).into());
    response.headers_mut().insert(ETAG, document.etag.to_header());
    response.extensions_mut().insert(document.id().clone());
    Ok(response)
}

/// A partner's user asks a GMS that forms its own temporary groups.
async fn pass_on(gms: &Gms, Actor { snapshot, sender }: &Actor, request: &Request) -> Outcome {
    let partner = sender.partner().and_then(|name| snapshot.partners.get(name));
    match partner {
        _ if sender.is_untrusted() => Err(Refusal::READ_ONLY_PARTNER),
        Some(partner) if !partner.may_regroup.contains(&sender.identity) => Err(constituent::NOT_A_REQUESTOR),
        _ if guard::applies_to(request) && !snapshot.policy.may_regroup.contains(&sender.identity) => {
            Err(Refusal::forbidden("the sender may not form temporary groups"))
        }
        _ => gms.fronted(snapshot).pass_on(request).await,
    }
}

struct Formation<'a> {
    gms: &'a Gms,
    store: &'a Store,
    /// The GMS that holds our other groups, if the store does not.
    fronted: Option<&'a Fronted<'a>>,
    /// The requestor.
    actor: &'a Actor,
}

impl Formation<'_> {
    async fn run(&self, request: &Request, text: String) -> Result<Arc<Document>, Refusal> {
        let (path, group) = self.vet(request, text).await?;
        // First, so that the constituents are asked about the very terms that they are then notified of.
        let defaults =
            group.terms().defaults(&self.terms_of_constituents(&group).await).standalone_elements();
        let group = if defaults.is_empty() {
            group
        } else {
            Group::stored(regroup::appended(group.text(), &defaults)?)?
        };
        let proposal = propose(self.actor, &group)?;
        let checks =
            group.regrouping().written_constituents().iter().map(|id| self.ask(id, Phase::Check, &proposal));
        try_join_all(checks).await.map_err(|objection| refusal(&[objection]))?;
        self.notify_and_store(path, group, &proposal).await
    }

    /// Everything that can be judged before anything is sent.
    async fn vet(&self, request: &Request, text: String) -> Result<(HomePath, Group), Refusal> {
        let Actor { snapshot, sender } = self.actor;
        if !snapshot.policy.may_regroup.contains(&sender.identity) {
            return Err(Refusal::forbidden("the sender may not form temporary groups"));
        }
        let existing = self.store.document(request.address()?).await?;
        let edit = edit_of(self.actor, request, existing.as_deref())?;
        edit.authorise()?;
        if existing.is_some()
            || OptionFuture::from(self.fronted.map(|fronted| fronted.has_document_for(request)))
                .await
                .transpose()?
                == Some(true)
        {
            return Err(target_taken());
        }
        request.conditions().check(None)?;
        let checks = snapshot.checks();
        let group = offload(text.len(), move || Group::checked(text, checks)).await??;
        naming::require_free(self.store, self.fronted, snapshot, group.written_id()).await?;
        match flaw(snapshot, &group) {
            Some(flaw) => Err(Conflict::Constraint(flaw).into()),
            None => Ok((edit.path.clone(), group)),
        }
    }

    /// The terms of those constituents that we can read, unless the request leaves nothing to derive.
    async fn terms_of_constituents(&self, group: &Group) -> Vec<Terms> {
        let snapshot = &self.actor.snapshot;
        let read = async |id: &WrittenId| {
            Some(self.gms.holder(snapshot, &id.id).await.ok()?.read(snapshot, id).await.ok()??.terms)
        };
        let constituents =
            if group.terms().is_complete() { &[] } else { group.regrouping().written_constituents() };
        join_all(constituents.iter().map(read)).await.into_iter().flatten().collect()
    }

    /// The part that leaves traces. It ends with the document stored, or with the removal of every
    /// mark done or owed.
    async fn notify_and_store(
        &self,
        path: HomePath,
        group: Group,
        proposal: &Proposal,
    ) -> Result<Arc<Document>, Refusal> {
        let Actor { snapshot, sender } = self.actor;
        let marks = placement::of(snapshot, &group);
        // If we die now, whoever takes over cannot know what is on its way to a partner.
        let at_worst = marks.iter().map(|mark| Removal::new(mark, mark.site != Some(Site::Own))).collect();
        let intent = settle::claimed(snapshot, group.id(), Stage::Forming, at_worst);
        match self.store.commit(vec![Change::put(None, Record::Pending(intent.clone()))]).await {
            Err(StoreError::Raced) => {
                return Err(naming::require_free(self.store, self.fronted, snapshot, group.written_id())
                    .await
                    .err()
                    .unwrap_or(StoreError::Raced.into()));
            }
            other => other?,
        }
        if let Err(refusal) = self.require_still_free(group.written_id()).await {
            // If this fails, the intent is settled when its claim runs out.
            let _ = self.store.commit(vec![Change::remove(group.id(), intent.version())]).await;
            return Err(refusal);
        }

        let answers =
            join_all(marks.iter().map(|mark| self.ask(&mark.constituent, Phase::Notification, proposal)))
                .await;
        let objections: Vec<_> = answers.into_iter().filter_map(Result::err).collect();
        let document = Document::new(path, group);
        let mut formed = Change::put(Some(intent.version()), Record::Document(document.clone()));
        let entry = audit::Entry::noting(&mut formed, audit::By::Sender(sender), Some("form"));
        let stored = if objections.is_empty() {
            self.store_formed(formed, &document, marks.clone()).await
        } else {
            Err(refusal(&objections))
        };

        if let Err(failure) = stored {
            let to_remove =
                |mark: &Placement| match objections.iter().find(|(id, _)| *id == mark.constituent.id) {
                    Some((_, objection)) => objection.in_doubt.then(|| Removal::new(mark, true)),
                    None => Some(Removal::new(mark, false)),
                };
            let survivor = Settler::new(self.gms, self.store)
                .undo(snapshot, &intent, marks.iter().filter_map(to_remove).collect())
                .await;
            // A commit whose answer was lost may have gone through.
            if survivor.is_none_or(|survivor| survivor.etag != document.etag) {
                tracing::warn!(group = %intent.id, cause = %failure, "a temporary group could not be formed");
                return Err(failure);
            }
        }
        audit::record(snapshot, audit::By::Sender(sender), [entry]).await;
        tracing::info!(group = %intent.id, requestor = %sender.identity, "temporary group formed");
        Ok(document)
    }

    /// The fronted GMS may have made a group of this ID since we asked. Now that it is reserved, it cannot.
    async fn require_still_free(&self, id: &WrittenId) -> Result<(), Refusal> {
        match self.fronted {
            Some(fronted) if fronted.document_by_id(id).await?.is_some() => {
                Err(naming::refuse(self.store, self.fronted, &self.actor.snapshot, &id.id, "is taken").await)
            }
            _ => Ok(()),
        }
    }

    async fn store_formed(
        &self,
        formed: Change,
        document: &Arc<Document>,
        marks: Vec<Placement>,
    ) -> Result<(), Refusal> {
        let changes = vec![
            formed,
            Change::put(
                None,
                Record::Placements(Placements { id: document.id().clone(), etag: ETag::fresh(), marks }),
            ),
        ];
        match self.store.commit(changes).await {
            Err(StoreError::Raced)
                if self.store.document(&Address::Home(document.path.clone())).await?.is_some() =>
            {
                Err(target_taken())
            }
            Err(StoreError::Raced) => Err(Refusal::forbidden("the formation took too long and was undone")),
            other => Ok(other?),
        }
    }

    async fn ask(
        &self,
        id: &WrittenId,
        phase: Phase,
        proposal: &Proposal,
    ) -> Result<(), (GroupId, Objection)> {
        let ourselves = Actor::ourselves(self.actor.snapshot.clone());
        let answer = match self.gms.holder(&ourselves.snapshot, &id.id).await {
            Ok(holder) => holder.propose(&ourselves, id, phase, proposal).await,
            Err(refusal) => Err(Objection { refusal, in_doubt: false }),
        };
        answer.map(drop).map_err(|objection| (id.id.clone(), objection))
    }
}

/// What keeps a valid group document from being that of a new temporary group.
fn flaw(snapshot: &Snapshot, group: &Group) -> Option<String> {
    let (constituents, limit) = (group.regrouping().constituents(), snapshot.limits.constituents);
    if constituents.len() > limit {
        return Some(format!("a temporary group can have at most {limit} constituents"));
    }
    group.regrouping().flaw_as_temporary(group.id()).or_else(|| {
        let unrouted = constituents.iter().find(|id| snapshot.routes.owner(id).is_none())?;
        Some(format!("no route matches the constituent {unrouted}"))
    })
}

fn propose(actor: &Actor, group: &Group) -> Result<Proposal, Refusal> {
    let element = Mark::element(
        group.written_id(),
        &actor.sender.identity,
        group.regrouping().written_constituents(),
        group.terms(),
    );
    Ok(Proposal::parse(&element, actor.snapshot.limits.xml)?)
}

fn refusal(objections: &[(GroupId, Objection)]) -> Refusal {
    let lines: Vec<_> = objections
        .iter()
        .map(|(id, objection)| format!("the constituent {id} refused: {}", objection.refusal))
        .collect();
    Refusal::forbidden(lines.join("\n"))
}

fn target_taken() -> Refusal {
    Conflict::Constraint("a document already exists at this URI".into()).into()
}
