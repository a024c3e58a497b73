//! Media types, compared as real clients spell them: without case and with any parameters.

use http::HeaderMap;
use http::header::CONTENT_TYPE;

pub const ELEMENT: &str = "application/xcap-el+xml";
pub const ATTRIBUTE: &str = "application/xcap-att+xml";
pub const NAMESPACES: &str = "application/xcap-ns+xml";
pub const ERROR: &str = "application/xcap-error+xml";

/// The value of a `Content-Type` header, or of any header of the form `token; name=value`.
#[derive(Debug, Clone, Copy)]
pub struct MediaType<'a>(pub &'a str);

impl<'a> MediaType<'a> {
    pub fn of(headers: &'a HeaderMap) -> Self {
        Self(headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default())
    }

    pub fn is(self, expected: &str) -> bool {
        self.0.split(';').next().is_some_and(|essence| essence.trim().eq_ignore_ascii_case(expected))
    }

    pub fn parameter(self, name: &str) -> Option<&'a str> {
        self.0
            .split(';')
            .filter_map(|parameter| parameter.split_once('='))
            .find(|(key, _)| key.trim().eq_ignore_ascii_case(name))
            .map(|(_, value)| value.trim().trim_matches('"'))
    }
}
