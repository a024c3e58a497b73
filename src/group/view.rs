//! Cut-down views of a group. A view is the stored text with ranges left out, found when the
//! document is read, so making one costs a copy and no parsing.
//!
//! A member can show in more places than the list: in a rule's identities, in a comment, in an
//! extension. Each such place is cut for a reader who may not know that member.

use std::ops::Range;

use bytes::Bytes;
use percent_encoding::percent_decode_str;
use roxmltree::Node;

use super::document::{self, Members};
use super::ns::{LIST_SERVICE, POLICY};
use super::regroup::{self, Regrouping};
use super::{Identity, rules};
use crate::xcap::xml;

/// What a reader may see of a group.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct View {
    /// The one member that the reader may know of. `None` shows them all.
    pub only: Option<Identity>,
    /// Whether to leave out the `list` element altogether.
    pub without_list: bool,
    /// For an untrusted partner: also leave out whatever might name somebody in free text.
    pub sealed: bool,
}

impl View {
    pub const WHOLE: Self = Self { only: None, without_list: false, sealed: false };
}

#[derive(Debug)]
pub(super) struct Redactions {
    /// In document order, an outer cut before those inside it.
    cuts: Box<[Cut]>,
    /// The entries of a temporary group that name its constituents, which are no secret.
    public_entries: Box<[Range<usize>]>,
}

#[derive(Debug)]
struct Cut {
    range: Range<usize>,
    kind: Kind,
}

#[derive(Debug)]
enum Kind {
    List,
    ListContent,
    /// It stays only for a reader who is one of these.
    About(Box<[Identity]>),
    /// It goes from a sealed view, unless the reader is this one.
    Sensitive(Option<Identity>),
}

impl Redactions {
    pub fn find(service: Node<'_, '_>, members: &Members, regrouping: &Regrouping) -> Self {
        let mut finder = Finder { members, regrouping, service: service.range(), cuts: Vec::new() };
        for list in xml::children(service, LIST_SERVICE, "list") {
            finder.cut(list, Kind::List);
            finder.cuts.extend(xml::content(list).map(|range| Cut { range, kind: Kind::ListContent }));
        }
        rules::elements(service).for_each(|rule| finder.rule(rule));
        finder.mentions(service.document().root());
        finder.cuts.sort_by_key(|cut| (cut.range.start, std::cmp::Reverse(cut.range.end)));

        let is_public =
            |entry: &Node<'_, '_>| entry.attribute("uri").is_some_and(|uri| regrouping.has_constituent(uri));
        Self {
            cuts: finder.cuts.into(),
            public_entries: document::entries(service).filter(is_public).map(|entry| entry.range()).collect(),
        }
    }

    pub fn apply(&self, text: &Bytes, members: &Members, view: &View) -> Bytes {
        if *view == View::WHOLE {
            return text.clone();
        }
        let part = |range: Range<usize>| text.get(range).unwrap_or_default();
        let mut shown = Vec::with_capacity(text.len().min(4096));
        let mut position = 0;
        for cut in self.cuts.iter().filter(|cut| cut.kind.applies(view)) {
            if cut.range.start < position {
                continue;
            }
            shown.extend_from_slice(part(position..cut.range.start));
            position = cut.range.end;
            if let (Kind::ListContent, Some(reader)) = (&cut.kind, &view.only) {
                let mut kept: Vec<_> =
                    members.entries_of(reader).chain(self.public_entries.iter().cloned()).collect();
                kept.sort_by_key(|entry| entry.start);
                kept.dedup();
                for entry in kept {
                    shown.extend_from_slice(part(with_indentation(text, entry)));
                }
                position = with_indentation(text, position..position).start;
            }
        }
        shown.extend_from_slice(part(position..text.len()));
        shown.into()
    }

    pub fn footprint(&self) -> usize {
        let names = |cut: &Cut| {
            if let Kind::About(names) = &cut.kind {
                names.iter().map(|name| name.as_str().len() + 32).sum()
            } else {
                0
            }
        };
        self.cuts.iter().map(|cut| size_of::<Cut>() + names(cut)).sum::<usize>()
            + size_of_val(&*self.public_entries)
    }
}

impl Kind {
    fn applies(&self, view: &View) -> bool {
        match self {
            Self::List => view.without_list,
            Self::ListContent => view.only.is_some(),
            Self::About(names) => view.only.as_ref().is_some_and(|reader| !names.contains(reader)),
            Self::Sensitive(name) => view.sealed && *name != view.only,
        }
    }
}

/// A range widened over the white space before it, so that blank lines do not count what was cut.
fn with_indentation(text: &[u8], range: Range<usize>) -> Range<usize> {
    text.get(..range.start).unwrap_or_default().trim_ascii_end().len()..range.end
}

struct Finder<'g> {
    members: &'g Members,
    regrouping: &'g Regrouping,
    service: Range<usize>,
    cuts: Vec<Cut>,
}

impl Finder<'_> {
    fn cut(&mut self, node: Node<'_, '_>, kind: Kind) {
        self.cut_range(node, node.range(), kind);
    }

    fn cut_range(&mut self, within: Node<'_, '_>, range: Range<usize>, kind: Kind) {
        self.cuts
            .push(Cut { range: with_indentation(within.document().input_text().as_bytes(), range), kind });
    }

    /// Cuts a rule so that it names only the reader, and still means the same for the reader.
    fn rule(&mut self, rule: Node<'_, '_>) {
        let named =
            |element: Node<'_, '_>| element.attribute("id").and_then(|id| id.trim().parse::<Identity>().ok());
        for identity in rule.descendants().filter(|node| node.has_tag_name((POLICY, "identity"))) {
            if xml::elements(identity).all(|child| child.has_tag_name((POLICY, "one"))) {
                self.cut(rule, Kind::About(xml::elements(identity).filter_map(named).collect()));
            }
            for element in identity.descendants().filter(|node| node.has_attribute("id")) {
                self.cut(element, Kind::About(named(element).into_iter().collect()));
            }
        }
    }

    /// Cuts whatever spells a member's ID outside the list.
    fn mentions(&mut self, parent: Node<'_, '_>) {
        for node in parent.children() {
            if node.is_element() {
                self.attributes(node);
                let is_list = parent.range() == self.service && node.has_tag_name((LIST_SERVICE, "list"));
                if !is_list {
                    self.mentions(node);
                }
            } else if node.is_text() {
                if let Some(kind) = self.mentioned(node.text().unwrap_or_default()) {
                    self.cut(parent, kind);
                }
            } else {
                let kind = self.mentioned(xml::source(node));
                self.cut(node, kind.unwrap_or(Kind::Sensitive(None)));
            }
        }
    }

    fn attributes(&mut self, element: Node<'_, '_>) {
        let is_service = element.range() == self.service;
        let is_frame =
            element.range().contains(&self.service.start) || element.has_tag_name((LIST_SERVICE, "list"));
        for attribute in element.attributes() {
            match (attribute.name(), attribute.namespace()) {
                ("uri", None) if is_service => {}
                (regroup::TEMPORARY_ID, None) if regroup::is_mark(element) => {}
                (regroup::REQUESTOR, None) if regroup::is_mark(element) => {
                    self.cut_range(
                        element,
                        attribute.range(),
                        Kind::Sensitive(attribute.value().trim().parse().ok()),
                    );
                }
                _ => {
                    if let Some(kind) = self.mentioned(attribute.value()) {
                        self.cut_range(
                            element,
                            if is_frame { attribute.range() } else { element.range() },
                            kind,
                        );
                    }
                }
            }
        }
    }

    /// The cut that `text` needs, if it spells any member's ID.
    fn mentioned(&self, text: &str) -> Option<Kind> {
        if !text.contains([':', '@', '%']) {
            return None;
        }
        let decoded = percent_decode_str(text).decode_utf8_lossy();
        let words =
            decoded.split(|c: char| c.is_whitespace() || "<>\"',;()[]/=?".contains(c)).chain([text.trim()]);
        let mut named: Vec<Identity> = words
            .map(|word| word.trim_end_matches(['.', '!', ':', '-']))
            .flat_map(|word| {
                [word.parse(), format!("sip:{}", word.rsplit(':').next().unwrap_or(word)).parse()]
            })
            .flatten()
            .filter(|identity: &Identity| {
                self.members.entries_of(identity).next().is_some()
                    && !self.regrouping.has_constituent(identity.as_str())
            })
            .collect();
        named.dedup();
        match named.len() {
            0 => None,
            1 => Some(Kind::About(named.into())),
            _ => Some(Kind::About(Box::default())),
        }
    }
}
