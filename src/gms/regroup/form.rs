//! Forming a temporary group, as its owner (TS 24.481 6.3.14.3.1).

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::{join_all, try_join, try_join_all};
use http::header::ETAG;

use super::settle::{self, describe};
use crate::config::Snapshot;
use crate::gms::write::edit_of;
use crate::gms::{Actor, Gms, Request, audit, partner, represent};
use crate::group::gmop::{self, GmopMediaType, Phase, Proposal};
use crate::group::regroup::{self, Mark};
use crate::group::terms::Terms;
use crate::group::{Address, Group, GroupId, HomePath};
use crate::offload::offload;
use crate::refusal::{Outcome, Refusal};
use crate::routing::Owner;
use crate::store::{Change, Document, Pending, Record, Removal, Stage, StoreError};
use crate::xcap::{Conditions, Conflict};

/// A constituent's answer other than yes.
struct Objection {
    constituent: GroupId,
    why: String,
    /// Whether its mark may have been placed all the same, or may yet be.
    in_doubt: bool,
}

impl Gms {
    pub(in crate::gms) async fn form(
        &self,
        request: Request,
        text: String,
        media_type: GmopMediaType,
    ) -> Outcome {
        let actor = &request.actor;
        let (path, group) = self.vet(&request, text).await?;

        let stated = group.terms();
        let inherited = async { Ok(self.terms_of_constituents(&actor.snapshot, &group, stated).await) };
        let proposal = propose(actor, &group)?;
        let checks = group
            .regrouping()
            .constituents()
            .iter()
            .map(|id| self.ask(&actor.snapshot, id, Phase::Check, &proposal));
        let (_, inherited) =
            try_join(try_join_all(checks), inherited).await.map_err(|objection| refusal(&[objection]))?;

        let defaults = stated.defaults(&inherited).standalone_elements();
        let group = if defaults.is_empty() {
            group
        } else {
            Group::stored(regroup::appended(group.text(), &defaults)?)?
        };
        let document = self.notify_and_store(actor, path, group).await?;

        let mut response = represent::with_body(media_type.0, gmop::formed(&document.etag).into());
        response.headers_mut().insert(ETAG, document.etag.to_header());
        response.extensions_mut().insert(document.id().clone());
        Ok(response)
    }

    /// Everything that can be judged before anything is sent.
    async fn vet(&self, request: &Request, text: String) -> Result<(HomePath, Group), Refusal> {
        let Actor { snapshot, sender } = &request.actor;
        if !snapshot.policy.may_regroup.contains(&sender.identity) {
            return Err(Refusal::forbidden("the sender may not form temporary groups"));
        }
        let existing = self.store.document(&request.address).await?;
        let edit = edit_of(request, existing.as_deref())?;
        edit.authorise()?;
        let path = edit.path.clone();
        if existing.is_some() {
            return Err(target_taken());
        }
        Conditions::of(&request.headers).check(None)?;
        let checks = snapshot.checks();
        let group = offload(text.len(), move || Group::checked(text, checks)).await??;
        self.require_free(snapshot, group.id()).await?;
        match flaw(snapshot, &group) {
            Some(flaw) => Err(Conflict::Constraint(flaw).into()),
            None => Ok((path, group)),
        }
    }

    /// The terms of those constituents that we can read, unless the request leaves nothing to derive.
    async fn terms_of_constituents(&self, snapshot: &Snapshot, group: &Group, stated: Terms) -> Vec<Terms> {
        let read = async |id: &GroupId| match snapshot.routes.owner(id)? {
            Owner::Partner(owner) => {
                Some(partner::read(snapshot, owner, id, &snapshot.provider.psi, None).await.ok()??.terms())
            }
            Owner::Us => Some(self.store.document(&Address::Id(id.clone())).await.ok()??.group.terms()),
        };
        let constituents = if stated.is_complete() { &[] } else { group.regrouping().constituents() };
        join_all(constituents.iter().map(read)).await.into_iter().flatten().collect()
    }

    /// The part that leaves traces. It ends with the document stored, or with the removal of every
    /// mark done or owed.
    async fn notify_and_store(
        &self,
        actor: &Actor,
        path: HomePath,
        group: Group,
    ) -> Result<Arc<Document>, Refusal> {
        let (snapshot, proposal) = (&actor.snapshot, propose(actor, &group)?);
        let constituents = group.regrouping().constituents().to_vec();
        // If we die now, whoever takes over cannot know what is on its way to a partner.
        let at_worst = constituents.iter().map(|id| Removal::new(id, !snapshot.routes.is_ours(id))).collect();
        let intent = settle::claimed(snapshot, group.id(), Stage::Forming, at_worst);
        match self.store.commit(vec![Change::put(None, Record::Pending(intent.clone()))]).await {
            Err(StoreError::Raced) => {
                return Err(self
                    .require_free(snapshot, group.id())
                    .await
                    .err()
                    .unwrap_or(StoreError::Raced.into()));
            }
            other => other?,
        }

        let answers =
            join_all(constituents.iter().map(|id| self.ask(snapshot, id, Phase::Notification, &proposal)))
                .await;
        let objections: Vec<Objection> = answers.into_iter().filter_map(Result::err).collect();
        let document = Document::new(path, group);
        let stored = if objections.is_empty() {
            self.store_formed(&intent, &document).await
        } else {
            Err(refusal(&objections))
        };

        if let Err(failure) = stored {
            let to_remove =
                |id: &GroupId| match objections.iter().find(|objection| objection.constituent == *id) {
                    Some(objection) => objection.in_doubt.then(|| Removal::new(id, true)),
                    None => Some(Removal::new(id, false)),
                };
            let survivor =
                self.undo(snapshot, &intent, constituents.iter().filter_map(to_remove).collect()).await;
            // A commit whose answer was lost may have gone through.
            if survivor.is_none_or(|survivor| survivor.etag != document.etag) {
                tracing::warn!(group = %intent.id, cause = %failure, "a temporary group could not be formed");
                return Err(failure);
            }
        }
        let entry = audit::Entry {
            group: intent.id.to_string(),
            action: "form",
            old_etag: None,
            new_etag: Some(document.etag.clone()),
        };
        audit::record(snapshot, audit::By::Sender(&actor.sender), [entry]).await;
        tracing::info!(group = %intent.id, requestor = %actor.sender.identity, "temporary group formed");
        Ok(document)
    }

    async fn store_formed(&self, intent: &Pending, document: &Arc<Document>) -> Result<(), Refusal> {
        match self
            .store
            .commit(vec![Change::put(Some(intent.version()), Record::Document(document.clone()))])
            .await
        {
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
        snapshot: &Arc<Snapshot>,
        id: &GroupId,
        phase: Phase,
        proposal: &Proposal,
    ) -> Result<(), Objection> {
        let objection = |why: String, in_doubt: bool| Objection { constituent: id.clone(), why, in_doubt };
        let Some(Owner::Partner(owner)) = snapshot.routes.owner(id) else {
            let marked = self
                .mark(&Actor::ourselves(snapshot.clone()), &Address::Id(id.clone()), phase, proposal.clone())
                .await;
            return marked
                .map(drop)
                .map_err(|refusal| objection(refusal.to_string(), refusal.status().is_server_error()));
        };
        let request = Some(proposal.request(phase));
        match partner::send_to_mark(
            snapshot,
            owner,
            (id, &proposal.mark.temporary),
            request,
            &snapshot.limits.link,
        )
        .await
        {
            Ok(response) if response.status().is_success() => Ok(()),
            // A 5xx may come from a proxy that gave up on a GMS that is still at work.
            Ok(response) => Err(objection(describe(&response), response.status().is_server_error())),
            Err(failure) => {
                let sent = failure.sent;
                Err(objection(Refusal::from(failure).to_string(), sent))
            }
        }
    }
}

/// What keeps a valid group document from being that of a new temporary group.
fn flaw(snapshot: &Snapshot, group: &Group) -> Option<String> {
    let (constituents, limit) = (group.regrouping().constituents(), snapshot.limits.constituents);
    let mut seen = BTreeSet::new();
    if !group.regrouping().marks.is_empty() {
        Some("a temporary group cannot have a regroup mark".into())
    } else if constituents.len() < 2 {
        Some("<on-network-temporary> must name at least two constituents".into())
    } else if constituents.len() > limit {
        Some(format!("a temporary group can have at most {limit} constituents"))
    } else if constituents.contains(group.id()) {
        Some("a temporary group cannot be its own constituent".into())
    } else if let Some(repeated) = constituents.iter().find(|id| !seen.insert(*id)) {
        Some(format!("the constituent {repeated} is named twice"))
    } else {
        constituents
            .iter()
            .find(|id| snapshot.routes.owner(id).is_none())
            .map(|id| format!("no route matches the constituent {id}"))
    }
}

fn propose(actor: &Actor, group: &Group) -> Result<Proposal, Refusal> {
    let element =
        Mark::element(group.id(), &actor.sender.identity, group.regrouping().constituents(), group.terms());
    Ok(Proposal::parse(&element, actor.snapshot.limits.xml)?)
}

fn refusal(objections: &[Objection]) -> Refusal {
    let lines: Vec<_> = objections
        .iter()
        .map(|Objection { constituent, why, .. }| format!("the constituent {constituent} refused: {why}"))
        .collect();
    Refusal::forbidden(lines.join("\n"))
}

fn target_taken() -> Refusal {
    Conflict::Constraint("a document already exists at this URI".into()).into()
}
