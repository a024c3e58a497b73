//! Looks the request up in the routing database.

use super::exchange::Exchange;
use super::screen::Screened;
use crate::mcptt::place::Kind;
use crate::routing::{Backing, Destination};
use crate::xcap::refusal::Refusal;

pub struct Routed {
    pub request: Screened,
    pub destination: Destination,
}

#[expect(clippy::unnecessary_wraps, reason = "it is a step")]
pub fn route(exchange: &mut Exchange, request: Screened) -> Result<Routed, Refusal> {
    let backing = Backing {
        store: exchange.shared.gms.store().is_some(),
        upstream: exchange.wrapped.is_some() || exchange.snapshot.fronted.is_some(),
        holds_groups: exchange.snapshot.holds_groups(),
    };
    let destination = match exchange.snapshot.cms.as_ref().and_then(|_| Kind::of(&request.uri)) {
        Some(kind) => Destination::Cms(kind),
        None => exchange.snapshot.routes.destination(&request.resource, backing),
    };
    exchange.findings.destination = Some(destination.clone());
    Ok(Routed { request, destination })
}
