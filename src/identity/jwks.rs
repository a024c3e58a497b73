//! Keys that an issuer publishes at a URL. The last good set is kept while the issuer is down.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until};

use super::discovery::{Location, Published};
use crate::tls::{Authority, Credentials};
use crate::upstream::{Health, Monitor};

/// At the latest after this, a key that the issuer withdraws stops being accepted.
const LONGEST_REFRESH: Duration = Duration::from_mins(1);
/// The least time between two fetches that tokens cause.
const RATE_LIMIT: Duration = Duration::from_secs(3);

pub struct RemoteKeys {
    location: Location,
    published: ArcSwapOption<Published>,
    monitor: Monitor,
    /// Counts changes of `published`, so that tokens verified before one are verified again.
    generation: AtomicU64,
    /// Held during a fetch.
    fetches: Mutex<Fetches>,
}

/// When the last one ended.
#[derive(Default)]
struct Fetches {
    for_token: Option<Instant>,
    on_timer: Option<Instant>,
}

impl RemoteKeys {
    pub fn new(
        url: &str,
        authority: Option<Authority>,
        credentials: Option<Credentials>,
    ) -> Result<Self, String> {
        let location = Location::new(url, authority, credentials)?;
        Ok(Self {
            monitor: Monitor::new("issuer", location.to_string()),
            location,
            published: ArcSwapOption::empty(),
            generation: AtomicU64::new(0),
            fetches: Mutex::default(),
        })
    }

    /// `None` until a fetch has succeeded.
    pub(super) fn current(&self) -> Option<Arc<Published>> {
        self.published.load_full()
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    pub fn health(&self) -> Arc<Health> {
        self.monitor.now().clone()
    }

    /// Fetches regularly, for as long as it is polled. Keys are fetched even if the `interval` is never.
    pub(super) async fn keep_fresh(&self, interval: Option<Duration>) {
        let pause = interval.unwrap_or(LONGEST_REFRESH).min(LONGEST_REFRESH);
        loop {
            let last = self.fetches.lock().await.on_timer;
            sleep_until(last.map_or_else(Instant::now, |last| last + pause)).await;
            let mut fetches = self.fetches.lock().await;
            self.fetch(interval.is_some() && last.is_some()).await;
            fetches.on_timer = Some(Instant::now());
        }
    }

    /// Fetches because a token's key is not among those of generation `seen`.
    pub(super) async fn look_again(&self, seen: u64) {
        let last = &mut self.fetches.lock().await.for_token;
        if self.generation() == seen && last.is_none_or(|last| last.elapsed() >= RATE_LIMIT) {
            // Noted before as well, in case the client hangs up and this future is dropped.
            *last = Some(Instant::now());
            self.fetch(false).await;
            *last = Some(Instant::now());
        }
    }

    /// The outcome shows in its health.
    pub async fn fetch(&self, is_check: bool) {
        let known = self.current();
        match self.location.fetch(known.as_deref(), is_check).await {
            Ok(published) => {
                if published.keys.is_empty() {
                    self.monitor
                        .note_down("it publishes no key that we can use, so its tokens are refused".into());
                } else {
                    self.monitor.note_up();
                }
                if known.as_deref() != Some(&published) {
                    self.published.store(Some(published.into()));
                    self.generation.fetch_add(1, Ordering::Release);
                }
            }
            Err(cause) => {
                let effect = if known.is_some() { "its last keys stay in use" } else { "its users get 503" };
                self.monitor.note_down(format!("cannot fetch its keys, and {effect}: {cause}"));
            }
        }
    }
}

impl PartialEq for RemoteKeys {
    fn eq(&self, other: &Self) -> bool {
        self.location == other.location
    }
}

impl fmt::Display for RemoteKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.location.fmt(f)
    }
}

impl fmt::Debug for RemoteKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
