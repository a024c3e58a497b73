//! Where SIP is sent or received: a transport, a host and a port.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use rsipstack::sip::{Param, Scheme, Transport, Uri};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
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

/// The next SIP server on a request's way. Its host is looked up by address records, not SRV.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Hop {
    pub transport: SipTransport,
    pub host: Box<str>,
    pub port: u16,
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
}

impl Hop {
    pub fn of(uri: &Uri) -> Option<Self> {
        let named = uri.params.iter().find_map(|parameter| {
            if let Param::Transport(transport) = parameter { Some(transport) } else { None }
        });
        let transport = match (uri.scheme.as_ref()?, named) {
            (Scheme::Sips, None | Some(Transport::Tcp | Transport::Tls))
            | (Scheme::Sip, Some(Transport::Tls)) => SipTransport::Tls,
            (Scheme::Sip, Some(Transport::Tcp)) => SipTransport::Tcp,
            (Scheme::Sip, None | Some(Transport::Udp)) => SipTransport::Udp,
            _ => return None,
        };
        let port = uri
            .host_with_port
            .port
            .map_or(if transport == SipTransport::Tls { 5061 } else { 5060 }, Into::into);
        let host: Box<str> = uri.host_with_port.host.to_string().trim_matches(['[', ']']).into();
        (!host.is_empty()).then_some(Self { transport, host, port })
    }
}

impl FromStr for Hop {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Uri::try_from(text)
            .ok()
            .as_ref()
            .and_then(Self::of)
            .ok_or("expected something like sip:gms.example:5061;transport=tls")
    }
}

impl fmt::Display for Hop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} port {} over {}", self.host, self.port, self.transport.name())
    }
}
