//! The rules of a constituent's GMS. They hold wherever the group lives, and for our own formations too.

use crate::gms::Actor;
use crate::group::regroup::{Mark, Regrouping};
use crate::group::rights::Role;
use crate::group::{GroupId, PatternSet};
use crate::refusal::Refusal;
use crate::routing::Owner;

/// What to do about a mark that a group may take.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Place,
    /// The group has it already.
    Repeat,
}

impl Actor {
    /// Whether this is the GMS that owns the ID of a temporary group.
    pub fn owns_temporary(&self, temporary: &GroupId) -> bool {
        self.requestors_for(temporary).is_some()
    }

    /// If this is that GMS: its users who may regroup our groups.
    fn requestors_for(&self, temporary: &GroupId) -> Option<&PatternSet> {
        let (psi, requestors) = match self.snapshot.routes.owner(temporary)? {
            Owner::Us => (&self.snapshot.provider.psi, &self.snapshot.policy.may_regroup),
            Owner::Partner(partner) => (&partner.psi, &partner.may_regroup),
        };
        (self.sender.role == Role::Gms && self.sender.identity == *psi).then_some(requestors)
    }
}

/// Judges a proposed mark, on a group that takes part in `regrouping`.
pub fn judge(actor: &Actor, regrouping: &Regrouping, mark: &Mark) -> Result<Verdict, Refusal> {
    let requestors = actor.requestors_for(&mark.temporary).ok_or_else(not_the_owner)?;
    if !mark.requestor.as_ref().is_some_and(|requestor| requestors.contains(requestor)) {
        Err(Refusal::forbidden("the requestor is not in may_regroup at this provider"))
    } else if regrouping.temporary.is_some() {
        Err(Refusal::forbidden("a temporary group cannot be a constituent"))
    } else if regrouping.is_marked_by(&mark.temporary) {
        Ok(Verdict::Repeat)
    } else if regrouping.marks.is_empty() || actor.snapshot.policy.multiple_regroups {
        Ok(Verdict::Place)
    } else {
        Err(Refusal::forbidden("the group is already in another temporary group"))
    }
}

/// Judges the removal of a mark. It is not found if the group does not have it.
pub fn judge_removal(actor: &Actor, regrouping: &Regrouping, temporary: &GroupId) -> Result<(), Refusal> {
    if !actor.owns_temporary(temporary) {
        return Err(not_the_owner());
    }
    regrouping.is_marked_by(temporary).then_some(()).ok_or(Refusal::NO_NODE)
}

fn not_the_owner() -> Refusal {
    Refusal::forbidden("only the GMS that owns the temporary group, by the psi of its route, may ask this")
}
