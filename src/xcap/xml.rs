//! XML from strangers: decoded, measured and only then parsed, with byte ranges kept for splicing.

use std::borrow::Cow;
use std::fmt::Write;
use std::ops::Range;

use roxmltree::{Document, Node, ParsingOptions};

use super::Conflict;
pub use super::escape::{DECLARATION, Escaped, Excerpt};
use super::screen::{self, StartTag, exceeded};
pub use super::screen::{WHITESPACE, XmlLimits, is_ncname};

/// The text of a body that is UTF-8 and does not claim to be anything else.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Conflict> {
    if matches!(bytes, [0, b'<', ..] | [b'<', 0, ..] | [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) {
        return Err(Conflict::NotUtf8("the body is UTF-16".into()));
    }
    let text = str::from_utf8(bytes).map_err(|error| {
        Conflict::NotUtf8(format!("byte {} of the body is not UTF-8", error.valid_up_to()))
    })?;
    if let Some(range) = declared_encoding(text) {
        require_utf8(slice(text, range))?;
    }
    Ok(with_plain_declaration(text))
}

/// XML takes any white space after `<?xml`, and our parser only a space.
pub fn with_plain_declaration(text: &str) -> Cow<'_, str> {
    match text.trim_start_matches('\u{feff}').strip_prefix("<?xml") {
        Some(rest) if rest.starts_with(['\t', '\r', '\n']) => {
            let at = text.len() - rest.len();
            splice(text, at..at + 1, " ").into()
        }
        _ => text.into(),
    }
}

/// Refuses an encoding label other than UTF-8.
pub fn require_utf8(label: &str) -> Result<(), Conflict> {
    if label.eq_ignore_ascii_case("utf-8") || label.eq_ignore_ascii_case("utf8") {
        return Ok(());
    }
    Err(Conflict::NotUtf8(format!("the body is declared as {}, not UTF-8", Excerpt(label))))
}

/// Where the XML declaration names an encoding.
pub fn declared_encoding(text: &str) -> Option<Range<usize>> {
    let declaration = text.trim_start_matches('\u{feff}').strip_prefix("<?xml")?;
    if !declaration.starts_with(WHITESPACE) {
        return None;
    }
    let (declaration, _) = text.split_once("?>")?;
    let (_, rest) = declaration.split_once("encoding")?;
    let (_, value) = rest.split_once(['"', '\''])?;
    let start = declaration.len() - value.len();
    Some(start..start + value.find(['"', '\''])?)
}

/// Parses a document that is within the limits and has no DTD.
pub fn parse(text: &str, limits: XmlLimits) -> Result<Document<'_>, Conflict> {
    screen::measure(text, limits)?;
    let nodes_limit = u32::try_from(limits.nodes).unwrap_or(u32::MAX);
    let options = ParsingOptions { nodes_limit, ..ParsingOptions::default() };
    Document::parse_with_options(text, options).map_err(|error| match error {
        roxmltree::Error::NodesLimitReached => exceeded(limits.nodes, "nodes"),
        roxmltree::Error::MalformedEntityReference(at) => Conflict::NotWellFormed(format!(
            "malformed entity reference at {at}; in a name or a URI, write & as &amp;"
        )),
        error => Conflict::NotWellFormed(error.to_string().chars().take(300).collect()),
    })
}

/// The part of `text` at a range that the parser gave.
pub fn slice(text: &str, range: Range<usize>) -> &str {
    text.get(range).unwrap_or_default()
}

/// `text` with one range replaced, and every other byte as it was.
pub fn splice(text: &str, range: Range<usize>, new: &str) -> String {
    [slice(text, 0..range.start), new, slice(text, range.end..text.len())].concat()
}

/// A node as it is written in its document.
pub fn source<'i>(node: Node<'_, 'i>) -> &'i str {
    slice(node.document().input_text(), node.range())
}

/// An element's name as it is written, prefix included.
pub fn qualified_name<'i>(element: Node<'_, 'i>) -> &'i str {
    let ends_name = |c: char| WHITESPACE.contains(&c) || c == '/' || c == '>';
    source(element).trim_start_matches('<').split(ends_name).next().unwrap_or_default()
}

/// Where an element's start tag closes: the offset of its `>` or `/>`.
pub fn end_of_attributes(element: Node<'_, '_>) -> usize {
    let tag = StartTag::scan(source(element));
    element.range().start + tag.length - if tag.is_empty { 2 } else { 1 }
}

/// The range between an element's tags, or `None` for `<empty/>`.
pub fn content(element: Node<'_, '_>) -> Option<Range<usize>> {
    let (text, start) = (source(element), element.range().start);
    let tag = StartTag::scan(text);
    let end_tag = text.rfind('<').filter(|_| !tag.is_empty)?;
    Some(start + tag.length..start + end_tag)
}

/// The document with `child` as the last child of `parent`, and the offset where it starts.
pub fn append_child(parent: Node<'_, '_>, child: &str) -> (String, usize) {
    let text = parent.document().input_text();
    if let Some(Range { end, .. }) = content(parent) {
        return (splice(text, end..end, child), end);
    }
    let slash = end_of_attributes(parent);
    let opened = format!(">{child}</{}>", qualified_name(parent));
    (splice(text, slash..parent.range().end, &opened), slash + 1)
}

/// An element with the namespace bindings that it inherits and uses written on it, so that it means
/// the same wherever it is put.
pub fn standalone(element: Node<'_, '_>) -> String {
    with_bindings(element, |namespace| {
        element.descendants().filter(Node::is_element).any(|inner| {
            let has_attribute = inner.attributes().any(|attribute| attribute.namespace() == namespace);
            inner.tag_name().namespace() == namespace || (namespace.is_some() && has_attribute)
        })
    })
}

/// An element with its inherited bindings written on it, for each namespace that `is_used`.
pub fn with_bindings(element: Node<'_, '_>, is_used: impl Fn(Option<&str>) -> bool) -> String {
    let text = source(element);
    let end = end_of_attributes(element) - element.range().start;
    let declared: Vec<_> = screen::attributes(slice(text, 0..end)).map(|attribute| attribute.name).collect();
    let mut inherited = String::new();
    for (name, uri) in
        bindings(element).filter(|(name, uri)| is_used(Some(uri)) && !declared.contains(&name.as_str()))
    {
        let _ = write!(inherited, " {name}=\"{}\"", Escaped(uri));
    }
    if element.default_namespace().is_none() && is_used(None) && !declared.contains(&"xmlns") {
        inherited.push_str(" xmlns=\"\"");
    }
    splice(text, end..end, &inherited)
}

/// The namespaces that an element's own tag declares, each with the range of its declaration.
pub fn declarations<'a>(element: Node<'a, '_>) -> impl Iterator<Item = (&'a str, Range<usize>)> {
    let start = element.range().start;
    let tag = slice(element.document().input_text(), start..end_of_attributes(element));
    screen::attributes(tag).filter_map(move |screen::Written { name, range, .. }| {
        let prefix = if name == "xmlns" { None } else { Some(name.strip_prefix("xmlns:")?) };
        Some((element.lookup_namespace_uri(prefix)?, start + range.start..start + range.end))
    })
}

/// The namespace bindings in scope at an element, as attribute names and values.
pub fn bindings<'a>(element: Node<'a, '_>) -> impl Iterator<Item = (String, &'a str)> {
    element.namespaces().filter(|binding| binding.name() != Some("xml")).map(|binding| {
        (binding.name().map_or_else(|| "xmlns".into(), |prefix| format!("xmlns:{prefix}")), binding.uri())
    })
}

/// The child elements of `parent`.
pub fn elements<'a, 'i>(parent: Node<'a, 'i>) -> impl Iterator<Item = Node<'a, 'i>> {
    parent.children().filter(Node::is_element)
}

/// The child elements of `parent` that have this expanded name.
pub fn children<'a, 'i>(
    parent: Node<'a, 'i>,
    namespace: &'static str,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'i>> {
    parent.children().filter(move |child| child.has_tag_name((namespace, name)))
}

/// The first child element of `parent` that has this expanded name.
pub fn child<'a, 'i>(
    parent: Node<'a, 'i>,
    namespace: &'static str,
    name: &'static str,
) -> Option<Node<'a, 'i>> {
    children(parent, namespace, name).next()
}

/// The attribute of this name in no namespace. The parser's own lookup takes one in any namespace,
/// with which a document could tell us one thing and every other reader another.
pub fn attribute<'a>(element: Node<'a, '_>, name: &str) -> Option<&'a str> {
    element
        .attributes()
        .find(|found| found.name() == name && found.namespace().is_none())
        .map(|found| found.value())
}

/// An element's own text, joined across comments and trimmed.
pub fn text(element: Node<'_, '_>) -> String {
    let joined: String = element.children().filter(Node::is_text).filter_map(|node| node.text()).collect();
    joined.trim_matches(WHITESPACE).to_owned()
}

/// The value that a quoted `AttValue` stands for.
pub fn attribute_value(literal: &str) -> Option<String> {
    let quote = literal.chars().next().filter(|c| matches!(c, '"' | '\''))?;
    if literal.strip_prefix(quote)?.strip_suffix(quote)?.contains(quote) {
        return None;
    }
    let element = format!("<e a={literal}/>");
    let document = Document::parse(&element).ok()?;
    attribute(document.root_element(), "a").map(str::to_owned)
}
