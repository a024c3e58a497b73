//! Reading the answers of another group server, a fronted one or a partner's.

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode};

use crate::group::{GROUPS, blank};
use crate::upstream::{Habit, Habits};
use crate::xcap::media::{self, MediaType};
use crate::xcap::xml::{self, Excerpt, XmlLimits};

/// The `Accept` of our own reads. A server that negotiates gives XML for it, and one that has the wrong
/// type for its files still answers.
pub const XML_FIRST: HeaderValue =
    HeaderValue::from_static("application/vnd.oma.poc.groups+xml, application/xml;q=0.9, */*;q=0.1");

/// Whether the answer to a well-formed request says that the server has no such operation.
pub fn lacks_operation(status: StatusCode) -> bool {
    matches!(status.as_u16(), 405 | 415 | 501)
}

/// Whether the answer to `get-excluding-memberlist` shows that the server lacks it, if it tells either way.
/// What holds for every such request, and not just for a node or a media type, goes into its `habits`.
pub fn judge_gmop(answer: &Response<Bytes>, is_of_node: bool, habits: &Habits) -> Option<bool> {
    let status = answer.status();
    if !status.is_success() && !lacks_operation(status) {
        return None;
    }
    // A file server takes a POST for a GET.
    let lacks_gmop = !status.is_success() || blank::has_entry(answer.body());
    if !is_of_node && status != StatusCode::UNSUPPORTED_MEDIA_TYPE {
        habits.note(Habit::NoGmop, lacks_gmop);
    }
    Some(lacks_gmop)
}

/// Whether the answer to a read of a node is the whole document.
pub fn ignores_selector(response: &Response<Bytes>) -> bool {
    response.status() == StatusCode::OK
        && MediaType::of(response.headers()).is(GROUPS.media_type)
        && blank::looks_like_group(response.body())
}

/// Gives an attribute's value the quotes that it must have (RFC 4825 section 8.3), if it came without.
pub fn quote_attribute(response: &mut Response<Bytes>) {
    let is_quoted = matches!(response.body().trim_ascii(), [b'"', .., b'"'] | [b'\'', .., b'\'']);
    if response.status() != StatusCode::OK
        || is_quoted
        || !MediaType::of(response.headers()).is(media::ATTRIBUTE)
    {
        return;
    }
    // The answer to a HEAD has no value at all.
    if let Ok(value) = str::from_utf8(response.body())
        && !value.is_empty()
    {
        let value = value.replace('"', "&quot;").replace('<', "&lt;");
        *response.body_mut() = format!("\"{value}\"").into();
    }
}

/// A refusal in a few words: its status, and its reason if it gives one.
pub fn describe(response: &Response<Bytes>) -> String {
    let media_type = MediaType::of(response.headers());
    let reason = match str::from_utf8(response.body()) {
        Ok(text) if media_type.is("text/plain") => Some(text.trim().to_owned()),
        Ok(text) => reason_in_report(text),
        Err(_) => None,
    };
    match reason {
        Some(reason) => format!("{} {}", response.status(), Excerpt(&reason)),
        None => response.status().to_string(),
    }
}

/// The phrase of an `xcap-error` document, or else the name of its error element.
fn reason_in_report(text: &str) -> Option<String> {
    let document = xml::parse(text, XmlLimits::default()).ok()?;
    let report = Some(document.root_element()).filter(|root| root.tag_name().name() == "xcap-error")?;
    let error = report.first_element_child()?;
    Some(xml::attribute(error, "phrase").unwrap_or(error.tag_name().name()).into())
}
