//! What one URI in a subscription's list names.

use std::sync::Arc;

use super::registry::Topic;
use crate::config::Snapshot;
use crate::gms;
use crate::group::{AUID, Address, Directory, GroupId, Identity, Resource};
use crate::mcptt::configuration::usage;
use crate::mcptt::place::{Folder, Path};
use crate::routing::{Owner, Partner, Routes};
use crate::xcap::diff::Trace;
use crate::xcap::refusal::Refusal;
use crate::xcap::selector::Terminal;
use crate::xcap::{NodeSelector, XcapUri, uri};

pub struct Entry {
    /// The URI as the subscriber wrote it, which notifications repeat.
    pub sel: Arc<str>,
    uri: XcapUri,
    pub target: Target,
}

pub enum Target {
    Group(Address, Option<Box<NodeSelector>>),
    /// A group's key document, or a node of it.
    Keys(GroupId),
    /// A user's groups.
    Home(Identity),
    /// All our groups: in the users tree, by their IDs in a directory, or both.
    Collection {
        in_users: bool,
        in_directory: Option<Directory>,
    },
    /// A configuration document, or a node of it.
    Configuration(Box<Path>, Option<Box<NodeSelector>>),
    Configurations(Folder),
    /// All that a subscription to poc-settings is about. No URI names it.
    Bindings(Identity),
    /// Nothing that could ever exist here. It stays pending.
    Nothing,
}

impl Entry {
    pub fn parse(sel: &str, snapshot: &Snapshot) -> Result<Self, Refusal> {
        if sel.len() > snapshot.limits.uri_bytes {
            return Err(Refusal::UriTooLong(snapshot.limits.uri_bytes));
        }
        let uri = XcapUri::parse(
            snapshot.provider.xcap_root.strip_from(sel.trim()).unwrap_or(sel.trim().trim_start_matches('/')),
        )?;
        let target = match (collection(&uri), Resource::of(&uri)) {
            (Some(collection), _) => collection,
            (_, Resource::Group(address)) => Target::Group(address, node(gms::selector_of(&uri, snapshot)?)?),
            (_, Resource::Keys(Some(id))) => Target::Keys(id),
            _ if let Some(folder) = Folder::of(&uri) => Target::Configurations(folder),
            _ if let Some(path) = Path::of(&uri) => {
                let selector =
                    NodeSelector::of(&uri, usage(path.kind).namespaces, snapshot.limits.selector_steps)?;
                Target::Configuration(path.into(), node(selector)?)
            }
            _ => Target::Nothing,
        };
        Ok(Self { sel: sel.into(), uri, target })
    }

    pub fn of_bindings(user: Identity) -> Self {
        Self { sel: user.as_str().into(), uri: XcapUri::default(), target: Target::Bindings(user) }
    }

    /// An entry that was accepted once, and that today's limits may leave naming nothing.
    pub fn parse_kept(sel: &str, snapshot: &Snapshot) -> Self {
        Self::parse(sel, snapshot).unwrap_or_else(|cause| {
            tracing::warn!(%cause, "an entry of a kept subscription can no longer be served");
            Self { sel: sel.into(), uri: XcapUri::default(), target: Target::Nothing }
        })
    }

    /// How to tell of its removal without knowing what it was, if it is one thing that could exist.
    pub fn trace(&self, Snapshot { routes, cms, .. }: &Snapshot) -> Option<Trace> {
        let could_exist = (cms.is_some() && matches!(self.target, Target::Configuration(..)))
            || self.own_address(routes).is_some()
            || self.own_keys(routes).is_some()
            || self.at_partner(routes).is_some();
        could_exist.then(|| match self.uri.node_selector().and_then(|selector| selector.rsplit('/').next()) {
            None => Trace::Document(None),
            Some(last) if last.starts_with('@') || last.starts_with("%40") => Trace::Attribute,
            Some(_) => Trace::Element,
        })
    }

    /// The partner that owns what it names, and the URI as that partner spells it.
    pub fn at_partner<'r>(&self, routes: &'r Routes) -> Option<(&'r Arc<Partner>, String)> {
        let (Target::Group(Address::Id(id), _) | Target::Keys(id)) = &self.target else { return None };
        let Owner::Partner(partner) = routes.owner(id)? else { return None };
        Some((partner, partner.directory.respell(&self.uri).into_owned()))
    }

    /// Its document selector.
    pub fn document(&self) -> &str {
        self.uri.document()
    }

    /// The address of the document that it names or names a node of, if that could be one of our groups.
    pub fn own_address(&self, routes: &Routes) -> Option<&Address> {
        match &self.target {
            Target::Group(Address::Id(id), _) if !routes.is_ours(id) => None,
            Target::Group(address, _) => Some(address),
            _ => None,
        }
    }

    /// The group, if it names the one element that we serve of the key document of one of ours.
    pub fn own_keys(&self, routes: &Routes) -> Option<&GroupId> {
        let Target::Keys(id) = &self.target else { return None };
        let selector = uri::decode(self.uri.node_selector()?).ok()?;
        let names = selector.split('/').map(|step| step.rsplit(':').next().unwrap_or(step));
        (routes.is_ours(id) && names.eq(["group", "list-service", "GKTPs"])).then_some(id)
    }

    pub fn is_collection(&self) -> bool {
        matches!(self.target, Target::Home(_) | Target::Collection { .. } | Target::Configurations(_))
    }

    pub fn is_about_groups(&self) -> bool {
        matches!(
            self.target,
            Target::Group(..) | Target::Keys(_) | Target::Home(_) | Target::Collection { .. }
        )
    }

    pub fn is_group_collection(&self) -> bool {
        self.is_collection() && self.is_about_groups()
    }

    /// Whether it is a collection that has, or would have, the document at `sel`.
    pub fn holds(&self, sel: &str) -> bool {
        let address = || XcapUri::parse(sel).map(|uri| Resource::of(&uri));
        match &self.target {
            Target::Home(owner) => {
                matches!(address(), Ok(Resource::Group(Address::Home(path))) if path.owner == *owner)
            }
            Target::Collection { in_users, in_directory } => match address() {
                Ok(Resource::Group(Address::Home(_))) => *in_users,
                Ok(Resource::Group(Address::Id(id))) => {
                    in_directory.is_some_and(|directory| directory.selector(&id) == sel)
                }
                _ => false,
            },
            Target::Configurations(folder) => XcapUri::parse(sel)
                .ok()
                .and_then(|uri| Path::of(&uri))
                .is_some_and(|path| folder.holds(&path)),
            _ => false,
        }
    }

    /// The changes in our store that could matter to it.
    pub fn topics(&self) -> Vec<Topic> {
        match &self.target {
            Target::Group(Address::Id(id), _) => vec![Topic::Group(id.clone())],
            Target::Group(Address::Home(path), _) => vec![Topic::OwnedBy(path.owner.clone()), Topic::Removal],
            Target::Home(owner) => vec![Topic::OwnedBy(owner.clone()), Topic::Removal],
            Target::Collection { .. } => vec![Topic::AnyWrite, Topic::Removal],
            Target::Configuration(path, _) => vec![Topic::Configuration(Some(path.owner.clone()))],
            Target::Configurations(folder) => vec![Topic::Configuration(folder.owner.clone())],
            Target::Bindings(user) => vec![Topic::Bindings(user.clone())],
            Target::Keys(_) | Target::Nothing => Vec::new(),
        }
    }
}

fn node(selector: Option<NodeSelector>) -> Result<Option<Box<NodeSelector>>, Refusal> {
    if selector.as_ref().is_some_and(|selector| selector.terminal == Terminal::Namespaces) {
        return Err(Refusal::bad_request("namespace bindings cannot be subscribed to"));
    }
    Ok(selector.map(Box::new))
}

/// A collection ends in a slash, and holds everything below it (RFC 5875 section 4.1).
fn collection(uri: &XcapUri) -> Option<Target> {
    let segments: Vec<_> = uri.segments().collect();
    let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
    let (in_users, in_directory) = match segments.as_slice() {
        [AUID, ""] => (true, Some(Directory::CURRENT)),
        [AUID, "users", ""] => (true, None),
        [AUID, "global", ""] => (false, Some(Directory::CURRENT)),
        [AUID, "global", directory, ""] => (false, Some(directory.parse().ok()?)),
        [AUID, "users", xui, ""] => return Some(Target::Home(xui.parse().ok()?)),
        _ => return None,
    };
    Some(Target::Collection { in_users, in_directory })
}
