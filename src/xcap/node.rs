//! Evaluating a node selector against a document (RFC 4825 sections 6.3, 8.3 and 10).

use std::fmt::Write;

use roxmltree::{Attribute, Document, Node};

use super::selector::{Name, NodeSelector, Step, Terminal};
use super::xml::{self, Escaped};

/// The body of a GET of `selector`, or `None` if it does not select exactly one node.
pub fn read(document: &Document<'_>, selector: &NodeSelector) -> Option<String> {
    let element = locate(document, &selector.steps).ok()?;
    Some(match &selector.terminal {
        Terminal::Element => xml::source(element).to_owned(),
        Terminal::Attribute(name) => {
            let value = attribute(element, name)?.range_value();
            xml::slice(document.input_text(), value.start - 1..value.end + 1).to_owned()
        }
        Terminal::Namespaces => {
            let mut tag = format!("<{}", xml::qualified_name(element));
            for (name, uri) in xml::bindings(element) {
                let _ = write!(tag, " {name}=\"{}\"", Escaped(uri));
            }
            tag + "/>"
        }
    })
}

/// The element that `steps` lead to, or else how many of them could be taken.
pub fn locate<'a, 'i>(document: &'a Document<'i>, steps: &[Step]) -> Result<Node<'a, 'i>, usize> {
    steps.iter().enumerate().try_fold(document.root(), |parent, (taken, step)| {
        let mut matches = matching(parent, step);
        matches.next().filter(|_| matches.next().is_none()).ok_or(taken)
    })
}

/// The children of `parent` that pass every test of `step`.
pub(super) fn matching<'a, 'i>(parent: Node<'a, 'i>, step: &Step) -> impl Iterator<Item = Node<'a, 'i>> {
    named(parent, step)
        .enumerate()
        .filter(|(index, _)| step.position.is_none_or(|position| position == index + 1))
        .map(|(_, element)| element)
        .filter(|element| {
            let test = step.attribute.as_ref();
            test.is_none_or(|(name, value)| {
                attribute(*element, name).is_some_and(|found| found.value() == value)
            })
        })
}

/// The children of `parent` that pass the name test of `step`.
pub(super) fn named<'a, 'i>(parent: Node<'a, 'i>, step: &Step) -> impl Iterator<Item = Node<'a, 'i>> {
    xml::elements(parent).filter(|element| {
        let tag = element.tag_name();
        step.name
            .as_ref()
            .is_none_or(|name| tag.name() == name.local && tag.namespace() == name.namespace.as_deref())
    })
}

pub fn attribute<'a, 'i>(element: Node<'a, 'i>, name: &Name) -> Option<Attribute<'a, 'i>> {
    element
        .attributes()
        .find(|found| found.name() == name.local && found.namespace() == name.namespace.as_deref())
}
