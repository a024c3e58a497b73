//! Establishes the sender (TS 24.482 annex A).
//!
//! An asserted identity is checked whenever it is present, token or no token, because forwarding
//! keeps that header and drops the token.

use std::sync::Arc;

use super::exchange::{Exchange, REQUEST_ID};
use super::step::Step;
use crate::identity::header::{self, ASSERTED_IDENTITY};
use crate::identity::{Caller, PeerKind};
use crate::refusal::Refusal;

#[derive(Clone, Copy)]
pub struct Identify;

impl Step for Identify {
    async fn run(self, exchange: &mut Exchange) -> Result<(), Refusal> {
        let (trust, headers) = (&exchange.snapshot.trust, &exchange.head.headers);
        let peers = exchange
            .caller
            .as_ref()
            .map(|caller| caller.peers(&trust.peers, exchange.started))
            .unwrap_or_default();
        if peers.is_empty() {
            if exchange.caller.as_ref().is_some_and(Caller::must_be_peer)
                || headers.contains_key(ASSERTED_IDENTITY)
            {
                return Err(Refusal::UNKNOWN_PEER);
            }
        } else if let Some(id) = headers
            .get(REQUEST_ID)
            .filter(|id| id.len() <= 64 && id.as_bytes().iter().all(u8::is_ascii_graphic))
        {
            // So that one request can be followed through the logs of both providers.
            exchange.id = id.clone();
        }

        let asserted = header::read(headers, &ASSERTED_IDENTITY)?
            .map(|identity| trust.asserted(&peers, identity))
            .transpose()?;
        let via =
            asserted.as_ref().map_or_else(|| peers.first().map(Arc::clone), |sender| sender.via.clone());
        let is_optional =
            exchange.is_passthrough() && via.as_ref().is_none_or(|peer| peer.kind == PeerKind::Trusted);
        let bearer = match header::bearer(headers) {
            Some(token) if token.len() > exchange.snapshot.limits.token_bytes => {
                Err(Refusal::InvalidToken("the token is too large"))
            }
            Some(token) => trust.bearer(token, via).await,
            None => Err(Refusal::NoCredentials),
        };
        (exchange.sender, exchange.asserted_beside_token) = match bearer {
            Ok(sender) => (Some(sender), asserted.map(|asserted| asserted.identity)),
            Err(refusal) if is_optional || (refusal == Refusal::NoCredentials && asserted.is_some()) => {
                (asserted, None)
            }
            Err(refusal) => return Err(refusal),
        };
        Ok(())
    }
}
