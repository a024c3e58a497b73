//! The headers that carry an identity or a token.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue};
use rustls::pki_types::CertificateDer;

use crate::group::{Identity, Pattern};
use crate::xcap::refusal::Refusal;

pub const ASSERTED_IDENTITY: HeaderName = HeaderName::from_static("x-3gpp-asserted-identity");
pub const INTENDED_IDENTITY: HeaderName = HeaderName::from_static("x-3gpp-intended-identity");

/// With it a partner's `probe` asks which certificates we show it as a client, and we answer.
pub const CLIENT_CHAIN: HeaderName = HeaderName::from_static("xcap-gateway-client-chain");
/// With which we also tell that `probe` our [`Terms`].
pub const TERMS: HeaderName = HeaderName::from_static("xcap-gateway-terms");
/// What follows a request through the logs of every server on its way.
pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// Our extension: the user whose membership the owner of a temporary group is asking about.
pub const ASKING_FOR: HeaderName = HeaderName::from_static("xcap-gateway-asking-for");

/// What a gateway's files say that its partner could otherwise learn only from a regroup. It is sent as JSON.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct Terms {
    pub psi: Identity,
    pub partner_psi: Identity,
    /// `None` if they are too many for a header.
    pub may_regroup: Option<Vec<Pattern>>,
}

/// The one identity in the header `name`, quoted or bare, if the header is there.
pub fn read(headers: &HeaderMap, name: &HeaderName) -> Result<Option<Identity>, Refusal> {
    let mut values = headers.get_all(name).iter();
    let Some(value) = values.next() else { return Ok(None) };
    let text = value.to_str().unwrap_or_default().trim();
    let quoted = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    let identity =
        quoted.or_else(|| (!text.contains(',')).then_some(text)).and_then(|text| text.parse().ok());
    match (identity, values.next()) {
        (Some(identity), None) => Ok(Some(identity)),
        _ => Err(Refusal::bad_request(format!("{name} must be exactly one identity"))),
    }
}

/// An identity as a header value: in double quotes.
pub fn value(identity: &Identity) -> HeaderValue {
    // An identity is printable ASCII, so this cannot fail. If it did, nobody would be named.
    HeaderValue::try_from(["\"", identity.as_str(), "\""].concat())
        .unwrap_or(HeaderValue::from_static("\"\""))
}

/// The bearer token of a request (RFC 6750 section 2.1).
pub fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, rest) = headers.get(AUTHORIZATION)?.as_bytes().split_at_checked("bearer".len())?;
    (scheme.eq_ignore_ascii_case(b"bearer") && rest.first().is_none_or(|byte| *byte == b' '))
        .then(|| rest.trim_ascii())
}

/// Certificates as a value of [`CLIENT_CHAIN`].
pub fn chain_value(chain: &[CertificateDer<'_>]) -> Option<HeaderValue> {
    chain.iter().map(|certificate| STANDARD.encode(certificate)).collect::<Vec<_>>().join(",").try_into().ok()
}

pub fn chain_in(headers: &HeaderMap) -> Option<Vec<CertificateDer<'static>>> {
    let encoded = headers.get(CLIENT_CHAIN)?.to_str().ok()?.split(',').filter(|item| !item.is_empty());
    encoded.map(|certificate| STANDARD.decode(certificate).ok().map(Into::into)).collect()
}

/// For one of our own long names, looking through a request's few is quicker than hashing it.
pub fn is_among(headers: &HeaderMap, name: &HeaderName) -> bool {
    headers.keys().any(|other| other == name)
}
