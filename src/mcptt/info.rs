//! MCPTT information (TS 24.379 annex F.1): who asks for what, beside any other body.

use std::fmt::Write;

use roxmltree::{Document, Node};

use crate::xcap::xml::{self, DECLARATION, Escaped};

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";
const NAMESPACE: &str = "urn:3gpp:ns:mcpttInfo:1.0";

/// In the order of the schema.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Parameter {
    Token,
    CallingUser,
    CallingGroup,
}

/// It has no `Debug`, as it may hold a token.
pub struct Info<'a, 'i>(pub &'a Document<'i>);

impl Parameter {
    /// Its element, and the one that wraps its value.
    fn names(self) -> (&'static str, Option<&'static str>) {
        match self {
            Self::Token => ("mcptt-access-token", Some("mcpttString")),
            Self::CallingUser => ("mcptt-calling-user-id", Some("mcpttURI")),
            Self::CallingGroup => ("mcptt-calling-group-id", Some("mcpttURI")),
        }
    }
}

impl<'a, 'i> Info<'a, 'i> {
    fn element(&self, parameter: Parameter) -> Option<Node<'a, 'i>> {
        self.0.descendants().find(|node| node.has_tag_name((NAMESPACE, parameter.names().0)))
    }

    /// Releases differ on which values are wrapped, so any may be.
    pub fn text(&self, parameter: Parameter) -> Option<String> {
        self.element(parameter).map(|element| xml::text(element.first_element_child().unwrap_or(element)))
    }
}

/// A document with these parameters.
pub fn write<'v>(parameters: impl IntoIterator<Item = (Parameter, &'v str)>) -> String {
    let (mut parameters, mut content) = (parameters.into_iter().collect::<Vec<_>>(), String::new());
    parameters.sort_unstable();
    for (parameter, value) in parameters {
        let _ = match (parameter.names(), Escaped(value)) {
            ((name, Some(kind)), value) => {
                write!(content, "<{name} type=\"Normal\"><{kind}>{value}</{kind}></{name}>")
            }
            ((name, None), value) => write!(content, "<{name}>{value}</{name}>"),
        };
    }
    document(&content)
}

fn document(content: &str) -> String {
    format!(
        "{DECLARATION}<mcpttinfo xmlns=\"{NAMESPACE}\"><mcptt-Params>{content}</mcptt-Params></mcpttinfo>"
    )
}
