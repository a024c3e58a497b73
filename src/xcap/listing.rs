//! The documents that describe a server: `xcap-caps` (RFC 4825 section 12) and OMA's directory.
//! Each is built by adding our part to another server's document, or to an empty one.

use roxmltree::{Document, Node};

use super::selector::Namespaces;
use super::xml::{self, DECLARATION, Escaped, XmlLimits};
use super::{ETag, Usage};

/// A usage whose documents the server generates.
pub type Listing = Usage<Generated>;

#[derive(Debug)]
pub struct Generated {
    root: &'static str,
    /// What the root holds when there is nothing to list.
    empty: &'static str,
}

const CAPS_NAMESPACE: &str = "urn:ietf:params:xml:ns:xcap-caps";
const DIRECTORY_NAMESPACE: &str = "urn:oma:xml:xdm:xcap-directory";

pub const CAPS: Listing = Usage {
    auid: "xcap-caps",
    media_type: "application/xcap-caps+xml",
    namespaces: Namespaces { default: CAPS_NAMESPACE, bound: &[] },
    vocabulary: &[CAPS_NAMESPACE],
    rules: Generated { root: "xcap-caps", empty: "<auids/><extensions/><namespaces/>" },
};

pub const DIRECTORY: Listing = Usage {
    auid: "org.openmobilealliance.xcap-directory",
    media_type: "application/vnd.oma.xcap-directory+xml",
    namespaces: Namespaces { default: DIRECTORY_NAMESPACE, bound: &[] },
    vocabulary: &[DIRECTORY_NAMESPACE],
    rules: Generated { root: "xcap-directory", empty: "" },
};

/// One document in a directory.
#[derive(Debug)]
pub struct Entry {
    pub uri: String,
    pub etag: ETag,
    pub last_modified: String,
    pub size: usize,
}

/// Capabilities that name these AUIDs and namespaces beside those in `theirs`.
pub fn capabilities(theirs: Option<&str>, auids: &[&str], namespaces: &[&str], limits: XmlLimits) -> String {
    CAPS.extend(theirs, limits, |document| {
        let text = add_missing(document, "auids", "auid", auids)?;
        add_missing(&xml::parse(&text, XmlLimits::NONE).ok()?, "namespaces", "namespace", namespaces)
    })
}

/// A directory with these entries in the folder of `auid`. What `theirs` has in that folder stays only if it `is_shared`.
pub fn directory(
    theirs: Option<&str>,
    auid: &str,
    entries: &[Entry],
    is_shared: bool,
    limits: XmlLimits,
) -> String {
    let entry = |Entry { uri, etag, last_modified, size }: &Entry| {
        let (uri, etag) = (Escaped(uri), Escaped(etag.as_str()));
        format!("\n<entry uri=\"{uri}\" etag=\"{etag}\" last-modified=\"{last_modified}\" size=\"{size}\"/>")
    };
    let namespace = DIRECTORY.namespaces.default;
    let entries: String = entries.iter().map(entry).collect();
    let folder = format!("<folder xmlns=\"{namespace}\" auid=\"{auid}\">{entries}\n</folder>");
    DIRECTORY.extend(theirs, limits, |document| {
        let root = document.root_element();
        Some(
            match xml::children(root, namespace, "folder")
                .find(|old| xml::attribute(*old, "auid") == Some(auid))
            {
                Some(old) if is_shared => {
                    xml::append_child(
                        old,
                        &entries.replace("\n<entry ", &format!("\n<entry xmlns=\"{namespace}\" ")),
                    )
                    .0
                }
                Some(old) => xml::splice(document.input_text(), old.range(), &folder),
                None => xml::append_child(root, &folder).0,
            },
        )
    })
}

impl Listing {
    /// Applies `add` to their document, or to an empty one if theirs is absent or unusable.
    fn extend(
        &self,
        theirs: Option<&str>,
        limits: XmlLimits,
        add: impl Fn(&Document<'_>) -> Option<String>,
    ) -> String {
        let Self { rules: Generated { root, empty }, namespaces, .. } = self;
        let extended = |text: &str| {
            let document = xml::parse(text, limits).ok()?;
            document.root_element().has_tag_name((namespaces.default, *root)).then(|| add(&document))?
        };
        let empty = format!("{DECLARATION}<{root} xmlns=\"{}\">{empty}</{root}>\n", namespaces.default);
        theirs.and_then(extended).or_else(|| extended(&empty)).unwrap_or(empty)
    }
}

fn add_missing(document: &Document<'_>, list: &'static str, item: &str, values: &[&str]) -> Option<String> {
    let (root, namespace) = (document.root_element(), CAPS.namespaces.default);
    let prefix = |element: Node<'_, '_>| {
        xml::qualified_name(element).trim_end_matches(element.tag_name().name()).to_owned()
    };
    let Some(parent) = xml::child(root, namespace, list) else {
        let (text, _) = xml::append_child(root, &format!("<{}{list}/>", prefix(root)));
        return add_missing(&xml::parse(&text, XmlLimits::NONE).ok()?, list, item, values);
    };
    let (present, prefix): (Vec<String>, _) =
        (xml::elements(parent).map(xml::text).collect(), prefix(parent));
    let missing = values.iter().filter(|value| !present.iter().any(|listed| listed == *value));
    let items = missing
        .map(|value| format!("\n<{prefix}{item}>{value}</{prefix}{item}>"))
        .collect::<Vec<_>>()
        .concat();
    Some(xml::append_child(parent, &items).0)
}
