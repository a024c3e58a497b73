//! The headers and query parameters by which some server or other takes a request to be somebody else's,
//! to have another method, or to be for another document than the one that we judged.

use http::HeaderName;
use http::header::{ACCEPT, CONTENT_TYPE, IF_MATCH, IF_NONE_MATCH, USER_AGENT, VIA};

use crate::xcap::{XcapUri, uri};

/// A name that ends in `-` stands for all that begin with it.
const HEADERS: [&str; 27] = [
    // Who the sender is.
    "x-3gpp-asserted-identity",
    "x-3gpp-intended-identity",
    "x-xcap-asserted-identity",
    "p-asserted-identity",
    "remote-",
    "x-remote-",
    "x-user",
    "x-user-",
    "x-auth-",
    "x-authenticated-",
    "x-webauth-",
    "x-forwarded-user",
    "x-forwarded-email",
    "x-forwarded-groups",
    "x-forwarded-preferred-username",
    "x-forwarded-access-token",
    // Which certificate it has shown.
    "client-cert",
    "client-cert-chain",
    "x-client-cert",
    "x-forwarded-client-cert",
    "x-ssl-",
    // What it asks for.
    "x-http-method",
    "x-http-method-override",
    "x-method-override",
    "x-original-",
    "x-rewrite-url",
    "x-forwarded-uri",
];

/// What our own proxies say of a client's connection. It is no business of a partner.
const OF_OUR_PROXIES: [&str; 3] = ["forwarded", "x-forwarded-", "x-real-ip"];

pub const TOKEN: &str = "access_token";
pub const METHOD: &str = "_method";

pub fn is_override(name: &HeaderName) -> bool {
    is_among(name, &HEADERS)
}

pub fn is_of_our_proxies(name: &HeaderName) -> bool {
    is_among(name, &OF_OUR_PROXIES)
}

fn is_among(name: &HeaderName, list: &[&str]) -> bool {
    // Nearly every request has these, and so is spared the search.
    let is_usual = matches!(*name, ACCEPT | USER_AGENT | CONTENT_TYPE | IF_MATCH | IF_NONE_MATCH | VIA);
    !is_usual && list.iter().any(|known| spells(name.as_str().as_bytes(), known))
}

/// CGI and its heirs read `_` and other punctuation in a name as `-`.
fn spells(name: &[u8], known: &str) -> bool {
    let has_its_length = name.len() == known.len() || (name.len() > known.len() && known.ends_with('-'));
    let is_same =
        |(byte, known): (&u8, u8)| *byte == known || (known == b'-' && !byte.is_ascii_alphanumeric());
    has_its_length && name.iter().zip(known.bytes()).all(is_same)
}

/// The URI without the query parameters of these names, if it has any.
pub fn without_parameters(uri: &XcapUri, names: &[&str]) -> Option<XcapUri> {
    let query = uri.query()?;
    let is_named = |parameter: &str| {
        let name = parameter.split_once('=').map_or(parameter, |(name, _)| name);
        let name = uri::decode(name).unwrap_or(name.into());
        names.iter().any(|unwanted| name.eq_ignore_ascii_case(unwanted))
    };
    // Some servers part a query at `;` too.
    let is_unwanted = |parameter: &&str| parameter.split(';').any(is_named);
    let (unwanted, kept): (Vec<&str>, Vec<&str>) = query.split('&').partition(is_unwanted);
    if unwanted.is_empty() {
        return None;
    }
    let (path, _) = uri.as_str().split_once('?')?;
    let text = if kept.is_empty() { path.to_owned() } else { format!("{path}?{}", kept.join("&")) };
    XcapUri::parse(&text).ok()
}
