//! Looks the request up in the routing database.

use http::Method;

use super::exchange::Exchange;
use super::screen::Screened;
use crate::gms;
use crate::group::regroup::Mark;
use crate::mcptt::place::Kind;
use crate::routing::{Plan, Subject};
use crate::xcap::refusal::Refusal;

pub struct Routed {
    pub request: Screened,
    pub plan: Plan,
}

#[expect(clippy::unnecessary_wraps, reason = "it is a step")]
pub fn route(exchange: &mut Exchange, request: Screened) -> Result<Routed, Refusal> {
    let plan = Plan::of(subject(exchange, &request), &exchange.snapshot.routes, exchange.backing);
    exchange.findings.plan = Some(plan.clone());
    Ok(Routed { request, plan })
}

pub fn subject<'a>(exchange: &'a Exchange, request: &'a Screened) -> Subject<'a> {
    let is_at_mark = || match gms::selector_of(&request.uri, &exchange.snapshot) {
        Ok(Some(selector)) => Mark::addressed_by(&selector).is_some(),
        _ => false,
    };
    let is_about_groups = request.resource.is_about_groups();
    Subject {
        method: &exchange.method,
        resource: &request.resource,
        configuration: if is_about_groups { None } else { Kind::of(&request.uri) },
        removes_mark: exchange.method == Method::DELETE && is_about_groups && is_at_mark(),
    }
}
