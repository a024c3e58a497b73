//! Taking kept subscriptions on: all those of a process that is gone, and any that is refreshed here.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Notifier;
use super::keeper::Keeper;
use super::subscription::{self, SEQUENCE_STEP};
use crate::bounds::pace::Pace;
use crate::sip::message::Reply;
use crate::sip::transport::Incoming;
use crate::store::{KeptSubscription, LEASE, StoreError};

const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// The subscriptions a second that resume, each with a NOTIFY.
const RATE: usize = 4000;
/// A row can change between reading and taking it.
const ATTEMPTS: usize = 3;

/// Looks for subscriptions whose node is dead, for as long as new ones are admitted.
pub async fn adopt_orphans(notifier: Arc<Notifier>, keeper: Arc<Keeper>) {
    let (pace, mut adopted) = (Pace::default(), 0);
    while !notifier.registry.is_closed() {
        let Some(in_touch) = keeper.in_touch_for() else {
            sleep(LOOK_INTERVAL / 10).await;
            continue;
        };
        // After an outage of the store every lease has run out, and the others get time to renew theirs.
        if let Ok(Some(count)) = adopt_some(&notifier, &keeper, in_touch > LEASE / 2, &pace).await {
            adopted += count;
            continue;
        }
        if adopted > 0 {
            tracing::info!(subscriptions = std::mem::take(&mut adopted), "took kept subscriptions over");
        }
        sleep(LOOK_INTERVAL).await;
    }
}

/// Says how many it has taken, or `None` if there were none to take.
async fn adopt_some(
    notifier: &Arc<Notifier>,
    keeper: &Keeper,
    with_silent: bool,
    pace: &Pace,
) -> Result<Option<usize>, StoreError> {
    let mut rows = keeper.node.orphans(with_silent).await?;
    let mut in_doubt = keeper.taking.lock().await;
    if rows.is_empty() {
        while let Some(tag) = in_doubt.first().cloned().filter(|_| rows.is_empty()) {
            rows.extend(keeper.node.find(&tag).await?.filter(|row| {
                keeper.node.holds(row) && !notifier.registry.has(&tag) && !keeper.has_ended(&tag)
            }));
            in_doubt.remove(&tag);
        }
    }
    if rows.is_empty() {
        return Ok(None);
    }
    take(notifier, keeper, rows, &mut in_doubt, || pace.turn(RATE)).await.map(Some)
}

/// Makes sure that the subscription that a request is for runs here, if any node has it.
pub async fn adopt_for(
    notifier: &Arc<Notifier>,
    keeper: &Keeper,
    incoming: &Incoming,
    tag: &str,
) -> Result<(), Reply> {
    let unavailable = |_| Reply::unavailable("the store, which may have this subscription, is unavailable");
    for _ in 0..ATTEMPTS {
        if notifier.registry.is_closed() {
            return Err(Reply::unavailable("the gateway is stopping"));
        }
        let found = {
            let _turn = notifier.store_readers.acquire().await;
            keeper.node.find(tag).await.map_err(unavailable)?
        };
        let Some(row) = found else { return Ok(()) };
        subscription::vet(&row, incoming, notifier.live.snapshot())?;
        let mut in_doubt = keeper.taking.lock().await;
        // The request that is waiting sets it going, and so comes before any NOTIFY.
        let later = || Instant::now() + LOOK_INTERVAL;
        if notifier.registry.has(tag)
            || keeper.has_ended(tag)
            || take(notifier, keeper, vec![row], &mut in_doubt, later).await.map_err(unavailable)? > 0
        {
            return Ok(());
        }
    }
    Err(Reply::unavailable("the subscription is moving between nodes"))
}

async fn take(
    notifier: &Arc<Notifier>,
    keeper: &Keeper,
    rows: Vec<KeptSubscription>,
    in_doubt: &mut BTreeSet<String>,
    start: impl Fn() -> Instant,
) -> Result<usize, StoreError> {
    let outcome = keeper.node.take(&rows, SEQUENCE_STEP).await;
    let taken = outcome.inspect_err(|_| in_doubt.extend(rows.iter().map(|row| row.tag.clone())))?;
    let ours = rows.iter().zip(taken).filter(|(_, is_taken)| *is_taken);
    Ok(ours.map(|(row, _)| subscription::resume(notifier, keeper, row, start())).count())
}
