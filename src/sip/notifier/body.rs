//! The body of a SUBSCRIBE: a resource list and MCPTT information, alone or in `multipart/mixed`.

use std::fmt::Write;

use roxmltree::{Document, Node};

use crate::group::ns;
use crate::group::{GroupId, Identity};
use crate::sip::message::{self, Rejection};
use crate::xcap::media::MediaType;
use crate::xcap::xml::{self, DECLARATION, Escaped, XmlLimits};

pub const RESOURCE_LISTS: &str = "application/resource-lists+xml";
pub const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";
pub const MULTIPART: &str = "multipart/mixed";
const INFO_NAMESPACE: &str = "urn:3gpp:ns:mcpttInfo:1.0";
const ENCRYPTION_NAMESPACE: &str = "http://www.w3.org/2001/04/xmlenc#";

/// It has no `Debug`, as it may hold a token.
#[derive(Default)]
pub struct Body {
    /// `None` if there is no list, which in a refresh keeps the one that there was.
    pub uris: Option<Vec<String>>,
    pub token: Option<String>,
    pub calling_user: Option<Identity>,
    pub calling_group: Option<GroupId>,
}

impl Body {
    pub fn parse(media_type: MediaType<'_>, bytes: &[u8], limits: XmlLimits) -> Result<Self, Rejection> {
        let mut body = Self::default();
        if media_type.is(MULTIPART) {
            let boundary = media_type.parameter("boundary").filter(|boundary| !boundary.is_empty());
            for (media_type, content) in
                parts(bytes, boundary.ok_or_else(|| malformed("it has no boundary"))?)?
            {
                body.read(media_type, content, limits)?;
            }
        } else if !bytes.trim_ascii().is_empty() && !body.read(media_type, bytes, limits)? {
            return Err(Rejection::new(415, "the body must be a resource list")
                .with("Accept", &[RESOURCE_LISTS, INFO, MULTIPART].join(", ")));
        }
        Ok(body)
    }

    /// Takes in one part, and says whether its type is known.
    fn read(
        &mut self,
        media_type: MediaType<'_>,
        content: &[u8],
        limits: XmlLimits,
    ) -> Result<bool, Rejection> {
        if !media_type.is(RESOURCE_LISTS) && !media_type.is(INFO) {
            return Ok(false);
        }
        let text = xml::decode(content.trim_ascii()).map_err(malformed)?;
        let document = xml::parse(&text, limits).map_err(malformed)?;
        if document.descendants().any(is_encrypted) {
            return Err(Rejection::new(403, "the body is encrypted, and identity hiding is not supported"));
        }
        if media_type.is(INFO) { self.read_info(&document) } else { self.read_list(&document) }.map(|()| true)
    }

    fn read_list(&mut self, document: &Document<'_>) -> Result<(), Rejection> {
        if !document.root_element().has_tag_name((ns::RESOURCE_LISTS, "resource-lists")) {
            return Err(malformed("the root of the list must be <resource-lists>"));
        }
        for entry in document.descendants().filter(|node| node.has_tag_name((ns::RESOURCE_LISTS, "entry"))) {
            self.uris
                .get_or_insert_default()
                .push(xml::attribute(entry, "uri").ok_or_else(|| malformed("an entry has no uri"))?.into());
        }
        self.uris.get_or_insert_default();
        Ok(())
    }

    fn read_info(&mut self, document: &Document<'_>) -> Result<(), Rejection> {
        // A value is the element's text, or that of a child such as `mcpttString` or `mcpttURI`.
        let value = |name| {
            let element = document.descendants().find(|node| node.has_tag_name((INFO_NAMESPACE, name)))?;
            Some(xml::text(element.first_element_child().unwrap_or(element)))
        };
        self.token = value("mcptt-access-token");
        self.calling_user =
            value("mcptt-calling-user-id").map(|user| user.parse()).transpose().map_err(malformed)?;
        self.calling_group =
            value("mcptt-calling-group-id").map(|group| group.parse()).transpose().map_err(malformed)?;
        Ok(())
    }
}

/// The media type and the body with which our GMS subscribes for `user`.
pub fn on_behalf_of(user: &Identity, uris: &[String]) -> (String, String) {
    let boundary = message::token();
    let mut entries = String::new();
    for uri in uris {
        let _ = write!(entries, "<entry uri=\"{}\"/>", Escaped(uri));
    }
    let (lists, user) = (ns::RESOURCE_LISTS, Escaped(user.as_str()));
    let body = format!(
        "--{boundary}\r\nContent-Type: {INFO}\r\n\r\n{DECLARATION}<mcpttinfo xmlns=\"{INFO_NAMESPACE}\"><mcptt-Params>\
         <mcptt-calling-user-id type=\"Normal\"><mcpttURI>{user}</mcpttURI></mcptt-calling-user-id></mcptt-Params></mcpttinfo>\r\n\
         --{boundary}\r\nContent-Type: {RESOURCE_LISTS}\r\n\r\n{DECLARATION}<resource-lists xmlns=\"{lists}\"><list>{entries}</list></resource-lists>\r\n\
         --{boundary}--\r\n"
    );
    (format!("{MULTIPART};boundary={boundary}"), body)
}

/// TS 24.379 encrypts an element's content, or a URI in an attribute.
fn is_encrypted(node: Node<'_, '_>) -> bool {
    node.tag_name().namespace() == Some(ENCRYPTION_NAMESPACE)
        || xml::attribute(node, "type") == Some("Encrypted")
        || xml::attribute(node, "uri").is_some_and(|uri| uri.contains(";key-id="))
}

/// The media type and content of each part (RFC 2046 section 5.1.1). Lines may end in a bare LF.
fn parts<'a>(bytes: &'a [u8], boundary: &str) -> Result<Vec<(MediaType<'a>, &'a [u8])>, Rejection> {
    let (mut parts, mut offset) = (Vec::new(), 0);
    // The part being read: its type, and once its headers have ended, where its content starts.
    let mut current: Option<(MediaType<'a>, Option<usize>)> = None;
    for line in bytes.split_inclusive(|byte| *byte == b'\n') {
        let (text, start) = (line.trim_ascii(), offset);
        offset += line.len();
        match (text.strip_prefix(b"--").and_then(|rest| rest.strip_prefix(boundary.as_bytes())), &mut current)
        {
            (Some(ending @ (b"" | b"--")), _) => {
                if let Some((media_type, content)) = current.replace((MediaType(""), None)) {
                    parts.push((media_type, bytes.get(content.unwrap_or(start)..start).unwrap_or_default()));
                }
                if !ending.is_empty() {
                    return Ok(parts);
                }
            }
            (_, Some((_, content @ None))) if text.is_empty() => *content = Some(offset),
            (_, Some((media_type, None))) => {
                let header = str::from_utf8(text).ok().and_then(|text| text.split_once(':'));
                *media_type = header
                    .filter(|(name, _)| name.trim().eq_ignore_ascii_case("content-type"))
                    .map_or(*media_type, |(_, value)| MediaType(value));
            }
            _ => {}
        }
    }
    Err(malformed("its closing boundary is missing"))
}

fn malformed(why: impl std::fmt::Display) -> Rejection {
    Rejection::new(400, format!("the body is malformed: {why}"))
}
