//! The end of the stack: hands the request to its destination.

use std::borrow::Cow;
use std::future::ready;
use std::mem::take;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Method, Response};
use tower::Service;

use super::exchange::Exchange;
use super::step::Stack;
use super::{forward, listing};
use crate::gms::holder::Place;
use crate::gms::{self, Gms};
use crate::group::Resource;
use crate::identity::Sender;
use crate::refusal::{Outcome, Refusal};
use crate::routing::Destination;
use crate::xcap::Conflict;

#[derive(Clone, Copy)]
pub struct Dispatch;

impl Stack for Dispatch {}

impl<'a> Service<&'a mut Exchange> for Dispatch {
    type Response = Response<Bytes>;
    type Error = Refusal;
    type Future = BoxFuture<'a, Outcome>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, exchange: &'a mut Exchange) -> Self::Future {
        match (&exchange.destination, &exchange.resource) {
            (Destination::Partner(partner), _) => {
                let partner = partner.clone();
                Box::pin(forward::to_partner(exchange, partner))
            }
            (&Destination::Cms(kind), _) => Box::pin(async move {
                let sender = exchange.sender.clone().filter(|_| !exchange.is_open_to_anyone());
                let request = gms::Request { sender, ..take_request(exchange) };
                exchange.shared.gms.serve_configuration(kind, request).await
            }),
            (Destination::Upstream, resource)
                if resource.is_about_groups() && has_rules_of_ours(exchange) =>
            {
                Box::pin(to_gms(exchange))
            }
            (Destination::Upstream, resource)
                if resource.is_about_groups() && !exchange.head.method.is_safe() =>
            {
                Box::pin(change_fronted(exchange))
            }
            (Destination::Upstream, _) => Box::pin(forward::to_fronted(exchange)),
            (_, Resource::Capabilities | Resource::Directory(_)) => Box::pin(listing::serve(exchange)),
            (_, Resource::Group(_)) => Box::pin(to_gms(exchange)),
            (_, Resource::Subdirectory) if exchange.head.method == Method::PUT => {
                let phrase = "groups are not kept in subdirectories".into();
                Box::pin(ready(Err(Conflict::NoParent { phrase, ancestor: None }.into())))
            }
            _ => Box::pin(ready(Err(Refusal::NO_GROUP_ADDRESS))),
        }
    }
}

/// Whether a request for a fronted group cannot simply be passed on.
fn has_rules_of_ours(exchange: &Exchange) -> bool {
    let is_limited = |sender: &Sender| {
        sender.is_untrusted() || (sender.partner().is_some() && !exchange.head.method.is_safe())
    };
    exchange.snapshot.holds_groups() || exchange.sender.as_ref().is_some_and(is_limited)
}

async fn to_gms(exchange: &mut Exchange) -> Outcome {
    let selector = gms::selector_of(&exchange.uri, &exchange.snapshot)?;
    let request = gms::Request { selector, ..take_request(exchange) };
    let place = exchange.shared.gms.place(&request.snapshot, request.address.as_ref()).await?;
    if let Place::Store = place {
        exchange.destination = Destination::Store;
    }
    gms_of(exchange).handle(place, request).await
}

/// A change of a group that is the fronted server's to judge, node selector and all.
async fn change_fronted(exchange: &mut Exchange) -> Outcome {
    let request = take_request(exchange);
    gms_of(exchange).pass_on(request).await
}

fn gms_of(exchange: &Exchange) -> Cow<'_, Gms> {
    let gms = &exchange.shared.gms;
    exchange.wrapped.clone().map_or(Cow::Borrowed(gms), |service| Cow::Owned(gms.in_front_of(service)))
}

fn take_request(exchange: &mut Exchange) -> gms::Request {
    gms::Request {
        snapshot: exchange.snapshot.clone(),
        sender: exchange.sender.clone(),
        method: exchange.head.method.clone(),
        uri: take(&mut exchange.uri),
        address: if let Resource::Group(address) = &exchange.resource { Some(address.clone()) } else { None },
        selector: None,
        headers: take(&mut exchange.head.headers),
        body: take(&mut exchange.body),
        _shares: take(&mut exchange.shares),
    }
}
