//! Turns the sender's credentials into our word for who the sender is (TS 24.481 6.2.5.3).
//!
//! Headers are removed first and the identity is added last, so that nothing a client sends, a
//! `Connection` header included, can remove or double it.

use bytes::Bytes;
use http::header::{self, MAX_FORWARDS, VIA};
use http::{HeaderMap, HeaderValue, Method};

use super::exchange::Exchange;
use super::identify::Identified;
use super::overrides;
use super::receive::Received;
use super::screen::Screened;
use crate::bounds::quota::Share;
use crate::group::Resource;
use crate::identity::Sender;
use crate::identity::header::{ASSERTED_IDENTITY, CLIENT_CHAIN, INTENDED_IDENTITY, REQUEST_ID, value};
use crate::routing::Plan;
use crate::upstream::remove_hop_by_hop;
use crate::xcap::XcapUri;
use crate::xcap::refusal::Refusal;

/// A request as its destination may have it.
pub struct Asserted {
    pub uri: XcapUri,
    pub resource: Resource,
    pub headers: HeaderMap,
    pub plan: Plan,
    pub sender: Option<Sender>,
    pub body: Bytes,
    pub share: Option<Share>,
}

pub fn assert(
    exchange: &mut Exchange,
    Received { mut identified, body, share }: Received,
) -> Result<Asserted, Refusal> {
    if identified.plan.partner().is_some() || identified.plan.is_upstream() {
        replace_credentials(exchange, &mut identified)?;
    }
    let Identified { request: Screened { uri, resource, headers }, plan, sender, .. } = identified;
    Ok(Asserted { uri, resource, headers, plan, sender, body, share })
}

fn replace_credentials(exchange: &Exchange, identified: &mut Identified) -> Result<(), Refusal> {
    let Identified { request: Screened { uri, headers, .. }, plan, sender, asserted_beside_token } =
        identified;
    let to_partner = plan.partner().is_some();
    let is_passthrough = plan.passes_credentials(exchange.backing);
    let identity = match asserted_beside_token.as_ref() {
        Some(asserted) if to_partner || is_passthrough => Some(asserted),
        _ if is_passthrough && !headers.contains_key(ASSERTED_IDENTITY) => None,
        _ => sender.as_ref().map(|sender| &sender.identity),
    };
    if matches!(exchange.method, Method::OPTIONS | Method::TRACE) {
        count_hop(headers)?;
    }
    remove_hop_by_hop(headers, |name| match *name {
        header::AUTHORIZATION => !is_passthrough,
        header::COOKIE => to_partner,
        // We send the body whole, to another host, and take the answer uncompressed.
        header::HOST | header::CONTENT_LENGTH | header::EXPECT | header::ACCEPT_ENCODING => true,
        _ if is_passthrough && name == INTENDED_IDENTITY => false,
        _ if to_partner && overrides::is_of_our_proxies(name) => true,
        _ => name == CLIENT_CHAIN || overrides::is_override(name),
    });
    let unwanted: &[&str] =
        if is_passthrough { &[overrides::METHOD] } else { &[overrides::METHOD, overrides::TOKEN] };
    if let Some(stripped) = overrides::without_parameters(uri, unwanted) {
        *uri = stripped;
    }
    join_cookies(headers);
    headers.append(VIA, exchange.snapshot.provider.via.clone());
    headers.insert(REQUEST_ID, exchange.id.clone());
    if let Some(identity) = identity {
        headers.insert(ASSERTED_IDENTITY, value(identity));
    }
    Ok(())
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
