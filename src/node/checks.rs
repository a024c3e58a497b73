//! The checks that the configuration asks for: of each partner, the fronted server and each issuer.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{OptionFuture, join_all};
use http::{Method, Response, StatusCode};

use crate::config::{Auth, Fronted, Live, Snapshot};
use crate::gms::holder::partner;
use crate::routing::Partner;
use crate::upstream::{Call, Check, State, Tree};
use crate::xcap::refusal::Refusal;

pub const CAPABILITIES: &str = "xcap-caps/global/index";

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
    let made_up = partner::relay::made_up_address(snapshot, partner);
    let judge = |response: &Response<Bytes>| {
        if let Some(made_up) = &made_up {
            partner.link.habits().note_absence(Tree::ById, made_up, response);
        }
        match response.status().as_u16() {
            _ if Refusal::in_response(response) == Some(Refusal::OutsideRoot) => State::Down,
            400 | 401 | 403 if partner.sample.is_some() => State::Refusing,
            500.. => State::Down,
            _ => State::Up,
        }
    };
    let check = Check {
        interval: partner.check_interval,
        is_avoided: partner.stale.is_some(),
        limits: &snapshot.limits.link,
        call: &|| {
            partner
                .signed(&partner::call(snapshot, Method::GET, &target, &snapshot.provider.psi))
                .into_owned()
        },
        judge: &judge,
    };
    partner.link.keep_checking(check).await;
}

/// A GMS is asked for a made-up group, which also shows whether it answers with blanks.
async fn of_fronted(snapshot: &Snapshot, fronted: &Fronted) {
    let made_up = snapshot.home().is_fronted().then(|| fronted.made_up_address(Tree::ById));
    let judge = |response: &Response<Bytes>| {
        if let Some(made_up) = &made_up {
            fronted.link.habits().note_absence(Tree::ById, made_up, response);
        }
        judge_fronted(fronted, response)
    };
    let check = Check {
        interval: fronted.check_interval,
        is_avoided: false,
        limits: &snapshot.limits.link,
        call: &|| call_to_fronted(snapshot, fronted, made_up.as_deref().unwrap_or(CAPABILITIES)),
        judge: &judge,
    };
    fronted.link.keep_checking(check).await;
}

pub fn call_to_fronted<'a>(snapshot: &Snapshot, fronted: &Fronted, target: &'a str) -> Call<'a> {
    let mut call = partner::call(snapshot, Method::GET, target, &fronted.reads_as);
    if let Some(signer) = fronted.auth.signer() {
        signer.authorize(&mut call.headers, &fronted.reads_as);
    }
    call
}

/// A refusal stands only until the server has served a request, as it may be of `reads_as` alone. One that
/// checks credentials itself is expected to refuse a check, which has none.
pub fn judge_fronted(fronted: &Fronted, response: &Response<Bytes>) -> State {
    match (response.status(), &fronted.auth) {
        (StatusCode::UNAUTHORIZED, Auth::Token(_))
        | (StatusCode::FORBIDDEN, Auth::Token(_) | Auth::Assert) => State::Refusing,
        (StatusCode::BAD_REQUEST, _) if fronted.link.tls().is_some() => State::Refusing,
        (StatusCode::INTERNAL_SERVER_ERROR | StatusCode::LOOP_DETECTED, _) => State::Down,
        _ => State::Up,
    }
}
