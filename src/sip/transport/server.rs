//! Server transactions (RFC 3261 section 17.2.2): a request is served once, however often it comes.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::invite::Invitation;
use super::{Flow, TIMER_F, Transport};
use crate::hop::{SipTransport, Target};
use crate::sip::message::{Method, Reply, Request, Via};

/// An answer is kept for as long as its request may be repeated. This bounds their memory.
const ANSWER_BYTES: usize = 128 << 20;

type Key = [u8; 16];

#[derive(Default)]
pub struct Transactions(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// `None` while the request is being served.
    answers: HashMap<Key, Option<Bytes>>,
    oldest_first: VecDeque<(Instant, Key)>,
    bytes: usize,
}

/// A request that waits for its answer.
pub struct Incoming {
    pub request: Box<Request>,
    pub flow: Flow,
    pub(super) invitation: Option<Invitation>,
    transport: Arc<Transport>,
    key: Key,
    is_remembered: bool,
}

impl Transport {
    pub(super) fn serve(self: &Arc<Self>, request: Request, flow: &Flow) {
        let hear = || self.invitations.hear(&request, flow).and_then(|reply| respond(&request, flow, reply));
        if matches!(request.method, Method::Ack | Method::Cancel) {
            return drop(hear());
        }
        let (key, mut table) = (request.transaction(), self.served.0.lock());
        if let Some(earlier) = table.answers.get(&key).cloned() {
            drop(table);
            earlier.map_or_else(hear, |answer| send(&request, flow, answer));
        } else if let Ok(room) = self.requests.try_reserve() {
            table.answers.insert(key, None);
            drop(table);
            let invitation =
                (request.method == Method::Invite).then(|| self.invitations.begin(&request, flow));
            let (request, flow, transport) = (Box::new(request), flow.clone(), self.clone());
            room.send(Incoming { request, flow, invitation, transport, key, is_remembered: false });
        } else {
            drop(table);
            respond(&request, flow, Reply::unavailable("the gateway is overloaded"));
        }
    }
}

impl Transactions {
    pub fn forget_old_answers(&self) {
        let table = &mut *self.0.lock();
        while table.oldest_first.front().is_some_and(|(sent, _)| sent.elapsed() > TIMER_F) {
            table.forget_oldest();
        }
        table.answers.shrink_to(table.answers.len() * 4);
        table.oldest_first.shrink_to(table.oldest_first.len() * 4);
    }
}

impl Table {
    fn remember(&mut self, key: Key, answer: Bytes) {
        self.bytes += answer.len();
        self.answers.insert(key, Some(answer));
        self.oldest_first.push_back((Instant::now(), key));
        while self.bytes > ANSWER_BYTES {
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        let answer = self.oldest_first.pop_front().and_then(|(_, key)| self.answers.remove(&key)?);
        self.bytes -= answer.map_or(0, |answer| answer.len());
    }
}

impl Incoming {
    /// Notes that the request has had an effect, so that a retransmission must get the same answer.
    /// Other answers are not kept, so strangers cannot fill our memory with them.
    pub fn has_counted(&mut self) {
        self.is_remembered = true;
    }

    pub fn answer(mut self, reply: Reply) {
        let answer = respond(&self.request, &self.flow, reply);
        let Some(answer) = answer.filter(|_| self.is_remembered) else { return };
        self.transport.served.0.lock().remember(self.key, answer.clone());
        let via = Via::top(&self.request.headers);
        if let Some((invitation, via)) = self.invitation.take().zip(via.as_ref()) {
            self.transport.spawn(
                invitation.repeat(self.flow.towards(via.reply_address(self.flow.remote())), answer.clone()),
            );
        }
        // Its connection has closed, so it goes where the sender listens (RFC 3261 section 18.2.2).
        if let Some(via) = via.filter(|_| self.flow.transport() == SipTransport::Tcp && !self.flow.is_open())
        {
            let target = Target { transport: SipTransport::Tcp, address: via.listener(self.flow.remote()) };
            let transport = self.transport.clone();
            self.transport.spawn(async move {
                let _ = transport.connect(target, None).await.and_then(|flow| flow.send(answer));
            });
        }
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        let mut table = self.transport.served.0.lock();
        if table.answers.get(&self.key).is_some_and(Option::is_none) {
            table.answers.remove(&self.key);
        }
    }
}

/// Answers a request, unless it is one that takes no answer, and gives what was sent.
pub fn respond(request: &Request, flow: &Flow, reply: Reply) -> Option<Bytes> {
    if reply.status >= 400 {
        tracing::debug!(client = %flow.remote(), status = reply.status, reason = ?reply.reason, "rejected a SIP request");
    }
    let answer = Bytes::from(reply.into_bytes(request, flow.remote()).into_boxed_slice());
    (request.method != Method::Ack).then(|| send(request, flow, answer))?
}

/// If a response cannot be sent, the client asks again or gives up.
fn send(request: &Request, flow: &Flow, answer: Bytes) -> Option<Bytes> {
    let address = Via::top(&request.headers)?.reply_address(flow.remote());
    let _ = flow.towards(address).send(answer.clone());
    Some(answer)
}
