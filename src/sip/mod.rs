//! The SIP side: one transport, and a folder for each role that is served over it.
//!
//! Nothing here runs unless `[sip]` is configured.

mod assertion;
pub mod authorisation;
pub mod calls;
mod dialog;
pub mod message;
pub mod notifier;
mod privacy;
mod retry;
pub mod tally;
pub mod transport;

use std::io;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

use crate::config::{Live, Snapshot};
use crate::gms::Gms;
use authorisation::Authorisation;
use calls::Calls;
use message::{Method, Reply};
use notifier::{Notifier, Package};
use privacy::Replays;
use transport::{Incoming, Transport};

/// Requests that may be waiting for an answer. Any more get 503.
const REQUESTS_AT_ONCE: usize = 4096;

/// The SIP side of a gateway.
pub struct Sip {
    pub notifier: Arc<Notifier>,
    pub calls: Calls,
    pub authorisation: Authorisation,
    live: Arc<Live>,
    stop: CancellationToken,
}

impl Sip {
    /// Starts listening, if the configuration says to.
    pub fn start(live: Arc<Live>, gms: Gms) -> io::Result<Option<Arc<Self>>> {
        if live.snapshot().startup.sip.listeners.is_empty() {
            return Ok(None);
        }
        let (stop, (requests, incoming)) = (CancellationToken::new(), mpsc::channel(REQUESTS_AT_ONCE));
        let transport = Transport::start(live.clone(), requests, stop.clone())?;
        let replays = Arc::new(Replays::new(gms.store().cloned()));
        gms.store().inspect(|store| transport.spawn(authorisation::sweep(live.clone(), (*store).clone())));
        let sip = Arc::new(Self {
            authorisation: Authorisation::new(gms.clone(), replays.clone()),
            calls: Calls::new(gms.clone(), transport.clone()),
            notifier: Notifier::start(live.clone(), gms, transport.clone(), replays),
            live,
            stop,
        });
        transport.spawn(sip.clone().serve(incoming));
        Ok(Some(sip))
    }

    pub async fn shutdown(&self) {
        self.notifier.shutdown().await;
        self.stop.cancel();
    }

    async fn serve(self: Arc<Self>, mut incoming: mpsc::Receiver<Incoming>) {
        let turns = Arc::new(Semaphore::new(REQUESTS_AT_ONCE));
        while let (Some(request), Ok(turn)) = (incoming.recv().await, turns.clone().acquire_owned().await) {
            let (sip, is_in_dialog) = (self.clone(), request.request.headers.tag("To").is_some());
            let mut handling = Box::pin(async move {
                sip.handle(request).await;
                drop(turn);
            });
            // The requests of a dialog must reach it in their order, which tasks would not keep.
            if !is_in_dialog || handling.as_mut().now_or_never().is_none() {
                tokio::spawn(handling);
            }
        }
    }

    /// Hands a request to the role that serves its method.
    async fn handle(&self, incoming: Incoming) {
        let (request, snapshot) = (&incoming.request, self.live.snapshot());
        let required =
            request.headers.values("Require").map(|extension| extension.0).collect::<Vec<_>>().join(", ");
        let reply = match (&request.method, &snapshot.calls) {
            // A redirect server ignores what it does not understand (RFC 3261 section 8.3).
            (Method::Invite, Some(settings)) => {
                return Box::pin(self.calls.handle(incoming, &snapshot, settings)).await;
            }
            (method, _) if !allowed(&snapshot).contains(&method.name()) => {
                Reply::new(405, "no role of this server takes this method")
                    .with("Allow", allowed(&snapshot).join(", "))
            }
            _ if !required.is_empty() => {
                Reply::new(420, "no extension is supported").with("Unsupported", required)
            }
            (Method::Subscribe | Method::Notify, _) => return self.notifier.handle(incoming).await,
            (Method::Publish, _) if let Some(settings) = &snapshot.authorisation => {
                return Box::pin(self.authorisation.handle(incoming, &snapshot, settings)).await;
            }
            (method, Some(settings)) if *method == Method::Message || !request.body.is_empty() => {
                return Box::pin(self.calls.handle(incoming, &snapshot, settings)).await;
            }
            _ => Reply::ok()
                .with("Allow", allowed(&snapshot).join(", "))
                .with("Allow-Events", Package::offered(&snapshot))
                .with("Accept", notifier::ACCEPTED.join(", ")),
        };
        incoming.answer(reply);
    }
}

fn allowed(snapshot: &Snapshot) -> Vec<&'static str> {
    let mut methods = vec!["SUBSCRIBE", "NOTIFY", "OPTIONS"];
    methods.extend(snapshot.calls.iter().flat_map(|_| ["INVITE", "ACK", "CANCEL", "MESSAGE"]));
    methods.extend(snapshot.authorisation.iter().map(|_| "PUBLISH"));
    methods
}
