//! Why a certificate or a handshake is refused, in words that say what to fix.

use std::io;
use std::sync::Arc;

use rustls::{AlertDescription as Alert, CertificateError, OtherError};

use super::Purpose;
use crate::format::clock::Timestamp;

/// What is wrong with somebody's certificate.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    #[error("no certificate was shown")]
    Absent,
    #[error(
        "the certificate is not X.509 version 3, has a key of an odd size, or has a critical extension that we do not know"
    )]
    Unusable,
    #[error("the certificate has no subject alternative name")]
    Nameless,
    #[error("the certificate's names {0:?} are no peer's cert_name")]
    NobodysName(Vec<String>),
    #[error("the certificate is for {hosts:?}, and not for {wanted}")]
    OtherHost { hosts: Vec<String>, wanted: String },
    #[error(
        "the certificate's chain ends at the issuer {0:?}, which is not in ca: an intermediate certificate is missing, or ca is another authority's"
    )]
    UnknownIssuer(String),
    #[error("a certificate in the chain expired at {0}")]
    Expired(Timestamp),
    #[error("a certificate in the chain is not valid before {0}")]
    NotYetValid(Timestamp),
    #[error("the certificate's extended key usage lacks {}", .0.name())]
    NotFor(Purpose),
    #[error("a certificate in the chain is revoked by a list in crl")]
    Revoked,
    #[error("{0}")]
    Other(&'static str),
}

impl Purpose {
    /// Its name in a certificate's extended key usage.
    pub fn name(self) -> &'static str {
        match self {
            Self::Server => "serverAuth",
            Self::Client => "clientAuth",
        }
    }
}

impl Flaw {
    /// The flaw for which we broke off a handshake with a server.
    pub fn in_error(error: &io::Error) -> Option<&Self> {
        match tls_error(error)? {
            rustls::Error::InvalidCertificate(CertificateError::Other(other)) => other.0.downcast_ref(),
            _ => None,
        }
    }

    /// An error that keeps all of it, for ourselves.
    pub(super) fn into_error(self) -> rustls::Error {
        CertificateError::Other(OtherError(Arc::new(self))).into()
    }

    /// An error whose alert tells a client that it is refused, and not whom we know.
    pub(super) fn refusal() -> rustls::Error {
        CertificateError::ApplicationVerificationFailure.into()
    }
}

fn tls_error(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

/// What a server said, if an error is its refusal of our certificate.
pub fn refusal_in(error: &io::Error) -> Option<&'static str> {
    let rustls::Error::AlertReceived(alert) = tls_error(error)? else { return None };
    Some(match alert {
        Alert::UnknownCA => "it does not know the issuer",
        Alert::CertificateExpired => "it finds it expired, or not valid yet",
        Alert::CertificateRevoked => "it finds it revoked",
        Alert::CertificateRequired => "it demands one, and we showed none that it would take",
        Alert::UnsupportedCertificate => "it does not take this kind of certificate from a client",
        Alert::DecryptError => "it cannot verify a signature in the chain",
        Alert::BadCertificate | Alert::CertificateUnknown | Alert::AccessDenied => {
            "it ended TLS with an alert"
        }
        _ => return None,
    })
}

/// An error of a connection, without the names of a library's types.
pub fn in_words(error: &io::Error) -> String {
    match tls_error(error) {
        _ if let Some(flaw) = Flaw::in_error(error) => flaw.to_string(),
        _ if let Some(said) = refusal_in(error) => format!("the other side refuses our certificate: {said}"),
        None => error.to_string(),
        Some(rustls::Error::AlertReceived(Alert::HandshakeFailure)) => {
            "the other side ended the handshake: it shares no cipher with us, or wants a client certificate that it knows".into()
        }
        Some(rustls::Error::AlertReceived(Alert::ProtocolVersion) | rustls::Error::PeerIncompatible(_)) => {
            "the other side shares no version of TLS or no cipher with us".into()
        }
        Some(rustls::Error::AlertReceived(alert)) => format!("the other side ended TLS with alert {}", u8::from(*alert)),
        Some(rustls::Error::InvalidMessage(_)) => "the other side does not speak TLS".into(),
        Some(rustls::Error::NoCertificatesPresented) => Flaw::Absent.to_string(),
        Some(rustls::Error::InvalidCertificate(_)) => "the other side's certificate is not accepted, or it does not hold its key".into(),
        Some(_) => "the other side broke the rules of TLS".into(),
    }
}
