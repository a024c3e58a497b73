//! Priority and protection, and how a temporary group inherits them from its constituents.

use roxmltree::Node;

use super::ns::GROUP_INFO;
use super::value;
use crate::xcap::xml;

const NAMES: [&str; 5] = [
    "on-network-group-priority",
    "group-priority",
    "protect-media",
    "protect-floor-control-signalling",
    "require-multicast-floor-control-signalling",
];

/// A group's priority, on the scale of its generation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Priority {
    /// A higher number wins.
    Current(u8),
    /// A lower number wins.
    Of2016(u16),
}

impl Priority {
    /// Its place on today's scale.
    fn rank(self) -> u8 {
        match self {
            Self::Current(value) => value,
            Self::Of2016(value) => u8::try_from(value).map_or(0, |value| u8::MAX - value),
        }
    }
}

/// The priority and protection that a group states.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Terms {
    pub priority: Option<Priority>,
    pub protect_media: Option<bool>,
    pub protect_floor_control: Option<bool>,
    pub require_multicast: bool,
}

impl Terms {
    /// The terms that are stated directly in a `list-service`.
    pub(super) fn read(service: Node<'_, '_>) -> Self {
        let text = |name| xml::child(service, GROUP_INFO, name).map(xml::text);
        let number = |name| value::integer(&text(name)?);
        let current = number("on-network-group-priority")
            .and_then(|value| value.try_into().ok())
            .map(Priority::Current);
        Self {
            priority: current.or_else(|| number("group-priority")?.try_into().ok().map(Priority::Of2016)),
            protect_media: text("protect-media").as_deref().and_then(value::boolean),
            protect_floor_control: text("protect-floor-control-signalling")
                .as_deref()
                .and_then(value::boolean),
            require_multicast: text("require-multicast-floor-control-signalling").is_some(),
        }
    }

    pub(super) fn are_repeated(service: Node<'_, '_>) -> bool {
        NAMES.iter().any(|name| xml::children(service, GROUP_INFO, name).nth(1).is_some())
    }

    /// Whether the group needs a key. One that states no protection is protected.
    pub fn is_protected(self) -> bool {
        self.protect_media != Some(false) || self.protect_floor_control != Some(false)
    }

    pub fn is_complete(self) -> bool {
        self.priority.is_some() && self.protect_media.is_some() && self.protect_floor_control.is_some()
    }

    /// What these terms leave open, derived from the constituents: the highest priority and the
    /// weakest protection. A constituent that states no protection is protected.
    pub fn defaults(self, constituents: &[Self]) -> Self {
        let weakest = |stated: fn(&Self) -> Option<bool>| {
            constituents
                .iter()
                .map(|terms| stated(terms).unwrap_or(true))
                .min()
                .filter(|_| stated(&self).is_none())
        };
        let priority = match self.priority {
            None => {
                constituents.iter().filter_map(|terms| terms.priority).max_by_key(|priority| priority.rank())
            }
            // The marks state it in today's name, and so must the group.
            stated @ Some(Priority::Of2016(_)) => stated,
            Some(Priority::Current(_)) => None,
        };
        Self {
            priority,
            protect_media: weakest(|terms| terms.protect_media),
            protect_floor_control: weakest(|terms| terms.protect_floor_control),
            require_multicast: false,
        }
    }

    /// The elements that state these terms in today's names, each with its own namespace declaration.
    pub fn standalone_elements(self) -> String {
        self.elements(&format!(" xmlns:mcpttgi=\"{GROUP_INFO}\""))
    }

    pub(super) fn elements(self, declaration: &str) -> String {
        let stated = [
            self.priority.map(|priority| ("on-network-group-priority", priority.rank().to_string())),
            self.protect_media.map(|value| ("protect-media", value.to_string())),
            self.protect_floor_control.map(|value| ("protect-floor-control-signalling", value.to_string())),
            self.require_multicast.then(|| ("require-multicast-floor-control-signalling", String::new())),
        ];
        let element = |(name, value)| format!("<mcpttgi:{name}{declaration}>{value}</mcpttgi:{name}>");
        stated.into_iter().flatten().map(element).collect()
    }
}
