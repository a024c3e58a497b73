//! One party's certificate authority, which vouches for that party and no other.

use std::sync::{Arc, LazyLock, OnceLock};

use rustls::client::WebPkiServerVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, RootCertStore};

use super::PROVIDER;
use super::certificate::{self, Credentials};
use crate::clock::Timestamp;

#[derive(Debug, Clone)]
pub struct Authority {
    certificates: Vec<CertificateDer<'static>>,
    revocations: Vec<CertificateRevocationListDer<'static>>,
    clients: Arc<dyn ClientCertVerifier>,
    servers: Arc<WebPkiServerVerifier>,
    client: OnceLock<Option<Arc<ClientConfig>>>,
}

impl Authority {
    pub fn from_pem(pem: &str) -> Result<Self, String> {
        Self::new(certificate::read_certificates(pem)?, Vec::new())
    }

    /// The same authority, refusing what a CRL file revokes. The file is PEM or DER.
    pub fn with_revocations(&self, file: &[u8]) -> Result<Self, String> {
        let pem = crate::text::decode(file).unwrap_or_default();
        let mut lists: Vec<_> = CertificateRevocationListDer::pem_slice_iter(pem.as_bytes())
            .collect::<Result<_, _>>()
            .map_err(|_| "it is not valid PEM")?;
        if lists.is_empty() {
            lists.push(file.to_vec().into());
        }
        Self::new(self.certificates.clone(), lists)
            .map_err(|cause| format!("it is not a usable revocation list: {cause}"))
    }

    fn new(
        certificates: Vec<CertificateDer<'static>>,
        revocations: Vec<CertificateRevocationListDer<'static>>,
    ) -> Result<Self, String> {
        let mut roots = RootCertStore::empty();
        for certificate in &certificates {
            roots.add(certificate.clone()).map_err(|error| error.to_string())?;
        }
        let roots = Arc::new(roots);
        // A chain may have issuers for which the operator has no list.
        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), PROVIDER.clone())
            .with_crls(revocations.clone())
            .allow_unknown_revocation_status();
        let servers = WebPkiServerVerifier::builder_with_provider(roots, PROVIDER.clone())
            .with_crls(revocations.clone())
            .allow_unknown_revocation_status();
        Ok(Self {
            clients: clients.build().map_err(|error| error.to_string())?,
            servers: servers.build().map_err(|error| error.to_string())?,
            certificates,
            revocations,
            client: OnceLock::new(),
        })
    }

    /// Checks that a client's chain is valid now and leads to this authority.
    pub fn verify_client(&self, chain: &[CertificateDer<'_>]) -> Result<(), rustls::Error> {
        let (leaf, intermediates) = chain.split_first().ok_or(rustls::Error::NoCertificatesPresented)?;
        self.clients.verify_client_cert(leaf, intermediates, UnixTime::now()).map(drop)
    }

    /// A client of the servers that it vouches for. It is made once, so that they can share connections.
    pub fn connector(&self, credentials: Option<&Credentials>) -> Option<tokio_rustls::TlsConnector> {
        self.client
            .get_or_init(|| client_config(Some(self), credentials).ok().map(Arc::new))
            .clone()
            .map(Into::into)
    }

    /// When the last of its certificates expires.
    pub fn expiry(&self) -> Option<Timestamp> {
        self.certificates.iter().filter_map(certificate::expiry).max()
    }
}

impl PartialEq for Authority {
    fn eq(&self, other: &Self) -> bool {
        self.certificates == other.certificates && self.revocations == other.revocations
    }
}

/// A client that always verifies its server: against `authority`, or else the system's roots.
pub fn client_config(
    authority: Option<&Authority>,
    credentials: Option<&Credentials>,
) -> Result<ClientConfig, rustls::Error> {
    static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Arc::new(roots)
    });
    let builder =
        ClientConfig::builder_with_provider(PROVIDER.clone()).with_safe_default_protocol_versions()?;
    let builder = match authority {
        Some(authority) => builder.with_webpki_verifier(authority.servers.clone()),
        None => builder.with_root_certificates(SYSTEM_ROOTS.clone()),
    };
    Ok(match credentials {
        Some(credentials) => builder.with_client_cert_resolver(credentials.resolver()),
        None => builder.with_no_client_auth(),
    })
}
