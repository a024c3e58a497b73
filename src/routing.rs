//! The group ID routing database (TS 24.481 6.2.5.2), and where each kind of request goes.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;

use crate::group::gmop::GmopMediaType;
use crate::group::{Address, Directory, GroupId, Identity, PatternMap, PatternSet, Resource};
use crate::hop::Hop;
use crate::identity::header;
use crate::keys::PartnerKeys;
use crate::mcptt::place::Kind;
use crate::refusal::Refusal;
use crate::stale::LastAnswers;
use crate::upstream::Link;

/// Another provider.
#[derive(Debug)]
pub struct Partner {
    pub name: Arc<str>,
    pub file: Arc<Path>,
    pub psi: Identity,
    pub link: Arc<Link>,
    /// `None` is never.
    pub check_interval: Option<Duration>,
    /// An ID that it owns, made up if its patterns allow.
    pub sample: Option<GroupId>,
    /// With `stale_for`, what readers get while it cannot be reached.
    pub stale: Option<LastAnswers>,
    /// Its users who may pull our groups into a temporary group.
    pub may_regroup: PatternSet,
    pub asserts: PatternSet,
    /// Its server that asks about callers, and that we ask.
    pub calls_psi: Option<Identity>,
    /// Who may place the calls of its users.
    pub call_servers: PatternSet,
    pub sees_members: bool,
    pub directory: Directory,
    pub gmop_media_type: GmopMediaType,
    /// The next hop for our SIP requests.
    pub sip: Option<Hop>,
    pub keys: PartnerKeys,
}

#[derive(Debug, Clone)]
pub enum Owner {
    Us,
    Partner(Arc<Partner>),
}

/// Who owns the IDs of a pattern, and where that is written.
#[derive(Debug)]
pub struct Route {
    pub owner: Owner,
    pub file: Arc<Path>,
    pub line: usize,
}

pub type Routes = PatternMap<Route>;

/// What stands behind the gateway.
#[derive(Debug, Clone, Copy)]
pub struct Backing {
    pub store: bool,
    pub upstream: bool,
    /// The fronted server has our groups, though there is a store.
    pub holds_groups: bool,
}

#[derive(Debug, Clone)]
pub enum Destination {
    Partner(Arc<Partner>),
    Store,
    /// The configuration documents in the store.
    Cms(Kind),
    Upstream,
    /// A listing of the fronted server, with our part merged in.
    Merged,
    Nowhere(Refusal),
}

impl Partner {
    /// Keeps what one `reader`, or else anybody, was told of a group from being given again in an outage.
    pub fn withdraw(&self, group: &GroupId, reader: Option<&Identity>) {
        if let Some(stale) = &self.stale {
            stale.answers.withdraw(group, reader.map(header::value).as_ref().map(HeaderValue::as_bytes));
        }
    }
}

impl Routes {
    pub fn owner(&self, id: &GroupId) -> Option<&Owner> {
        self.get(id).map(|(_, route)| &route.owner)
    }

    pub fn is_ours(&self, id: &GroupId) -> bool {
        matches!(self.owner(id), Some(Owner::Us))
    }

    pub fn destination(&self, resource: &Resource, backing: Backing) -> Destination {
        let upstream = if backing.upstream {
            Destination::Upstream
        } else {
            Destination::Nowhere(Refusal::NotFound("nothing is served at this path".into()))
        };
        let stores_groups = backing.store && !backing.holds_groups;
        match resource {
            Resource::Group(Address::Id(id)) => match self.owner(id) {
                Some(Owner::Partner(partner)) => Destination::Partner(partner.clone()),
                Some(Owner::Us) if stores_groups => Destination::Store,
                Some(Owner::Us) => upstream,
                None => Destination::Nowhere(Refusal::NoRoute),
            },
            Resource::MalformedId => {
                Destination::Nowhere(Refusal::NotFound("the path does not end in a valid group ID".into()))
            }
            Resource::Keys(_) => Destination::Nowhere(Refusal::forbidden("group keys travel by SIP only")),
            Resource::Capabilities | Resource::Directory(_) if backing.upstream => Destination::Merged,
            Resource::Other => upstream,
            _ if stores_groups => Destination::Store,
            _ => upstream,
        }
    }
}

impl Destination {
    /// A fixed name for logs and metrics.
    pub fn label(&self) -> &'static str {
        match self {
            Self::Partner(_) => "partner",
            Self::Store => "store",
            Self::Cms(_) => "cms",
            Self::Upstream | Self::Merged => "upstream",
            Self::Nowhere(_) => "none",
        }
    }

    pub fn partner(&self) -> Option<&Arc<Partner>> {
        if let Self::Partner(partner) = self { Some(partner) } else { None }
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Us => f.write_str("this provider"),
            Self::Partner(partner) => write!(f, "partner {}", partner.name),
        }
    }
}
