//! A group document, with the facts that decide rights read from it once.

use std::ops::Range;

use bytes::Bytes;
use foldhash::HashSet;
use roxmltree::Node;

use super::ns::{GROUP_INFO, LIST_SERVICE};
use super::regroup::Regrouping;
use super::rules::{self, Rules};
use super::validate::{self, violated};
use super::view::{Redactions, View};
use super::{GroupId, Identity, redact};
use crate::xcap::Conflict;
use crate::xcap::xml::{self, Excerpt, XmlLimits};

/// How a new document is judged.
#[derive(Debug, Clone, Copy, Default)]
pub struct Checks {
    pub limits: XmlLimits,
    /// Refuse names in the 3GPP namespace that 3GPP does not define.
    pub strict: bool,
}

#[derive(Debug)]
pub struct Group {
    text: Bytes,
    id: GroupId,
    members: Members,
    rules: Rules,
    redactions: Redactions,
    regrouping: Regrouping,
}

impl Group {
    /// The XCAP `field` that holds the group's ID.
    pub const ID_FIELD: &str = "group/list-service/@uri";

    /// Reads a document from outside, which must be valid.
    pub fn checked(text: String, checks: Checks) -> Result<Self, Conflict> {
        Self::read(text, checks.limits, Some(checks))
    }

    /// Reads a document that was accepted earlier, perhaps under other rules than today's.
    pub fn stored(text: String) -> Result<Self, Conflict> {
        Self::foreign(text, XmlLimits::NONE)
    }

    /// Reads what facts it can from another server's document, which is not ours to judge.
    pub fn foreign(text: String, limits: XmlLimits) -> Result<Self, Conflict> {
        Self::read(text, limits, None)
    }

    fn read(text: String, limits: XmlLimits, checks: Option<Checks>) -> Result<Self, Conflict> {
        let document = xml::parse(&text, limits)?;
        if let Some(checks) = checks {
            validate::group(document.root_element(), checks.strict)?;
        }
        let service = list_service(document.root_element())?;
        if checks.is_some() {
            check_entries(service)?;
            check_rule_ids(service)?;
        }
        let id = parse_id(service, xml::attribute(service, "uri").unwrap_or_default())?;
        let (members, regrouping) = (Members::read(service), Regrouping::read(service)?);
        let redactions = redact::find(service, &id, &members, &regrouping);
        let rules = Rules::read(service);
        Ok(Self {
            text: text.into_bytes().into_boxed_slice().into(),
            id,
            members,
            rules,
            redactions,
            regrouping,
        })
    }

    pub fn id(&self) -> &GroupId {
        &self.id
    }

    pub fn bytes(&self) -> &Bytes {
        &self.text
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.text).unwrap_or_default()
    }

    pub fn regrouping(&self) -> &Regrouping {
        &self.regrouping
    }

    pub fn has_member(&self, identity: &Identity) -> bool {
        self.members.entries_of(identity).next().is_some()
    }

    /// Whether a rule lets this member see the other members.
    pub fn grants_list_to(&self, member: &Identity) -> bool {
        self.rules.grant_list_to(member)
    }

    /// The document as a reader may see it.
    pub fn render(&self, view: &View) -> Bytes {
        self.redactions.apply(
            &self.text,
            view,
            view.only.iter().flat_map(|reader| self.members.entries_of(reader)),
        )
    }

    /// Roughly the bytes of memory that it takes.
    pub fn footprint(&self) -> usize {
        let members: usize = self.members.0.iter().map(|(id, _)| id.as_str().len() + 56).sum();
        size_of::<Self>() + self.text.len() + members + self.redactions.footprint() + self.rules.footprint()
    }
}

/// The `list-service` under a `group` element.
pub fn list_service<'a, 'i>(root: Node<'a, 'i>) -> Result<Node<'a, 'i>, Conflict> {
    xml::child(root, LIST_SERVICE, "list-service")
        .ok_or_else(|| Conflict::Schema("<group> needs a <list-service>".into()))
}

/// The `entry` elements of a `list-service`.
pub(super) fn entries<'a, 'i>(service: Node<'a, 'i>) -> impl Iterator<Item = Node<'a, 'i>> {
    xml::children(service, LIST_SERVICE, "list").flat_map(|list| xml::children(list, LIST_SERVICE, "entry"))
}

/// Parses an ID that stands in `element`.
pub(super) fn parse_id<T: std::str::FromStr<Err = super::id::IdError>>(
    element: Node<'_, '_>,
    text: &str,
) -> Result<T, Conflict> {
    text.trim()
        .parse()
        .map_err(|error| violated(element, format_args!("{} is not a valid ID: {error}", Excerpt(text))))
}

/// The elements whose `uri` names an entry's member: the entry, then its IDs in other services.
fn names_of<'a, 'i>(entry: Node<'a, 'i>) -> impl Iterator<Item = Node<'a, 'i>> {
    std::iter::once(entry).chain(entry.children().filter(|child| is_service_id(*child)))
}

pub(super) fn is_service_id(node: Node<'_, '_>) -> bool {
    ["mcvideo-mcvideo-id", "mcdata-mcdata-id"].iter().any(|name| node.has_tag_name((GROUP_INFO, *name)))
}

fn check_entries(service: Node<'_, '_>) -> Result<(), Conflict> {
    let mut seen = HashSet::default();
    for entry in entries(service) {
        for element in names_of(entry) {
            let member: Identity = parse_id(element, xml::attribute(element, "uri").unwrap_or_default())?;
            if element == entry && !seen.insert(member.clone()) {
                return Err(violated(entry, format_args!("{member} is in the list twice")));
            }
        }
    }
    Ok(())
}

fn check_rule_ids(service: Node<'_, '_>) -> Result<(), Conflict> {
    let mut seen = HashSet::default();
    let repeated = rules::elements(service).find(|rule| !seen.insert(xml::attribute(*rule, "id")));
    repeated.map_or(Ok(()), |rule| Err(validate::invalid(rule, "another rule has this id")))
}

/// Each member's IDs with the range of its entry, sorted.
#[derive(Debug)]
pub(super) struct Members(Box<[(Identity, Range<usize>)]>);

impl Members {
    fn read(service: Node<'_, '_>) -> Self {
        let mut members: Vec<(Identity, Range<usize>)> = entries(service)
            .flat_map(|entry| {
                names_of(entry).filter_map(move |name| {
                    Some((xml::attribute(name, "uri")?.trim().parse().ok()?, entry.range()))
                })
            })
            .collect();
        members.sort_by(|(a, _), (b, _)| a.cmp(b));
        members.dedup();
        Self(members.into())
    }

    /// The entries that name `identity`, in document order.
    pub fn entries_of(&self, identity: &Identity) -> impl Iterator<Item = Range<usize>> {
        let first = self.0.partition_point(|(member, _)| member < identity);
        self.0
            .iter()
            .skip(first)
            .take_while(move |(member, _)| member == identity)
            .map(|(_, entry)| entry.clone())
    }
}
