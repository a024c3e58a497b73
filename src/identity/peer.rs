//! Servers that we know by their certificates.
//!
//! A peer is known by a certificate that has its name and chains to its own authority, so one
//! partner's CA cannot speak for another partner or for our servers.

use std::sync::Arc;

use foldhash::HashMap;
use rustls::CertificateError;
use rustls::pki_types::CertificateDer;

use crate::group::{Identity, PatternSet};
use crate::tls::{self, Authority, ClientFilter};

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

    /// The peers that a certificate chain proves its holder to be. There can be several, as when a
    /// GMS reaches all its partners through one gateway. Our own servers come first, then the
    /// partners that are trusted least.
    pub fn recognise(&self, chain: &[CertificateDer<'_>]) -> Result<Vec<Arc<Peer>>, rustls::Error> {
        let names = chain.first().map(tls::names).unwrap_or_default();
        let mut refusal = CertificateError::ApplicationVerificationFailure.into();
        let mut peers = Vec::new();
        for peer in names.iter().filter_map(|name| self.by_cert_name.get(name)).flatten() {
            match peer.authority.verify_client(chain) {
                Ok(()) => peers.push(peer.clone()),
                Err(error) => refusal = error,
            }
        }
        peers.sort_by_key(|peer| match peer.kind {
            PeerKind::Trusted => None,
            PeerKind::Partner { sees_members, .. } => Some(sees_members),
        });
        if peers.is_empty() { Err(refusal) } else { Ok(peers) }
    }
}

impl ClientFilter for Peers {
    fn admit(&self, chain: &[CertificateDer<'_>]) -> Result<(), rustls::Error> {
        self.recognise(chain).map(drop)
    }
}
