//! Finds what views must leave out of a document.
//!
//! A member can show in more places than the list: in a rule's identities, in a comment, in an
//! extension. A member's view loses whatever names another member. A sealed view keeps only what is
//! known to be safe: elements and attributes of the schemas, where they belong, with valid values,
//! and no free text that resembles an ID.
//!
//! What is cut from a mark never depends on who the members are, or a partner could write guesses
//! into its own mark and see which of them vanish.

use std::cell::OnceCell;
use std::cmp::Reverse;
use std::ops::Range;

use foldhash::{HashMap, HashSet};
use roxmltree::{Attribute, NS_XML_URI, Node};

use super::members::Members;
use super::mentions::{self, Mentions};
use super::ns::{self, GROUP_INFO, LIST_SERVICE, OMA_EXTENSIONS, OMA_POLICY, POLICY};
use super::regroup::{self, Regrouping};
use super::schema::{self, Content};
use super::value::{SHORT, Value};
use super::view::{Cut, Kind, Redactions, indentation_start};
use super::{GroupId, Identity, elements, markup, rules};
use crate::xcap::xml;

/// A member has an ID in each of three services.
const ALIASES: usize = 3;
const MOST_SEARCHED: usize = 64;

pub(super) fn find(
    service: Node<'_, '_>,
    id: &GroupId,
    members: &Members,
    regrouping: &Regrouping,
) -> Redactions {
    let constituents: HashSet<_> = regrouping.constituents().iter().map(|id| &**id).collect();
    let is_constituent = |entry: &Node<'_, '_>| {
        !constituents.is_empty() && identity_in(*entry, "uri").is_some_and(|uri| constituents.contains(&*uri))
    };
    let public_entries = markup::entries(service).filter(is_constituent).map(|entry| entry.range()).collect();

    let mentions = Mentions::new(members, constituents.iter().copied().chain([&**id]).collect());
    let mut finder = Finder {
        service,
        mentions,
        members,
        by_entry: OnceCell::new(),
        lose_conditions: None,
        in_namespaces: HashMap::default(),
        widened: HashMap::default(),
        marks: service.children().filter(|child| markup::is_mark(*child)).map(|mark| mark.range()).collect(),
        cuts: Vec::new(),
        list: xml::child(service, LIST_SERVICE, "list").and_then(xml::content).unwrap_or_default(),
        searched: Some(Vec::new()),
    };
    let document = service.document();
    finder.remarks(document.root());
    finder.element(
        document.root_element(),
        &Place { content: Some(Content::Elements(&schema::GROUP)), rule: None, is_in_mark: false },
    );
    finder.rules_for_others();
    finder.cuts.sort_by_key(|cut| (cut.range.start, Reverse(cut.range.end)));
    Redactions::new(finder.cuts, public_entries, finder.searched.map(Into::into))
}

fn identity_in(element: Node<'_, '_>, attribute: &str) -> Option<Identity> {
    xml::attribute(element, attribute)?.trim().parse().ok()
}

/// Where an element stands.
struct Place {
    /// What it should hold. `None` if it is gone from a sealed view already.
    content: Option<Content>,
    /// In a rule's conditions, that rule. Without a condition it would grant more, so it goes whole.
    rule: Option<Range<usize>>,
    is_in_mark: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Views {
    Sealed,
    All,
}

struct Finder<'a, 'i> {
    service: Node<'a, 'i>,
    mentions: Mentions<'a>,
    members: &'a Members,
    by_entry: OnceCell<HashMap<usize, Vec<&'a Identity>>>,
    /// The views in which a rule may be missing that names the reader.
    lose_conditions: Option<Views>,
    /// The members that the name of each namespace has in it.
    in_namespaces: HashMap<&'a str, Vec<&'a Identity>>,
    /// The start of the white space before each offset, as one node may be cut many times.
    widened: HashMap<usize, usize>,
    /// In document order.
    marks: Vec<Range<usize>>,
    cuts: Vec<Cut>,
    /// The content of the list.
    list: Range<usize>,
    searched: Option<Vec<Box<str>>>,
}

impl<'a, 'i> Finder<'a, 'i> {
    fn element(&mut self, element: Node<'a, 'i>, place: &Place) {
        let whole = place.rule.clone().unwrap_or_else(|| element.range());
        if self.is_list(element) {
            self.cut(element.range(), Kind::List);
            self.cuts.extend(xml::content(element).map(|range| Cut { range, kind: Kind::ListContent }));
        }
        if let Some(rule) = place.rule.clone().filter(|_| element.has_tag_name((POLICY, "identity"))) {
            self.identity(element, rule);
        }
        self.namespace(element.tag_name().namespace(), whole.clone());
        for (namespace, range) in xml::declarations(element) {
            self.namespace(Some(namespace), range.clone());
            if !namespace.is_empty() && !ns::ALL.contains(&namespace) {
                self.cut(range, Kind::Sensitive(None));
            }
        }
        element.attributes().for_each(|attribute| self.attribute(element, attribute, place, &whole));
        self.text(element, place, &whole);
        self.remarks(element);

        for child in xml::elements(element) {
            let is_conditions = element.has_tag_name((POLICY, "rule"))
                && !["actions", "transformations"].iter().any(|name| child.has_tag_name((POLICY, *name)));
            let first_cut = self.cuts.len();
            let inner = Place {
                content: place.content.and_then(|content| known_child(content, child, place.is_in_mark)),
                rule: place.rule.clone().or_else(|| is_conditions.then(|| element.range())),
                is_in_mark: place.is_in_mark || (element == self.service && markup::is_mark(child)),
            };
            if place.content.is_some() && inner.content.is_none() {
                self.cut(inner.rule.clone().unwrap_or_else(|| child.range()), Kind::Sensitive(None));
            }
            self.element(child, &inner);
            if is_conditions {
                self.note_loss(element, first_cut);
            }
        }
    }

    /// Notes in which views the cuts from `first_cut` on take a rule away from a reader whom it names.
    fn note_loss(&mut self, rule: Node<'_, '_>, first_cut: usize) {
        let of_rule = self.cuts.iter().skip(first_cut).filter(|cut| cut.range.end == rule.range().end);
        let views = of_rule.filter_map(|cut| match cut.kind {
            Kind::Sensitive(_) => Some(Views::Sealed),
            Kind::About(_) => Some(Views::All),
            _ => None,
        });
        self.lose_conditions = self.lose_conditions.max(views.max());
    }

    /// `other-identity` is true for whom no rule names, so it would grant more beside a rule that is missing.
    fn rules_for_others(&mut self) {
        let Some(views) = self.lose_conditions else { return };
        for rule in rules::elements(self.service) {
            if rule.descendants().any(|node| node.has_tag_name((OMA_POLICY, "other-identity"))) {
                let kind =
                    if views == Views::All { Kind::About(Box::default()) } else { Kind::Sensitive(None) };
                self.cut(rule.range(), kind);
            }
        }
    }

    /// An ID that a rule names, and those that the same member has in other services.
    fn with_aliases(&self, named: Identity) -> Vec<Identity> {
        let entry = self.members.entries_of(&named).next();
        let aliases =
            entry.and_then(|entry| self.by_entry.get_or_init(|| self.members.by_entry()).get(&entry.start));
        aliases.into_iter().flatten().take(ALIASES).map(|alias| (*alias).clone()).chain([named]).collect()
    }

    /// Cuts an `identity` condition so that it names only the reader, and still means the same for the reader.
    fn identity(&mut self, identity: Node<'_, '_>, rule: Range<usize>) {
        if xml::elements(identity).all(|child| child.has_tag_name((POLICY, "one"))) {
            let named = xml::elements(identity).filter_map(|one| identity_in(one, "id"));
            self.cut(rule, Kind::RuleFor(named.flat_map(|named| self.with_aliases(named)).collect()));
        }
    }

    fn attribute(
        &mut self,
        element: Node<'a, 'i>,
        attribute: Attribute<'a, 'i>,
        place: &Place,
        whole: &Range<usize>,
    ) {
        let is_entry = |node: Node<'a, 'i>| node.parent().is_some_and(|parent| self.is_list(parent));
        let has_own_uri = element == self.service
            || is_entry(element)
            || (markup::is_service_id(element) && element.parent().is_some_and(is_entry));
        let is_mark = place.is_in_mark && element.parent() == Some(self.service);
        match (attribute.namespace(), attribute.name()) {
            (None, "uri") if has_own_uri => return,
            (None, regroup::TEMPORARY_ID) if is_mark => return,
            (None, regroup::REQUESTOR) if is_mark => {
                return self.cut(attribute.range(), Kind::Sensitive(attribute.value().trim().parse().ok()));
            }
            (None, "id") if place.rule.is_some() && place.content.is_some() && is_selection(element) => {
                // Somebody else's `one` or `except` changes nothing for the reader, unless it says more.
                let named = identity_in(element, "id");
                let is_plain = element.has_tag_name((POLICY, "one"))
                    || (named.is_some() && element.attributes().len() == 1);
                return self.cut(
                    if is_plain { element.range() } else { whole.clone() },
                    Kind::About(named.into_iter().flat_map(|named| self.with_aliases(named)).collect()),
                );
            }
            _ => {}
        }
        // These elements hold the rest, so only the attribute goes.
        let is_frame =
            has_own_uri || place.is_in_mark || self.is_list(element) || element.parent_element().is_none();
        let range = if is_frame { attribute.range() } else { whole.clone() };
        self.namespace(attribute.namespace(), range.clone());
        self.members(attribute.value(), range.clone());
        match place.content {
            Some(content) if !place.is_in_mark && is_known_attribute(content, attribute) => {
                self.people(attribute.value(), range);
            }
            Some(_) => {
                self.cut(place.rule.clone().unwrap_or_else(|| attribute.range()), Kind::Sensitive(None));
            }
            None => {}
        }
    }

    fn text(&mut self, element: Node<'_, '_>, place: &Place, whole: &Range<usize>) {
        let is = |name| element.has_tag_name((GROUP_INFO, name));
        let is_constituent = || {
            let mut ancestors = element.ancestors().skip(3);
            is("constituent-MCPTT-group-ID")
                && place.content.is_some()
                && ancestors.next() == Some(self.service)
        };
        if !markup::has_text(element) || is_constituent() {
            return;
        }
        let text = xml::text(element);
        match place.content {
            // These name an alias or a server, which a partner's user needs to know.
            Some(Content::Text(Value::String)) if is("audio-mixing-entity") => {}
            Some(Content::Text(Value::String)) if is("uri-entry") => {
                return self.members(&text, element.parent().map_or(whole.clone(), |entry| entry.range()));
            }
            Some(Content::Text(Value::String) | Content::Opaque) => self.people(&text, whole.clone()),
            Some(Content::Text(value))
                if value.accepts(&text) || (value == Value::UserPriority && SHORT.accepts(&text)) =>
            {
                return;
            }
            Some(_) => self.cut(whole.clone(), Kind::Sensitive(None)),
            None => {}
        }
        self.members(&text, whole.clone());
    }

    /// Comments and processing instructions.
    fn remarks(&mut self, parent: Node<'_, '_>) {
        for remark in parent.children().filter(|node| node.is_comment() || node.is_pi()) {
            self.cut(remark.range(), Kind::Sensitive(None));
            self.members(xml::source(remark), remark.range());
        }
    }

    /// Cuts `range`, which declares or uses a namespace, if that namespace's name has a member in it.
    fn namespace(&mut self, namespace: Option<&'a str>, range: Range<usize>) {
        let is_declared_above = |namespace| self.service.namespaces().any(|bound| bound.uri() == namespace);
        if let Some(namespace) =
            namespace.filter(|namespace| !ns::ALL.contains(namespace) && *namespace != NS_XML_URI)
            && (!self.is_in_mark(&range) || is_declared_above(namespace))
        {
            self.note_search(namespace, &range);
            let named = self
                .in_namespaces
                .entry(namespace)
                .or_insert_with(|| self.mentions.members_in(namespace))
                .clone();
            self.cut_about(&named, range);
        }
    }

    /// Cuts `range` for those who may not know the members in `text`.
    fn members(&mut self, text: &str, range: Range<usize>) {
        if !self.is_in_mark(&range) {
            self.note_search(text, &range);
            self.cut_about(&self.mentions.members_in(text), range);
        }
    }

    fn note_search(&mut self, text: &str, range: &Range<usize>) {
        if self.searched.is_some() && mentions::could_name_anybody(text) {
            self.searched.take_if(|texts| texts.len() == MOST_SEARCHED || self.list.contains(&range.start));
            self.searched.iter_mut().for_each(|texts| texts.push(text.into()));
        }
    }

    fn is_in_mark(&self, range: &Range<usize>) -> bool {
        let next = self.marks.partition_point(|mark| mark.end <= range.start);
        self.marks.get(next).is_some_and(|mark| mark.contains(&range.start))
    }

    /// Cuts `range` from a sealed view if `text` may name anybody but the reader.
    fn people(&mut self, text: &str, range: Range<usize>) {
        if mentions::resembles_an_id(text) {
            let named: Option<Identity> = text.trim().parse().ok();
            if !named.as_ref().is_some_and(|named| self.mentions.is_public(named)) {
                self.cut(range, Kind::Sensitive(named));
            }
        }
    }

    fn cut_about(&mut self, named: &[&Identity], range: Range<usize>) {
        match named {
            [] => {}
            [only] => self.cut(range, Kind::About([(*only).clone()].into())),
            _ => self.cut(range, Kind::About(Box::default())),
        }
    }

    fn cut(&mut self, range: Range<usize>, mut kind: Kind) {
        if let Kind::About(names) | Kind::RuleFor(names) = &mut kind {
            names.sort_unstable();
        }
        let text = self.service.document().input_text().as_bytes();
        let start = *self.widened.entry(range.start).or_insert_with(|| indentation_start(text, range.start));
        self.cuts.push(Cut { range: start..range.end, kind });
    }

    fn is_list(&self, node: Node<'a, 'i>) -> bool {
        node.parent() == Some(self.service) && node.has_tag_name((LIST_SERVICE, "list"))
    }
}

fn is_selection(element: Node<'_, '_>) -> bool {
    element.has_tag_name((POLICY, "one")) || element.has_tag_name((POLICY, "except"))
}

/// What a child should hold, if the schemas know it in such a parent.
fn known_child(parent: Content, child: Node<'_, '_>, is_in_mark: bool) -> Option<Content> {
    let extension = || {
        elements::extension(child)
            .or_else(|| child.has_tag_name((GROUP_INFO, "anyExt")).then_some(Content::Any))
    };
    match parent {
        Content::Elements(model) => {
            let listed = model.position_of(child).map(|(_, listed)| listed.content);
            if is_in_mark {
                return listed.filter(|content| !matches!(content, Content::Any));
            }
            listed.or_else(|| extension().filter(|_| model.open))
        }
        Content::Any
            if ["service", "group-media"].iter().any(|name| child.has_tag_name((OMA_EXTENSIONS, *name))) =>
        {
            Some(Content::Any)
        }
        Content::Any => extension(),
        Content::Opaque => (child.tag_name().namespace() == Some(GROUP_INFO)).then_some(Content::Opaque),
        Content::Empty | Content::Text(_) => None,
    }
}

fn is_known_attribute(content: Content, attribute: Attribute<'_, '_>) -> bool {
    match (attribute.namespace(), attribute.name()) {
        (Some(NS_XML_URI), "lang") | (None, "enabler" | "domain" | "index") => true,
        (None, name) => {
            matches!(content, Content::Elements(model) if model.attributes.iter().any(|(known, _)| *known == name))
        }
        _ => false,
    }
}
