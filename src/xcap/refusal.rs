//! Every reason for which a request is refused, and the one place that turns a reason into a
//! status, a body, a log field and a metric label. No reason names an internal address.

use std::borrow::Cow;

use bytes::Bytes;
use http::header::{ALLOW, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderName, HeaderValue, Response, StatusCode};

use crate::xcap::condition::Unmet;
use crate::xcap::selector::SelectorError;
use crate::xcap::uri::UriError;
use crate::xcap::{Conflict, media};

const CODE: HeaderName = HeaderName::from_static("xcap-gateway-refusal");

/// The answer to a request, or the reason why it gets none.
pub type Outcome = Result<Response<Bytes>, Refusal>;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    // The sender is not established.
    #[error("the request has neither a token (Authorization: Bearer …) nor an asserted identity")]
    NoCredentials,
    #[error("{0}")]
    UntrustedAssertion(&'static str),
    #[error("this needs the client certificate of a known peer")]
    UnknownPeer,
    #[error("this peer may not assert that identity: it is outside the peer's psi and asserts")]
    BeyondAsserts,
    #[error("{0}")]
    InvalidToken(&'static str),
    #[error("the token has no group management scope")]
    InsufficientScope,
    #[error("the token has no configuration management scope")]
    NoConfigurationScope,

    // The request is at fault.
    #[error("{0}")]
    BadRequest(Cow<'static, str>),
    #[error("{0}")]
    Forbidden(Cow<'static, str>),
    #[error("no route matches this group ID")]
    NoRoute,
    #[error("the path is outside the XCAP root")]
    OutsideRoot,
    #[error("{0}")]
    NotFound(Cow<'static, str>),
    #[error("this resource allows {0}")]
    MethodNotAllowed(&'static str),
    #[error(transparent)]
    Conflict(#[from] Conflict),
    #[error("the document's ETag does not meet the request's condition")]
    PreconditionFailed,
    #[error("the body must be {0}")]
    UnsupportedMediaType(&'static str),
    #[error("the only transfer coding that is understood is chunked")]
    UnknownCoding,

    // The request is over a limit.
    #[error("the body did not arrive in time")]
    BodyTimeout,
    #[error("the body is larger than {0} bytes")]
    BodyTooLarge(usize),
    #[error("the URI is longer than {0} bytes")]
    UriTooLong(usize),
    #[error("the headers are larger than {0} bytes")]
    HeadersTooLarge(usize),
    #[error("too many requests")]
    RateLimited,

    // We, or a server behind us, are at fault.
    #[error("{0}")]
    BadGateway(&'static str),
    /// What a partner's GMS said to a request of our own, or why it said nothing.
    #[error("{0}")]
    ByPartner(String),
    #[error("the server that holds this document did not answer in time")]
    GatewayTimeout,
    #[error("{0}")]
    Overloaded(&'static str),
    #[error("the GMS of a constituent did not say whether the sender is a member")]
    MembershipUnknown,
    #[error("the keys of a token issuer cannot be fetched")]
    IssuerUnavailable,
    #[error("the group store is unavailable")]
    StoreUnavailable,
    #[error("the group store is full")]
    StoreFull,
    #[error("the request has already passed through this provider")]
    Loop,
    #[error("internal error")]
    Internal,
}

impl Refusal {
    pub const NO_DOCUMENT: Self = Self::NotFound(Cow::Borrowed("there is no such document"));
    pub const NO_GROUP_ADDRESS: Self = Self::NotFound(Cow::Borrowed(
        "a group is at users/OWNER/NAME or global/byGroupID/ID, where OWNER and ID are URIs such as sip:name@host",
    ));
    pub const READ_ONLY_PARTNER: Self =
        Self::Forbidden(Cow::Borrowed("this partner may only read our groups"));
    pub const ONLY_OUR_GROUPS: Self =
        Self::Forbidden(Cow::Borrowed("a partner can reach only this provider's own groups"));
    pub const NO_NODE: Self =
        Self::NotFound(Cow::Borrowed("the node selector does not select exactly one node"));

    pub fn bad_request(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::BadRequest(reason.into())
    }

    pub fn forbidden(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::Forbidden(reason.into())
    }

    pub fn status(&self) -> StatusCode {
        self.classify().0
    }

    /// A short fixed name, for logs and metrics.
    pub fn label(&self) -> &'static str {
        self.classify().1
    }

    fn classify(&self) -> (StatusCode, &'static str) {
        match self {
            Self::NoCredentials => (StatusCode::FORBIDDEN, "no_credentials"),
            Self::UntrustedAssertion(_) | Self::UnknownPeer | Self::BeyondAsserts => {
                (StatusCode::FORBIDDEN, "untrusted_assertion")
            }
            Self::InvalidToken(_) => (StatusCode::UNAUTHORIZED, "invalid_token"),
            Self::InsufficientScope | Self::NoConfigurationScope => {
                (StatusCode::FORBIDDEN, "insufficient_scope")
            }
            Self::BadRequest(_) => (StatusCode::BAD_REQUEST, "bad_request"),
            Self::Forbidden(_) => (StatusCode::FORBIDDEN, "forbidden"),
            Self::NoRoute => (StatusCode::NOT_FOUND, "no_route"),
            Self::NotFound(_) | Self::OutsideRoot => (StatusCode::NOT_FOUND, "not_found"),
            Self::MethodNotAllowed(_) => (StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed"),
            Self::Conflict(_) => (StatusCode::CONFLICT, "conflict"),
            Self::PreconditionFailed => (StatusCode::PRECONDITION_FAILED, "precondition_failed"),
            Self::UnsupportedMediaType(_) => (StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported_media_type"),
            Self::UnknownCoding => (StatusCode::NOT_IMPLEMENTED, "unknown_coding"),
            Self::BodyTimeout => (StatusCode::REQUEST_TIMEOUT, "body_timeout"),
            Self::BodyTooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, "body_too_large"),
            Self::UriTooLong(_) => (StatusCode::URI_TOO_LONG, "uri_too_long"),
            Self::HeadersTooLarge(_) => (StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "headers_too_large"),
            Self::RateLimited => (StatusCode::TOO_MANY_REQUESTS, "rate_limited"),
            Self::BadGateway(_) | Self::ByPartner(_) => (StatusCode::BAD_GATEWAY, "bad_gateway"),
            Self::GatewayTimeout => (StatusCode::GATEWAY_TIMEOUT, "gateway_timeout"),
            Self::Overloaded(_) => (StatusCode::SERVICE_UNAVAILABLE, "overloaded"),
            Self::MembershipUnknown => (StatusCode::SERVICE_UNAVAILABLE, "membership_unknown"),
            Self::IssuerUnavailable => (StatusCode::SERVICE_UNAVAILABLE, "issuer_unavailable"),
            Self::StoreUnavailable => (StatusCode::SERVICE_UNAVAILABLE, "store_unavailable"),
            Self::StoreFull => (StatusCode::INSUFFICIENT_STORAGE, "store_full"),
            Self::Loop => (StatusCode::LOOP_DETECTED, "loop"),
            Self::Internal => (StatusCode::INTERNAL_SERVER_ERROR, "internal"),
        }
    }

    /// A name for each refusal that another gateway acts on. It goes in the header [`CODE`].
    fn code(&self) -> Option<&'static str> {
        match self {
            Self::UnknownPeer => Some("unknown-peer"),
            Self::BeyondAsserts => Some("beyond-asserts"),
            Self::NoRoute => Some("no-route"),
            Self::OutsideRoot => Some("outside-root"),
            Self::MembershipUnknown => Some("membership-unknown"),
            _ => None,
        }
    }

    /// The refusal that another gateway's response gives, if it is one that has a code.
    pub fn in_response(response: &Response<Bytes>) -> Option<Self> {
        // The first release sends no code and knows these by their words, which must stay as they are.
        let released = [Self::UnknownPeer, Self::BeyondAsserts, Self::NoRoute, Self::OutsideRoot];
        let given = match response.headers().get(CODE) {
            Some(code) => released
                .into_iter()
                .chain([Self::MembershipUnknown])
                .find(|refusal| refusal.code().is_some_and(|ours| code == ours)),
            None => released
                .into_iter()
                .find(|refusal| response.body().starts_with(refusal.to_string().as_bytes())),
        };
        given.filter(|refusal| refusal.status() == response.status())
    }

    pub fn to_response(&self) -> Response<Bytes> {
        let (media_type, body) = match self {
            Self::Conflict(conflict) => (media::ERROR, conflict.to_xml()),
            other => ("text/plain; charset=utf-8", format!("{other}\n")),
        };
        let extra = match self {
            Self::NoCredentials => Some((WWW_AUTHENTICATE, "Bearer realm=\"xcap\"")),
            Self::InvalidToken(_) => Some((WWW_AUTHENTICATE, "Bearer error=\"invalid_token\"")),
            Self::InsufficientScope | Self::NoConfigurationScope => {
                Some((WWW_AUTHENTICATE, "Bearer error=\"insufficient_scope\""))
            }
            Self::MethodNotAllowed(allowed) => Some((ALLOW, *allowed)),
            Self::RateLimited
            | Self::Overloaded(_)
            | Self::MembershipUnknown
            | Self::IssuerUnavailable
            | Self::StoreUnavailable => Some((RETRY_AFTER, "1")),
            _ => None,
        };
        let mut response = Response::new(Bytes::from(body));
        *response.status_mut() = self.status();
        let headers = [(CONTENT_TYPE, media_type), (X_CONTENT_TYPE_OPTIONS, "nosniff")]
            .into_iter()
            .chain(extra)
            .chain(self.code().map(|code| (CODE, code)));
        response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}

impl From<UriError> for Refusal {
    fn from(error: UriError) -> Self {
        Self::bad_request(error.to_string())
    }
}

impl From<SelectorError> for Refusal {
    fn from(error: SelectorError) -> Self {
        match error {
            SelectorError::Extension => Self::NotFound(error.to_string().into()),
            _ => Self::bad_request(error.to_string()),
        }
    }
}

impl From<Unmet> for Refusal {
    fn from(_: Unmet) -> Self {
        Self::PreconditionFailed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_release_and_this_one_know_each_others_refusals_by_their_words() {
        let beyond = "this peer may not assert that identity: it is outside the peer's psi and asserts\n";
        for (status, words, refusal) in [
            (403, "this needs the client certificate of a known peer\n", Refusal::UnknownPeer),
            (403, beyond, Refusal::BeyondAsserts),
            (404, "no route matches this group ID\n", Refusal::NoRoute),
            (404, "the path is outside the XCAP root\n", Refusal::OutsideRoot),
        ] {
            assert_eq!(refusal.to_response().body(), words);
            let released = Response::builder().status(status).body(words.into()).unwrap();
            assert_eq!(Refusal::in_response(&released), Some(refusal));
        }
    }
}
