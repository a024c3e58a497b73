//! Changing what a group says without writing XML. Every byte that is not concerned stays as it was.

use std::collections::BTreeMap;

use roxmltree::Node;

use super::calling::SessionType;
use super::markup::{either_generation, entries, list_service};
use super::ns::{GROUP_INFO, LIST_SERVICE, POLICY, RESOURCE_LISTS};
use super::{Identity, WrittenId, rules, validate, value};
use crate::xcap::Conflict;
use crate::xcap::splices::{Splices, element};
use crate::xcap::xml::{self, Escaped, XmlLimits};

const SEE_LIST: &str = "on-network-allow-getting-member-list";

/// What is `None` or absent stays as it is. An empty name takes the name away.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Amendment {
    pub name: Option<String>,
    /// A higher number wins.
    pub priority: Option<u8>,
    pub is_disabled: Option<bool>,
    pub session_type: Option<SessionType>,
    pub members_see_list: Option<bool>,
    /// Those who are not members yet are added, in this order.
    pub members: Vec<Membership>,
    pub removals: Vec<Identity>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Membership {
    pub id: Identity,
    pub name: Option<String>,
    pub priority: Setting<u16>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Setting<T> {
    Keep,
    Clear,
    Set(T),
}

/// A prearranged MCPTT group without members, whose members may call it.
pub fn new_group(id: &WrittenId) -> String {
    include_str!("template.xml").replacen("GROUP-ID", &Escaped(id.as_written()).to_string(), 1)
}

/// The same as a temporary group, whose members are those of its constituents.
pub fn new_temporary_group(id: &WrittenId, constituents: &[WrittenId]) -> Result<String, Conflict> {
    pass(&new_group(id), |service, splices| {
        let named = |name, content: &str| element(service, (GROUP_INFO, name), "", content);
        let ids = constituents
            .iter()
            .map(|id| named("constituent-MCPTT-group-ID", &Escaped(id.as_written()).to_string()));
        let ids = named("constituent-MCPTT-group-IDs", &ids.collect::<String>());
        xml::children(service, LIST_SERVICE, "list").for_each(|list| splices.remove(list));
        splices.insert(service, &[], &[named("on-network-temporary", &ids)]);
    })
}

/// A group with one more member, of the participant type that some servers require of whoever changes it.
pub fn with_administrator(text: &str, user: &Identity) -> Result<String, Conflict> {
    let member = Membership { id: user.clone(), name: None, priority: Setting::Keep };
    let text = Amendment { members: vec![member], ..Amendment::default() }.apply(text)?;
    pass(&text, |service, splices| {
        for entry in entries(service).filter(|entry| xml::attribute(*entry, "uri") == Some(user.as_str())) {
            let role = element(entry, (GROUP_INFO, "participant-type"), "", "MCPTT Administrator");
            splices.insert(entry, &[], &[role]);
        }
    })
}

fn pass(text: &str, change: impl FnOnce(Node<'_, '_>, &mut Splices)) -> Result<String, Conflict> {
    let (document, mut splices) = (xml::parse(text, XmlLimits::NONE)?, Splices::default());
    change(list_service(document.root_element())?, &mut splices);
    Ok(splices.apply(text))
}

impl Amendment {
    pub fn apply(&self, text: &str) -> Result<String, Conflict> {
        let text = pass(text, |service, splices| self.amend_service(service, splices))?;
        let text = match self.members_see_list {
            Some(may_see) => pass(&text, |service, splices| show_list(service, may_see, splices))?,
            None => text,
        };
        if self.members.is_empty() && self.removals.is_empty() {
            return Ok(text);
        }
        pass(&text, |service, splices| self.amend_list(service, splices))
    }

    fn amend_service(&self, service: Node<'_, '_>, splices: &mut Splices) {
        let (mut first, mut last) = (Vec::new(), Vec::new());
        let mut child = Child { parent: service, splices };
        first.extend(child.named((LIST_SERVICE, "display-name"), self.name.as_deref()));
        // A group of 2016 is read by servers that know only the names of 2016.
        let old_priority = xml::child(service, GROUP_INFO, "group-priority")
            .filter(|_| xml::child(service, GROUP_INFO, "on-network-group-priority").is_none());
        match (self.priority, old_priority) {
            (Some(priority), Some(element)) => {
                child.splices.set_text(element, &(u8::MAX - priority).to_string());
            }
            (Some(priority), None)
                if validate::is_of_2016(service)
                    && xml::child(service, GROUP_INFO, "on-network-group-priority").is_none() =>
            {
                last.push(element(
                    service,
                    (GROUP_INFO, "group-priority"),
                    "",
                    &(u8::MAX - priority).to_string(),
                ));
            }
            (priority, _) => last.extend(child.named(
                (GROUP_INFO, "on-network-group-priority"),
                priority.map(|it| it.to_string()).as_deref(),
            )),
        }
        let invites = self.session_type.map(|wanted| (wanted == SessionType::Prearranged).to_string());
        match invites.as_deref().zip(
            xml::child(service, LIST_SERVICE, "invite-members")
                .or_else(|| either_generation(service, "invite-members")),
        ) {
            Some((invites, element)) => splices.set_text(element, invites),
            None => last.extend(child.named((GROUP_INFO, "on-network-invite-members"), invites.as_deref())),
        }
        let is_disabling = |child: &Node<'_, '_>| {
            ["disabled", "on-network-disabled"].iter().any(|name| child.has_tag_name((GROUP_INFO, *name)))
        };
        match self.is_disabled {
            Some(true) if !service.children().any(|child| is_disabling(&child)) => {
                last.push(element(
                    service,
                    (
                        GROUP_INFO,
                        if validate::is_of_2016(service) { "disabled" } else { "on-network-disabled" },
                    ),
                    "",
                    "",
                ));
            }
            Some(false) => service.children().filter(is_disabling).for_each(|child| splices.remove(child)),
            _ => {}
        }
        splices.insert(service, &first, &last);
    }

    fn amend_list(&self, service: Node<'_, '_>, splices: &mut Splices) {
        let mut absent: BTreeMap<_, _> =
            self.members.iter().rev().map(|member| (&member.id, member)).collect();
        let removals: std::collections::BTreeSet<_> = self.removals.iter().collect();
        let id_in = |name| xml::attribute(name, "uri")?.trim().parse::<Identity>().ok();
        for entry in entries(service) {
            if id_in(entry).is_some_and(|id| removals.contains(&id)) {
                splices.remove(entry);
            } else if let Some(member) = id_in(entry).and_then(|id| absent.remove(&id)) {
                let (name, priority) = member.details(entry, splices);
                splices.insert(entry, name.as_slice(), priority.as_slice());
            }
        }
        let list = xml::child(service, LIST_SERVICE, "list");
        let new = self.members.iter().filter(|member| absent.remove(&member.id).is_some());
        let new: Vec<_> = new.map(|member| member.entry(list.unwrap_or(service))).collect();
        let whole = || [element(service, (LIST_SERVICE, "list"), "", &new.concat())];
        match (entries(service).last(), list, xml::child(service, LIST_SERVICE, "display-name")) {
            _ if new.is_empty() => {}
            (Some(entry), ..) => splices.insert_after(entry, &new),
            (None, Some(list), _) => splices.insert(list, &new, &[]),
            (None, None, Some(name)) => splices.insert_after(name, &whole()),
            (None, None, None) => splices.insert(service, &whole(), &[]),
        }
    }
}

impl Membership {
    fn priority(&self) -> Option<String> {
        match self.priority {
            Setting::Keep => None,
            Setting::Clear => Some(String::new()),
            Setting::Set(priority) => Some(priority.to_string()),
        }
    }

    /// Changes the name and the priority that an entry has, and gives the elements of those that it lacks.
    fn details(&self, entry: Node<'_, '_>, splices: &mut Splices) -> (Option<String>, Option<String>) {
        let mut child = Child { parent: entry, splices };
        (
            child.named((RESOURCE_LISTS, "display-name"), self.name.as_deref()),
            child.named((GROUP_INFO, "user-priority"), self.priority().as_deref()),
        )
    }

    fn entry(&self, list: Node<'_, '_>) -> String {
        let details = [
            ((RESOURCE_LISTS, "display-name"), self.name.clone()),
            ((GROUP_INFO, "user-priority"), self.priority()),
        ];
        let stated = details
            .into_iter()
            .filter_map(|(name, text)| Some((name, text.filter(|text| !text.is_empty())?)));
        let content: String =
            stated.map(|(name, text)| element(list, name, "", &Escaped(&text).to_string())).collect();
        element(list, (LIST_SERVICE, "entry"), &format!(" uri=\"{}\"", Escaped(self.id.as_str())), &content)
    }
}

struct Child<'a, 'i, 's> {
    parent: Node<'a, 'i>,
    splices: &'s mut Splices,
}

impl Child<'_, '_, '_> {
    /// Gives the child of this name a text, or with an empty one removes it. If there is none, it gives one to insert.
    fn named(&mut self, name: (&'static str, &'static str), text: Option<&str>) -> Option<String> {
        match (xml::child(self.parent, name.0, name.1), text?) {
            (Some(child), "") => self.splices.remove(child),
            (Some(child), text) => self.splices.set_text(child, text),
            (None, "") => {}
            (None, text) => return Some(element(self.parent, name, "", &Escaped(text).to_string())),
        }
        None
    }
}

/// Lets every member see the list, or none.
fn show_list(service: Node<'_, '_>, may_see: bool, splices: &mut Splices) {
    let actions = |rule| xml::children(rule, POLICY, "actions");
    let grants = |rule| actions(rule).flat_map(|actions| xml::children(actions, GROUP_INFO, SEE_LIST));
    if !may_see {
        let granted = rules::elements(service)
            .flat_map(grants)
            .filter(|grant| value::boolean(&xml::text(*grant)) == Some(true));
        return granted.for_each(|grant| splices.set_text(grant, "false"));
    }
    let is_for_all = |rule: &Node<'_, '_>| {
        let mut conditions = xml::children(*rule, POLICY, "conditions").flat_map(xml::elements);
        conditions.all(|condition| condition.has_tag_name((LIST_SERVICE, "is-list-member")))
    };
    let for_all = || rules::elements(service).filter(is_for_all);
    if let Some(grant) = for_all().flat_map(grants).next() {
        return splices.set_text(grant, "true");
    } else if let Some(actions) = for_all().flat_map(actions).next() {
        return splices.insert(actions, &[], &[element(actions, (GROUP_INFO, SEE_LIST), "", "true")]);
    }
    let is_free = |id: &String| rules::elements(service).all(|rule| xml::attribute(rule, "id") != Some(id));
    let id = (1..=u32::MAX).map(|number| format!("see-list-{number}")).find(is_free).unwrap_or_default();
    let rule = format!(
        "<rule xmlns=\"{POLICY}\" id=\"{id}\"><conditions><is-list-member xmlns=\"{LIST_SERVICE}\"/></conditions>\
         <actions><{SEE_LIST} xmlns=\"{GROUP_INFO}\">true</{SEE_LIST}></actions></rule>"
    );
    match xml::child(service, POLICY, "ruleset") {
        Some(ruleset) => splices.insert(ruleset, &[], &[rule]),
        None => splices.insert(service, &[], &[element(service, (POLICY, "ruleset"), "", &rule)]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::group::summary::Summary;
    use crate::group::{Checks, Group};

    fn member(id: &str, name: Option<&str>, priority: Setting<u16>) -> Membership {
        Membership { id: id.parse().unwrap(), name: name.map(Into::into), priority }
    }

    fn samples() -> Vec<String> {
        let in_service = |content: &str| {
            format!("<group xmlns='{LIST_SERVICE}'><list-service uri='sip:g@h'{content}</group>")
        };
        vec![
            new_group(&"sip:g@h".parse().unwrap()),
            in_service("/>"),
            in_service("><display-name/><list/></list-service>"),
            in_service(
                "><!-- a -->\r\n <list>\r\n  <entry uri='sip:a@H'/>\r\n  <external anchor='x'/>\r\n </list></list-service>",
            ),
            format!(
                "<o:group xmlns:o='{LIST_SERVICE}' xmlns='{GROUP_INFO}'><o:list-service uri='sip:g@h'><o:list><o:entry uri='sip:a@h'>\
                 <user-priority>9</user-priority></o:entry></o:list><o:invite-members>true</o:invite-members><group-priority>3</group-priority></o:list-service></o:group>"
            ),
        ]
    }

    #[test]
    fn every_change_gives_a_strictly_valid_group_that_says_it_and_is_made_only_once() {
        let all = Amendment {
            name: Some("Fire & <Rescue>".into()),
            priority: Some(200),
            is_disabled: Some(true),
            session_type: Some(SessionType::Chat),
            members_see_list: Some(true),
            members: vec![
                member("sip:a@h", Some("Å \"A\""), Setting::Set(7)),
                member("sip:b&c@h", Some("B"), Setting::Clear),
            ],
            removals: Vec::new(),
        };
        for before in samples() {
            let after = all.apply(&before).unwrap();
            let group = Group::checked(after.clone(), Checks { strict: true, ..Checks::default() }).unwrap();
            let summary = Summary::of(&group).unwrap();
            let members: Vec<_> =
                summary.members.iter().map(|it| (it.display_name.as_deref(), it.priority)).collect();
            assert_eq!(members, [(Some("Å \"A\""), Some(7)), (Some("B"), None)], "{after}");
            assert_eq!(
                (summary.display_name.as_ref(), summary.disabled, summary.prearranged),
                (all.name.as_ref(), true, false)
            );
            assert_eq!(summary.priority, Some(if summary.lower_priority_wins { 55 } else { 200 }));
            assert_eq!(group.members_who_see_list().len(), 2);
            assert_eq!(all.apply(&after).unwrap(), after);

            let undo = Amendment {
                is_disabled: Some(false),
                members_see_list: Some(false),
                name: Some(String::new()),
                ..Amendment::default()
            };
            let group = Group::checked(undo.apply(&after).unwrap(), Checks::default()).unwrap();
            assert!(
                !group.calling().is_disabled
                    && group.members_who_see_list().is_empty()
                    && !group.text().contains("Rescue")
            );
        }
    }

    #[test]
    fn adding_and_removing_a_member_gives_the_same_bytes_back() {
        for before in samples().into_iter().filter(|text| text.contains("list>")) {
            let added = Amendment {
                members: vec![member("sip:new@h", Some("N"), Setting::Set(1))],
                ..Amendment::default()
            };
            let removed = Amendment { removals: vec!["sip:new@h".parse().unwrap()], ..Amendment::default() };
            assert_eq!(removed.apply(&added.apply(&before).unwrap()).unwrap(), before);
        }
    }
}
