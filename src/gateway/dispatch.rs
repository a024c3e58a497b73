//! The end of the stack: hands the request to its destination.

use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Method, Response};
use tower::Service;

use super::exchange::Exchange;
use super::step::Stack;
use super::{forward, listing, mutual_aid};
use crate::gms;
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
            (Destination::Upstream, _) if exchange.sender.as_ref().is_some_and(Sender::is_untrusted) => {
                Box::pin(mutual_aid::serve(exchange))
            }
            (Destination::Upstream, _) => Box::pin(forward::to_fronted(exchange)),
            (_, Resource::Capabilities | Resource::Directory(_)) => Box::pin(listing::serve(exchange)),
            _ => Box::pin(to_store(exchange)),
        }
    }
}

async fn to_store(exchange: &mut Exchange) -> Outcome {
    let (gms, address) = match (&exchange.shared.gms, &exchange.resource) {
        (Some(gms), Resource::Group(address)) => (gms, address.clone()),
        (_, Resource::Subdirectory) if exchange.head.method == Method::PUT => {
            return Err(Conflict::NoParent {
                phrase: "groups are not kept in subdirectories".into(),
                ancestor: None,
            }
            .into());
        }
        _ => return Err(Refusal::NotFound("a group is at users/OWNER/NAME or global/byGroupID/ID, where OWNER and ID are URIs such as sip:name@host".into())),
    };
    let request = gms::Request {
        actor: exchange.actor()?,
        method: exchange.head.method.clone(),
        address,
        selector: gms::selector_of(&exchange.uri, &exchange.snapshot)?,
        headers: std::mem::take(&mut exchange.head.headers),
        body: std::mem::take(&mut exchange.body),
        _shares: std::mem::take(&mut exchange.shares),
    };
    gms.handle(request).await
}
