//! Passing a request on, and its response back (RFC 9110 section 7.6). Redirects are never followed.

use std::sync::Arc;

use bytes::Bytes;
use http::header::SET_COOKIE;
use http::{HeaderMap, Response};

use super::assert::Asserted;
use super::exchange::Exchange;
use super::outage::Forwarding;
use crate::config::Snapshot;
use crate::routing::Partner;
use crate::upstream::{Call, Failure};
use crate::xcap::refusal::Outcome;

pub async fn to_partner(exchange: &mut Exchange, request: Asserted, partner: Arc<Partner>) -> Outcome {
    let (target, snapshot) = (partner.directory.respell(&request.uri), &exchange.snapshot);
    let call = Call {
        method: exchange.method.clone(),
        target: &target,
        headers: request.headers,
        body: request.body,
    };
    let Some((last, group)) = partner.stale.as_ref().zip(request.resource.group_id()) else {
        return Ok(send(snapshot, &partner, &call).await?);
    };
    let forwarding =
        Forwarding { snapshot, partner: &partner, last, group, call: &call, asked: exchange.started };
    Ok(Box::pin(forwarding.run()).await?)
}

pub async fn send(
    snapshot: &Snapshot,
    partner: &Partner,
    call: &Call<'_>,
) -> Result<Response<Bytes>, Failure> {
    let mut response =
        partner.link.send(call, &snapshot.limits.link).await?.under(&snapshot.provider.xcap_root);
    response.headers_mut().remove(SET_COOKIE);
    Ok(response)
}

pub async fn to_fronted(exchange: &mut Exchange, headers: HeaderMap, request: &Asserted) -> Outcome {
    let fronted = exchange.fronted();
    let target = fronted.spell(&request.uri, request.resource.group_id().is_some());
    let call = Call { method: exchange.method.clone(), target: &target, headers, body: request.body.clone() };
    fronted.send(call, request.sender.as_ref()).await
}
