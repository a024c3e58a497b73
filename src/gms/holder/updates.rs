//! Making the updates that wait for one stored group.
//!
//! Each is decided on the version that the one before it makes, and all of them are then committed
//! together, so that they share a sync. None is answered before that commit, not even a refusal, as
//! it may rest on a version that never comes to be.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use crate::bounds::backoff::{self, ATTEMPTS};
use crate::bounds::offload::offload;
use crate::gms::regroup::dissolving;
use crate::gms::represent::Receipt;
use crate::gms::{Actor, audit, naming};
use crate::group::{Address, GroupId};
use crate::store::{Change, Document, Record, Store, StoreError};
use crate::xcap::refusal::Refusal;

/// A commit that is cut short is in doubt, so one that begins late gets this much more.
const COMMIT_GRACE: Duration = Duration::from_millis(750);
/// No further update joins a commit that has so many, or so many bytes.
const MOST_UPDATES: usize = 64;
const MOST_BYTES: usize = 4 << 20;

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

type Decide = dyn Fn(Option<&Document>) -> Result<Decision, Refusal> + Send + Sync;

pub struct Update {
    pub actor: Actor,
    pub address: Address,
    pub input_bytes: usize,
    pub decide: Arc<Decide>,
    pub deadline: Option<Instant>,
    pub answer: oneshot::Sender<Result<Updated, Refusal>>,
}

/// What one update comes to, if its changes are committed.
struct Step {
    updated: Updated,
    changes: Vec<Change>,
    entry: Option<audit::Entry>,
}

/// The updates that wait for each group. A group is here while a task makes its updates.
#[derive(Clone, Default)]
pub struct Queues(Arc<Mutex<HashMap<GroupId, Vec<Update>>>>);

impl Queues {
    pub fn join(&self, store: &Store, id: GroupId, update: Update) {
        let mut queues = self.0.lock();
        let is_first = !queues.contains_key(&id);
        queues.entry(id.clone()).or_default().push(update);
        // A runtime that is closing drops the worker at once, which takes this lock.
        drop(queues);
        if is_first {
            tokio::spawn(Worker { queues: self.clone(), id, is_done: false }.run(store.clone()));
        }
    }
}

struct Worker {
    queues: Queues,
    id: GroupId,
    is_done: bool,
}

impl Worker {
    async fn run(mut self, store: Store) {
        let mut waiting = VecDeque::new();
        while self.refill(&mut waiting) {
            make(&store, &mut waiting).await;
        }
    }

    fn refill(&mut self, waiting: &mut VecDeque<Update>) -> bool {
        let mut queues = self.queues.0.lock();
        waiting.extend(queues.get_mut(&self.id).map(std::mem::take).unwrap_or_default());
        self.is_done = waiting.is_empty();
        if self.is_done {
            queues.remove(&self.id);
        }
        !self.is_done
    }
}

impl Drop for Worker {
    /// After a panic, the group must still take updates.
    fn drop(&mut self) {
        if !self.is_done {
            self.queues.0.lock().remove(&self.id);
        }
    }
}

/// Answers the first of these updates, and as many of the next as can share its commit.
pub async fn make(store: &Store, waiting: &mut VecDeque<Update>) {
    let mut tried = 1;
    match commit_some(store, waiting, &mut tried).await {
        Ok(steps) => {
            for (Update { actor, answer, .. }, step) in waiting.drain(..steps.len()).zip(steps) {
                let (updated, entry) =
                    step.map_or_else(|refusal| (Err(refusal), None), |step| (Ok(step.updated), step.entry));
                if let Some(entry) = entry {
                    audit::record(&actor.snapshot, audit::By::Sender(&actor.sender), [entry]).await;
                }
                let _ = answer.send(updated);
            }
        }
        Err(refusal) => {
            waiting.drain(..tried).for_each(|update| drop(update.answer.send(Err(refusal.clone()))));
        }
    }
}

/// `tried` becomes the number of updates that a failure is about.
async fn commit_some(
    store: &Store,
    waiting: &VecDeque<Update>,
    tried: &mut usize,
) -> Result<Vec<Result<Step, Refusal>>, Refusal> {
    let first = waiting.front().ok_or(Refusal::Internal)?;
    for attempt in 0..ATTEMPTS {
        *tried = 1;
        let found = by(first.deadline, store.document(&first.address)).await??;
        let mut steps = plan(store, waiting, found.clone()).await;
        let changes: Vec<_> =
            steps.iter_mut().flatten().flat_map(|step| std::mem::take(&mut step.changes)).collect();
        let Some(id) = changes.first().map(|change| change.id.clone()) else { return Ok(steps) };
        let deadline = first.deadline.map(|deadline| deadline.max(Instant::now()) + COMMIT_GRACE);
        *tried = steps.len();
        match by(deadline, store.commit(changes)).await? {
            Ok(()) => return Ok(steps),
            Err(StoreError::Raced) if found.is_none() && store.document(&first.address).await?.is_none() => {
                naming::require_free(store, None, &first.actor.snapshot, &id.into()).await?;
            }
            Err(StoreError::Raced) => backoff::pause(attempt).await,
            Err(error) => return Err(error.into()),
        }
    }
    Err(StoreError::Raced.into())
}

/// A step for the first update, and for those after it that are about the same document.
async fn plan(
    store: &Store,
    waiting: &VecDeque<Update>,
    mut current: Option<Arc<Document>>,
) -> Vec<Result<Step, Refusal>> {
    let (mut steps, mut bytes) = (Vec::new(), 0);
    // The commit has the deadline of the first, which must not cut short those that have time.
    let latest = waiting.front().and_then(|first| first.deadline).map(|deadline| deadline + COMMIT_GRACE);
    for update in waiting.iter().take(MOST_UPDATES).take_while(|update| update.deadline <= latest) {
        let is_addressed = current.as_ref().is_some_and(|document| match &update.address {
            Address::Id(id) => id == document.id(),
            Address::Home(path) => *path == document.path,
        });
        if !steps.is_empty() && (!is_addressed || bytes > MOST_BYTES) {
            break;
        }
        let step = update.step(store, current.clone()).await;
        let next = step
            .as_ref()
            .map_or(current.clone(), |step| step.updated.record.clone().and_then(Record::into_document));
        // Whatever else can lose a race, such as a path that is taken, must not fail its neighbours.
        let is_edit = current.as_ref().zip(next.as_ref()).is_some_and(|(old, new)| old.path == new.path);
        if is_edit || steps.is_empty() {
            steps.push(step);
        }
        if !is_edit {
            break;
        }
        bytes += next.as_ref().map_or(0, |document| document.group.bytes().len());
        current = next;
    }
    steps
}

impl Update {
    async fn step(&self, store: &Store, current: Option<Arc<Document>>) -> Result<Step, Refusal> {
        let (decide, seen, Actor { snapshot, sender }) = (self.decide.clone(), current.clone(), &self.actor);
        let bytes = self.input_bytes + current.as_ref().map_or(0, |document| document.group.bytes().len());
        let (mut change, beside, created) =
            match (offload(bytes, move || decide(seen.as_deref())).await??, &current) {
                (Decision::Write { new, created }, _) => {
                    (Change::put(current.as_ref().map(Document::version), new), None, created)
                }
                (Decision::Delete, Some(old)) => (Change::remove(old.id(), old.version()), None, false),
                (Decision::Dissolve, Some(old)) => {
                    let (intent, beside) = dissolving(store, snapshot, &old.group).await?;
                    (Change::put(Some(old.version()), Record::Pending(intent)), beside, false)
                }
                _ => {
                    let updated = Updated {
                        id: current.as_ref().map(|kept| kept.id().clone()),
                        record: current.map(Record::Document),
                        created: false,
                    };
                    return Ok(Step { updated, changes: Vec::new(), entry: None });
                }
            };
        if current.is_none() && !snapshot.routes.is_ours(&change.id) {
            naming::require_free(store, None, snapshot, &change.id.clone().into()).await?;
        }
        let entry = Some(audit::Entry::noting(&mut change, audit::By::Sender(sender), None));
        let updated = Updated { id: Some(change.id.clone()), record: change.new.clone(), created };
        Ok(Step { updated, changes: [change].into_iter().chain(beside).collect(), entry })
    }
}

async fn by<T>(deadline: Option<Instant>, work: impl Future<Output = T>) -> Result<T, Refusal> {
    match deadline {
        Some(deadline) if deadline <= Instant::now() => Err(Refusal::StoreUnavailable),
        Some(deadline) => timeout_at(deadline, work).await.map_err(|_| Refusal::StoreUnavailable),
        None => Ok(work.await),
    }
}
