//! Client transactions (RFC 3261 section 17.1.2), and failover between a hop's servers (RFC 3263 section 4.3).

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{RwLock, mpsc};
use tokio::time::{Instant, sleep_until};
use tokio_rustls::TlsConnector;

use super::{Flow, FlowUse, NextHop, Transport};
use crate::bounds::throttle::Throttle;
use crate::hop::{SipTransport, Target};
use crate::net::dial;
use crate::sip::message::{self, Headers, Request, Response, Via};

pub(super) const T1: Duration = Duration::from_millis(500);
pub(super) const T2: Duration = Duration::from_secs(4);
/// How long a request waits for its final response.
pub const TIMER_F: Duration = Duration::from_secs(32);
/// How long one server gets before the next is tried too.
const HEAD_START: Duration = Duration::from_secs(3);
/// Above this a request goes by TCP rather than UDP (RFC 3261 section 18.1.1).
const UNFRAGMENTED: usize = 1300;
pub const MAX_DATAGRAM: usize = 65_507;

/// A request without its `Via`, and where it goes. It gets our `Contact` unless it has one.
pub struct Outgoing {
    pub request: Request,
    pub next_hop: NextHop,
    /// How to verify a server, if it takes TLS.
    pub tls: Option<TlsConnector>,
}

/// A final response, and the flow to the server that gave it.
pub struct Answer {
    pub response: Response,
    pub flow: Flow,
}

#[derive(Debug, thiserror::Error)]
pub enum SendError {
    #[error("it is too large for UDP, and the far end takes no TCP")]
    TooLarge,
    #[error("no answer came")]
    Unanswered,
    #[error("the connection closed")]
    Closed,
    #[error("cannot connect: {0}")]
    Unreachable(#[from] io::Error),
}

impl SendError {
    pub fn is_about_size(&self) -> bool {
        matches!(self, Self::TooLarge)
    }
}

/// Who waits for responses, by the branch of the request.
#[derive(Default)]
pub struct Transactions(Mutex<HashMap<String, mpsc::Sender<Response>>>);

struct Waiting<'a>(&'a Transactions, String);

impl Transactions {
    pub fn deliver(&self, response: Response) {
        let waiting = Via::top(&response.headers).and_then(|via| self.0.lock().get(via.branch()?).cloned());
        // Provisional responses leave room for the final one.
        if let Some(waiting) = waiting.filter(|waiting| response.status >= 200 || waiting.capacity() > 1) {
            let _ = waiting.try_send(response);
        }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}

impl Transport {
    /// Sends a request until it has a final response. Dropping the future abandons it.
    pub async fn send(self: &Arc<Self>, outgoing: Outgoing) -> Result<Answer, SendError> {
        let Outgoing { request, next_hop, .. } = &outgoing;
        match next_hop.flow.as_ref().filter(|(flow, _)| flow.is_open()) {
            Some((flow, FlowUse::Instead)) => self.send_over(request, flow.clone(), None).await,
            Some((flow, FlowUse::LastResort)) => match Box::pin(self.send_to_hop(&outgoing, None)).await {
                Err(SendError::Unreachable(_)) => Box::pin(self.send_over(request, flow.clone(), None)).await,
                outcome => outcome,
            },
            beside => Box::pin(self.send_to_hop(&outgoing, beside.map(|(flow, _)| flow))).await,
        }
    }

    async fn send_to_hop(
        self: &Arc<Self>,
        outgoing: &Outgoing,
        beside: Option<&Flow>,
    ) -> Result<Answer, SendError> {
        let Outgoing { request, next_hop, tls } = outgoing;
        let targets = self.targets(next_hop, tls.is_some(), beside.map(Flow::target)).await?;
        // A server that says that it is at work holds this, and no other is tried meanwhile.
        let (mut attempts, proceeding) = (Vec::new(), &RwLock::new(()));
        for (index, target) in targets.iter().enumerate() {
            attempts.push(Box::pin(async move {
                drop(proceeding.write().await);
                let flow =
                    self.reach(*target, next_hop, tls.as_ref()).await.map_err(|cause| Err(cause.into()))?;
                match self.send_over(request, flow, Some(proceeding)).await {
                    // 482 says that an earlier attempt has got there too.
                    Ok(answer)
                        if answer.response.status != 503
                            && (answer.response.status, index > 0) != (482, true) =>
                    {
                        Ok((index, answer))
                    }
                    failure => Err(failure),
                }
            }));
        }
        match dial::race(HEAD_START, attempts).await {
            Ok((index, answer)) => {
                targets.iter().take(index).for_each(|failed| self.servers.avoid(*failed));
                Ok(answer)
            }
            Err(failures) => failures.into_iter().min_by_key(rank).unwrap_or(Err(SendError::Closed)),
        }
    }

    async fn send_over(
        self: &Arc<Self>,
        request: &Request,
        flow: Flow,
        proceeding: Option<&RwLock<()>>,
    ) -> Result<Answer, SendError> {
        let waiting = Waiting(&self.awaited, format!("z9hG4bK{}", message::token()));
        let write = |carrier: &Flow| {
            let name = carrier.transport().name().to_ascii_uppercase();
            let via = format!("SIP/2.0/{name} {};branch={};rport", self.sent_by(carrier), waiting.1);
            let mut first = Headers::default().with("Via", via);
            if request.headers.get("Contact").is_none() {
                first.add("Contact", self.contact(&flow, crate::hop::is_sips(&request.uri)));
            }
            Bytes::from(request.to_bytes(&first))
        };
        let (mut bytes, mut carrier) = (write(&flow), flow.clone());
        if flow.transport() == SipTransport::Udp
            && bytes.len() > UNFRAGMENTED
            && let Some(stream) = Box::pin(self.in_place_of_udp(flow.target(), bytes.len())).await?
        {
            (bytes, carrier) = (write(&stream), stream);
        }

        let (answering, mut responses) = mpsc::channel(2);
        self.awaited.0.lock().insert(waiting.1.clone(), answering);
        let (deadline, mut pause, mut at_work) = (Instant::now() + TIMER_F, T1, None);
        let is_reliable = carrier.transport() != SipTransport::Udp;
        while Instant::now() < deadline {
            carrier
                .send(bytes.clone())
                .map_err(|cause| if is_reliable { SendError::Closed } else { cause.into() })?;
            let again = if is_reliable { deadline } else { deadline.min(Instant::now() + pause) };
            pause = (pause * 2).min(T2);
            loop {
                tokio::select! {
                    biased;
                    Some(response) = responses.recv() => {
                        if response.status >= 200 {
                            return Ok(Answer { response, flow });
                        }
                        (pause, at_work) = (T2, at_work.or_else(|| proceeding?.try_read().ok()));
                    }
                    () = carrier.closed() => return Err(SendError::Closed),
                    () = sleep_until(again) => break,
                }
            }
        }
        Err(SendError::Unanswered)
    }

    /// A connection for a large request. A far end that takes none gets fragments, which beats nothing.
    async fn in_place_of_udp(
        self: &Arc<Self>,
        target: Target,
        bytes: usize,
    ) -> Result<Option<Flow>, SendError> {
        static THROTTLE: Throttle = Throttle::new(5);
        match self.try_tcp(target.address).await {
            Some(flow) => Ok(Some(flow)),
            None if bytes > MAX_DATAGRAM => Err(SendError::TooLarge),
            None => {
                if THROTTLE.allows(target) {
                    tracing::warn!(to = %target.address, bytes, "a SIP request goes in UDP fragments, which some networks drop, as the far end takes no TCP");
                }
                Ok(None)
            }
        }
    }
}

/// Of several servers' failures, the one that tells most comes first.
fn rank(failure: &Result<Answer, SendError>) -> u8 {
    match failure {
        Ok(answer) if answer.response.status == 482 => 5,
        Ok(_) => 0,
        Err(SendError::TooLarge) => 1,
        Err(SendError::Closed) => 2,
        Err(SendError::Unanswered) => 3,
        Err(SendError::Unreachable(_)) => 4,
    }
}
