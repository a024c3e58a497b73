//! Establishes the sender (TS 24.482 annex A).
//!
//! An asserted identity is checked whenever it is present, token or no token, because forwarding
//! keeps that header and drops the token.

use std::sync::Arc;

use super::exchange::Exchange;
use super::route::Routed;
use super::screen::Screened;
use super::step::{Progress, Step};
use crate::group::Identity;
use crate::identity::header::{self, ASSERTED_IDENTITY, REQUEST_ID};
use crate::identity::{Caller, Grant, Peer, PeerKind, Sender};
use crate::routing::Plan;
use crate::xcap::refusal::Refusal;

pub struct Identified {
    pub request: Screened,
    pub plan: Plan,
    /// `None` only if the fronted server checks credentials, or anyone may make this request.
    pub sender: Option<Sender>,
    /// The identity that a peer asserted beside a token, and was entitled to.
    pub asserted_beside_token: Option<Identity>,
}

#[derive(Clone, Copy)]
pub struct Identify;

impl Step<Routed> for Identify {
    type Out = Identified;
    type Rest = (Routed, Vouched);

    fn run(
        self,
        exchange: &mut Exchange,
        routed: Routed,
    ) -> Result<Progress<Identified, Self::Rest>, Refusal> {
        let vouched = Vouched::check(exchange, &routed.request.headers)?;
        let grant = match header::bearer(&routed.request.headers) {
            None => Err(Refusal::NoCredentials),
            Some(token) if token.len() > exchange.snapshot.limits.token_bytes => {
                Err(Refusal::InvalidToken("the token is too large"))
            }
            Some(token) => match exchange.snapshot.trust.issuers.recall(token) {
                Some(grant) => Ok(grant),
                None => return Ok(Progress::MustWait((routed, vouched))),
            },
        };
        vouched.conclude(exchange, routed, grant).map(Progress::Done)
    }

    /// A token that is new to us may take a fetch of its issuer's keys.
    async fn finish(
        self,
        exchange: &mut Exchange,
        (routed, vouched): Self::Rest,
    ) -> Result<Identified, Refusal> {
        let token = header::bearer(&routed.request.headers).unwrap_or_default();
        let grant = exchange.snapshot.trust.issuers.verify(token).await;
        vouched.conclude(exchange, routed, grant)
    }
}

/// What the connection's certificate establishes.
pub struct Vouched {
    asserted: Option<Sender>,
    via: Option<Arc<Peer>>,
}

impl Vouched {
    fn check(exchange: &mut Exchange, headers: &http::HeaderMap) -> Result<Self, Refusal> {
        let trust = &exchange.snapshot.trust;
        let peers = exchange
            .caller
            .as_ref()
            .map(|caller| caller.peers(&trust.peers, exchange.started))
            .unwrap_or_default();
        if peers.is_empty() {
            let needs_peer = exchange.caller.as_ref().is_some_and(Caller::must_be_peer)
                || header::is_among(headers, &ASSERTED_IDENTITY);
            if !needs_peer {
                return Ok(Self { asserted: None, via: None });
            }
            exchange.caller.iter().for_each(Caller::log_refusal);
            return Err(Refusal::UnknownPeer);
        }
        if let Some(id) = headers
            .get(&REQUEST_ID)
            .filter(|id| id.len() <= 64 && id.as_bytes().iter().all(u8::is_ascii_graphic))
        {
            // So that one request can be followed through the logs of both providers.
            exchange.id = id.clone();
        }
        let asserted = header::read(headers, &ASSERTED_IDENTITY)?
            .map(|identity| trust.asserted(&peers, identity))
            .transpose()?;
        let via = asserted.as_ref().map_or_else(|| peers.first().cloned(), |sender| sender.via.clone());
        Ok(Self { asserted, via })
    }

    fn conclude(
        self,
        exchange: &mut Exchange,
        Routed { request, plan }: Routed,
        grant: Result<Grant, Refusal>,
    ) -> Result<Identified, Refusal> {
        let Self { asserted, via } = self;
        let is_optional = !plan.needs_sender(exchange.backing)
            && via.as_ref().is_none_or(|peer| peer.kind == PeerKind::Trusted);
        let (sender, asserted_beside_token) =
            match grant.and_then(|grant| exchange.snapshot.trust.bearer(grant, via)) {
                Ok(sender) => (Some(sender), asserted.map(|asserted| asserted.identity)),
                Err(refusal) if is_optional || (refusal == Refusal::NoCredentials && asserted.is_some()) => {
                    (asserted, None)
                }
                Err(refusal) => return Err(refusal),
            };
        exchange.findings.sender.clone_from(&sender);
        Ok(Identified { request, plan, sender, asserted_beside_token })
    }
}
