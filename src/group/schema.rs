//! The structure of a group document, as tables (OMA Group XDM, RFC 4745 and TS 24.481 7.2).

use roxmltree::Node;

use super::ns::{GROUP_INFO, LIST_SERVICE, OMA_EXTENSIONS, POLICY, RESOURCE_LISTS};
use super::value::{BYTE, COORDINATE, NATURAL, SHORT, Value};
use Content::{Any, Elements, Empty, Opaque, Text};

/// What an element holds.
#[derive(Clone, Copy)]
pub enum Content {
    Empty,
    Text(Value),
    Elements(&'static Model),
    /// Anything, though elements that are known must be valid.
    Any,
    /// Anything, unexamined.
    Opaque,
}

/// The attributes that an element must have, and its children.
pub struct Model {
    pub attributes: &'static [(&'static str, Value)],
    pub children: &'static [Child],
    pub order: Order,
    /// Whether elements of other namespaces may follow the listed ones.
    pub open: bool,
    /// The namespace that those are other than, where the type is not from the element's own.
    pub namespace: Option<&'static str>,
    pub strays: Strays,
}

/// Which unlisted children in the type's own namespace, or in none, are kept and ignored unless the
/// check is strict. The schemas forbid them, but other implementations write them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Strays {
    None,
    /// Those that lack only their prefix: 3GPP defines an element of that name.
    Misprefixed,
    Any,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// As listed, if the check is strict. Otherwise any order has the same plain meaning.
    Sequence,
    Free,
    /// Free, but there must be some child.
    AtLeastOne,
    /// The listed children, over and over.
    Cycle,
}

impl Model {
    /// Which of its children an element is.
    pub fn position_of(&self, element: Node<'_, '_>) -> Option<(usize, &'static Child)> {
        self.children
            .iter()
            .enumerate()
            .find(|(_, child)| element.has_tag_name((child.namespace, child.name)))
    }
}

pub struct Child {
    pub namespace: &'static str,
    pub name: &'static str,
    pub min: usize,
    pub max: usize,
    pub content: Content,
}

const STRING: Content = Text(Value::String);
const BOOLEAN: Content = Text(Value::Boolean);
const URI: &[(&str, Value)] = &[("uri", Value::String)];

const fn one(namespace: &'static str, name: &'static str, content: Content) -> Child {
    Child { namespace, name, min: 1, max: 1, content }
}

const fn optional(namespace: &'static str, name: &'static str, content: Content) -> Child {
    Child { namespace, name, min: 0, max: 1, content }
}

const fn any_number(namespace: &'static str, name: &'static str, content: Content) -> Child {
    Child { namespace, name, min: 0, max: usize::MAX, content }
}

const fn some(namespace: &'static str, name: &'static str, content: Content) -> Child {
    Child { namespace, name, min: 1, max: usize::MAX, content }
}

const fn sequence(children: &'static [Child]) -> Model {
    Model {
        attributes: &[],
        children,
        order: Order::Sequence,
        open: true,
        namespace: None,
        strays: Strays::None,
    }
}

/// Children and extensions may repeat and mingle.
const fn mingled(children: &'static [Child]) -> Model {
    Model { order: Order::Free, ..sequence(children) }
}

// OMA's group.

pub const GROUP: Model =
    Model { open: false, ..sequence(&[one(LIST_SERVICE, "list-service", Elements(&SERVICE))]) };

const SERVICE: Model = Model {
    strays: Strays::Misprefixed,
    attributes: URI,
    ..sequence(&[
        optional(LIST_SERVICE, "display-name", STRING),
        optional(LIST_SERVICE, "list", Elements(&LIST)),
        optional(LIST_SERVICE, "invite-members", BOOLEAN),
        optional(LIST_SERVICE, "max-participant-count", Text(NATURAL)),
    ])
};

const LIST: Model = Model {
    open: false,
    ..sequence(&[
        any_number(LIST_SERVICE, "entry", Elements(&ENTRY)),
        any_number(LIST_SERVICE, "external", Any),
    ])
};

const ENTRY: Model = Model {
    attributes: URI,
    namespace: Some(RESOURCE_LISTS),
    strays: Strays::Any,
    ..sequence(&[optional(RESOURCE_LISTS, "display-name", STRING)])
};

pub const SERVICES: Model = Model {
    strays: Strays::Any,
    order: Order::Free,
    ..sequence(&[
        any_number(OMA_EXTENSIONS, "service", Any),
        optional(OMA_EXTENSIONS, "all-services-except", Any),
    ])
};

// RFC 4745.

pub const RULESET: Model = Model { open: false, ..sequence(&[any_number(POLICY, "rule", Elements(&RULE))]) };

const RULE: Model = Model {
    attributes: &[("id", Value::Name)],
    open: false,
    ..sequence(&[
        optional(POLICY, "conditions", Elements(&CONDITIONS)),
        optional(POLICY, "actions", Elements(&PERMISSIONS)),
        optional(POLICY, "transformations", Elements(&PERMISSIONS)),
    ])
};

const PERMISSIONS: Model = Model { strays: Strays::Any, ..sequence(&[]) };

const CONDITIONS: Model = Model {
    strays: Strays::Any,
    order: Order::Free,
    ..sequence(&[
        any_number(POLICY, "identity", Elements(&IDENTITY)),
        any_number(
            POLICY,
            "sphere",
            Elements(&Model { attributes: &[("value", Value::String)], ..sequence(&[]) }),
        ),
        any_number(POLICY, "validity", Elements(&VALIDITY)),
    ])
};

const IDENTITY: Model = Model {
    order: Order::AtLeastOne,
    ..sequence(&[
        any_number(POLICY, "one", Elements(&Model { attributes: &[("id", Value::String)], ..sequence(&[]) })),
        any_number(POLICY, "many", Elements(&mingled(&[any_number(POLICY, "except", Empty)]))),
    ])
};

const VALIDITY: Model = Model {
    order: Order::Cycle,
    open: false,
    ..sequence(&[some(POLICY, "from", Text(Value::DateTime)), some(POLICY, "until", Text(Value::DateTime))])
};

// 3GPP's compound types.

const ANY_EXT: Child = optional(GROUP_INFO, "anyExt", Any);
const ANY_EXTS: Child = any_number(GROUP_INFO, "anyExt", Any);

const CONSTITUENTS: Child = one(
    GROUP_INFO,
    "constituent-MCPTT-group-IDs",
    Elements(&sequence(&[any_number(GROUP_INFO, "constituent-MCPTT-group-ID", STRING), ANY_EXT])),
);

pub const TEMPORARY: Model = sequence(&[CONSTITUENTS, ANY_EXT]);

pub const REGROUPED: Model = Model {
    attributes: &[("temporary-MCPTT-group-ID", Value::String)],
    ..sequence(&[
        CONSTITUENTS,
        optional(GROUP_INFO, "on-network-group-priority", Text(BYTE)),
        optional(GROUP_INFO, "protect-media", BOOLEAN),
        optional(GROUP_INFO, "protect-floor-control-signalling", BOOLEAN),
        optional(GROUP_INFO, "require-multicast-floor-control-signalling", Empty),
        ANY_EXT,
    ])
};

pub const REGROUPED_2016: Model = Model {
    attributes: REGROUPED.attributes,
    ..sequence(&[optional(GROUP_INFO, "group-priority", Text(SHORT)), CONSTITUENTS, ANY_EXT])
};

pub const SERVICE_ID: Model =
    Model { attributes: URI, ..sequence(&[optional(GROUP_INFO, "display-name", STRING), ANY_EXT]) };

pub const ENCODINGS: Model = sequence(&[
    some(
        GROUP_INFO,
        "encoding",
        Elements(&Model { attributes: &[("name", Value::String)], ..sequence(&[ANY_EXT]) }),
    ),
    ANY_EXT,
]);

pub const ALIASES: Model = sequence(&[some(GROUP_INFO, "entry", Elements(&ALIAS)), ANY_EXT]);

const ALIAS: Model =
    sequence(&[one(GROUP_INFO, "uri-entry", STRING), optional(GROUP_INFO, "display-name", STRING), ANY_EXT]);

pub const STATUSES: Model = mingled(&[any_number(GROUP_INFO, "status", Elements(&STATUS)), ANY_EXTS]);

const STATUS: Model = sequence(&[
    one(GROUP_INFO, "id", Text(NATURAL)),
    some(GROUP_INFO, "shortText", Opaque),
    any_number(GROUP_INFO, "description", Opaque),
    ANY_EXT,
]);

pub const AREA: Model = mingled(&[
    any_number(GROUP_INFO, "PolygonArea", Elements(&POLYGON)),
    any_number(GROUP_INFO, "EllipsoidArcArea", Elements(&ARC)),
    ANY_EXTS,
]);

const POLYGON: Model =
    mingled(&[Child { min: 3, max: 15, ..one(GROUP_INFO, "Corner", Elements(&POINT)) }, ANY_EXTS]);

const ARC: Model = mingled(&[
    one(GROUP_INFO, "Center", Elements(&POINT)),
    one(GROUP_INFO, "Radius", Text(NATURAL)),
    one(GROUP_INFO, "OffsetAngle", Text(BYTE)),
    one(GROUP_INFO, "IncludedAngle", Text(BYTE)),
    ANY_EXTS,
]);

const POINT: Model = sequence(&[
    one(GROUP_INFO, "Longitude", Text(COORDINATE)),
    one(GROUP_INFO, "Latitude", Text(COORDINATE)),
    ANY_EXT,
]);
