//! Our store as the holder of groups.
//!
//! There is one way in which a document changes: read it, decide, and commit only if it is still the
//! same. Conditions, rights, the edit and validation all belong to the decision, so together they
//! are one atomic step, and a decision that lost a race is made again on the new version.

use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::{Instant, timeout_at};

use super::Unmarking;
use crate::gms::regroup::constituent::{self, Verdict};
use crate::gms::regroup::dissolving;
use crate::gms::regroup::preconfigured;
use crate::gms::represent::Receipt;
use crate::gms::{Actor, audit, naming};
use crate::group::gmop::{Phase, Proposal};
use crate::group::{Address, GroupId};
use crate::offload::offload;
use crate::refusal::Refusal;
use crate::store::{Change, Document, Record, Store, StoreError};

const ATTEMPTS: u64 = 200;
/// A commit that is cut short is in doubt, so one that begins late gets this much more.
const COMMIT_GRACE: Duration = Duration::from_millis(750);

pub struct Stored {
    pub store: Store,
    turns: Turns,
}

/// What to do with the document.
pub enum Decision {
    Keep,
    /// Put this record in its place. `created` says whether the request made a new resource.
    Write {
        new: Record,
        created: bool,
    },
    Delete,
    /// Swap a temporary group for the intent to remove its marks.
    Dissolve,
}

/// What became of it.
pub struct Updated {
    pub id: Option<GroupId>,
    pub record: Option<Record>,
    pub created: bool,
}

impl Updated {
    pub fn receipt(&self) -> Receipt {
        let etag = self.record.as_ref().and_then(Record::document).map(|document| document.etag.clone());
        Receipt { id: self.id.clone(), etag, created: self.created }
    }
}

impl Stored {
    pub fn new(store: Store) -> Self {
        Self { store, turns: Turns::default() }
    }

    pub(super) async fn propose(
        &self,
        actor: &Actor,
        id: &GroupId,
        phase: Phase,
        proposal: Proposal,
    ) -> Result<Receipt, Refusal> {
        constituent::admit(actor, &proposal)?;
        preconfigured::require_free(&self.store, &actor.snapshot, id).await?;
        let (asking, address) = (actor.clone(), Address::Id(id.clone()));
        let updated = self.update(actor, &address, proposal.element.len(), move |current| {
            let old = current.ok_or(Refusal::NO_DOCUMENT)?;
            let verdict = constituent::judge(&asking, &old.group, &proposal)?;
            if phase == Phase::Check || verdict == Verdict::Repeat {
                return Ok(Decision::Keep);
            }
            let marked = old.revised(old.group.marked(std::slice::from_ref(&proposal))?);
            Ok(Decision::Write { new: Record::Document(marked), created: verdict == Verdict::Place })
        });
        Ok(updated.await?.receipt())
    }

    pub(super) async fn unmark(&self, actor: &Actor, unmarking: Unmarking<'_>) -> Result<Receipt, Refusal> {
        let (asking, address) = (actor.clone(), Address::Id(unmarking.constituent.id.clone()));
        let (temporary, conditions) = (unmarking.temporary.id.clone(), unmarking.conditions);
        let updated = self.update(actor, &address, 0, move |current| {
            let old = current.ok_or(Refusal::NO_DOCUMENT)?;
            constituent::judge_removal(&asking, &temporary, old.group.regrouping().mark_of(&temporary))?;
            conditions.check(Some(&old.etag))?;
            let unmarked = old.revised(old.group.unmarked(&temporary)?);
            Ok(Decision::Write { new: Record::Document(unmarked), created: false })
        });
        Ok(updated.await?.receipt())
    }

    /// Updates the document at `address`. `decide` may run several times, and must have no effects.
    /// `input_bytes` is the size of what it parses beside the document.
    pub async fn update<D>(
        &self,
        actor: &Actor,
        address: &Address,
        input_bytes: usize,
        decide: D,
    ) -> Result<Updated, Refusal>
    where
        D: Fn(Option<&Document>) -> Result<Decision, Refusal> + Send + Sync + 'static,
    {
        let (decide, deadline) =
            (Arc::new(decide), self.store.patience().map(|patience| Instant::now() + patience));
        let _turn = match address {
            Address::Id(id) => Some(by(deadline, self.turns.take(id)).await?),
            Address::Home(_) => match self.store.document(address).await? {
                Some(document) => Some(by(deadline, self.turns.take(document.id())).await?),
                None => None,
            },
        };
        for attempt in 0..ATTEMPTS {
            let current = by(deadline, self.store.document(address)).await??;
            let bytes = input_bytes + current.as_ref().map_or(0, |document| document.group.bytes().len());
            let (decide, seen) = (decide.clone(), current.clone());
            let mut beside = None;
            let (mut change, created) =
                match (offload(bytes, move || decide(seen.as_deref())).await??, &current) {
                    (Decision::Write { new, created }, _) => {
                        (Change::put(current.as_ref().map(|old| old.version()), new), created)
                    }
                    (Decision::Delete, Some(old)) => (Change::remove(old.id(), old.version()), false),
                    (Decision::Dissolve, Some(old)) => {
                        let intent;
                        (intent, beside) = dissolving(&self.store, &actor.snapshot, &old.group).await?;
                        (Change::put(Some(old.version()), Record::Pending(intent)), false)
                    }
                    _ => {
                        return Ok(Updated {
                            id: current.as_ref().map(|kept| kept.id().clone()),
                            record: current.map(Record::Document),
                            created: false,
                        });
                    }
                };
            if current.is_none() && !actor.snapshot.routes.is_ours(&change.id) {
                naming::require_free(&self.store, None, &actor.snapshot, &change.id.clone().into()).await?;
            }
            let sender = audit::By::Sender(&actor.sender);
            let entry =
                audit::Entry::noting(&mut change, current.as_ref().map(|old| &old.group), sender, None);
            let committing = self.store.commit([change.clone()].into_iter().chain(beside).collect());
            match by(deadline.map(|deadline| deadline.max(Instant::now()) + COMMIT_GRACE), committing).await?
            {
                Ok(()) => {
                    audit::record(&actor.snapshot, sender, [entry]).await;
                    return Ok(Updated { id: Some(change.id), record: change.new, created });
                }
                Err(StoreError::Raced)
                    if current.is_none() && self.store.document(address).await?.is_none() =>
                {
                    naming::require_free(&self.store, None, &actor.snapshot, &change.id.clone().into())
                        .await?;
                }
                Err(StoreError::Raced) => {
                    tokio::time::sleep(Duration::from_micros(fastrand::u64(..=attempt * 500))).await;
                }
                Err(error) => return Err(error.into()),
            }
        }
        Err(StoreError::Raced.into())
    }
}

async fn by<T>(deadline: Option<Instant>, work: impl Future<Output = T>) -> Result<T, Refusal> {
    match deadline {
        Some(deadline) if deadline <= Instant::now() => Err(Refusal::StoreUnavailable),
        Some(deadline) => timeout_at(deadline, work).await.map_err(|_| Refusal::StoreUnavailable),
        None => Ok(work.await),
    }
}

/// Lines up this process's writers of one group, so that they do not waste work racing each other.
/// Correctness does not depend on it.
#[derive(Default)]
struct Turns(parking_lot::Mutex<HashMap<GroupId, Weak<Mutex<()>>>>);

impl Turns {
    async fn take(&self, id: &GroupId) -> OwnedMutexGuard<()> {
        self.queue(id).lock_owned().await
    }

    /// A queue lasts while anybody is in it.
    fn queue(&self, id: &GroupId) -> Arc<Mutex<()>> {
        let mut queues = self.0.lock();
        queues.get(id).and_then(Weak::upgrade).unwrap_or_else(|| {
            if queues.len() == queues.capacity() {
                queues.retain(|_, queue| queue.strong_count() > 0);
            }
            let queue = Arc::default();
            queues.insert(id.clone(), Arc::downgrade(&queue));
            queue
        })
    }
}
