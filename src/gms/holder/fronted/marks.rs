//! The marks of fronted groups, in our store, and what keeps them in step with the GMS.
//!
//! The store gives a group ID to one record at a time. While the GMS creates or deletes a group, an
//! intent reserves its ID. So no group is marked as it is deleted, and none is created under the ID
//! of a temporary group.

use std::time::Duration;

use tokio::time::Instant;

use super::Fronted;
use super::copy::Current;
use crate::gms::holder::Unmarking;
use crate::gms::regroup::claimed;
use crate::gms::regroup::constituent::{self, Verdict};
use crate::gms::regroup::preconfigured;
use crate::gms::represent::Receipt;
use crate::gms::{Actor, audit};
use crate::group::gmop::{Phase, Proposal};
use crate::group::{GroupId, WrittenId};
use crate::store::{Change, Marks, Pending, Record, Stage, Store, StoreError};
use crate::xcap::ETag;
use crate::xcap::refusal::Refusal;

/// The outcome of a try to reserve an ID.
pub enum Reservation {
    Made(Pending),
    /// A regroup has it.
    Taken(Record),
}

impl Fronted<'_> {
    pub async fn propose(
        &self,
        actor: &Actor,
        id: &WrittenId,
        phase: Phase,
        proposal: &Proposal,
    ) -> Result<Receipt, Refusal> {
        let (store, temporary) = (self.store.ok_or(Refusal::NO_DOCUMENT)?, &proposal.mark.temporary);
        preconfigured::require_free(store, &actor.snapshot, &id.id).await?;
        let retries = Retries::within(self.snapshot.limits.link.timeout);
        let (old_etag, verdict) = loop {
            let current = self.by_id(id).await?.ok_or(Refusal::NO_DOCUMENT)?;
            let verdict = constituent::judge(actor, &current.group, proposal)?;
            if phase == Phase::Check || verdict == Verdict::Repeat {
                return Ok(Receipt {
                    id: Some(id.id.clone()),
                    etag: Some(tag_for(actor, &current)),
                    created: false,
                });
            }
            let Current { etag, marks, .. } = current;
            if retries.commit(store, Marks::change(&id.id, marks.as_ref(), temporary, Some(proposal))).await?
            {
                break (etag, verdict);
            }
        };
        // A whole deletion may have come between our look and our commit. None can begin from now on.
        let marked = self.by_id(id).await;
        if matches!(marked, Ok(None)) {
            self.remove_mark(&id.id, temporary, |_| Ok(())).await?;
            return Err(Refusal::NO_DOCUMENT);
        }
        let marked = marked.ok().flatten();
        audit_mark(actor, &id.id, Some(old_etag), marked.as_ref().map(|current| current.etag.clone())).await;
        let etag = marked.map(|current| tag_for(actor, &current));
        Ok(Receipt { id: Some(id.id.clone()), etag, created: verdict == Verdict::Place })
    }

    /// It needs the GMS only to judge a condition, so a mark can go while the GMS is down.
    pub async fn unmark(&self, actor: &Actor, unmarking: &Unmarking<'_>) -> Result<Receipt, Refusal> {
        let (id, temporary) = (&unmarking.constituent.id, &unmarking.temporary.id);
        let current =
            if unmarking.conditions.is_empty() { None } else { self.by_id(unmarking.constituent).await? };
        let known_etag = current.as_ref().map(|current| tag_for(actor, current));
        let judge = |marks: Option<&Marks>| {
            constituent::judge_removal(actor, temporary, marks.and_then(|marks| marks.mark_of(temporary)))?;
            Ok(unmarking.conditions.check(known_etag.as_ref())?)
        };
        self.remove_mark(id, temporary, judge).await?;
        audit_mark(actor, id, current.map(|current| current.etag), None).await;
        Ok(Receipt { id: Some(id.clone()), ..Receipt::default() })
    }

    async fn remove_mark(
        &self,
        id: &GroupId,
        temporary: &GroupId,
        judge: impl Fn(Option<&Marks>) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let (store, retries) =
            (self.store.ok_or(Refusal::NO_NODE)?, Retries::within(self.snapshot.limits.link.timeout));
        loop {
            let marks = self.marks_of(id).await?;
            judge(marks.as_ref())?;
            if marks.is_none()
                || retries.commit(store, Marks::change(id, marks.as_ref(), temporary, None)).await?
            {
                return Ok(());
            }
        }
    }

    /// Reserves an ID, after any other request that has. If we die, the reservation runs out by itself.
    pub(super) async fn reserve(&self, store: &Store, id: &GroupId) -> Result<Reservation, Refusal> {
        let retries = Retries::within(self.snapshot.limits.link.timeout);
        loop {
            let intent = claimed(self.snapshot, id, Stage::Passing, Vec::new());
            if retries.commit(store, Change::put(None, Record::Pending(intent.clone()))).await? {
                return Ok(Reservation::Made(intent));
            }
            match store.record(id).await? {
                Some(Record::Pending(other)) if other.intent.stage == Stage::Passing => {}
                Some(record) => return Ok(Reservation::Taken(record)),
                None => {}
            }
        }
    }
}

/// The ETag under which the GMS that asks for a mark reads the group.
fn tag_for(actor: &Actor, current: &Current) -> ETag {
    current.tag_of_view(&actor.principal().limited_view())
}

async fn audit_mark(actor: &Actor, id: &GroupId, old_etag: Option<ETag>, new_etag: Option<ETag>) {
    let entry = audit::Entry { old_etag, new_etag, ..audit::Entry::new(id, "update") };
    audit::record(&actor.snapshot, audit::By::Sender(&actor.sender), [entry]).await;
}

/// Tries at a commit that may lose a race, or find its ID reserved.
struct Retries {
    start: Instant,
    patience: Duration,
}

impl Retries {
    fn within(patience: Duration) -> Self {
        Self { start: Instant::now(), patience }
    }

    /// Says whether the change is made. If not, it has paused, for longer each time.
    async fn commit(&self, store: &Store, change: Change) -> Result<bool, StoreError> {
        match store.commit(vec![change]).await {
            Err(StoreError::Raced) if self.start.elapsed() < self.patience => {
                tokio::time::sleep(self.start.elapsed() / 4 + Duration::from_millis(fastrand::u64(1..10)))
                    .await;
                Ok(false)
            }
            other => other.map(|()| true),
        }
    }
}
