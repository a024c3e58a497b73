//! The parts of a body (RFC 2046, RFC 5621), each with exactly the bytes that its sender wrote.

use mailparse::{MailHeaderMap, ParsedMail};
use roxmltree::Document;

use super::{Headers, Reply};
use crate::hiding::{self, Flaw};
use crate::xcap::xml::{self, XmlLimits};

pub const MULTIPART: &str = "multipart/mixed";
const TYPE_BYTES: usize = 512;
const TRANSFER_ENCODINGS: [&str; 5] = ["7bit", "8bit", "binary", "base64", "quoted-printable"];

/// It has no `Debug`, as it may hold a token.
pub struct Part {
    /// In lower case, and without parameters.
    pub media_type: String,
    /// Its `Content-ID`, without the brackets.
    pub id: Option<String>,
    pub content: Vec<u8>,
}

impl Part {
    pub fn is_xml(&self) -> bool {
        self.media_type.ends_with("+xml") || self.media_type.ends_with("/xml")
    }

    /// Reads it as XML in the clear.
    pub fn read<T>(
        &self,
        limits: XmlLimits,
        read: impl FnOnce(&Document<'_>) -> Result<T, String>,
    ) -> Result<T, Reply> {
        let text = xml::decode(self.content.trim_ascii()).map_err(Reply::malformed_body)?;
        let document = xml::parse(&text, limits).map_err(Reply::malformed_body)?;
        if document.descendants().any(hiding::is_hidden) {
            return Err(Flaw::decryption(
                "identity hiding needs a CSK from the client, and [keys] at the server",
            )
            .into());
        }
        read(&document).map_err(Reply::malformed_body)
    }
}

/// The part that has one of these media types. Of two, others might take the one that we do not.
pub fn only<'p>(parts: &'p [Part], media_types: &[&str]) -> Result<Option<&'p Part>, Reply> {
    let mut found = parts.iter().filter(|part| media_types.contains(&part.media_type.as_str()));
    match (found.next(), found.next()) {
        (_, Some(second)) => {
            Err(Reply::malformed_body(format_args!("it has two parts of {}", second.media_type)))
        }
        (first, None) => Ok(first),
    }
}

/// Every part that is not itself a multipart, in order. A body that is no multipart is one part.
pub fn parts(headers: &Headers, body: &[u8]) -> Result<Vec<Part>, Reply> {
    if body.trim_ascii().is_empty() {
        return Ok(Vec::new());
    }
    let mut entity = Vec::with_capacity(body.len() + 200);
    for name in ["Content-Type", "Content-Transfer-Encoding", "Content-Encoding"] {
        for value in headers.values(name) {
            entity.extend_from_slice(format!("{name}: {}\r\n", value.0).as_bytes());
        }
    }
    entity.extend_from_slice(b"\r\n");
    entity.extend_from_slice(body);
    check_type_lengths(&entity)?;
    let mut parts = Vec::new();
    for entity in mailparse::parse_mail(&entity).map_err(Reply::malformed_body)?.parts() {
        check_encodings(entity)?;
        if entity.ctype.mimetype.starts_with("multipart/") {
            check_boundaries(entity)?;
        } else {
            let content = entity.get_body_raw().map_err(Reply::malformed_body)?;
            let id = entity
                .headers
                .get_first_value("Content-ID")
                .map(|id| id.trim().trim_matches(['<', '>']).into());
            parts.push(Part { media_type: entity.ctype.mimetype.clone(), id, content });
        }
    }
    Ok(parts)
}

/// The parser's time grows with the square of a type's parameters.
fn check_type_lengths(entity: &[u8]) -> Result<(), Reply> {
    let mut length = None;
    for line in entity.split(|byte| *byte == b'\n') {
        let is_type = line.get(..12).is_some_and(|name| name.eq_ignore_ascii_case(b"Content-Type"));
        let continued = length.filter(|_| line.starts_with(b" ") || line.starts_with(b"\t"));
        length = continued.or(is_type.then_some(0)).map(|so_far| so_far + line.len());
        if length > Some(TYPE_BYTES) {
            return Err(Reply::malformed_body(format_args!("a Content-Type has over {TYPE_BYTES} bytes")));
        }
    }
    Ok(())
}

fn check_encodings(entity: &ParsedMail<'_>) -> Result<(), Reply> {
    let is_among = |name, known: &[&str]| {
        let values = entity.headers.get_all_values(name);
        values.iter().all(|value| known.iter().any(|known| value.trim().eq_ignore_ascii_case(known)))
    };
    if is_among("Content-Encoding", &["identity"])
        && is_among("Content-Transfer-Encoding", &TRANSFER_ENCODINGS)
    {
        return Ok(());
    }
    Err(Reply::new(415, "the body has an encoding that we do not take").with("Accept-Encoding", "identity"))
}

/// The parser takes a body that was cut short for a whole one.
fn check_boundaries(multipart: &ParsedMail<'_>) -> Result<(), Reply> {
    let boundary = multipart.ctype.params.get("boundary").filter(|boundary| !boundary.is_empty());
    let closing = format!("\n--{}--", boundary.ok_or_else(|| Reply::malformed_body("it has no boundary"))?);
    let found = memchr::memmem::find(multipart.raw_bytes, closing.as_bytes());
    found.map(drop).ok_or_else(|| Reply::malformed_body("its closing boundary is missing"))
}

/// The media type and the content of a body with these parts, each a media type, perhaps a `Content-ID`, and its text.
pub fn mixed(parts: &[(&str, Option<&str>, String)]) -> (String, String) {
    let (boundary, mut body) = (super::token(), String::new());
    for (media_type, id, text) in parts {
        body.extend(["--", &boundary, "\r\nContent-Type: ", media_type]);
        body.extend(id.iter().flat_map(|id| ["\r\nContent-ID: <", id, ">"]));
        body.extend(["\r\n\r\n", text, "\r\n"]);
    }
    (format!("{MULTIPART};boundary={boundary}"), format!("{body}--{boundary}--\r\n"))
}
