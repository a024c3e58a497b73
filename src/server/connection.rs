//! One client connection, from its handshake to its close.

use std::convert::Infallible;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{CONNECTION, HOST};
use http::{HeaderValue, Request, Response, Version};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::AsyncWriteExt;

use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::ServerState;
use super::activity::{Activity, Idle, Timeouts, Watched};
use super::cork::Corked;
use crate::config::Listener;
use crate::identity::{self, Caller};
use crate::net::accept::{LINGER, linger};
use crate::net::socket::Socket;
use crate::tls::{self, Flaw};
use crate::xcap::refusal::Refusal;

/// How long a connection that is turned away may take to ask.
const TURNED_AWAY: Duration = Duration::from_secs(1);
/// How long a connection that was just accepted is given to send its request during a drain.
const LAST_CALL: Duration = Duration::from_secs(1);

type Transport = Either<Box<TlsStream<Socket>>, Socket>;
type Stream = Watched<Transport>;

/// The service of one connection.
#[derive(Clone)]
struct Requests {
    state: Arc<ServerState>,
    caller: Caller,
    activity: Arc<Activity>,
    is_admitted: bool,
}

#[derive(Clone, Copy)]
struct Settings {
    timeouts: Timeouts,
    /// The line of a request and its headers. `Screen` tells the two apart.
    head_bytes: usize,
    http2_streams: usize,
}

pub async fn serve(
    state: Arc<ServerState>,
    listener: &Listener,
    stream: Socket,
    address: SocketAddr,
    is_admitted: bool,
) {
    let accepted = Instant::now();
    let Some((stream, caller, is_http2, settings)) =
        Box::pin(greet(&state, listener, stream, address, is_admitted)).await
    else {
        return;
    };
    let activity = Activity::new(accepted);
    let stream = Watched::new(stream, activity.clone(), is_http2);
    let requests = Requests { state, caller, activity, is_admitted };
    if is_http2 {
        Box::pin(serve_http2(stream, requests, settings)).await;
    } else {
        serve_http1(stream, requests, settings, accepted).await;
    }
}

/// Shakes hands under the configuration of the moment, which is not kept any longer than that.
async fn greet(
    state: &ServerState,
    listener: &Listener,
    stream: Socket,
    address: SocketAddr,
    is_admitted: bool,
) -> Option<(Transport, Caller, bool, Settings)> {
    let snapshot = state.live.snapshot();
    let limits = &snapshot.limits;
    let allow = |time: Duration| if is_admitted { time } else { time.min(TURNED_AWAY) };
    let settings = Settings {
        timeouts: Timeouts { header: allow(limits.header_timeout), idle: allow(limits.idle_timeout) },
        head_bytes: limits.header_bytes + limits.uri_bytes,
        http2_streams: limits.http2_streams,
    };
    if !listener.tls {
        return Some((Either::Right(stream), Caller::new::<&[u8]>(address, []), false, settings));
    }
    let tls = snapshot.tls.as_ref()?;
    let acceptor = if listener.require_client_cert { &tls.for_peers } else { &tls.for_anyone };
    let handshake = timeout(allow(limits.handshake_timeout), acceptor.accept(stream));
    let stream = handshake
        .await
        .ok()?
        .inspect_err(|error| {
            if let Some(rustls::Error::NoCertificatesPresented) =
                error.get_ref().and_then(|inner| inner.downcast_ref())
            {
                identity::log_refusal(Some(address), &[], &Flaw::Absent);
            } else {
                tracing::debug!(client = %address, cause = tls::in_words(error), "the TLS handshake failed");
            }
        })
        .ok()?;
    let session = stream.get_ref().1;
    let caller = Caller::on_listener(
        address,
        session.peer_certificates().unwrap_or_default(),
        listener.require_client_cert,
    );
    let is_http2 = session.alpn_protocol() == Some(b"h2");
    Some((Either::Left(Box::new(stream)), caller, is_http2, settings))
}

/// hyper has the connection only while requests are coming, so an idle one holds no HTTP buffers.
async fn serve_http1(mut stream: Stream, requests: Requests, settings: Settings, accepted: Instant) {
    let mut until = accepted + settings.timeouts.idle;
    loop {
        let last_call = async {
            requests.state.draining.cancelled().await;
            tokio::time::sleep_until(accepted + LAST_CALL).await;
        };
        let is_asked = tokio::select! {
            biased;
            is_asked = timeout_at(until, stream.wait_for_bytes()) => is_asked == Ok(true),
            () = last_call => false,
        };
        if !is_asked {
            let _ = timeout(LINGER, stream.shutdown()).await;
            return;
        }
        let idle;
        (stream, idle) = Box::pin(serve_burst(stream, requests.clone(), settings)).await;
        match idle {
            Some(Idle::Resting { until: deadline }) => until = deadline,
            Some(Idle::Expired) => return,
            None => return Box::pin(linger(&mut stream)).await,
        }
    }
}

/// Serves requests until it is idle, or with `None`, until the connection is done.
async fn serve_burst(stream: Stream, requests: Requests, settings: Settings) -> (Stream, Option<Idle>) {
    let activity = requests.activity.clone();
    let mut connection = http1::Builder::new()
        .header_read_timeout(None)
        .max_header_size(settings.head_bytes)
        .max_buf_size(settings.head_bytes.max(256 << 10))
        .serve_connection(TokioIo::new(stream), requests);
    let idle = tokio::select! {
        biased;
        _ = poll_fn(|context| connection.poll_without_shutdown(context)) => None,
        idle = activity.idle(settings.timeouts, true) => Some(idle),
    };
    let parts = connection.into_parts();
    let mut stream = parts.io.into_inner();
    stream.unread = Bytes::copy_from_slice(&parts.read_buf);
    (stream, idle)
}

async fn serve_http2(stream: Stream, requests: Requests, settings: Settings) {
    let (state, activity) = (requests.state.clone(), requests.activity.clone());
    let clamp = |limit: usize| u32::try_from(limit).unwrap_or(u32::MAX);
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder
        .max_concurrent_streams(clamp(settings.http2_streams))
        .max_header_list_size(clamp(settings.head_bytes));
    let stream = Corked::new(stream, activity.clone());
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), requests));
    tokio::select! {
        biased;
        _ = connection.as_mut() => return,
        _ = activity.idle(settings.timeouts, false) => {}
        () = state.draining.cancelled() => {}
    }
    connection.as_mut().graceful_shutdown();
    let last_answers = async {
        tokio::time::sleep(LAST_CALL).await;
        activity.idle(Timeouts { idle: LINGER, ..settings.timeouts }, false).await
    };
    tokio::select! {
        _ = connection => {}
        _ = last_answers => {}
    }
}

impl hyper::service::Service<Request<Incoming>> for Requests {
    type Response = Response<Full<Bytes>>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let is_http1 = request.version() < Version::HTTP_2;
        let as_last = move |mut response: Self::Response| {
            response
                .headers_mut()
                .extend(is_http1.then_some((CONNECTION, HeaderValue::from_static("close"))));
            response
        };
        let refusal = if self.is_admitted {
            check_host(&request).err()
        } else {
            Some(Refusal::Overloaded("too many connections"))
        };
        if let Some(refusal) = refusal {
            return Box::pin(std::future::ready(Ok(as_last(refusal.to_response().map(Full::new)))));
        }
        if let Some(tap) = &self.state.tap {
            tap(&request);
        }
        let (busy, state) = (self.activity.begin(), self.state.clone());
        let answer = state.service.answer(Some(self.caller.clone()), request);
        Box::pin(async move {
            let response = answer.await;
            drop(busy);
            Ok(if state.connections.is_closed() { as_last(response) } else { response })
        })
    }
}

/// RFC 9112 section 3.2. We never use the host, but a server in front of us may have.
fn check_host(request: &Request<Incoming>) -> Result<(), Refusal> {
    let is_good = |host: &[u8]| {
        let (name, port) = match host.strip_prefix(b"[") {
            Some(literal) => memchr::memchr(b']', literal)
                .map_or((host, host), |end| (literal.split_at(end).0, literal.split_at(end + 1).1)),
            None => host.split_at(memchr::memchr(b':', host).unwrap_or(host.len())),
        };
        name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-.:_~%!$&'()*+,;=".contains(byte))
            && port
                .split_first()
                .is_none_or(|(colon, digits)| *colon == b':' && digits.iter().all(u8::is_ascii_digit))
    };
    match request.headers().get(HOST).map(HeaderValue::as_bytes) {
        None if request.version() == Version::HTTP_11 => {
            Err(Refusal::bad_request("the header Host is missing"))
        }
        Some(host) if !is_good(host) => Err(Refusal::bad_request("the header Host is not a host and port")),
        _ => Ok(()),
    }
}
