//! The node selector grammar (RFC 4825 section 6.3), with names expanded as it is parsed.

use std::collections::BTreeMap;
use std::fmt;

use super::uri::{self, XcapUri};
use super::xml::{self, Escaped, Excerpt};
use super::{media, xmlns};

/// What an application usage brings to a selector.
#[derive(Debug, Clone, Copy)]
pub struct Namespaces {
    /// The namespace of element names that have no prefix.
    pub default: &'static str,
    /// Prefixes that need no `xmlns()` in the query.
    pub bound: &'static [(&'static str, &'static str)],
}

/// A path to one element, one of its attributes, or its namespace bindings.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NodeSelector {
    pub steps: Vec<Step>,
    pub terminal: Terminal,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Step {
    /// `None` is the wildcard.
    pub name: Option<Name>,
    pub position: Option<usize>,
    pub attribute: Option<(Name, String)>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Terminal {
    Element,
    Attribute(Name),
    Namespaces,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Name {
    pub prefix: Option<String>,
    pub namespace: Option<String>,
    pub local: String,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SelectorError {
    #[error("the node selector has an empty step or a broken percent-escape")]
    Malformed,
    #[error("the prefix {} is not bound by an xmlns() in the query", Excerpt(.0))]
    UnboundPrefix(String),
    #[error("the node selector has more than {0} steps")]
    TooManySteps(usize),
    /// The grammar admits any step as an extension, and one that is not understood is a 404.
    #[error("the node selector has a step that is not understood")]
    Extension,
}

impl NodeSelector {
    /// The selector of `uri`, if it has one.
    pub fn of(
        uri: &XcapUri,
        namespaces: Namespaces,
        max_steps: usize,
    ) -> Result<Option<Self>, SelectorError> {
        let Some(escaped) = uri.node_selector() else { return Ok(None) };
        let decode = |raw| uri::decode(raw).map_err(|_| SelectorError::Malformed);
        let scope = Scope { namespaces, query: xmlns::parse(&decode(uri.query().unwrap_or_default())?) };
        let text = decode(escaped)?;

        let mut selector = Self { steps: Vec::new(), terminal: Terminal::Element };
        for part in split_outside_quotes(&text, '/') {
            let may_end = !selector.steps.is_empty();
            if part.is_empty() {
                return Err(SelectorError::Malformed);
            } else if selector.terminal != Terminal::Element {
                return Err(SelectorError::Extension);
            } else if may_end && part == "namespace::*" {
                selector.terminal = Terminal::Namespaces;
            } else if may_end && let Some(name) = part.strip_prefix('@') {
                selector.terminal = Terminal::Attribute(scope.expand(name, None)?);
            } else if selector.steps.len() < max_steps {
                selector.steps.push(scope.step(part)?);
            } else {
                return Err(SelectorError::TooManySteps(max_steps));
            }
        }
        Ok(Some(selector))
    }

    /// The media type of what it selects.
    pub fn media_type(&self) -> &'static str {
        match self.terminal {
            Terminal::Element => media::ELEMENT,
            Terminal::Attribute(_) => media::ATTRIBUTE,
            Terminal::Namespaces => media::NAMESPACES,
        }
    }
}

fn split_outside_quotes(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut quote = None;
    text.split(move |c| {
        match quote {
            None if c == '"' || c == '\'' => quote = Some(c),
            Some(open) if open == c => quote = None,
            _ => {}
        }
        quote.is_none() && c == separator
    })
}

struct Scope {
    namespaces: Namespaces,
    query: Vec<(String, String)>,
}

impl Scope {
    fn step(&self, text: &str) -> Result<Step, SelectorError> {
        let mut parts = split_outside_quotes(text, '[');
        let name = match parts.next().unwrap_or_default() {
            "*" => None,
            name => Some(self.expand(name, Some(self.namespaces.default))?),
        };
        let mut step = Step { name, position: None, attribute: None };
        for part in parts {
            let predicate = part
                .strip_suffix(']')
                .filter(|_| step.attribute.is_none())
                .ok_or(SelectorError::Extension)?;
            if let Some((name, literal)) = predicate.strip_prefix('@').and_then(|test| test.split_once('=')) {
                let value = xml::attribute_value(literal).ok_or(SelectorError::Extension)?;
                step.attribute = Some((self.expand(name, None)?, value));
            } else if step.position.is_none()
                && !predicate.is_empty()
                && predicate.bytes().all(|byte| byte.is_ascii_digit())
            {
                step.position = Some(predicate.parse().unwrap_or(usize::MAX));
            } else {
                return Err(SelectorError::Extension);
            }
        }
        Ok(step)
    }

    fn expand(&self, name: &str, default: Option<&str>) -> Result<Name, SelectorError> {
        let (prefix, local) =
            name.split_once(':').map_or((None, name), |(prefix, local)| (Some(prefix), local));
        if !xml::is_ncname(local) || !prefix.is_none_or(xml::is_ncname) {
            return Err(SelectorError::Extension);
        }
        let namespace = match prefix {
            None => default,
            Some("xml") => Some(roxmltree::NS_XML_URI),
            Some(prefix) => {
                let query = self.query.iter().map(|(prefix, uri)| (prefix.as_str(), uri.as_str()));
                let binding =
                    self.namespaces.bound.iter().copied().chain(query).rfind(|(bound, _)| *bound == prefix);
                Some(binding.ok_or_else(|| SelectorError::UnboundPrefix(prefix.into()))?.1)
            }
        };
        Ok(Name { prefix: prefix.map(Into::into), namespace: namespace.map(Into::into), local: local.into() })
    }
}

/// The steps as they stand in a URI: escaped, joined by slashes, and with the query that they need.
pub fn encode_steps(steps: &[Step]) -> String {
    let path: Vec<_> = steps.iter().map(|step| uri::encode(&step.to_string()).into_owned()).collect();
    let names =
        steps.iter().flat_map(|step| step.name.iter().chain(step.attribute.iter().map(|(name, _)| name)));
    let bindings: BTreeMap<_, _> =
        names.filter_map(|name| name.prefix.as_ref().zip(name.namespace.as_ref())).collect();
    let binding = |(prefix, namespace): (&String, &String)| {
        let escaped = namespace.replace('^', "^^").replace('(', "^(").replace(')', "^)");
        format!("xmlns({}={})", uri::encode(prefix), uri::encode(&escaped))
    };
    let query: String = bindings.into_iter().map(binding).collect();
    path.join("/") + if query.is_empty() { "" } else { "?" } + &query
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "{name}")?,
            None => f.write_str("*")?,
        }
        if let Some(position) = self.position {
            write!(f, "[{position}]")?;
        }
        if let Some((name, value)) = &self.attribute {
            write!(f, "[@{name}=\"{}\"]", Escaped(value))?;
        }
        Ok(())
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.prefix {
            Some(prefix) => write!(f, "{prefix}:{}", self.local),
            None => f.write_str(&self.local),
        }
    }
}
