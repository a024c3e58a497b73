//! `xcap-caps` and a user's directory: the store's, merged with the fronted server's if it has one.

use http::header::{IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, RANGE};
use http::{Method, StatusCode};

use super::assert::Asserted;
use super::exchange::Exchange;
use super::forward;
use crate::gms::represent::Shown;
use crate::gms::{Actor, describe};
use crate::group::Resource;
use crate::routing::{Home, Plan};
use crate::upstream::Call;
use crate::xcap::listing::{CAPS, DIRECTORY};
use crate::xcap::refusal::{Outcome, Refusal};
use crate::xcap::{Conditions, ETag, NodeSelector};

pub async fn serve(exchange: &mut Exchange, request: Asserted) -> Outcome {
    let (snapshot, shared) = (exchange.snapshot.clone(), exchange.shared.clone());
    let actor = request
        .sender
        .clone()
        .map(|sender| Actor { snapshot: snapshot.clone(), sender })
        .ok_or(Refusal::NoCredentials);
    let is_merged = matches!(request.plan, Plan::MergedListing);
    let user = if let Resource::Directory(user) = &request.resource { Some(user.clone()) } else { None };
    let may_list = |user| actor.as_ref().is_ok_and(|actor| actor.may_list(user).is_ok());
    if is_merged && !(shared.gms.store().is_some() && user.as_ref().is_none_or(may_list)) {
        // We have nothing to add for this sender, and the fronted server has its own rules.
        let mut response = forward::to_fronted(exchange, request.headers.clone(), &request).await?;
        if user.is_some() {
            exchange.fronted().relocate_body(&mut response);
        }
        if user.is_some() || !exchange.method.is_safe() || !says_it_has_none(response.status()) {
            return Ok(response);
        }
    }
    if !matches!(exchange.method, Method::GET | Method::HEAD) {
        return Err(Refusal::MethodNotAllowed("GET, HEAD"));
    }
    let kind = if user.is_some() { DIRECTORY } else { CAPS };
    let selector = NodeSelector::of(&request.uri, kind.namespaces, snapshot.limits.selector_steps)?;
    let conditions = Conditions::of(&request.headers);

    let mut theirs = None;
    if is_merged {
        let mut headers = request.headers;
        for name in [IF_MATCH, IF_NONE_MATCH, IF_MODIFIED_SINCE, RANGE] {
            headers.remove(name);
        }
        let call = Call { headers, ..Call::new(Method::GET, request.uri.document()) };
        let lists_its_groups = user.is_some() && snapshot.home() == Home::GmsBesideStore;
        // The store's groups stay usable when it has no such document, and when it is down.
        match exchange.fronted().send(call, request.sender.as_ref()).await {
            Ok(mut response) if response.status() == StatusCode::OK => {
                if user.is_some() {
                    exchange.fronted().relocate_body(&mut response);
                }
                theirs = String::from_utf8(response.into_body().into()).ok();
            }
            Ok(challenge)
                if actor.is_err()
                    && matches!(challenge.status(), StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) =>
            {
                return Ok(challenge);
            }
            // Without its part, a client would take the user's groups to be gone.
            Err(refusal) if lists_its_groups => return Err(refusal),
            Ok(failure) if lists_its_groups && failure.status().is_server_error() => return Ok(failure),
            _ => {}
        }
    }
    let content = match (&user, shared.gms.store()) {
        (Some(user), Some(store)) => describe::directory(store, &actor?, user, theirs.as_deref()).await?,
        _ => describe::capabilities(&snapshot, theirs.as_deref()),
    };
    let etag = ETag::of_content(content.as_bytes());
    Shown { content: content.into(), media_type: kind.media_type, etag: Some(&etag) }
        .respond(selector, &conditions)
        .await
}

/// Whether a server's answer to a read of `xcap-caps` says that it has no such document for the reader.
fn says_it_has_none(status: StatusCode) -> bool {
    matches!(status.as_u16(), 400 | 403..=405 | 410 | 501)
}
