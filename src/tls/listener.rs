//! TLS for listeners.
//!
//! The handshake proves only that a client holds the key of the certificate that it shows. Whose
//! certificate that is gets decided for each request, against the configuration of that moment, so
//! removing a peer reaches open and resumed connections, and a phone's device certificate does no harm.

use std::fmt::Debug;
use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, ServerConfig, SignatureScheme};

use super::{Credentials, Flaw, PROVIDER, certificate};

/// Decides who may complete a handshake with a listener that is for peers only.
pub trait ClientFilter: Debug + Send + Sync {
    fn admits(&self, chain: &[CertificateDer<'_>]) -> bool;
}

/// A configuration with its own session store. With a filter, a client certificate is required.
pub fn server_config(
    credentials: &Credentials,
    filter: Option<Arc<dyn ClientFilter>>,
    protocols: &[&str],
) -> Result<Arc<ServerConfig>, Error> {
    let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(Arc::new(Verifier(filter)))
        .with_cert_resolver(credentials.resolver());
    config.alpn_protocols = protocols.iter().map(|protocol| protocol.as_bytes().to_vec()).collect();
    Ok(Arc::new(config))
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
