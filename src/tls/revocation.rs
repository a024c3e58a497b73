//! Revocation lists (RFC 5280 section 5). The newest list of each issuing key counts.
//!
//! A list belongs to the key that signed it and not to a name, since an authority keeps its name when
//! it changes its key. Lists that an authority keeps side by side, for parts of its certificates or as
//! deltas, each count. A list is honoured even after its next update was due.

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use x509_parser::num_bigint::BigUint;
use x509_parser::oid_registry::{OID_X509_EXT_DELTA_CRL_INDICATOR, OID_X509_EXT_ISSUER_DISTRIBUTION_POINT};
use x509_parser::parse_x509_crl;
use x509_parser::prelude::{ReasonCode, X509Certificate};

use super::certificate::has_signed;
use crate::format::clock::Timestamp;

#[derive(Debug)]
pub struct RevocationList {
    pub der: Vec<u8>,
    /// For people.
    pub issuer: String,
    pub next_update: Option<Timestamp>,
    issuer_der: Vec<u8>,
    /// The part of its issuer's certificates that it is for, and whether it is a delta.
    scope: (Option<Vec<u8>>, bool),
    age: (Timestamp, Option<BigUint>),
    serials: HashSet<BigUint>,
    /// Whether each key that we have tried signed it. Only the keys of verified issuers are tried.
    signers: Mutex<HashMap<Vec<u8>, bool>>,
}

impl RevocationList {
    pub fn parse(der: Vec<u8>) -> Option<Self> {
        let (_, list) = parse_x509_crl(&der).ok()?;
        let extension = |oid| list.extensions().iter().find(|extension| extension.oid == oid);
        let revoked = list.iter_revoked_certificates();
        let revoked = revoked.filter(|entry| {
            entry.reason_code().is_none_or(|(_, reason)| reason != ReasonCode::RemoveFromCRL)
        });
        Some(Self {
            issuer: list.issuer().to_string(),
            next_update: list.next_update().map(|time| Timestamp::from_seconds(time.timestamp())),
            issuer_der: list.issuer().as_raw().into(),
            scope: (
                extension(OID_X509_EXT_ISSUER_DISTRIBUTION_POINT).map(|point| point.value.into()),
                extension(OID_X509_EXT_DELTA_CRL_INDICATOR).is_some(),
            ),
            age: (Timestamp::from_seconds(list.last_update().timestamp()), list.crl_number().cloned()),
            serials: revoked.map(|entry| entry.serial().clone()).collect(),
            signers: Mutex::default(),
            der,
        })
    }

    pub fn is_by(&self, issuer: &X509Certificate<'_>) -> bool {
        let is_signed = || {
            parse_x509_crl(&self.der).is_ok_and(|(_, list)| {
                // The second knows SHA-1, which is good enough to refuse somebody by.
                has_signed(issuer, list.tbs_cert_list.as_ref(), &list.signature_value.data)
                    || list.verify_signature(issuer.public_key()).is_ok()
            })
        };
        issuer.subject().as_raw() == self.issuer_der
            && *self.signers.lock().entry(issuer.public_key().raw.into()).or_insert_with(is_signed)
    }

    /// By their numbers if both have one, and otherwise by their times.
    fn is_replaced_by(&self, other: &Self) -> bool {
        self.scope == other.scope
            && match (&self.age, &other.age) {
                ((_, Some(ours)), (_, Some(theirs))) if ours != theirs => ours < theirs,
                ((ours, _), (theirs, _)) => ours < theirs,
            }
    }
}

impl PartialEq for RevocationList {
    fn eq(&self, other: &Self) -> bool {
        self.der == other.der
    }
}

/// The lists of one issuer that no other replaces.
pub fn current<'a>(lists: &'a [RevocationList], issuer: &X509Certificate<'_>) -> Vec<&'a RevocationList> {
    let its_own: Vec<_> = lists.iter().filter(|list| list.is_by(issuer)).collect();
    its_own.iter().filter(|list| !its_own.iter().any(|other| list.is_replaced_by(other))).copied().collect()
}

pub fn is_revoked(
    lists: &[RevocationList],
    certificate: &X509Certificate<'_>,
    issuer: &X509Certificate<'_>,
) -> bool {
    current(lists, issuer).iter().any(|list| list.serials.contains(&certificate.serial))
}
