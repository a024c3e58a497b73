//! Refuses what is malformed, oversized or looping, and parses the URI once for all later steps.

use http::HeaderMap;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST, TRANSFER_ENCODING, VIA};

use super::exchange::Exchange;
use crate::group::Resource;
use crate::xcap::XcapUri;
use crate::xcap::refusal::Refusal;

pub struct Screened {
    pub uri: XcapUri,
    pub resource: Resource,
    pub headers: HeaderMap,
}

pub fn screen(exchange: &mut Exchange, headers: HeaderMap) -> Result<Screened, Refusal> {
    let (provider, limits) = (&exchange.snapshot.provider, &exchange.snapshot.limits);
    // The authority of a target in absolute form is ignored: it never chooses where we connect.
    let target = exchange.target.path_and_query().map_or("", |target| target.as_str());
    if target.len() > limits.uri_bytes {
        return Err(Refusal::UriTooLong(limits.uri_bytes));
    }
    check_headers(&headers, limits.header_bytes, &provider.name)?;
    let relative = target.starts_with('/').then(|| provider.xcap_root.strip_from(target)).flatten();
    let uri = XcapUri::parse(relative.ok_or(Refusal::OutsideRoot)?)?;
    let resource = Resource::of(&uri);
    exchange.findings.group = resource.group_id().cloned();
    Ok(Screened { uri, resource, headers })
}

fn check_headers(headers: &HeaderMap, max_bytes: usize, own_name: &str) -> Result<(), Refusal> {
    if headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum::<usize>() > max_bytes {
        return Err(Refusal::HeadersTooLarge(max_bytes));
    }
    let has_repeats = headers.len() != headers.keys_len();
    if has_repeats
        && let Some(name) = [HOST, AUTHORIZATION, CONTENT_TYPE]
            .iter()
            .find(|name| headers.get_all(*name).iter().nth(1).is_some())
    {
        return Err(Refusal::bad_request(format!("the header {name} is repeated")));
    }
    // To pass the body on we would have to undo any other coding (RFC 9112 section 6.1).
    let mut codings = headers.get_all(TRANSFER_ENCODING).iter();
    if codings
        .next()
        .is_some_and(|first| !first.as_bytes().eq_ignore_ascii_case(b"chunked") || codings.next().is_some())
    {
        return Err(Refusal::UnknownCoding);
    }
    let mut hops = headers.get_all(VIA).iter().flat_map(|line| line.to_str().unwrap_or_default().split(','));
    if hops.any(|hop| hop.split_whitespace().nth(1).is_some_and(|name| name.eq_ignore_ascii_case(own_name))) {
        return Err(Refusal::Loop);
    }
    Ok(())
}
