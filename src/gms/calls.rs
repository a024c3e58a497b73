//! Where a call on one of our groups belongs (TS 24.379 6.3.5.2), and whether a user may make one (10.1.1.5.4).

use std::sync::Arc;

use futures_util::stream::{FuturesUnordered, StreamExt};

use super::Gms;
use super::holder::{Held, InOutage};
use super::regroup::preconfigured;
use crate::config::Snapshot;
use crate::group::calling::{Calling, SessionType};
use crate::group::{Group, GroupId, Identity, WrittenId};
use crate::mcptt::warning::{self, Warning};
use crate::routing::{Owner, Partner};
use crate::store::{KeptRegroup, Record};

pub struct Call {
    pub group: WrittenId,
    pub caller: Identity,
    /// The constituent that the caller says that it is in.
    pub associated: Option<WrittenId>,
    pub session_type: Option<String>,
}

pub enum CallRoute {
    /// To our call server.
    Here(SessionType),
    /// The group is in this temporary group of a partner's.
    Temporary(Arc<Partner>, WrittenId, SessionType),
    /// The caller may be in one of these constituents, which are not ours.
    Ask {
        elsewhere: Vec<WrittenId>,
        /// Whether it may also be in one of ours that could not be read.
        may_be_ours: bool,
    },
}

pub async fn route(gms: &Gms, snapshot: &Snapshot, call: &Call) -> Result<CallRoute, Warning> {
    let Some(held) = group_to_call(gms, snapshot, &call.group).await? else {
        return route_in_regroup(gms, snapshot, call).await;
    };
    let (group, calling) = (held.group(), held.group().calling());
    if calling.is_preconfigured_only {
        Err(warning::PRECONFIGURED_ONLY)
    } else if calling.is_disabled {
        Err(warning::DISABLED)
    } else if group.regrouping().temporary.is_some() {
        route_among(gms, snapshot, call, calling.session_type, group.regrouping().written_constituents())
            .await
    } else if !group.has_member(&call.caller) {
        Err(warning::NO_MEMBER)
    } else if regroup_of(gms, group.id()).await.is_ok_and(|regroup| regroup.is_some()) {
        // If the store cannot say, the call server still knows of its own regroups.
        Err(warning::REGROUPED)
    } else {
        route_of_member(snapshot, call, group)
    }
}

/// Whether a user may call a constituent, and how. A `partner` may ask only about a group that it has regrouped.
pub async fn admit_caller(
    gms: &Gms,
    snapshot: &Snapshot,
    id: &WrittenId,
    user: &Identity,
    partner: Option<&Partner>,
) -> Result<Option<SessionType>, Warning> {
    let held = group_to_call(gms, snapshot, id).await?.ok_or(warning::NO_DOCUMENT)?;
    let (group, calling) = (held.group(), held.group().calling());
    if let Some(partner) = partner {
        let is_its = |id: &GroupId| matches!(snapshot.routes.owner(id), Some(Owner::Partner(owner)) if owner.name == partner.name);
        let is_marked = group.regrouping().marks.iter().any(|mark| is_its(&mark.temporary));
        if !is_marked && !regroup_of(gms, group.id()).await?.is_some_and(|regroup| is_its(&regroup.id)) {
            return Ok(None);
        }
    }
    match calling.session_type.unwrap_or_default() {
        _ if calling.is_preconfigured_only => Err(warning::PRECONFIGURED_ONLY),
        _ if calling.is_disabled => Err(warning::DISABLED),
        session_type if group.may_be_called_by(user) => Ok(Some(session_type)),
        SessionType::Chat => Err(warning::MAY_NOT_JOIN),
        SessionType::Prearranged => Err(warning::MAY_NOT_CALL),
    }
}

async fn group_to_call(gms: &Gms, snapshot: &Snapshot, id: &WrittenId) -> Result<Option<Held>, Warning> {
    gms.own_group(snapshot, id, InOutage::UseCache).await.map_err(|_| warning::UNREADABLE)
}

async fn regroup_of(gms: &Gms, id: &GroupId) -> Result<Option<KeptRegroup>, Warning> {
    match gms.store() {
        None => Ok(None),
        Some(store) if store.is_down() => Err(warning::UNREADABLE),
        Some(store) => preconfigured::of_group(store, id).await.map_err(|_| warning::UNREADABLE),
    }
}

/// The document of the preconfigured group stands for that of the regroup.
async fn route_in_regroup(gms: &Gms, snapshot: &Snapshot, call: &Call) -> Result<CallRoute, Warning> {
    let store =
        gms.store().filter(|_| snapshot.routes.is_ours(&call.group.id)).ok_or(warning::NO_DOCUMENT)?;
    let record = store.record(&call.group.id).await.map_err(|_| warning::UNREADABLE)?;
    let regroup = record.and_then(Record::into_regroup).ok_or(warning::NO_DOCUMENT)?.terms.regroup;
    // Its deletion must not end the calls of an incident.
    let lender =
        group_to_call(gms, snapshot, &regroup.preconfigured).await?.map(|held| held.group().calling());
    let session_type = lender.map(|calling| calling.session_type.unwrap_or_default());
    if lender.is_some_and(|calling| calling.is_disabled) {
        Err(warning::DISABLED)
    } else if regroup.users.contains(&call.caller) {
        Ok(CallRoute::Here(session_type.unwrap_or_default()))
    } else {
        route_among(gms, snapshot, call, session_type, &regroup.groups).await
    }
}

async fn route_among(
    gms: &Gms,
    snapshot: &Snapshot,
    call: &Call,
    session_type: Option<SessionType>,
    constituents: &[WrittenId],
) -> Result<CallRoute, Warning> {
    let meant =
        constituents.iter().filter(|id| call.associated.as_ref().is_none_or(|named| named.id == id.id));
    let (ours, elsewhere): (Vec<_>, Vec<_>) = meant.cloned().partition(|id| snapshot.routes.is_ours(&id.id));
    let mut reading: FuturesUnordered<_> = ours.iter().map(|id| group_to_call(gms, snapshot, id)).collect();
    let (deadline, mut refusal) =
        (tokio::time::Instant::now() + snapshot.limits.lookup_timeout, warning::NO_MEMBER);
    while !reading.is_empty() {
        match tokio::time::timeout_at(deadline, reading.next()).await {
            Ok(Some(Ok(Some(held)))) if held.group().has_member(&call.caller) => {
                match held.group().calling() {
                    Calling { is_disabled: true, .. } | Calling { is_preconfigured_only: true, .. }
                        if refusal == warning::UNREADABLE => {}
                    Calling { is_preconfigured_only: true, .. } => refusal = warning::PRECONFIGURED_ONLY,
                    Calling { is_disabled: true, .. } => refusal = warning::DISABLED,
                    own => {
                        return Ok(CallRoute::Here(session_type.or(own.session_type).unwrap_or_default()));
                    }
                }
            }
            Ok(Some(Err(unreadable))) => refusal = unreadable,
            Ok(_) => {}
            Err(_) => (refusal, ()) = (warning::UNREADABLE, reading.clear()),
        }
    }
    if elsewhere.is_empty() {
        Err(refusal)
    } else {
        Ok(CallRoute::Ask { elsewhere, may_be_ours: refusal == warning::UNREADABLE })
    }
}

/// The route of a member's call on a group that is not temporary.
fn route_of_member(snapshot: &Snapshot, call: &Call, group: &Group) -> Result<CallRoute, Warning> {
    let session_type = group.calling().session_type.unwrap_or_default();
    let hosted_elsewhere =
        group.regrouping().marks.iter().find_map(|mark| match snapshot.routes.owner(&mark.temporary)? {
            Owner::Partner(partner) if partner.calls_psi.is_some() => {
                Some(CallRoute::Temporary(partner.clone(), mark.written.clone(), session_type))
            }
            _ => None,
        });
    match (hosted_elsewhere, session_type, call.session_type.as_deref()) {
        (Some(way), ..) => Ok(way),
        (_, SessionType::Prearranged, Some("chat")) => Err(warning::IS_PREARRANGED),
        (_, SessionType::Chat, Some("prearranged")) => Err(warning::IS_CHAT),
        _ => Ok(CallRoute::Here(session_type)),
    }
}
