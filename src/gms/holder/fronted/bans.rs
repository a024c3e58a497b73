//! The bans, for a PUT or DELETE of a fronted group. The GMS judges everything else.
//!
//! The edit is tried on our copy only to see what it would do. What goes to the GMS is the request
//! itself, without our marks, as our copy may be no more than its sender's view.

use bytes::Bytes;
use http::Method;

use crate::gms::Request;
use crate::group::{Address, GROUPS, Group, GroupId, regroup};
use crate::store::Marks;
use crate::xcap::edit::{self, EditError};
use crate::xcap::refusal::Refusal;
use crate::xcap::xml::{self, XmlLimits};
use crate::xcap::{Conflict, NodeSelector, node};

/// What to send to the GMS for a request that breaks no ban.
pub enum Verdict {
    Send {
        body: Bytes,
        /// The group that it creates or deletes.
        reserves: Option<GroupId>,
    },
    /// It puts back one of our marks as it is, of which the GMS knows nothing.
    Nothing,
}

/// Whether a request could bring a mark or a temporary element to a group, or reach one that is there.
pub fn may_touch_regroup(request: &Request) -> bool {
    regroup::may_be_in(&request.body) || request.selector.as_ref().is_some_and(regroup::may_be_at)
}

/// Whether a request is for the document, `group` or `list-service`, and so may change the ID or every mark.
pub fn reaches_id(selector: Option<&NodeSelector>) -> bool {
    selector.is_none_or(|selector| selector.steps.len() <= 2)
}

/// Judges a request on the group as it is `before`, which has our `marks`.
pub fn judge(request: &Request, before: Option<&Group>, marks: Option<&Marks>) -> Result<Verdict, Refusal> {
    let selector = request.selector.as_ref();
    let is_at_mark =
        before.zip(selector).is_some_and(|(group, selector)| regroup::is_mark_at(group.text(), selector));
    let after = match edited(request, before) {
        Ok(after) => after,
        // We cannot tell what a GMS that is laxer than we are would make of it.
        Err(refusal) => {
            let may_add = regroup::may_be_in(&request.body)
                && selector.is_none_or(|selector| selector.steps.len() <= 3);
            // Our copy may lack the node. Any other failure would leave a marked group that we cannot read.
            let is_about_place = matches!(
                refusal,
                Refusal::NotFound(_)
                    | Refusal::Conflict(
                        Conflict::NoParent { .. } | Conflict::CannotInsert(_) | Conflict::CannotDelete(_)
                    )
            );
            let is_unsafe =
                is_at_mark || may_add || (marks.is_some() && (reaches_id(selector) || !is_about_place));
            return if is_unsafe {
                Err(refusal)
            } else {
                Ok(Verdict::Send {
                    body: request.body.clone(),
                    reserves: first_id_in(request).filter(|_| before.is_none()),
                })
            };
        }
    };
    (GROUPS.rules.permit)(before, after.as_ref())?;

    let body = match (marks, &after) {
        (Some(_), _) if is_at_mark => return Ok(Verdict::Nothing),
        (Some(marks), Some(after)) if request.method == Method::PUT && reaches_id(selector) => {
            let ours: Vec<_> = marks.placed.iter().map(|placed| &placed.mark.temporary).collect();
            let text = regroup::unmarked(after.text(), &ours)?;
            match selector {
                Some(selector) => {
                    node::read(&xml::parse(&text, XmlLimits::NONE)?, selector).ok_or(Refusal::NO_NODE)?
                }
                None => text,
            }
            .into()
        }
        _ => request.body.clone(),
    };
    let reserves = match (before, &after, &request.address) {
        (None, Some(group), _) | (Some(group), None, _) => Some(group.id().clone()),
        (None, None, Some(Address::Id(id))) => Some(id.clone()),
        _ => None,
    };
    Ok(Verdict::Send { body, reserves })
}

/// The ID in the body of a request, if that is a group.
pub fn first_id_in(request: &Request) -> Option<GroupId> {
    let text = xml::decode(&request.body).ok()?.into_owned();
    Some(Group::foreign(text, request.snapshot.limits.xml).ok()?.id().clone())
}

/// The group after a request, or `None` if it deletes the document.
pub fn edited(request: &Request, before: Option<&Group>) -> Result<Option<Group>, Refusal> {
    let limits =
        request.snapshot.limits.xml.with_room_for(before.map_or(0, |group| group.regrouping().mark_bytes));
    let (limits, body) = (XmlLimits { is_exact: false, ..limits }, xml::decode(&request.body));
    let old = || before.map(Group::text).ok_or(Refusal::NO_DOCUMENT);
    let text = match (&request.selector, request.method == Method::PUT) {
        (None, false) => return Ok(None),
        (None, true) => Ok(body?.into_owned()),
        (Some(selector), false) => edit::delete(old()?, selector),
        (Some(selector), true) => edit::put(old()?, selector, &body?, limits).map(|edited| edited.text),
    };
    let text = text.map_err(|error| match error {
        EditError::NoMatch => Refusal::NO_NODE,
        EditError::NoParent(_) => {
            Conflict::NoParent { phrase: "the node selector leads to no parent".into(), ancestor: None }
                .into()
        }
        EditError::Conflict(conflict) => conflict.into(),
    })?;
    Ok(Some(Group::single(text, limits)?))
}
