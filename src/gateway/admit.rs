//! Decides whether this sender may go where the request is bound, and this often.

use http::Method;

use super::exchange::Exchange;
use super::identify::Identified;
use crate::gms;
use crate::group::Resource;
use crate::group::regroup::Mark;
use crate::group::rights::Role;
use crate::mcptt::place::Kind;
use crate::routing::Destination;
use crate::xcap::refusal::Refusal;

pub struct Admitted(pub Identified);

pub fn admit(exchange: &mut Exchange, mut identified: Identified) -> Result<Admitted, Refusal> {
    if may_remove_stranded_mark(exchange, &identified) {
        (identified.destination, exchange.findings.destination) =
            (Destination::Store, Some(Destination::Store));
    }
    let Identified { request, destination, sender, .. } = &identified;
    if let Some(sender) = sender {
        let (rates, limits, now) = (&exchange.shared.rates, &exchange.snapshot.limits, exchange.started);
        let within_rates = rates.allow(sender.identity.as_str(), limits.sender_rate, now)
            && sender.partner().is_none_or(|partner| rates.allow(partner, limits.partner_rate, now));
        if !within_rates {
            return Err(Refusal::RateLimited);
        }
        if sender.partner().is_some() && !is_open_to_partners(&request.resource, destination) {
            return Err(Refusal::forbidden("a partner can reach only this provider's own groups"));
        }
        if request.resource.is_about_groups()
            && !sender.scopes.groups
            && !exchange.is_passthrough(destination)
        {
            return Err(Refusal::InsufficientScope);
        }
        if !sender.scopes.cms
            && is_for_configuration(exchange, &identified)
            && !exchange.is_open_to_anyone(destination)
        {
            return Err(Refusal::NoConfigurationScope);
        }
    } else if let Some(caller) = exchange.caller.as_ref().filter(|_| exchange.is_open_to_anyone(destination))
        && !exchange.shared.rates.allow(
            &caller.address().ip().to_string(),
            exchange.snapshot.limits.sender_rate,
            exchange.started,
        )
    {
        return Err(Refusal::RateLimited);
    }
    match destination {
        Destination::Nowhere(refusal) => Err(refusal.clone()),
        _ => Ok(Admitted(identified)),
    }
}

/// A fronted server that gets a token of ours cannot judge the scope of the sender's.
fn is_for_configuration(exchange: &Exchange, Identified { request, destination, .. }: &Identified) -> bool {
    let is_signed_for =
        exchange.snapshot.fronted.as_ref().is_some_and(|fronted| fronted.auth.signer().is_some());
    matches!(destination, Destination::Cms(_)) || (is_signed_for && Kind::of(&request.uri).is_some())
}

fn is_open_to_partners(resource: &Resource, destination: &Destination) -> bool {
    matches!(resource, Resource::Group(_) | Resource::MalformedId) && destination.partner().is_none()
}

/// Whether a partner's GMS asks to remove a mark from a group that we may have held when it was marked.
fn may_remove_stranded_mark(
    exchange: &Exchange,
    Identified { request, destination, sender, .. }: &Identified,
) -> bool {
    exchange.method == Method::DELETE
        && matches!(destination, Destination::Partner(_) | Destination::Nowhere(Refusal::NoRoute))
        && sender.as_ref().is_some_and(|sender| sender.role == Role::Gms && sender.partner().is_some())
        && exchange.shared.gms.store().is_some()
        && gms::selector_of(&request.uri, &exchange.snapshot)
            .ok()
            .flatten()
            .as_ref()
            .and_then(Mark::addressed_by)
            .is_some()
}
