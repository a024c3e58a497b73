//! Looks the request up in the routing database.

use super::exchange::Exchange;
use super::step::{Progress, Step};
use crate::refusal::Refusal;
use crate::routing::Backing;

#[derive(Clone, Copy)]
pub struct Route;

impl Step for Route {
    fn run(self, exchange: &mut Exchange) -> Result<Progress, Refusal> {
        let backing = Backing {
            store: exchange.shared.gms.store().is_some(),
            upstream: exchange.wrapped.is_some() || exchange.snapshot.fronted.is_some(),
            holds_groups: exchange.snapshot.holds_groups(),
        };
        exchange.destination = exchange.snapshot.routes.destination(&exchange.resource, backing);
        Ok(Progress::Done)
    }
}
