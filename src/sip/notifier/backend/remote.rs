//! A partner's notifier, as all of our back-end subscriptions there know it together.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::Order;
use crate::bounds::pace::Pace;
use crate::hop::Hop;
use crate::sip::retry;

/// The SUBSCRIBEs a second that a partner gets when no client is waiting for them.
const RATE: usize = 500;
/// How often one dialog is refreshed to learn whether the partner still knows it. This is less than
/// the 32 seconds after which a notifier gives up, so no outage that costs a dialog goes unnoticed.
const PROBE_INTERVAL: Duration = Duration::from_secs(20);
const EXPIRES: u32 = 3600;

/// A partner's name, and the way to it.
type Key = (Arc<str>, Hop);

#[derive(Default)]
pub struct Remotes(Mutex<HashMap<Key, Weak<Remote>>>);

pub struct Remote {
    partner: Arc<str>,
    hop: Hop,
    pace: Pace,
    /// It has asked for no new requests until then.
    busy_until: Mutex<Instant>,
    /// What we ask for, which its `Min-Expires` can raise.
    pub expires: AtomicU32,
    /// When the next probe is due. Dialogs queue for this lock, so the one that has waited longest is probed.
    next_probe: tokio::sync::Mutex<Instant>,
    /// It changes when a probe shows that any dialog may be lost.
    pub doubts: watch::Sender<()>,
    is_failing: AtomicBool,
}

impl Remotes {
    pub(super) fn of(&self, Order { partner, hop, .. }: &Order) -> Arc<Remote> {
        let mut remotes = self.0.lock();
        let slot = remotes.entry((partner.name.clone(), hop.clone())).or_default();
        slot.upgrade().unwrap_or_else(|| {
            let remote = Arc::new(Remote {
                partner: partner.name.clone(),
                hop: hop.clone(),
                pace: Pace::default(),
                busy_until: Mutex::new(Instant::now()),
                expires: AtomicU32::new(EXPIRES),
                next_probe: Instant::now().into(),
                doubts: watch::Sender::default(),
                is_failing: AtomicBool::new(false),
            });
            *slot = Arc::downgrade(&remote);
            remote
        })
    }
}

impl Remote {
    pub fn turn(&self) -> Instant {
        self.pace.turn(RATE)
    }

    pub fn busy_until(&self) -> Option<Instant> {
        Some(*self.busy_until.lock()).filter(|end| *end > Instant::now())
    }

    /// Waits until a new dialog may begin.
    pub async fn admission(&self, mut is_urgent: bool) {
        loop {
            if let Some(end) = self.busy_until() {
                sleep_until(end).await;
            } else if is_urgent {
                return;
            }
            sleep_until(self.turn()).await;
            is_urgent = true;
        }
    }

    /// Heeds a 503, which is about the whole server (RFC 3261 section 21.5.4).
    pub fn hold_off(&self, asked: Option<Duration>) {
        let mut busy_until = self.busy_until.lock();
        *busy_until = retry::heeding(asked).max(*busy_until);
    }

    /// Waits until it is the caller's dialog that is to be probed.
    pub async fn probe_turn(&self) {
        let earliest = Instant::now() + PROBE_INTERVAL;
        let mut due = self.next_probe.lock().await;
        sleep_until(earliest.max(*due)).await;
        *due = Instant::now() + PROBE_INTERVAL;
    }

    pub fn note_failure(&self, cause: &str) {
        if !self.is_failing.swap(true, Relaxed) {
            tracing::warn!(partner = &*self.partner, hop = %self.hop, cause, "a subscription at a partner is lost; trying again");
        }
    }

    pub fn note_success(&self) {
        if self.is_failing.swap(false, Relaxed) {
            tracing::info!(partner = &*self.partner, "a partner takes subscriptions again");
        }
    }
}
