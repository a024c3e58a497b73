//! Passing a request on, and its response back (RFC 9110 section 7.6). Redirects are never followed.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{self, CONTENT_LOCATION, HOST, IF_MATCH, LOCATION, SET_COOKIE};
use http::{HeaderValue, Method, Request, Response};
use http_body_util::{BodyExt, Full, Limited};
use tower::{BoxError, ServiceExt};

use super::exchange::{Exchange, Wrapped};
use crate::config::Snapshot;
use crate::gms::audit;
use crate::group;
use crate::identity::Sender;
use crate::refusal::{Outcome, Refusal};
use crate::routing::Partner;
use crate::upstream::{Answer, Call, Link, remove_hop_by_hop};
use crate::xcap::media::MediaType;
use crate::xcap::{ETag, XcapRoot};

pub async fn to_partner(exchange: &mut Exchange, partner: Arc<Partner>) -> Outcome {
    let target = partner.directory.respell(&exchange.uri);
    let call = Call {
        method: exchange.head.method.clone(),
        target: &target,
        headers: std::mem::take(&mut exchange.head.headers),
        body: exchange.body.clone(),
    };
    let mut response = send(&partner.link, &call, &exchange.snapshot).await?;
    response.headers_mut().remove(SET_COOKIE);
    Ok(response)
}

pub async fn to_fronted(exchange: &mut Exchange) -> Outcome {
    let (method, headers) = (exchange.head.method.clone(), std::mem::take(&mut exchange.head.headers));
    let old_etag =
        headers.get(IF_MATCH).and_then(|tag| ETag::parse(tag.to_str().ok().filter(|tag| *tag != "*")?));
    let fronted = Fronted::of(exchange);
    let target = fronted.target(exchange);
    let response =
        fronted.send(Call { method, target: &target, headers, body: exchange.body.clone() }).await?;

    let action = match exchange.head.method {
        Method::PUT => "put",
        Method::DELETE => "delete",
        // Only a POST that reads is answered with a group document.
        Method::POST if !MediaType::of(response.headers()).is(group::GROUPS.media_type) => "post",
        _ => return Ok(response),
    };
    if exchange.resource.is_about_groups() && response.status().is_success() {
        let group = exchange.resource.group_id().map_or(exchange.uri.document(), |id| id.as_str()).to_owned();
        let entry = audit::Entry { group, action, old_etag, new_etag: ETag::of(response.headers()) };
        audit::record(
            &exchange.snapshot,
            exchange.sender.as_ref().map_or(audit::By::Unknown, audit::By::Sender),
            [entry],
        )
        .await;
    }
    Ok(response)
}

/// The server behind us, as one request sees it: a wrapped service, or else `[upstream]`.
pub struct Fronted {
    snapshot: Arc<Snapshot>,
    wrapped: Option<(Arc<Wrapped>, Option<Sender>)>,
}

impl Fronted {
    pub fn of(exchange: &Exchange) -> Self {
        Self {
            snapshot: exchange.snapshot.clone(),
            wrapped: exchange.wrapped.clone().map(|service| (service, exchange.sender.clone())),
        }
    }

    /// The request's target below the root, with the directory as this server spells it.
    pub fn target(&self, exchange: &Exchange) -> String {
        let directory = self
            .snapshot
            .fronted
            .as_ref()
            .and_then(|fronted| fronted.directory)
            .filter(|_| exchange.resource.group_id().is_some());
        directory
            .map_or(Cow::Borrowed(exchange.uri.as_str()), |directory| directory.respell(&exchange.uri))
            .into_owned()
    }

    pub async fn send(&self, call: Call<'_>) -> Outcome {
        match (&self.wrapped, &self.snapshot.fronted) {
            (Some((service, sender)), _) => {
                let answer = tokio::time::timeout(
                    self.snapshot.limits.link.timeout,
                    self.call_wrapped(service, sender.clone(), call),
                );
                Box::pin(answer).await.map_err(|_| Refusal::GatewayTimeout)?.map_err(|cause| {
                    tracing::warn!(%cause, "the wrapped service failed");
                    Refusal::BadGateway("the server that holds this document failed")
                })
            }
            (None, Some(fronted)) => send(&fronted.link, &call, &self.snapshot).await,
            (None, None) => Err(Refusal::NO_DOCUMENT),
        }
    }

    async fn call_wrapped(
        &self,
        service: &Wrapped,
        sender: Option<Sender>,
        call: Call<'_>,
    ) -> Result<Response<Bytes>, BoxError> {
        let root = &self.snapshot.provider.xcap_root;
        let mut request = Request::builder()
            .method(call.method)
            .uri(format!("{}/{}", root.path(), call.target))
            .header(HOST, root.authority());
        if !call.body.is_empty() {
            request = request.header(header::CONTENT_LENGTH, call.body.len());
        }
        let mut request = request.body(Full::new(call.body))?;
        request.headers_mut().extend(call.headers);
        if let Some(sender) = sender {
            request.extensions_mut().insert(sender);
        }
        // Boxed, because the compiler cannot otherwise prove that these futures are `Send`.
        let (mut head, body) = service.clone().oneshot(request).boxed().await?.into_parts();
        let body = Limited::new(body, self.snapshot.limits.link.response_bytes).collect().boxed().await?;
        remove_hop_by_hop(&mut head.headers, |_| false);
        Ok(Response::from_parts(head, body.to_bytes()))
    }
}

async fn send(link: &Link, call: &Call<'_>, snapshot: &Snapshot) -> Outcome {
    let Answer { mut response, root } = link.send(call, &snapshot.limits.link).await?;
    let headers = response.headers_mut();
    // `Alt-Svc` would send clients past us.
    headers.remove(header::ALT_SVC);
    for name in [LOCATION, CONTENT_LOCATION] {
        if let Some(ours) =
            headers.get(&name).and_then(|theirs| relocate(theirs, root, &snapshot.provider.xcap_root))
        {
            headers.insert(name, ours);
        }
    }
    Ok(response)
}

fn relocate(reference: &HeaderValue, theirs: &XcapRoot, ours: &XcapRoot) -> Option<HeaderValue> {
    format!("{ours}/{}", theirs.strip_from(reference.to_str().ok()?)?).try_into().ok()
}
