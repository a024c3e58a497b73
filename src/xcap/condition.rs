//! Entity tags and conditional requests (RFC 4825 section 8.5, RFC 9110 section 13).

use std::fmt;

use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::{HeaderMap, HeaderValue};

/// A strong entity tag. It displays without its quotes.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ETag(HeaderValue);

impl ETag {
    /// A tag that no other version of any document has had.
    pub fn fresh() -> Self {
        let mut bytes = [0; 8];
        let random = aws_lc_rs::rand::fill(&mut bytes).map(|()| u64::from_be_bytes(bytes));
        Self::of_number(random.unwrap_or_else(|_| fastrand::u64(..)))
    }

    /// The tag of a generated document: the same on every node for the same content.
    pub fn of_content(content: &[u8]) -> Self {
        let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, content);
        Self::of_number(digest.as_ref().first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes)))
    }

    /// The tag of one view of the document that has this tag.
    pub fn of_view(&self, view: &str) -> Self {
        Self::parse(&format!("{self}-{view}")).unwrap_or_else(Self::fresh)
    }

    fn of_number(number: u64) -> Self {
        Self::parse(&format!("{number:016x}")).unwrap_or(Self(HeaderValue::from_static("\"\"")))
    }

    /// Reads a tag, with or without its quotes.
    pub fn parse(text: &str) -> Option<Self> {
        let opaque = text.trim_matches('"');
        let valid = opaque.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'"');
        HeaderValue::try_from(format!("\"{opaque}\"")).ok().filter(|_| valid).map(Self)
    }

    /// The tag in a response's `ETag` header.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        Self::parse(headers.get(http::header::ETAG)?.to_str().ok()?)
    }

    pub fn as_str(&self) -> &str {
        self.0.to_str().unwrap_or_default().trim_matches('"')
    }

    pub fn to_header(&self) -> HeaderValue {
        self.0.clone()
    }
}

impl fmt::Display for ETag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// A request's `If-Match` and `If-None-Match`.
#[derive(Debug, Clone, Default)]
pub struct Conditions {
    if_match: Vec<HeaderValue>,
    if_none_match: Vec<HeaderValue>,
}

/// The condition that does not hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unmet {
    IfMatch,
    IfNoneMatch,
}

impl Conditions {
    pub fn of(headers: &HeaderMap) -> Self {
        Self {
            if_match: headers.get_all(IF_MATCH).iter().cloned().collect(),
            if_none_match: headers.get_all(IF_NONE_MATCH).iter().cloned().collect(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.if_match.is_empty() && self.if_none_match.is_empty()
    }

    /// Whether it names the tag of this view of any document.
    pub fn mentions(&self, view: &str) -> bool {
        let mut named = self.if_match.iter().chain(&self.if_none_match).flat_map(tags);
        named.any(|tag| tag.trim_end_matches('"').rsplit_once('-').is_some_and(|(_, ending)| ending == view))
    }

    /// Judges the conditions against a document's tag, or its absence.
    pub fn check(&self, current: Option<&ETag>) -> Result<(), Unmet> {
        let listed = |lines: &[HeaderValue], weak_counts: bool| {
            current.is_some_and(|current| {
                lines.iter().flat_map(tags).any(|tag| match tag.strip_prefix("W/") {
                    Some(weak) => weak_counts && weak.trim_matches('"') == current.as_str(),
                    // Notifications give tags without quotes, and clients send them back so.
                    None => tag == "*" || tag.trim_matches('"') == current.as_str(),
                })
            })
        };
        if !self.if_match.is_empty() && !listed(&self.if_match, false) {
            Err(Unmet::IfMatch)
        } else if listed(&self.if_none_match, true) {
            Err(Unmet::IfNoneMatch)
        } else {
            Ok(())
        }
    }
}

fn tags(line: &HeaderValue) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    let separates = move |c| {
        quoted ^= c == '"';
        c == ',' && !quoted
    };
    line.to_str().unwrap_or_default().split(separates).map(str::trim)
}
