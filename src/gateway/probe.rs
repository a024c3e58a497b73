//! What a partner's `probe` is told: the certificates that we show it as a client, and our terms.

use http::{HeaderName, HeaderValue};

use super::exchange::Exchange;
use crate::identity::header::{self, CLIENT_CHAIN, TERMS, Terms};

const MOST_PATTERNS_TOLD: usize = 64;

/// `None` unless the sender is a partner.
pub fn headers(exchange: &Exchange) -> Option<Vec<(HeaderName, HeaderValue)>> {
    let partner = exchange.snapshot.partners.get(exchange.findings.sender.as_ref()?.partner()?)?;
    let chain =
        partner.link.settings().credentials.as_ref().and_then(|ours| header::chain_value(ours.chain()));
    let terms = Terms {
        psi: exchange.snapshot.provider.psi.clone(),
        partner_psi: partner.psi.clone(),
        may_regroup: (partner.may_regroup.iter().len() <= MOST_PATTERNS_TOLD)
            .then(|| partner.may_regroup.patterns().cloned().collect()),
    };
    let headers = [(CLIENT_CHAIN, chain), (TERMS, serde_json::json!(terms).to_string().try_into().ok())];
    Some(headers.into_iter().filter_map(|(name, value)| Some((name, value?))).collect())
}
