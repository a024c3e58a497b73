//! Where SIP is sent or received: the next hop that a URI names, and the servers that stand for it.

#[cfg(feature = "cli")]
mod locate;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

#[cfg(feature = "cli")]
pub use locate::{Locator, Target};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SipTransport {
    Udp,
    Tcp,
    Tls,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SipListener {
    pub transport: SipTransport,
    pub address: SocketAddr,
}

/// The next SIP server on a request's way. What the URI leaves open, DNS decides (RFC 3263).
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Hop {
    pub transport: Option<SipTransport>,
    /// In lower case, and an IPv6 address without its brackets.
    pub host: Box<str>,
    pub port: Option<u16>,
}

impl SipTransport {
    pub const ALL: [Self; 3] = [Self::Udp, Self::Tcp, Self::Tls];

    /// Its name in a URI.
    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|transport| name.eq_ignore_ascii_case(transport.name()))
    }

    pub fn default_port(self) -> u16 {
        if self == Self::Tls { 5061 } else { 5060 }
    }
}

impl Hop {
    /// A `hostport` of RFC 3261 section 25.1.
    pub fn at(hostport: &str, transport: Option<SipTransport>) -> Option<Self> {
        let (host, port) = match hostport.rsplit_once(':').filter(|_| !hostport.ends_with(']')) {
            Some((host, port)) => {
                let is_number = port.trim().bytes().all(|byte| byte.is_ascii_digit());
                (host, Some(port.trim().parse().ok().filter(|port| is_number && *port != 0)?))
            }
            None => (hostport, None),
        };
        Some(Self { transport, host: host_of(host.trim())?, port })
    }

    pub fn address(&self) -> Option<IpAddr> {
        self.host.parse::<IpAddr>().ok().map(|address| address.to_canonical())
    }

    /// Its port, if DNS names no other.
    pub fn usual_port(&self) -> u16 {
        self.port.unwrap_or(self.transport.unwrap_or(SipTransport::Udp).default_port())
    }
}

fn host_of(text: &str) -> Option<Box<str>> {
    if let Some(inner) = text.strip_prefix('[') {
        return Some(inner.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?.to_string().into());
    }
    let labels = || text.strip_suffix('.').unwrap_or(text).split('.');
    // The grammar allows leading zeros, which the system would read as octal.
    let octets: Option<Vec<u8>> = labels().map(|label| label.parse().ok()).collect();
    if let Some(octets) = octets.and_then(|octets| <[u8; 4]>::try_from(octets).ok()) {
        return Some(Ipv4Addr::from(octets).to_string().into());
    }
    // The grammar has no underscore, but names of containers do.
    let is_label = |label: &str| {
        (1..64).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let is_number = labels().next_back()?.bytes().all(|byte| byte.is_ascii_digit());
    (text.len() < 255 && labels().all(is_label) && !is_number).then(|| text.to_ascii_lowercase().into())
}

/// The host and port of a SIP URI, and then each parameter. A user part may have `;` and `?`, but no `@`.
fn after_user(uri: &str) -> Option<std::str::Split<'_, char>> {
    let (_, rest) = uri.split_once(':')?;
    Some(rest.split_once('@').map_or(rest, |(_, rest)| rest).split('?').next()?.split(';'))
}

/// A parameter of a SIP URI, which is empty if it has no value.
pub fn uri_parameter(uri: &str, name: &str) -> Option<String> {
    let decoded = |text| percent_decode_str(text).decode_utf8_lossy();
    let mut parameters = after_user(uri)?.skip(1).map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    parameters
        .find(|(key, _)| decoded(key).eq_ignore_ascii_case(name))
        .map(|(_, value)| decoded(value).into())
}

pub fn is_sips(uri: &str) -> bool {
    uri.split_once(':').is_some_and(|(scheme, _)| scheme.eq_ignore_ascii_case("sips"))
}

fn hop_of(uri: &str) -> Option<Hop> {
    let named = match uri_parameter(uri, "transport") {
        Some(name) => Some(SipTransport::named(&name)?),
        None => None,
    };
    let transport = match uri.split_once(':')?.0 {
        _ if is_sips(uri) && named != Some(SipTransport::Udp) => Some(SipTransport::Tls),
        scheme if scheme.eq_ignore_ascii_case("sip") => named,
        _ => return None,
    };
    let mut hop = Hop::at(after_user(uri)?.next()?, transport)?;
    if let Some(address) = uri_parameter(uri, "maddr") {
        hop.host = host_of(&address)?;
    }
    (!uri.contains(|c: char| c.is_whitespace() || c.is_control() || "<>\"".contains(c))).then_some(hop)
}

impl FromStr for Hop {
    type Err = &'static str;

    fn from_str(uri: &str) -> Result<Self, Self::Err> {
        hop_of(uri).ok_or("expected something like sip:gms.example:5061;transport=tls")
    }
}

impl fmt::Display for Hop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.host)?;
        self.port.iter().try_for_each(|port| write!(f, " port {port}"))?;
        self.transport.iter().try_for_each(|transport| write!(f, " over {}", transport.name()))
    }
}

#[cfg(test)]
mod tests {
    use super::Hop;

    #[test]
    fn hosts_are_read_by_the_grammar() {
        for (uri, hop) in [
            ("sip:ana%40north.example@h", "h"),
            ("SIP:a;b?c:secret@Host-1.Example.:5070;Transport=TCP?x=y", "host-1.example. port 5070 over tcp"),
            ("sips:[2001:DB8::0:1]", "2001:db8::1 over tls"),
            ("sip:a@[::1]:5;lr;%74ransport=udp", "::1 port 5 over udp"),
            ("sip:192.000.002.010", "192.0.2.10"),
            ("sip:3gpp.1a.example;maddr=192.0.2.1", "192.0.2.1"),
        ] {
            assert_eq!(uri.parse::<Hop>().unwrap().to_string(), hop);
        }
        for uri in [
            "tel:+1",
            "sip:",
            "sip:a@",
            "sip:h:0",
            "sip:h:+1",
            "sip:h:65536",
            "sip:::1",
            "sip:1.2.3",
            "sip:a..b",
            "sip:a b@h",
            "sip:h;transport=sctp",
            "sips:h;transport=udp",
        ] {
            assert!(uri.parse::<Hop>().is_err(), "{uri}");
        }
    }
}
