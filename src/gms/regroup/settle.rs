//! Removing the marks that we owe, for as long as it takes.
//!
//! A node works on an intent only after claiming it with a compare-and-swap, so no two do at once.
//! A claim outlasts every call made under it, and runs out by itself if its node dies.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio_util::sync::CancellationToken;

use super::placement;
use crate::config::{Live, Snapshot};
use crate::format::clock::Timestamp;
use crate::gms::holder::Unmarking;
use crate::gms::represent::Receipt;
use crate::gms::{Actor, Gms};
use crate::group::{Group, GroupId};
use crate::store::{
    Change, Document, Intent, Pending, Placement, Record, Removal, Select, Stage, Store, StoreError,
};
use crate::upstream::LinkLimits;
use crate::xcap::Conditions;
use crate::xcap::refusal::Refusal;

/// For this long, tries start less than ten seconds apart: a call, a pause and a poll.
const EAGER_PERIOD: Duration = Duration::from_mins(5);
const EAGER_TIMEOUT: Duration = Duration::from_secs(7);
const EAGER_PAUSE: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_mins(5);
/// What a claim allows beyond its calls, for the store and for clocks that differ.
const CLAIM_MARGIN: Duration = Duration::from_secs(5);
/// How long a client waits for the first try before it gets its answer anyway.
const PATIENCE: Duration = Duration::from_secs(3);

/// A new intent, claimed by this node.
pub fn claimed(snapshot: &Snapshot, id: &GroupId, stage: Stage, removals: Vec<Removal>) -> Pending {
    let now = Timestamp::now();
    Pending::new(
        id.clone(),
        Intent { stage, removals, since: now, claimed_until: claim_end(snapshot), next_try: now },
    )
}

/// The intent that takes the place of a temporary group when it is dissolved, and the change that
/// drops the record of where its marks are, which the intent takes over.
pub async fn dissolving(
    store: &Store,
    snapshot: &Snapshot,
    group: &Group,
) -> Result<(Pending, Option<Change>), StoreError> {
    let record = store.records(Select::Placements(group.id().clone())).await?.pop();
    let unrecorded = |id: &GroupId| Placement { constituent: id.clone().into(), temporary: None, site: None };
    let marks = match &record {
        Some(Record::Placements(placements)) => placements.marks.clone(),
        _ => group.regrouping().constituents().iter().map(unrecorded).collect(),
    };
    let removals = marks.iter().map(|mark| Removal::new(mark, false)).collect();
    Ok((
        claimed(snapshot, group.id(), Stage::Dissolving, removals),
        record.map(|record| Change::remove(group.id(), record.version())),
    ))
}

fn claim_end(snapshot: &Snapshot) -> Timestamp {
    Timestamp::now() + snapshot.limits.link.timeout + CLAIM_MARGIN
}

/// Works off the intents in a store.
#[derive(Clone)]
pub struct Settler {
    gms: Gms,
    store: Store,
}

impl Settler {
    pub fn new(gms: &Gms, store: &Store) -> Self {
        Self { gms: gms.clone(), store: store.clone() }
    }

    /// Takes up what an earlier run left, then keeps at whatever is due until `stop`.
    pub async fn start(self, live: Arc<Live>, stop: CancellationToken) {
        // Before any request is served: as the only server of a store we know that its claims are dead.
        let is_alone = !self.store.is_shared();
        self.settle_where(&live, |intent| is_alone || intent.claimed_until <= Timestamp::now()).await;
        let mut is_recorded = placement::record_missing(&self.store, &live.snapshot()).await.is_ok();
        self.gms.tasks.clone().spawn(stop.run_until_cancelled_owned(async move {
            loop {
                tokio::time::sleep(POLL).await;
                is_recorded =
                    is_recorded || placement::record_missing(&self.store, &live.snapshot()).await.is_ok();
                self.settle_where(&live, |intent| {
                    intent.claimed_until.max(intent.next_try) <= Timestamp::now()
                })
                .await;
            }
        }));
    }

    async fn settle_where(&self, live: &Live, is_due: impl Fn(&Intent) -> bool) {
        for record in self.store.records(Select::Pending).await.unwrap_or_default() {
            let old = record.version();
            let Record::Pending(Pending { id, intent, .. }) = record else { continue };
            if !is_due(&intent) {
                continue;
            }
            let snapshot = live.snapshot();
            let stage = if intent.stage == Stage::Forming { Stage::Undoing } else { intent.stage };
            let ours = Pending::new(id, Intent { stage, claimed_until: claim_end(&snapshot), ..intent });
            if self.store.commit(vec![Change::put(Some(old), Record::Pending(ours.clone()))]).await.is_ok() {
                tokio::spawn(self.clone().settle(snapshot, ours));
            }
        }
    }

    /// Gives up a formation. If a document holds the ID after all, it is left alone and returned.
    pub(super) async fn undo(
        &self,
        snapshot: &Arc<Snapshot>,
        forming: &Pending,
        removals: Vec<Removal>,
    ) -> Option<Arc<Document>> {
        // If the store fails here, the intent that is already in it covers every mark.
        loop {
            let mut ours = claimed(snapshot, &forming.id, Stage::Undoing, removals.clone());
            let (current, mut is_ours_to_do) = (self.store.record(&forming.id).await.ok()?, true);
            match &current {
                Some(Record::Document(document)) => {
                    // If it is a later formation's, nothing else will remove the marks that only we placed.
                    ours.intent.removals.retain(|removal| {
                        !document.group.regrouping().constituents().contains(removal.constituent())
                    });
                    if !ours.intent.removals.is_empty() {
                        self.settle_soon(snapshot.clone(), ours).await;
                    }
                    return Some(document.clone());
                }
                // The fronted GMS has made a group of this ID since, which we must not disturb.
                Some(Record::Marks(_)) => {
                    self.settle_soon(snapshot.clone(), ours).await;
                    return None;
                }
                // Our claim ran out and somebody took over. Add to their work, and leave it to them.
                Some(Record::Pending(theirs)) if theirs.etag != forming.etag => {
                    ours.intent.removals.retain(|removal| {
                        theirs.intent.removals.iter().all(|owed| owed.placement != removal.placement)
                    });
                    ours.intent.removals.extend(
                        theirs.intent.removals.iter().map(|owed| Removal::new(&owed.placement, true)),
                    );
                    (ours.intent.claimed_until, is_ours_to_do) = (theirs.intent.claimed_until, false);
                }
                _ => {}
            }
            match self
                .store
                .commit(vec![Change::put(
                    current.as_ref().map(Record::version),
                    Record::Pending(ours.clone()),
                )])
                .await
            {
                // A full disk must not keep partners marked. The stored intent is settled later.
                Ok(()) | Err(StoreError::Full(_)) if is_ours_to_do => {
                    self.settle_soon(snapshot.clone(), ours).await;
                }
                Err(StoreError::Raced) => continue,
                _ => {}
            }
            return None;
        }
    }

    /// Makes the first try at an intent that this node has claimed, and waits a little for it.
    pub(in crate::gms) async fn settle_soon(&self, snapshot: Arc<Snapshot>, pending: Pending) {
        let _ = tokio::time::timeout(PATIENCE, tokio::spawn(self.clone().settle(snapshot, pending))).await;
    }

    /// Tries every removal once, and stores what is still owed.
    async fn settle(self, snapshot: Arc<Snapshot>, pending: Pending) {
        let (old, Pending { id, mut intent, .. }) = (pending.version(), pending);
        let age = Timestamp::now().since(intent.since);
        let mut limits = snapshot.limits.link;
        let mut pause = (age / 10).min(LONGEST_PAUSE);
        if age < EAGER_PERIOD {
            (limits.timeout, pause) = (limits.timeout.min(EAGER_TIMEOUT), EAGER_PAUSE);
        }
        let tries =
            intent.removals.drain(..).map(|removal| self.try_removal(&snapshot, &id, removal, &limits));
        let owed: Vec<Removal> = join_all(tries).await.into_iter().flatten().collect();

        let change = if owed.is_empty() {
            if intent.stage != Stage::Passing {
                tracing::info!(group = %id, "every mark of the temporary group is removed");
            }
            Change::remove(&id, old)
        } else {
            let intent = Intent {
                removals: owed,
                claimed_until: Timestamp(0),
                next_try: Timestamp::now() + pause,
                ..intent
            };
            Change::put(Some(old), Record::Pending(Pending::new(id, intent)))
        };
        // If this fails the claim runs out, and the removals, which can be repeated, are tried again.
        let _ = self.store.commit(vec![change]).await;
    }

    /// Returns the removal if it is still owed.
    async fn try_removal(
        &self,
        snapshot: &Arc<Snapshot>,
        temporary: &GroupId,
        mut removal: Removal,
        limits: &LinkLimits,
    ) -> Option<Removal> {
        match self.remove_mark(snapshot, &removal.placement, temporary, limits).await {
            Ok(Some(_)) => None,
            Ok(None) if !removal.in_doubt => None,
            // The notification may yet arrive. The wait starts when the GMS is seen to be working.
            Ok(None) => {
                let absent_since = *removal.absent_since.get_or_insert(Timestamp::now());
                (Timestamp::now().since(absent_since) < snapshot.limits.late_notification)
                    .then_some(Removal { last_error: None, ..removal })
            }
            Err(refusal) => {
                let cause = refusal.to_string();
                if removal.last_error.as_ref() != Some(&cause) {
                    tracing::warn!(group = %temporary, constituent = %removal.constituent(), cause, "cannot remove a mark yet; will keep trying");
                }
                Some(Removal { last_error: Some(cause), absent_since: None, ..removal })
            }
        }
    }

    async fn remove_mark(
        &self,
        snapshot: &Arc<Snapshot>,
        placement: &Placement,
        temporary: &GroupId,
        limits: &LinkLimits,
    ) -> Result<Option<Receipt>, Refusal> {
        let unmarking = Unmarking {
            constituent: &placement.constituent,
            temporary: &placement.temporary.clone().unwrap_or_else(|| temporary.clone().into()),
            conditions: Conditions::default(),
            limits: *limits,
        };
        self.gms
            .holder_of_mark(snapshot, placement)
            .await?
            .unmark(&Actor::ourselves(snapshot.clone()), unmarking)
            .await
    }
}
