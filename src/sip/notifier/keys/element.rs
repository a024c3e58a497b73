//! The `GKTPs` element, in which each group key transport payload (GKTP) is one MIKEY message (TS 24.481 7.7).

use std::fmt::Write;
use std::time::{Duration, UNIX_EPOCH};

use crate::group::WrittenId;
use crate::xcap::xml::{self, Escaped, XmlLimits};

pub const AUID: &str = "org.3gpp.MCPTT-GKTP";
pub const NAMESPACE: &str = "urn:3gpp:ns:mcpttGKTP:1.0";
/// The end of the year 9999.
const LATEST: u64 = 253_402_300_799;

pub struct Payload {
    /// The temporary group that the key is of, if it is not the group's own.
    pub temporary: Option<WrittenId>,
    /// In Unix seconds.
    pub activation: u64,
    pub message: Vec<u8>,
}

/// The URI of the element, from the document selector of a group ID.
pub fn uri(group_selector: &str) -> String {
    let path = group_selector.split_once('/').map_or("", |(_, path)| path);
    format!("{AUID}/{path}/~~/group/list-service/mgktp:GKTPs?xmlns(mgktp={NAMESPACE})")
}

pub fn write(payloads: &[Payload]) -> String {
    let mut content = String::new();
    for of_one_group in payloads.chunk_by(|a, b| a.temporary == b.temporary) {
        let mut elements = String::new();
        for Payload { activation, message, .. } in of_one_group {
            // The ID must not be the key's, which would let an onlooker tell who shares a group.
            let time =
                humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(LATEST.min(*activation)));
            let _ = write!(
                elements,
                "<GKTP id=\"{activation}\" activationtime=\"{time}\">{}</GKTP>",
                base16ct::upper::encode_string(message)
            );
        }
        let _ = match of_one_group.first().and_then(|payload| payload.temporary.as_ref()) {
            None => write!(content, "{elements}"),
            Some(id) => write!(
                content,
                "<on-network-regrouped-GKTPs temporary-MCPTT-group-ID=\"{}\">{elements}</on-network-regrouped-GKTPs>",
                Escaped(id.as_written())
            ),
        };
    }
    let of_gmks = if content.is_empty() { content } else { format!("<GMK-GKTPs>{content}</GMK-GKTPs>") };
    format!("<GKTPs xmlns=\"{NAMESPACE}\">{of_gmks}</GKTPs>")
}

/// The messages that carry a group's own GMKs, in such an element or in a document that has one.
pub fn messages(text: &str, limits: XmlLimits) -> Vec<Vec<u8>> {
    let Ok(document) = xml::parse(text, limits) else { return Vec::new() };
    let lists = document.descendants().filter(|node| node.has_tag_name((NAMESPACE, "GMK-GKTPs")));
    let texts = lists.flat_map(|list| xml::children(list, NAMESPACE, "GKTP")).map(xml::text);
    texts
        .filter_map(|text| {
            base16ct::mixed::decode_vec(text.split_ascii_whitespace().collect::<String>()).ok()
        })
        .collect()
}
