//! Looks the request up in the routing database.

use super::exchange::Exchange;
use super::step::{Progress, Step};
use crate::mcptt::place::Kind;
use crate::refusal::Refusal;
use crate::routing::{Backing, Destination};

#[derive(Clone, Copy)]
pub struct Route;

impl Step for Route {
    fn run(self, exchange: &mut Exchange) -> Result<Progress, Refusal> {
        if let Some(kind) = exchange.snapshot.cms.as_ref().and_then(|_| Kind::of(&exchange.uri)) {
            exchange.destination = Destination::Cms(kind);
            return Ok(Progress::Done);
        }
        let backing = Backing {
            store: exchange.shared.gms.store().is_some(),
            upstream: exchange.wrapped.is_some() || exchange.snapshot.fronted.is_some(),
            holds_groups: exchange.snapshot.holds_groups(),
        };
        exchange.destination = exchange.snapshot.routes.destination(&exchange.resource, backing);
        Ok(Progress::Done)
    }
}
