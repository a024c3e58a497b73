//! Decides whether this sender may go where the request is bound, and this often.

use super::exchange::Exchange;
use super::identify::Identified;
use super::route;
use crate::routing::Plan;
use crate::xcap::refusal::Refusal;

pub struct Admitted(pub Identified);

pub fn admit(exchange: &mut Exchange, mut identified: Identified) -> Result<Admitted, Refusal> {
    if !is_within_rates(exchange, &identified) {
        return Err(Refusal::RateLimited);
    }
    if let Some(sender) = &identified.sender {
        let subject = route::subject(exchange, &identified.request);
        identified.plan = identified.plan.for_sender(subject, sender.into(), exchange.backing);
    }
    match identified.plan {
        Plan::Refuse(refusal) => Err(refusal),
        _ => Ok(Admitted(identified)),
    }
}

fn is_within_rates(exchange: &Exchange, identified: &Identified) -> bool {
    let limits = &exchange.snapshot.limits;
    let allows = |name: &str, rate| exchange.shared.rates.allow(name, rate, exchange.started);
    match (&identified.sender, &identified.plan, &exchange.caller) {
        (Some(sender), ..) => {
            allows(sender.identity.as_str(), limits.sender_rate)
                && sender.partner().is_none_or(|partner| allows(partner, limits.partner_rate))
        }
        (None, Plan::OpenConfiguration, Some(caller)) => {
            allows(&caller.address().ip().to_string(), limits.sender_rate)
        }
        (None, ..) => true,
    }
}
