//! The rules of a constituent's GMS. They hold wherever the group lives, and for our own formations too.

use std::borrow::Cow;

use crate::gms::{Actor, stranded};
use crate::group::gmop::Proposal;
use crate::group::regroup::Mark;
use crate::group::rights::Role;
use crate::group::{Group, GroupId, Identity, Pattern, PatternSet};
use crate::routing::Owner;
use crate::xcap::refusal::Refusal;

/// With `multiple_regroups`, so that no partner can grow a group without end.
const MOST_MARKS: usize = 64;

pub const NOT_A_REQUESTOR: Refusal =
    Refusal::Forbidden(Cow::Borrowed("the requestor is not in may_regroup at this provider"));

/// What to do about a mark that a group may take.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Place,
    /// The group has another mark of the same temporary group, left from an earlier formation.
    Replace,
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

/// Judges what can be told of a proposed mark without the group.
pub fn admit(actor: &Actor, proposal: &Proposal) -> Result<(), Refusal> {
    let requestors = actor.requestors_for(&proposal.mark.temporary).ok_or_else(not_the_owner)?;
    match &proposal.mark.requestor {
        Some(requestor) if requestors.contains(requestor) => {}
        Some(_) => return Err(NOT_A_REQUESTOR),
        // A mark of 2016 names nobody.
        None if requestors.iter().any(|(pattern, ())| *pattern == Pattern::Any) => {}
        None => {
            return Err(Refusal::forbidden(
                "the mark names no requestor, which needs may_regroup = [\"*\"] at this provider",
            ));
        }
    }
    Ok(proposal.validate(actor.snapshot.limits.mark_bytes)?)
}

/// Judges a proposed mark on a group.
pub fn judge(actor: &Actor, group: &Group, proposal: &Proposal) -> Result<Verdict, Refusal> {
    admit(actor, proposal)?;
    let regrouping = group.regrouping();
    let most = if actor.snapshot.policy.multiple_regroups { MOST_MARKS } else { 1 };
    match regrouping.mark_of(&proposal.mark.temporary) {
        _ if !actor.snapshot.routes.is_ours(group.id()) => Err(stranded::refusal(group.id())),
        _ if regrouping.temporary.is_some() => {
            Err(Refusal::forbidden("a temporary group cannot be a constituent"))
        }
        Some(mark) if *mark == proposal.mark => Ok(Verdict::Repeat),
        Some(_) => Ok(Verdict::Replace),
        None if regrouping.marks.len() < most => Ok(Verdict::Place),
        None if most == 1 => Err(Refusal::forbidden("the group is already in another temporary group")),
        None => Err(Refusal::forbidden(format!("the group is already in {most} temporary groups"))),
    }
}

/// Judges the removal of a mark from a group that has `mark`. It is not found if the group has none.
///
/// A mark must be able to go after the routes have given its temporary ID to somebody else. So we may
/// always remove our own, and so may the partner that speaks for a mark's requestor.
pub fn judge_removal(actor: &Actor, temporary: &GroupId, mark: Option<&Mark>) -> Result<(), Refusal> {
    let speaks_for = |requestor: &Identity| {
        let is_partners_gms = actor.sender.role == Role::Gms && actor.sender.partner().is_some();
        is_partners_gms && actor.sender.via.as_ref().is_some_and(|peer| peer.asserts.contains(requestor))
    };
    let placed_it = || {
        !actor.snapshot.routes.is_ours(temporary)
            && mark.and_then(|mark| mark.requestor.as_ref()).is_some_and(speaks_for)
    };
    if !(actor.is_ourselves() || actor.owns_temporary(temporary) || placed_it()) {
        return Err(not_the_owner());
    }
    mark.map(drop).ok_or(Refusal::NO_NODE)
}

pub fn not_the_owner() -> Refusal {
    Refusal::forbidden("only the GMS that owns the temporary group, by the psi of its route, may ask this")
}
