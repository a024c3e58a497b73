//! A group's RFC 4745 rules, evaluated for the one permission that a GMS enforces: seeing the list.

use std::ops::Range;
use std::time::SystemTime;

use roxmltree::Node;

use super::ns::{GROUP_INFO, LIST_SERVICE, OMA_POLICY, POLICY};
use super::{Identity, value};
use crate::xcap::xml;

#[derive(Debug, Default)]
pub struct Rules {
    rules: Box<[Rule]>,
    footprint: usize,
}

#[derive(Debug)]
struct Rule {
    conditions: Box<[Condition]>,
    grants_list: bool,
}

#[derive(Debug)]
enum Condition {
    Identity(Box<[Selection]>),
    IsListMember,
    /// True for somebody whom no rule names.
    OtherIdentity,
    Validity(Box<[Range<SystemTime>]>),
    /// False, as section 7 demands of what is not understood.
    Unknown,
}

#[derive(Debug)]
enum Selection {
    One(Identity),
    Many { domain: Option<String>, except: Box<[Selection]> },
}

/// The `rule` elements of a `list-service`.
pub fn elements<'a, 'i>(service: Node<'a, 'i>) -> impl Iterator<Item = Node<'a, 'i>> {
    xml::children(service, POLICY, "ruleset").flat_map(|ruleset| xml::children(ruleset, POLICY, "rule"))
}

impl Rules {
    pub fn read(service: Node<'_, '_>) -> Self {
        let rules: Box<[Rule]> = elements(service).map(Rule::read).collect();
        if !rules.iter().any(|rule| rule.grants_list) {
            return Self::default();
        }
        Self { rules, footprint: elements(service).map(|rule| rule.range().len()).sum() }
    }

    /// Roughly the bytes of memory that they take.
    pub fn footprint(&self) -> usize {
        self.footprint
    }

    /// Whether any rule lets this member of the group see the others.
    pub fn grant_list_to(&self, member: &Identity) -> bool {
        let names_member = |condition: &Condition| match condition {
            Condition::Identity(selections) => selections.iter().any(|selection| selection.includes(member)),
            Condition::IsListMember => true,
            _ => false,
        };
        let is_named = std::cell::LazyCell::new(|| {
            self.rules.iter().flat_map(|rule| &rule.conditions).any(names_member)
        });
        let holds = |condition: &Condition| match condition {
            Condition::OtherIdentity => !*is_named,
            Condition::Validity(periods) => periods.iter().any(|period| period.contains(&SystemTime::now())),
            other => names_member(other),
        };
        self.rules.iter().any(|rule| rule.grants_list && rule.conditions.iter().all(holds))
    }
}

impl Rule {
    fn read(rule: Node<'_, '_>) -> Self {
        let grants_list = xml::children(rule, POLICY, "actions")
            .flat_map(|actions| xml::children(actions, GROUP_INFO, "on-network-allow-getting-member-list"))
            .any(|action| value::boolean(&xml::text(action)) == Some(true));
        let conditions =
            xml::children(rule, POLICY, "conditions").flat_map(xml::elements).map(Condition::read);
        Self { conditions: conditions.collect(), grants_list }
    }
}

impl Condition {
    fn read(condition: Node<'_, '_>) -> Self {
        let times =
            |name| xml::children(condition, POLICY, name).map(|time| value::date_time(&xml::text(time)));
        match (condition.tag_name().namespace(), condition.tag_name().name()) {
            (Some(POLICY), "identity") => {
                Self::Identity(xml::elements(condition).filter_map(Selection::read).collect())
            }
            (Some(POLICY), "validity") => Self::Validity(
                times("from").zip(times("until")).filter_map(|(from, until)| Some(from?..until?)).collect(),
            ),
            (Some(LIST_SERVICE), "is-list-member") => Self::IsListMember,
            (Some(OMA_POLICY), "other-identity") => Self::OtherIdentity,
            _ => Self::Unknown,
        }
    }
}

impl Selection {
    fn read(element: Node<'_, '_>) -> Option<Self> {
        let one =
            |element: Node<'_, '_>| Some(Self::One(xml::attribute(element, "id")?.trim().parse().ok()?));
        let domain = |element: Node<'_, '_>| {
            xml::attribute(element, "domain").map(|domain| domain.trim().to_ascii_lowercase())
        };
        if element.has_tag_name((POLICY, "one")) {
            return one(element);
        }
        let except = xml::children(element, POLICY, "except").flat_map(|except| {
            let in_domain =
                domain(except).map(|domain| Self::Many { domain: Some(domain), except: Box::default() });
            one(except).into_iter().chain(in_domain)
        });
        element
            .has_tag_name((POLICY, "many"))
            .then(|| Self::Many { domain: domain(element), except: except.collect() })
    }

    fn includes(&self, identity: &Identity) -> bool {
        match self {
            Self::One(one) => one == identity,
            Self::Many { domain, except } => {
                let host = identity.sip_parts().map(|(_, _, host)| host);
                domain.as_deref().is_none_or(|domain| host == Some(domain))
                    && !except.iter().any(|excepted| excepted.includes(identity))
            }
        }
    }
}
