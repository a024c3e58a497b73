//! The part of a URI below the XCAP root (RFC 4825 section 6).
//!
//! The bytes that the client sent are kept, so they can be forwarded untouched. Anything that a
//! server behind us might resolve to another document than we did is refused.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

/// A document selector, and perhaps a node selector and a query, relative to the XCAP root.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct XcapUri {
    text: Box<str>,
    document_end: usize,
    node_start: Option<usize>,
    path_end: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum UriError {
    #[error("the path has a broken percent-escape")]
    BrokenEscape,
    #[error("the path has a control character")]
    ControlCharacter,
    #[error("the path has a dot segment")]
    DotSegment,
    #[error("the path hides a separator in a segment")]
    HiddenSeparator,
}

impl XcapUri {
    /// Parses what follows the root and its slash.
    pub fn parse(relative: &str) -> Result<Self, UriError> {
        let path = split_once(relative, b'?').map_or(relative, |(path, _)| path);
        let mut uri =
            Self { text: relative.into(), document_end: path.len(), node_start: None, path_end: path.len() };
        if is_plain(path) {
            return Ok(uri);
        }
        let mut start = 0_usize;
        for raw in raw_segments(path) {
            let segment = decode(raw)?;
            let next = start + raw.len() + 1;
            if segment == "~~" {
                uri.document_end = start.saturating_sub(1);
                uri.node_start = Some(next.min(path.len()));
                break;
            }
            if segment.bytes().any(|byte| byte.is_ascii_control()) {
                return Err(UriError::ControlCharacter);
            }
            if segment.contains('.') && pieces(&segment).any(|piece| piece == "." || piece == "..") {
                return Err(UriError::DotSegment);
            }
            // To a server that decodes before it splits, these name a node or another application usage.
            if pieces(&segment).any(|piece| piece == "~~")
                || (start == 0 && segment.contains(['/', '\\', ';']))
            {
                return Err(UriError::HiddenSeparator);
            }
            start = next;
        }
        if uri.node_selector().is_some_and(climbs_out) {
            return Err(UriError::DotSegment);
        }
        Ok(uri)
    }

    /// The whole reference, as it was sent.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The document selector, as it was sent.
    pub fn document(&self) -> &str {
        self.text.get(..self.document_end).unwrap_or_default()
    }

    /// The segments of the document selector, each decoded once.
    pub fn segments(&self) -> impl Iterator<Item = Cow<'_, str>> {
        raw_segments(self.document()).map(|raw| decode(raw).unwrap_or_default())
    }

    /// The node selector, still escaped.
    pub fn node_selector(&self) -> Option<&str> {
        self.text.get(self.node_start?..self.path_end)
    }

    /// The query, still escaped.
    pub fn query(&self) -> Option<&str> {
        self.text.get(self.path_end + 1..)
    }

    /// The reference with one segment replaced and every other byte as it was sent.
    pub fn with_segment(&self, index: usize, segment: &str) -> Cow<'_, str> {
        if raw_segments(self.document()).nth(index).is_none_or(|current| current == segment) {
            return Cow::Borrowed(&self.text);
        }
        let mut segments: Vec<&str> = raw_segments(self.document()).collect();
        segments.splice(index..=index, [segment]);
        Cow::Owned(segments.join("/") + self.text.get(self.document_end..).unwrap_or_default())
    }
}

/// Like [`str::split_once`] at an ASCII character, and cheaper on text as short as a URI.
pub fn split_once(text: &str, separator: u8) -> Option<(&str, &str)> {
    let index = memchr::memchr(separator, text.as_bytes())?;
    Some((text.get(..index)?, text.get(index + 1..)?))
}

fn raw_segments(path: &str) -> impl Iterator<Item = &str> {
    let mut rest = Some(path);
    std::iter::from_fn(move || {
        let path = rest.take()?;
        let Some((segment, later)) = split_once(path, b'/') else { return Some(path) };
        rest = Some(later);
        Some(segment)
    })
}

/// Decodes percent-escapes once. A `+` stays a `+`.
pub fn decode(raw: &str) -> Result<Cow<'_, str>, UriError> {
    if split_once(raw, b'%').is_none() {
        return Ok(Cow::Borrowed(raw));
    }
    let is_escape =
        |rest: &str| rest.get(..2).is_some_and(|hex| hex.bytes().all(|byte| byte.is_ascii_hexdigit()));
    if !raw.split('%').skip(1).all(is_escape) {
        return Err(UriError::BrokenEscape);
    }
    percent_decode_str(raw).decode_utf8().map_err(|_| UriError::BrokenEscape)
}

/// Escapes text for use as one path segment.
pub fn encode(segment: &str) -> Cow<'_, str> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'-')
        .remove(b'.')
        .remove(b'_')
        .remove(b'~')
        .remove(b':')
        .remove(b'@')
        .remove(b'+')
        .remove(b'=')
        .remove(b'*');
    utf8_percent_encode(segment, ESCAPED).into()
}

/// Whether a path needs no closer look: it has no escape, no node selector and no segment that
/// starts with a dot. Nearly all are so.
fn is_plain(path: &str) -> bool {
    // With no early end, the compiler looks at many bytes at once.
    let is_odd = |before: u8, byte: u8| {
        let is_special = matches!(byte, b'%' | b'~' | b';' | b'\\') || byte.is_ascii_control();
        u8::from(is_special) | (u8::from(before == b'/') & u8::from(byte == b'.'))
    };
    let Some((first, later)) = path.as_bytes().split_first() else { return true };
    let pairs = path.as_bytes().iter().zip(later);
    pairs.fold(is_odd(b'/', *first), |found, (before, byte)| found | is_odd(*before, *byte)) == 0
}

/// The segments that a careless server might see in decoded text.
fn pieces(decoded: &str) -> impl Iterator<Item = &str> {
    decoded.split(['/', '\\']).map(|piece| piece.split(';').next().unwrap_or_default())
}

/// Whether a server that normalises paths would leave the document by way of this node selector.
/// Some resolve dots before they decode an escaped slash, so only raw slashes add depth.
fn climbs_out(selector: &str) -> bool {
    let mut depth = 0_usize;
    raw_segments(selector).any(|raw| {
        let decoded = percent_decode_str(raw).decode_utf8_lossy();
        let (mut names, mut adds_depth) = (0_usize, true);
        for piece in pieces(&decoded) {
            match piece {
                "" | "." => {}
                ".." if names > 0 => names -= 1,
                ".." if depth > 0 => (depth, adds_depth) = (depth - 1, false),
                ".." => return true,
                _ => names += 1,
            }
        }
        depth += usize::from(adds_depth && names > 0);
        false
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splits_at_the_first_separator_however_it_is_spelt() {
        for separator in ["~~", "%7E%7E", "%7e~"] {
            let uri = XcapUri::parse(&format!("a/users/sip%3Ax+y%2F@h/d/{separator}/e/~~/f?q/~~")).unwrap();
            assert_eq!(uri.segments().collect::<Vec<_>>(), ["a", "users", "sip:x+y/@h", "d"]);
            assert_eq!((uri.node_selector(), uri.query()), (Some("e/~~/f"), Some("q/~~")));
        }
    }

    #[test]
    fn refuses_what_another_server_might_read_differently() {
        for path in [
            "a/../b",
            "a/%2e%2E/b",
            "a/./b",
            "a/..%2Fb",
            "a/..%5Cb",
            "a/..;x/b",
            "a/~~/../b",
            "a/~~/x/../../b",
            "a/~~/x%2Fy%2Fz/../../b",
        ] {
            assert_eq!(XcapUri::parse(path), Err(UriError::DotSegment), "{path}");
        }
        for path in ["a/%", "a/%zz", "a/%ff"] {
            assert_eq!(XcapUri::parse(path), Err(UriError::BrokenEscape), "{path}");
        }
        for path in ["a/b%2F~~%2Fc", "a/b/~~;x/c", "a%2Fb/c", "a;x/b"] {
            assert_eq!(XcapUri::parse(path), Err(UriError::HiddenSeparator), "{path}");
        }
        assert_eq!(XcapUri::parse("a/%0d%0a"), Err(UriError::ControlCharacter));
    }

    #[test]
    fn replaces_one_segment_and_nothing_else() {
        let uri = XcapUri::parse("a/b/c/%41/~~/x[@y=\"p/../q//\"]?z").unwrap();
        assert_eq!(uri.with_segment(2, "C"), "a/b/C/%41/~~/x[@y=\"p/../q//\"]?z");
    }
}
