//! The notice of a regroup that is based on a preconfigured group (TS 24.379 clause 16).
//!
//! Such a regroup has no document. Its constituents are only in this notice.

use std::collections::BTreeSet;

use roxmltree::{Document, Node};
use serde::{Deserialize, Serialize};

use crate::group::{Identity, WrittenId};
use crate::xcap::xml::{self, Excerpt};

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-regroup+xml";
const NAMESPACE: &str = "urn:3gpp:ns:preconfiguredRegroup:1.0";

#[derive(Debug, PartialEq)]
pub struct Notice {
    /// The temporary group's ID.
    pub id: WrittenId,
    /// `None` removes it.
    pub creates: Option<Regroup>,
}

/// Its field names are part of the store's format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Regroup {
    /// The group whose document stands for the regroup's.
    pub preconfigured: WrittenId,
    pub groups: Vec<WrittenId>,
    /// A regroup of users has these instead.
    pub users: Vec<Identity>,
}

impl Regroup {
    /// With the groups and the users that only `other` has.
    pub fn merged(mut self, other: &Self) -> Self {
        let (groups, users): (BTreeSet<_>, BTreeSet<_>) = (
            self.groups.iter().map(|group| group.id.clone()).collect(),
            self.users.iter().cloned().collect(),
        );
        self.groups.extend(other.groups.iter().filter(|group| !groups.contains(&group.id)).cloned());
        self.users.extend(other.users.iter().filter(|user| !users.contains(*user)).cloned());
        self
    }
}

impl Notice {
    pub fn read(document: &Document<'_>) -> Result<Self, String> {
        let root =
            Some(document.root_element()).filter(|root| root.has_tag_name((NAMESPACE, "mcpttregroup")));
        let parameters = root.and_then(|root| xml::child(root, NAMESPACE, "mcpttregroup-Params"));
        let parameters = parameters.ok_or(format!(
            "expected <mcpttregroup> with <mcpttregroup-Params>, in the namespace {NAMESPACE}"
        ))?;
        let values = |name| xml::children(parameters, NAMESPACE, name).flat_map(leaves).collect::<Vec<_>>();
        let only = |name| {
            <[_; 1]>::try_from(values(name)).map(|[text]| text).map_err(|_| format!("expected one <{name}>"))
        };
        let id: WrittenId = parse(&only("mcptt-regroup-uri")?)?;
        match only("regroup-action")?.as_str() {
            "remove" => return Ok(Self { id, creates: None }),
            "create" => {}
            other => return Err(format!("the action {} is neither create nor remove", Excerpt(other))),
        }
        let mut groups = values("groups-for-regroup")
            .iter()
            .map(|text| parse(text))
            .collect::<Result<Vec<WrittenId>, _>>()?;
        let users =
            values("users-for-regroup").iter().map(|text| parse(text)).collect::<Result<Vec<_>, _>>()?;
        let mut seen = BTreeSet::new();
        groups.retain(|group| seen.insert(group.id.clone()));
        if groups.is_empty() == users.is_empty() {
            return Err("expected either <groups-for-regroup> or <users-for-regroup>".into());
        } else if seen.contains(&id.id) {
            return Err("a regroup cannot be its own constituent".into());
        }
        Ok(Self {
            id,
            creates: Some(Regroup { preconfigured: parse(&only("preconfig-group-id")?)?, groups, users }),
        })
    }
}

/// The texts in an element. Implementations differ on how they wrap them.
fn leaves(element: Node<'_, '_>) -> impl Iterator<Item = String> {
    let innermost =
        element.descendants().filter(|node| node.is_element() && node.first_element_child().is_none());
    innermost.map(xml::text).filter(|text| !text.is_empty())
}

fn parse<T: std::str::FromStr<Err: std::fmt::Display>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|cause| format!("{} is no ID: {cause}", Excerpt(text)))
}
