//! Responses: to a read, a document or one of its nodes under the request's conditions; to a write, a receipt.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, ETAG};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use crate::bounds::offload::offload;
use crate::group::GroupId;
use crate::xcap::condition::Unmet;
use crate::xcap::refusal::{Outcome, Refusal};
use crate::xcap::xml::{self, XmlLimits};
use crate::xcap::{Conditions, ETag, NodeSelector, node};

/// A document as its reader may see it. Selectors are evaluated on this and nothing more, so they
/// cannot probe for what is hidden.
pub struct Shown<'a> {
    pub content: Bytes,
    pub media_type: &'static str,
    pub etag: Option<&'a ETag>,
}

impl Shown<'_> {
    pub async fn respond(self, selector: Option<NodeSelector>, conditions: &Conditions) -> Outcome {
        let (media_type, body) = match selector {
            None => (self.media_type, self.content),
            Some(selector) => (selector.media_type(), Box::pin(select(self.content, selector)).await?),
        };
        let mut response = match conditions.check(self.etag) {
            Ok(()) => with_body(media_type, body),
            Err(Unmet::IfNoneMatch) => with_status(StatusCode::NOT_MODIFIED),
            Err(unmet) => return Err(unmet.into()),
        };
        let headers = response.headers_mut();
        headers.insert(CACHE_CONTROL, const { HeaderValue::from_static("no-cache, private") });
        if let Some(etag) = self.etag {
            headers.insert(ETAG, etag.to_header());
        }
        Ok(response)
    }
}

async fn select(content: Bytes, selector: NodeSelector) -> Result<Bytes, Refusal> {
    offload(content.len(), move || {
        let text = xml::decode(&content)?;
        let document = xml::parse(&text, XmlLimits::NONE)?;
        node::read(&document, &selector).map(Bytes::from).ok_or(Refusal::NO_NODE)
    })
    .await?
}

/// What a write left behind.
#[derive(Default)]
pub struct Receipt {
    pub id: Option<GroupId>,
    pub etag: Option<ETag>,
    /// Whether it made a new resource.
    pub created: bool,
}

impl Receipt {
    pub fn into_response(self) -> Response<Bytes> {
        let mut response = with_status(if self.created { StatusCode::CREATED } else { StatusCode::OK });
        response.headers_mut().extend(self.etag.map(|etag| (ETAG, etag.to_header())));
        if let Some(id) = self.id {
            response.extensions_mut().insert(id);
        }
        response
    }
}

pub fn with_body(media_type: &'static str, body: Bytes) -> Response<Bytes> {
    let mut response = Response::new(body);
    *response.headers_mut() = HeaderMap::with_capacity(6);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}

pub fn with_status(status: StatusCode) -> Response<Bytes> {
    let mut response = Response::new(Bytes::new());
    *response.status_mut() = status;
    response
}
