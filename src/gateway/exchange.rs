//! One request, and what the steps have established about it so far.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderValue, Method, StatusCode, request};

use super::Shared;
use crate::config::Snapshot;
use crate::gms::Actor;
use crate::gms::holder::Fronted;
use crate::group::{GroupId, Identity, Resource};
use crate::identity::header::CLIENT_CHAIN;
use crate::identity::{Caller, Sender};
use crate::mcptt::place::Kind;
use crate::quota::Shares;
use crate::refusal::Refusal;
use crate::routing::Destination;
use crate::upstream::{self, AnyBody, Wrapped};
use crate::xcap::XcapUri;

pub struct Exchange {
    pub shared: Arc<Shared>,
    pub snapshot: Arc<Snapshot>,
    pub wrapped: Option<Arc<Wrapped>>,
    pub caller: Option<Caller>,
    pub id: HeaderValue,
    pub started: Instant,
    /// Whether it says that it is another gateway's check of the link.
    pub is_check: bool,
    /// Whether it asks for our client certificates, as a partner's `probe` does.
    pub is_probe: bool,
    pub head: request::Parts,
    /// The body until `Receive` has read it. `None` if there is none.
    pub incoming: Option<AnyBody>,
    /// Whether some of the body may still be on its way.
    pub has_unread_body: bool,

    // From `Screen`.
    pub uri: XcapUri,
    pub resource: Resource,
    // From `Route`.
    pub destination: Destination,
    // From `Identify`. A request has no sender only if the fronted server checks credentials, or anyone may make it.
    pub sender: Option<Sender>,
    /// The identity that a peer asserted beside a token, and was entitled to.
    pub asserted_beside_token: Option<Identity>,
    // From `Receive`.
    pub body: Bytes,

    pub shares: Shares,

    /// How it ended. `None` if the client hung up first.
    pub ending: Option<Ending>,
}

pub struct Ending {
    pub status: StatusCode,
    pub refusal: Option<&'static str>,
    /// The group, where its address does not tell.
    pub group: Option<GroupId>,
}

impl Exchange {
    pub fn new(
        shared: Arc<Shared>,
        wrapped: Option<Arc<Wrapped>>,
        caller: Option<Caller>,
        head: request::Parts,
        incoming: Option<AnyBody>,
    ) -> Self {
        Self {
            snapshot: shared.live.snapshot(),
            shared,
            wrapped,
            caller,
            id: HeaderValue::from(fastrand::u64(..)),
            started: Instant::now(),
            is_check: upstream::is_check(&head.headers),
            is_probe: head.headers.contains_key(CLIENT_CHAIN),
            head,
            has_unread_body: incoming.is_some(),
            incoming,
            uri: XcapUri::default(),
            resource: Resource::Other,
            destination: Destination::Nowhere(Refusal::NO_DOCUMENT),
            sender: None,
            asserted_beside_token: None,
            body: Bytes::new(),
            shares: Shares::default(),
            ending: None,
        }
    }

    pub fn actor(&self) -> Result<Actor, Refusal> {
        Ok(Actor {
            snapshot: self.snapshot.clone(),
            sender: self.sender.clone().ok_or(Refusal::NoCredentials)?,
        })
    }

    pub fn fronted(&self) -> Fronted<'_> {
        Fronted::new(&self.snapshot, self.wrapped.as_deref(), self.shared.gms.store())
    }

    /// Whether it reads an initial configuration, which a phone may need before it can log in.
    pub fn is_open_to_anyone(&self) -> bool {
        matches!(self.destination, Destination::Cms(Kind::UeInitial))
            && matches!(self.head.method, Method::GET | Method::HEAD)
            && self.snapshot.cms.as_ref().is_some_and(|cms| cms.anonymous_init_config)
    }

    /// Whether it is bound for a fronted server that checks credentials itself.
    pub fn is_passthrough(&self) -> bool {
        matches!(self.destination, Destination::Upstream | Destination::Merged)
            && self.snapshot.passes_credentials()
    }
}

impl Drop for Exchange {
    /// Here, so that a request is recorded however it ends.
    fn drop(&mut self) {
        self.shared.traffic.record(self);
        super::access_log::record(self);
    }
}
