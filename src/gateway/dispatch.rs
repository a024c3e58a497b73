//! The end of the stack: hands the request to its destination.

use std::borrow::Cow;
use std::future::ready;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::Response;
use tower::Service;

use super::assert::Asserted;
use super::exchange::Exchange;
use super::step::Stack;
use super::{forward, listing};
use crate::bounds::quota::Shares;
use crate::gms::holder::Place;
use crate::gms::{self, Gms};
use crate::group::Resource;
use crate::mcptt::place::Kind;
use crate::routing::Plan;
use crate::xcap::refusal::{Outcome, Refusal};

#[derive(Clone, Copy)]
pub struct Dispatch;

impl Stack<Asserted> for Dispatch {}

impl<'a> Service<(&'a mut Exchange, Asserted)> for Dispatch {
    type Response = Response<Bytes>;
    type Error = Refusal;
    type Future = BoxFuture<'a, Outcome>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, (exchange, request): (&'a mut Exchange, Asserted)) -> Self::Future {
        match &request.plan {
            Plan::Partner(partner) => {
                let partner = partner.clone();
                Box::pin(forward::to_partner(exchange, request, partner))
            }
            Plan::StoredGroup | Plan::FrontedGroup => to_gms(exchange, request),
            Plan::RelayedGroup => Box::pin(relay(exchange, request)),
            &Plan::Configuration(kind) => Box::pin(to_cms(exchange, kind, request)),
            Plan::OpenConfiguration => {
                Box::pin(to_cms(exchange, Kind::UeInitial, Asserted { sender: None, ..request }))
            }
            Plan::Listing | Plan::MergedListing => Box::pin(listing::serve(exchange, request)),
            Plan::Upstream => Box::pin(to_upstream(exchange, request)),
            Plan::Refuse(refusal) => Box::pin(ready(Err(refusal.clone()))),
        }
    }
}

async fn to_upstream(exchange: &mut Exchange, mut request: Asserted) -> Outcome {
    let headers = std::mem::take(&mut request.headers);
    forward::to_fronted(exchange, headers, &request).await
}

async fn to_cms(exchange: &mut Exchange, kind: Kind, request: Asserted) -> Outcome {
    let request = for_gms(exchange, request);
    gms::configuration::serve(&exchange.shared.gms, kind, request).await
}

fn to_gms(exchange: &mut Exchange, request: Asserted) -> BoxFuture<'_, Outcome> {
    let mut request = for_gms(exchange, request);
    Box::pin(async move {
        request.selector = gms::selector_of(&request.uri, &request.snapshot)?;
        let place = exchange.shared.gms.place(&request.snapshot, request.address.as_ref()).await?;
        if let Place::Store = place {
            exchange.findings.plan = Some(Plan::StoredGroup);
        }
        gms_of(exchange).handle(place, request).await
    })
}

async fn relay(exchange: &mut Exchange, request: Asserted) -> Outcome {
    let request = for_gms(exchange, request);
    gms_of(exchange).relay(request).await
}

fn gms_of(exchange: &Exchange) -> Cow<'_, Gms> {
    let gms = &exchange.shared.gms;
    exchange.wrapped.clone().map_or(Cow::Borrowed(gms), |service| Cow::Owned(gms.in_front_of(service)))
}

fn for_gms(
    exchange: &mut Exchange,
    Asserted { uri, resource, headers, sender, body, share, .. }: Asserted,
) -> gms::Request {
    gms::Request {
        snapshot: exchange.snapshot.clone(),
        sender,
        method: exchange.method.clone(),
        uri,
        address: if let Resource::Group(address) = resource { Some(address) } else { None },
        selector: None,
        headers,
        body,
        _shares: Shares { _place: exchange.place.take(), _bytes: share },
    }
}
