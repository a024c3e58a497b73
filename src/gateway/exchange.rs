//! One request, from its arrival to its line in the log.

use std::sync::Arc;
use std::time::Instant;

use http::{HeaderValue, Method, StatusCode, Uri, Version, request};

use super::{Shared, Target};
use crate::bounds::quota::Share;
use crate::config::Snapshot;
use crate::gms::holder::Fronted;
use crate::group::GroupId;
use crate::identity::header::{self, CLIENT_CHAIN};
use crate::identity::{Caller, Sender};
use crate::routing::{Backing, Plan};
use crate::upstream::{self, AnyBody, Wrapped};

pub struct Exchange {
    pub shared: Arc<Shared>,
    pub snapshot: Arc<Snapshot>,
    pub backing: Backing,
    pub wrapped: Option<Arc<Wrapped>>,
    pub caller: Option<Caller>,
    pub id: HeaderValue,
    pub started: Instant,
    /// Whether it says that it is another gateway's check of the link.
    pub is_check: bool,
    /// Whether it asks for our client certificates, as a partner's `probe` does.
    pub is_probe: bool,
    pub method: Method,
    pub target: Uri,
    pub version: Version,
    /// The body until `Receive` has read it. `None` if there is none.
    pub incoming: Option<AnyBody>,
    /// Whether some of the body may still be on its way.
    pub has_unread_body: bool,
    /// Its place among the requests in flight.
    pub place: Option<Share>,
    pub findings: Findings,
}

/// What the log and the metrics are told. Each is `None` if the request has ended before that was known.
/// No step decides anything by them.
#[derive(Default)]
pub struct Findings {
    pub group: Option<GroupId>,
    pub plan: Option<Plan>,
    pub sender: Option<Sender>,
    /// `None` if the client hung up first.
    pub ending: Option<Ending>,
}

pub struct Ending {
    pub status: StatusCode,
    pub refusal: Option<&'static str>,
}

impl Findings {
    pub fn target(&self) -> Target {
        match self.plan {
            Some(Plan::Partner(_)) => Target::Partner,
            Some(Plan::StoredGroup | Plan::Listing) => Target::Store,
            Some(Plan::Configuration(_) | Plan::OpenConfiguration) => Target::Cms,
            Some(Plan::FrontedGroup | Plan::RelayedGroup | Plan::MergedListing | Plan::Upstream) => {
                Target::Upstream
            }
            Some(Plan::Refuse(_)) | None => Target::Nowhere,
        }
    }

    /// The partner that it was sent to.
    pub fn partner(&self) -> Option<&Arc<str>> {
        Some(&self.plan.as_ref()?.partner()?.name)
    }
}

impl Exchange {
    pub fn new(
        shared: Arc<Shared>,
        wrapped: Option<Arc<Wrapped>>,
        caller: Option<Caller>,
        head: &request::Parts,
        incoming: Option<AnyBody>,
    ) -> Self {
        let snapshot = shared.live.snapshot();
        Self {
            backing: snapshot.backing(wrapped.is_some()),
            snapshot,
            shared,
            wrapped,
            caller,
            id: HeaderValue::from(fastrand::u64(..)),
            started: Instant::now(),
            is_check: upstream::is_check(&head.headers),
            is_probe: header::is_among(&head.headers, &CLIENT_CHAIN),
            method: head.method.clone(),
            target: head.uri.clone(),
            version: head.version,
            has_unread_body: incoming.is_some(),
            incoming,
            place: None,
            findings: Findings::default(),
        }
    }

    pub fn fronted(&self) -> Fronted<'_> {
        Fronted::new(&self.snapshot, self.wrapped.as_deref(), &self.shared.gms)
    }
}

impl Drop for Exchange {
    /// Here, so that a request is recorded however it ends.
    fn drop(&mut self) {
        self.shared.traffic.record(self);
        super::access_log::record(self);
    }
}
