//! Reading certificates and keys, and the facts in them.

use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use x509_parser::extensions::GeneralName;
use x509_parser::parse_x509_certificate;

use super::PROVIDER;
use crate::clock::Timestamp;

/// A certificate chain and the key that belongs to it.
#[derive(Debug, Clone)]
pub struct Credentials(Arc<CertifiedKey>);

impl Credentials {
    pub fn new(chain: Vec<CertificateDer<'static>>, key_pem: &str) -> Result<Self, String> {
        let key = PrivateKeyDer::from_pem_slice(key_pem.as_bytes())
            .map_err(|_| "it holds no unencrypted PEM private key")?;
        CertifiedKey::from_der(chain, key, &PROVIDER).map(|key| Self(Arc::new(key))).map_err(|error| {
            match error {
                rustls::Error::InconsistentKeys(_) => "this key does not match the certificate".into(),
                other => other.to_string(),
            }
        })
    }

    pub fn expiry(&self) -> Option<Timestamp> {
        self.0.cert.iter().filter_map(expiry).min()
    }

    pub fn names(&self) -> Vec<String> {
        self.0.cert.first().map(names).unwrap_or_default()
    }

    /// Whether its extended key usage, if it has one, lets it be a client certificate.
    pub fn suits_clients(&self) -> bool {
        let parsed = self.0.cert.first().and_then(|leaf| parse_x509_certificate(leaf).ok());
        parsed.is_none_or(|(_, leaf)| {
            leaf.extended_key_usage().ok().flatten().is_none_or(|usage| usage.value.client_auth)
        })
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

/// The certificates in a PEM file, of which there must be at least one.
pub fn read_certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(pem.as_bytes())
        .collect::<Result<_, _>>()
        .map_err(|_| "it is not valid PEM")?;
    if certificates.is_empty()
        || certificates.iter().any(|certificate| parse_x509_certificate(certificate).is_err())
    {
        return Err("it holds no valid PEM certificate".into());
    }
    Ok(certificates)
}

/// The DNS and URI names in a certificate, DNS names in lower case. The subject does not count.
pub fn names(certificate: &CertificateDer<'_>) -> Vec<String> {
    let Ok((_, parsed)) = parse_x509_certificate(certificate) else { return Vec::new() };
    let alternatives = parsed
        .subject_alternative_name()
        .ok()
        .flatten()
        .into_iter()
        .flat_map(|names| &names.value.general_names);
    alternatives
        .filter_map(|name| match name {
            GeneralName::DNSName(name) if !name.contains(':') => Some(name.to_ascii_lowercase()),
            GeneralName::URI(uri) if uri.contains(':') => Some((*uri).to_owned()),
            _ => None,
        })
        .collect()
}

/// When a certificate stops being valid.
pub fn expiry(certificate: &CertificateDer<'_>) -> Option<Timestamp> {
    let (_, parsed) = parse_x509_certificate(certificate).ok()?;
    Some(Timestamp::from_seconds(parsed.validity().not_after.timestamp()))
}
