//! The far end of a connection, and the peers that its certificate proves it to be.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;

use super::{Peer, Peers, log_refusal};
use crate::tls::Flaw;

/// How long a certificate that expires can go unnoticed on an open connection.
const RECHECK: Duration = Duration::from_secs(10);

/// What the layer needs to know about the connection that a request came on.
///
/// Make one for each connection and put a clone in the extensions of each of its requests.
/// A request without one has no client certificate, so it cannot assert an identity.
#[derive(Debug, Clone)]
pub struct Caller(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    address: SocketAddr,
    chain: Vec<CertificateDer<'static>>,
    must_be_peer: bool,
    verdict: Mutex<Option<Verdict>>,
}

#[derive(Debug)]
struct Verdict {
    among: Arc<Peers>,
    at: Instant,
    peers: Result<Arc<[Arc<Peer>]>, Flaw>,
}

impl Caller {
    /// `chain` is the client's certificates in DER, its own first, or nothing if it showed none.
    /// The TLS handshake must have proved that the client holds that certificate's key. The layer
    /// checks the chain itself.
    pub fn new<C: AsRef<[u8]>>(address: SocketAddr, chain: impl IntoIterator<Item = C>) -> Self {
        Self::on_listener(address, chain, false)
    }

    pub(crate) fn on_listener<C: AsRef<[u8]>>(
        address: SocketAddr,
        chain: impl IntoIterator<Item = C>,
        must_be_peer: bool,
    ) -> Self {
        let chain = chain.into_iter().map(|certificate| certificate.as_ref().to_vec().into()).collect();
        Self(Arc::new(Inner { address, chain, must_be_peer, verdict: Mutex::new(None) }))
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.0.address
    }

    pub(crate) fn chain(&self) -> &[CertificateDer<'static>] {
        &self.0.chain
    }

    /// Whether it came to a listener that is for peers only.
    pub(crate) fn must_be_peer(&self) -> bool {
        self.0.must_be_peer
    }

    /// Who it is among today's peers. The chain is verified once for each configuration.
    pub(crate) fn peers(&self, among: &Arc<Peers>, now: Instant) -> Arc<[Arc<Peer>]> {
        if self.0.chain.is_empty() {
            return Arc::default();
        }
        let mut verdict = self.0.verdict.lock();
        verdict.take_if(|verdict| {
            !Arc::ptr_eq(&verdict.among, among) || now.duration_since(verdict.at) > RECHECK
        });
        let verify = || Verdict {
            among: among.clone(),
            at: now,
            peers: among.recognise(&self.0.chain).map(Into::into),
        };
        verdict.get_or_insert_with(verify).peers.as_ref().cloned().unwrap_or_default()
    }

    /// Logs why it is no peer, when a request is refused for that.
    pub(crate) fn log_refusal(&self) {
        let flaw = self.0.verdict.lock().as_ref().and_then(|verdict| verdict.peers.clone().err());
        log_refusal(Some(self.0.address), &self.0.chain, &flaw.unwrap_or(Flaw::Absent));
    }
}
