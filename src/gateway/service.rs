//! The stack as an HTTP service, and as a layer around somebody else's.

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{CONNECTION, CONTENT_LENGTH};
use http::{HeaderValue, Method, Request, Response, StatusCode, Version};
use http_body::Body;
use http_body_util::{BodyExt, Full};
use tower::util::BoxCloneSyncService;
use tower::{BoxError, Layer, Service, ServiceExt};

use super::exchange::{Ending, Exchange};
use super::{Shared, probe, stack};
use crate::bounds::quota::Share;
use crate::identity::Caller;
use crate::identity::header::REQUEST_ID;
use crate::upstream::{AnyBody, Wrapped};
use crate::xcap::refusal::{Outcome, Refusal};

const LARGE_RESPONSE: usize = 16 << 10;

/// Puts the gateway in front of an XCAP server in the same process. See [`Gateway::layer`](crate::Gateway::layer).
///
/// The wrapped service takes the place of `[upstream]`. It gets each request with its body read,
/// the [`Sender`](crate::Sender) among the extensions that it came with, `X-3GPP-Asserted-Identity` added and
/// `Authorization` removed. An error from it becomes a 502.
#[derive(Clone)]
pub struct GatewayLayer(pub(crate) Arc<Shared>);

/// The gateway as a service. It answers every request, so it never fails.
#[derive(Clone)]
pub struct GatewayService {
    shared: Arc<Shared>,
    wrapped: Option<Arc<Wrapped>>,
}

impl<S, B> Layer<S> for GatewayLayer
where
    S: Service<Request<Full<Bytes>>, Response = Response<B>, Error: Into<BoxError>, Future: Send>
        + Clone
        + Send
        + Sync
        + 'static,
    B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Service = GatewayService;

    fn layer(&self, inner: S) -> GatewayService {
        let inner = inner.map_response(|response: Response<B>| response.map(any_body)).map_err(Into::into);
        GatewayService {
            shared: self.0.clone(),
            wrapped: Some(Arc::new(Wrapped::new(BoxCloneSyncService::new(inner)))),
        }
    }
}

impl<B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static> Service<Request<B>> for GatewayService {
    type Response = Response<Full<Bytes>>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let answer = self.answer(request.extensions().get().cloned(), request);
        Box::pin(async move { Ok(answer.await) })
    }
}

impl GatewayService {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self { shared, wrapped: None }
    }

    pub(crate) fn answer<B>(
        &self,
        caller: Option<Caller>,
        request: Request<B>,
    ) -> impl Future<Output = Response<Full<Bytes>>> + Send + use<B>
    where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        let (mut head, body) = request.into_parts();
        let wrapped =
            self.wrapped.as_ref().map(|wrapped| wrapped.serving(std::mem::take(&mut head.extensions)).into());
        let body = (!body.is_end_stream()).then(|| any_body(body));
        let mut exchange = Box::new(Exchange::new(self.shared.clone(), wrapped, caller, &head, body));
        let headers = head.headers;
        async move {
            exchange.place = exchange.shared.in_flight.take(1, exchange.snapshot.limits.requests_in_flight);
            let outcome = match exchange.place {
                Some(_) => stack()
                    .call((&mut *exchange, headers))
                    .await
                    .and_then(|response| charge(&exchange, response)),
                None => Err(Refusal::Overloaded("the gateway is overloaded")),
            };
            finish(&mut exchange, outcome)
        }
    }
}

fn any_body(body: impl Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static) -> AnyBody {
    body.map_err(Into::into).boxed_unsync()
}

/// Counts a large response as buffered until its client has taken it, unless it is the store's own copy.
fn charge(exchange: &Exchange, response: Response<Bytes>) -> Outcome {
    struct Charged {
        body: Bytes,
        _share: Share,
    }

    impl AsRef<[u8]> for Charged {
        fn as_ref(&self) -> &[u8] {
            &self.body
        }
    }

    let body = response.body();
    if body.len() < LARGE_RESPONSE || !body.is_unique() || exchange.method != Method::GET {
        return Ok(response);
    }
    let share = exchange.shared.buffered.take(body.len(), exchange.snapshot.limits.buffered_bytes);
    let share = share.ok_or(Refusal::Overloaded("too many large responses are waiting for their clients"))?;
    Ok(response.map(|body| Bytes::from_owner(Charged { body, _share: share })))
}

/// Gives a response what every response has, and notes how the exchange ended.
fn finish(exchange: &mut Exchange, outcome: Outcome) -> Response<Full<Bytes>> {
    let refusal = outcome.as_ref().err().map(Refusal::label);
    let (mut head, mut body) = outcome.unwrap_or_else(|refusal| refusal.to_response()).into_parts();
    head.version = Version::HTTP_11;
    let mut id = exchange.id.clone();
    // It never comes twice, so it must not push the headers that do out of HTTP/2's table.
    id.set_sensitive(true);
    head.headers.insert(REQUEST_ID, id);
    // The connection ends after such an answer, and a client that is not told would lose its next request.
    if exchange.has_unread_body && exchange.version < Version::HTTP_2 {
        head.headers.insert(CONNECTION, HeaderValue::from_static("close"));
    }
    if exchange.is_probe {
        head.headers.extend(probe::headers(exchange).into_iter().flatten());
    }
    let is_head = exchange.method == Method::HEAD;
    // Another server's answer to HEAD states the length of a body that we do not have.
    if !(matches!(head.status, StatusCode::NOT_MODIFIED | StatusCode::NO_CONTENT)
        || is_head && body.is_empty())
    {
        head.headers.insert(CONTENT_LENGTH, body.len().into());
    }
    if is_head {
        body.clear();
    }
    exchange.findings.ending = Some(Ending { status: head.status, refusal });
    if let Some(group) = head.extensions.remove() {
        exchange.findings.group.get_or_insert(group);
    }
    Response::from_parts(head, Full::new(body))
}

impl fmt::Debug for GatewayLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GatewayLayer").finish_non_exhaustive()
    }
}

impl fmt::Debug for GatewayService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GatewayService").finish_non_exhaustive()
    }
}
