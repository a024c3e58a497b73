//! The server that we front as the holder of groups: a wrapped service, or else `[upstream]`.
//!
//! It judges what its users may read and write. With `holds_groups` it needs to know nothing of
//! regroups: our store keeps the marks, which are added to what it serves and taken out of what it is sent.
//!
//! Nothing that it says is taken for more than it is. A 200 may be a blank or a view, and a 2xx no change.

mod bans;
#[cfg(feature = "cli")]
mod command;
mod copy;
mod examine;
mod fetch;
mod lock;
mod marks;
mod nodes;
mod read;
mod send;
mod sight;
mod watch;
mod write;

use std::borrow::Cow;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, IF_MATCH};
use http::{HeaderMap, Method, Response, StatusCode};

pub use copy::Current;
pub use examine::{Examinations, Finding, Verdict};
pub use fetch::REFUSES_READS_AS;
pub use lock::{Queues, WriteLock};
pub use read::Opened;
pub(in crate::gms) use watch::announcing;
pub use watch::{Watches, Watching, watch};
pub use write::Bans;

use crate::config::{Auth, Snapshot};
use crate::gms::{Gms, Request, audit, guard, represent};
use crate::group::regroup::Mark;
use crate::group::{Address, Directory, GROUPS, WrittenId};
use crate::identity::header::ASSERTED_IDENTITY;
use crate::identity::{Sender, Signer};
use crate::store::Store;
use crate::upstream::{Call, Habits, Wrapped};
use crate::xcap::media::{self, MediaType};
use crate::xcap::refusal::{Outcome, Refusal};
use crate::xcap::{ETag, XcapUri};

#[derive(Clone, Copy)]
pub struct Fronted<'a> {
    snapshot: &'a Snapshot,
    wrapped: Option<&'a Wrapped>,
    /// Where we keep the marks of its groups. Without it, regroups are its own business.
    store: Option<&'a Store>,
    gms: &'a Gms,
}

/// Who wants a call made.
#[derive(Clone, Copy)]
enum Origin<'a> {
    Client(Option<&'a Sender>),
    /// We do, and speak as this sender.
    Gateway(&'a Sender),
}

impl<'a> Origin<'a> {
    fn sender(self) -> Option<&'a Sender> {
        match self {
            Self::Client(sender) => sender,
            Self::Gateway(sender) => Some(sender),
        }
    }
}

impl<'a> Fronted<'a> {
    pub fn new(snapshot: &'a Snapshot, wrapped: Option<&'a Wrapped>, gms: &'a Gms) -> Self {
        Self { snapshot, wrapped, store: gms.store(), gms }
    }

    pub fn habits(&self) -> &'a Habits {
        match &self.snapshot.fronted {
            Some(fronted) => fronted.link.habits(),
            None => &self.gms.habits_of_wrapped,
        }
    }

    pub fn keeps_own_marks(&self) -> bool {
        self.store.is_none()
    }

    /// Makes a call for `sender`.
    pub async fn send(&self, call: Call<'_>, sender: Option<&Sender>) -> Outcome {
        self.call(call, Origin::Client(sender)).await
    }

    async fn call(&self, mut call: Call<'_>, origin: Origin<'_>) -> Outcome {
        let (root, limits) = (&self.snapshot.provider.xcap_root, &self.snapshot.limits.link);
        if let Some(service) = self.wrapped {
            let mut extensions = service.extensions.clone();
            extensions.remove::<Sender>();
            if let Some(sender) = origin.sender() {
                extensions.insert(sender.clone());
            }
            return Box::pin(service.send(call, extensions, root, limits)).await;
        }
        let fronted = self.snapshot.fronted.as_ref().ok_or(Refusal::NO_DOCUMENT)?;
        if let Some(signer) = fronted.auth.signer() {
            sign(&mut call, origin, signer)?;
        }
        let answer = match origin {
            Origin::Client(_) => fronted.link.send(&call, limits).await,
            Origin::Gateway(_) => Box::pin(fronted.link.send_in_turn(&call, limits)).await,
        };
        let mut response = answer?.under(root);
        if response.status() == StatusCode::CONFLICT && MediaType::of(response.headers()).is(media::ERROR) {
            self.relocate_body(&mut response);
        }
        // It has never seen the client's token, which a 401 would make the client throw away.
        match (response.status(), &fronted.auth, origin) {
            (StatusCode::UNAUTHORIZED, Auth::Token(_), _) => {
                return Err(Refusal::BadGateway("the fronted server does not accept the gateway's token"));
            }
            (StatusCode::UNAUTHORIZED, Auth::Assert, Origin::Client(_)) => {
                return Err(Refusal::BadGateway("the fronted server does not accept the gateway's word"));
            }
            _ => {}
        }
        Ok(response)
    }

    /// Makes the XCAP URIs in a directory or an error report lead to us.
    pub fn relocate_body(&self, response: &mut Response<Bytes>) {
        let theirs = self.snapshot.fronted.as_ref().map_or(&[][..], |fronted| &fronted.link.settings().roots);
        if let Ok(text) = str::from_utf8(response.body()) {
            *response.body_mut() = self.snapshot.provider.xcap_root.adopt_uris(text, theirs).into();
        }
    }

    /// The headers of a request that we make as `sender`, with its `token` in place of our word if there is one.
    pub fn credentials(&self, sender: &Sender, token: Option<&str>) -> HeaderMap {
        let mut headers = super::partner::call(self.snapshot, Method::GET, "", &sender.identity).headers;
        if let Some(bearer) = token.and_then(|token| format!("Bearer {token}").try_into().ok()) {
            headers.remove(ASSERTED_IDENTITY);
            headers.insert(AUTHORIZATION, bearer);
        }
        headers
    }

    /// The directory in which we ask it for a group ID.
    pub fn directory(&self) -> Directory {
        self.snapshot.fronted.as_ref().and_then(|fronted| fronted.directory).unwrap_or(Directory::CURRENT)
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
        let call = Call {
            method: request.method.clone(),
            target: &self.target(request),
            headers: request.headers.clone(),
            body: request.body.clone(),
        };
        let response = self.send(call, request.sender.as_ref()).await?;
        audit(request, &response).await;
        Ok(response)
    }

    /// Passes on a request about the mark of `temporary`, to a GMS that keeps its own. That of an
    /// untrusted or guarded partner goes in our own spelling, so that no predicate of the partner's reaches the
    /// GMS, and of the answer only the status returns.
    pub async fn pass_on_mark(&self, request: &Request, temporary: &WrittenId) -> Outcome {
        if !request.is_untrusted() && !guard::applies_to(request) {
            return self.pass_on(request).await;
        }
        let mark = request.selector.as_ref().map(|_| Mark::address(temporary));
        let target = self.document(request)? + &mark.unwrap_or_default();
        let call = Call {
            method: request.method.clone(),
            target: &target,
            headers: harmless(request),
            body: request.body.clone(),
        };
        let response = self.send(call, request.sender.as_ref()).await?;
        audit(request, &response).await;
        Ok(represent::with_status(response.status()))
    }
}

/// Puts a token of ours in place of our word for the sender.
fn sign(call: &mut Call<'_>, origin: Origin<'_>, signer: &Signer) -> Result<(), Refusal> {
    // Its answer would show the token to the client.
    if call.method == Method::TRACE {
        return Err(Refusal::MethodNotAllowed("GET, HEAD, PUT, DELETE, POST"));
    }
    let sender = origin.sender().ok_or(Refusal::NoCredentials)?;
    signer.authorize(&mut call.headers, &sender.identity).ok_or(Refusal::Internal)
}

/// The headers of a request without any that could change what the GMS does.
fn harmless(request: &Request) -> HeaderMap {
    let mut headers = fetch::credentials_of(request);
    headers.extend(request.headers.get(CONTENT_TYPE).map(|value| (CONTENT_TYPE, value.clone())));
    headers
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
    let entry = audit::Entry {
        old_etag,
        new_etag: ETag::of(response.headers()),
        ..audit::Entry::new(&group, action)
    };
    audit::record(
        &request.snapshot,
        request.sender.as_ref().map_or(audit::By::Unknown, audit::By::Sender),
        [entry],
    )
    .await;
}
