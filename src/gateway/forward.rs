//! Passing a request on, and its response back (RFC 9110 section 7.6). Redirects are never followed.

use std::sync::Arc;

use http::{HeaderMap, Method};

use super::assert::Asserted;
use super::exchange::Exchange;
use super::outage::Forwarding;
use crate::gms::holder::partner::relay;
use crate::routing::Partner;
use crate::upstream::Call;
use crate::xcap::refusal::{Outcome, Refusal};

pub async fn to_partner(exchange: &mut Exchange, request: Asserted, partner: Arc<Partner>) -> Outcome {
    let (target, snapshot) = (partner.directory.respell(&request.uri), &exchange.snapshot);
    let call = Call {
        method: exchange.method.clone(),
        target: &target,
        headers: request.headers,
        body: request.body,
    };
    // Its answer would show our token to the client.
    if call.method == Method::TRACE && partner.signer.is_some() {
        return Err(Refusal::MethodNotAllowed("GET, HEAD, PUT, DELETE, POST"));
    }
    let response = match partner.stale.as_ref().zip(request.resource.group_id()) {
        Some((last, group)) => {
            let asked = exchange.started;
            Box::pin(Forwarding { snapshot, partner: &partner, last, group, call: &call, asked }.run())
                .await?
        }
        None => relay::send(snapshot, &partner, &call).await?,
    };
    relay::for_client(&partner, response)
}

pub async fn to_fronted(exchange: &mut Exchange, headers: HeaderMap, request: &Asserted) -> Outcome {
    let fronted = exchange.fronted();
    let call = Call {
        method: exchange.method.clone(),
        target: request.uri.as_str(),
        headers,
        body: request.body.clone(),
    };
    fronted.send(call, request.sender.as_ref()).await
}
