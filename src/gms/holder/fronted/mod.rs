//! The server that we front as the holder of groups: a wrapped service, or else `[upstream]`.

mod read;

use std::borrow::Cow;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, IF_MATCH, VIA};
use http::{Extensions, HeaderMap, Method, Response};

pub use read::Opened;

use crate::config::Snapshot;
use crate::gms::{Request, audit, represent};
use crate::group::regroup::Mark;
use crate::group::{Address, GROUPS, WrittenId};
use crate::identity::Sender;
use crate::identity::header::{ASSERTED_IDENTITY, REQUEST_ID};
use crate::refusal::{Outcome, Refusal};
use crate::upstream::{Call, Wrapped};
use crate::xcap::media::MediaType;
use crate::xcap::{ETag, XcapUri};

#[derive(Clone, Copy)]
pub struct Fronted<'a> {
    snapshot: &'a Snapshot,
    wrapped: Option<&'a Wrapped>,
}

impl<'a> Fronted<'a> {
    pub fn new(snapshot: &'a Snapshot, wrapped: Option<&'a Wrapped>) -> Self {
        Self { snapshot, wrapped }
    }

    /// Makes a call for `sender`.
    pub async fn send(&self, call: Call<'_>, sender: Option<&Sender>) -> Outcome {
        let (root, limits) = (&self.snapshot.provider.xcap_root, &self.snapshot.limits.link);
        match (self.wrapped, &self.snapshot.fronted) {
            (Some(service), _) => {
                let mut extensions = Extensions::new();
                if let Some(sender) = sender {
                    extensions.insert(sender.clone());
                }
                Box::pin(service.send(call, extensions, root, limits)).await
            }
            (None, Some(fronted)) => Ok(fronted.link.send(&call, limits).await?.under(root)),
            (None, None) => Err(Refusal::NO_DOCUMENT),
        }
    }

    /// A URI as this server spells it. Only that of a group ID has a directory to respell.
    pub fn spell<'u>(&self, uri: &'u XcapUri, is_by_id: bool) -> Cow<'u, str> {
        let directory =
            self.snapshot.fronted.as_ref().and_then(|fronted| fronted.directory).filter(|_| is_by_id);
        directory.map_or(Cow::Borrowed(uri.as_str()), |directory| directory.respell(uri))
    }

    fn target<'r>(&self, request: &'r Request) -> Cow<'r, str> {
        self.spell(&request.uri, matches!(request.address, Some(Address::Id(_))))
    }

    /// The document selector of a request, as this server spells it.
    fn document(&self, request: &Request) -> Result<String, Refusal> {
        Ok(XcapUri::parse(&self.target(request))?.document().to_owned())
    }

    /// Passes a request on as it is, and audits the change that it makes.
    pub async fn pass_on(&self, request: &Request) -> Outcome {
        let (method, headers, body) = (request.method.clone(), request.headers.clone(), request.body.clone());
        let call = Call { method, target: &self.target(request), headers, body };
        let response = self.send(call, request.sender.as_ref()).await?;
        audit(request, &response).await;
        Ok(response)
    }

    /// Passes on an untrusted partner's request about its own mark. It goes in our own spelling, so
    /// that no predicate of the partner's reaches the GMS, and of the answer only the status returns.
    pub async fn pass_on_mark(&self, request: &Request, temporary: &WrittenId) -> Outcome {
        let target = self.document(request)? + &Mark::address(temporary);
        let call = Call {
            headers: harmless(&request.headers),
            body: request.body.clone(),
            ..Call::new(request.method.clone(), &target)
        };
        Ok(represent::with_status(self.send(call, request.sender.as_ref()).await?.status()))
    }
}

/// The headers of a request without any that could change what the GMS does.
fn harmless(headers: &HeaderMap) -> HeaderMap {
    let kept =
        headers.iter().filter(|(name, _)| [ASSERTED_IDENTITY, VIA, REQUEST_ID, CONTENT_TYPE].contains(name));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}

async fn audit(request: &Request, response: &Response<Bytes>) {
    let action = match request.method {
        _ if !response.status().is_success() => return,
        Method::PUT => "put",
        Method::DELETE => "delete",
        // Only a POST that reads is answered with a group document.
        Method::POST if !MediaType::of(response.headers()).is(GROUPS.media_type) => "post",
        _ => return,
    };
    let group = match &request.address {
        Some(Address::Id(id)) => id.as_str(),
        _ => request.uri.document(),
    };
    let old_etag = request
        .headers
        .get(IF_MATCH)
        .and_then(|tag| ETag::parse(tag.to_str().ok().filter(|tag| *tag != "*")?));
    let entry =
        audit::Entry { group: group.into(), action, old_etag, new_etag: ETag::of(response.headers()) };
    audit::record(
        &request.snapshot,
        request.sender.as_ref().map_or(audit::By::Unknown, audit::By::Sender),
        [entry],
    )
    .await;
}
