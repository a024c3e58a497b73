//! PUT and DELETE of elements and attributes (RFC 4825 sections 8.2 and 8.4).
//!
//! An edit is a splice, so every other byte of the document stays as it was. Each result is parsed
//! again to prove what the RFC demands: a GET after the PUT gives the body back, and a GET after
//! the DELETE gives nothing.

use roxmltree::{Document, Node};

use super::selector::{Name, NodeSelector, Step, Terminal};
use super::xml::{self, Escaped, WHITESPACE, XmlLimits};
use super::{Conflict, node};

/// A document after a PUT.
#[derive(Debug)]
pub struct Edited {
    pub text: String,
    /// Whether the node is new, rather than replaced.
    pub created: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum EditError {
    /// There is nothing to delete.
    NoMatch,
    /// There is nowhere to put the node. Only this many steps lead to an element.
    NoParent(usize),
    Conflict(Conflict),
}

impl From<Conflict> for EditError {
    fn from(conflict: Conflict) -> Self {
        Self::Conflict(conflict)
    }
}

/// Creates or replaces the node at `selector`.
pub fn put(text: &str, selector: &NodeSelector, body: &str, limits: XmlLimits) -> Result<Edited, EditError> {
    let document = xml::parse(text, XmlLimits::NONE)?;
    let body = body.trim_start_matches('\u{feff}').trim_matches(WHITESPACE);
    match &selector.terminal {
        Terminal::Element => put_element(&document, &selector.steps, body, limits),
        Terminal::Attribute(name) => put_attribute(&document, &selector.steps, name, body, limits),
        Terminal::Namespaces => Err(not_selected().into()),
    }
}

/// Removes the node at `selector`, leaving the white space around an element.
pub fn delete(text: &str, selector: &NodeSelector) -> Result<String, EditError> {
    let document = xml::parse(text, XmlLimits::NONE)?;
    let element = node::locate(&document, &selector.steps).map_err(|_| EditError::NoMatch)?;
    let range = match &selector.terminal {
        Terminal::Element if element == document.root_element() => {
            return Err(Conflict::Schema("a document needs its root element".into()).into());
        }
        Terminal::Element => element.range(),
        Terminal::Attribute(name) => {
            // With the one white space character that every attribute has before it.
            let range = node::attribute(element, name).ok_or(EditError::NoMatch)?.range();
            range.start - 1..range.end
        }
        Terminal::Namespaces => return Err(EditError::NoMatch),
    };
    let edited = xml::splice(text, range, "");
    if node::read(&xml::parse(&edited, XmlLimits::NONE)?, selector).is_some() {
        return Err(Conflict::CannotDelete("the URI would then select another node".into()).into());
    }
    Ok(edited)
}

fn put_element(
    document: &Document<'_>,
    steps: &[Step],
    body: &str,
    limits: XmlLimits,
) -> Result<Edited, EditError> {
    let (target, path) = steps.split_last().ok_or(EditError::NoMatch)?;
    let parent = node::locate(document, path).map_err(EditError::NoParent)?;
    let existing = node::matching(parent, target).next();
    let (text, start) = match existing {
        Some(old) => (xml::splice(document.input_text(), old.range(), body), old.range().start),
        None => insert(parent, target, body)?,
    };

    let edited = xml::parse(&text, limits).map_err(|conflict| match conflict {
        Conflict::NotWellFormed(cause) => {
            Conflict::NotXmlFragment(format!("with the body in place: {cause}"))
        }
        other => other,
    })?;
    let range = start..start + body.len();
    if !edited.descendants().any(|node| node.is_element() && node.range() == range) {
        return Err(Conflict::NotXmlFragment("the body must be exactly one element".into()).into());
    }
    if !node::locate(&edited, steps).is_ok_and(|element| element.range() == range) {
        return Err(not_selected().into());
    }
    Ok(Edited { text, created: existing.is_none() })
}

/// Places a new element by the rules of section 8.2.3. Returns the text and the element's offset.
fn insert(parent: Node<'_, '_>, target: &Step, body: &str) -> Result<(String, usize), Conflict> {
    if parent.is_root() {
        return Err(Conflict::CannotInsert("a document has only one root element".into()));
    }
    let mut siblings = node::named(parent, target);
    let offset = match target.position {
        None if target.name.is_none() => None,
        None => siblings.last().map(|last| last.range().end),
        Some(0) => return Err(not_selected()),
        Some(1) => siblings.next().map(|first| first.range().start),
        Some(position) => {
            let too_few = || {
                Conflict::CannotInsert(format!(
                    "position {position} needs {} elements before it",
                    position - 1
                ))
            };
            Some(siblings.nth(position - 2).ok_or_else(too_few)?.range().end)
        }
    };
    Ok(match offset {
        Some(at) => (xml::splice(parent.document().input_text(), at..at, body), at),
        None => xml::append_child(parent, body),
    })
}

fn put_attribute(
    document: &Document<'_>,
    steps: &[Step],
    name: &Name,
    body: &str,
    limits: XmlLimits,
) -> Result<Edited, EditError> {
    let element = node::locate(document, steps).map_err(EditError::NoParent)?;
    if xml::attribute_value(body).is_none() {
        let phrase = "the body must be one value in quotes, with < and & escaped";
        return Err(Conflict::NotXmlAttributeValue(phrase.into()).into());
    }
    let existing = node::attribute(element, name).map(|old| old.range_value());
    let end = xml::end_of_attributes(element);
    let text = match &existing {
        Some(value) => xml::splice(document.input_text(), value.start - 1..value.end + 1, body),
        None => xml::splice(document.input_text(), end..end, &format!(" {}={body}", spell(name, element))),
    };

    let edited = xml::parse(&text, limits).map_err(|conflict| match conflict {
        Conflict::NotWellFormed(cause) => Conflict::CannotInsert(cause),
        other => other,
    })?;
    let selected =
        node::locate(&edited, steps).ok().filter(|found| found.range().start == element.range().start);
    if selected.and_then(|found| node::attribute(found, name)).is_none() {
        return Err(not_selected().into());
    }
    Ok(Edited { text, created: existing.is_none() })
}

/// A new attribute's name on `element`, after a declaration if its namespace has no prefix there.
fn spell(name: &Name, element: Node<'_, '_>) -> String {
    let (Some(namespace), Some(prefix)) = (&name.namespace, &name.prefix) else { return name.local.clone() };
    if prefix == "xml" {
        return name.to_string();
    }
    if let Some(bound) =
        element.namespaces().filter(|binding| binding.uri() == namespace).find_map(roxmltree::Namespace::name)
    {
        return format!("{bound}:{}", name.local);
    }
    let mut free = prefix.clone();
    while element.lookup_namespace_uri(Some(&free)).is_some() {
        free.push('_');
    }
    format!("xmlns:{free}=\"{}\" {free}:{}", Escaped(namespace), name.local)
}

fn not_selected() -> Conflict {
    Conflict::CannotInsert("the URI would not select the body after the PUT".into())
}
