//! Blank documents: the empty groups with which some servers answer for a group that they do not have.
//!
//! A blank is known by asking for a made-up name. Any answer that differs from that one only in the
//! name is a blank too.

use std::sync::LazyLock;

use memchr::memmem::{self, Finder};

use crate::xcap::XcapUri;
use crate::xcap::xml::{self, XmlLimits};

/// A server's answer for one made-up address.
#[derive(Debug)]
pub struct Blank {
    outline: String,
    names: Vec<String>,
}

impl Blank {
    /// `None` unless the `document` that was served at a made-up `uri` is an empty group.
    pub fn of(uri: &XcapUri, document: &[u8]) -> Option<Self> {
        if !may_be_blank(document) {
            return None;
        }
        Some(Self { outline: outline(document)?, names: names_in(uri) })
    }

    pub fn matches(&self, uri: &XcapUri, document: &[u8]) -> bool {
        // No XML has a NUL, so these stand for the names until all are out, whatever the new ones are.
        let placeholder = |index: usize| format!("\0{index}\0");
        let mut expected = self.outline.clone();
        for (index, name) in self.names.iter().enumerate() {
            expected = expected.replace(name, &placeholder(index));
        }
        for (index, name) in names_in(uri).iter().enumerate() {
            expected = expected.replace(&placeholder(index), name);
        }
        // It may give a host in another case than it was asked in.
        outline(document).is_some_and(|outline| outline.eq_ignore_ascii_case(&expected))
    }
}

/// The elements, attributes and text of a document, without its comments and its ways of escaping.
fn outline(document: &[u8]) -> Option<String> {
    let text = xml::decode(document).ok()?;
    let document = xml::parse(&text, XmlLimits::default()).ok()?;
    let mut lines = Vec::new();
    for node in document.descendants() {
        if node.is_element() {
            lines.push(node.tag_name().name());
            lines.extend(node.attributes().flat_map(|attribute| [attribute.name(), attribute.value()]));
        } else if node.is_text() {
            lines.extend(node.text().map(str::trim).filter(|text| !text.is_empty()));
        }
    }
    Some(lines.join("\n"))
}

/// Whether a document is a group without entries. It parses nothing, and stops at the first entry.
pub fn may_be_blank(document: &[u8]) -> bool {
    !has_entry(document) && looks_like_group(document)
}

pub fn looks_like_group(document: &[u8]) -> bool {
    memmem::find(document, b"list-service").is_some()
}

pub fn has_entry(document: &[u8]) -> bool {
    const NAME: &[u8] = b"entry";
    static FINDER: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(NAME));
    FINDER.find_iter(document).any(|start| {
        let before = start.checked_sub(1).and_then(|index| document.get(index));
        matches!(before, Some(b'<' | b':'))
            && document.get(start + NAME.len()).is_some_and(u8::is_ascii_whitespace)
    })
}

/// The parts of an address that a server might repeat in a blank. A longer one
/// comes before any that is within it.
fn names_in(uri: &XcapUri) -> Vec<String> {
    let segments: Vec<_> = uri.segments().collect();
    let [_, tree, owner, name] = segments.as_slice() else { return Vec::new() };
    let after_scheme = name.split_once(':').map_or(&**name, |(_, rest)| rest);
    let stem = after_scheme.split_once('@').map_or(after_scheme, |(user, _)| user);
    let mut names = vec![&**name, after_scheme, stem.trim_end_matches(".xml")];
    if tree == "users" {
        names.push(owner);
    }
    names.into_iter().map(Into::into).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn by_id(id: &str) -> XcapUri {
        XcapUri::parse(&format!("groups/global/byGroupID/{id}")).unwrap()
    }

    fn group(id: &str, name: &str, list: &str) -> Vec<u8> {
        format!(
            "<list-service uri='{id}'><display-name>{name}</display-name><list>{list}</list></list-service>"
        )
        .into()
    }

    #[test]
    fn a_blank_differs_from_the_made_up_one_only_in_its_names() {
        let made_up = "sip:probe-7@north";
        let blank = Blank::of(&by_id(made_up), &group(made_up, "probe-7", "")).unwrap();
        for (id, name) in [("sip:entry@north", "entry"), ("sip:probe-77@north", "probe-77")] {
            assert!(may_be_blank(&group(id, name, "")));
            assert!(blank.matches(&by_id(id), &group(id, name, "")));
        }
        assert!(blank.matches(&by_id("sip:a&b@North"), &group("sip:a&amp;b@north", "a&amp;b", "")));
        assert!(
            blank.matches(&by_id("sip:o'n@north"), &group("sip:o&#39;n@north", "o&#39;n", "<!-- 12:07 -->"))
        );
        assert!(!blank.matches(&by_id("sip:fire@north"), &group("sip:fire@north", "Fire crew", "")));
        assert!(!may_be_blank(&group("sip:fire@north", "fire", "<l:entry\nuri='sip:a@north'/>")));
    }
}
