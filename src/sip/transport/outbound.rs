//! Sending a request: choosing its way, and waiting for its final response.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use rsipstack::sip::headers::make_header;
use rsipstack::sip::{Request, Response, SipMessage};
use rsipstack::transaction::Transaction;
use rsipstack::transaction::key::{TransactionKey, TransactionRole};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;

use super::flow::WeakFlow;
use super::stream::Stream;
use super::{Flow, Transport};
use crate::hop::{Hop, SipTransport};
use crate::identity::Caller;
use crate::sip::message;
use crate::upstream;

/// Above this a request goes by TCP rather than UDP (RFC 3261 section 18.1.1).
const UDP_BYTES: usize = 1300;
/// About what `Via` and `Content-Length` add.
const TRANSPORT_HEADERS: usize = 130;
/// After a failed connection, this long passes before the next try, however many want one.
const REDIAL: Duration = Duration::from_secs(1);

/// A request without its `Via`, and where it goes.
pub struct Outgoing {
    pub request: Request,
    pub hop: Hop,
    /// A connection to use instead of `hop` while it is open.
    pub flow: Option<Flow>,
    /// How to verify `hop`, if it takes TLS.
    pub tls: Option<TlsConnector>,
}

#[derive(Debug, thiserror::Error)]
pub enum SendError {
    #[error("cannot connect: {0}")]
    Unreachable(#[from] io::Error),
    #[error("the connection closed")]
    Closed,
    #[error("{0}")]
    Stack(String),
}

impl From<rsipstack::Error> for SendError {
    fn from(error: rsipstack::Error) -> Self {
        Self::Stack(error.to_string())
    }
}

/// The connections that we opened, by hop and by the TLS settings that verified them.
pub struct Dialled(quick_cache::sync::Cache<(Hop, usize), Arc<Mutex<Slot>>>);

#[derive(Default)]
struct Slot {
    flow: WeakFlow,
    failure: Option<(Instant, String)>,
}

impl Default for Dialled {
    fn default() -> Self {
        Self(quick_cache::sync::Cache::new(16 << 10))
    }
}

impl Transport {
    /// The final response, which is a 408 if none came.
    pub async fn send(self: &Arc<Self>, outgoing: Outgoing) -> Result<Response, SendError> {
        let Outgoing { mut request, hop, flow, tls } = outgoing;
        let mut flow = match flow.filter(Flow::is_open) {
            Some(flow) => flow,
            None => self.reach(&hop, tls.as_ref()).await?,
        };
        let bytes = request.body.len()
            + request
                .headers
                .iter()
                .map(|header| header.name().len() + header.value().len() + 4)
                .sum::<usize>();
        if flow.transport() == SipTransport::Udp
            && bytes + request.uri.to_string().len() + TRANSPORT_HEADERS > UDP_BYTES
        {
            // A far end that takes no TCP gets it in fragments, which is better than not at all.
            flow = Box::pin(self.connect(&Hop { transport: SipTransport::Tcp, ..hop }, None))
                .await
                .unwrap_or(flow);
        }

        let via = format!(
            "SIP/2.0/{} {};branch=z9hG4bK{};rport",
            flow.transport().name().to_ascii_uppercase(),
            self.sent_by(&flow),
            message::token()
        );
        request.headers.push_front(make_header("Via", via));
        let key = TransactionKey::from_request(&request, TransactionRole::Client)?;
        let mut transaction = Box::new(Transaction::new_client(
            key,
            request,
            self.endpoint.inner.clone(),
            Some(flow.connection()),
        ));
        transaction.destination = Some(flow.remote().into());
        Box::pin(transaction.send()).await?;
        loop {
            let message = tokio::select! {
                biased;
                message = Box::pin(transaction.receive()) => message,
                () = flow.closed() => None,
            };
            match message {
                Some(SipMessage::Response(response)) if response.status_code.code() >= 200 => {
                    return Ok(response);
                }
                Some(_) => {}
                None => return Err(SendError::Closed),
            }
        }
    }

    /// Our host and port, as the far end of `flow` should name them.
    pub fn sent_by(&self, flow: &Flow) -> String {
        flow.sent_by(self.live.snapshot().sip.as_ref().and_then(|sip| sip.advertise.as_deref()))
    }

    /// A way to a hop. Without a UDP socket of our own, TCP stands in for UDP.
    pub async fn reach(self: &Arc<Self>, hop: &Hop, tls: Option<&TlsConnector>) -> io::Result<Flow> {
        if hop.transport != SipTransport::Udp {
            return Box::pin(self.connect(hop, tls)).await;
        }
        for remote in Box::pin(crate::dial::resolve(&hop.host, hop.port)).await? {
            for (local, connection) in &self.datagrams {
                let remote = match (local.ip(), remote.ip()) {
                    (IpAddr::V6(any), IpAddr::V4(address)) if any.is_unspecified() => {
                        (address.to_ipv6_mapped(), remote.port()).into()
                    }
                    (ours, theirs)
                        if ours.is_ipv4() == theirs.is_ipv4()
                            && (theirs.is_loopback() || !ours.is_loopback()) =>
                    {
                        remote
                    }
                    _ => continue,
                };
                return Ok(Flow::datagram(*local, remote, connection.clone()));
            }
        }
        Box::pin(self.connect(&Hop { transport: SipTransport::Tcp, ..hop.clone() }, None)).await
    }

    async fn connect(self: &Arc<Self>, hop: &Hop, tls: Option<&TlsConnector>) -> io::Result<Flow> {
        let tls = tls.filter(|_| hop.transport == SipTransport::Tls);
        let key = (hop.clone(), tls.map_or(0, |tls| Arc::as_ptr(tls.config()).addr()));
        let slot = self.dialled.0.get_or_insert_with(&key, || io::Result::Ok(Arc::default()))?;
        let mut slot = slot.lock().await;
        if let Some(flow) = slot.flow.upgrade() {
            return Ok(flow);
        }
        if let Some((_, cause)) = slot.failure.as_ref().filter(|(at, _)| at.elapsed() < REDIAL) {
            return Err(io::Error::other(cause.clone()));
        }
        let patience = self.live.snapshot().limits.link.connect_timeout;
        let flow = timeout(patience, self.dial(hop, tls)).await.unwrap_or_else(|late| Err(late.into()));
        match &flow {
            Ok(flow) => slot.flow = flow.downgrade(),
            Err(cause) => slot.failure = Some((Instant::now(), cause.to_string())),
        }
        flow
    }

    async fn dial(self: &Arc<Self>, hop: &Hop, tls: Option<&TlsConnector>) -> io::Result<Flow> {
        if hop.transport == SipTransport::Tls && tls.is_none() {
            return Err(io::Error::other("no authority is known that could verify the far end"));
        }
        let stream = crate::dial::host(&hop.host, hop.port).await?;
        let (mut local, remote) = (stream.0.local_addr()?, stream.0.peer_addr()?);
        let listens = |address: SocketAddr| address.ip().is_unspecified() || address.ip() == local.ip();
        if let Some(listener) = self
            .listeners
            .iter()
            .find(|listener| listener.transport == hop.transport && listens(listener.address))
        {
            local.set_port(listener.address.port());
        }
        let (caller, stream): (_, Box<dyn Stream>) = match tls {
            Some(tls) => {
                let stream = upstream::secure(stream, &hop.host, tls).await?;
                (
                    Caller::new(remote, stream.get_ref().1.peer_certificates().unwrap_or_default()),
                    Box::new(stream),
                )
            }
            None => (Caller::new::<&[u8]>(remote, []), Box::new(stream)),
        };
        self.attach(stream, hop.transport, local, caller, None).await
    }
}
