//! Reading and editing one entry of a large group without parsing the others.
//!
//! The work is done by the usual code, on a copy whose list has only the entry that matters. Whenever
//! the other entries could make a difference, these functions give `None`, and the whole is parsed.

use std::ops::Range;

use bytes::Bytes;
use foldhash::HashSet;

use super::{Checks, Group};
use crate::group::Identity;
use crate::group::mentions::Mentions;
use crate::group::ns::LIST_SERVICE;
use crate::xcap::selector::{NodeSelector, Step};
use crate::xcap::{edit, xml};

/// The steps from the document to an entry.
const TO_ENTRY: usize = 4;

/// The member that a selector picks an entry by, as in `list/entry[@uri="…"]`.
fn member_in(selector: &NodeSelector) -> Option<Identity> {
    let Step { name: Some(name), position: None, attribute: Some((attribute, uri)) } =
        selector.steps.get(TO_ENTRY - 1)?
    else {
        return None;
    };
    let is_entry = name.local == "entry" && name.namespace.as_deref() == Some(LIST_SERVICE);
    uri.trim().parse().ok().filter(|_| is_entry && attribute.local == "uri" && attribute.namespace.is_none())
}

impl Group {
    /// A short document in which a selector selects what it does in the whole.
    pub fn abridged_for(&self, selector: &NodeSelector) -> Option<Bytes> {
        let list = self.list.as_ref()?;
        let entries: Vec<_> = match selector.steps.get(TO_ENTRY - 2)?.name.as_ref() {
            Some(beside) if beside.local != "list" => Vec::new(),
            _ => self
                .members
                .entries_of(&member_in(selector)?)
                .filter(|entry| list.contains(&entry.start))
                .collect(),
        };
        self.with_only(list, &entries).map(Into::into)
    }

    fn with_only(&self, list: &Range<usize>, entries: &[Range<usize>]) -> Option<Vec<u8>> {
        let parts = std::iter::once(0..list.start)
            .chain(entries.iter().cloned())
            .chain(std::iter::once(list.end..self.text.len()));
        Some(parts.map(|range| self.text.get(range)).collect::<Option<Vec<_>>>()?.concat())
    }

    /// The group after a PUT of `body`, or a DELETE, at or below one entry; and whether that made a new node.
    pub fn with_entry_edited(
        &self,
        selector: &NodeSelector,
        body: Option<&str>,
        checks: Checks,
    ) -> Option<(Self, bool)> {
        let (member, list) = (member_in(selector)?, self.list.as_ref()?);
        let nodes = self.nodes + body.map_or(0, str::len);
        let is_valid = self
            .passed
            .is_some_and(|passed| (passed.limits, passed.strict) == (checks.limits, checks.strict));
        if !is_valid
            || nodes >= checks.limits.nodes
            || self.regrouping.temporary.is_some()
            || !self.redactions.spares(list)
        {
            return None;
        }
        let mut entries = self.members.entries_of(&member);
        let own = entries.next();
        // A new entry goes after the last.
        let entry = own.clone().or_else(|| self.members.last_entry()).filter(|_| entries.next().is_none())?;
        let before = String::from_utf8(self.with_only(list, std::slice::from_ref(&entry))?).ok()?;
        let (text, created) = match body {
            Some(body) => {
                edit::put(&before, selector, body, checks.limits).map(|edited| (edited.text, edited.created))
            }
            None => edit::delete(&before, selector).map(|text| (text, false)),
        }
        .ok()
        .filter(|(_, created)| !(*created && own.is_some() && selector.steps.len() == TO_ENTRY))?;

        let (head, tail) =
            (xml::slice(&before, 0..list.start), xml::slice(&before, list.start + entry.len()..before.len()));
        let new = text.strip_prefix(head)?.strip_suffix(tail)?.as_bytes().to_vec();
        let checks = Checks { was_2016: self.is_of_2016, ..checks };
        let (before, after) = (Self::stored(before).ok()?, Self::checked(text, checks).ok()?);
        let is_within_list = after.list == Some(list.start..list.start + new.len());
        if !is_within_list
            || !self.views_stay_with(&before, &after)
            || (before.is_of_2016 && !after.is_of_2016)
        {
            return None;
        }
        let end = list.end - entry.len() + new.len();
        let edited = Self {
            text: [self.text.get(..entry.start)?, &new, self.text.get(entry.end..)?].concat().into(),
            members: self.members.spliced(&entry, new.len(), &after.members, list.start),
            redactions: self.redactions.shifted(list.end, end),
            is_of_2016: self.is_of_2016 || after.is_of_2016,
            list: Some(list.start..end),
            nodes,
            ..after
        };
        Some((edited, created))
    }

    /// Whether views must leave out the same as they do now, when our abridged copy changes from `before` to `after`.
    fn views_stay_with(&self, before: &Self, after: &Self) -> bool {
        let (Some(searched), Some(list), Some(_)) =
            (&self.redactions.searched, &after.list, &after.redactions.searched)
        else {
            return false;
        };
        let is_independent = |copy: &Self| {
            let mentions = Mentions::new(&copy.members, HashSet::default());
            // A rule that names one of a member's IDs is shown to each of them.
            let has_aliases = copy.members.by_entry().values().any(|names| names.len() > 1);
            searched.iter().all(|text| mentions.members_in(text).is_empty())
                && !(has_aliases && self.redactions.names_anybody())
        };
        after.redactions.spares(list) && is_independent(before) && is_independent(after)
    }
}

#[cfg(test)]
mod tests {
    use std::fmt::Write;

    use fastrand::Rng;

    use super::*;
    use crate::group::ns::{GROUP_INFO, OMA_POLICY, POLICY, RESOURCE_LISTS};
    use crate::group::rules::{Permission, When};
    use crate::group::{GROUPS, View};
    use crate::xcap::xml::XmlLimits;
    use crate::xcap::{XcapUri, node, uri};

    const USERS: usize = 12;

    /// Mostly the first.
    fn pick<'a>(random: &mut Rng, odds: usize, choices: &[&'a str]) -> &'a str {
        choices[if random.usize(..odds) == 0 { random.usize(..choices.len()) } else { 0 }]
    }

    fn user(random: &mut Rng) -> String {
        format!("sip:u{}@{}", random.usize(..USERS), pick(random, 9, &["h", "H", "h;x"]))
    }

    fn detail(random: &mut Rng) -> String {
        let odd = [
            "",
            "<r:display-name>a USER</r:display-name>",
            "<g:mcvideo-mcvideo-id uri='USER'/>",
            "<!-- x -->",
            "<g:required/>",
            "<g:user-priority>300</g:user-priority>",
            "<x xmlns='urn:x'/>",
        ];
        let usual = pick(
            random,
            2,
            &["", "<r:display-name>é</r:display-name>", "<g:user-priority>3</g:user-priority>"],
        );
        [usual, pick(random, 12, &odd)].concat().replace("USER", &user(random))
    }

    fn rule(random: &mut Rng, number: usize) -> String {
        let mut conditions = String::new();
        for _ in 0..=usize::from(random.usize(..5) == 0) {
            let kinds = [
                "<p:identity><p:one id='USER'/></p:identity>",
                "<p:identity><p:one id='sip:u1@h'/> <p:one id='USER'/><p:one id='sip:u2@h'/></p:identity>",
                "<p:identity><p:many><p:except id='USER'/></p:many></p:identity>",
                "<is-list-member/>",
                "<o:other-identity/>",
            ];
            conditions += &pick(random, 2, &kinds).replace("USER", &user(random));
        }
        let action = pick(random, 2, &["g:on-network-allow-getting-member-list", "join-handling"]);
        format!(
            "\n<p:rule id='r{number}'><p:conditions>{conditions}</p:conditions><p:actions><{action}>true</{action}></p:actions></p:rule>"
        )
    }

    fn document(random: &mut Rng) -> String {
        let mut list = String::new();
        for number in (0..USERS).step_by(random.usize(1..5)) {
            let gap = pick(random, 30, &["\n  ", "", "<!-- c -->", "<external anchor='a'/>"]);
            write!(list, "{gap}<entry uri='sip:u{number}@h'>{}</entry>", detail(random)).unwrap();
        }
        let rules: String = (0..random.usize(..3) * 4).map(|number| rule(random, number)).collect();
        let name = pick(random, 3, &["Fire", "urn:a", "ask u7@h"]);
        format!(
            "<group xmlns='{LIST_SERVICE}' xmlns:g='{GROUP_INFO}' xmlns:r='{RESOURCE_LISTS}' xmlns:p='{POLICY}' xmlns:o='{OMA_POLICY}'>\
             <list-service uri='sip:g@h'><display-name>{name}</display-name><list>{list}\n</list><p:ruleset>{rules}</p:ruleset></list-service></group>"
        )
    }

    /// A selector, and the body of a PUT or none.
    fn request(random: &mut Rng) -> (NodeSelector, Option<String>) {
        let (user, list) = (user(random), pick(random, 9, &["list", "*", "list[1]", "display-name"]));
        let entry = format!("<entry uri='{user}'>{}</entry>", detail(random));
        let (below, body) = [
            ("", &*entry),
            ("", &entry),
            ("/mcpttgi:user-priority", "<g:user-priority>7</g:user-priority>"),
            ("/@a", "'b'"),
            ("/@uri", "'sip:n@h'"),
        ][random.usize(..5)];
        let steps: Vec<_> = format!("group/list-service/{list}/entry[@uri=\"{user}\"]{below}")
            .split('/')
            .map(|step| uri::encode(step).into_owned())
            .collect();
        let uri = XcapUri::parse(&format!("a/global/d/~~/{}", steps.join("/"))).unwrap();
        (
            NodeSelector::of(&uri, GROUPS.namespaces, 9).unwrap().unwrap(),
            (random.usize(..3) > 0).then(|| body.to_owned()),
        )
    }

    fn assert_same(short: &Group, plain: &Group) {
        assert_eq!(
            (short.text(), &short.list, short.is_of_2016),
            (plain.text(), &plain.list, plain.is_of_2016)
        );
        assert_eq!(format!("{:?}", short.members), format!("{:?}", plain.members));
        assert!(short.nodes >= plain.nodes);
        let redactions = plain.redactions.without_runs();
        for reader in (0..USERS).map(|number| format!("sip:u{number}@h").parse::<Identity>().unwrap()) {
            for (without_list, sealed) in [(false, false), (false, true), (true, false)] {
                let view = View { only: Some(reader.clone()), without_list, sealed };
                assert_eq!(
                    short.render(&view),
                    redactions.apply(&plain.text, &view, plain.members.entries_of(&reader)),
                    "{view:?} of {}",
                    plain.text()
                );
            }
            for permission in [Permission::SeeList, Permission::Join] {
                assert_eq!(
                    short.rules.grant(permission, &reader, When::Now),
                    plain.rules.grant_plainly(permission, &reader, When::Now)
                );
            }
        }
    }

    #[test]
    fn an_edit_beside_the_list_is_never_taken_for_one_in_it() {
        let beside = "</list><x:e><entry uri='z'><?a ?></entry>";
        let text = format!(
            "<group xmlns='{LIST_SERVICE}' xmlns:x='urn:x'><list-service uri='sip:g@h'><list><entry uri='sip:a@h'/>{beside}</x:e></list-service></group>"
        );
        let uri = XcapUri::parse("a/global/d/~~/group/list-service/*%5B2%5D/entry%5B@uri=%22sip:m@h%22%5D")
            .unwrap();
        let (selector, body) = (
            NodeSelector::of(&uri, GROUPS.namespaces, 9).unwrap().unwrap(),
            format!("<entry uri='sip:m@h'><?a {beside}"),
        );
        assert!(edit::put(&text, &selector, &body, XmlLimits::NONE).is_ok());
        assert!(
            Group::checked(text, Checks::default())
                .unwrap()
                .with_entry_edited(&selector, Some(&body), Checks::default())
                .is_none()
        );
    }

    #[test]
    fn every_shortcut_gives_what_the_plain_parse_does() {
        let (mut random, mut reads, mut edits) = (Rng::with_seed(16), 0, 0);
        let read = |text: &str, selector: &NodeSelector| {
            node::read(&xml::parse(text, XmlLimits::NONE).unwrap(), selector)
        };
        for _ in 0..400 {
            let checks = Checks { strict: random.usize(..4) == 0, ..Checks::default() };
            let Ok(mut group) = Group::checked(document(&mut random), checks) else { continue };
            assert_same(&group, &group);
            for _ in 0..8 {
                let (selector, body) = request(&mut random);
                if let Some(abridged) = group.abridged_for(&selector) {
                    assert_eq!(
                        read(str::from_utf8(&abridged).unwrap(), &selector),
                        read(group.text(), &selector)
                    );
                    reads += 1;
                }
                let Some((short, created)) = group.with_entry_edited(&selector, body.as_deref(), checks)
                else {
                    continue;
                };
                let edited = match body {
                    Some(body) => edit::put(group.text(), &selector, &body, checks.limits).unwrap(),
                    None => {
                        edit::Edited { text: edit::delete(group.text(), &selector).unwrap(), created: false }
                    }
                };
                assert_eq!(created, edited.created);
                assert_same(
                    &short,
                    &Group::checked(edited.text, Checks { was_2016: group.is_of_2016, ..checks }).unwrap(),
                );
                (group, edits) = (short, edits + 1);
            }
        }
        assert!(reads > 2000 && edits > 400, "{reads} reads and {edits} edits took a shortcut");
    }
}
