//! The one decision of where a request goes.
//!
//! It has two halves, because the first says whether we need credentials at all: [`Plan::of`] looks
//! only at the request, and [`Plan::for_sender`] then narrows that for whoever turns out to have sent it.

use std::sync::Arc;

use http::Method;

use super::{Owner, Partner, Routes};
use crate::group::rights::Role;
use crate::group::{Address, Resource};
use crate::identity::{Scopes, Sender};
use crate::mcptt::place::Kind;
use crate::xcap::Conflict;
use crate::xcap::refusal::Refusal;

/// Where our own groups live.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Home {
    Store,
    /// In the fronted GMS. The store beside it has the temporary groups and the marks.
    GmsBesideStore,
    /// In the fronted GMS, with all that regroups leave behind.
    Relay,
    /// There is neither a store nor a fronted server.
    Nowhere,
}

impl Home {
    /// Whether the fronted server has groups of ours.
    pub fn is_fronted(self) -> bool {
        matches!(self, Self::GmsBesideStore | Self::Relay)
    }
}

/// What stands behind the gateway.
#[derive(Debug, Clone, Copy)]
pub struct Backing {
    pub home: Home,
    pub upstream: Option<Upstream>,
    pub cms: Option<Cms>,
}

/// The fronted server.
#[derive(Debug, Clone, Copy, Default)]
pub struct Upstream {
    pub checks_credentials: bool,
    /// Whether our own rights hold for partners there.
    pub is_guarded: bool,
}

/// The configuration documents in the store.
#[derive(Debug, Clone, Copy)]
pub struct Cms {
    pub anonymous_init_config: bool,
}

/// What a request is for, as far as its plan depends on it.
#[derive(Debug, Clone, Copy)]
pub struct Subject<'a> {
    pub method: &'a Method,
    pub resource: &'a Resource,
    /// The kind of configuration document that the path is of.
    pub configuration: Option<Kind>,
    /// Whether it is a DELETE of a regroup mark.
    pub removes_mark: bool,
}

/// A sender, as far as the plan depends on it.
#[derive(Debug, Clone, Copy)]
pub struct Asker {
    pub role: Role,
    pub side: Side,
    pub scopes: Scopes<bool>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Ours,
    TrustedPartner,
    UntrustedPartner,
}

#[derive(Debug, Clone)]
pub enum Plan {
    Partner(Arc<Partner>),
    StoredGroup,
    /// A group of the fronted GMS, to which rules of ours apply too. It may turn out to be a temporary
    /// group in the store.
    FrontedGroup,
    /// A group of the fronted GMS, which alone judges the request.
    RelayedGroup,
    /// A configuration document in the store.
    Configuration(Kind),
    /// An initial configuration in the store, which a phone may need before it can log in.
    OpenConfiguration,
    /// `xcap-caps` or a directory, of the store alone.
    Listing,
    /// That of the fronted server, with our part merged in.
    MergedListing,
    /// Any other document of the fronted server.
    Upstream,
    Refuse(Refusal),
}

impl Plan {
    pub fn of(subject: Subject<'_>, routes: &Routes, backing: Backing) -> Self {
        if let Some((kind, cms)) = subject.configuration.zip(backing.cms) {
            let is_read = matches!(*subject.method, Method::GET | Method::HEAD);
            let is_open = kind == Kind::UeInitial && is_read && cms.anonymous_init_config;
            return if is_open { Self::OpenConfiguration } else { Self::Configuration(kind) };
        }
        match subject.resource {
            Resource::Group(address) => Self::of_group(address, routes, backing.home),
            Resource::MalformedId => {
                Self::Refuse(Refusal::NotFound("the path does not end in a valid group ID".into()))
            }
            Resource::Subdirectory if backing.home == Home::Store && subject.method == Method::PUT => {
                let phrase = "groups are not kept in subdirectories".into();
                Self::Refuse(Conflict::NoParent { phrase, ancestor: None }.into())
            }
            Resource::Subdirectory | Resource::BesideGroups => match backing.home {
                Home::Store => Self::Refuse(Refusal::NO_GROUP_ADDRESS),
                home => Self::at(home),
            },
            Resource::Keys(_) => Self::Refuse(Refusal::forbidden("group keys travel by SIP only")),
            Resource::Capabilities | Resource::Directory(_) if backing.upstream.is_some() => {
                Self::MergedListing
            }
            Resource::Capabilities | Resource::Directory(_) if backing.home == Home::Store => Self::Listing,
            Resource::Other if backing.upstream.is_some() => Self::Upstream,
            _ => Self::at(Home::Nowhere),
        }
    }

    /// The plan for the group at an address.
    pub fn of_group(address: &Address, routes: &Routes, home: Home) -> Self {
        let Address::Id(id) = address else { return Self::at(home) };
        match routes.owner(id) {
            Some(Owner::Partner(partner)) => Self::Partner(partner.clone()),
            Some(Owner::Us) => Self::at(home),
            None => Self::Refuse(Refusal::NoRoute),
        }
    }

    fn at(home: Home) -> Self {
        match home {
            Home::Store => Self::StoredGroup,
            Home::GmsBesideStore => Self::FrontedGroup,
            Home::Relay => Self::RelayedGroup,
            Home::Nowhere => Self::Refuse(Refusal::NotFound("nothing is served at this path".into())),
        }
    }

    pub fn for_sender(self, subject: Subject<'_>, asker: Asker, backing: Backing) -> Self {
        if asker.side != Side::Ours {
            return match self.for_partner(subject, asker, backing) {
                refusal @ Self::Refuse(Refusal::Forbidden(_)) => refusal,
                plan => plan.within_scopes(subject, asker.scopes, backing),
            };
        }
        self.within_scopes(subject, asker.scopes, backing)
    }

    fn for_partner(self, subject: Subject<'_>, asker: Asker, backing: Backing) -> Self {
        let has_store = matches!(backing.home, Home::Store | Home::GmsBesideStore);
        let names_a_group = matches!(subject.resource, Resource::Group(_) | Resource::MalformedId);
        let is_limited = asker.side == Side::UntrustedPartner
            || backing.upstream.is_some_and(|upstream| upstream.is_guarded);
        match self {
            // We may have held the group when it was marked, and a mark must be able to go.
            Self::Partner(_) | Self::Refuse(Refusal::NoRoute)
                if subject.removes_mark && asker.role == Role::Gms && has_store =>
            {
                Self::StoredGroup
            }
            Self::Partner(_) => Self::Refuse(Refusal::ONLY_OUR_GROUPS),
            _ if !names_a_group => Self::Refuse(Refusal::ONLY_OUR_GROUPS),
            Self::RelayedGroup if is_limited || !subject.method.is_safe() => Self::FrontedGroup,
            plan => plan,
        }
    }

    fn within_scopes(self, subject: Subject<'_>, scopes: Scopes<bool>, backing: Backing) -> Self {
        if self.passes_credentials(backing) || matches!(self, Self::OpenConfiguration) {
            return self;
        }
        match subject.scope_refusal(scopes) {
            Some(refusal) => Self::Refuse(refusal),
            None => self,
        }
    }

    pub fn partner(&self) -> Option<&Arc<Partner>> {
        if let Self::Partner(partner) = self { Some(partner) } else { None }
    }

    /// Whether the request is bound for the fronted server.
    pub fn is_upstream(&self) -> bool {
        matches!(self, Self::FrontedGroup | Self::RelayedGroup | Self::MergedListing | Self::Upstream)
    }

    /// Whether it is bound for a fronted server that checks credentials itself.
    pub fn passes_credentials(&self, backing: Backing) -> bool {
        self.is_upstream() && backing.upstream.is_some_and(|upstream| upstream.checks_credentials)
    }

    /// Whether we must know who has sent it.
    pub fn needs_sender(&self, backing: Backing) -> bool {
        !(self.passes_credentials(backing) || matches!(self, Self::OpenConfiguration))
    }
}

impl Subject<'_> {
    /// The table of which scope each path needs. It holds for the fronted server's documents too, as
    /// that server never sees the sender's token.
    fn scope_refusal(&self, has: Scopes<bool>) -> Option<Refusal> {
        let (is_allowed, refusal) = match self.resource {
            _ if self.configuration.is_some() => (has.cms, Refusal::NoConfigurationScope),
            resource if resource.is_about_groups() => (has.groups, Refusal::InsufficientScope),
            Resource::Directory(_) => (has.groups || has.cms, Refusal::InsufficientScope),
            // It is the same for everybody, and a client may read it before it knows which scopes to ask for.
            Resource::Capabilities if self.method.is_safe() => return None,
            _ => (has.groups || has.cms || has.service, Refusal::InsufficientScope),
        };
        if is_allowed { None } else { Some(refusal) }
    }
}

impl From<&Sender> for Asker {
    fn from(sender: &Sender) -> Self {
        let side = match sender.partner() {
            None => Side::Ours,
            Some(_) if sender.is_untrusted() => Side::UntrustedPartner,
            Some(_) => Side::TrustedPartner,
        };
        Self { role: sender.role, side, scopes: sender.scopes }
    }
}

#[cfg(test)]
mod tests;
