//! A group's RFC 4745 rules, evaluated for the permissions that we enforce.

use std::ops::Range;
use std::time::SystemTime;

use roxmltree::Node;

use super::markup::violated;
use super::ns::{GROUP_INFO, LIST_SERVICE, OMA_POLICY, POLICY};
use super::{Identity, value};
use crate::xcap::Conflict;
use crate::xcap::xml::{self, Excerpt};

#[derive(Debug, Default)]
pub struct Rules {
    all: Box<[Rule]>,
    /// The rules that are only for some users, by each of those. So a reader meets its own rules, and not everybody's.
    by_user: Box<[(Identity, usize)]>,
    /// The other rules.
    general: Box<[usize]>,
    /// Some rule is for the members of the list, and so names each of them.
    names_all: bool,
    /// A rule names somebody in a way that we cannot read, so nobody is known to be unnamed.
    has_unreadable_name: bool,
    /// The times at which a rule about the list begins or ends, sorted.
    turns: Box<[SystemTime]>,
    footprint: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum When {
    Now,
    Always,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Permission {
    SeeList,
    /// To join the call of a chat group.
    Join,
    /// To begin the call of a prearranged group.
    Initiate,
}

#[derive(Debug)]
struct Rule {
    conditions: Box<[Condition]>,
    /// By [`Permission`].
    grants: [bool; 3],
}

#[derive(Debug)]
enum Condition {
    /// The users that it names one by one, sorted, and its other selections.
    Identity(Box<[Identity]>, Box<[Selection]>),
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

/// Refuses an exception that cannot be read. If it were ignored, the rule would grant what it is to withhold.
pub fn check_exceptions(service: Node<'_, '_>) -> Result<(), Conflict> {
    selections(service)
        .flat_map(exceptions)
        .try_for_each(|except| Selection::excepted(except).map(drop).map_err(|why| violated(except, why)))
}

/// The children of every `identity` condition.
fn selections<'a, 'i>(service: Node<'a, 'i>) -> impl Iterator<Item = Node<'a, 'i>> {
    elements(service)
        .flat_map(|rule| xml::children(rule, POLICY, "conditions"))
        .flat_map(|conditions| xml::children(conditions, POLICY, "identity"))
        .flat_map(xml::elements)
}

/// Whatever is meant as an exception at or below a selection, in any namespace.
fn exceptions<'a, 'i>(selection: Node<'a, 'i>) -> impl Iterator<Item = Node<'a, 'i>> {
    selection.descendants().filter(|node| node.tag_name().name() == "except")
}

impl Rules {
    pub fn read(service: Node<'_, '_>) -> Self {
        let rules: Box<[Rule]> = elements(service).map(Rule::read).collect();
        if !rules.iter().any(|rule| rule.grants.contains(&true)) {
            return Self::default();
        }
        let periods = rules
            .iter()
            .filter(|rule| rule.grants(Permission::SeeList))
            .flat_map(|rule| &rule.conditions)
            .flat_map(|condition| match condition {
                Condition::Validity(periods) => &**periods,
                _ => &[],
            });
        let mut turns: Box<[_]> = periods.flat_map(|period| [period.start, period.end]).collect();
        turns.sort_unstable();
        let (mut by_user, mut general) = (Vec::new(), Vec::new());
        for (index, rule) in rules.iter().enumerate() {
            match rule.only_for() {
                Some(users) => by_user.extend(users.map(|user| (user.clone(), index))),
                None => general.push(index),
            }
        }
        by_user.sort_unstable();
        Self {
            by_user: by_user.into(),
            general: general.into(),
            names_all: rules
                .iter()
                .flat_map(|rule| &rule.conditions)
                .any(|condition| matches!(condition, Condition::IsListMember)),
            all: rules,
            has_unreadable_name: selections(service).any(|selection| Selection::read(selection).is_none()),
            turns,
            footprint: elements(service).map(|rule| rule.range().len()).sum(),
        }
    }

    /// The times at which who sees the list may change, in order.
    pub fn turns(&self) -> &[SystemTime] {
        &self.turns
    }

    /// Roughly the bytes of memory that they take.
    pub fn footprint(&self) -> usize {
        self.footprint
    }

    /// Whether any rule gives this member of the group a permission, now or at all times.
    pub fn grant(&self, permission: Permission, member: &Identity, when: When) -> bool {
        let first = self.by_user.partition_point(|(user, _)| user < member);
        let own =
            self.by_user.iter().skip(first).take_while(|(user, _)| user == member).map(|(_, index)| index);
        self.grant_among(
            &own.chain(&self.general).filter_map(|index| self.all.get(*index)),
            permission,
            member,
            when,
        )
    }

    fn grant_among<'a>(
        &self,
        rules: &(impl Iterator<Item = &'a Rule> + Clone),
        permission: Permission,
        member: &Identity,
        when: When,
    ) -> bool {
        let names_member = |condition: &Condition| match condition {
            Condition::Identity(users, selections) => {
                users.binary_search(member).is_ok()
                    || selections.iter().any(|selection| selection.includes(member))
            }
            Condition::IsListMember => true,
            _ => false,
        };
        let is_named = std::cell::LazyCell::new(|| {
            self.names_all || rules.clone().flat_map(|rule| &rule.conditions).any(names_member)
        });
        let holds = |condition: &Condition| match condition {
            Condition::OtherIdentity => !self.has_unreadable_name && !*is_named,
            Condition::Validity(periods) => {
                when == When::Now && periods.iter().any(|period| period.contains(&SystemTime::now()))
            }
            other => names_member(other),
        };
        rules.clone().any(|rule| rule.grants(permission) && rule.conditions.iter().all(holds))
    }

    /// The same, by going through every rule.
    #[cfg(test)]
    pub fn grant_plainly(&self, permission: Permission, member: &Identity, when: When) -> bool {
        self.grant_among(&self.all.iter(), permission, member, when)
    }
}

impl Rule {
    fn read(rule: Node<'_, '_>) -> Self {
        let actions = [
            (GROUP_INFO, "on-network-allow-getting-member-list"),
            (LIST_SERVICE, "join-handling"),
            (LIST_SERVICE, "allow-initiate-conference"),
        ];
        let grants = actions.map(|(namespace, name)| {
            let mut stated = xml::children(rule, POLICY, "actions")
                .flat_map(|actions| xml::children(actions, namespace, name));
            stated.any(|action| value::boolean(&xml::text(action)) == Some(true))
        });
        let conditions =
            xml::children(rule, POLICY, "conditions").flat_map(xml::elements).map(Condition::read);
        Self { conditions: conditions.collect(), grants }
    }

    /// All whom it names, if it holds for nobody else and names them one by one.
    fn only_for(&self) -> Option<impl Iterator<Item = &Identity>> {
        let identities = self.conditions.iter().filter_map(|condition| {
            if let Condition::Identity(users, others) = condition { Some((users, others)) } else { None }
        });
        let is_so =
            identities.clone().next().is_some() && identities.clone().all(|(_, others)| others.is_empty());
        is_so.then(|| identities.flat_map(|(users, _)| users))
    }

    fn grants(&self, permission: Permission) -> bool {
        self.grants.get(permission as usize) == Some(&true)
    }
}

impl Condition {
    fn read(condition: Node<'_, '_>) -> Self {
        let times =
            |name| xml::children(condition, POLICY, name).map(|time| value::date_time(&xml::text(time)));
        match (condition.tag_name().namespace(), condition.tag_name().name()) {
            (Some(POLICY), "identity") => {
                let (mut users, mut others) = (Vec::new(), Vec::new());
                for selection in xml::elements(condition).filter_map(Selection::read) {
                    match selection {
                        Selection::One(user) => users.push(user),
                        many @ Selection::Many { .. } => others.push(many),
                    }
                }
                users.sort_unstable();
                Self::Identity(users.into(), others.into())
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
    /// `None` selects nobody: it is not understood, or has an exception that is not.
    fn read(element: Node<'_, '_>) -> Option<Self> {
        let except = exceptions(element).map(Self::excepted).collect::<Result<Vec<_>, _>>().ok()?;
        if element.has_tag_name((POLICY, "one")) {
            return xml::attribute(element, "id")?.trim().parse().ok().map(Self::One);
        }
        let domain = domain_of(element).ok()?;
        // Whatever else it says may be meant to narrow it.
        let is_plain = element.attributes().len() == usize::from(domain.is_some())
            && xml::elements(element).all(|child| child.has_tag_name((POLICY, "except")));
        (element.has_tag_name((POLICY, "many")) && is_plain)
            .then(|| Self::Many { domain, except: except.into_iter().flatten().collect() })
    }

    fn excepted(except: Node<'_, '_>) -> Result<Vec<Self>, String> {
        if !except.has_tag_name((POLICY, "except"))
            || !except.parent().is_some_and(|many| many.has_tag_name((POLICY, "many")))
        {
            return Err(format!("an exception must be in <many>, and in the namespace {POLICY}"));
        }
        let parse = |id: &str| {
            id.trim().parse().map_err(|error| format!("{} is not a valid ID: {error}", Excerpt(id)))
        };
        let one = xml::attribute(except, "id").map(parse).transpose()?.map(Self::One);
        let many =
            domain_of(except)?.map(|domain| Self::Many { domain: Some(domain), except: Box::default() });
        if one.is_none() && many.is_none() {
            return Err("it needs an id or a domain".into());
        }
        Ok(one.into_iter().chain(many).collect())
    }

    fn includes(&self, identity: &Identity) -> bool {
        match self {
            Self::One(one) => one == identity,
            Self::Many { domain, except } => {
                let host = identity.sip_parts().map(|(_, _, host)| host);
                // A port is no part of a domain, and must not be a way round an exception.
                let is_in = |domain: &str| {
                    host.and_then(|host| host.strip_prefix(domain))
                        .is_some_and(|rest| rest.is_empty() || rest.starts_with(':'))
                };
                domain.as_deref().is_none_or(is_in)
                    && !except.iter().any(|excepted| excepted.includes(identity))
            }
        }
    }
}

/// The `domain` of an element, as the host of an identity is spelt.
fn domain_of(element: Node<'_, '_>) -> Result<Option<String>, String> {
    let Some(text) = xml::attribute(element, "domain") else { return Ok(None) };
    let domain = text.trim().to_ascii_lowercase();
    match format!("sip:user@{domain}").parse::<Identity>() {
        Ok(identity) if identity.sip_parts().is_some_and(|(_, _, host)| host == domain) => Ok(Some(domain)),
        _ => Err(format!("{} is not a domain", Excerpt(text))),
    }
}
