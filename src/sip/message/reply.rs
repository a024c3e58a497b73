//! What we answer to a request.

use std::borrow::Cow;
use std::net::SocketAddr;

use super::{Headers, Request, Via};
use crate::group::Identity;
use crate::hiding::Flaw;
use crate::mcptt::warning::Warning;
use crate::store::StoreError;
use crate::xcap::ETag;
use crate::xcap::refusal::Refusal;

/// A response, before it is joined to its request.
#[derive(Debug, Clone)]
pub struct Reply {
    pub status: u16,
    /// Why the request is refused. It goes into a `Warning` header.
    pub reason: Cow<'static, str>,
    /// Our tag, if the request begins a dialog.
    tag: Option<Box<str>>,
    /// It comes before the reason, and has exactly the standard's words.
    warning: Option<Box<Warning>>,
    /// The code of a warning that is the reason itself.
    reason_code: Option<u16>,
    /// The host that its warnings name.
    agent: Cow<'static, str>,
    headers: Headers,
    body: Box<str>,
}

impl Reply {
    pub fn ok() -> Self {
        Self::new(200, "")
    }

    pub fn new(status: u16, reason: impl Into<Cow<'static, str>>) -> Self {
        Self {
            status,
            reason: reason.into(),
            tag: None,
            warning: None,
            reason_code: None,
            agent: "xcap-gateway".into(),
            headers: Headers::default(),
            body: Box::default(),
        }
    }

    pub fn no_dialog() -> Self {
        Self::new(481, "there is no such subscription")
    }

    pub fn out_of_order() -> Self {
        Self::new(500, "the request is out of order")
    }

    pub fn unavailable(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(503, reason).with("Retry-After", "5")
    }

    pub fn malformed_body(why: impl std::fmt::Display) -> Self {
        Self::new(400, format!("the body is malformed: {why}"))
    }

    pub fn with(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.add(name, value);
        self
    }

    pub fn because(self, reason: impl std::fmt::Display) -> Self {
        Self { reason: reason.to_string().into(), ..self }
    }

    pub fn with_body(self, (media_type, body): (impl Into<String>, String)) -> Self {
        Self { body: body.into(), ..self.with("Content-Type", media_type) }
    }

    /// Names the host of this service in its warnings.
    pub fn by(self, psi: &Identity) -> Self {
        Self { agent: psi.sip_parts().map_or(self.agent, |(_, _, host)| host.to_owned().into()), ..self }
    }

    /// The code of its MCPTT warning.
    pub fn code(&self) -> Option<u16> {
        let relayed = || Some(self.headers.warnings().next()?.0);
        self.warning.as_ref().map(|warning| warning.code).or_else(relayed).or(self.reason_code)
    }

    pub fn with_tag(self, tag: &str) -> Self {
        Self { tag: Some(tag.into()), ..self }
    }

    /// The response to a request that came from `source` (RFC 3261 section 8.2.6).
    pub fn into_bytes(self, request: &Request, source: SocketAddr) -> Vec<u8> {
        let (asked, mut headers) = (&request.headers, Headers::default());
        let below = asked.values("Via").skip(1).map(|via| via.0.to_owned());
        for via in Via::top(asked).map(|top| top.stamped(source)).into_iter().chain(below) {
            headers.add("Via", via);
        }
        // Without state, a retransmission must still get the same tag (section 8.2.7), as must a CANCEL.
        let tag = || self.tag.unwrap_or_else(|| ETag::of_content(&request.invitation()).as_str().into());
        let suffix = if asked.tag("To").is_some() { String::new() } else { format!(";tag={}", tag()) };
        for (name, suffix) in [("From", ""), ("To", &suffix), ("Call-ID", ""), ("CSeq", "")] {
            headers.echo(asked, name, suffix);
        }
        headers.append(self.headers);
        if let Some(warning) = self.warning {
            headers.add("Warning", format!("399 {} \"{warning}\"", self.agent));
        }
        if !self.reason.is_empty() {
            let harmless = |c: char| if c.is_control() || c == '"' || c == '\\' { '\'' } else { c };
            let text: String = self.reason.chars().take(200).map(harmless).collect();
            headers.add("Warning", format!("399 {} \"{text}\"", self.agent));
        }
        super::write(
            &format!("SIP/2.0 {} {}", self.status, phrase(self.status)),
            &[&headers],
            self.body.as_bytes(),
        )
    }
}

impl From<Flaw> for Reply {
    fn from(flaw: Flaw) -> Self {
        Self { reason_code: Some(flaw.code()), ..Self::new(403, flaw.to_string()) }
    }
}

fn phrase(status: u16) -> &'static str {
    match status {
        100 => "Trying",
        200 => "OK",
        302 => "Moved Temporarily",
        400 => "Bad Request",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        406 => "Not Acceptable",
        412 => "Conditional Request Failed",
        413 => "Request Entity Too Large",
        415 => "Unsupported Media Type",
        420 => "Bad Extension",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        486 => "Busy Here",
        487 => "Request Terminated",
        489 => "Bad Event",
        501 => "Not Implemented",
        503 => "Service Unavailable",
        505 => "Version Not Supported",
        513 => "Message Too Large",
        _ => "Server Internal Error",
    }
}

impl From<Warning> for Reply {
    fn from(warning: Warning) -> Self {
        Self { warning: Some(warning.into()), ..Self::new(warning.status, "") }
    }
}

impl From<StoreError> for Reply {
    fn from(error: StoreError) -> Self {
        Refusal::from(error).into()
    }
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        match refusal.status().as_u16() {
            401 | 403 => Self::new(403, refusal.to_string()),
            500.. => Self::unavailable(refusal.to_string()),
            _ => Self::new(400, refusal.to_string()),
        }
    }
}
