//! Finding the parts of a group document, and saying where one of them is wrong.

use std::fmt;
use std::str::FromStr;

use roxmltree::Node;

use super::id::IdError;
use super::ns::{GROUP_INFO, LIST_SERVICE};
use crate::xcap::Conflict;
use crate::xcap::xml::{self, Excerpt, WHITESPACE};

pub const MARK_NAMES: [&str; 2] = ["on-network-regrouped", "regrouped"];
pub const TEMPORARY_NAMES: [&str; 2] = ["on-network-temporary", "temporary"];

/// The `list-service` under a `group` element.
pub fn list_service<'a, 'i>(root: Node<'a, 'i>) -> Result<Node<'a, 'i>, Conflict> {
    xml::child(root, LIST_SERVICE, "list-service")
        .ok_or_else(|| Conflict::Schema("<group> needs a <list-service>".into()))
}

/// The `entry` elements of a `list-service`.
pub fn entries<'a, 'i>(service: Node<'a, 'i>) -> impl Iterator<Item = Node<'a, 'i>> {
    xml::children(service, LIST_SERVICE, "list").flat_map(|list| xml::children(list, LIST_SERVICE, "entry"))
}

/// Parses an ID that stands in `element`.
pub fn parse_id<T: FromStr<Err = IdError>>(element: Node<'_, '_>, text: &str) -> Result<T, Conflict> {
    text.trim()
        .parse()
        .map_err(|error| violated(element, format_args!("{} is not a valid ID: {error}", Excerpt(text))))
}

/// The elements whose `uri` names an entry's member: the entry, then its IDs in other services.
pub fn names_of<'a, 'i>(entry: Node<'a, 'i>) -> impl Iterator<Item = Node<'a, 'i>> {
    std::iter::once(entry).chain(entry.children().filter(|child| is_service_id(*child)))
}

pub fn is_service_id(node: Node<'_, '_>) -> bool {
    is_named(node, ["mcvideo-mcvideo-id", "mcdata-mcdata-id"])
}

pub fn is_mark(node: Node<'_, '_>) -> bool {
    is_named(node, MARK_NAMES)
}

pub fn is_temporary(node: Node<'_, '_>) -> bool {
    is_named(node, TEMPORARY_NAMES)
}

fn is_named(node: Node<'_, '_>, names: [&str; 2]) -> bool {
    names.iter().any(|name| node.has_tag_name((GROUP_INFO, *name)))
}

/// Whether an element holds any text of its own but white space.
pub fn has_text(element: Node<'_, '_>) -> bool {
    element
        .children()
        .filter(Node::is_text)
        .filter_map(|node| node.text())
        .any(|text| !text.trim_matches(WHITESPACE).is_empty())
}

/// A `constraint-failure` at `node`.
pub fn violated(node: Node<'_, '_>, why: impl fmt::Display) -> Conflict {
    Conflict::Constraint(format!("{}: {why}", place(node)))
}

/// A `schema-validation-error` at `node`.
pub fn invalid(node: Node<'_, '_>, why: impl fmt::Display) -> Conflict {
    Conflict::Schema(format!("{}: {why}", place(node)))
}

/// An element's path and line, as in `group/list-service/list/entry[2] (line 9)`.
fn place(node: Node<'_, '_>) -> String {
    let step = |element: Node<'_, '_>| {
        let name: String = xml::qualified_name(element).chars().take(100).collect();
        match element.prev_siblings().filter(|sibling| sibling.tag_name() == element.tag_name()).count() {
            1 => name,
            position => format!("{name}[{position}]"),
        }
    };
    let mut steps: Vec<String> = node.ancestors().filter(Node::is_element).map(step).collect();
    steps.reverse();
    format!("{} (line {})", steps.join("/"), node.document().text_pos_at(node.range().start).row)
}

/// A child that has this name, with or without the `on-network-` that it has had since 2016.
pub fn either_generation<'a, 'i>(parent: Node<'a, 'i>, name: &str) -> Option<Node<'a, 'i>> {
    xml::elements(parent).find(|child| {
        let tag = child.tag_name();
        tag.namespace() == Some(GROUP_INFO) && tag.name().trim_start_matches("on-network-") == name
    })
}
