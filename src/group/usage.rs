//! Groups as an application usage (TS 24.481 7.2).

use super::rights::{self, Principal};
use super::{AUID, Checks, Group, HomePath, ns};
use crate::xcap::refusal::Refusal;
use crate::xcap::selector::{Namespaces, NodeSelector};
use crate::xcap::{Conflict, Usage};

/// How users write the documents of a usage, which are parsed into a `D` and kept at a path `P`.
pub struct Writing<D, P> {
    /// The document selector of a path.
    pub selector: fn(&P) -> String,
    /// Refuses a sender who may not write at a path.
    pub authorise: fn(&Principal<'_>, &P) -> Result<(), Refusal>,
    /// Reads the text of a new version, given the one before it.
    pub validate: fn(String, &P, Option<&D>, Checks) -> Result<D, Conflict>,
    /// The next version and whether a node is new, if a PUT of a body or a DELETE can be made and checked in a quicker way.
    pub shortcut: Shortcut<D>,
    /// Refuses a step from one version to the next that nobody may take. `None` is no document.
    pub permit: fn(Option<&D>, Option<&D>) -> Result<(), Refusal>,
    pub text: fn(&D) -> &str,
    /// How many bytes of a document others have put there. They count against no limit of its writer.
    pub guest_bytes: fn(&D) -> usize,
}

type Shortcut<D> = fn(&D, &NodeSelector, Option<&str>, Checks) -> Option<(D, bool)>;

pub const GROUPS: Usage<Writing<Group, HomePath>> = Usage {
    auid: AUID,
    media_type: "application/vnd.oma.poc.groups+xml",
    // Some senders leave the `xmlns()` out of a regroup mark's address, so its prefix is always bound.
    namespaces: Namespaces { default: ns::LIST_SERVICE, bound: &[("mcpttgi", ns::GROUP_INFO)] },
    vocabulary: &ns::ALL,
    rules: Writing {
        selector: HomePath::selector,
        authorise,
        validate: |text, _, before, checks| {
            Group::checked(
                text,
                Checks { was_2016: checks.was_2016 || before.is_some_and(Group::is_of_2016), ..checks },
            )
        },
        shortcut: Group::with_entry_edited,
        permit: rights::permit,
        text: Group::text,
        guest_bytes: |group| group.regrouping().mark_bytes,
    },
};

fn authorise(principal: &Principal<'_>, path: &HomePath) -> Result<(), Refusal> {
    if !principal.manages(&path.owner) {
        return Err(Refusal::forbidden("only its owner or an administrator may change this group"));
    }
    HomePath::check_name(&path.name)
}
