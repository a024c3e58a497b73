//! Reading SIP headers, and saying why a request is rejected.

use std::borrow::Cow;

use rsipstack::sip::headers::make_header;
use rsipstack::sip::{HasHeaders, Header, Uri};

use crate::refusal::Refusal;
use crate::xcap::media::MediaType;

pub const EVENT: &str = "xcap-diff";
pub const ALLOWED: &str = "SUBSCRIBE, NOTIFY, OPTIONS";

/// Headers to send.
pub type Fields = Vec<(&'static str, String)>;

pub fn to_headers(fields: Fields) -> Vec<Header> {
    fields.into_iter().map(|(name, value)| make_header(name, value)).collect()
}

pub trait Headers: HasHeaders {
    /// The first header of this name.
    fn header(&self, name: &str) -> Option<MediaType<'_>> {
        self.headers().iter().find(|header| is_named(header, name)).map(|header| MediaType(header.value()))
    }

    /// The comma-separated values of all headers of this name.
    fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        let lines = self.headers().iter().filter(move |header| is_named(header, name));
        lines
            .flat_map(|header| split_outside(header.value(), ','))
            .map(str::trim)
            .filter(|value| !value.is_empty())
    }

    /// The tag of `From` or `To`.
    fn tag(&self, name: &str) -> Option<&str> {
        let mut parameters = split_outside(self.header(name)?.0, ';').skip(1);
        parameters.find_map(|parameter| MediaType(parameter).parameter("tag"))
    }

    /// A header's leading number. One too large to hold reads as the largest.
    fn number(&self, name: &str) -> Option<u32> {
        let digits = self.header(name)?.0.split([' ', '\t', ';', '(']).next()?;
        (!digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()))
            .then(|| digits.parse().unwrap_or(u32::MAX))
    }
}

impl<M: HasHeaders> Headers for M {}

fn is_named(header: &Header, name: &str) -> bool {
    header.name().eq_ignore_ascii_case(name) || (name == "Event" && header.name().eq_ignore_ascii_case("o"))
}

/// Splits where `separator` stands outside quotes and angle brackets.
fn split_outside(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut closer, mut is_escaped) = (None, false);
    text.split(move |c| {
        match (closer, c) {
            _ if std::mem::take(&mut is_escaped) => {}
            (Some('"'), '\\') => is_escaped = true,
            (None, '"') => closer = Some('"'),
            (None, '<') => closer = Some('>'),
            (Some(end), c) if end == c => closer = None,
            (None, c) => return c == separator,
            _ => {}
        }
        false
    })
}

/// The URI in a value such as `"Ana" <sip:ana@host>;tag=1`. A display name cannot pass for it.
pub fn address(value: &str) -> &str {
    let name_and_uri = split_outside(value, ';').next().unwrap_or_default().trim();
    let bracketed = name_and_uri.strip_suffix('>').and_then(|rest| rest.rsplit_once('<'));
    bracketed.map_or(name_and_uri, |(_, uri)| uri)
}

pub fn uri(value: &str) -> Option<Uri> {
    Uri::try_from(address(value)).ok()
}

/// A tag, branch or Call-ID. Knowing a dialog's is what proves a right to it, so it cannot be guessed.
pub fn token() -> String {
    format!("{}{}", crate::xcap::ETag::fresh(), crate::xcap::ETag::fresh())
}

/// A final response other than success. Its reason goes into a `Warning` header.
#[derive(Debug, Clone)]
pub struct Rejection {
    pub status: u16,
    pub reason: Cow<'static, str>,
    extra: Fields,
}

impl Rejection {
    pub fn new(status: u16, reason: impl Into<Cow<'static, str>>) -> Self {
        Self { status, reason: reason.into(), extra: Vec::new() }
    }

    pub fn no_dialog() -> Self {
        Self::new(481, "there is no such subscription")
    }

    pub fn unavailable(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(503, reason).with("Retry-After", "5")
    }

    pub fn with(mut self, name: &'static str, value: &str) -> Self {
        self.extra.push((name, value.into()));
        self
    }

    pub fn into_fields(mut self) -> Fields {
        let harmless = |c: char| if c.is_control() || c == '"' || c == '\\' { '\'' } else { c };
        let text: String = self.reason.chars().take(200).map(harmless).collect();
        self.extra.push(("Warning", format!("399 xcap-gateway \"{text}\"")));
        self.extra
    }
}

impl From<Refusal> for Rejection {
    fn from(refusal: Refusal) -> Self {
        match refusal.status().as_u16() {
            401 | 403 => Self::new(403, refusal.to_string()),
            500.. => Self::unavailable(refusal.to_string()),
            _ => Self::new(400, refusal.to_string()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::address;

    #[test]
    fn a_display_name_cannot_pass_for_the_address() {
        for value in
            ["sip:a@h;tag=1", "<sip:a@h>", "Ana <sip:a@h> ;x=\"<sip:b@h>\"", r#""<sip:b@h>;\"" <sip:a@h>"#]
        {
            assert_eq!(address(value), "sip:a@h");
        }
    }
}
