//! SIP over TCP and TLS: one task for each connection, whoever opened it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::TlsAcceptor;

use super::{Flow, Transport};
use crate::accept::{self, Seat};
use crate::hop::SipTransport;
use crate::identity::Caller;
use crate::sip::message::framing;
use crate::socket::Socket;
use crate::throttle::Throttle;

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
            return Ok(self.attach(
                Box::new(stream),
                transport,
                local,
                Caller::new::<&[u8]>(remote, []),
                Some(seat),
            ));
        }
        let acceptor =
            TlsAcceptor::from(snapshot.tls.as_ref().ok_or(io::ErrorKind::Unsupported)?.for_sip.clone());
        let stream = timeout(snapshot.limits.handshake_timeout, acceptor.accept(stream)).await??;
        let caller = Caller::new(remote, stream.get_ref().1.peer_certificates().unwrap_or_default());
        Ok(self.attach(Box::new(stream), transport, local, caller, Some(seat)))
    }

    /// Starts serving a connection.
    pub(super) fn attach(
        self: &Arc<Self>,
        stream: Box<dyn Stream>,
        transport: SipTransport,
        local: SocketAddr,
        caller: Caller,
        seat: Option<Seat>,
    ) -> Flow {
        // The queue is bounded by its writers: each waits for an answer, or answers what we have read.
        let (queue, outgoing) = mpsc::unbounded_channel();
        let flow = Flow::stream(transport, local, caller, queue);
        let connection =
            Connection { transport: self.clone(), stream, flow: flow.clone(), outgoing, _seat: seat };
        self.spawn(async move {
            let remote = connection.flow.remote();
            if let Err(cause) = connection.run().await {
                tracing::debug!(client = %remote, %cause, "a SIP connection ended");
            }
        });
        flow
    }
}

struct Connection {
    transport: Arc<Transport>,
    stream: Box<dyn Stream>,
    flow: Flow,
    outgoing: UnboundedReceiver<Bytes>,
    _seat: Option<Seat>,
}

impl Connection {
    async fn run(mut self) -> io::Result<()> {
        let live = self.transport.live.clone();
        let mut messages = framing::Stream::default();
        let mut deadline = Instant::now() + live.snapshot().limits.idle_timeout;
        while !messages.is_lost() {
            let was_between_messages = messages.is_between_messages();
            messages.buffer.reserve(if was_between_messages { 1024 } else { 16 << 10 });
            tokio::select! {
                biased;
                Some(message) = self.outgoing.recv() => self.write(&message).await?,
                read = self.stream.read_buf(&mut messages.buffer) => {
                    if read? == 0 {
                        return Ok(());
                    }
                    let (limits, mut has_ended_one) = (&live.snapshot().limits, false);
                    while let Some(frame) = messages.next(limits.sip_message_bytes) {
                        self.transport.receive(frame, &self.flow);
                        has_ended_one = true;
                    }
                    if messages.is_between_messages() {
                        messages.buffer = bytes::BytesMut::new();
                        deadline = Instant::now() + limits.idle_timeout;
                    } else if was_between_messages || has_ended_one {
                        // For the whole message, so that a drip cannot stretch it.
                        deadline = Instant::now() + limits.header_timeout;
                    }
                }
                () = sleep_until(deadline) => {
                    if !(messages.is_between_messages() && self.flow.is_held_elsewhere()) {
                        return Err(io::ErrorKind::TimedOut.into());
                    }
                    deadline = Instant::now() + live.snapshot().limits.idle_timeout;
                }
            }
        }
        Box::pin(self.give_up()).await
    }

    async fn give_up(mut self) -> io::Result<()> {
        static THROTTLE: Throttle = Throttle::new(5);
        if THROTTLE.allows(self.flow.remote().ip()) {
            tracing::warn!(client = %self.flow.remote(), "closed a SIP connection, as the end of a message could not be told");
        }
        self.outgoing.close();
        while let Ok(message) = self.outgoing.try_recv() {
            self.write(&message).await?;
        }
        accept::linger(&mut self.stream).await;
        Ok(())
    }

    async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let patience = self.transport.live.snapshot().limits.idle_timeout;
        timeout(patience, async { self.stream.write_all(bytes).await.and(self.stream.flush().await) }).await?
    }
}
