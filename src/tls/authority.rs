//! One party's certificate authority, which vouches for that party and no other.

use std::sync::{Arc, LazyLock, OnceLock};

use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, TrustAnchor, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use webpki::{EndEntityCert, KeyUsage};

use super::certificate::{self, Credentials, Purpose, parse};
use super::revocation::{self, RevocationList};
use super::{Flaw, PROVIDER};
use crate::format::clock::Timestamp;

#[derive(Debug, Clone)]
pub struct Authority {
    certificates: Arc<[CertificateDer<'static>]>,
    /// Those that may issue others. Any other is trusted as that one certificate.
    anchors: Arc<[TrustAnchor<'static>]>,
    revocations: Arc<[RevocationList]>,
    client: OnceLock<Option<Arc<ClientConfig>>>,
}

impl Authority {
    /// The name of the authority that `init` makes up for its example partner. Its key is thrown away.
    pub const PLACEHOLDER: &str = "xcap-gateway placeholder";

    pub fn is_placeholder(&self) -> bool {
        self.certificates.iter().all(|certificate| super::issuer(certificate).ends_with(Self::PLACEHOLDER))
    }

    pub fn new(certificates: Vec<CertificateDer<'static>>) -> Self {
        let issuers = certificates.iter().filter(|certificate| may_issue(certificate));
        let anchors = issuers
            .filter_map(|issuer| Some(webpki::anchor_from_trusted_cert(issuer).ok()?.to_owned()))
            .collect();
        Self {
            certificates: certificates.into(),
            anchors,
            revocations: Arc::default(),
            client: OnceLock::new(),
        }
    }

    /// The authorities that this system trusts.
    pub fn of_system() -> &'static Self {
        static SYSTEM: LazyLock<Authority> =
            LazyLock::new(|| Authority::new(rustls_native_certs::load_native_certs().certs));
        &SYSTEM
    }

    /// The same authority, also refusing what these lists revoke.
    pub fn with_revocations(self, lists: Vec<Vec<u8>>) -> Self {
        let known = self.revocations.iter().map(|list| list.der.clone());
        Self { revocations: known.chain(lists).filter_map(RevocationList::parse).collect(), ..self }
    }

    /// What an operator should know of its revocation lists.
    pub fn doubts_of_lists(&self) -> Vec<String> {
        let issuers: Vec<_> = self.certificates.iter().filter_map(parse).collect();
        let foreign = self.revocations.iter().filter(|list| !issuers.iter().any(|issuer| list.is_by(issuer))).map(|list| {
            format!(
                "the list of {:?} is signed by no certificate in ca, so it cannot apply, unless that is an intermediate authority that the other side sends; then add its certificate to ca",
                list.issuer
            )
        });
        let overdue = issuers
            .iter()
            .flat_map(|issuer| revocation::current(&self.revocations, issuer))
            .filter_map(|list| {
                let due = list.next_update.filter(|due| *due < Timestamp::now())?;
                Some(format!(
                    "the list of {:?} was due to be replaced at {due}, and is used until it is",
                    list.issuer
                ))
            });
        foreign.chain(overdue).collect()
    }

    /// Checks that a chain is valid now for a purpose, and leads to this authority.
    pub fn verify(&self, chain: &[CertificateDer<'_>], purpose: Purpose) -> Result<(), Flaw> {
        let (leaf, intermediates) = chain.split_first().ok_or(Flaw::Absent)?;
        let parsed = EndEntityCert::try_from(leaf)
            .ok()
            .filter(|_| certificate::is_usable(leaf))
            .ok_or(Flaw::Unusable)?;
        if self.certificates.contains(leaf) {
            verify_alone(leaf, purpose)?;
            return self.check_revocation(vec![leaf.clone()]);
        }
        let usage =
            if purpose == Purpose::Server { KeyUsage::server_auth() } else { KeyUsage::client_auth() };
        let algorithms = PROVIDER.signature_verification_algorithms.all;
        let path = parsed
            .verify_for_usage(algorithms, &self.anchors, intermediates, UnixTime::now(), usage, None, None)
            .map_err(|error| explain(&error, chain, purpose))?;
        self.check_revocation(
            [leaf.clone()]
                .into_iter()
                .chain(path.intermediate_certificates().map(webpki::Cert::der))
                .collect(),
        )
    }

    /// `path` is verified. It goes on through our own certificates, as one of them may revoke another.
    fn check_revocation<'a>(&'a self, mut path: Vec<CertificateDer<'a>>) -> Result<(), Flaw> {
        if self.revocations.is_empty() {
            return Ok(());
        }
        let has_signed = |issuer: &CertificateDer<'_>, issued: &CertificateDer<'_>| {
            certificate::names_as_issuer(issued, issuer)
                && parse(issued).zip(parse(issuer)).is_some_and(|(issued, issuer)| {
                    certificate::has_signed(
                        &issuer,
                        issued.tbs_certificate.as_ref(),
                        &issued.signature_value.data,
                    ) || issued.verify_signature(Some(issuer.public_key())).is_ok()
                })
        };
        while let Some(issuer) = self
            .certificates
            .iter()
            .find(|issuer| !path.contains(issuer) && path.last().is_some_and(|last| has_signed(issuer, last)))
        {
            path.push(issuer.clone());
        }
        let path: Vec<_> = path.iter().map(parse).collect::<Option<_>>().ok_or(Flaw::Unusable)?;
        if path
            .array_windows()
            .any(|[issued, issuer]| revocation::is_revoked(&self.revocations, issued, issuer))
        {
            return Err(Flaw::Revoked);
        }
        Ok(())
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

/// Old roots do not say that they are authorities, but neither do they name a host.
fn may_issue(certificate: &CertificateDer<'_>) -> bool {
    let says = parse(certificate).and_then(|parsed| Some(parsed.basic_constraints().ok()??.value.ca));
    says.unwrap_or_else(|| {
        certificate::hosts(certificate).is_empty() && certificate::names(certificate).is_empty()
    })
}

/// Checks a certificate that is trusted as itself.
fn verify_alone(leaf: &CertificateDer<'_>, purpose: Purpose) -> Result<(), Flaw> {
    let validity = parse(leaf).ok_or(Flaw::Unusable)?.validity().clone();
    let [from, until] =
        [validity.not_before, validity.not_after].map(|time| Timestamp::from_seconds(time.timestamp()));
    match Timestamp::now() {
        now if now < from => Err(Flaw::NotYetValid(from)),
        now if now > until => Err(Flaw::Expired(until)),
        _ => certificate::suits(leaf, purpose).then_some(()).ok_or(Flaw::NotFor(purpose)),
    }
}

fn explain(error: &webpki::Error, chain: &[CertificateDer<'_>], purpose: Purpose) -> Flaw {
    let at = |time: &UnixTime| Timestamp::from_seconds(time.as_secs().try_into().unwrap_or(i64::MAX));
    match error {
        webpki::Error::CertExpired { not_after, .. } => Flaw::Expired(at(not_after)),
        webpki::Error::CertNotValidYet { not_before, .. } => Flaw::NotYetValid(at(not_before)),
        webpki::Error::RequiredEkuNotFoundContext(_) => Flaw::NotFor(purpose),
        // The second is an authority of the same name with another key, and the third a self-signed certificate.
        webpki::Error::UnknownIssuer
        | webpki::Error::InvalidSignatureForPublicKey
        | webpki::Error::CaUsedAsEndEntity => {
            Flaw::UnknownIssuer(chain.last().map(certificate::issuer).unwrap_or_default())
        }
        webpki::Error::UnsupportedSignatureAlgorithmContext(_)
        | webpki::Error::UnsupportedSignatureAlgorithmForPublicKeyContext(_) => Flaw::Other(
            "a certificate in the chain is signed with an algorithm that we do not take, such as SHA-1, or by another key than that in ca",
        ),
        webpki::Error::NameConstraintViolation => {
            Flaw::Other("the certificate has a name that its issuer may not give")
        }
        _ => Flaw::Other("a certificate in the chain is malformed, or may not issue the one before it"),
    }
}

impl ServerCertVerifier for Authority {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify(&[std::slice::from_ref(leaf), intermediates].concat(), Purpose::Server)
            .map_err(Flaw::into_error)?;
        if EndEntityCert::try_from(leaf)
            .is_ok_and(|parsed| parsed.verify_is_valid_for_subject_name(host).is_ok())
        {
            return Ok(ServerCertVerified::assertion());
        }
        let (hosts, wanted) = (certificate::hosts(leaf), host.to_str().into());
        Err(if hosts.is_empty() { Flaw::Nameless } else { Flaw::OtherHost { hosts, wanted } }.into_error())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, leaf, signature, &PROVIDER.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, leaf, signature, &PROVIDER.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}

/// A client that always verifies its server: against `authority`, or else the system's roots.
pub fn client_config(
    authority: Option<&Authority>,
    credentials: Option<&Credentials>,
) -> Result<ClientConfig, Error> {
    let verifier =
        Authority { client: OnceLock::new(), ..authority.unwrap_or_else(|| Authority::of_system()).clone() };
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match credentials {
        Some(credentials) => builder.with_client_cert_resolver(credentials.resolver()),
        None => builder.with_no_client_auth(),
    };
    // A resumed session shows no certificate, so it would outlive one that expires.
    config.resumption = Resumption::disabled();
    Ok(config)
}
