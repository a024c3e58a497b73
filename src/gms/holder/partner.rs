//! A partner as the holder of groups: the requests that our GMS makes of its GMS.

use bytes::Bytes;
use http::header::{CONTENT_TYPE, VIA};
use http::{HeaderValue, Method, Response, StatusCode};

use super::{Objection, Unknown, Unmarking};
use crate::config::Snapshot;
use crate::gms::Actor;
use crate::gms::represent::Receipt;
use crate::group::gmop::{Phase, Proposal};
use crate::group::regroup::Mark;
use crate::group::{Group, GroupId, Identity};
use crate::identity::header::{self, ASKING_FOR, ASSERTED_IDENTITY};
use crate::offload::offload;
use crate::refusal::Refusal;
use crate::routing::Partner;
use crate::upstream::Call;
use crate::xcap::media::MediaType;
use crate::xcap::xml::Excerpt;

pub(super) async fn propose(
    snapshot: &Snapshot,
    partner: &Partner,
    id: &GroupId,
    phase: Phase,
    proposal: &Proposal,
) -> Result<Receipt, Objection> {
    let target = partner.directory.selector(id) + &Mark::address(&proposal.mark.temporary);
    let mut call = call(snapshot, Method::POST, &target, &snapshot.provider.psi);
    call.body = proposal.request(phase).into();
    call.headers.insert(CONTENT_TYPE, HeaderValue::from_static(partner.gmop_media_type.0));
    match partner.link.send(&call, &snapshot.limits.link).await.map(|answer| answer.response) {
        Ok(response) if response.status().is_success() => Ok(Receipt::default()),
        // A 5xx may come from a proxy that gave up on a GMS that is still at work.
        Ok(response) => Err(Objection {
            refusal: Refusal::ByPartner(describe(&response)),
            in_doubt: response.status().is_server_error(),
        }),
        Err(failure) => Err(Objection { in_doubt: failure.sent, refusal: failure.into() }),
    }
}

pub(super) async fn unmark(
    snapshot: &Snapshot,
    partner: &Partner,
    unmarking: &Unmarking<'_>,
) -> Result<Option<Receipt>, Refusal> {
    let target = partner.directory.selector(unmarking.constituent) + &Mark::address(unmarking.temporary);
    let call = call(snapshot, Method::DELETE, &target, &snapshot.provider.psi);
    let answer = partner.link.send(&call, &unmarking.limits).await;
    let response = answer.map_err(|failure| Refusal::ByPartner(failure.to_string()))?.response;
    match response.status() {
        status if status.is_success() => Ok(Some(Receipt::default())),
        StatusCode::NOT_FOUND if !is_astray(&response) => Ok(None),
        _ => Err(Refusal::ByPartner(describe(&response))),
    }
}

/// Whether a 404 comes from a gateway that did not look for the group.
fn is_astray(response: &Response<Bytes>) -> bool {
    [Refusal::NoRoute, Refusal::OUTSIDE_ROOT].iter().any(|refusal| refusal.is_reason_of(response))
}

/// A partner's group as it shows it to `reader`, if it does.
pub(super) async fn read(
    snapshot: &Snapshot,
    partner: &Partner,
    id: &GroupId,
    reader: &Identity,
    asking_for: Option<&Identity>,
) -> Result<Option<Group>, Unknown> {
    let target = partner.directory.selector(id);
    let mut call = call(snapshot, Method::GET, &target, reader);
    call.headers.extend(asking_for.map(|user| (ASKING_FOR, header::value(user))));
    let response = partner.link.send(&call, &snapshot.limits.link).await.map_err(|_| Unknown)?.response;
    if !response.status().is_success() {
        return if response.status().is_server_error() { Err(Unknown) } else { Ok(None) };
    }
    let (text, limits) = (String::from_utf8_lossy(response.body()).into_owned(), snapshot.limits.xml);
    let group = offload(text.len(), move || Group::foreign(text, limits)).await.map_err(|_| Unknown)?;
    Ok(group.ok().filter(|group| group.id() == id))
}

/// Whether a partner's GMS shows the actor to be a member of one of its groups.
pub(super) async fn has_member(
    Actor { snapshot, sender }: &Actor,
    partner: &Partner,
    id: &GroupId,
) -> Result<bool, Unknown> {
    let user = &sender.identity;
    let lists_user = |group: Option<Group>| group.is_some_and(|group| group.has_member(user));
    let Some(origin) = sender.partner() else {
        return read(snapshot, partner, id, user, None).await.map(lists_user);
    };
    // We never speak for one partner's user to another partner. Its own provider may hear it back.
    Ok(lists_user(read(snapshot, partner, id, &snapshot.provider.psi, Some(user)).await?)
        || (origin == &*partner.name && lists_user(read(snapshot, partner, id, user, None).await?)))
}

/// A call in which we assert `sender`.
pub fn call<'a>(snapshot: &Snapshot, method: Method, target: &'a str, sender: &Identity) -> Call<'a> {
    let mut call = Call::new(method, target);
    call.headers.insert(ASSERTED_IDENTITY, header::value(sender));
    call.headers.insert(VIA, snapshot.provider.via.clone());
    call
}

/// Another GMS's refusal, in a few words.
pub fn describe(response: &Response<Bytes>) -> String {
    let reason =
        str::from_utf8(response.body()).ok().filter(|_| MediaType::of(response.headers()).is("text/plain"));
    match reason {
        Some(reason) => format!("{} {}", response.status(), Excerpt(reason.trim())),
        None => response.status().to_string(),
    }
}
