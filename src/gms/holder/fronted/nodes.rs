//! Writing one node of a group at a GMS that takes only whole documents: we read, edit and put, as the sender.
//!
//! No read tells whether a GMS takes node writes. So the first is sent as it came, and is made in this way
//! only if the answer is one that such a GMS would give.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, ETAG, IF_MATCH};
use http::{HeaderValue, Method, Response, StatusCode};

use super::bans;
use super::copy::Whole;
use super::fetch::{credentials_of, has_single_use_credentials};
use super::send::Hold;
use super::sight::Sight;
use super::write::{Sent, Write};
use crate::bounds::backoff;
use crate::bounds::offload::offload;
use crate::bounds::quota::Shares;
use crate::gms::{Request, represent};
use crate::group::{GROUPS, Group, GroupId};
use crate::upstream::Habit;
use crate::xcap::media::MediaType;
use crate::xcap::refusal::Refusal;
use crate::xcap::xml::{self, XmlLimits};
use crate::xcap::{Conflict, XcapUri, node};

/// Only a write that goes past us can win a race, so few are needed.
const ATTEMPTS: u64 = 5;

pub(super) async fn write(write: &mut Write<'_>, id: Option<&GroupId>) -> Result<Sent, Refusal> {
    let request = write.request.clone();
    let habits = write.fronted.habits();
    let is_well_typed = request.method == Method::DELETE
        || request
            .selector
            .as_ref()
            .is_some_and(|selector| MediaType::of(&request.headers).is(selector.media_type()));
    if request.address.is_none() || !is_well_typed || has_single_use_credentials(&request) {
        return write.pass_on(id).await;
    }
    if habits.has(Habit::NoNodeWrites) {
        return match Box::pin(write_in_whole(write, id, false)).await? {
            Some(sent) => Ok(sent),
            None => write.pass_on(id).await,
        };
    }
    let sent = write.pass_on(id).await?;
    let is_success = sent.answer.status().is_success();
    if is_success && sent.answer.headers().contains_key(ETAG) {
        habits.note(Habit::NoNodeWrites, false);
    }
    // Made again, it could remove the element that has moved into the place of the first.
    let is_deleted = is_success && request.method == Method::DELETE;
    if is_deleted || habits.lacks(Habit::NoNodeWrites) || !may_lack_node_writes(&sent.answer) {
        return Ok(sent);
    }
    match Box::pin(write_in_whole(write, id, is_success)).await {
        Ok(Some(instead)) => Ok(instead),
        // The edit fails on our copy too, so the GMS may have meant what it said. Or it is made already.
        Err(refusal) if is_failed_edit(&refusal) && !habits.has(Habit::NoNodeWrites) => Ok(sent),
        Ok(None) => Ok(sent),
        Err(refusal) => Err(refusal),
    }
}

/// A file server may even say that it has made the write, to a file of that name. XCAP would give an ETag.
fn may_lack_node_writes(answer: &Response<Bytes>) -> bool {
    match answer.status().as_u16() {
        200..300 => !answer.headers().contains_key(ETAG),
        409 => {
            let report = String::from_utf8_lossy(answer.body());
            !report.contains("xcap-error")
                || report.contains("cannot-insert")
                || report.contains("cannot-delete")
        }
        400 | 404 | 405 | 415 | 501 => true,
        _ => false,
    }
}

fn is_failed_edit(refusal: &Refusal) -> bool {
    matches!(refusal, Refusal::NotFound(_) | Refusal::Conflict(_))
}

/// `None` if there is no whole copy to edit. If the GMS `claims_success` with the node, our copy may have it already.
async fn write_in_whole(
    write: &mut Write<'_>,
    id: Option<&GroupId>,
    claims_success: bool,
) -> Result<Option<Sent>, Refusal> {
    let request = write.request.clone();
    let mut attempt = 0;
    loop {
        let current = match write.look(id, true).await?.0 {
            Sight::Shown(current) => current,
            Sight::Absent(answer) => return Ok(Some(answer.into())),
            _ => return Ok(None),
        };
        if !claims_success {
            current.check(&request.conditions())?;
        }
        let Some(whole) = write.fronted.whole(&current, None).await? else { return Ok(None) };
        let Edit { text, node_before } = Edit::of(&request, &whole).await?;
        if claims_success && text == whole.current().group.text() {
            return Ok(None);
        }
        let sent = write.put_back(&whole, text).await?;
        let status = sent.answer.status();
        attempt += 1;
        if status == StatusCode::PRECONDITION_FAILED && request.conditions().is_empty() && attempt < ATTEMPTS
        {
            backoff::pause(attempt).await;
            continue;
        }
        if !status.is_success() {
            return Ok(Some(sent));
        }
        // A GMS that takes node writes and rewrites their XML looks the same, unless the node came or went.
        if !claims_success || node_before.is_none() {
            write.fronted.habits().note(Habit::NoNodeWrites, true);
        }
        return confirm(write, id, node_before, sent).await.map(Some);
    }
}

struct Edit {
    /// The document after the request, with our marks.
    text: String,
    node_before: Option<String>,
}

impl Edit {
    async fn of(request: &Arc<Request>, whole: &Whole) -> Result<Self, Refusal> {
        let request = request.clone();
        let before = whole.current().group.clone();
        offload(before.bytes().len(), move || {
            let after = bans::edited(&request, Some(&before))?.ok_or(Refusal::Internal)?;
            Ok(Self { text: after.text().into(), node_before: node_of(&request, &before) })
        })
        .await?
    }
}

fn node_of(request: &Request, group: &Group) -> Option<String> {
    node::read(&xml::parse(group.text(), XmlLimits::NONE).ok()?, request.selector.as_ref()?)
}

/// The answer that a GMS with node writes would have given. One that keeps only some elements takes a
/// document with any other, so the node is read back.
async fn confirm(
    write: &Write<'_>,
    id: Option<&GroupId>,
    node_before: Option<String>,
    sent: Sent,
) -> Result<Sent, Refusal> {
    let request = write.request.clone();
    let is_put = request.method == Method::PUT;
    let is_new = is_put && node_before.is_none();
    let mut answer = represent::with_status(if is_new { StatusCode::CREATED } else { StatusCode::OK });
    // The sender may have removed its own right to read the group.
    let Ok(Sight::Shown(now)) = write.see(id, false).await else {
        return Ok(Sent { answer, marks: sent.marks });
    };
    answer.headers_mut().extend(now.copy.tag.as_sent().map(|tag| (ETAG, tag.clone())));
    let (asked, group) = (request.clone(), now.group.clone());
    let node_now = offload(group.bytes().len(), move || node_of(&asked, &group)).await?;
    let is_dropped = match &node_now {
        None => is_put,
        Some(node) => node_now == node_before && (!is_put || is_other_content(&request, node)),
    };
    if is_dropped && !now.copy.extent.is_view() {
        let phrase = "the server that holds this group does not keep such a change".to_owned();
        return Err(
            if is_put { Conflict::CannotInsert(phrase) } else { Conflict::CannotDelete(phrase) }.into()
        );
    }
    Ok(Sent { answer, marks: sent.marks })
}

/// Whether the body of a PUT says something else than the node did, and not just the same in other XML.
fn is_other_content(request: &Request, node: &str) -> bool {
    let words = |xml: &str| -> String {
        let between_tags = xml.split('<').map(|piece| piece.split_once('>').map_or(piece, |(_, text)| text));
        between_tags.map(|text| text.trim().trim_matches(['"', '\''])).collect()
    };
    let wanted = words(&String::from_utf8_lossy(&request.body));
    !wanted.is_empty() && words(node) != wanted
}

impl Write<'_> {
    /// Writes `text`, which was made from a whole copy, in its place. It is the one way in which a copy goes back.
    pub(super) async fn put_back(&mut self, whole: &Whole, text: String) -> Result<Sent, Refusal> {
        let mut headers = credentials_of(&self.request);
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(GROUPS.media_type));
        let current = whole.current();
        headers.insert(IF_MATCH, current.etag.to_header());
        let request = Request {
            snapshot: self.request.snapshot.clone(),
            sender: self.request.sender.clone(),
            method: Method::PUT,
            uri: XcapUri::parse(self.request.uri.document())?,
            address: self.request.address.clone(),
            selector: None,
            headers,
            body: text.into(),
            _shares: Shares::default(),
        };
        let mut write =
            Write { fronted: self.fronted, request: request.into(), bans: self.bans, lock: self.lock };
        let hold = Hold { version: Some(&current.copy), tests_gms: false };
        write.judge_and_send(Some(current.group.clone()), current.marks.clone(), hold).await
    }
}
