//! Why a call failed, and whether the server may have acted on it.

use crate::refusal::Refusal;

#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Failure {
    pub cause: Cause,
    /// Whether any of the request may have reached the server.
    pub sent: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error("cannot connect: {0}")]
    Connect(std::io::Error),
    #[error("TLS failed: {}", crate::tls::in_words(.0))]
    Tls(std::io::Error),
    #[error("the connection broke: {}", crate::tls::in_words(.0))]
    Broken(std::io::Error),
    #[error("no answer in time")]
    Timeout,
    #[error("the response is over limits.upstream_response_bytes")]
    TooLarge,
    #[error("too many requests are in flight")]
    Busy,
    #[error("the request's target is not a valid URI")]
    BadTarget,
}

impl Cause {
    pub(super) fn unsent(self) -> Failure {
        Failure { cause: self, sent: false }
    }

    pub(super) fn sent(self) -> Failure {
        Failure { cause: self, sent: true }
    }

    /// Whether it says something about the server's health, and not just about this request.
    pub(super) fn is_outage(&self) -> bool {
        matches!(self, Self::Connect(_) | Self::Tls(_) | Self::Broken(_) | Self::Timeout)
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        match failure.cause {
            Cause::Connect(_) => Self::BadGateway("the server that holds this document cannot be reached"),
            Cause::Tls(_) => Self::BadGateway("TLS with the server that holds this document failed"),
            Cause::Broken(_) => {
                Self::BadGateway("the server that holds this document gave no complete answer")
            }
            Cause::TooLarge => {
                Self::BadGateway("the answer of the server that holds this document is too large")
            }
            Cause::Timeout => Self::GatewayTimeout,
            Cause::Busy => {
                Self::Overloaded("too many requests are waiting for the server that holds this document")
            }
            Cause::BadTarget => Self::bad_request("the URI cannot be forwarded"),
        }
    }
}
