//! Servers that we know by their certificates.
//!
//! A peer is known by a certificate that has its name and chains to its own authority, so one
//! partner's CA cannot speak for another partner or for our servers.

use std::net::SocketAddr;
use std::sync::Arc;

use foldhash::HashMap;
use rustls::pki_types::CertificateDer;

use crate::bounds::throttle::Throttle;
use crate::group::{Identity, PatternSet};
use crate::tls::{self, Authority, ClientFilter, Flaw, Purpose};

const NAMES_LOGGED: usize = 5;

#[derive(Debug)]
pub struct Peer {
    /// A partner's name, or the certificate name of one of our own servers.
    pub name: Arc<str>,
    pub kind: PeerKind,
    pub cert_name: String,
    pub authority: Authority,
    pub asserts: PatternSet,
}

#[derive(Debug, PartialEq, Eq)]
pub enum PeerKind {
    /// One of our own servers.
    Trusted,
    Partner {
        psi: Identity,
        sees_members: bool,
    },
}

#[derive(Debug, Default)]
pub struct Peers {
    by_cert_name: HashMap<String, Vec<Arc<Peer>>>,
}

impl Peers {
    pub fn insert(&mut self, peer: Peer) {
        let is_uri = peer.cert_name.contains(':');
        let name = if is_uri { peer.cert_name.clone() } else { peer.cert_name.to_ascii_lowercase() };
        self.by_cert_name.entry(name).or_default().push(Arc::new(peer));
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Peer>> {
        self.by_cert_name.values().flatten()
    }

    /// The partner that may speak for a user, if any.
    pub fn partner_of(&self, user: &Identity) -> Option<Arc<Peer>> {
        self.iter().find(|peer| peer.kind != PeerKind::Trusted && peer.asserts.contains(user)).cloned()
    }

    /// The peers that a certificate chain proves its holder to be. There can be several, as when a
    /// GMS reaches all its partners through one gateway. Our own servers come first, then the
    /// partners that are trusted least.
    pub fn recognise(&self, chain: &[CertificateDer<'_>]) -> Result<Vec<Arc<Peer>>, Flaw> {
        let names = chain.first().map(tls::names).unwrap_or_default();
        let mut refusal = None;
        let mut peers = Vec::new();
        for peer in names.iter().filter_map(|name| self.by_cert_name.get(name)).flatten() {
            match peer.authority.verify(chain, Purpose::Client) {
                Ok(()) => peers.push(peer.clone()),
                Err(flaw) => refusal = Some(flaw),
            }
        }
        peers.sort_by_key(|peer| match peer.kind {
            PeerKind::Trusted => None,
            PeerKind::Partner { sees_members, .. } => Some(sees_members),
        });
        match refusal {
            _ if !peers.is_empty() => Ok(peers),
            Some(flaw) => Err(flaw),
            None if chain.is_empty() => Err(Flaw::Absent),
            None if names.is_empty() => Err(Flaw::Nameless),
            None => Err(Flaw::NobodysName(names.into_iter().take(NAMES_LOGGED).collect())),
        }
    }
}

impl ClientFilter for Peers {
    fn admits(&self, chain: &[CertificateDer<'_>]) -> bool {
        self.recognise(chain).inspect_err(|flaw| log_refusal(None, chain, flaw)).is_ok()
    }
}

/// Says why a client that had to be a peer is not taken for one. That client is told nothing, so
/// this is where both operators find the cause.
pub fn log_refusal(client: Option<SocketAddr>, chain: &[CertificateDer<'_>], flaw: &Flaw) {
    static THROTTLE: Throttle = Throttle::new(10);
    let cause = flaw.to_string();
    if THROTTLE.allows((chain.first().map(|leaf| &**leaf), &cause)) {
        let names: Vec<_> =
            chain.first().map(tls::names).unwrap_or_default().into_iter().take(NAMES_LOGGED).collect();
        tracing::warn!(
            client = client.map(tracing::field::display),
            names = names.join(" "),
            cause,
            "refused a client's certificate"
        );
    }
}
