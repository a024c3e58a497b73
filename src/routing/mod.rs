//! The group ID routing database (TS 24.481 6.2.5.2), and where each kind of request goes.

mod partner;
mod plan;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

pub use partner::Partner;
pub use plan::{Backing, Cms, Home, Plan, Subject, Upstream};

use crate::group::{GroupId, PatternMap};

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

impl Routes {
    pub fn owner(&self, id: &GroupId) -> Option<&Owner> {
        self.get(id).map(|(_, route)| &route.owner)
    }

    pub fn is_ours(&self, id: &GroupId) -> bool {
        matches!(self.owner(id), Some(Owner::Us))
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
