//! Our own certificates, and the facts in anybody's.

use std::net::IpAddr;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use webpki::EndEntityCert;
use x509_parser::extensions::GeneralName;
use x509_parser::parse_x509_certificate;
use x509_parser::prelude::X509Certificate;
use x509_parser::public_key::PublicKey;

use super::{Flaw, PROVIDER};
use crate::format::clock::Timestamp;
use crate::xcap::XcapRoot;

/// What a certificate is shown as.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Server,
    Client,
}

/// A certificate chain and the key that belongs to it.
#[derive(Debug, Clone)]
pub struct Credentials(Arc<CertifiedKey>);

impl Credentials {
    /// The certificate of `key` goes first, and then its issuers in order, however they are given.
    pub fn new(
        certificates: &[CertificateDer<'static>],
        key: PrivateKeyDer<'static>,
    ) -> Result<Self, String> {
        let key = PROVIDER.key_provider.load_private_key(key);
        let key =
            key.map_err(|_| "this key is not RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519")?;
        let has_key = |certificate: &&CertificateDer<'_>| {
            parse(certificate)
                .zip(key.public_key())
                .is_some_and(|(parsed, ours)| parsed.public_key().raw == &*ours)
        };
        let leaf = certificates.iter().find(has_key).ok_or("this key does not match the certificate")?;
        if !is_usable(leaf) {
            return Err(
                "its certificate is not X.509 version 3, or has a critical extension that we do not know"
                    .into(),
            );
        }
        let (mut chain, mut rest) =
            (vec![leaf.clone()], certificates.iter().filter(|other| *other != leaf).collect::<Vec<_>>());
        while let Some(next) =
            rest.iter().position(|issuer| chain.last().is_some_and(|last| names_as_issuer(last, issuer)))
        {
            chain.push(rest.remove(next).clone());
        }
        chain.extend(rest.into_iter().cloned());
        Ok(Self(Arc::new(CertifiedKey::new(chain, key))))
    }

    pub fn chain(&self) -> &[CertificateDer<'static>] {
        &self.0.cert
    }

    pub fn expiry(&self) -> Option<Timestamp> {
        self.0.cert.iter().filter_map(expiry).min()
    }

    pub fn names(&self) -> Vec<String> {
        self.0.cert.first().map(names).unwrap_or_default()
    }

    pub fn suits(&self, purpose: Purpose) -> bool {
        self.0.cert.first().is_some_and(|leaf| suits(leaf, purpose))
    }

    /// Whether it has any subject alternative name. Nobody who checks names reads its subject.
    pub fn has_names(&self) -> bool {
        self.0.cert.first().is_some_and(|leaf| !hosts(leaf).is_empty()) || !self.names().is_empty()
    }

    pub fn is_for_host(&self, host: &str) -> bool {
        let leaf = self.0.cert.first().and_then(|leaf| EndEntityCert::try_from(leaf).ok());
        leaf.zip(ServerName::try_from(host).ok())
            .is_some_and(|(leaf, host)| leaf.verify_is_valid_for_subject_name(&host).is_ok())
    }

    /// Why any client of a root would refuse it.
    pub fn flaw_as_server(&self, root: &XcapRoot) -> Option<Flaw> {
        if let Some(expiry) = self.expiry().filter(|expiry| *expiry < Timestamp::now()) {
            Some(Flaw::Expired(expiry))
        } else if !self.suits(Purpose::Server) {
            Some(Flaw::NotFor(Purpose::Server))
        } else if !self.has_names() {
            Some(Flaw::Nameless)
        } else {
            let hosts = self.0.cert.first().map(hosts).unwrap_or_default();
            (root.is_https() && !self.is_for_host(root.host()))
                .then(|| Flaw::OtherHost { hosts, wanted: root.host().into() })
        }
    }

    pub(super) fn resolver(&self) -> Arc<SingleCertAndKey> {
        Arc::new(self.0.clone().into())
    }
}

impl PartialEq for Credentials {
    fn eq(&self, other: &Self) -> bool {
        self.0.cert == other.0.cert
    }
}

pub(super) fn parse<'a>(certificate: &'a CertificateDer<'_>) -> Option<X509Certificate<'a>> {
    parse_x509_certificate(certificate).ok().map(|(_, parsed)| parsed)
}

/// Whether we can verify that somebody holds a certificate's key. No other is ever anybody's.
pub(super) fn is_usable(leaf: &CertificateDer<'_>) -> bool {
    let is_odd_size = |parsed: X509Certificate<'_>| matches!(parsed.public_key().parsed(), Ok(PublicKey::RSA(key)) if !(2040..=8192).contains(&key.key_size()));
    EndEntityCert::try_from(leaf).is_ok() && !parse(leaf).is_some_and(is_odd_size)
}

/// Whether its extended key usage, if it has one, allows a purpose.
pub fn suits(certificate: &CertificateDer<'_>, purpose: Purpose) -> bool {
    parse(certificate).is_none_or(|parsed| {
        parsed.extended_key_usage().ok().flatten().is_none_or(|usage| match purpose {
            Purpose::Server => usage.value.server_auth,
            Purpose::Client => usage.value.client_auth,
        })
    })
}

/// Whether a certificate gives the subject of another as its issuer.
pub fn names_as_issuer(certificate: &CertificateDer<'_>, issuer: &CertificateDer<'_>) -> bool {
    parse(certificate)
        .zip(parse(issuer))
        .is_some_and(|(issued, issuer)| issued.issuer().as_raw() == issuer.subject().as_raw())
}

/// Whether a certificate's key made a signature, by any algorithm that we take in a chain.
pub(super) fn has_signed(signer: &X509Certificate<'_>, message: &[u8], signature: &[u8]) -> bool {
    let key = &signer.public_key().subject_public_key.data;
    let mut algorithms = PROVIDER.signature_verification_algorithms.all.iter();
    algorithms.any(|algorithm| algorithm.verify_signature(key, message, signature).is_ok())
}

/// The name of a certificate's issuer, for people.
pub fn issuer(certificate: &CertificateDer<'_>) -> String {
    parse(certificate).map(|parsed| parsed.issuer().to_string()).unwrap_or_default()
}

/// The DNS and URI names in a certificate, DNS names in lower case. The subject does not count.
pub fn names(certificate: &CertificateDer<'_>) -> Vec<String> {
    alternative_names(certificate, |name| match name {
        GeneralName::DNSName(name) if !name.contains(':') => Some(name.to_ascii_lowercase()),
        GeneralName::URI(uri) if uri.contains(':') => Some((*uri).to_owned()),
        _ => None,
    })
}

/// The hosts and addresses that a certificate is for.
pub fn hosts(certificate: &CertificateDer<'_>) -> Vec<String> {
    alternative_names(certificate, |name| match *name {
        GeneralName::DNSName(name) => Some(name.into()),
        GeneralName::IPAddress(bytes) => {
            let address = <[u8; 4]>::try_from(bytes)
                .map(IpAddr::from)
                .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from));
            Some(address.ok()?.to_string())
        }
        _ => None,
    })
}

fn alternative_names(
    certificate: &CertificateDer<'_>,
    read: fn(&GeneralName<'_>) -> Option<String>,
) -> Vec<String> {
    let Some(parsed) = parse(certificate) else { return Vec::new() };
    let extension = parsed.subject_alternative_name().ok().flatten();
    extension.into_iter().flat_map(|names| &names.value.general_names).filter_map(read).collect()
}

/// When a certificate stops being valid.
pub fn expiry(certificate: &CertificateDer<'_>) -> Option<Timestamp> {
    Some(Timestamp::from_seconds(parse(certificate)?.validity().not_after.timestamp()))
}
