//! A group document, with the facts that decide rights read from it once.

mod abridged;

use std::ops::Range;
use std::time::SystemTime;

use bytes::Bytes;
use roxmltree::Node;

use super::calling::{Calling, SessionType};
use super::gmop::Proposal;
use super::markup::{list_service, parse_id};
use super::members::Members;
use super::ns::LIST_SERVICE;
use super::regroup::{self, Regrouping};
use super::rules::{Permission, Rules, When};
use super::terms::Terms;
use super::view::{Redactions, View};
use super::{GroupId, Identity, WrittenId, redact, validate};
use crate::xcap::xml::{self, XmlLimits};
use crate::xcap::{Conflict, ETag};

/// How a new document is judged.
#[derive(Debug, Clone, Copy, Default)]
pub struct Checks {
    pub limits: XmlLimits,
    /// Refuse what the schemas forbid, even where its meaning is plain.
    pub strict: bool,
    /// The document may be of 2016 though it has no name of that generation.
    pub was_2016: bool,
}

#[derive(Debug)]
#[repr(C)] // In the order in which a read needs them, so that it waits for few lines of memory.
pub struct Group {
    text: Bytes,
    members: Members,
    rules: Rules,
    redactions: Redactions,
    id: WrittenId,
    regrouping: Regrouping,
    terms: Terms,
    calling: Calling,
    is_of_2016: bool,
    has_list: bool,
    /// The content of its list.
    list: Option<Range<usize>>,
    /// It has no more nodes than this.
    nodes: usize,
    /// The checks that this very text has passed.
    passed: Option<Checks>,
}

impl Group {
    /// The XCAP `field` that holds the group's ID.
    pub const ID_FIELD: &str = "group/list-service/@uri";

    /// Reads a document from outside, which must be valid.
    pub fn checked(text: String, checks: Checks) -> Result<Self, Conflict> {
        let group =
            Self::read(text, checks.limits, |root| validate::group(root, checks.strict, checks.was_2016))?;
        Ok(Self { passed: Some(checks), ..group })
    }

    /// Reads a document that was accepted earlier, perhaps under other rules than today's.
    pub fn stored(text: String) -> Result<Self, Conflict> {
        Self::foreign(text, XmlLimits::NONE)
    }

    /// Reads what facts it can from another server's document, which is not ours to judge.
    pub fn foreign(text: String, limits: XmlLimits) -> Result<Self, Conflict> {
        Self::read(text, XmlLimits { is_exact: false, ..limits }, |_| Ok(()))
    }

    /// Reads a document for another server to judge, as long as there is no doubt which group it is.
    pub fn single(text: String, limits: XmlLimits) -> Result<Self, Conflict> {
        Self::read(text, limits, |root| validate::only_service(root).map(drop))
    }

    /// Reads another server's document, which must be plain enough for its members to be hidden.
    pub fn redactable(text: String, limits: XmlLimits) -> Result<Self, Conflict> {
        Self::read(text, limits, validate::outline)
    }

    fn read(
        text: String,
        limits: XmlLimits,
        judge: impl FnOnce(Node<'_, '_>) -> Result<(), Conflict>,
    ) -> Result<Self, Conflict> {
        let document = xml::parse(&text, limits)?;
        judge(document.root_element())?;
        let service = list_service(document.root_element())?;
        let id: WrittenId = parse_id(service, xml::attribute(service, "uri").unwrap_or_default())?;
        let (members, regrouping) = (Members::read(service), Regrouping::read(service)?);
        let redactions = redact::find(service, &id.id, &members, &regrouping);
        let (rules, terms) = (Rules::read(service), Terms::read(service));
        let (calling, is_of_2016) = (Calling::read(service), validate::is_of_2016(service));
        let list = xml::child(service, LIST_SERVICE, "list");
        Ok(Self {
            has_list: list.is_some(),
            list: list.and_then(xml::content),
            nodes: document.descendants().len(),
            passed: None,
            text: text.into_bytes().into_boxed_slice().into(),
            id,
            members,
            rules,
            redactions,
            regrouping,
            terms,
            calling,
            is_of_2016,
        })
    }

    pub fn id(&self) -> &GroupId {
        &self.id.id
    }

    pub fn written_id(&self) -> &WrittenId {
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

    pub fn calling(&self) -> Calling {
        self.calling
    }

    /// Whether it is of the first generation, which has other names and other ranges.
    pub fn is_of_2016(&self) -> bool {
        self.is_of_2016
    }

    /// This group with marks, in place of any that it has of the same temporary groups.
    pub fn marked(&self, marks: &[Proposal]) -> Result<Self, Conflict> {
        let temporary: Vec<_> = marks.iter().map(|placed| &placed.mark.temporary).collect();
        let elements: String = marks.iter().map(|placed| placed.element.as_str()).collect();
        Self::stored(regroup::appended(&regroup::unmarked(self.text(), &temporary)?, &elements)?)
    }

    /// This group with the marks that `today`'s version has, in place of its own.
    pub fn with_marks_of(self, today: Option<&Self>) -> Result<Self, Conflict> {
        if self.regrouping.marks == today.map_or(&[][..], |today| &today.regrouping.marks) {
            return Ok(self);
        }
        let own: Vec<_> = self.regrouping.marks.iter().map(|mark| &mark.temporary).collect();
        let marks = today.map(|today| regroup::marks_in(today.text())).transpose()?.unwrap_or_default();
        Self::stored(regroup::appended(&regroup::unmarked(self.text(), &own)?, &marks)?)
    }

    /// This group without the mark of one temporary group.
    pub fn unmarked(&self, temporary: &GroupId) -> Result<Self, Conflict> {
        Self::stored(regroup::unmarked(self.text(), &[temporary])?)
    }

    pub fn has_member(&self, identity: &Identity) -> bool {
        self.members.entries_of(identity).next().is_some()
    }

    pub fn members(&self) -> impl Iterator<Item = &Identity> {
        self.members.iter()
    }

    pub fn has_list(&self) -> bool {
        self.has_list
    }

    /// The IDs in each entry of its list.
    pub fn entries(&self) -> impl Iterator<Item = Vec<&Identity>> {
        self.members.by_entry().into_values()
    }

    /// Its members that `other` does not have.
    pub fn members_beyond(&self, other: Option<&Self>) -> Vec<Identity> {
        self.members.beyond(other.map(|other| &other.members))
    }

    /// Whether a rule lets this member see the other members.
    pub(super) fn grants_list_to(&self, member: &Identity, when: When) -> bool {
        self.rules.grant(Permission::SeeList, member, when)
    }

    /// The members whom a rule lets see the others at present.
    pub fn members_who_see_list(&self) -> Vec<&Identity> {
        let mut members: Vec<_> =
            self.members().filter(|member| self.grants_list_to(member, When::Now)).collect();
        members.dedup();
        members
    }

    /// Whether somebody is a member whom a rule lets join its call, or begin one if it is prearranged.
    pub fn may_be_called_by(&self, user: &Identity) -> bool {
        let permission = match self.calling.session_type.unwrap_or_default() {
            SessionType::Chat => Permission::Join,
            SessionType::Prearranged => Permission::Initiate,
        };
        self.has_member(user) && self.rules.grant(permission, user, When::Now)
    }

    /// The times at which a member's view may change by itself, in order.
    pub fn turns(&self) -> &[SystemTime] {
        self.rules.turns()
    }

    /// The document as a reader may see it.
    pub fn render(&self, view: &View) -> Bytes {
        self.redactions.apply(
            &self.text,
            view,
            view.only.iter().flat_map(|reader| self.members.entries_of(reader)),
        )
    }

    /// The ETag of a view. It is the document's own `etag` if the view shows the same as the `usual`
    /// one, and otherwise differs, so that a conditional GET notices when a reader's rights change.
    pub fn tag_of(&self, view: &View, usual: &View, etag: &ETag) -> ETag {
        if view == usual || self.render(view) == self.render(usual) {
            etag.clone()
        } else {
            etag.of_view(view.label())
        }
    }

    /// Roughly the bytes of memory that it takes.
    pub fn footprint(&self) -> usize {
        size_of::<Self>()
            + 2 * self.id.as_written().len()
            + self.text.len()
            + self.members.footprint()
            + self.redactions.footprint()
            + self.rules.footprint()
    }
}
