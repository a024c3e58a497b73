//! A partner as the holder of groups: the requests that our GMS makes of its GMS.

pub mod relay;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, VIA};
use http::{HeaderValue, Method, Response, StatusCode};

use super::answers::describe;
use super::{Objection, Unknown, Unmarking};
use crate::bounds::offload::offload;
use crate::config::Snapshot;
use crate::gms::Actor;
use crate::gms::represent::Receipt;
use crate::group::gmop::{Phase, Proposal};
use crate::group::regroup::Mark;
use crate::group::{Group, Identity, WrittenId};
use crate::identity::header::{self, ASKING_FOR, ASSERTED_IDENTITY};
use crate::routing::Partner;
use crate::upstream::{self, Answer, Call, Failure};
use crate::xcap::refusal::Refusal;
use crate::xcap::xml;

pub(super) async fn propose(
    snapshot: &Snapshot,
    partner: &Partner,
    id: &WrittenId,
    phase: Phase,
    proposal: &Proposal,
) -> Result<Receipt, Objection> {
    let target = partner.directory.selector_as_written(id) + &Mark::address(&proposal.temporary);
    let mut call = call(snapshot, Method::POST, &target, &snapshot.provider.psi);
    call.body = proposal.request(phase).into();
    call.headers.insert(CONTENT_TYPE, HeaderValue::from_static(partner.gmop_media_type.0));
    let answer = partner.link.send_in_turn(&partner.signed(&call), &snapshot.limits.link).await;
    if phase == Phase::Notification {
        withdraw_if_changed(partner, id, &answer);
    }
    match answer.map(|answer| answer.response) {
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
) -> Result<Receipt, Refusal> {
    let target =
        partner.directory.selector_as_written(unmarking.constituent) + &Mark::address(unmarking.temporary);
    let call = call(snapshot, Method::DELETE, &target, &snapshot.provider.psi);
    let answer = partner.link.send_in_turn(&partner.signed(&call), &unmarking.limits).await;
    withdraw_if_changed(partner, unmarking.constituent, &answer);
    let response = answer.map_err(|failure| Refusal::ByPartner(failure.to_string()))?.response;
    match response.status() {
        status if status.is_success() => Ok(Receipt::default()),
        // A gateway that gives one of its coded refusals has not looked for the mark.
        StatusCode::NOT_FOUND if Refusal::in_response(&response).is_none() => Err(Refusal::NO_NODE),
        _ => Err(Refusal::ByPartner(describe(&response))),
    }
}

fn withdraw_if_changed(partner: &Partner, id: &WrittenId, answer: &Result<Answer<'_>, Failure>) {
    if upstream::may_have_written(answer.as_ref().map(|answer| &answer.response), false) {
        partner.withdraw(&id.id, None);
    }
}

/// A partner's group as it shows it to our GMS, if it does.
pub(super) async fn read(
    snapshot: &Snapshot,
    partner: &Partner,
    id: &WrittenId,
) -> Result<Option<Group>, Unknown> {
    group_in(snapshot, id, get(snapshot, partner, id, &snapshot.provider.psi, None).await?).await
}

/// Whether a partner's GMS shows the actor to be a member of one of its groups.
pub(super) async fn has_member(
    Actor { snapshot, sender }: &Actor,
    partner: &Partner,
    id: &WrittenId,
) -> Result<bool, Unknown> {
    let user = &sender.identity;
    let lists_user = async |response| {
        Ok(group_in(snapshot, id, response).await?.is_some_and(|group| group.has_member(user)))
    };
    let ask_as_gms =
        async || lists_user(get(snapshot, partner, id, &snapshot.provider.psi, Some(user)).await?).await;
    let Some(origin) = sender.partner() else {
        return match group_in(snapshot, id, get(snapshot, partner, id, user, None).await?).await? {
            // Its GMS shows even a member no list.
            Some(group) if !group.has_list() => ask_as_gms().await,
            shown => Ok(shown.is_some_and(|group| group.has_member(user))),
        };
    };
    // We never speak for one partner's user to another partner. Its own provider may hear it back.
    let answer = ask_as_gms().await;
    if answer? || origin != &*partner.name {
        return answer;
    }
    match get(snapshot, partner, id, user, None).await? {
        // That is as it should be, and leaves the first answer standing.
        response if Refusal::in_response(&response) == Some(Refusal::BeyondAsserts) => Ok(false),
        response => lists_user(response).await,
    }
}

async fn get(
    snapshot: &Snapshot,
    partner: &Partner,
    id: &WrittenId,
    reader: &Identity,
    asking_for: Option<&Identity>,
) -> Result<Response<Bytes>, Unknown> {
    let target = partner.directory.selector_as_written(id);
    let mut call = call(snapshot, Method::GET, &target, reader);
    call.headers.extend(asking_for.map(|user| (ASKING_FOR, header::value(user))));
    Ok(partner
        .link
        .send_in_turn(&partner.signed(&call), &snapshot.limits.link)
        .await
        .map_err(|_| Unknown)?
        .response)
}

/// Only a GMS that has looked for the group, and judged the reader, has said no.
async fn group_in(
    snapshot: &Snapshot,
    id: &WrittenId,
    response: Response<Bytes>,
) -> Result<Option<Group>, Unknown> {
    match response.status() {
        StatusCode::FORBIDDEN | StatusCode::NOT_FOUND | StatusCode::GONE
            if Refusal::in_response(&response).is_none() =>
        {
            Ok(None)
        }
        status if status.is_success() => {
            let (text, limits) = (String::from_utf8_lossy(response.body()).into_owned(), snapshot.limits.xml);
            let parse = move || Group::foreign(xml::with_plain_declaration(&text).into_owned(), limits);
            let group = offload(response.body().len(), parse).await.map_err(|_| Unknown)?;
            group.ok().filter(|group| *group.id() == id.id).map(Some).ok_or(Unknown)
        }
        _ => Err(Unknown),
    }
}

/// A call in which we assert `sender`.
pub fn call<'a>(snapshot: &Snapshot, method: Method, target: &'a str, sender: &Identity) -> Call<'a> {
    let mut call = Call::new(method, target);
    call.headers.insert(ASSERTED_IDENTITY, header::value(sender));
    call.headers.insert(VIA, snapshot.provider.via.clone());
    call
}
