//! The top `Via` of a message, which says where a response goes (RFC 3261 section 18.2, RFC 3581).

use std::net::SocketAddr;

use super::{Headers, Value};
use crate::hop::{Hop, SipTransport};

pub struct Via<'a> {
    value: Value<'a>,
    /// Where its sender says that it is.
    pub sent_by: Option<Hop>,
}

impl<'a> Via<'a> {
    pub fn top(headers: &'a Headers) -> Option<Self> {
        let value = headers.values("Via").next()?;
        let after_version =
            value.essence().splitn(3, '/').nth(2).and_then(|rest| rest.trim().split_once(' '));
        let sent_by = after_version.and_then(|(name, rest)| Hop::at(rest.trim(), SipTransport::named(name)));
        Some(Self { value, sent_by })
    }

    pub fn branch(&self) -> Option<&'a str> {
        self.value.parameter("branch")
    }

    pub fn has_rport(&self) -> bool {
        self.value.parameter("rport").is_some()
    }

    /// Where its sender listens, for a request that came from `source`.
    pub fn listener(&self, source: SocketAddr) -> SocketAddr {
        let mut address = source;
        address.set_port(self.sent_by.as_ref().map_or(source.port(), Hop::usual_port));
        address
    }

    /// Where a response goes over UDP. That is never another host than the request came from.
    pub fn reply_address(&self, source: SocketAddr) -> SocketAddr {
        if self.has_rport() { source } else { self.listener(source) }
    }

    /// Its value, with where the request really came from.
    pub(super) fn stamped(&self, source: SocketAddr) -> String {
        let (address, mut pieces) = (source.ip().to_canonical(), vec![self.value.essence().to_owned()]);
        let is_ours =
            |name: &str| name.eq_ignore_ascii_case("received") || name.eq_ignore_ascii_case("rport");
        pieces
            .extend(self.value.parameters().filter(|(name, _)| !is_ours(name)).map(|(_, pair)| pair.into()));
        if self.has_rport() || self.sent_by.as_ref().and_then(Hop::address) != Some(address) {
            pieces.push(format!("received={address}"));
        }
        pieces.extend(self.has_rport().then(|| format!("rport={}", source.port())));
        pieces.join(";")
    }
}
