//! MCPTT information (TS 24.379 annex F.1): who asks for what, beside any other body.

use std::fmt::{Display, Write};
use std::str::FromStr;

use roxmltree::{Document, Node};

#[cfg(feature = "cli")]
use crate::hiding;
use crate::xcap::xml::{self, DECLARATION, Escaped};

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";
/// With the two ways in which TS 24.379 6.3.3.1.13.7 misspells it.
pub const MEDIA_TYPES: [&str; 3] =
    [MEDIA_TYPE, "application/vnd.3gpp.mcptt-info", "application/vnd.3gpp.mcptt.info+xml"];
const NAMESPACE: &str = "urn:3gpp:ns:mcpttInfo:1.0";

/// In the order of the schema.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Parameter {
    Token,
    SessionType,
    /// The group or the user that the request is about.
    RequestUri,
    CallingUser,
    CallingGroup,
    /// The constituent that a caller is in.
    AssociatedGroup,
    Client,
}

/// It has no `Debug`, as it may hold a token.
pub struct Info<'a, 'i>(pub &'a Document<'i>);

impl Parameter {
    /// Its element, and the one that wraps its value.
    fn names(self) -> (&'static str, Option<&'static str>) {
        match self {
            Self::Token => ("mcptt-access-token", Some("mcpttString")),
            Self::SessionType => ("session-type", None),
            Self::AssociatedGroup => ("associated-group-id", None),
            Self::RequestUri => ("mcptt-request-uri", Some("mcpttURI")),
            Self::Client => ("mcptt-client-id", Some("mcpttString")),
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

    /// Whether only one of the client's ID and its user's token or ID is encrypted (TS 24.379 7.3.1A).
    #[cfg(feature = "cli")]
    pub fn is_half_hidden(&self) -> bool {
        let is_hidden = |parameter| Some(self.element(parameter)?.descendants().any(hiding::is_hidden));
        let of_user = is_hidden(Parameter::Token).or_else(|| is_hidden(Parameter::RequestUri));
        of_user.zip(is_hidden(Parameter::Client)).is_some_and(|(user, client)| user != client)
    }

    /// An ID, unless it is absent or empty.
    pub fn id<T: FromStr<Err: Display>>(&self, parameter: Parameter) -> Result<Option<T>, String> {
        let text = self.text(parameter).filter(|text| !text.is_empty());
        text.map(|text| text.parse())
            .transpose()
            .map_err(|cause| format!("<{}> is no ID: {cause}", parameter.names().0))
    }

    pub fn required<T: FromStr<Err: Display>>(&self, parameter: Parameter) -> Result<T, String> {
        self.id(parameter)?.ok_or_else(|| format!("it has no <{}>", parameter.names().0))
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

/// Tells a client that its user has others.
pub fn multiple_devices() -> String {
    document(
        "<anyExt><multiple-devices-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean></multiple-devices-ind></anyExt>",
    )
}

fn document(content: &str) -> String {
    format!(
        "{DECLARATION}<mcpttinfo xmlns=\"{NAMESPACE}\"><mcptt-Params>{content}</mcptt-Params></mcpttinfo>"
    )
}
