//! Writing subscriptions to the store, and knowing which of them are still this node's.
//!
//! A store that is down stops nothing: subscriptions go on in memory, and are written when it is back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::registry::Registry;
use crate::hop::SipListener;
use crate::sip::message;
use crate::store::{Node, Store, StoreError};

/// How long a request or a notification waits for the store.
const PATIENCE: Duration = Duration::from_secs(1);
const HEARTBEAT: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(500);
const BATCH: usize = 256;

pub struct Keeper {
    pub node: Node,
    registry: Arc<Registry>,
    /// The last write for each tag, until it is known to be made.
    pending: Mutex<BTreeMap<Arc<str>, Arc<Write>>>,
    wake: Notify,
    is_failing: AtomicBool,
    /// Since when every heartbeat has got through, and when the last did.
    beats: Mutex<Option<(Instant, Instant)>>,
    /// When the last question about handovers was asked.
    asked: tokio::sync::Mutex<Instant>,
    /// It is held while subscriptions are taken and started, and has the tags that a failed attempt may have taken.
    pub taking: tokio::sync::Mutex<BTreeSet<String>>,
    closing: CancellationToken,
    closed: CancellationToken,
}

struct Write {
    /// The sequence number and the content, or `None` to delete.
    new: Option<(u32, String)>,
    done: CancellationToken,
}

impl Keeper {
    pub fn new(store: Store, registry: Arc<Registry>, listeners: &[SipListener]) -> Arc<Self> {
        let addresses: Vec<_> = listeners.iter().map(|listener| listener.address.to_string()).collect();
        let place =
            format!("{} {}", rustix::system::uname().nodename().to_string_lossy(), addresses.join(" "));
        Arc::new(Self {
            node: Node::new(store, message::token(), place),
            registry,
            pending: Mutex::default(),
            wake: Notify::new(),
            is_failing: AtomicBool::new(false),
            beats: Mutex::new(None),
            asked: Instant::now().into(),
            taking: tokio::sync::Mutex::default(),
            closing: CancellationToken::new(),
            closed: CancellationToken::new(),
        })
    }

    /// Has a subscription saved, or deleted. The future waits a moment for that, and need not be polled.
    pub fn write(&self, tag: &Arc<str>, new: Option<(u32, String)>) -> impl Future<Output = ()> + use<> {
        let done = CancellationToken::new();
        self.pending.lock().insert(tag.clone(), Arc::new(Write { new, done: done.clone() }));
        self.wake.notify_one();
        let patience = if self.is_failing.load(Relaxed) { Duration::ZERO } else { PATIENCE };
        async move { drop(timeout(patience, done.cancelled()).await) }
    }

    /// Whether the store has yet to learn something about a subscription.
    pub fn is_behind(&self, tag: &str) -> bool {
        self.pending.lock().contains_key(tag)
    }

    pub fn has_ended(&self, tag: &str) -> bool {
        self.pending.lock().get(tag).is_some_and(|write| write.new.is_none())
    }

    /// For how long this node has been in touch with the store, if it is now.
    pub fn in_touch_for(&self) -> Option<Duration> {
        self.beats.lock().filter(|(_, last)| last.elapsed() < 2 * HEARTBEAT).map(|(since, _)| since.elapsed())
    }

    /// Posts to each subscription that another node has taken by now. One question serves all who
    /// were waiting when it was asked. If the store cannot say, we go on: a subscriber who has heard
    /// from another node refuses our lower `CSeq`, while silence would cost those who have not.
    pub async fn hear_of_handovers(self: &Arc<Self>) {
        let (store, began) = (self.node.store(), Instant::now());
        if !store.is_shared() || store.is_down() {
            return;
        }
        let mut asked = self.asked.lock().await;
        if *asked > began {
            return;
        }
        let asking = Instant::now();
        let Ok(Ok(taken)) = timeout(PATIENCE, self.node.handovers()).await else {
            *asked = Instant::now();
            return;
        };
        *asked = asking;
        for row in &taken {
            self.registry.hand_over(&row.tag, row.sequence);
        }
        if !taken.is_empty() {
            let keeper = self.clone();
            tokio::spawn(async move {
                for heard in taken.chunks(BATCH) {
                    let _ = keeper.node.forget_handovers(heard).await;
                }
            });
        }
    }

    pub async fn run(self: Arc<Self>) {
        let _closed = self.closed.drop_guard_ref();
        loop {
            let is_closing = self.closing.is_cancelled();
            let outcome = self.catch_up().await;
            match (&outcome, self.is_failing.swap(outcome.is_err(), Relaxed)) {
                (Err(cause), false) => {
                    tracing::warn!(%cause, "subscriptions cannot be kept for now, and go on in memory");
                }
                (Ok(()), true) => tracing::info!("subscriptions are kept again"),
                _ => {}
            }
            if is_closing {
                return drop(self.node.leave().await);
            } else if outcome.is_err() {
                sleep(RETRY).await;
            } else {
                let next_beat = self.beats.lock().map_or_else(Instant::now, |(_, last)| last + HEARTBEAT);
                let _ = timeout_at(next_beat, self.wake.notified()).await;
            }
        }
    }

    async fn catch_up(self: &Arc<Self>) -> Result<(), StoreError> {
        self.beat().await?;
        let pending: Vec<_> =
            self.pending.lock().iter().map(|(tag, write)| (tag.clone(), write.clone())).collect();
        for batch in pending.chunks(BATCH) {
            let writes: Vec<_> = batch
                .iter()
                .map(|(tag, write)| {
                    (&**tag, write.new.as_ref().map(|(sequence, content)| (*sequence, content.as_str())))
                })
                .collect();
            let effects = self.node.write(&writes).await?;
            for ((tag, write), is_ours) in batch.iter().zip(effects) {
                if let Some((sequence, _)) = write.new.as_ref().filter(|_| !is_ours) {
                    self.registry.hand_over(tag, *sequence);
                }
                let mut pending = self.pending.lock();
                if pending.get(tag).is_some_and(|last| Arc::ptr_eq(last, write)) {
                    pending.remove(tag);
                }
                write.done.cancel();
            }
            self.beat().await?;
        }
        Ok(())
    }

    async fn beat(self: &Arc<Self>) -> Result<(), StoreError> {
        let (earlier, now) = (*self.beats.lock(), Instant::now());
        if earlier.is_some_and(|(_, last)| now < last + HEARTBEAT) {
            return Ok(());
        }
        self.node.beat(earlier.is_none()).await?;
        let unbroken = earlier.filter(|(_, last)| last.elapsed() < 2 * HEARTBEAT);
        *self.beats.lock() = Some((unbroken.map_or_else(Instant::now, |(since, _)| since), now));
        self.hear_of_handovers().await;
        Ok(())
    }

    /// Waits a moment for the writes that are pending.
    pub async fn flush(&self) {
        let pending: Vec<_> = self.pending.lock().values().cloned().collect();
        let deadline = Instant::now() + PATIENCE;
        for write in pending {
            let _ = timeout_at(deadline, write.done.cancelled()).await;
        }
    }

    /// Makes the last writes, and leaves the subscriptions to whoever comes next.
    pub async fn close(&self) {
        self.closing.cancel();
        self.wake.notify_one();
        let _ = timeout(3 * PATIENCE, self.closed.cancelled()).await;
    }
}
