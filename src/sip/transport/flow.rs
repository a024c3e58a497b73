//! The way that a message came by, and a request that waits for its answer.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Weak};

use rsipstack::sip::{self, Request, Response, SipMessage};
use rsipstack::transaction::Transaction;
use rsipstack::transport::SipConnection;
use tokio_util::sync::CancellationToken;

use crate::hop::SipTransport;
use crate::identity::Caller;
use crate::sip::message::{self, Fields, Headers, Rejection};
use crate::xcap::ETag;

/// A connection, or a pair of UDP addresses. A connection stays open while a dialog holds its flow.
#[derive(Clone)]
pub struct Flow(Arc<Inner>);

#[derive(Default)]
pub struct WeakFlow(Weak<Inner>);

struct Inner {
    transport: SipTransport,
    /// Where the far end can reach us.
    local: SocketAddr,
    remote: SocketAddr,
    caller: Caller,
    connection: SipConnection,
    closed: Option<CancellationToken>,
}

impl Flow {
    pub(super) fn datagram(local: SocketAddr, remote: SocketAddr, connection: SipConnection) -> Self {
        let caller = Caller::new::<&[u8]>(SocketAddr::new(remote.ip().to_canonical(), remote.port()), []);
        Self(Arc::new(Inner {
            transport: SipTransport::Udp,
            local,
            remote,
            caller,
            connection,
            closed: None,
        }))
    }

    pub(super) fn stream(
        transport: SipTransport,
        local: SocketAddr,
        caller: Caller,
        connection: SipConnection,
        closed: CancellationToken,
    ) -> Self {
        Self(Arc::new(Inner {
            transport,
            local,
            remote: caller.address(),
            caller,
            connection,
            closed: Some(closed),
        }))
    }

    pub fn transport(&self) -> SipTransport {
        self.0.transport
    }

    pub fn caller(&self) -> &Caller {
        &self.0.caller
    }

    pub fn remote(&self) -> SocketAddr {
        self.0.remote
    }

    /// Our host and port, for `Via` and `Contact`.
    pub fn sent_by(&self, advertised: Option<&str>) -> String {
        let Inner { mut local, remote, .. } = *self.0;
        if let Some(host) = advertised {
            return format!("{host}:{}", local.port());
        }
        if local.ip().is_unspecified() {
            // Connecting a UDP socket sends nothing, but tells which address the system would use.
            let route = UdpSocket::bind((local.ip(), 0))
                .and_then(|probe| probe.connect(remote).and_then(|()| probe.local_addr()));
            local.set_ip(route.map_or(local.ip(), |chosen| chosen.ip().to_canonical()));
        }
        local.to_string()
    }

    pub fn is_open(&self) -> bool {
        !self.0.closed.as_ref().is_some_and(CancellationToken::is_cancelled)
    }

    /// Waits until the connection closes, which UDP never does.
    pub async fn closed(&self) {
        match &self.0.closed {
            Some(closed) => closed.cancelled().await,
            None => std::future::pending().await,
        }
    }

    pub(super) fn connection(&self) -> SipConnection {
        self.0.connection.clone()
    }

    /// Notes in a request's `Via` where it really came from.
    pub(super) fn stamp(&self, message: SipMessage) -> Option<SipMessage> {
        let transport = match self.0.transport {
            SipTransport::Udp => sip::Transport::Udp,
            SipTransport::Tcp => sip::Transport::Tcp,
            SipTransport::Tls => sip::Transport::Tls,
        };
        SipConnection::update_msg_received(message, self.0.remote, transport).ok()
    }

    pub(super) fn is_held_elsewhere(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    pub(super) fn downgrade(&self) -> WeakFlow {
        WeakFlow(Arc::downgrade(&self.0))
    }
}

impl WeakFlow {
    pub fn upgrade(&self) -> Option<Flow> {
        self.0.upgrade().map(Flow).filter(Flow::is_open)
    }
}

/// A request. Its transaction answers any retransmission of it.
pub struct Incoming {
    transaction: Box<Transaction>,
    pub flow: Flow,
}

impl Incoming {
    pub(super) fn new(mut transaction: Transaction, flow: Flow) -> Self {
        transaction.destination = Some(flow.remote().into());
        Self { transaction: Box::new(transaction), flow }
    }

    pub fn request(&self) -> &Request {
        &self.transaction.original
    }

    /// Answers 200. A `To` among the fields takes the place of the request's.
    pub async fn accept(self, fields: Fields) {
        let response = self.response(200, fields);
        self.respond(response).await;
    }

    /// Rejects a request that has counted in its dialog, and so cannot be judged a second time.
    pub async fn reject_in_dialog(self, rejection: Rejection) {
        let response = self.rejection(rejection);
        self.respond(response).await;
    }

    /// Answers OPTIONS.
    pub async fn describe(self, fields: Fields) {
        let response = self.response(200, fields);
        self.respond_and_forget(response).await;
    }

    pub async fn reject(self, rejection: Rejection) {
        let response = self.rejection(rejection);
        self.respond_and_forget(response).await;
    }

    fn rejection(&self, rejection: Rejection) -> Response {
        tracing::debug!(client = %self.flow.remote(), status = rejection.status, reason = ?rejection.reason, "rejected a SIP request");
        self.response(rejection.status, rejection.into_fields())
    }

    fn response(&self, status: u16, mut fields: Fields) -> Response {
        let request = self.request();
        if request.tag("To").is_none() && fields.iter().all(|(name, _)| *name != "To") {
            // The same for a retransmission (RFC 3261 section 8.2.7).
            let tag = ETag::of_content(self.transaction.key.to_string().as_bytes());
            fields.extend(request.header("To").map(|to| ("To", format!("{};tag={tag}", to.0))));
        }
        let mut response = self.transaction.endpoint_inner.make_response(request, status.into(), None);
        response.headers.retain(|header| fields.iter().all(|(name, _)| *name != header.name()));
        response.headers.extend(message::to_headers(fields));
        response
    }

    /// If a response cannot be sent, the client asks again or gives up.
    async fn respond(mut self, response: Response) {
        let _ = Box::pin(self.transaction.respond(response)).await;
    }

    /// Keeps nothing, so that strangers cannot fill our memory with answers.
    async fn respond_and_forget(self, response: Response) {
        drop(self.transaction);
        let _ =
            Box::pin(self.flow.connection().send(response.into(), Some(&self.flow.remote().into()))).await;
    }
}
