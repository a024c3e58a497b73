//! The tower stack that every HTTP request passes through.

mod access_log;
mod admit;
mod assert;
mod dispatch;
mod exchange;
mod forward;
mod identify;
mod listing;
mod outage;
mod overrides;
mod probe;
mod rate;
mod receive;
mod route;
mod screen;
mod service;
mod step;
mod traffic;

use std::sync::Arc;

use tokio_util::sync::{CancellationToken, DropGuard};
use tower::ServiceBuilder;

pub use service::{GatewayLayer, GatewayService};
pub use traffic::{Class, Kind, Tally, Target};

use crate::bounds::quota::Quota;
use crate::config::Live;
use crate::gms::Gms;
use step::{Stack, step};

/// The way of a request. A step that refuses ends it; [`GatewayService`] answers and logs it.
fn stack() -> impl Stack<http::HeaderMap> {
    ServiceBuilder::new()
        .layer(step(screen::screen))
        // Before `Identify`, as a fronted server may check credentials itself. A sender hears of
        // the route only from `admit`, so strangers learn nothing of the routing database.
        .layer(step(route::route))
        .layer(step(identify::Identify))
        .layer(step(admit::admit))
        // After every check that needs no body, so that `Expect: 100-continue` saves the upload.
        .layer(step(receive::Receive))
        .layer(step(assert::assert))
        .service(dispatch::Dispatch)
}

/// What all requests share.
pub struct Shared {
    pub live: Arc<Live>,
    pub gms: Gms,
    pub traffic: traffic::Traffic,
    rates: rate::Rates,
    in_flight: Quota,
    buffered: Quota,
    /// Background work lasts as long as anything can still serve a request.
    _running: DropGuard,
}

impl Shared {
    pub fn new(live: Arc<Live>, gms: Gms, stop: CancellationToken) -> Arc<Self> {
        Arc::new(Self {
            live,
            gms,
            traffic: traffic::Traffic::default(),
            rates: rate::Rates::default(),
            in_flight: Quota::default(),
            buffered: Quota::default(),
            _running: stop.drop_guard(),
        })
    }
}
