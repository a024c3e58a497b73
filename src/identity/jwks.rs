//! Keys that an issuer publishes at a URL. The last good set is kept while the issuer is down.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use http::{Method, Uri};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::Keys;
use crate::tls::Authority;
use crate::upstream::{Call, Link, LinkLimits, LinkSettings};

/// How soon a key that the issuer withdraws stops being accepted.
const REFRESH: Duration = Duration::from_mins(1);
/// The least time between two fetches that tokens cause.
const RATE_LIMIT: Duration = Duration::from_secs(3);
const LIMITS: LinkLimits = LinkLimits {
    timeout: Duration::from_secs(3),
    connect_timeout: Duration::from_secs(3),
    response_bytes: 1 << 20,
    in_flight: 1,
};

#[derive(Debug)]
pub struct RemoteKeys {
    link: Arc<Link>,
    target: String,
    keys: ArcSwap<Keys>,
    /// Counts changes of `keys`, so that tokens verified before one are verified again.
    generation: AtomicU64,
    /// Held during a fetch. It is when a token last caused one.
    fetching: Mutex<Option<Instant>>,
    started: std::sync::Once,
}

impl RemoteKeys {
    pub fn new(url: &str, authority: Option<Authority>) -> Result<Self, String> {
        let uri: Uri = url.parse().map_err(|_| "it is not a URL")?;
        let host = uri
            .authority()
            .filter(|_| uri.scheme_str() == Some("https"))
            .ok_or("a JWKS URL must start with https://")?;
        let roots = vec![format!("https://{host}").parse()?];
        let link =
            Link::renew(LinkSettings { name: "issuer".into(), roots, authority, credentials: None }, None)
                .map_err(|error| error.to_string())?;
        let target = uri.path_and_query().map_or("", |path| path.as_str().trim_start_matches('/')).to_owned();
        Ok(Self {
            link,
            target,
            keys: ArcSwap::default(),
            generation: AtomicU64::new(0),
            fetching: Mutex::new(None),
            started: std::sync::Once::new(),
        })
    }

    pub(super) fn current(&self) -> Arc<Keys> {
        self.keys.load_full()
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    /// Fetches now and then regularly, for as long as the issuer is configured.
    pub(super) fn keep_fresh(self: &Arc<Self>) {
        let weak = Arc::downgrade(self);
        self.started.call_once(|| {
            tokio::spawn(async move {
                while let Some(remote) = weak.upgrade() {
                    let held = remote.fetching.lock().await;
                    remote.fetch().await;
                    drop(held);
                    drop(remote);
                    tokio::time::sleep(REFRESH).await;
                }
            });
        });
    }

    /// Fetches because a token's key is not among those of generation `seen`.
    pub(super) async fn look_again(&self, seen: u64) {
        let mut last = self.fetching.lock().await;
        if self.generation() == seen && last.is_none_or(|last| last.elapsed() >= RATE_LIMIT) {
            // Noted before as well, in case the client hangs up and this future is dropped.
            *last = Some(Instant::now());
            self.fetch().await;
            *last = Some(Instant::now());
        }
    }

    async fn fetch(&self) {
        let fetched = match self.link.send(&Call::new(Method::GET, &self.target), &LIMITS).await {
            Ok(answer) if answer.response.status().is_success() => {
                Keys::parse(&String::from_utf8_lossy(answer.response.body()))
            }
            Ok(answer) => Err(format!("the issuer answered {}", answer.response.status())),
            Err(failure) => Err(failure.to_string()),
        };
        match fetched {
            Ok(keys) if keys == **self.keys.load() => {}
            Ok(keys) => {
                self.keys.store(Arc::new(keys));
                self.generation.fetch_add(1, Ordering::Release);
            }
            Err(cause) => tracing::warn!(
                issuer =
                    self.link.settings().roots.first().map(super::super::xcap::root::XcapRoot::authority),
                cause,
                "cannot fetch the JWKS; its last keys stay in use"
            ),
        }
    }
}

impl PartialEq for RemoteKeys {
    fn eq(&self, other: &Self) -> bool {
        self.link.settings() == other.link.settings() && self.target == other.target
    }
}
