//! A look at XML before it is parsed, for what the parser does not bound or does not check.

use super::Conflict;

pub const WHITESPACE: [char; 4] = [' ', '\t', '\r', '\n'];

/// Bounds on the shape of a document, which keep parsing linear in its size.
#[derive(Debug, Clone, Copy)]
pub struct XmlLimits {
    pub depth: usize,
    pub nodes: usize,
    /// Attributes on one element, and namespace declarations in scope at one.
    pub attributes: usize,
    /// A namespace's name is compared for each element in it, so its length multiplies the cost.
    pub namespace_bytes: usize,
}

impl XmlLimits {
    /// For documents accepted earlier, which must still open after a limit is lowered.
    pub const NONE: Self =
        Self { depth: usize::MAX, nodes: usize::MAX, attributes: usize::MAX, namespace_bytes: usize::MAX };
}

impl Default for XmlLimits {
    fn default() -> Self {
        Self { depth: 64, nodes: 1_000_000, attributes: 128, namespace_bytes: 512 }
    }
}

/// Checks what the parser does not bound. Malformed markup is left for it to report.
pub fn measure(text: &str, limits: XmlLimits) -> Result<(), Conflict> {
    let mut namespaces_in_scope: Vec<usize> = Vec::new();
    let mut rest = text;
    while let Some((_, markup)) = rest.split_once('<') {
        let past = |opening: usize, closing| {
            markup.get(opening..).and_then(|inside| inside.split_once(closing)).map_or("", |(_, after)| after)
        };
        rest = match markup.as_bytes() {
            [b'!', b'-', b'-', ..] => past(3, "-->"),
            [b'!', b'[', ..] => past(2, "]]>"),
            [b'!', b'D', ..] => return Err(Conflict::Constraint("a DTD is not accepted".into())),
            [b'?', ..] => past(1, "?>"),
            [b':', ..] | [b'/', b':', ..] => return Err(misnamed()),
            [b'/', ..] => {
                namespaces_in_scope.pop();
                markup
            }
            _ => {
                let tag = StartTag::scan(markup);
                let namespaces = namespaces_in_scope.last().unwrap_or(&0) + tag.namespaces;
                if tag.attributes.max(namespaces) > limits.attributes {
                    return Err(exceeded(limits.attributes, "attributes or namespaces on one element"));
                }
                if tag.is_misnamed {
                    return Err(misnamed());
                }
                if tag.longest_namespace > limits.namespace_bytes {
                    return Err(exceeded(limits.namespace_bytes, "bytes in the name of a namespace"));
                }
                if namespaces_in_scope.len() >= limits.depth {
                    return Err(exceeded(limits.depth, "levels of nesting"));
                }
                if !tag.is_empty {
                    namespaces_in_scope.push(namespaces);
                }
                markup.get(tag.length..).unwrap_or_default()
            }
        };
    }
    Ok(())
}

/// The parser would read `:a` as `a` and `p:xmlns` as `xmlns`, which no other reader does.
fn misnamed() -> Conflict {
    Conflict::NotWellFormed("a name has an empty prefix, or is xmlns with a prefix".into())
}

pub fn exceeded(limit: usize, what: &str) -> Conflict {
    Conflict::Constraint(format!("the document has more than {limit} {what}"))
}

#[derive(Default)]
pub struct StartTag {
    pub length: usize,
    attributes: usize,
    namespaces: usize,
    longest_namespace: usize,
    pub is_empty: bool,
    is_misnamed: bool,
}

impl StartTag {
    pub fn scan(markup: &str) -> Self {
        let mut tag = Self::default();
        let (mut rest, mut is_declaration) = (markup.as_bytes(), false);
        while let [byte, after @ ..] = rest {
            rest = after;
            match byte {
                b'"' | b'\'' => {
                    let end = after.iter().position(|other| other == byte);
                    if std::mem::take(&mut is_declaration) {
                        tag.longest_namespace = tag.longest_namespace.max(end.unwrap_or(0));
                    }
                    rest = end.and_then(|end| after.get(end + 1..)).unwrap_or_default();
                }
                b'=' => tag.attributes += 1,
                b'x' if after.starts_with(b"mlns") => {
                    (tag.namespaces, is_declaration) = (tag.namespaces + 1, true);
                }
                b':' if matches!(after.strip_prefix(b"xmlns"), Some([b'=' | ..=b' ', ..])) => {
                    tag.is_misnamed = true;
                }
                ..=b' ' if after.starts_with(b":") => tag.is_misnamed = true,
                b'/' => tag.is_empty = true,
                b'>' => break,
                _ => {}
            }
        }
        tag.length = markup.len() - rest.len();
        tag
    }
}
