//! SIP messages (RFC 3261 section 7), with no I/O.
//!
//! A header is kept as the text that came, and read only as far as somebody asks. So an oddity in
//! one that we do not need costs nothing, and what we send back is what we were sent.

pub mod framing;
mod headers;
pub mod mime;
mod reply;
mod via;

pub use headers::{Headers, Value};
pub use reply::Reply;
pub use via::Via;

use crate::group::Identity;
use crate::xcap::ETag;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Method {
    Ack,
    Cancel,
    Invite,
    Message,
    Notify,
    Options,
    Publish,
    Subscribe,
    Other(Box<str>),
}

#[derive(Clone)]
pub struct Request {
    pub method: Method,
    pub uri: String,
    pub headers: Headers,
    pub body: Vec<u8>,
}

pub struct Response {
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
}

impl Method {
    fn named(name: &str) -> Self {
        let known = [
            Self::Ack,
            Self::Cancel,
            Self::Invite,
            Self::Message,
            Self::Notify,
            Self::Options,
            Self::Publish,
            Self::Subscribe,
        ];
        known.into_iter().find(|method| method.name() == name).unwrap_or_else(|| Self::Other(name.into()))
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Ack => "ACK",
            Self::Cancel => "CANCEL",
            Self::Invite => "INVITE",
            Self::Message => "MESSAGE",
            Self::Notify => "NOTIFY",
            Self::Options => "OPTIONS",
            Self::Publish => "PUBLISH",
            Self::Subscribe => "SUBSCRIBE",
            Self::Other(name) => name,
        }
    }
}

impl Request {
    /// Whether it is addressed to a service. A proxy may have put our address in place of the host, so the user part is enough.
    pub fn is_for(&self, psi: &Identity) -> bool {
        let Ok(uri) = self.uri.parse::<Identity>() else { return false };
        *psi == uri
            || psi
                .sip_parts()
                .zip(uri.sip_parts())
                .is_some_and(|((_, ours, _), (_, theirs, _))| ours == theirs)
    }

    /// The seconds that it asks for, if it says.
    pub fn expires(&self) -> Result<Option<u32>, Reply> {
        self.headers
            .get("Expires")
            .map(|value| value.number().ok_or_else(|| Reply::new(400, "Expires is not a number")))
            .transpose()
    }

    /// As it is sent, with `first` before its other headers.
    pub fn to_bytes(&self, first: &Headers) -> Vec<u8> {
        write(&format!("{} {} SIP/2.0", self.method.name(), self.uri), &[first, &self.headers], &self.body)
    }

    /// A digest that a retransmission shares with its request, and no other request does.
    pub fn transaction(&self) -> [u8; 16] {
        let header = |name| self.headers.values(name).next().map_or("", |value| value.0);
        let parts = [self.method.name(), header("Via"), header("From"), header("Call-ID"), header("CSeq")];
        digest(&parts)
    }

    /// A digest that an INVITE shares with its CANCEL, and with the ACK of a refusal (RFC 3261 section 17.2.3).
    pub fn invitation(&self) -> [u8; 16] {
        let (via, call) =
            (self.headers.values("Via").next(), self.headers.get("Call-ID").map_or("", |id| id.0));
        let (sender, branch) =
            via.map(|via| (via.essence(), via.parameter("branch").unwrap_or_default())).unwrap_or_default();
        digest(&[sender, branch, call, &self.headers.number("CSeq").unwrap_or_default().to_string()])
    }
}

fn digest(parts: &[&str]) -> [u8; 16] {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, parts.join("\n").as_bytes());
    digest.as_ref().first_chunk().copied().unwrap_or_default()
}

fn write(start: &str, headers: &[&Headers], body: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(body.len() + 640);
    bytes.extend_from_slice(start.as_bytes());
    bytes.extend_from_slice(b"\r\n");
    for headers in headers {
        headers.write(&mut bytes);
    }
    bytes.extend_from_slice(format!("Content-Length: {}\r\n\r\n", body.len()).as_bytes());
    bytes.extend_from_slice(body);
    bytes
}

/// A tag, branch or Call-ID. Knowing a dialog's is what proves a right to it, so it cannot be guessed.
pub fn token() -> String {
    format!("{}{}", ETag::fresh(), ETag::fresh())
}
