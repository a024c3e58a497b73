//! The checks that the configuration asks for: of each partner, the fronted server and each issuer.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{OptionFuture, join_all};
use http::{Method, Response, StatusCode};

use crate::config::{Fronted, Live, Snapshot};
use crate::gms::holder::partner;
use crate::routing::Partner;
use crate::upstream::{Call, Check, State};
use crate::xcap::refusal::Refusal;

const CAPABILITIES: &str = "xcap-caps/global/index";

/// Makes them for as long as it is polled. What has been checked lately is not checked again for a reload.
pub async fn run(live: Arc<Live>) {
    let mut reloads = live.reloads();
    loop {
        let snapshot = live.snapshot();
        let checking = async {
            tokio::join!(
                join_all(snapshot.partners.values().map(|partner| of_partner(&snapshot, partner))),
                OptionFuture::from(snapshot.fronted.as_ref().map(|fronted| of_fronted(&snapshot, fronted))),
                snapshot.trust.issuers.keep_fresh(),
                std::future::pending::<()>(),
            )
        };
        tokio::select! {
            _ = checking => {}
            _ = reloads.changed() => {}
        }
    }
}

/// What our GMS asks a partner for, to see that the link works.
pub fn target(partner: &Partner) -> String {
    partner.sample.as_ref().map_or(CAPABILITIES.into(), |id| partner.directory.selector(id))
}

async fn of_partner(snapshot: &Snapshot, partner: &Partner) {
    let target = target(partner);
    let judge = |response: &Response<Bytes>| match response.status().as_u16() {
        _ if Refusal::in_response(response) == Some(Refusal::OutsideRoot) => State::Down,
        400 | 401 | 403 if partner.sample.is_some() => State::Refusing,
        500.. => State::Down,
        _ => State::Up,
    };
    let check = Check {
        interval: partner.check_interval,
        is_avoided: partner.stale.is_some(),
        limits: &snapshot.limits.link,
        call: &|| partner::call(snapshot, Method::GET, &target, &snapshot.provider.psi),
        judge: &judge,
    };
    partner.link.keep_checking(check).await;
}

async fn of_fronted(snapshot: &Snapshot, fronted: &Fronted) {
    let check = Check {
        interval: fronted.check_interval,
        is_avoided: false,
        limits: &snapshot.limits.link,
        call: &|| call_to_fronted(snapshot, fronted),
        judge: &|response| judge_fronted(fronted, response),
    };
    fronted.link.keep_checking(check).await;
}

pub fn call_to_fronted(snapshot: &Snapshot, fronted: &Fronted) -> Call<'static> {
    let mut call = partner::call(snapshot, Method::GET, CAPABILITIES, &fronted.reads_as);
    if let Some(signer) = fronted.auth.signer() {
        signer.authorize(&mut call.headers, &fronted.reads_as);
    }
    call
}

/// It judges each user for itself, so its refusal of one says nothing, unless the token is ours.
pub fn judge_fronted(fronted: &Fronted, response: &Response<Bytes>) -> State {
    match response.status() {
        StatusCode::UNAUTHORIZED if fronted.auth.signer().is_some() => State::Refusing,
        StatusCode::BAD_REQUEST if fronted.link.tls().is_some() => State::Refusing,
        StatusCode::INTERNAL_SERVER_ERROR | StatusCode::LOOP_DETECTED => State::Down,
        _ => State::Up,
    }
}
