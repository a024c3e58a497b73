//! SIP over TCP and TLS: one task for each connection, whoever opened it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::BytesMut;
use rsipstack::transport::TransportEvent;
use rsipstack::transport::channel::ChannelConnection;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::framing::{self, Frame};
use super::{Flow, Transport};
use crate::accept::{self, Seat};
use crate::hop::SipTransport;
use crate::identity::Caller;
use crate::socket::Socket;

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for S {}

impl Transport {
    pub(super) async fn accept_streams(self: Arc<Self>, socket: TcpListener, transport: SipTransport) {
        loop {
            let (stream, remote) = accept::next(&socket).await;
            if let Some(seat) = self.census.admit(remote.ip(), &self.live.snapshot().limits) {
                let greeting = self.clone().greet(stream, remote, transport, seat);
                self.spawn(async move {
                    if let Err(cause) = greeting.await {
                        tracing::debug!(client = %remote, %cause, "a SIP connection failed");
                    }
                });
            }
        }
    }

    async fn greet(
        self: Arc<Self>,
        stream: Socket,
        remote: SocketAddr,
        transport: SipTransport,
        seat: Seat,
    ) -> io::Result<Flow> {
        let (local, snapshot) = (stream.0.local_addr()?, self.live.snapshot());
        if transport == SipTransport::Tcp {
            return self
                .attach(Box::new(stream), transport, local, Caller::new::<&[u8]>(remote, []), Some(seat))
                .await;
        }
        let acceptor =
            TlsAcceptor::from(snapshot.tls.as_ref().ok_or(io::ErrorKind::Unsupported)?.for_sip.clone());
        let stream = timeout(snapshot.limits.handshake_timeout, acceptor.accept(stream)).await??;
        let caller = Caller::new(remote, stream.get_ref().1.peer_certificates().unwrap_or_default());
        self.attach(Box::new(stream), transport, local, caller, Some(seat)).await
    }

    /// Starts serving a connection.
    pub(super) async fn attach(
        self: &Arc<Self>,
        stream: Box<dyn Stream>,
        transport: SipTransport,
        local: SocketAddr,
        caller: Caller,
        seat: Option<Seat>,
    ) -> io::Result<Flow> {
        // The queue is bounded by its writers: each waits for an answer, or answers what we have read.
        let ((sender, outgoing), (_, unused)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let connection = ChannelConnection::create_connection(unused, sender, local.into(), None)
            .await
            .map_err(io::Error::other)?;
        let closed = CancellationToken::new();
        let flow = Flow::stream(transport, local, caller, connection.into(), closed.clone());
        self.spawn_connection(Connection {
            stream,
            flow: flow.clone(),
            outgoing,
            _open: (closed.drop_guard(), seat),
        });
        Ok(flow)
    }

    fn spawn_connection(self: &Arc<Self>, connection: Connection) {
        let transport = self.clone();
        self.spawn(async move {
            let remote = connection.flow.remote();
            if let Err(cause) = connection.run(&transport).await {
                tracing::debug!(client = %remote, %cause, "a SIP connection ended");
            }
        });
    }
}

struct Connection {
    stream: Box<dyn Stream>,
    flow: Flow,
    outgoing: UnboundedReceiver<TransportEvent>,
    _open: (tokio_util::sync::DropGuard, Option<Seat>),
}

impl Connection {
    async fn run(mut self, transport: &Transport) -> io::Result<()> {
        let limits = || transport.live.snapshot().limits.clone();
        let (mut buffer, mut deadline) = (BytesMut::new(), Instant::now() + limits().idle_timeout);
        loop {
            let was_between_messages = buffer.is_empty();
            buffer.reserve(if was_between_messages { 512 } else { 16 << 10 });
            tokio::select! {
                biased;
                Some(event) = self.outgoing.recv() => self.send(event, transport).await?,
                read = self.stream.read_buf(&mut buffer) => {
                    let taken = if read? == 0 { None } else { Box::pin(self.take_frames(&mut buffer, transport)).await? };
                    let Some(taken) = taken else { return Ok(()) };
                    if buffer.is_empty() {
                        (buffer, deadline) = (BytesMut::new(), Instant::now() + limits().idle_timeout);
                    } else if was_between_messages || taken > 0 {
                        // For the whole message, so that a drip cannot stretch it.
                        deadline = Instant::now() + limits().header_timeout;
                    }
                }
                () = sleep_until(deadline) => {
                    if !(buffer.is_empty() && self.flow.is_held_elsewhere()) {
                        return Err(io::ErrorKind::TimedOut.into());
                    }
                    deadline = Instant::now() + limits().idle_timeout;
                }
            }
        }
    }

    /// Handles every whole frame, and says how many there were. `None` means that the stream is lost.
    async fn take_frames(
        &mut self,
        buffer: &mut BytesMut,
        transport: &Transport,
    ) -> io::Result<Option<usize>> {
        let (mut taken, max_bytes) = (0, transport.live.snapshot().limits.sip_message_bytes);
        while let Some(frame) = framing::next(buffer, max_bytes) {
            taken += 1;
            match frame {
                Frame::Message(message) => transport.receive(message, &self.flow).await,
                Frame::Ping => self.write(b"\r\n", transport).await?,
                Frame::Garbage => return Ok(None),
                Frame::Unacceptable(message, rejection) => {
                    transport.turn_away(&message, &self.flow, rejection).await;
                    while let Ok(event) = self.outgoing.try_recv() {
                        self.send(event, transport).await?;
                    }
                    accept::linger(&mut self.stream).await;
                    return Ok(None);
                }
            }
        }
        Ok(Some(taken))
    }

    async fn send(&mut self, event: TransportEvent, transport: &Transport) -> io::Result<()> {
        let TransportEvent::Incoming(message, ..) = event else { return Ok(()) };
        self.write(&message.to_bytes(), transport).await
    }

    async fn write(&mut self, bytes: &[u8], transport: &Transport) -> io::Result<()> {
        let patience = transport.live.snapshot().limits.idle_timeout;
        timeout(patience, async { self.stream.write_all(bytes).await.and(self.stream.flush().await) }).await?
    }
}
