//! What a server has not kept of a group that was written to it.

use std::collections::BTreeMap;

use super::rules::When;
use super::summary::Summary;
use super::{Group, Identity};
use crate::xcap::Conflict;

/// Each in words, such as "the priority".
#[derive(Debug, Default, PartialEq)]
pub struct Shortfall {
    /// What the write was meant to change, and did not.
    pub ignored: Vec<String>,
    /// What it was meant to leave as it was, and did not.
    pub disturbed: Vec<String>,
}

impl Shortfall {
    /// The group was `before`, we wrote `written`, and it now reads as `found`.
    pub fn of(before: &Group, written: &Group, found: &Group) -> Result<Self, Conflict> {
        let before = facts(before)?;
        let written = facts(written)?;
        let found = facts(found)?;
        let mut shortfall = Self::default();
        let removed = before.keys().filter(|fact| !written.contains_key(*fact));
        for fact in written.keys().chain(removed) {
            if found.get(fact) == written.get(fact) {
                continue;
            }
            if before.get(fact) == written.get(fact) {
                shortfall.disturbed.push(fact.clone());
            } else {
                shortfall.ignored.push(fact.clone());
            }
        }
        Ok(shortfall)
    }

    pub fn is_empty(&self) -> bool {
        self.ignored.is_empty() && self.disturbed.is_empty()
    }
}

/// The value of all that a command can set. A server may keep these and still write the XML anew.
fn facts(group: &Group) -> Result<BTreeMap<String, String>, Conflict> {
    let summary = Summary::of(group)?;
    let any_member: Option<Identity> = "sip:any-member@groups.invalid".parse().ok();
    let shows_list = any_member.is_some_and(|member| group.grants_list_to(&member, When::Now));
    let mut facts = vec![
        ("the name".to_owned(), summary.display_name),
        ("the priority".to_owned(), summary.priority.map(|priority| priority.to_string())),
        ("the kind".to_owned(), Some(summary.prearranged.to_string())),
        ("whether it is disabled".to_owned(), Some(summary.disabled.to_string())),
        ("whether members see the list".to_owned(), Some(shows_list.to_string())),
    ];
    for member in summary.members {
        let id = member.uri.trim().parse().map_or(member.uri, |id: Identity| id.to_string());
        facts.push((format!("the membership of {id}"), Some(String::new())));
        facts.push((format!("the name of {id}"), member.display_name));
        facts.push((format!("the priority of {id}"), member.priority.map(|priority| priority.to_string())));
    }
    Ok(facts.into_iter().filter_map(|(fact, value)| Some((fact, value?))).collect())
}
