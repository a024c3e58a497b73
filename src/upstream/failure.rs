//! Why a call failed, and whether the server may have acted on it.

use bytes::Bytes;
use http::{Response, StatusCode};

use crate::xcap::refusal::Refusal;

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
    /// A connection that had been idle, which says nothing of the server.
    #[error("the connection closed as it was used again: {0}")]
    Closed(std::io::Error),
    #[error("it refuses our certificate: {0}")]
    Refused(String),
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
    /// An error of a connection is a refusal of our certificate, or `otherwise`.
    pub(super) fn of(error: std::io::Error, otherwise: fn(std::io::Error) -> Self) -> Self {
        crate::tls::refusal_in(&error).map_or_else(|| otherwise(error), |said| Self::Refused(said.into()))
    }

    pub(super) fn unsent(self) -> Failure {
        Failure { cause: self, sent: false }
    }

    pub(super) fn sent(self) -> Failure {
        Failure { cause: self, sent: true }
    }
}

/// Whether a write with this outcome may have changed anything. A 503 is believed only of a server that `was_down` before.
pub fn may_have_written(outcome: Result<&Response<Bytes>, &Failure>, was_down: bool) -> bool {
    match outcome {
        Ok(response) if response.status() == StatusCode::SERVICE_UNAVAILABLE => !was_down,
        Ok(response) => !response.status().is_client_error(),
        Err(failure) => failure.sent,
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        match failure.cause {
            Cause::Connect(_) => Self::BadGateway("the server that holds this document cannot be reached"),
            Cause::Tls(_) => Self::BadGateway("TLS with the server that holds this document failed"),
            Cause::Refused(_) => Self::BadGateway(
                "the server that holds this document refuses this gateway; tell its operator",
            ),
            Cause::Broken(_) | Cause::Closed(_) => {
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
