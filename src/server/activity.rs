//! What a connection is doing, and so how long it may go on.
//!
//! hyper's own header timer costs a timer for each request, and it has none for idle HTTP/2 or for
//! a client that stops reading. Here a request costs two stores, and one timer a connection checks them.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::time::{Instant, sleep_until};

/// After this long at rest, an HTTP/1.1 connection gives its buffers back.
const PARK_AFTER: Duration = Duration::from_secs(1);
/// A client that keeps reading a response gets this many idle times for it in all.
const SLOW_READER: u32 = 10;
/// A write of this much is part of a response, and not the answer to a ping.
const DATA_BYTES: usize = 1024;

#[derive(Debug, Clone, Copy)]
pub struct Timeouts {
    pub header: Duration,
    pub idle: Duration,
}

#[derive(Debug)]
pub struct Activity(Mutex<State>);

#[derive(Debug)]
struct State {
    requests: usize,
    has_multiplexed: bool,
    /// When the last request was answered, or the connection accepted.
    answered: Instant,
    /// When the first byte of the next request came.
    head_begun: Option<Instant>,
    /// When the client last took bytes that had been waiting for it.
    caught_up: Option<Instant>,
    is_write_blocked: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Idle {
    /// Nothing is on its way in or out. The connection may stay until then.
    Resting {
        until: Instant,
    },
    Expired,
}

/// A request in progress.
pub struct Busy(Arc<Activity>);

impl Activity {
    pub fn new(accepted: Instant) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State {
            requests: 0,
            has_multiplexed: false,
            answered: accepted,
            head_begun: None,
            caught_up: None,
            is_write_blocked: false,
        })))
    }

    pub fn begin(self: &Arc<Self>) -> Busy {
        let mut state = self.0.lock();
        state.has_multiplexed |= state.requests > 0;
        state.requests += 1;
        state.head_begun = None;
        Busy(self.clone())
    }

    /// Whether it has ever had two requests at once.
    pub fn has_multiplexed(&self) -> bool {
        self.0.lock().has_multiplexed
    }

    /// Waits until the connection has expired or, for HTTP/1.1, come to rest.
    pub async fn idle(&self, timeouts: Timeouts, is_http1: bool) -> Idle {
        loop {
            let now = Instant::now();
            let look_again = match self.0.lock().judge(now, timeouts, is_http1) {
                Ok(idle) => return idle,
                Err(deadline) => deadline.min(now + PARK_AFTER.min(timeouts.header)),
            };
            sleep_until(look_again).await;
        }
    }
}

impl State {
    /// How it is idle, or else when that could change.
    fn judge(&self, now: Instant, timeouts: Timeouts, is_http1: bool) -> Result<Idle, Instant> {
        if self.requests > 0 {
            return Err(now + timeouts.idle);
        }
        let quiet_since = self.answered.max(self.caught_up.unwrap_or(self.answered));
        let head_begun = self.head_begun.filter(|_| is_http1);
        let deadline = match head_begun {
            Some(begun) if !self.is_write_blocked => begun + timeouts.header,
            _ => (quiet_since + timeouts.idle).min(self.answered + timeouts.idle * SLOW_READER),
        };
        if now >= deadline {
            Ok(Idle::Expired)
        } else if is_http1
            && head_begun.is_none()
            && !self.is_write_blocked
            && now >= quiet_since + PARK_AFTER
        {
            Ok(Idle::Resting { until: deadline })
        } else {
            Err(deadline)
        }
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        state.requests -= 1;
        (state.answered, state.head_begun) = (Instant::now(), None);
    }
}

/// A stream that reports to an [`Activity`].
pub struct Watched<S> {
    stream: S,
    activity: Arc<Activity>,
    /// Bytes that were read before hyper was there to take them.
    pub unread: Bytes,
    /// A client that reads HTTP/2 slowly holds a response back by its window, and never blocks a write.
    is_http2: bool,
    is_write_blocked: bool,
}

impl<S: AsyncRead + Unpin> Watched<S> {
    pub fn new(stream: S, activity: Arc<Activity>, is_http2: bool) -> Self {
        Self { stream, activity, is_http2, unread: Bytes::new(), is_write_blocked: false }
    }

    /// Waits, with no buffer, for the client to send something. Returns whether it did.
    pub async fn wait_for_bytes(&mut self) -> bool {
        if self.unread.is_empty() {
            self.unread =
                self.stream.read_u8().await.map(|byte| Bytes::copy_from_slice(&[byte])).unwrap_or_default();
        }
        !self.unread.is_empty()
    }
}

impl<S> Watched<S> {
    fn note_write<T>(&mut self, result: Poll<T>) -> Poll<T> {
        if result.is_pending() || self.is_write_blocked {
            let mut state = self.activity.0.lock();
            if result.is_ready() {
                state.caught_up = Some(Instant::now());
            }
            (state.is_write_blocked, self.is_write_blocked) = (result.is_pending(), result.is_pending());
        }
        result
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        } else {
            let length = self.unread.len().min(buffer.remaining());
            buffer.put_slice(&self.unread.copy_to_bytes(length));
        }
        let mut state = self.activity.0.lock();
        if state.requests == 0 {
            state.head_begun.get_or_insert_with(Instant::now);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// rustls makes one record of a head and a body, so they leave in one write and are never joined first.
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffers: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.stream).poll_write_vectored(context, buffers);
        if self.is_http2 && matches!(result, Poll::Ready(Ok(DATA_BYTES..))) {
            self.activity.0.lock().caught_up = Some(Instant::now());
        }
        self.note_write(result)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let result = Pin::new(&mut self.stream).poll_flush(context);
        self.note_write(result)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
