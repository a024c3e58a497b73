//! The end of the stack: hands the request to its destination.

use std::borrow::Cow;
use std::future::ready;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Method, Response};
use tower::Service;

use super::assert::Asserted;
use super::exchange::Exchange;
use super::step::Stack;
use super::{forward, listing};
use crate::bounds::quota::Shares;
use crate::gms::holder::Place;
use crate::gms::{self, Gms};
use crate::group::Resource;
use crate::identity::Sender;
use crate::routing::Destination;
use crate::xcap::Conflict;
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
        match (&request.destination, &request.resource) {
            (Destination::Partner(partner), _) => {
                let partner = partner.clone();
                Box::pin(forward::to_partner(exchange, request, partner))
            }
            (&Destination::Cms(kind), _) => Box::pin(async move {
                let sender =
                    request.sender.clone().filter(|_| !exchange.is_open_to_anyone(&request.destination));
                let request = gms::Request { sender, ..for_gms(exchange, request) };
                gms::configuration::serve(&exchange.shared.gms, kind, request).await
            }),
            (Destination::Upstream, resource)
                if resource.is_about_groups() && has_rules_of_ours(exchange, &request) =>
            {
                to_gms(exchange, request)
            }
            (Destination::Upstream, resource) if resource.is_about_groups() && !exchange.method.is_safe() => {
                Box::pin(change_fronted(exchange, request))
            }
            (Destination::Upstream, _) => Box::pin(async move {
                let mut request = request;
                forward::to_fronted(exchange, std::mem::take(&mut request.headers), &request).await
            }),
            (_, Resource::Capabilities | Resource::Directory(_)) => {
                Box::pin(listing::serve(exchange, request))
            }
            (_, Resource::Group(_)) => to_gms(exchange, request),
            (_, Resource::Subdirectory) if exchange.method == Method::PUT => {
                let phrase = "groups are not kept in subdirectories".into();
                Box::pin(ready(Err(Conflict::NoParent { phrase, ancestor: None }.into())))
            }
            _ => Box::pin(ready(Err(Refusal::NO_GROUP_ADDRESS))),
        }
    }
}

/// Whether a request for a fronted group cannot simply be passed on.
fn has_rules_of_ours(exchange: &Exchange, request: &Asserted) -> bool {
    let is_limited =
        |sender: &Sender| sender.is_untrusted() || (sender.partner().is_some() && !exchange.method.is_safe());
    exchange.snapshot.holds_groups() || request.sender.as_ref().is_some_and(is_limited)
}

fn to_gms(exchange: &mut Exchange, request: Asserted) -> BoxFuture<'_, Outcome> {
    let mut request = for_gms(exchange, request);
    Box::pin(async move {
        request.selector = gms::selector_of(&request.uri, &request.snapshot)?;
        let place = exchange.shared.gms.place(&request.snapshot, request.address.as_ref()).await?;
        if let Place::Store = place {
            exchange.findings.destination = Some(Destination::Store);
        }
        gms_of(exchange).handle(place, request).await
    })
}

/// A change of a group that is the fronted server's to judge, node selector and all.
async fn change_fronted(exchange: &mut Exchange, request: Asserted) -> Outcome {
    let request = for_gms(exchange, request);
    gms_of(exchange).pass_on(request).await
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
