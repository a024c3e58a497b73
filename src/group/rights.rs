//! Who may do what to a group (TS 24.481 7.2.12). HTTP and SIP both ask here.

use super::rules::When;
use super::{Group, Identity, View};
use crate::xcap::refusal::Refusal;
use crate::xcap::{Conflict, ETag};

/// What kind of party a sender is. Only a peer entitled to assert a server can make it one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// A person or a device.
    User,
    /// One of our own MC servers.
    McServer,
    /// Our own group management server or a partner's.
    Gms,
}

/// A sender, as far as rights depend on it.
#[derive(Debug, Clone, Copy)]
pub struct Principal<'a> {
    pub identity: &'a Identity,
    pub role: Role,
    pub is_admin: bool,
    /// It came through a partner that must not learn our members.
    pub is_untrusted: bool,
}

impl Principal<'_> {
    /// Whether it may change and delete the documents of `owner`.
    pub fn manages(&self, owner: &Identity) -> bool {
        !self.is_untrusted && (self.is_admin || self.identity == owner)
    }

    /// What it may see of a group, or `None` if nothing.
    pub fn view(&self, owner: &Identity, group: &Group) -> Option<View> {
        if self.manages(owner) || self.role == Role::McServer {
            Some(View::WHOLE)
        } else if self.role == Role::Gms {
            Some(self.limited_view())
        } else if !group.has_member(self.identity) {
            (self.identity == owner).then(|| self.own_entry())
        } else if !self.is_untrusted && group.grants_list_to(self.identity, When::Now) {
            Some(View::WHOLE)
        } else {
            Some(self.own_entry())
        }
    }

    /// The ETag of its `view` of a group. The usual view is the one that the document alone would
    /// give it: at all times, and whatever the configuration says of it.
    pub fn tag(&self, owner: &Identity, group: &Group, view: &View, etag: &ETag) -> ETag {
        let is_plain_user = !self.is_admin && !self.is_untrusted && self.role == Role::User;
        if (self.identity == owner && *view == View::WHOLE) || (is_plain_user && group.turns().is_empty()) {
            return etag.clone();
        }
        let is_member = self.role != Role::Gms && group.has_member(self.identity);
        let reads_as_member =
            is_member || (self.role == Role::User && group.regrouping().temporary.is_some());
        let usual =
            if self.identity == owner || (is_member && group.grants_list_to(self.identity, When::Always)) {
                View::WHOLE
            } else {
                View { sealed: false, ..if reads_as_member { self.own_entry() } else { view.clone() } }
            };
        group.tag_of(view, &usual, etag)
    }

    /// The most that it may see of a group, whatever the server that holds the group would show it.
    pub fn limited_view(&self) -> View {
        match self.role {
            Role::Gms => View { without_list: true, ..self.own_entry() },
            _ if self.is_untrusted => self.own_entry(),
            _ => View::WHOLE,
        }
    }

    /// The view that shows no member but itself.
    pub fn own_entry(&self) -> View {
        View { only: Some(self.identity.clone()), without_list: false, sealed: self.is_untrusted }
    }
}

/// The bans: refuses what nobody may do by PUT or DELETE, whichever URI it was sent to.
pub fn permit(before: Option<&Group>, after: Option<&Group>) -> Result<(), Refusal> {
    let ban = match (before.map(Group::regrouping), after.map(Group::regrouping)) {
        (None, Some(new)) if new.temporary.is_some() || !new.marks.is_empty() => {
            "temporary groups and regroup marks are made by a regroup, not by PUT".into()
        }
        (Some(old), Some(new)) if old.temporary != new.temporary => {
            "the temporary element of a group cannot be added, changed or removed, nor the priority and protection of a temporary group".into()
        }
        (Some(old), Some(new)) if old.marks != new.marks => {
            "a regroup mark is added and removed only by the GMS that owns the temporary group".into()
        }
        (Some(old), None) if let Some(mark) = old.marks.first() => {
            format!(
                "the group is part of the temporary group {}, which must be dissolved first",
                mark.temporary
            )
        }
        _ => {
            return match before.zip(after).filter(|(old, new)| old.id() != new.id()) {
                Some((old, _)) => Err(Conflict::Constraint(format!(
                    "{}: the ID of {} cannot change",
                    Group::ID_FIELD,
                    old.id()
                ))
                .into()),
                None => Ok(()),
            };
        }
    };
    Err(Refusal::forbidden(ban))
}
