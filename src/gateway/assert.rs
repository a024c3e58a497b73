//! Turns the sender's credentials into our word for who the sender is (TS 24.481 6.2.5.3).
//!
//! Headers are removed first and the identity is added last, so that nothing a client sends, a
//! `Connection` header included, can remove or double it.

use http::header::{self, MAX_FORWARDS, VIA};
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::exchange::Exchange;
use super::step::{Progress, Step};
use crate::identity::header::{ASSERTED_IDENTITY, CLIENT_CHAIN, REQUEST_ID, value};
use crate::refusal::Refusal;
use crate::routing::Destination;
use crate::upstream::remove_hop_by_hop;

/// Headers from which some server or other takes an identity.
const IDENTITY_HEADERS: [&str; 3] =
    ["x-3gpp-asserted-identity", "x-xcap-asserted-identity", "p-asserted-identity"];
const INTENDED_IDENTITY: &str = "x-3gpp-intended-identity";

#[derive(Clone, Copy)]
pub struct Assert;

impl Step for Assert {
    fn run(self, exchange: &mut Exchange) -> Result<Progress, Refusal> {
        if matches!(exchange.destination, Destination::Store | Destination::Cms(_)) {
            return Ok(Progress::Done);
        }
        let (to_partner, is_passthrough) =
            (exchange.destination.partner().is_some(), exchange.is_passthrough());
        let sender = exchange.sender.as_ref().map(|sender| &sender.identity);
        let identity = match exchange.asserted_beside_token.as_ref() {
            Some(asserted) if to_partner || is_passthrough => Some(asserted),
            _ if is_passthrough && !exchange.head.headers.contains_key(ASSERTED_IDENTITY) => None,
            _ => sender,
        };

        let headers = &mut exchange.head.headers;
        if matches!(exchange.head.method, Method::OPTIONS | Method::TRACE) {
            count_hop(headers)?;
        }
        remove_hop_by_hop(headers, |name| match *name {
            header::AUTHORIZATION => !is_passthrough,
            header::COOKIE => to_partner,
            // We send the body whole, to another host, and take the answer uncompressed.
            header::HOST | header::CONTENT_LENGTH | header::EXPECT | header::ACCEPT_ENCODING => true,
            _ if is_passthrough && name == INTENDED_IDENTITY => false,
            _ => name == CLIENT_CHAIN || spells_identity_header(name),
        });
        join_cookies(headers);
        headers.append(VIA, exchange.snapshot.provider.via.clone());
        headers.insert(REQUEST_ID, exchange.id.clone());
        if let Some(identity) = identity {
            headers.insert(ASSERTED_IDENTITY, value(identity));
        }
        Ok(Progress::Done)
    }
}

/// With no hop left we are the request's last recipient (RFC 9110 section 7.6.2), and have neither method.
fn count_hop(headers: &mut HeaderMap) -> Result<(), Refusal> {
    if let Some(hops) = headers.get(MAX_FORWARDS).and_then(|hops| hops.to_str().ok()?.parse::<u64>().ok()) {
        let left = hops.checked_sub(1).ok_or(Refusal::MethodNotAllowed("GET, HEAD, PUT, DELETE, POST"))?;
        headers.insert(MAX_FORWARDS, left.into());
    }
    Ok(())
}

/// HTTP/2 may split the one header that HTTP/1.1 allows (RFC 9113 section 8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    if headers.len() != headers.keys_len() && headers.contains_key(header::COOKIE) {
        let crumbs: Vec<_> = headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
        if let Ok(joined) = HeaderValue::try_from(crumbs.join(b"; ".as_slice())) {
            headers.insert(header::COOKIE, joined);
        }
    }
}

/// CGI and its heirs read `_` and other punctuation in a name as `-`.
fn spells_identity_header(name: &HeaderName) -> bool {
    let name = name.as_str().as_bytes();
    let same = |(byte, known): (&u8, u8)| *byte == known || (known == b'-' && !byte.is_ascii_alphanumeric());
    IDENTITY_HEADERS
        .iter()
        .chain([&INTENDED_IDENTITY])
        .any(|known| name.len() == known.len() && name.iter().zip(known.bytes()).all(same))
}
