//! A server with one or more roots, tried in order.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use http::header::{ALT_SVC, CONTENT_LOCATION, LOCATION};
use http::{HeaderMap, HeaderValue, Method, Response};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;

use super::endpoint::{CallContext, Endpoint};
use super::health::Rank;
use super::{Cause, Check, Failure, Habits, Health, failover};
use crate::bounds::quota::Quota;
use crate::group::gmop::Operation;
use crate::tls::{self, Authority, Credentials};
use crate::xcap::XcapRoot;
use crate::xcap::xml::XmlLimits;

/// The permits that calls of our own share. Each takes as many as keeps their number within today's limit.
const TURNS: u32 = 1 << 16;
const MOST_OWN_CALLS: u32 = 256;
/// A POST that only reads is far shorter than this.
const LONGEST_READ: usize = 4096;

/// Everything that a link's connections depend on. While it stays the same, they are kept.
#[derive(Debug, Clone, PartialEq)]
pub struct LinkSettings {
    pub name: String,
    pub roots: Vec<XcapRoot>,
    pub authority: Option<Authority>,
    pub credentials: Option<Credentials>,
}

#[derive(Debug, Clone, Copy)]
pub struct LinkLimits {
    /// For the whole call, over all roots.
    pub timeout: Duration,
    /// For TCP and TLS, before another root is tried too.
    pub connect_timeout: Duration,
    pub response_bytes: usize,
    pub in_flight: usize,
}

impl Default for LinkLimits {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(10),
            connect_timeout: Duration::from_secs(2),
            response_bytes: 16 << 20,
            in_flight: 1024,
        }
    }
}

/// A request to send.
#[derive(Debug, Clone)]
pub struct Call<'a> {
    pub method: Method,
    /// The path and query below the root, as they go on the wire.
    pub target: &'a str,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl<'a> Call<'a> {
    pub fn new(method: Method, target: &'a str) -> Self {
        Self { method, target, headers: HeaderMap::new(), body: Bytes::new() }
    }

    pub fn is_read(&self) -> bool {
        is_read(&self.method, &self.body)
    }

    /// A replayed conditional PUT would turn a success into 412, so a write goes at most once.
    pub(super) fn may_repeat_after(&self, failure: &Failure) -> bool {
        self.is_read() || !failure.sent
    }
}

/// Whether a request only reads: a GET, a HEAD or `get-excluding-memberlist`.
pub fn is_read(method: &Method, body: &[u8]) -> bool {
    let asks_for_group =
        || matches!(Operation::parse(body, XmlLimits::default()), Ok(Operation::GetExcludingMemberList));
    match *method {
        Method::GET | Method::HEAD => true,
        Method::POST => body.len() <= LONGEST_READ && asks_for_group(),
        _ => false,
    }
}

/// A whole response, and the root that gave it.
pub struct Answer<'a> {
    pub response: Response<Bytes>,
    pub root: &'a XcapRoot,
}

impl Answer<'_> {
    /// The response as a client of ours gets it, with nothing that would send that client past us.
    pub fn under(self, ours: &XcapRoot) -> Response<Bytes> {
        self.relocated(|reference, below_root| match below_root {
            Some(target) => format!("{ours}/{target}").try_into().ok(),
            None => Some(reference.clone()),
        })
    }

    /// The response with each reference to another URI replaced, or with `None` removed. `relocate` is
    /// also given the part below the server's root, if the reference is there.
    pub fn relocated(
        self,
        relocate: impl Fn(&HeaderValue, Option<&str>) -> Option<HeaderValue>,
    ) -> Response<Bytes> {
        let Self { mut response, root } = self;
        let headers = response.headers_mut();
        headers.remove(ALT_SVC);
        for name in [LOCATION, CONTENT_LOCATION] {
            let Some(reference) = headers.remove(&name) else { continue };
            let below_root = reference.to_str().ok().and_then(|text| root.strip_from(text));
            if let Some(relocated) = relocate(&reference, below_root) {
                headers.insert(name, relocated);
            }
        }
        response
    }
}

pub struct Link {
    settings: LinkSettings,
    tls: Option<TlsConnector>,
    endpoints: Vec<Endpoint>,
    in_flight: Quota,
    turns: Semaphore,
    habits: Habits,
}

impl Link {
    /// The `previous` link if its settings are the same, else a new one.
    pub fn renew(settings: LinkSettings, previous: Option<&Arc<Self>>) -> Result<Arc<Self>, rustls::Error> {
        if let Some(previous) = previous.filter(|previous| previous.settings == settings) {
            return Ok(previous.clone());
        }
        let config = || tls::client_config(settings.authority.as_ref(), settings.credentials.as_ref());
        let needs_tls = settings.authority.is_some() || settings.roots.iter().any(XcapRoot::is_https);
        let tls = needs_tls.then(config).transpose()?.map(|config| TlsConnector::from(Arc::new(config)));
        let endpoints = settings
            .roots
            .iter()
            .map(|root| Endpoint::new(&settings.name, root.clone(), tls.clone()))
            .collect();
        Ok(Arc::new(Self {
            settings,
            tls,
            endpoints,
            in_flight: Quota::default(),
            habits: Habits::default(),
            turns: Semaphore::new(TURNS as usize),
        }))
    }

    pub fn settings(&self) -> &LinkSettings {
        &self.settings
    }

    pub fn habits(&self) -> &Habits {
        &self.habits
    }

    /// Whether an answer is the very one with which the server is refusing our checks.
    pub fn is_refusal_of_us(&self, response: &Response<Bytes>) -> bool {
        self.endpoints.iter().any(|endpoint| endpoint.monitor.now().is_refused_with(response))
    }

    /// How to speak TLS with this server.
    pub fn tls(&self) -> Option<&TlsConnector> {
        self.tls.as_ref()
    }

    pub fn health(&self) -> impl Iterator<Item = (&XcapRoot, Arc<Health>)> {
        self.endpoints.iter().map(|endpoint| (&endpoint.root, endpoint.monitor.now().clone()))
    }

    /// Sends a call of our own, of which one request can cause dozens. Together they take at most half
    /// of the places in flight, and wait their turn within their time instead of being refused.
    pub async fn send_in_turn(&self, call: &Call<'_>, limits: &LinkLimits) -> Result<Answer<'_>, Failure> {
        let at_once = u32::try_from(limits.in_flight / 2).unwrap_or(u32::MAX).clamp(1, MOST_OWN_CALLS);
        let start = Instant::now();
        // The rest of the time is the server's, which must not be taken for down because we were slow.
        let turn = timeout(limits.timeout * 3 / 4, self.turns.acquire_many(TURNS / at_once));
        let _turn = turn.await.map_err(|_| Cause::Busy.unsent())?;
        self.send(call, &LinkLimits { timeout: limits.timeout.saturating_sub(start.elapsed()), ..*limits })
            .await
    }

    /// Sends a call to the first root that takes it.
    pub async fn send(&self, call: &Call<'_>, limits: &LinkLimits) -> Result<Answer<'_>, Failure> {
        let _place = self.in_flight.take(1, limits.in_flight).ok_or_else(|| Cause::Busy.unsent())?;
        let context = CallContext { call, start: Instant::now(), limits, is_sent: None };
        match &*self.endpoints {
            [only] => Ok(Answer {
                response: only.attempt(&context, &AtomicBool::new(false)).await?,
                root: &only.root,
            }),
            several => Box::pin(failover::send(several, context)).await,
        }
    }

    /// Asks one root on a new connection, and draws no conclusion about its health.
    pub async fn ask(
        &self,
        root: &XcapRoot,
        call: &Call<'_>,
        limits: &LinkLimits,
    ) -> Result<Response<Bytes>, Failure> {
        let endpoint = self.endpoints.iter().find(|endpoint| endpoint.root == *root);
        endpoint.ok_or_else(|| Cause::BadTarget.unsent())?.ask(call, limits).await
    }

    /// Checks each root for as long as this is polled.
    pub async fn keep_checking(&self, check: Check<'_>) {
        let check = Check { is_avoided: check.is_avoided || self.endpoints.len() > 1, ..check };
        join_all(self.endpoints.iter().map(|endpoint| check.keep_making(endpoint))).await;
    }

    /// Whether a call would probably get no answer at any root.
    pub fn is_silent(&self) -> bool {
        self.endpoints.iter().all(|endpoint| endpoint.monitor.now().is_silent())
    }

    pub fn has_failed(&self) -> bool {
        self.endpoints.iter().all(|endpoint| endpoint.monitor.now().rank() == Rank::Failed)
    }

    /// When any root last began to refuse our certificate.
    pub fn last_refused(&self) -> Option<std::time::Instant> {
        self.endpoints.iter().filter_map(|endpoint| endpoint.monitor.now().last_refused).max()
    }

    pub fn close_idle(&self) {
        self.endpoints.iter().for_each(Endpoint::close_idle);
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Link").field(&self.settings.name).finish()
    }
}
