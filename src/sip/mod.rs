//! Subscriptions to groups over SIP (RFC 6665, RFC 5875, TS 24.481 6.3.13).
//!
//! rsipstack parses messages and runs transactions. The sockets are ours, because a sender is known
//! by its address or its certificate. Each subscription is one task, and so is each subscription
//! that we hold at a partner on its behalf. Nothing here runs unless `[sip]` is configured.

pub mod body;
mod changes;
mod dialog;
mod leg;
pub mod message;
mod notifier;
mod registry;
pub mod transport;

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rsipstack::sip::Method;
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config::Live;
use crate::gms::Gms;
use crate::store::Store;
use crate::xcap::diff;
use message::{ALLOWED, EVENT, Headers, Rejection};
use registry::Registry;
use transport::{Incoming, Transport};

/// Requests that may be waiting for an answer. Any more get 503.
const REQUESTS_AT_ONCE: usize = 4096;
/// How long subscribers get to acknowledge the end of their subscriptions on shutdown.
const FAREWELL: Duration = Duration::from_secs(3);

/// The SIP side of a gateway.
pub struct Sip {
    live: Arc<Live>,
    gms: Gms,
    transport: Arc<Transport>,
    registry: Arc<Registry>,
    patches: notifier::Patches,
    /// Spreads a burst of notifications, whose answers would otherwise overflow our socket.
    pace: Semaphore,
    /// Keeps subscriptions that wake together from taking all of a shared database from HTTP.
    looks: Semaphore,
    /// The partners whose outage has been logged.
    unreachable: Mutex<HashSet<Arc<str>>>,
    dialogs: TaskTracker,
    stop: CancellationToken,
}

impl Sip {
    /// Starts listening, if the configuration says to.
    pub async fn start(live: Arc<Live>, gms: Gms) -> io::Result<Option<Arc<Self>>> {
        if live.snapshot().startup.sip.is_empty() {
            return Ok(None);
        }
        let (stop, (requests, incoming)) = (CancellationToken::new(), mpsc::channel(REQUESTS_AT_ONCE));
        let sip = Arc::new(Self {
            transport: Transport::start(live.clone(), requests, stop.clone()).await?,
            looks: Semaphore::new(if gms.store().is_some_and(Store::is_shared) {
                8
            } else {
                Semaphore::MAX_PERMITS
            }),
            live,
            gms,
            registry: Arc::default(),
            patches: notifier::Patches::default(),
            pace: Semaphore::new(128),
            unreachable: Mutex::default(),
            dialogs: TaskTracker::new(),
            stop,
        });
        sip.transport.spawn(changes::follow_configuration(sip.live.clone(), sip.registry.clone()));
        if let Some(store) = sip.gms.store() {
            sip.transport.spawn(changes::follow_store(store.clone(), store.events(), sip.registry.clone()));
        }
        sip.transport.spawn(sip.clone().serve(incoming));
        Ok(Some(sip))
    }

    pub fn subscriptions(&self) -> usize {
        self.registry.subscriptions()
    }

    /// Ends every subscription in a way that tells its subscriber to subscribe again.
    pub async fn shutdown(&self) {
        let sending = Duration::from_millis(self.subscriptions() as u64 / 4);
        self.registry.close();
        self.dialogs.close();
        let _ = tokio::time::timeout(sending + FAREWELL, self.dialogs.wait()).await;
        self.stop.cancel();
    }

    async fn serve(self: Arc<Self>, mut incoming: mpsc::Receiver<Incoming>) {
        let turns = Arc::new(Semaphore::new(REQUESTS_AT_ONCE));
        while let (Some(request), Ok(turn)) = (incoming.recv().await, turns.clone().acquire_owned().await) {
            let sip = self.clone();
            tokio::spawn(async move {
                sip.handle(request).await;
                drop(turn);
            });
        }
    }

    async fn handle(self: Arc<Self>, incoming: Incoming) {
        let request = incoming.request();
        let is_ours = request.header("Event").is_some_and(|event| event.is(EVENT));
        let rejection = match (request.method, request.tag("To"), request.header("Require")) {
            (Method::Subscribe | Method::Notify | Method::Options, _, Some(extensions)) => {
                Rejection::new(420, "no extension is supported").with("Unsupported", extensions.0)
            }
            (Method::Options, ..) => {
                let accepted =
                    [body::RESOURCE_LISTS, body::INFO, body::MULTIPART, diff::MEDIA_TYPE].join(", ");
                return incoming
                    .describe(vec![
                        ("Allow", ALLOWED.into()),
                        ("Allow-Events", EVENT.into()),
                        ("Accept", accepted),
                    ])
                    .await;
            }
            (Method::Subscribe | Method::Notify, ..) if !is_ours => {
                Rejection::new(489, "the only event is xcap-diff").with("Allow-Events", EVENT)
            }
            (Method::Subscribe, None, _) => return notifier::subscribe(self, incoming).await,
            (Method::Subscribe | Method::Notify, ..) => match self.registry.deliver(incoming) {
                Ok(()) => return,
                Err((incoming, rejection)) => return incoming.reject(rejection).await,
            },
            _ => Rejection::new(405, "this server only serves subscriptions").with("Allow", ALLOWED),
        };
        incoming.reject(rejection).await;
    }
}
