//! A look at XML before it is parsed, for what the parser does not bound or does not check.

use std::ops::Range;

use super::Conflict;

pub const WHITESPACE: [char; 4] = [' ', '\t', '\r', '\n'];

/// Bounds on the shape of a document, which keep parsing linear in its size.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct XmlLimits {
    pub depth: usize,
    pub nodes: usize,
    /// Attributes on one element, and namespace declarations in scope at one.
    pub attributes: usize,
    /// A namespace's name is compared for each element in it, so its length multiplies the cost.
    pub namespace_bytes: usize,
    /// Also refuse what our parser takes, but XML and its namespaces forbid.
    pub is_exact: bool,
}

impl XmlLimits {
    /// For documents accepted earlier, which must still open after a limit is lowered or a check is added.
    pub const NONE: Self = Self {
        depth: usize::MAX,
        nodes: usize::MAX,
        attributes: usize::MAX,
        namespace_bytes: usize::MAX,
        is_exact: false,
    };

    /// For a document that also holds a part of so many `bytes`, which met these limits by itself.
    pub fn with_room_for(self, bytes: usize) -> Self {
        if bytes == 0 {
            return self;
        }
        Self { depth: self.depth + 1, nodes: self.nodes + bytes, attributes: 2 * self.attributes, ..self }
    }
}

impl Default for XmlLimits {
    fn default() -> Self {
        Self { depth: 64, nodes: 1_000_000, attributes: 128, namespace_bytes: 512, is_exact: true }
    }
}

/// Checks what the parser does not bound. Malformed markup is left for it to report.
pub fn measure(text: &str, limits: XmlLimits) -> Result<(), Conflict> {
    let mut namespaces_in_scope: Vec<usize> = Vec::new();
    let mut rest = text;
    while let Some((before, markup)) = rest.split_once('<') {
        if limits.is_exact {
            check_references(before)?;
        }
        let past = |opening: usize, closing| {
            markup.get(opening..).and_then(|inside| inside.split_once(closing)).map_or("", |(_, after)| after)
        };
        rest = match markup.as_bytes() {
            [b'!', b'-', b'-', ..] => past(3, "-->"),
            [b'!', b'[', ..] => past(2, "]]>"),
            [b'!', b'D', ..] => return Err(Conflict::Constraint("a DTD is not accepted".into())),
            [b'?', ..] if limits.is_exact && !is_instruction(markup) => {
                return Err(malformed("a processing instruction or the XML declaration is not valid"));
            }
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
                if limits.is_exact {
                    tag.check(markup.get(..tag.length).unwrap_or_default())?;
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
    malformed("a name has an empty prefix, or is xmlns with a prefix")
}

fn malformed(why: &str) -> Conflict {
    Conflict::NotWellFormed(why.into())
}

/// The parser would read a reference to what is no character as U+FFFD.
fn check_references(text: &str) -> Result<(), Conflict> {
    let is_character = |reference: &str| {
        let digits = reference.split(';').next().unwrap_or_default();
        let number =
            digits.strip_prefix('x').map_or_else(|| digits.parse(), |hex| u32::from_str_radix(hex, 16));
        number.ok().and_then(char::from_u32).is_some()
    };
    if text.contains('&') && !text.split("&#").skip(1).all(is_character) {
        return Err(malformed("a character reference names no character"));
    }
    Ok(())
}

/// Whether what follows a `<` is a processing instruction, or an XML declaration, by the grammar.
fn is_instruction(markup: &str) -> bool {
    let inside = markup.get(1..).unwrap_or_default().split("?>").next().unwrap_or_default();
    let target = inside.split(WHITESPACE).next().unwrap_or_default();
    if target != "xml" {
        return is_ncname(target);
    }
    attributes(inside).all(|Written { name, value, .. }| match name {
        "version" => value
            .strip_prefix("1.")
            .is_some_and(|minor| !minor.is_empty() && minor.bytes().all(|byte| byte.is_ascii_digit())),
        "encoding" => {
            value.starts_with(|c: char| c.is_ascii_alphabetic())
                && value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
        }
        "standalone" => matches!(value, "yes" | "no"),
        _ => false,
    })
}

/// Whether `name` is an XML name without a colon.
pub fn is_ncname(name: &str) -> bool {
    let continues = |c: char| {
        starts_name(c)
            || matches!(c, '0'..='9' | '-' | '.' | '\u{b7}' | '\u{300}'..='\u{36f}' | '\u{203f}' | '\u{2040}')
    };
    name.starts_with(starts_name) && name.chars().all(continues)
}

fn starts_name(c: char) -> bool {
    c.is_ascii_alphabetic()
        || matches!(u32::from(c), 0x5f | 0xc0..=0xd6 | 0xd8..=0xf6 | 0xf8..=0x2ff | 0x370..=0x37d | 0x37f..=0x1fff
            | 0x200c | 0x200d | 0x2070..=0x218f | 0x2c00..=0x2fef | 0x3001..=0xd7ff | 0xf900..=0xfdcf | 0xfdf0..=0xfffd | 0x1_0000..=0xe_ffff)
}

/// An attribute or a namespace declaration, as it is written.
pub struct Written<'a> {
    pub name: &'a str,
    /// With its references unresolved.
    pub value: &'a str,
    /// Where it is in its tag.
    pub range: Range<usize>,
}

/// Those of one tag. Outside the quotes a tag holds only names, so none can hide in a value.
pub fn attributes(tag: &str) -> impl Iterator<Item = Written<'_>> {
    let mut rest = tag;
    std::iter::from_fn(move || {
        let (before, after) = rest.split_once('=')?;
        let before = before.trim_end_matches(WHITESPACE);
        let name = before.rsplit(WHITESPACE).next()?;
        let start = tag.len() - rest.len() + before.len() - name.len();
        let mut quoted = after.trim_start_matches(WHITESPACE).chars();
        let quote = quoted.next()?;
        let value;
        (value, rest) = quoted.as_str().split_once(quote)?;
        Some(Written { name, value, range: start..tag.len() - rest.len() })
    })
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
    fn check(&self, tag: &str) -> Result<(), Conflict> {
        check_references(tag)?;
        let element = tag.split(|c| WHITESPACE.contains(&c) || c == '/' || c == '>').next();
        let is_qualified =
            |name: &str| name.split_once(':').is_none_or(|(_, local)| local.starts_with(starts_name));
        if !element.into_iter().chain(attributes(tag).map(|attribute| attribute.name)).all(is_qualified) {
            return Err(malformed("what follows a prefix is not a name"));
        }
        if self.namespaces == 0 {
            return Ok(());
        }
        let mut declared = Vec::new();
        for Written { name, value, .. } in
            attributes(tag).filter(|attribute| attribute.name.starts_with("xmlns"))
        {
            if declared.contains(&name) {
                return Err(malformed("a namespace is declared twice on one element"));
            }
            if name == "xmlns:xmlns" || (name.starts_with("xmlns:") && value.is_empty()) {
                return Err(malformed("a prefix is bound to an empty name, or is xmlns itself"));
            }
            declared.push(name);
        }
        Ok(())
    }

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
