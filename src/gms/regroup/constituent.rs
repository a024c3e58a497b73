//! The GMS of a constituent: check, mark and unmark. Our own formations come by the same rules.

use http::{Method, StatusCode};

use crate::gms::update::{Decision, Updated};
use crate::gms::{Actor, Gms, Request};
use crate::group::gmop::{Phase, Proposal};
use crate::group::regroup::{self, Mark};
use crate::group::rights::Role;
use crate::group::{Address, Checks, Group, GroupId, PatternSet};
use crate::refusal::{Outcome, Refusal};
use crate::routing::Owner;
use crate::store::{Document, Record};
use crate::xcap::Conditions;
use crate::xcap::xml::XmlLimits;

impl Gms {
    pub(in crate::gms) async fn answer_proposal(
        &self,
        request: &Request,
        phase: Phase,
        proposal: Proposal,
    ) -> Outcome {
        let addressed = request.selector.as_ref().and_then(Mark::addressed_by);
        if addressed.is_some_and(|temporary| temporary != proposal.mark.temporary) {
            return Err(Refusal::bad_request("the URI and the body name different temporary groups"));
        }
        let mut response = self.mark(&request.actor, &request.address, phase, proposal).await?.to_response();
        if request.method == Method::POST {
            *response.status_mut() = StatusCode::OK;
        }
        Ok(response)
    }

    /// Judges a proposed mark, and in the notification phase places it.
    pub(super) async fn mark(
        &self,
        actor: &Actor,
        address: &Address,
        phase: Phase,
        proposal: Proposal,
    ) -> Result<Updated, Refusal> {
        let asking = actor.clone();
        self.update(actor, address, proposal.element.len(), move |current| {
            let old = current.ok_or(Refusal::NO_DOCUMENT)?;
            admit(&asking, &old.group, &proposal.mark)?;
            if old.group.regrouping().is_marked_by(&proposal.mark.temporary) {
                return Ok(Decision::Keep);
            }
            let marked = Group::checked(
                regroup::appended(old.group.text(), &proposal.element)?,
                Checks { limits: XmlLimits::NONE, strict: false },
            )?;
            Ok(match phase {
                Phase::Check => Decision::Keep,
                Phase::Notification => Decision::Write {
                    new: Record::Document(Document::new(old.path.clone(), marked)),
                    created: true,
                },
            })
        })
        .await
    }

    pub(in crate::gms) async fn unmark(
        &self,
        actor: &Actor,
        address: &Address,
        temporary: GroupId,
        conditions: Conditions,
    ) -> Result<Updated, Refusal> {
        let is_owner = actor.owns_temporary(&temporary);
        self.update(actor, address, 0, move |current| {
            let old = current.ok_or(Refusal::NO_DOCUMENT)?;
            if !is_owner {
                return Err(not_the_owner());
            }
            if !old.group.regrouping().is_marked_by(&temporary) {
                return Err(Refusal::NO_NODE);
            }
            conditions.check(Some(&old.etag))?;
            Ok(Decision::replace(Document::new(old.path.clone(), old.group.unmarked(&temporary)?)))
        })
        .await
    }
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

fn admit(actor: &Actor, group: &Group, mark: &Mark) -> Result<(), Refusal> {
    let requestors = actor.requestors_for(&mark.temporary).ok_or_else(not_the_owner)?;
    let regrouping = group.regrouping();
    if !mark.requestor.as_ref().is_some_and(|requestor| requestors.contains(requestor)) {
        Err(Refusal::forbidden("the requestor is not in may_regroup at this provider"))
    } else if regrouping.temporary.is_some() {
        Err(Refusal::forbidden("a temporary group cannot be a constituent"))
    } else if !(regrouping.marks.is_empty()
        || regrouping.is_marked_by(&mark.temporary)
        || actor.snapshot.policy.multiple_regroups)
    {
        Err(Refusal::forbidden("the group is already in another temporary group"))
    } else {
        Ok(())
    }
}

fn not_the_owner() -> Refusal {
    Refusal::forbidden("only the GMS that owns the temporary group, by the psi of its route, may ask this")
}
