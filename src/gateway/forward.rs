//! Passing a request on, and its response back (RFC 9110 section 7.6). Redirects are never followed.

use std::sync::Arc;

use bytes::Bytes;
use http::Response;
use http::header::SET_COOKIE;

use super::exchange::Exchange;
use super::outage::Forwarding;
use crate::config::Snapshot;
use crate::refusal::Outcome;
use crate::routing::Partner;
use crate::upstream::{Call, Failure};

pub async fn to_partner(exchange: &mut Exchange, partner: Arc<Partner>) -> Outcome {
    let (headers, snapshot) = (std::mem::take(&mut exchange.head.headers), &exchange.snapshot);
    let target = partner.directory.respell(&exchange.uri);
    let call =
        Call { method: exchange.head.method.clone(), target: &target, headers, body: exchange.body.clone() };
    let Some((last, group)) = partner.stale.as_ref().zip(exchange.resource.group_id()) else {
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

pub async fn to_fronted(exchange: &mut Exchange) -> Outcome {
    let (headers, fronted) = (std::mem::take(&mut exchange.head.headers), exchange.fronted());
    let target = fronted.spell(&exchange.uri, exchange.resource.group_id().is_some());
    let call =
        Call { method: exchange.head.method.clone(), target: &target, headers, body: exchange.body.clone() };
    fronted.send(call, exchange.sender.as_ref()).await
}
