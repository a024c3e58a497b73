//! Who a request says that it is from (RFC 3325), and whose word that is.

use std::sync::Arc;
use std::time::Instant;

use super::message::{Headers, Value};
use crate::config::Snapshot;
use crate::group::Identity;
use crate::identity::{Caller, Peer, PeerKind, Sender};
use crate::mcptt::server::ServerUri;
use crate::routing::Partner;
use crate::xcap::refusal::Refusal;

/// Whoever has handed us a request.
pub enum PreviousHop {
    /// The SIP core, which is known by its address.
    Core,
    /// Known by a certificate. A stranger is no peer at all.
    Peers(Vec<Arc<Peer>>),
}

impl PreviousHop {
    pub fn of(caller: &Caller, snapshot: &Snapshot) -> Self {
        let (address, peers) = (caller.address().ip(), caller.peers(&snapshot.trust.peers, Instant::now()));
        let mut networks = snapshot.sip.iter().flat_map(|sip| &sip.trusted_addresses);
        // A partner stays a partner, even at an address that the core has too.
        if peers.iter().all(|peer| peer.kind == PeerKind::Trusted)
            && networks.any(|network| network.contains(&address))
        {
            Self::Core
        } else {
            Self::Peers(peers.to_vec())
        }
    }

    /// Whether it can have had a request from this partner.
    pub fn speaks_for(&self, partner: &Partner) -> bool {
        match self {
            Self::Core => true,
            Self::Peers(peers) => {
                peers.iter().any(|peer| peer.kind != PeerKind::Trusted && peer.name == partner.name)
            }
        }
    }

    /// A phone's address, or one of our servers. Only our own side may assert those.
    pub fn own(&self, asserted: Identity, snapshot: &Snapshot) -> Result<Sender, Refusal> {
        match self {
            Self::Core => Ok(Sender::vouched(asserted.clone(), snapshot.trust.role_of(&asserted), None)),
            Self::Peers(peers) if peers.is_empty() => Err(Refusal::UntrustedAssertion(
                "P-Asserted-Identity counts only from sip.trusted_addresses and from trusted peers",
            )),
            Self::Peers(_) => Some(self.sender(asserted, snapshot)?)
                .filter(|sender| sender.partner().is_none())
                .ok_or(Refusal::BeyondAsserts),
        }
    }

    /// The sender, if this voucher may assert it.
    pub fn sender(&self, asserted: Identity, snapshot: &Snapshot) -> Result<Sender, Refusal> {
        match self {
            Self::Core => snapshot.trust.asserted_by_core(asserted),
            Self::Peers(peers) => snapshot.trust.asserted(peers, asserted),
        }
    }
}

/// A SIP URI and a `tel:` URI may stand side by side, and the first then counts. Two of a kind are
/// nobody (RFC 3325 section 9.1).
pub fn asserted_uri(headers: &Headers) -> Option<ServerUri> {
    // This header has no parameters, so without brackets they are the URI's.
    let uri = |value: Value<'_>| if value.0.contains('<') { value.uri() } else { value.0 }.parse().ok();
    let all: Vec<ServerUri> = headers.values("P-Asserted-Identity").map(uri).collect::<Option<_>>()?;
    let (tel, sip): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|uri| uri.identity.as_str().starts_with("tel:"));
    let [only] = (if sip.is_empty() { tel } else { sip }).try_into().ok()?;
    Some(only)
}

pub fn asserted_identity(headers: &Headers) -> Option<Identity> {
    Some(asserted_uri(headers)?.identity)
}
