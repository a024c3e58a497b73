//! An untrusted partner's request for a group in the fronted GMS.
//!
//! That GMS does not know that the partner must not learn our members, so nothing that it says is
//! passed on as it is. A read fetches the whole document and cuts it down here. Of any other answer
//! only the status survives. What cannot be filtered like this is refused.

use bytes::Bytes;
use http::header::{CONTENT_TYPE, VIA};
use http::{HeaderMap, Method, Response, StatusCode};

use super::exchange::{Exchange, REQUEST_ID};
use super::forward::Fronted;
use crate::gms::represent::{self, Shown};
use crate::gms::{self, Actor};
use crate::group::gmop::Operation;
use crate::group::regroup::Mark;
use crate::group::rights::Role;
use crate::group::{self, Checks, Group, GroupId, View};
use crate::identity::header::ASSERTED_IDENTITY;
use crate::offload::offload;
use crate::refusal::{Outcome, Refusal};
use crate::upstream::Call;
use crate::xcap::{Conditions, ETag, XcapUri, xml};

pub async fn serve(exchange: &mut Exchange) -> Outcome {
    let (actor, fronted) = (exchange.actor()?, Fronted::of(exchange));
    let selector = gms::selector_of(&exchange.uri, &actor.snapshot)?;
    let own_mark =
        selector.as_ref().and_then(Mark::addressed_by).filter(|temporary| actor.owns_temporary(temporary));
    let target = XcapUri::parse(&fronted.target(exchange))?;
    let (method, headers, body) =
        (exchange.head.method.clone(), std::mem::take(&mut exchange.head.headers), exchange.body.clone());
    let operation = match method {
        Method::POST => Some(gms::read_operation(&headers, &body, &actor.snapshot).await?.1),
        _ => None,
    };
    let is_about_mark = |temporary: &GroupId| match &operation {
        Some(Operation::Mark(_, proposal)) => proposal.mark.temporary == *temporary,
        _ => method == Method::DELETE,
    };
    if let Some(temporary) = own_mark.as_ref().filter(|temporary| is_about_mark(temporary)) {
        // In our own spelling, so that no predicate of the partner's reaches the GMS.
        let target = target.document().to_owned() + &Mark::address(temporary);
        return Ok(status_of(&fronted.send(call(method, &target, &headers, body)).await?));
    }
    let excludes_list = matches!(operation, Some(Operation::GetExcludingMemberList)) && selector.is_none();
    if !(excludes_list || matches!(method, Method::GET | Method::HEAD)) {
        return Err(Refusal::forbidden("this partner may only read our groups"));
    }

    // Even when the list is not wanted, it tells whose names to cut from the rest.
    let mut response = fronted.send(call(Method::GET, target.document(), &headers, Bytes::new())).await?;
    if excludes_list && response.status() != StatusCode::OK {
        response = fronted.send(call(method, target.document(), &headers, body)).await?;
    }
    if response.status() != StatusCode::OK {
        return Ok(status_of(&response));
    }
    let etag = ETag::of(response.headers());
    let content =
        cut_down(&actor, response.into_body(), excludes_list || actor.sender.role == Role::Gms).await?;
    Shown { content, media_type: group::GROUPS.media_type, etag: etag.as_ref() }
        .respond(selector, &Conditions::of(&headers))
        .await
}

/// A call without any header of the partner's that could change what the GMS does.
fn call<'a>(method: Method, target: &'a str, headers: &HeaderMap, body: Bytes) -> Call<'a> {
    let kept =
        headers.iter().filter(|(name, _)| [ASSERTED_IDENTITY, VIA, REQUEST_ID, CONTENT_TYPE].contains(name));
    Call { method, target, headers: kept.map(|(name, value)| (name.clone(), value.clone())).collect(), body }
}

async fn cut_down(actor: &Actor, document: Bytes, without_list: bool) -> Result<Bytes, Refusal> {
    let view = View { without_list, ..actor.snapshot.principal(&actor.sender).own_entry() };
    let checks = Checks { strict: false, ..actor.snapshot.checks() };
    let rendered = offload(document.len(), move || {
        Group::checked(xml::decode(&document)?.to_owned(), checks).map(|group| group.render(&view))
    })
    .await?;
    rendered.map_err(|cause| {
        tracing::warn!(%cause, "a group of the fronted server is not valid, so an untrusted partner cannot read it");
        Refusal::forbidden("this group cannot be filtered for an untrusted partner")
    })
}

fn status_of(response: &Response<Bytes>) -> Response<Bytes> {
    represent::with_status(response.status())
}
