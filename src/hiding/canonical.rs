//! Canonical XML 1.0 and its exclusive form, of one element and without comments.

use std::collections::BTreeMap;
use std::fmt::Write;

use roxmltree::{NS_XML_URI, Node, NodeType};
use serde::{Deserialize, Serialize};

use crate::xcap::xml;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Canonical {
    /// Every namespace that is in scope is declared.
    Inclusive,
    /// Only those that an element or its attributes use.
    Exclusive,
}

/// By prefix, which is empty for the default namespace.
type Bindings<'a> = BTreeMap<&'a str, &'a str>;

impl Canonical {
    pub fn uri(self) -> &'static str {
        match self {
            Self::Inclusive => "http://www.w3.org/TR/2001/REC-xml-c14n-20010315",
            Self::Exclusive => "http://www.w3.org/2001/10/xml-exc-c14n#",
        }
    }

    pub fn named(uri: &str) -> Option<Self> {
        [Self::Inclusive, Self::Exclusive].into_iter().find(|form| form.uri() == uri)
    }

    /// The exclusive form treats the prefixes that are `listed` as the inclusive form does.
    pub fn write(self, element: Node<'_, '_>, listed: &str) -> String {
        let mut out = String::new();
        self.element(element, listed, None, &mut out);
        out
    }

    fn element<'a>(
        self,
        element: Node<'a, 'a>,
        listed: &str,
        declared: Option<&Bindings<'a>>,
        out: &mut String,
    ) {
        let (name, source) = (xml::qualified_name(element), element.document().input_text());
        // The outermost element of the inclusive form also has the `xml:` attributes of those around it.
        let inherits = declared.is_none() && self == Self::Inclusive;
        let around =
            element.ancestors().skip(1).filter(|_| inherits).flat_map(|ancestor| ancestor.attributes());
        let mut attributes = BTreeMap::new();
        for attribute in
            element.attributes().chain(around.filter(|other| other.namespace() == Some(NS_XML_URI)))
        {
            let written = (xml::slice(source, attribute.range_qname()), attribute.value());
            attributes.entry((attribute.namespace(), attribute.name())).or_insert(written);
        }
        let is_used = |prefix: &str| {
            let prefix_of = |name: &'a str| name.split_once(':').map(|(prefix, _)| prefix);
            self == Self::Inclusive
                || prefix_of(name).unwrap_or_default() == prefix
                || attributes.values().any(|(name, _)| prefix_of(name) == Some(prefix))
                || listed
                    .split_ascii_whitespace()
                    .any(|item| item == prefix || (item, prefix) == ("#default", ""))
        };
        let mut in_scope = Bindings::from([("", "")]);
        in_scope.extend(
            element.namespaces().map(|namespace| (namespace.name().unwrap_or_default(), namespace.uri())),
        );
        let mut declared =
            declared.cloned().unwrap_or_else(|| Bindings::from([("", ""), ("xml", NS_XML_URI)]));

        let _ = write!(out, "<{name}");
        for (prefix, uri) in in_scope.into_iter().filter(|(prefix, _)| is_used(prefix)) {
            if declared.insert(prefix, uri) != Some(uri) {
                attribute(&format!("xmlns{}{prefix}", if prefix.is_empty() { "" } else { ":" }), uri, out);
            }
        }
        for (name, value) in attributes.values() {
            attribute(name, value, out);
        }
        out.push('>');
        for child in element.children() {
            match (child.node_type(), child.pi()) {
                (NodeType::Element, _) => self.element(child, listed, Some(&declared), out),
                (NodeType::Text, _) => escape(child.text().unwrap_or_default(), "&<>\r", out),
                (_, Some(pi)) => out.extend([
                    "<?",
                    pi.target,
                    pi.value.map_or("", |_| " "),
                    pi.value.unwrap_or_default(),
                    "?>",
                ]),
                _ => {}
            }
        }
        let _ = write!(out, "</{name}>");
    }
}

fn attribute(name: &str, value: &str, out: &mut String) {
    out.extend([" ", name, "=\""]);
    escape(value, "&<\"\t\n\r", out);
    out.push('"');
}

fn escape(text: &str, special: &str, out: &mut String) {
    for c in text.chars() {
        match c {
            _ if !special.contains(c) => out.push(c),
            '&' => out.push_str("&amp;"),
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '"' => out.push_str("&quot;"),
            _ => _ = write!(out, "&#x{:X};", u32::from(c)),
        }
    }
}
