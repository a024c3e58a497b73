//! TLS for listeners.
//!
//! The handshake proves only that a client holds the key of the certificate that it shows. Whose
//! certificate that is gets decided for each request, against the configuration of that moment, so
//! removing a peer reaches open and resumed connections, and a phone's device certificate does no harm.

use std::fmt::Debug;
use std::io;
use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, NamedGroup, ServerConfig, SignatureScheme};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::hello::{self, Offer};
use super::{Credentials, Flaw, PROVIDER, certificate};

/// Decides who may complete a handshake with a listener that is for peers only.
pub trait ClientFilter: Debug + Send + Sync {
    fn admits(&self, chain: &[CertificateDer<'_>]) -> bool;
}

/// The server's side of handshakes. A session is resumed from a ticket that its client keeps, so a fleet
/// of any size costs no memory. The ticket holds the client's certificate, which is judged as ever.
#[derive(Debug, Clone)]
pub struct Acceptor {
    /// One for each group of key exchange, the best first.
    by_group: Vec<(NamedGroup, Arc<ServerConfig>)>,
    for_any: Arc<ServerConfig>,
}

impl Acceptor {
    /// With a filter, a client certificate is required. The tickets of an `earlier` one stay good.
    pub fn new(
        credentials: &Credentials,
        filter: Option<Arc<dyn ClientFilter>>,
        protocols: &[&str],
        earlier: Option<&Self>,
    ) -> Result<Self, Error> {
        let tickets = earlier.map_or_else(Ticketer::new, |earlier| Ok(earlier.for_any.ticketer.clone()))?;
        let verifier = Arc::new(Verifier(filter));
        let config = |kx_groups| {
            let mut config = ServerConfig::builder_with_provider(
                CryptoProvider { kx_groups, ..(**PROVIDER).clone() }.into(),
            )
            .with_protocol_versions(rustls::DEFAULT_VERSIONS)?
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(credentials.resolver());
            config.alpn_protocols = protocols.iter().map(|protocol| protocol.as_bytes().to_vec()).collect();
            (config.ticketer, config.send_tls13_tickets) = (tickets.clone(), 1);
            Ok::<_, Error>(Arc::new(config))
        };
        let by_group = PROVIDER.kx_groups.iter().map(|group| Ok((group.name(), config(vec![*group])?)));
        Ok(Self {
            by_group: by_group.collect::<Result<_, Error>>()?,
            for_any: config(PROVIDER.kx_groups.clone())?,
        })
    }

    /// It takes one round trip whenever the client has sent a key share that we can use.
    pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(&self, mut stream: S) -> io::Result<TlsStream<S>> {
        let mut first = Vec::with_capacity(2048);
        while hello::is_partial(&first) && stream.read_buf(&mut first).await? > 0 {}
        let config = self.config_for(&Offer::read(&first).unwrap_or_default());
        let (mut failure, mut alert) = (None, Vec::new());
        let mut accepting = TlsAcceptor::from(config.clone()).accept_with(stream, |connection| {
            let mut unread = first.as_slice();
            while !unread.is_empty() && failure.is_none() {
                let refuse = |error| io::Error::new(io::ErrorKind::InvalidData, error);
                failure = connection
                    .read_tls(&mut unread)
                    .and_then(|_| connection.process_new_packets().map_err(refuse))
                    .err();
            }
            if failure.is_some() {
                let _ = connection.write_tls(&mut alert);
            }
        });
        drop(first);
        match (failure, accepting.get_mut()) {
            (Some(failure), Some(stream)) => stream.write_all(&alert).await.and(Err(failure)),
            _ => accepting.await,
        }
    }

    fn config_for(&self, Offer { shares, supported }: &Offer) -> &Arc<ServerConfig> {
        // A client without shares may speak TLS 1.2, which has no post-quantum group.
        let is_listed =
            |group: &NamedGroup| supported.contains(group) && *group != NamedGroup::X25519MLKEM768;
        let begun =
            self.by_group.iter().find(|(group, _)| shares.contains(group) && supported.contains(group));
        begun
            .or_else(|| self.by_group.iter().find(|(group, _)| is_listed(group)))
            .map_or(&self.for_any, |(_, config)| config)
    }
}

#[derive(Debug)]
struct Verifier(Option<Arc<dyn ClientFilter>>);

impl ClientCertVerifier for Verifier {
    fn client_auth_mandatory(&self) -> bool {
        self.0.is_some()
    }

    /// None: strangers need not learn who our partners are.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if self
            .0
            .as_ref()
            .is_some_and(|filter| !filter.admits(&[std::slice::from_ref(leaf), intermediates].concat()))
        {
            return Err(Flaw::refusal());
        }
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        unless_nobodys(
            verify_tls12_signature(message, leaf, signature, &PROVIDER.signature_verification_algorithms),
            leaf,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        unless_nobodys(
            verify_tls13_signature(message, leaf, signature, &PROVIDER.signature_verification_algorithms),
            leaf,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}

/// A certificate whose key we cannot verify is never taken for a peer's, so it need prove nothing.
fn unless_nobodys(
    proof: Result<HandshakeSignatureValid, Error>,
    leaf: &CertificateDer<'_>,
) -> Result<HandshakeSignatureValid, Error> {
    proof.or_else(|error| {
        if certificate::is_usable(leaf) { Err(error) } else { Ok(HandshakeSignatureValid::assertion()) }
    })
}
