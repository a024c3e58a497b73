//! Fetching a whole group from the fronted GMS, and adding our marks to it.

use bytes::Bytes;
use http::header::{
    CONTENT_TYPE, ETAG, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, RANGE,
};
use http::{HeaderMap, HeaderName, Method, Response, StatusCode};

use super::watch::Version;
use super::{Fronted, Origin, harmless};
use crate::bounds::offload::offload;
use crate::gms::Request;
use crate::gms::holder::partner;
use crate::group::{Group, GroupId, WrittenId};
use crate::identity::Sender;
use crate::store::{Marks, Record};
use crate::upstream::Call;
use crate::xcap::refusal::{Outcome, Refusal};
use crate::xcap::xml::XmlLimits;
use crate::xcap::{Conflict, ETag};

/// The headers with which a request depends on the version of a document.
pub const CONDITIONAL: [HeaderName; 6] =
    [IF_MATCH, IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_UNMODIFIED_SINCE, IF_RANGE, RANGE];

pub const NOT_A_GROUP: Refusal = Refusal::BadGateway("the fronted server's document is not a group");

/// A group of the fronted GMS as it shows through us.
pub struct Current {
    /// With our marks.
    pub group: Group,
    pub etag: Option<ETag>,
    pub marks: Option<Marks>,
}

/// How a fetched document is read.
pub type Reading = fn(String, XmlLimits) -> Result<Group, Conflict>;

impl Fronted<'_> {
    /// The whole document of a request, as the GMS shows it to the request's sender.
    pub(super) async fn get_as_sender(&self, request: &Request) -> Outcome {
        let mut headers =
            if request.is_untrusted() { harmless(&request.headers) } else { request.headers.clone() };
        for name in CONDITIONAL.into_iter().chain([CONTENT_TYPE]) {
            headers.remove(name);
        }
        self.send(
            Call { headers, ..Call::new(Method::GET, &self.document(request)?) },
            request.sender.as_ref(),
        )
        .await
    }

    /// Who we are when we read for ourselves.
    pub(super) fn ourselves(&self) -> Result<Sender, Refusal> {
        let reads_as = &self.snapshot.fronted.as_ref().ok_or(Refusal::NO_DOCUMENT)?.reads_as;
        Ok(Sender::vouched(reads_as.clone(), self.snapshot.trust.role_of(reads_as), None))
    }

    /// A document as the GMS shows it to `reads_as`.
    pub async fn get_as_ourselves(&self, document: &str) -> Outcome {
        let reader = self.ourselves()?;
        let response = self
            .call(
                partner::call(self.snapshot, Method::GET, document, &reader.identity),
                Origin::Gateway(&reader),
            )
            .await?;
        match response.status() {
            StatusCode::OK | StatusCode::NOT_FOUND | StatusCode::GONE => Ok(response),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                Err(Refusal::BadGateway("the fronted server does not let upstream.reads_as read this group"))
            }
            _ => Err(Refusal::BadGateway("the fronted server failed to give this group")),
        }
    }

    /// The document that a request is about, to judge that request by. As its sender where we can, so
    /// that our answer tells nothing that the sender may not read. Credentials that the GMS checks
    /// itself may fit no other request than their own.
    pub(super) async fn get_to_judge(&self, request: &Request) -> Outcome {
        if self.snapshot.passes_credentials()
            && request.sender.as_ref().is_none_or(|sender| sender.partner().is_none())
        {
            return self.get_as_ourselves(&self.document(request)?).await;
        }
        self.get_as_sender(request).await
    }

    /// Whether the GMS has a document at the address of a request.
    pub async fn has_document_for(&self, request: &Request) -> Result<bool, Refusal> {
        match self.get_to_judge(request).await?.status() {
            status if status.is_server_error() => {
                Err(Refusal::BadGateway("the fronted server failed to say whether this address is free"))
            }
            status => Ok(status.is_success()),
        }
    }

    /// The ID of the group at the address of a request, whoever sent it.
    pub async fn id_at(&self, request: &Request) -> Result<Option<WrittenId>, Refusal> {
        let response = self.get_as_ourselves(&self.document(request)?).await?;
        Ok(self
            .current(&response, Group::foreign)
            .await?
            .ok()
            .map(|current| current.group.written_id().clone()))
    }

    /// Whatever the GMS has under an ID. One that compares strings may have it in either spelling.
    pub async fn document_by_id(&self, id: &WrittenId) -> Result<Option<Response<Bytes>>, Refusal> {
        let [written, canonical] = self.directory().spellings(id);
        let mut response = self.get_as_ourselves(&written).await?;
        if response.status() != StatusCode::OK && canonical != written {
            response = self.get_as_ourselves(&canonical).await?;
        }
        self.watches.note_own_reading(&id.id, &written, || Version::read(&response));
        Ok(Some(response).filter(|response| response.status() == StatusCode::OK))
    }

    /// The whole group that has an ID.
    pub async fn by_id(&self, id: &WrittenId) -> Result<Option<Current>, Refusal> {
        let Some(response) = self.document_by_id(id).await? else { return Ok(None) };
        let current = self.current(&response, Group::foreign).await?.map_err(|_| NOT_A_GROUP)?;
        Ok((*current.group.id() == id.id).then_some(current))
    }

    /// The group in a response of the GMS, or why that is none.
    pub(super) async fn current(
        &self,
        response: &Response<Bytes>,
        read: Reading,
    ) -> Result<Result<Current, Conflict>, Refusal> {
        let group = match self.parse(response, read).await? {
            Ok(group) => group,
            Err(cause) => return Ok(Err(cause)),
        };
        let Some(marks) = self.marks_of(group.id()).await? else {
            return Ok(Ok(Current { group, etag: ETag::of(response.headers()), marks: None }));
        };
        let etag =
            marked_tag(response.headers(), &marks).unwrap_or_else(|| combined(response.body(), &marks));
        let placed = marks.placed.clone();
        let group = offload(group.bytes().len(), move || group.marked(&placed)).await??;
        Ok(Ok(Current { group, etag: Some(etag), marks: Some(marks) }))
    }

    pub(super) async fn parse(
        &self,
        response: &Response<Bytes>,
        read: Reading,
    ) -> Result<Result<Group, Conflict>, Refusal> {
        let (body, limits) = (response.body().clone(), self.snapshot.limits.xml);
        offload(body.len(), move || {
            read(crate::format::text::decode_xml(&body).map_err(Conflict::NotUtf8)?, limits)
        })
        .await
    }

    pub(super) async fn marks_of(&self, id: &GroupId) -> Result<Option<Marks>, Refusal> {
        let Some(store) = self.store else { return Ok(None) };
        Ok(match store.record(id).await? {
            Some(Record::Marks(marks)) => Some(marks),
            _ => None,
        })
    }
}

/// Our ETag of a marked group, from that in a response of the GMS. It changes with either part.
pub fn marked_tag(theirs: &HeaderMap, marks: &Marks) -> Option<ETag> {
    Some(combined(theirs.get(ETAG)?.as_bytes(), marks))
}

fn combined(version: &[u8], marks: &Marks) -> ETag {
    ETag::of_content(&[marks.etag.as_str().as_bytes(), version].concat())
}
