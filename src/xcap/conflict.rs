//! Detailed conflict reports: the body of a 409 (RFC 4825 section 11).

use super::escape::{DECLARATION, Escaped};

/// Why a write cannot be made. Each variant is one `xcap-error` element and holds its phrase.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Conflict {
    #[error("{0}")]
    NotWellFormed(String),
    #[error("{0}")]
    NotXmlFragment(String),
    #[error("{0}")]
    NotXmlAttributeValue(String),
    #[error("{0}")]
    NotUtf8(String),
    #[error("{0}")]
    Schema(String),
    #[error("{0}")]
    Constraint(String),
    #[error("{0}")]
    CannotInsert(String),
    #[error("{0}")]
    CannotDelete(String),
    #[error("{phrase}")]
    NoParent { phrase: String, ancestor: Option<String> },
    #[error("{phrase}")]
    Uniqueness { phrase: String, field: &'static str, alternatives: Vec<String> },
}

impl Conflict {
    /// The name of the error element.
    pub fn element(&self) -> &'static str {
        match self {
            Self::NotWellFormed(_) => "not-well-formed",
            Self::NotXmlFragment(_) => "not-xml-frag",
            Self::NotXmlAttributeValue(_) => "not-xml-att-value",
            Self::NotUtf8(_) => "not-utf-8",
            Self::Schema(_) => "schema-validation-error",
            Self::Constraint(_) => "constraint-failure",
            Self::CannotInsert(_) => "cannot-insert",
            Self::CannotDelete(_) => "cannot-delete",
            Self::NoParent { .. } => "no-parent",
            Self::Uniqueness { .. } => "uniqueness-failure",
        }
    }

    /// The `application/xcap-error+xml` document.
    pub fn to_xml(&self) -> String {
        let content = match self {
            Self::NoParent { ancestor: Some(uri), .. } => format!("<ancestor>{}</ancestor>", Escaped(uri)),
            Self::Uniqueness { field, alternatives, .. } => {
                let value = |value: &String| format!("<alt-value>{}</alt-value>", Escaped(value));
                let values: String = alternatives.iter().map(value).collect();
                format!("<exists field=\"{field}\">{values}</exists>")
            }
            _ => String::new(),
        };
        let (element, phrase) = (self.element(), self.to_string());
        format!(
            "{DECLARATION}<xcap-error xmlns=\"urn:ietf:params:xml:ns:xcap-error\">\n  \
             <{element} phrase=\"{}\">{content}</{element}>\n</xcap-error>\n",
            Escaped(&phrase)
        )
    }
}
