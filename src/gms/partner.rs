//! Requests that our GMS makes of a partner's.

use bytes::Bytes;
use http::header::{CONTENT_TYPE, VIA};
use http::{HeaderValue, Method, Response};

use super::Actor;
use crate::config::Snapshot;
use crate::group::regroup::Mark;
use crate::group::{Group, GroupId, Identity};
use crate::identity::header::{self, ASKING_FOR, ASSERTED_IDENTITY};
use crate::offload::offload;
use crate::routing::Partner;
use crate::upstream::{Call, Failure, LinkLimits};

/// Sends a GMOP request to the address of a mark, or with no request, deletes the mark.
pub async fn send_to_mark(
    snapshot: &Snapshot,
    partner: &Partner,
    (constituent, temporary): (&GroupId, &GroupId),
    request: Option<String>,
    limits: &LinkLimits,
) -> Result<Response<Bytes>, Failure> {
    let target = partner.directory.selector(constituent) + &Mark::address(temporary);
    let mut call = call(snapshot, Method::DELETE, &target, &snapshot.provider.psi);
    if let Some(request) = request {
        (call.method, call.body) = (Method::POST, request.into());
        call.headers.insert(CONTENT_TYPE, HeaderValue::from_static(partner.gmop_media_type.0));
    }
    Ok(partner.link.send(&call, limits).await?.response)
}

/// The GMS that would know gave no answer.
pub struct Unknown;

/// A partner's group as it shows it to `reader`, if it does.
pub async fn read(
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
pub async fn has_member(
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
