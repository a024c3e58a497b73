//! Patterns over IDs, and tables of them in which the most specific pattern wins.
//!
//! A lookup is a few hash probes: its cost depends on the ID, never on the size of the table.

use std::collections::hash_map::Entry;
use std::fmt;
use std::str::FromStr;

use foldhash::HashMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::id::{CanonicalUri, GroupId, IdError, Identity};

/// A set of IDs. The variants are in order from the most to the least specific.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Pattern {
    Exact(GroupId),
    /// `sip:fire-*@host`, or `sip:*@host` when the prefix is empty.
    User {
        secure: bool,
        prefix: Box<str>,
        host: Box<str>,
    },
    /// `sip:*@*.domain`.
    Subdomains {
        secure: bool,
        domain: Box<str>,
    },
    /// `tel:+4420*`, or `tel:*` when the prefix is empty.
    Number(Box<str>),
    Any,
}

impl Pattern {
    /// An ID in this set, built around `user` where the pattern leaves a choice.
    pub fn example(&self, user: &str, serial: u32) -> Option<GroupId> {
        let text = match self {
            Self::Exact(id) => return Some(id.clone()),
            Self::User { secure, prefix, host } => {
                format!("{}:{prefix}{user}-{serial}@{host}", scheme(*secure))
            }
            Self::Subdomains { secure, domain } => {
                format!("{}:{user}-{serial}@groups.{domain}", scheme(*secure))
            }
            Self::Number(prefix) => format!("tel:{prefix}{serial}"),
            Self::Any => format!("sip:{user}-{serial}@groups.invalid"),
        };
        text.parse().ok()
    }

    /// Whether some ID is in both.
    pub fn overlaps(&self, other: &Self) -> bool {
        let is_under =
            |host: &str, domain: &str| host.strip_suffix(domain).is_some_and(|rest| rest.ends_with('.'));
        let reaches = |wide: &Self, narrow: &Self| match (wide, narrow) {
            (Self::Any, _) => true,
            (_, Self::Exact(id)) => PatternSet::from_iter([wide.clone()]).contains(id),
            (Self::User { secure, prefix, host }, Self::User { secure: same, prefix: longer, host: at }) => {
                (secure, host) == (same, at) && longer.starts_with(&**prefix)
            }
            (
                Self::Subdomains { secure, domain },
                Self::User { secure: same, host, .. } | Self::Subdomains { secure: same, domain: host },
            ) => secure == same && is_under(host, domain),
            (Self::Number(prefix), Self::Number(longer)) => longer.starts_with(&**prefix),
            _ => false,
        };
        self == other || reaches(self, other) || reaches(other, self)
    }
}

fn scheme(secure: bool) -> &'static str {
    if secure { "sips" } else { "sip" }
}

impl FromStr for Pattern {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        const MISPLACED: IdError =
            IdError("a * goes only as in sip:*@host, sip:prefix*@host, sip:*@*.domain, tel:+44* or *");
        if text == "*" {
            return Ok(Self::Any);
        }
        // With a digit for each wildcard it is an ID, which the one ID parser makes canonical.
        let id: GroupId = text.replace('*', "0").parse()?;
        let wildcards = text.matches('*').count();
        let without_digit = |part: &str| part.strip_suffix('0').map(Box::from).ok_or(MISPLACED);
        match id.sip_parts() {
            _ if wildcards == 0 => Ok(Self::Exact(id)),
            Some((scheme, user, host)) if wildcards == 1 && text.contains("*@") => {
                Ok(Self::User { secure: scheme == "sips", prefix: without_digit(user)?, host: host.into() })
            }
            Some((scheme, _, host)) if wildcards == 2 && text.contains(":*@*.") => Ok(Self::Subdomains {
                secure: scheme == "sips",
                domain: host.strip_prefix("0.").ok_or(MISPLACED)?.into(),
            }),
            None if wildcards == 1 && text.ends_with('*') && !text.contains(';') => {
                Ok(Self::Number(without_digit(id.as_str().strip_prefix("tel:").ok_or(MISPLACED)?)?))
            }
            _ => Err(MISPLACED),
        }
    }
}

impl From<&Identity> for Pattern {
    fn from(identity: &Identity) -> Self {
        Self::Exact(identity.into())
    }
}

impl Serialize for Pattern {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Pattern {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exact(id) => write!(f, "{id}"),
            Self::User { secure, prefix, host } => write!(f, "{}:{prefix}*@{host}", scheme(*secure)),
            Self::Subdomains { secure, domain } => write!(f, "{}:*@*.{domain}", scheme(*secure)),
            Self::Number(prefix) => write!(f, "tel:{prefix}*"),
            Self::Any => f.write_str("*"),
        }
    }
}

/// A table from patterns to values.
#[derive(Debug)]
pub struct PatternMap<T> {
    entries: Vec<(Pattern, T)>,
    exact: HashMap<CanonicalUri, usize>,
    sip: Hosts,
    sips: Hosts,
    numbers: Prefixes,
    any: Option<usize>,
}

/// A set of identities, given by patterns.
pub type PatternSet = PatternMap<()>;

#[derive(Debug, Default)]
struct Hosts {
    users: HashMap<Box<str>, Prefixes>,
    domains: HashMap<Box<str>, usize>,
}

#[derive(Debug, Default)]
struct Prefixes {
    /// The empty prefix, which most hosts have alone.
    all: Option<usize>,
    by_text: HashMap<Box<str>, usize>,
    /// The distinct lengths in `by_text`, ascending.
    lengths: Vec<usize>,
}

impl<T> PatternMap<T> {
    /// Adds a pattern. If the table has it already, that entry stays and is returned.
    pub fn insert(&mut self, pattern: Pattern, value: T) -> Option<&(Pattern, T)> {
        let next = self.entries.len();
        let index = match &pattern {
            Pattern::Exact(id) => *self.exact.entry(CanonicalUri::clone(id)).or_insert(next),
            Pattern::User { secure, prefix, host } => {
                self.hosts_mut(*secure).users.entry(host.clone()).or_default().insert(prefix, next)
            }
            Pattern::Subdomains { secure, domain } => {
                *self.hosts_mut(*secure).domains.entry(domain.clone()).or_insert(next)
            }
            Pattern::Number(prefix) => self.numbers.insert(prefix, next),
            Pattern::Any => *self.any.get_or_insert(next),
        };
        if index == next {
            self.entries.push((pattern, value));
            return None;
        }
        self.entries.get(index)
    }

    /// The most specific pattern that matches, and its value.
    pub fn get(&self, id: &CanonicalUri) -> Option<&(Pattern, T)> {
        let by_wildcard = || match id.sip_parts() {
            Some(("sips", user, host)) => self.sips.get(user, host),
            Some((_, user, host)) => self.sip.get(user, host),
            None => self.numbers.get(id.as_str().strip_prefix("tel:")?),
        };
        if self.entries.is_empty() {
            return None;
        }
        self.entries.get(self.exact.get(id).copied().or_else(by_wildcard).or(self.any)?)
    }

    pub fn contains(&self, id: &CanonicalUri) -> bool {
        self.get(id).is_some()
    }

    /// Every pattern, in the order in which they were added.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &(Pattern, T)> {
        self.entries.iter()
    }

    fn hosts_mut(&mut self, secure: bool) -> &mut Hosts {
        if secure { &mut self.sips } else { &mut self.sip }
    }
}

impl<T> Default for PatternMap<T> {
    fn default() -> Self {
        Self {
            entries: Vec::new(),
            exact: HashMap::default(),
            sip: Hosts::default(),
            sips: Hosts::default(),
            numbers: Prefixes::default(),
            any: None,
        }
    }
}

impl<T: PartialEq> PartialEq for PatternMap<T> {
    fn eq(&self, other: &Self) -> bool {
        self.entries == other.entries
    }
}

impl PatternSet {
    pub fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        self.entries.iter().map(|(pattern, ())| pattern)
    }
}

impl FromIterator<Pattern> for PatternSet {
    fn from_iter<I: IntoIterator<Item = Pattern>>(patterns: I) -> Self {
        let mut set = Self::default();
        for pattern in patterns {
            set.insert(pattern, ());
        }
        set
    }
}

impl Hosts {
    fn get(&self, user: &str, host: &str) -> Option<usize> {
        let mut parents = std::iter::successors(Some(host), |host| Some(host.split_once('.')?.1)).skip(1);
        let at_host = self.users.get(host).and_then(|prefixes| prefixes.get(user));
        at_host.or_else(|| parents.find_map(|domain| self.domains.get(domain).copied()))
    }
}

impl Prefixes {
    fn insert(&mut self, prefix: &str, index: usize) -> usize {
        if prefix.is_empty() {
            return *self.all.get_or_insert(index);
        }
        if let Err(position) = self.lengths.binary_search(&prefix.len()) {
            self.lengths.insert(position, prefix.len());
        }
        match self.by_text.entry(prefix.into()) {
            Entry::Occupied(earlier) => *earlier.get(),
            Entry::Vacant(free) => *free.insert(index),
        }
    }

    fn get(&self, text: &str) -> Option<usize> {
        self.lengths
            .iter()
            .rev()
            .find_map(|length| self.by_text.get(text.get(..*length)?).copied())
            .or(self.all)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_specific_pattern_wins_in_any_order() {
        let cases = [
            ("sip:fire-1@a.h", "sip:fire-1@a.h"),
            ("sip:fire-12@A.H", "sip:fire-1*@a.h"),
            ("sip:fire-2@a.h", "sip:fire-*@a.h"),
            ("sip:Fire-2@a.h", "sip:*@a.h"),
            ("sip:x@b.a.h", "sip:*@*.a.h"),
            ("sip:x@b.h", "sip:*@*.h"),
            ("sip:x@h", "*"),
            ("sip:x@ah", "*"),
            ("sips:x@a.h", "*"),
            ("tel:+44-2071", "tel:+4420*"),
            ("tel:+4421", "tel:+44*"),
            ("tel:4420", "tel:*"),
            ("tel:g101", "tel:g1*"),
            ("tel:g-101", "tel:g-*"),
            ("tel:h101", "tel:*"),
        ];
        let patterns = cases.map(|(_, pattern)| pattern.parse::<Pattern>().unwrap());
        for set in
            [patterns.iter().cloned().collect::<PatternSet>(), patterns.iter().rev().cloned().collect()]
        {
            for (id, pattern) in cases {
                assert_eq!(set.get(&id.parse::<GroupId>().unwrap()).unwrap().0.to_string(), pattern, "{id}");
            }
        }
    }

    #[test]
    fn patterns_overlap_exactly_if_an_id_is_in_both() {
        let patterns = [
            "*",
            "sip:ab@a.h",
            "sip:a*@a.h",
            "sip:ab*@a.h",
            "sip:b*@a.h",
            "sip:*@a.h",
            "sips:*@a.h",
            "sip:*@ba.h",
            "sip:*@*.h",
            "sip:*@*.a.h",
            "sip:*@h",
            "tel:*",
            "tel:+4*",
            "tel:+44*",
            "tel:+5",
        ];
        let patterns = patterns.map(|text| text.parse::<Pattern>().unwrap());
        let ids: Vec<_> = patterns.iter().filter_map(|pattern| pattern.example("x", 1)).collect();
        for (one, other) in patterns.iter().flat_map(|one| patterns.iter().map(move |other| (one, other))) {
            let is_in_both = |id: &GroupId| {
                [one, other].iter().all(|it| PatternSet::from_iter([(*it).clone()]).contains(id))
            };
            assert_eq!(one.overlaps(other), ids.iter().any(is_in_both), "{one} and {other}");
        }
    }

    #[test]
    fn a_misplaced_wildcard_is_refused() {
        for text in [
            "sip:*a@h",
            "sip:a@*",
            "sip:a@*.h",
            "sip:a*@*.h",
            "sip:*@*",
            "sip:*",
            "sip:**@h",
            "tel:*1",
            "urn:*",
            "*@h",
        ] {
            assert!(text.parse::<Pattern>().is_err(), "{text}");
        }
    }
}
