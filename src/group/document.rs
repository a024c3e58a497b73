//! A group document, with the facts that decide rights read from it once.

use bytes::Bytes;

use super::markup::{list_service, parse_id};
use super::members::Members;
use super::regroup::{self, Regrouping};
use super::rules::Rules;
use super::terms::Terms;
use super::view::{Redactions, View};
use super::{GroupId, Identity, redact, validate};
use crate::xcap::Conflict;
use crate::xcap::xml::{self, XmlLimits};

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
    terms: Terms,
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
        let id = parse_id(service, xml::attribute(service, "uri").unwrap_or_default())?;
        let (members, regrouping) = (Members::read(service), Regrouping::read(service)?);
        let redactions = redact::find(service, &id, &members, &regrouping);
        let (rules, terms) = (Rules::read(service), Terms::read(service));
        Ok(Self {
            text: text.into_bytes().into_boxed_slice().into(),
            id,
            members,
            rules,
            redactions,
            regrouping,
            terms,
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

    pub fn terms(&self) -> Terms {
        self.terms
    }

    /// This group without the mark of one temporary group.
    pub fn unmarked(&self, temporary: &GroupId) -> Result<Self, Conflict> {
        Self::stored(regroup::unmarked(self.text(), temporary)?)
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
        size_of::<Self>()
            + self.text.len()
            + self.members.footprint()
            + self.redactions.footprint()
            + self.rules.footprint()
    }
}
