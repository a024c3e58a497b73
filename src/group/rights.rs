//! Who may do what to a group (TS 24.481 7.2.12). HTTP and SIP both ask here.

use super::{Group, Identity, View};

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
            Some(View { without_list: true, ..self.own_entry() })
        } else if !group.has_member(self.identity) {
            (self.identity == owner).then(|| self.own_entry())
        } else if !self.is_untrusted && group.grants_list_to(self.identity) {
            Some(View::WHOLE)
        } else {
            Some(self.own_entry())
        }
    }

    /// The view that shows no member but itself.
    pub fn own_entry(&self) -> View {
        View { only: Some(self.identity.clone()), without_list: false, sealed: self.is_untrusted }
    }
}

/// What an edit would do that nobody may do by editing, whichever URI it was sent to.
pub fn ban_on_edit(before: &Group, after: &Group) -> Option<&'static str> {
    let (before, after) = (before.regrouping(), after.regrouping());
    if before.temporary != after.temporary {
        Some("the temporary element of a group cannot be added, changed or removed")
    } else if before.marks != after.marks {
        Some("a regroup mark is added and removed only by the GMS that owns the temporary group")
    } else {
        None
    }
}
