//! The admin listener: health, metrics and a status page. It changes nothing, and none of it is
//! reachable through the public listeners.

mod metrics;
mod page;
mod status;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, Request, StatusCode};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use percent_encoding::percent_decode_str;
use serde_json::json;
use tokio::net::TcpListener;

use crate::bounds::quota::Quota;
use crate::format::clock::Timestamp;
use crate::gms::represent::with_body;
use crate::net::accept::{self, OpenConnections};
use crate::node::Gateway;
use crate::sip::Sip;
use crate::xcap::refusal::{Outcome, Refusal};
use status::Status;

const CONNECTIONS: usize = 64;
/// A connection serves one request, and has this long for it.
const DEADLINE: Duration = Duration::from_secs(10);

const TEXT: &str = "text/plain; charset=utf-8";
const JSON: &str = "application/json";

/// What the listener reports on.
pub struct Admin {
    gateway: Gateway,
    sip: Option<Arc<Sip>>,
    open: OpenConnections,
    started: Timestamp,
    is_draining: AtomicBool,
}

impl Admin {
    pub fn new(gateway: Gateway, sip: Option<Arc<Sip>>, open: OpenConnections) -> Arc<Self> {
        Arc::new(Self { gateway, sip, open, started: Timestamp::now(), is_draining: AtomicBool::new(false) })
    }

    pub fn fail_readiness(&self) {
        self.is_draining.store(true, Ordering::Relaxed);
    }

    fn is_ready(&self) -> bool {
        !self.is_draining.load(Ordering::Relaxed)
    }

    pub async fn listen(self: Arc<Self>, socket: TcpListener) {
        let connections = Quota::default();
        loop {
            let (stream, _) = accept::next(&socket).await;
            let (Some(place), admin) = (connections.take(1, CONNECTIONS), self.clone()) else { continue };
            tokio::spawn(async move {
                let service = service_fn(async |request| {
                    let mut response =
                        admin.answer(&request).await.unwrap_or_else(|refusal| refusal.to_response());
                    let always = [(CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
                    response
                        .headers_mut()
                        .extend(always.map(|(name, value)| (name, HeaderValue::from_static(value))));
                    Ok::<_, Infallible>(response.map(Full::new))
                });
                let connection = http1::Builder::new()
                    .keep_alive(false)
                    .header_read_timeout(None)
                    .serve_connection(TokioIo::new(stream), service);
                let _ = tokio::time::timeout(DEADLINE, connection).await;
                drop(place);
            });
        }
    }

    async fn answer(&self, request: &Request<hyper::body::Incoming>) -> Outcome {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return Err(Refusal::MethodNotAllowed("GET, HEAD"));
        }
        match request.uri().path() {
            "/healthz" => Ok(with_body(TEXT, Bytes::from("ok\n"))),
            "/readyz" if self.is_ready() => Ok(with_body(TEXT, Bytes::from("ready\n"))),
            "/readyz" => Err(Refusal::Overloaded("draining")),
            "/metrics" => Ok(with_body(
                metrics::MEDIA_TYPE,
                metrics::render(Status::of(self).await, self.gateway.shared().traffic.tallies())?.into(),
            )),
            "/status" => {
                Ok(with_body(JSON, format!("{:#}\n", json!(Status::with_habits(self).await)).into()))
            }
            "/route" => self.explain(request.uri().query().unwrap_or_default()),
            "/" => Ok(page::render(&Status::with_habits(self).await)),
            _ => Err(Refusal::NotFound(
                "there are /, /status, /route?id=, /metrics, /healthz and /readyz".into(),
            )),
        }
    }

    /// Where a group ID goes. A `+` stays a `+`, as numbers start with one.
    fn explain(&self, query: &str) -> Outcome {
        let escaped = query
            .split('&')
            .find_map(|pair| pair.strip_prefix("id="))
            .ok_or_else(|| Refusal::bad_request("the query must be ?id=GROUP-ID"))?;
        let text = percent_decode_str(escaped).decode_utf8_lossy();
        let (status, answer) =
            match text.trim().parse().map(|id| (self.gateway.shared().live.snapshot().explain(&id), id)) {
                Ok((Some(explanation), _)) => (StatusCode::OK, json!(explanation)),
                Ok((None, id)) => (
                    StatusCode::NOT_FOUND,
                    json!({"error": format!("{id} goes nowhere: no pattern matches it")}),
                ),
                Err(cause) => {
                    (StatusCode::BAD_REQUEST, json!({"error": format!("{text} is not a group ID: {cause}")}))
                }
            };
        let mut response = with_body(JSON, format!("{answer}\n").into());
        *response.status_mut() = status;
        Ok(response)
    }
}
