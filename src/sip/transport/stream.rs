//! SIP over TCP and TLS: one task for each connection, whoever opened it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf};
use tokio::net::TcpListener;
use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::{Flow, Transport};
use crate::bounds::throttle::Throttle;
use crate::hop::SipTransport;
use crate::identity::Caller;
use crate::net::accept::{self, Permit};
use crate::net::socket::Socket;
use crate::sip::message::framing::{self, Frame};

/// The requests that are read from a far end while it is not reading our answers.
const READ_AHEAD: usize = 256;

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for S {}

impl Transport {
    pub(super) async fn accept_streams(self: Arc<Self>, socket: TcpListener, transport: SipTransport) {
        loop {
            let (stream, remote) = accept::next(&socket).await;
            if let Some(permit) = self.open.admit(remote.ip(), self.live.snapshot().limits.most_connections())
            {
                let greeting = self.clone().greet(stream, remote, transport, permit);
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
        permit: Permit,
    ) -> io::Result<Flow> {
        let (local, snapshot) = (stream.0.local_addr()?, self.live.snapshot());
        if transport == SipTransport::Tcp {
            return Ok(self.attach(
                Box::new(stream),
                transport,
                local,
                Caller::new::<&[u8]>(remote, []),
                Some(permit),
            ));
        }
        let acceptor = &snapshot.tls.as_ref().ok_or(io::ErrorKind::Unsupported)?.for_sip;
        let stream = timeout(snapshot.limits.handshake_timeout, acceptor.accept(stream)).await??;
        let caller = Caller::new(remote, stream.get_ref().1.peer_certificates().unwrap_or_default());
        Ok(self.attach(Box::new(stream), transport, local, caller, Some(permit)))
    }

    /// Starts serving a connection.
    pub(super) fn attach(
        self: &Arc<Self>,
        stream: Box<dyn Stream>,
        transport: SipTransport,
        local: SocketAddr,
        caller: Caller,
        permit: Option<Permit>,
    ) -> Flow {
        // The queue is bounded by its writers: each waits for an answer, or answers what we have read.
        let (queue, outgoing) = mpsc::unbounded_channel();
        let flow = Flow::stream(transport, local, caller, queue);
        let connection = Connection { transport: self.clone(), flow: flow.clone(), _permit: permit };
        self.spawn(async move {
            let remote = connection.flow.remote();
            if let Err(cause) = connection.run(stream, outgoing).await {
                tracing::debug!(client = %remote, %cause, "a SIP connection ended");
            }
        });
        flow
    }
}

struct Connection {
    transport: Arc<Transport>,
    flow: Flow,
    _permit: Option<Permit>,
}

impl Connection {
    /// It reads while it writes, or two ends that both have much to say would wait for each other.
    async fn run(self, stream: Box<dyn Stream>, mut outgoing: UnboundedReceiver<Bytes>) -> io::Result<()> {
        static THROTTLE: Throttle = Throttle::new(5);
        let ((mut reader, mut writer), is_writing) = (tokio::io::split(stream), watch::Sender::new(false));
        let is_lost = CancellationToken::new();
        let writing = async {
            loop {
                let message = tokio::select! {
                    biased;
                    Some(message) = outgoing.recv() => message,
                    () = is_lost.cancelled() => return io::Result::Ok(()),
                };
                is_writing.send_replace(true);
                let patience = self.transport.live.snapshot().limits.idle_timeout;
                timeout(patience, async { writer.write_all(&message).await.and(writer.flush().await) })
                    .await??;
                is_writing.send_replace(!outgoing.is_empty());
            }
        };
        let reading = async {
            self.read(&mut reader, &is_writing).await?;
            is_lost.cancel();
            Ok(())
        };
        tokio::try_join!(biased; writing, reading)?;
        if THROTTLE.allows(self.flow.remote().ip()) {
            tracing::warn!(client = %self.flow.remote(), "closed a SIP connection, as the end of a message could not be told");
        }
        drop(outgoing);
        Box::pin(accept::linger(&mut reader.unsplit(writer))).await;
        Ok(())
    }

    /// Returns without an error only when it can no longer tell where a message begins.
    async fn read(
        &self,
        reader: &mut ReadHalf<Box<dyn Stream>>,
        is_writing: &watch::Sender<bool>,
    ) -> io::Result<()> {
        let (live, mut messages, mut ahead) = (&self.transport.live, framing::Stream::default(), 0);
        let mut deadline = Instant::now() + live.snapshot().limits.idle_timeout;
        while !messages.is_lost() {
            let was_between_messages = messages.is_between_messages();
            messages.buffer.reserve(if was_between_messages { 1024 } else { 16 << 10 });
            match timeout_at(deadline, reader.read_buf(&mut messages.buffer)).await {
                Ok(Ok(0)) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(read) => _ = read?,
                Err(_) if was_between_messages && self.flow.is_held_elsewhere() => {}
                Err(late) => return Err(late.into()),
            }
            let (max_bytes, mut has_ended_one) = (live.snapshot().limits.sip_message_bytes, false);
            while let Some(frame) = messages.next(max_bytes) {
                ahead = if *is_writing.borrow() {
                    ahead + usize::from(!matches!(frame, Frame::Response(_)))
                } else {
                    0
                };
                if ahead > READ_AHEAD {
                    let _ = is_writing.subscribe().wait_for(|is_writing| !is_writing).await;
                }
                self.transport.receive(frame, &self.flow);
                has_ended_one = true;
            }
            if messages.is_between_messages() {
                messages.buffer = bytes::BytesMut::new();
                deadline = Instant::now() + live.snapshot().limits.idle_timeout;
            } else if was_between_messages || has_ended_one {
                // For the whole message, so that a drip cannot stretch it.
                deadline = Instant::now() + live.snapshot().limits.header_timeout;
            }
        }
        Ok(())
    }
}
