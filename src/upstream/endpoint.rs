//! One XCAP root of a server: its connections and its health.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Response};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use tokio_rustls::TlsConnector;

use super::connection::Connection;
use super::pool::Pool;
use super::{Call, Cause, Failure};
use crate::clock::Timestamp;
use crate::xcap::XcapRoot;

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Endpoint {
    pub root: XcapRoot,

    tls: Option<TlsConnector>,
    pool: Arc<Pool>,
    /// Whether the last call got an answer. `health` has the rest, behind a lock.
    is_up: AtomicBool,
    is_down: AtomicBool,
    health: Mutex<Health>,
}

/// What the last calls have shown of a root.
#[derive(Debug, Clone, Default)]
pub struct Health {
    /// `None` until it has been called.
    pub up: Option<bool>,
    pub last_error: Option<String>,
    pub certificate_expiry: Option<Timestamp>,
}

/// The bounds of one attempt.
#[derive(Clone, Copy)]
pub struct Budget {
    pub start: Instant,
    pub connected_by: Instant,
    pub answered_by: Instant,
    pub response_bytes: usize,
}

impl Endpoint {
    pub fn new(root: XcapRoot, tls: Option<TlsConnector>) -> Self {
        Self {
            root,
            tls,
            pool: Pool::new(),
            is_up: AtomicBool::new(false),
            is_down: AtomicBool::new(false),
            health: Mutex::default(),
        }
    }

    pub fn is_down(&self) -> bool {
        self.is_down.load(Ordering::Relaxed)
    }

    pub fn health(&self) -> Health {
        self.health.lock().clone()
    }

    /// Makes the call on a pooled connection if there is one. That may be closing as it is reused,
    /// so if it breaks and the call can be repeated safely, a new connection gets one try.
    pub async fn call(&self, call: &Call<'_>, budget: Budget) -> Result<Response<Bytes>, Failure> {
        if let Some(connection) = self.pool.take(budget.start) {
            match self.exchange(connection, call, budget).await {
                Err(failure)
                    if matches!(failure.cause, Cause::Broken(_)) && call.may_repeat_after(&failure) => {}
                result => return result,
            }
        }
        Box::pin(self.call_anew(call, budget)).await
    }

    async fn call_anew(&self, call: &Call<'_>, budget: Budget) -> Result<Response<Bytes>, Failure> {
        let opening = timeout_at(budget.connected_by, Connection::open(&self.root, self.tls.as_ref()));
        let (connection, expiry) = opening.await.unwrap_or(Err(Cause::Timeout)).map_err(Cause::unsent)?;
        self.health.lock().certificate_expiry = expiry;
        self.exchange(connection, call, budget).await
    }

    async fn exchange(
        &self,
        connection: Connection,
        call: &Call<'_>,
        budget: Budget,
    ) -> Result<Response<Bytes>, Failure> {
        let exchange = connection.exchange(&self.root, call, budget.response_bytes);
        let (response, reusable) =
            timeout_at(budget.answered_by, exchange).await.map_err(|_| Cause::Timeout.sent())??;
        if let Some(connection) = reusable {
            self.pool.put(connection, budget.start);
        }
        Ok(response)
    }

    pub fn note_answer(&self, link: &str) {
        if !self.is_up.load(Ordering::Relaxed) {
            let mut health = self.health.lock();
            health.up = Some(true);
            self.is_up.store(true, Ordering::Relaxed);
            if self.is_down.swap(false, Ordering::Relaxed) {
                tracing::info!(link, root = %self.root, "reachable again");
            }
        }
    }

    /// Returns whether this is the start of the outage.
    pub fn note_outage(&self, link: &str, failure: &Failure) -> bool {
        let mut health = self.health.lock();
        (health.up, health.last_error) = (Some(false), Some(failure.to_string()));
        self.is_up.store(false, Ordering::Relaxed);
        let is_news = !self.is_down.swap(true, Ordering::Relaxed);
        if is_news {
            tracing::warn!(link, root = %self.root, cause = %failure, "unreachable");
        }
        is_news
    }

    /// Asks in the background until the root answers, so that no user's request has to find out.
    pub fn watch_for_recovery(self: &Arc<Self>, link: String) {
        let endpoint = Arc::downgrade(self);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(PROBE_INTERVAL).await;
                let Some(endpoint) = endpoint.upgrade().filter(|endpoint| endpoint.is_down()) else { return };
                let (start, deadline) = (Instant::now(), Instant::now() + PROBE_TIMEOUT);
                let budget = Budget {
                    start,
                    connected_by: deadline,
                    answered_by: deadline,
                    response_bytes: 64 * 1024,
                };
                if endpoint.call_anew(&Call::new(Method::OPTIONS, ""), budget).await.is_ok() {
                    return endpoint.note_answer(&link);
                }
            }
        });
    }
}
