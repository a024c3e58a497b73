//! GMOP: the operations that are sent to a group by POST (TS 24.481 7.3).

use std::str::FromStr;

use roxmltree::Node;

use super::markup::{is_mark, parse_id};
use super::ns::LIST_SERVICE;
use super::regroup::{Mark, TEMPORARY_ID};
use super::{WrittenId, validate};
use crate::xcap::media::MediaType;
use crate::xcap::refusal::Refusal;
use crate::xcap::xml::{self, DECLARATION, Escaped, Excerpt, XmlLimits};
use crate::xcap::{Conflict, ETag};

const NAMESPACE: &str = "urn:3gpp:ns:mcpttGMOP:1.0";

/// One of the two names of GMOP's media type.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GmopMediaType(pub &'static str);

impl GmopMediaType {
    pub const CURRENT: Self = Self("application/vnd.3gpp.GMOP+xml");
    const OF_2016: Self = Self("application/g.3gpp.GMOP+xml");

    pub fn of(media_type: MediaType<'_>) -> Option<Self> {
        [Self::CURRENT, Self::OF_2016].into_iter().find(|known| media_type.is(known.0))
    }
}

impl FromStr for GmopMediaType {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::of(MediaType(text))
            .ok_or("it must be application/vnd.3gpp.GMOP+xml or application/g.3gpp.GMOP+xml")
    }
}

#[derive(Debug)]
pub enum Operation {
    GetExcludingMemberList,
    /// Form the temporary group that has this document.
    Form(String),
    Mark(Phase, Proposal),
}

/// The two rounds in which a constituent is marked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Check,
    Notification,
}

/// A mark that a GMS asks for.
#[derive(Debug, Clone)]
pub struct Proposal {
    pub mark: Mark,
    pub temporary: WrittenId,
    /// Its element, which can stand in any document.
    pub element: String,
}

#[derive(Debug, thiserror::Error)]
#[error("the body is not a GMOP request: {0}")]
pub struct GmopError(String);

impl From<Conflict> for GmopError {
    fn from(conflict: Conflict) -> Self {
        Self(conflict.to_string())
    }
}

impl Operation {
    pub fn parse(body: &[u8], limits: XmlLimits) -> Result<Self, GmopError> {
        let text = xml::decode(body)?;
        let document = xml::parse(&text, limits)?;
        let missing = |what: &str| GmopError(format!("it has no {what}"));
        let root = Some(document.root_element()).filter(|root| root.has_tag_name((NAMESPACE, "document")));
        let request = root.and_then(|root| xml::child(root, NAMESPACE, "request"));
        let request = request.ok_or_else(|| missing("<document><request> in the GMOP namespace"))?;
        // A second operation, or a second request, might be the one that a server behind us obeys.
        let mut operations = xml::elements(document.root_element()).flat_map(xml::elements).filter(|child| {
            child.tag_name().namespace() == Some(NAMESPACE) && child.tag_name().name() != "anyExt"
        });
        let operation = operations
            .next()
            .filter(|first| first.parent() == Some(request))
            .ok_or_else(|| missing("known operation"))?;
        if operations.next().is_some() {
            return Err(GmopError("it has more than one operation".into()));
        }
        let proposal = || {
            require_one_mark(&document)?;
            Proposal::of(
                operation
                    .children()
                    .find(|child| is_mark(*child))
                    .ok_or_else(|| missing("<on-network-regrouped>"))?,
            )
        };
        match operation.tag_name().name() {
            "get-excluding-memberlist" => Ok(Self::GetExcludingMemberList),
            "group-regroup-check" => Ok(Self::Mark(Phase::Check, proposal()?)),
            "group-regroup-notification" => Ok(Self::Mark(Phase::Notification, proposal()?)),
            "group-regroup-creation" => {
                let group = xml::child(operation, LIST_SERVICE, "group").ok_or_else(|| missing("<group>"))?;
                Ok(Self::Form(format!("{DECLARATION}{}\n", xml::standalone(group))))
            }
            unknown => Err(GmopError(format!("the operation {} is unknown", Excerpt(unknown)))),
        }
    }
}

impl Proposal {
    /// Reads a mark's element. It may use the prefix `mcpttgi` without declaring it.
    pub fn parse(element: &str, limits: XmlLimits) -> Result<Self, GmopError> {
        let wrapped = format!("<body xmlns:mcpttgi=\"{}\">{element}</body>", super::ns::GROUP_INFO);
        let document = xml::parse(&wrapped, limits)?;
        require_one_mark(&document)?;
        let mark = document.root_element().first_element_child().filter(|child| is_mark(*child));
        Self::of(mark.ok_or_else(|| GmopError("it is not a regroup mark".into()))?)
    }

    /// Reads the `element` of a proposal that was accepted earlier.
    pub fn stored(element: String) -> Result<Self, GmopError> {
        let read = Self::of(xml::parse(&element, XmlLimits::NONE)?.root_element())?;
        Ok(Self { element, ..read })
    }

    fn of(element: Node<'_, '_>) -> Result<Self, GmopError> {
        let temporary = parse_id(element, xml::attribute(element, TEMPORARY_ID).unwrap_or_default())?;
        Ok(Self { mark: Mark::read(element)?, temporary, element: xml::standalone(element) })
    }

    /// Refuses a mark that is not valid, or is larger than `max_bytes`.
    pub fn validate(&self, max_bytes: usize) -> Result<(), Conflict> {
        if self.element.len() > max_bytes {
            return Err(Conflict::Constraint(format!("a regroup mark can have at most {max_bytes} bytes")));
        }
        validate::mark(xml::parse(&self.element, XmlLimits::NONE)?.root_element())
    }

    /// The request that puts this proposal to a constituent's GMS.
    pub fn request(&self, phase: Phase) -> String {
        let name = match phase {
            Phase::Check => "group-regroup-check",
            Phase::Notification => "group-regroup-notification",
        };
        document(&format!("<request><{name}>{}</{name}></request>", self.element))
    }
}

/// We judge the first, and a server behind us might obey a second.
fn require_one_mark(document: &roxmltree::Document<'_>) -> Result<(), GmopError> {
    let second = document.descendants().filter(|node| is_mark(*node)).nth(1);
    second.map_or(Ok(()), |_| Err(GmopError("it has more than one regroup mark".into())))
}

/// The request for a group without its list.
pub fn get_excluding_member_list() -> String {
    document("<request><get-excluding-memberlist/></request>")
}

/// The response to a formation.
pub fn formed(etag: &ETag) -> String {
    document(&format!(
        "<response><group-regroup-creation-response><temporary-group-document-ETag>\"{}\"</temporary-group-document-ETag></group-regroup-creation-response></response>",
        Escaped(etag.as_str())
    ))
}

fn document(content: &str) -> String {
    format!("{DECLARATION}<document xmlns=\"{NAMESPACE}\">{content}</document>\n")
}

impl From<GmopError> for Refusal {
    fn from(error: GmopError) -> Self {
        Self::bad_request(error.to_string())
    }
}
