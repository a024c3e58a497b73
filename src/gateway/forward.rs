//! Passing a request on, and its response back (RFC 9110 section 7.6). Redirects are never followed.

use std::sync::Arc;

use http::header::SET_COOKIE;

use super::exchange::Exchange;
use super::outage::Forwarding;
use crate::refusal::Outcome;
use crate::routing::Partner;
use crate::upstream::Call;

pub async fn to_partner(exchange: &mut Exchange, partner: Arc<Partner>) -> Outcome {
    let (headers, snapshot) = (std::mem::take(&mut exchange.head.headers), &exchange.snapshot);
    let target = partner.directory.respell(&exchange.uri);
    let call =
        Call { method: exchange.head.method.clone(), target: &target, headers, body: exchange.body.clone() };
    let send = async || {
        let mut response =
            partner.link.send(&call, &snapshot.limits.link).await?.under(&snapshot.provider.xcap_root);
        response.headers_mut().remove(SET_COOKIE);
        Ok(response)
    };
    match partner.stale.as_ref().zip(exchange.resource.group_id()) {
        Some((last, group)) => {
            let forwarding = Forwarding {
                last,
                link: &partner.link,
                group,
                call: &call,
                exchange_start: exchange.started,
                is_node: exchange.uri.node_selector().is_some(),
            };
            Ok(Box::pin(forwarding.run(send())).await?)
        }
        None => Ok(send().await?),
    }
}

pub async fn to_fronted(exchange: &mut Exchange) -> Outcome {
    let (headers, fronted) = (std::mem::take(&mut exchange.head.headers), exchange.fronted());
    let target = fronted.spell(&exchange.uri, exchange.resource.group_id().is_some());
    let call =
        Call { method: exchange.head.method.clone(), target: &target, headers, body: exchange.body.clone() };
    fronted.send(call, exchange.sender.as_ref()).await
}
