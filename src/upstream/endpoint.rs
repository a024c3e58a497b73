//! One XCAP root of a server: its connections, and the attempts that are made on them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use futures_util::future::OptionFuture;
use http::Response;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use tokio_rustls::TlsConnector;

use super::connection::Connection;
use super::health::Monitor;
use super::pool::Pool;
use super::{Call, Cause, Failure, LinkLimits};
use crate::xcap::XcapRoot;

pub struct Endpoint {
    pub root: XcapRoot,
    pub monitor: Monitor,
    pub last_check: Mutex<Option<Instant>>,
    tls: Option<TlsConnector>,
    pool: Arc<Pool>,
}

/// One call, as all of its attempts share it.
pub struct CallContext<'a> {
    pub call: &'a Call<'a>,
    pub start: Instant,
    pub limits: &'a LinkLimits,
    /// For a write that several roots are tried for: held by the attempt that is sending, and true
    /// once any of it may have left.
    pub is_sent: Option<&'a tokio::sync::Mutex<bool>>,
}

impl CallContext<'_> {
    pub fn deadline(&self) -> Instant {
        self.start + self.limits.timeout
    }
}

impl Endpoint {
    pub fn new(link: &str, root: XcapRoot, tls: Option<TlsConnector>) -> Self {
        Self {
            monitor: Monitor::new(link, root.to_string()),
            root,
            last_check: Mutex::new(None),
            tls,
            pool: Pool::new(),
        }
    }

    /// Makes the call, on a pooled connection if there is one. That may be closing as it is reused,
    /// so if it does and the call can be repeated safely, a new connection gets one try.
    pub async fn attempt(
        &self,
        context: &CallContext<'_>,
        is_connected: &AtomicBool,
    ) -> Result<Response<Bytes>, Failure> {
        let mut outcome = None;
        if let Some(connection) = self.pool.take(context.start) {
            is_connected.store(true, Ordering::Relaxed);
            outcome = Some(self.exchange(connection, context, true).await);
        }
        outcome.take_if(|outcome| {
            matches!(outcome, Err(failure @ Failure { cause: Cause::Closed(_), .. }) if context.call.may_repeat_after(failure))
        });
        let outcome = match outcome {
            Some(outcome) => outcome,
            None => Box::pin(self.call_anew(context, is_connected, true)).await,
        };
        match &outcome {
            Ok(response) => self.monitor.note_answer(response),
            Err(failure) => self.note_failure(&failure.cause),
        }
        outcome
    }

    /// Makes a call on a connection of its own, so that the name and both certificates are tried too.
    pub async fn ask(&self, call: &Call<'_>, limits: &LinkLimits) -> Result<Response<Bytes>, Failure> {
        self.call_anew(
            &CallContext { call, start: Instant::now(), limits, is_sent: None },
            &AtomicBool::new(false),
            false,
        )
        .await
    }

    /// The idle connections have probably failed in the same way, or were made under other certificates.
    pub fn note_failure(&self, cause: &Cause) {
        if self.monitor.note_failure(cause) {
            self.pool.clear();
        }
    }

    pub fn close_idle(&self) {
        self.pool.clear();
    }

    async fn call_anew(
        &self,
        context: &CallContext<'_>,
        is_connected: &AtomicBool,
        may_keep: bool,
    ) -> Result<Response<Bytes>, Failure> {
        let opening = timeout_at(context.deadline(), Connection::open(&self.root, self.tls.as_ref()));
        let connection = opening.await.unwrap_or(Err(Cause::Timeout)).map_err(Cause::unsent)?;
        self.monitor.note_certificate(connection.certificate_expiry());
        is_connected.store(true, Ordering::Relaxed);
        self.exchange(connection, context, may_keep).await
    }

    async fn exchange(
        &self,
        mut connection: Connection,
        context: &CallContext<'_>,
        may_keep: bool,
    ) -> Result<Response<Bytes>, Failure> {
        let mut is_sent = OptionFuture::from(context.is_sent.map(|turn| Box::pin(turn.lock()))).await;
        if is_sent.as_mut().is_some_and(|is_sent| std::mem::replace(&mut **is_sent, true)) {
            return Err(Cause::Busy.sent());
        }
        let exchange = connection.exchange(&self.root, context.call, context.limits.response_bytes);
        let outcome = timeout_at(context.deadline(), exchange)
            .await
            .unwrap_or(Err(Cause::Timeout.sent()))
            .and_then(|whole| {
                if let Some(refusal) = self.monitor.refusal_in(&whole.response, self.root.is_https()) {
                    return Err(refusal);
                }
                if let Some(keep_alive) = whole.keep_alive.filter(|_| may_keep) {
                    self.pool.put(connection, context.start, keep_alive);
                }
                Ok(whole.response)
            });
        if let (Some(is_sent), Err(failure)) = (&mut is_sent, &outcome) {
            **is_sent = failure.sent;
        }
        outcome
    }
}
