//! The group ID routing database (TS 24.481 6.2.5.2), and where each kind of request goes.

mod partner;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

pub use partner::Partner;

use crate::group::{Address, GroupId, PatternMap, Resource};
use crate::mcptt::place::Kind;
use crate::xcap::refusal::Refusal;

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
