//! The elements that tie temporary groups and their constituents together (TS 24.481 7.2.8).

use std::collections::BTreeSet;
use std::fmt::Write;

use roxmltree::Node;

use super::markup::{MARK_NAMES, TEMPORARY_NAMES, is_mark, is_temporary, list_service, parse_id};
use super::ns::{GROUP_INFO, LIST_SERVICE};
use super::terms::Terms;
use super::{GroupId, Identity, WrittenId};
use crate::xcap::selector::{Step, Terminal};
use crate::xcap::xml::{self, Escaped, XmlLimits};
use crate::xcap::{Conflict, NodeSelector, node, uri};

pub(super) const TEMPORARY_ID: &str = "temporary-MCPTT-group-ID";
pub(super) const REQUESTOR: &str = "temporary-MCPTT-group-requestor";

/// A group's part in temporary groups.
#[derive(Debug, Clone, Default)]
pub struct Regrouping {
    pub temporary: Option<Temporary>,
    pub marks: Vec<Mark>,
    /// How much of the document the marks are.
    pub mark_bytes: usize,
}

/// What makes a group temporary. Its marks repeat all of it, so none of it can change.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Temporary {
    pub constituents: Vec<GroupId>,
    pub written_constituents: Vec<WrittenId>,
    terms: Terms,
    /// It states its constituents or one of its terms twice, so that readers may disagree on them.
    has_repeats: bool,
    meaning: Meaning,
}

/// The note on a constituent that it is part of a temporary group.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Mark {
    pub temporary: GroupId,
    pub written: WrittenId,
    pub requestor: Option<Identity>,
    meaning: Meaning,
}

/// A digest of elements that ignores prefixes, attribute order, comments and layout, so that a
/// client may write a document back in its own style.
type Meaning = Vec<u8>;

impl Regrouping {
    pub(super) fn read(service: Node<'_, '_>) -> Result<Self, Conflict> {
        let marks = || service.children().filter(|child| is_mark(*child));
        Ok(Self {
            temporary: Temporary::read(service)?,
            marks: marks().map(Mark::read).collect::<Result<_, _>>()?,
            mark_bytes: marks().map(|mark| mark.range().len()).sum(),
        })
    }

    /// The groups that a temporary group combines. Any other group has none.
    pub fn constituents(&self) -> &[GroupId] {
        self.temporary.as_ref().map_or(&[], |temporary| &temporary.constituents)
    }

    pub fn written_constituents(&self) -> &[WrittenId] {
        self.temporary.as_ref().map_or(&[], |temporary| &temporary.written_constituents)
    }

    /// What keeps these from being the elements of the temporary group `id`.
    pub fn flaw_as_temporary(&self, id: &GroupId) -> Option<String> {
        let (constituents, mut seen) = (self.constituents(), BTreeSet::new());
        if !self.marks.is_empty() {
            Some("a temporary group cannot have a regroup mark".into())
        } else if self.temporary.as_ref().is_some_and(|temporary| temporary.has_repeats) {
            Some("a temporary group has one <on-network-temporary>, and states its priority and each protection once".into())
        } else if constituents.len() < 2 {
            Some("<on-network-temporary> must name at least two constituents".into())
        } else if constituents.contains(id) {
            Some("a temporary group cannot be its own constituent".into())
        } else {
            let repeated = constituents.iter().find(|id| !seen.insert(*id))?;
            Some(format!("the constituent {repeated} is named twice"))
        }
    }

    pub fn mark_of(&self, temporary: &GroupId) -> Option<&Mark> {
        self.marks.iter().find(|mark| mark.temporary == *temporary)
    }
}

impl Temporary {
    fn read(service: Node<'_, '_>) -> Result<Option<Self>, Conflict> {
        let elements: Vec<_> = service.children().filter(|child| is_temporary(*child)).collect();
        let Some(first) = elements.first() else { return Ok(None) };
        let written_constituents = constituents(*first)?;
        Ok(Some(Self {
            constituents: written_constituents.iter().map(|written| written.id.clone()).collect(),
            written_constituents,
            terms: Terms::read(service),
            has_repeats: elements.len() > 1 || Terms::are_repeated(service),
            meaning: meaning(&elements),
        }))
    }
}

impl Mark {
    pub(super) fn read(element: Node<'_, '_>) -> Result<Self, Conflict> {
        constituents(element)?;
        let written: WrittenId =
            parse_id(element, xml::attribute(element, TEMPORARY_ID).unwrap_or_default())?;
        Ok(Self {
            temporary: written.id.clone(),
            written,
            requestor: xml::attribute(element, REQUESTOR)
                .map(|requestor| parse_id(element, requestor))
                .transpose()?,
            meaning: meaning(&[element]),
        })
    }

    /// The element that marks each constituent of a temporary group.
    pub fn element(
        temporary: &WrittenId,
        requestor: &Identity,
        constituents: &[WrittenId],
        terms: Terms,
    ) -> String {
        let mut xml = format!(
            "<mcpttgi:on-network-regrouped xmlns:mcpttgi=\"{GROUP_INFO}\" {TEMPORARY_ID}=\"{}\" {REQUESTOR}=\"{}\"><mcpttgi:constituent-MCPTT-group-IDs>",
            Escaped(temporary.as_written()),
            Escaped(requestor.as_str())
        );
        for id in constituents {
            let _ = write!(
                xml,
                "<mcpttgi:constituent-MCPTT-group-ID>{}</mcpttgi:constituent-MCPTT-group-ID>",
                Escaped(id.as_written())
            );
        }
        xml + "</mcpttgi:constituent-MCPTT-group-IDs>"
            + &terms.elements("")
            + "</mcpttgi:on-network-regrouped>"
    }

    /// What follows a constituent's document selector in the address of a mark.
    pub fn address(temporary: &WrittenId) -> String {
        let id = Escaped(temporary.as_written()).to_string();
        format!(
            "/~~/group/list-service/mcpttgi:on-network-regrouped%5B@{TEMPORARY_ID}=%22{}%22%5D?xmlns(mcpttgi={GROUP_INFO})",
            uri::encode(&id)
        )
    }

    /// The temporary group whose mark `selector` addresses, if that is what it does.
    pub fn addressed_by(selector: &NodeSelector) -> Option<WrittenId> {
        let is = |step: &Step, namespace: &str, names: &[&str]| {
            let name = step.name.as_ref().filter(|_| step.position.is_none());
            name.is_some_and(|name| {
                name.namespace.as_deref() == Some(namespace) && names.contains(&name.local.as_str())
            })
        };
        let ([group, service, mark], Terminal::Element) = (selector.steps.as_slice(), &selector.terminal)
        else {
            return None;
        };
        let (attribute, id) = mark.attribute.as_ref()?;
        let matches = is(group, LIST_SERVICE, &["group"])
            && is(service, LIST_SERVICE, &["list-service"])
            && is(mark, GROUP_INFO, &MARK_NAMES);
        id.parse().ok().filter(|_| matches && attribute.local == TEMPORARY_ID)
    }
}

/// A group's text with elements added at the end of its `list-service`.
pub fn appended(text: &str, elements: &str) -> Result<String, Conflict> {
    let document = xml::parse(text, XmlLimits::NONE)?;
    Ok(xml::append_child(list_service(document.root_element())?, elements).0)
}

/// The marks in a group's text, in a form that can stand in any other.
pub fn marks_in(text: &str) -> Result<String, Conflict> {
    let document = xml::parse(text, XmlLimits::NONE)?;
    Ok(list_service(document.root_element())?
        .children()
        .filter(|child| is_mark(*child))
        .map(xml::standalone)
        .collect())
}

/// A group's text without the marks of these temporary groups.
pub fn unmarked(text: &str, temporary: &[&GroupId]) -> Result<String, Conflict> {
    let document = xml::parse(text, XmlLimits::NONE)?;
    let is_target = |child: &Node<'_, '_>| {
        is_mark(*child) && Mark::read(*child).is_ok_and(|mark| temporary.contains(&&mark.temporary))
    };
    let marks = list_service(document.root_element())?.children().rev().filter(is_target);
    Ok(marks.fold(text.to_owned(), |text, mark| xml::splice(&text, mark.range(), "")))
}

/// Whether a body could bring a mark or a temporary element into a document. A name cannot be escaped,
/// so only a DTD or another encoding could hide one.
pub fn may_be_in(body: &[u8]) -> bool {
    let mut signs = MARK_NAMES.iter().chain(&TEMPORARY_NAMES).chain(&["<!DOCTYPE", "\0"]);
    str::from_utf8(body).ok().is_none_or(|text| signs.any(|sign| text.contains(sign)))
}

/// Whether a selector could lead to a mark or a temporary element, or into one.
pub fn may_be_at(selector: &NodeSelector) -> bool {
    let is_theirs = |name: &str| MARK_NAMES.contains(&name) || TEMPORARY_NAMES.contains(&name);
    selector.steps.get(2).is_some_and(|step| step.name.as_ref().is_none_or(|name| is_theirs(&name.local)))
}

/// Whether it does lead to a mark in this text, or into one.
pub fn is_mark_at(text: &str, selector: &NodeSelector) -> bool {
    let is_at = |steps| Some(is_mark(node::locate(&xml::parse(text, XmlLimits::NONE).ok()?, steps).ok()?));
    may_be_at(selector) && selector.steps.get(..3).and_then(is_at) == Some(true)
}

fn constituents(parent: Node<'_, '_>) -> Result<Vec<WrittenId>, Conflict> {
    xml::children(parent, GROUP_INFO, "constituent-MCPTT-group-IDs")
        .flat_map(|ids| xml::children(ids, GROUP_INFO, "constituent-MCPTT-group-ID"))
        .map(|id| parse_id(id, &xml::text(id)))
        .collect()
}

fn meaning(elements: &[Node<'_, '_>]) -> Meaning {
    let mut digest = aws_lc_rs::digest::Context::new(&aws_lc_rs::digest::SHA256);
    for element in elements.iter().flat_map(Node::descendants).filter(Node::is_element) {
        let mut attributes: Vec<_> =
            element.attributes().map(|a| (a.namespace(), a.name(), a.value())).collect();
        attributes.sort_unstable();
        let facts = (element.tag_name(), attributes, xml::text(element), xml::elements(element).count());
        digest.update(format!("{facts:?}").as_bytes());
    }
    digest.finish().as_ref().to_vec()
}
