//! What INVITE adds to a server transaction (RFC 3261 sections 9.2 and 17.2.1): 100, CANCEL, and a
//! response that is repeated until its ACK. We accept no call, so that ACK is part of the transaction.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::client::{T1, T2};
use super::server::respond;
use super::{Flow, Incoming, TIMER_F};
use crate::hop::SipTransport;
use crate::sip::message::{Method, Reply, Request};

/// An answer that takes longer is preceded by 100.
const PROMPT: Duration = Duration::from_millis(100);
/// With more waiting for an ACK, a response is repeated only when its INVITE is.
const MOST: usize = 100_000;

type Key = [u8; 16];

#[derive(Default, Clone)]
pub struct Invitations(Arc<Mutex<HashMap<Key, Arc<State>>>>);

struct State {
    source: IpAddr,
    is_proceeding: AtomicBool,
    cancelled: CancellationToken,
    acknowledged: CancellationToken,
}

/// One INVITE's entry, which goes when this is dropped.
pub struct Invitation {
    all: Invitations,
    key: Key,
    state: Arc<State>,
}

impl Invitations {
    pub fn begin(&self, request: &Request, flow: &Flow) -> Invitation {
        let state = Arc::new(State {
            source: flow.remote().ip(),
            is_proceeding: AtomicBool::new(false),
            cancelled: CancellationToken::new(),
            acknowledged: CancellationToken::new(),
        });
        self.0.lock().entry(request.invitation()).or_insert_with(|| state.clone());
        Invitation { all: self.clone(), key: request.invitation(), state }
    }

    /// Takes in an ACK, a CANCEL or a repeated INVITE, and gives its answer if it has one.
    pub fn hear(&self, request: &Request, flow: &Flow) -> Option<Reply> {
        let state = self
            .0
            .lock()
            .get(&request.invitation())
            .filter(|state| state.source == flow.remote().ip())
            .cloned();
        match (&request.method, state) {
            (Method::Cancel, None) => Some(Reply::new(481, "there is nothing to cancel")),
            (Method::Cancel, Some(state)) => {
                state.cancelled.cancel();
                Some(Reply::ok())
            }
            (Method::Ack, Some(state)) => {
                state.acknowledged.cancel();
                None
            }
            (Method::Invite, Some(state)) if state.is_proceeding.load(Relaxed) => Some(trying()),
            _ => None,
        }
    }
}

impl Invitation {
    /// Timers G and H. `flow` leads to where the response went.
    pub async fn repeat(self, flow: Flow, answer: Bytes) {
        let (deadline, mut pause) = (Instant::now() + TIMER_F, T1);
        if self.all.0.lock().len() > MOST {
            return;
        }
        let repeating = async {
            while timeout(pause, self.state.acknowledged.cancelled()).await.is_err() {
                if flow.transport() == SipTransport::Udp {
                    let _ = flow.send(answer.clone());
                }
                pause = (pause * 2).min(T2);
            }
        };
        let _ = timeout_at(deadline, repeating).await;
    }
}

impl Drop for Invitation {
    fn drop(&mut self) {
        let mut all = self.all.0.lock();
        if all.get(&self.key).is_some_and(|state| Arc::ptr_eq(state, &self.state)) {
            all.remove(&self.key);
        }
    }
}

impl Incoming {
    /// The answer to an INVITE that `deciding` gives, unless a CANCEL comes first.
    pub async fn unless_cancelled(&self, deciding: impl Future<Output = Reply>) -> Reply {
        let Some(Invitation { state, .. }) = &self.invitation else { return deciding.await };
        let proceeding = async {
            sleep(PROMPT).await;
            state.is_proceeding.store(true, Relaxed);
            respond(&self.request, &self.flow, trying());
            std::future::pending().await
        };
        tokio::select! {
            biased;
            () = state.cancelled.cancelled() => Reply::new(487, ""),
            reply = deciding => reply,
            never = proceeding => never,
        }
    }
}

fn trying() -> Reply {
    Reply::new(100, "")
}
