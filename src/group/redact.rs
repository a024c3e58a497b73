//! Finds what views must leave out of a document.
//!
//! A member can show in more places than the list: in a rule's identities, in a comment, in an
//! extension. A sealed view cuts every name in such places, a member's or not, as otherwise a partner
//! could write guesses into its own mark and see which of them vanish.

use std::cmp::Reverse;
use std::ops::Range;

use foldhash::{HashMap, HashSet};
use percent_encoding::percent_decode_str;
use roxmltree::Node;

use super::markup;
use super::members::Members;
use super::ns::{GROUP_INFO, LIST_SERVICE, POLICY};
use super::regroup::{self, Regrouping};
use super::view::{Cut, Kind, Redactions, indentation_start};
use super::{GroupId, Identity, rules};
use crate::xcap::xml;

pub(super) fn find(
    service: Node<'_, '_>,
    id: &GroupId,
    members: &Members,
    regrouping: &Regrouping,
) -> Redactions {
    let groups: HashSet<&str> =
        regrouping.constituents().iter().map(|constituent| constituent.as_str()).collect();
    let is_public = |entry: &Node<'_, '_>| {
        !groups.is_empty() && identity_in(*entry, "uri").is_some_and(|id| groups.contains(id.as_str()))
    };
    let public_entries = markup::entries(service).filter(is_public).map(|entry| entry.range()).collect();

    let mut finder = Finder { service, id, members, groups, widened: HashMap::default(), cuts: Vec::new() };
    for list in xml::children(service, LIST_SERVICE, "list") {
        finder.cut(list.range(), Kind::List);
        finder.cuts.extend(xml::content(list).map(|range| Cut { range, kind: Kind::ListContent }));
    }
    rules::elements(service).for_each(|rule| finder.rule(rule));
    finder.mentions(service.document().root(), false);
    finder.cuts.sort_by_key(|cut| (cut.range.start, Reverse(cut.range.end)));
    Redactions { cuts: finder.cuts.into(), public_entries }
}

fn identity_in(element: Node<'_, '_>, attribute: &str) -> Option<Identity> {
    xml::attribute(element, attribute)?.trim().parse().ok()
}

struct Finder<'a, 'i> {
    service: Node<'a, 'i>,
    id: &'a GroupId,
    members: &'a Members,
    /// The constituents of a temporary group.
    groups: HashSet<&'a str>,
    /// The start of the white space before each offset, as one node may be cut many times.
    widened: HashMap<usize, usize>,
    cuts: Vec<Cut>,
}

impl<'a, 'i> Finder<'a, 'i> {
    fn cut(&mut self, range: Range<usize>, kind: Kind) {
        let text = self.service.document().input_text().as_bytes();
        let start = *self.widened.entry(range.start).or_insert_with(|| indentation_start(text, range.start));
        self.cuts.push(Cut { range: start..range.end, kind });
    }

    /// Cuts a rule so that it names only the reader, and still means the same for the reader.
    fn rule(&mut self, rule: Node<'_, '_>) {
        let conditions = xml::children(rule, POLICY, "conditions");
        for identity in conditions.flat_map(|conditions| xml::children(conditions, POLICY, "identity")) {
            if xml::elements(identity).all(|child| child.has_tag_name((POLICY, "one"))) {
                self.cut(
                    rule.range(),
                    Kind::About(xml::elements(identity).filter_map(|one| identity_in(one, "id")).collect()),
                );
            }
            for element in identity.descendants().filter(|node| xml::attribute(*node, "id").is_some()) {
                self.cut(element.range(), Kind::About(identity_in(element, "id").into_iter().collect()));
            }
        }
    }

    /// Cuts whatever spells somebody's ID where that is not its job.
    fn mentions(&mut self, parent: Node<'a, 'i>, is_in_mark: bool) {
        let holds = |name| parent.has_tag_name((GROUP_INFO, name));
        for node in parent.children() {
            if node.is_element() {
                let is_in_mark = is_in_mark || (parent == self.service && regroup::is_mark(node));
                self.attributes(node);
                self.mentions(node, is_in_mark);
            } else if !node.is_text() {
                self.cut(node.range(), Kind::Sensitive(None));
                self.names(xml::source(node), node.range(), false);
            } else if !(is_in_mark && holds("constituent-MCPTT-group-ID")) {
                // These name an alias or a server, which a partner's user needs to know.
                let is_no_person = !is_in_mark && (holds("uri-entry") || holds("audio-mixing-entity"));
                self.names(node.text().unwrap_or_default(), parent.range(), !is_no_person);
            }
        }
    }

    fn attributes(&mut self, element: Node<'a, 'i>) {
        let is_list = |node: Node<'a, 'i>| {
            node.parent() == Some(self.service) && node.has_tag_name((LIST_SERVICE, "list"))
        };
        let is_entry = |node: Node<'a, 'i>| node.parent().is_some_and(is_list);
        let has_own_uri = element == self.service
            || is_entry(element)
            || (markup::is_service_id(element) && element.parent().is_some_and(is_entry));
        let is_mark = element.parent() == Some(self.service) && regroup::is_mark(element);
        // These elements hold the rest, so only the attribute goes.
        let is_frame =
            has_own_uri || is_mark || is_list(element) || element == self.service.document().root_element();
        for attribute in element.attributes() {
            match (attribute.name(), attribute.namespace()) {
                ("uri", None) if has_own_uri => {}
                (regroup::TEMPORARY_ID, None) if is_mark => {}
                (regroup::REQUESTOR, None) if is_mark => {
                    self.cut(attribute.range(), Kind::Sensitive(attribute.value().trim().parse().ok()));
                }
                _ => self.names(
                    attribute.value(),
                    if is_frame { attribute.range() } else { element.range() },
                    true,
                ),
            }
        }
    }

    /// Cuts `range` for those who may not know the members in `text`, and with `seals`, anybody in it.
    fn names(&mut self, text: &str, range: Range<usize>, seals: bool) {
        if !text.contains([':', '@', '%']) {
            return;
        }
        let decoded = percent_decode_str(text).decode_utf8_lossy();
        let words =
            decoded.split(|c: char| c.is_whitespace() || "<>\"',;()[]/=?".contains(c)).chain([text.trim()]);
        let named: Vec<Identity> = words
            .map(|word| word.trim_end_matches(['.', '!', ':', '-']))
            .flat_map(|word| {
                [word.parse(), format!("sip:{}", word.rsplit(':').next().unwrap_or(word)).parse()]
            })
            .flatten()
            .filter(|name: &Identity| {
                name.as_str() != self.id.as_str() && !self.groups.contains(name.as_str())
            })
            .collect();
        let is_member = |name: &&Identity| self.members.entries_of(name).next().is_some();
        let is_person = |name: &&Identity| name.sip_parts().is_some() || name.as_str().starts_with("tel:");
        let (members, people) =
            (Named::among(named.iter().filter(is_member)), Named::among(named.iter().filter(is_person)));
        if let Some(Named(only)) = members {
            self.cut(range.clone(), Kind::About(only.into_iter().collect()));
        }
        if let Some(Named(only)) = people.filter(|_| seals) {
            self.cut(range, Kind::Sensitive(only));
        }
    }
}

/// Somebody is named. It holds who, if that is one person alone.
struct Named(Option<Identity>);

impl Named {
    fn among<'n>(mut names: impl Iterator<Item = &'n Identity>) -> Option<Self> {
        let first = names.next()?;
        Some(Self(names.all(|other| other == first).then(|| first.clone())))
    }
}
