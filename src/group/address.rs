//! What an XCAP URI names, as far as group management is concerned (TS 24.481 7.2.10).

use std::str::FromStr;

use super::{AUID, GroupId, Identity, WrittenId};
use crate::xcap::listing::{CAPS, DIRECTORY};
use crate::xcap::refusal::Refusal;
use crate::xcap::{XcapUri, uri};

/// One of the two addresses of a group document.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Address {
    Id(GroupId),
    Home(HomePath),
}

/// A document's place in the users tree.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct HomePath {
    pub owner: Identity,
    pub name: Box<str>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Resource {
    Group(Address),
    /// A path under a group ID directory that is not exactly one valid group ID.
    MalformedId,
    /// A document in a subdirectory of a home directory.
    Subdirectory,
    /// Any other path of the group application usage.
    BesideGroups,
    Capabilities,
    Directory(Identity),
    /// Group keys, which travel by SIP only.
    Keys(Option<GroupId>),
    Other,
}

impl Resource {
    pub fn of(uri: &XcapUri) -> Self {
        let mut segments = uri.segments();
        let decoded: [_; 5] = std::array::from_fn(|_| segments.next());
        match decoded.each_ref().map(|segment| segment.as_deref()) {
            [Some(AUID), Some("global"), Some(directory), Some(id), more]
                if directory.parse::<Directory>().is_ok() =>
            {
                id.parse()
                    .ok()
                    .filter(|_| more.is_none())
                    .map_or(Self::MalformedId, |id| Self::Group(Address::Id(id)))
            }
            [Some(AUID), Some("users"), Some(xui), Some(name), more] => match xui.parse() {
                Ok(_) if more.is_some() => Self::Subdirectory,
                Ok(owner) if !name.is_empty() => {
                    Self::Group(Address::Home(HomePath { owner, name: name.into() }))
                }
                _ => Self::BesideGroups,
            },
            [Some(AUID), ..] => Self::BesideGroups,
            [Some(auid), Some("global"), Some("index"), None, _] if auid == CAPS.auid => Self::Capabilities,
            [Some(auid), Some("users"), Some(xui), Some("directory.xml"), None] if auid == DIRECTORY.auid => {
                xui.parse().map_or(Self::Other, Self::Directory)
            }
            [Some(auid), _, _, id, _] if auid.eq_ignore_ascii_case("org.3gpp.MCPTT-GKTP") => {
                Self::Keys(id.and_then(|id| id.parse().ok()))
            }
            _ => Self::Other,
        }
    }

    /// Whether it belongs to the group application usage.
    pub fn is_about_groups(&self) -> bool {
        matches!(self, Self::Group(_) | Self::MalformedId | Self::Subdirectory | Self::BesideGroups)
    }

    pub fn group_id(&self) -> Option<&GroupId> {
        match self {
            Self::Group(Address::Id(id)) => Some(id),
            _ => None,
        }
    }
}

impl HomePath {
    /// The longest document name that the store takes, in bytes.
    pub const MAX_NAME: usize = 200;

    /// The document selector of the group that is here.
    pub fn selector(&self) -> String {
        format!("{AUID}/users/{}/{}", uri::encode(self.owner.as_str()), uri::encode(&self.name))
    }

    /// The paths that a group could get in an owner's tree, the plainest first.
    pub fn candidates<'a>(owner: &'a Identity, id: &GroupId) -> impl Iterator<Item = Self> + use<'a> {
        let text = id.sip_parts().map_or(id.as_str(), |(_, user, _)| user);
        let stem: String = text
            .chars()
            .take(100)
            .map(|c| if c.is_ascii_alphanumeric() || c == '_' { c } else { '-' })
            .collect();
        let name =
            move |number| if number == 1 { format!("{stem}.xml") } else { format!("{stem}-{number}.xml") };
        (1..=u32::MAX).map(move |number| Self { owner: owner.clone(), name: name(number).into() })
    }

    pub fn check_name(name: &str) -> Result<(), Refusal> {
        if name.len() > Self::MAX_NAME {
            return Err(Refusal::bad_request(format!(
                "a document's name can have at most {} bytes",
                Self::MAX_NAME
            )));
        }
        Ok(())
    }
}

/// A spelling of the directory that holds groups by their ID.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Directory(&'static str);

impl Directory {
    pub const CURRENT: Self = Self("byGroupID");
    /// Its index among the segments of a document selector.
    const SEGMENT: usize = 2;

    /// The document selector of a group in this directory.
    pub fn selector(self, id: &GroupId) -> String {
        self.selector_as_written(&id.clone().into())
    }

    pub fn selector_as_written(self, id: &WrittenId) -> String {
        format!("{AUID}/global/{}/{}", self.0, uri::encode(id.as_written()))
    }

    /// The selectors under which a GMS that compares strings may have an ID: as written, and canonical.
    pub fn spellings(self, id: &WrittenId) -> [String; 2] {
        [self.selector_as_written(id), self.selector(&id.id)]
    }

    /// The group ID in a URI that addresses a group by it.
    pub fn id_in(uri: &XcapUri) -> Option<WrittenId> {
        uri.segments().nth(Self::SEGMENT + 1)?.parse().ok()
    }

    /// A URI that addresses a group by its ID, moved to this directory.
    pub fn respell(self, uri: &XcapUri) -> std::borrow::Cow<'_, str> {
        uri.with_segment(Self::SEGMENT, self.0)
    }
}

impl FromStr for Directory {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let known = [Self::CURRENT, Self("groupIDs"), Self("byGroup")];
        known
            .into_iter()
            .find(|directory| directory.0 == text)
            .ok_or("it must be byGroupID, groupIDs or byGroup")
    }
}
