//! The headers that belong to one connection, and are never passed on (RFC 9110 section 7.6.1).

use http::header::CONNECTION;
use http::{HeaderMap, HeaderName};

pub(super) fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
    )
}

/// The items of a comma-separated header value.
pub(super) fn items(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    value.split(|byte| *byte == b',').map(<[u8]>::trim_ascii)
}

/// Removes them, all that `Connection` names, and those for which `also` holds.
pub fn remove_hop_by_hop(headers: &mut HeaderMap, also: impl Fn(&HeaderName) -> bool) {
    let mut doomed: Vec<HeaderName> =
        headers.keys().filter(|name| is_hop_by_hop(name) || also(name)).cloned().collect();
    if doomed.contains(&CONNECTION) {
        doomed.extend(
            headers
                .get_all(CONNECTION)
                .iter()
                .flat_map(|line| items(line.as_bytes()))
                .filter_map(|name| HeaderName::from_bytes(name).ok()),
        );
    }
    for name in doomed {
        headers.remove(name);
    }
}
