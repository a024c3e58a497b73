//! SIP's sockets, joined to rsipstack's transactions.

mod flow;
pub mod framing;
mod outbound;
mod stream;

use std::io;
use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use rsipstack::EndpointBuilder;
use rsipstack::sip::{Method, Request, SipMessage};
use rsipstack::transaction::{Endpoint, TransactionReceiver};
use rsipstack::transport::SipConnection;
use rsipstack::transport::udp::{UdpConnection, UdpInner};
use tokio::net::UdpSocket;
use tokio::sync::{Mutex, mpsc};
use tokio_util::sync::CancellationToken;

pub use flow::{Flow, Incoming};
pub use outbound::{Outgoing, SendError};

use super::message::{self, Rejection};
use crate::accept::{self, Census};
use crate::config::Live;
use crate::hop::{SipListener, SipTransport};
use framing::Frame;

/// Room for the answers to a burst of notifications. The system may grant less.
const RECEIVE_BUFFER: usize = 4 << 20;
/// An answer is kept for 32 seconds in case its request is repeated. This bounds their memory.
const ANSWERS_KEPT: usize = 200_000;

pub struct Transport {
    live: Arc<Live>,
    endpoint: Endpoint,
    /// The server transactions that the endpoint has made.
    transactions: Mutex<TransactionReceiver>,
    requests: mpsc::Sender<Incoming>,
    listeners: Vec<SipListener>,
    datagrams: Vec<(SocketAddr, SipConnection)>,
    dialled: outbound::Dialled,
    census: Census,
    stop: CancellationToken,
}

impl Transport {
    /// Listens, and hands each new request to `requests`.
    pub async fn start(
        live: Arc<Live>,
        requests: mpsc::Sender<Incoming>,
        stop: CancellationToken,
    ) -> io::Result<Arc<Self>> {
        let (mut listeners, mut datagrams, mut sockets, mut streams) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        // IPv4 first, so that it is sent from a socket of its own wherever there is one.
        let mut wanted = live.snapshot().startup.sip.clone();
        wanted.sort_by_key(|listener| listener.address.is_ipv6());
        for SipListener { transport, mut address } in wanted {
            if transport == SipTransport::Udp {
                let socket = Arc::new(accept::bind_udp(address, &live.snapshot().startup.addresses(true))?);
                let _ = rustix::net::sockopt::set_socket_recv_buffer_size(&*socket, RECEIVE_BUFFER);
                address = socket.local_addr()?;
                let connection: SipConnection = UdpConnection::attach(
                    UdpInner { conn: socket.clone(), addr: address.into() },
                    None,
                    None,
                )
                .await
                .into();
                datagrams.push((address, connection.clone()));
                sockets.push((socket, address, connection));
            } else {
                let socket = accept::bind(address, &live.snapshot().startup.addresses(false))?;
                address = socket.local_addr()?;
                streams.push((socket, transport));
            }
            tracing::info!(%address, transport = transport.name(), "listening for SIP");
            listeners.push(SipListener { transport, address });
        }

        let endpoint = EndpointBuilder::new().with_user_agent("xcap-gateway").build();
        let transactions = Mutex::new(endpoint.incoming_transactions().map_err(io::Error::other)?);
        let timers = endpoint.inner.clone();
        let this = Arc::new(Self {
            live,
            endpoint,
            transactions,
            requests,
            listeners,
            datagrams,
            dialled: outbound::Dialled::default(),
            census: Census::default(),
            stop,
        });
        this.spawn(async move { timers.process_timer().await });
        for (socket, address, connection) in sockets {
            this.spawn(this.clone().read_datagrams(socket, address, connection));
        }
        for (socket, transport) in streams {
            this.spawn(this.clone().accept_streams(socket, transport));
        }
        Ok(this)
    }

    /// Runs `work` until the SIP side stops.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(work));
    }

    async fn read_datagrams(
        self: Arc<Self>,
        socket: Arc<UdpSocket>,
        local: SocketAddr,
        connection: SipConnection,
    ) {
        let mut buffer = vec![0; 1 << 16];
        loop {
            // An error is about an earlier datagram that found nobody, and not about the socket.
            let Ok((length, remote)) = socket.recv_from(&mut buffer).await else { continue };
            let flow = Flow::datagram(local, remote, connection.clone());
            match framing::datagram(
                buffer.get(..length).unwrap_or_default(),
                self.live.snapshot().limits.sip_message_bytes,
            ) {
                Some(Frame::Message(message)) => self.receive(message, &flow).await,
                Some(Frame::Unacceptable(message, rejection)) => {
                    self.turn_away(&message, &flow, rejection).await;
                }
                _ => {}
            }
        }
    }

    /// Passes a message to its transaction. No message, however odd, stops the socket that it came on.
    async fn receive(&self, message: SipMessage, flow: &Flow) {
        let passing = async { self.pass_on(flow.stamp(message)?, flow).await.ok() };
        let passed = AssertUnwindSafe(passing).catch_unwind().await;
        if !matches!(passed, Ok(Some(()))) {
            tracing::debug!(client = %flow.remote(), "dropped a SIP message without usable Via, From, To, Call-ID and CSeq");
        }
    }

    async fn pass_on(&self, message: SipMessage, flow: &Flow) -> rsipstack::Result<()> {
        let (endpoint, source) = (&self.endpoint.inner, flow.remote().into());
        let SipMessage::Request(request) = &message else {
            return endpoint.on_received_message(message, flow.connection(), &source).await;
        };
        if request.method == Method::Invite {
            // Without a transaction, which would repeat the refusal to whatever address it claims.
            self.turn_away(
                &message,
                flow,
                Rejection::new(405, "this server only serves subscriptions").with("Allow", message::ALLOWED),
            )
            .await;
            return Ok(());
        }
        let room = self
            .requests
            .try_reserve()
            .ok()
            .filter(|_| endpoint.get_stats().finished_transactions < ANSWERS_KEPT);
        let Some(room) = room else {
            self.turn_away(&message, flow, Rejection::unavailable("the gateway is overloaded")).await;
            return Ok(());
        };
        // Under the lock, so that the transaction that comes out is that of this message and flow.
        let mut transactions = self.transactions.lock().await;
        endpoint.on_received_message(message, flow.connection(), &source).await?;
        if let Ok(transaction) = transactions.try_recv() {
            room.send(Incoming::new(transaction, flow.clone()));
        }
        Ok(())
    }

    /// Rejects a request without keeping any state.
    async fn turn_away(&self, message: &SipMessage, flow: &Flow, rejection: Rejection) {
        let SipMessage::Request(request @ Request { method, .. }) = message else { return };
        if *method != Method::Ack {
            let mut response = self.endpoint.inner.make_response(request, rejection.status.into(), None);
            response.headers.extend(message::to_headers(rejection.into_fields()));
            let _ = flow.connection().send(response.into(), Some(&flow.remote().into())).await;
        }
    }
}
