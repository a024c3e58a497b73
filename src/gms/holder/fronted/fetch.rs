//! Our own reads of a whole group at the fronted GMS, and adding our marks to it.
//!
//! Such a read has the reader's credentials, and no other header of a client's. Its answer is made plain
//! before anything else sees it: a redirect to the users tree is followed, and a blank becomes a 404.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_LOCATION, COOKIE, LOCATION, USER_AGENT, VIA};
use http::{HeaderMap, HeaderName, Method, Response, StatusCode};

use super::copy::{Current, GroupCopy, Tag};
use super::watch::Version;
use super::{Fronted, Origin};
use crate::bounds::offload::offload;
use crate::gms::Request;
use crate::gms::holder::answers::XML_FIRST;
use crate::group::{Address, Group, GroupId, Identity, Resource, WrittenId, blank};
use crate::identity::Sender;
use crate::identity::header::{ASKING_FOR, ASSERTED_IDENTITY, INTENDED_IDENTITY, REQUEST_ID};
use crate::store::{Marks, Record};
use crate::upstream::{Absence, CHECK_AGENT, Call, Habit, Tree};
use crate::xcap::refusal::{Outcome, Refusal};
use crate::xcap::xml::XmlLimits;
use crate::xcap::{Conflict, XcapUri};

pub const NOT_A_GROUP: Refusal = Refusal::BadGateway("the fronted server's document is not a group");
pub const REFUSES_READS_AS: Refusal =
    Refusal::BadGateway("the fronted server does not let upstream.reads_as read this group");
pub const NO_COPY: Refusal = Refusal::BadGateway("the fronted server failed to give this group");

/// How a fetched document is read.
pub type Parser = fn(String, XmlLimits) -> Result<Group, Conflict>;

impl Fronted<'_> {
    /// A GET of ours. `headers` say who the reader is.
    pub(super) async fn get(&self, document: &str, mut headers: HeaderMap, origin: Origin<'_>) -> Outcome {
        headers.insert(ACCEPT, XML_FIRST);
        let get = |target| Call { headers: headers.clone(), ..Call::new(Method::GET, target) };
        let mut response = self.call(get(document), origin).await?;
        if response.status().is_redirection()
            && let Some(home) = self.home_in(&response, &LOCATION)
            && let Some(location) = response.headers_mut().remove(LOCATION)
        {
            response = self.call(get(&home), origin).await?;
            response.headers_mut().insert(CONTENT_LOCATION, location);
        }
        self.made_plain(document, response).await
    }

    /// The answer to a GET of a whole document, as a plain server would have given it.
    pub(super) async fn made_plain(&self, document: &str, mut response: Response<Bytes>) -> Outcome {
        if response.status() == StatusCode::NON_AUTHORITATIVE_INFORMATION {
            *response.status_mut() = StatusCode::OK;
        }
        if response.status() != StatusCode::OK {
            return Ok(response);
        }
        if blank::may_be_blank(response.body()) {
            let uri = XcapUri::parse(document)?;
            if let Resource::Group(address) = Resource::of(&uri)
                && Box::pin(self.absence(Tree::of(&address))).await?.explains(&uri, response.body())
            {
                return Ok(Refusal::NO_DOCUMENT.to_response());
            }
        }
        if Tag::of(response.headers()).is_weak() && blank::looks_like_group(response.body()) {
            self.habits().note(Habit::WeakTags, true);
        }
        Ok(response)
    }

    /// How the GMS answers for a group that it does not have. The checks of the link keep that known,
    /// so this seldom has to ask.
    pub async fn absence(&self, tree: Tree) -> Result<Absence, Refusal> {
        if let Some(known) = self.habits().absence(tree) {
            return Ok(known);
        }
        let Some(settings) = &self.snapshot.fronted else { return Ok(Absence::Refusal) };
        let reader = self.ourselves()?;
        let made_up = settings.made_up_address(tree);
        let mut call = Call { headers: self.credentials(&reader, None), ..Call::new(Method::GET, &made_up) };
        call.headers.insert(USER_AGENT, CHECK_AGENT);
        let response = self.call(call, Origin::Gateway(&reader)).await?;
        self.habits().note_absence(tree, &made_up, &response).ok_or(NO_COPY)
    }

    /// The document selector in a header of a response, if that is an address in the GMS's users tree.
    pub(super) fn home_in(&self, response: &Response<Bytes>, header: &HeaderName) -> Option<String> {
        let reference = response.headers().get(header)?.to_str().ok()?;
        let uri = XcapUri::parse(self.snapshot.provider.xcap_root.strip_from(reference)?).ok()?;
        matches!(Resource::of(&uri), Resource::Group(Address::Home(_))).then(|| uri.document().to_owned())
    }

    /// A document as the GMS shows it to the sender of a request.
    pub(super) async fn get_as_sender(&self, request: &Request, document: &str) -> Outcome {
        self.get(document, credentials_of(request), Origin::Client(request.sender.as_ref())).await
    }

    /// Who we are when we read for ourselves.
    pub(super) fn ourselves(&self) -> Result<Sender, Refusal> {
        let reads_as = &self.snapshot.fronted.as_ref().ok_or(Refusal::NO_DOCUMENT)?.reads_as;
        Ok(Sender::vouched(reads_as.clone(), self.snapshot.trust.role_of(reads_as), None))
    }

    pub(super) fn reads_as(&self) -> Option<&Identity> {
        self.snapshot.fronted.as_ref().map(|settings| &settings.reads_as)
    }

    /// A document as the GMS shows it to `reads_as`, or its absence.
    pub async fn get_as_ourselves(&self, document: &str) -> Outcome {
        let reader = self.ourselves()?;
        let response = self.get(document, self.credentials(&reader, None), Origin::Gateway(&reader)).await?;
        match response.status() {
            StatusCode::OK | StatusCode::NOT_FOUND | StatusCode::GONE => Ok(response),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Err(REFUSES_READS_AS),
            _ => Err(NO_COPY),
        }
    }

    /// Whether the GMS has a document at the address of a request, as far as its sender can see.
    pub async fn has_document_for(&self, request: &Request) -> Result<bool, Refusal> {
        let document = self.document(request)?;
        let response = if self.snapshot.passes_credentials() {
            self.get_as_ourselves(&document).await?
        } else {
            self.get_as_sender(request, &document).await?
        };
        if response.status().is_server_error() {
            return Err(Refusal::BadGateway("the fronted server failed to say whether this address is free"));
        }
        Ok(response.status().is_success())
    }

    /// The group at the address of a request, as `reads_as` sees it.
    pub async fn at_address_of(&self, request: &Request) -> Result<Option<Current>, Refusal> {
        let response = self.get_as_ourselves(&self.document(request)?).await?;
        self.group_in(&response, self.reads_as()).await
    }

    /// Whatever the GMS has under an ID. One that compares strings may have it in either spelling.
    pub async fn document_by_id(&self, id: &WrittenId) -> Result<Option<Response<Bytes>>, Refusal> {
        let [written, canonical] = self.directory().spellings(id);
        let mut response = self.get_as_ourselves(&written).await?;
        if response.status() != StatusCode::OK && canonical != written {
            response = self.get_as_ourselves(&canonical).await?;
        }
        self.gms.watches.note_own_reading(&id.id, &written, || Version::read(&response));
        Ok(Some(response).filter(|response| response.status() == StatusCode::OK))
    }

    /// The group that has an ID, as `reads_as` sees it.
    pub async fn by_id(&self, id: &WrittenId) -> Result<Option<Current>, Refusal> {
        let Some(response) = self.document_by_id(id).await? else { return Ok(None) };
        let current = self.group_in(&response, self.reads_as()).await?;
        Ok(current.filter(|current| *current.group.id() == id.id))
    }

    /// The group in a response that is 200, and `None` for any other.
    pub(super) async fn group_in(
        &self,
        response: &Response<Bytes>,
        reader: Option<&Identity>,
    ) -> Result<Option<Current>, Refusal> {
        if response.status() != StatusCode::OK {
            return Ok(None);
        }
        let copy = self.copy_in(response, reader, Group::foreign).await?.map_err(|_| NOT_A_GROUP)?;
        Ok(Some(self.with_marks(copy).await?))
    }

    /// The copy in a response of the GMS, or why that is no group.
    pub(super) async fn copy_in(
        &self,
        response: &Response<Bytes>,
        reader: Option<&Identity>,
        parser: Parser,
    ) -> Result<Result<GroupCopy, Conflict>, Refusal> {
        let response = response.clone();
        let reader = reader.cloned();
        let limits = self.snapshot.limits.xml;
        offload(response.body().len(), move || {
            let text = crate::format::text::decode_xml(response.body()).map_err(Conflict::NotUtf8)?;
            Ok(GroupCopy::new(parser(text, limits)?, reader.as_ref(), &response))
        })
        .await
    }

    pub(super) async fn with_marks(&self, copy: GroupCopy) -> Result<Current, Refusal> {
        let marks = self.marks_of(copy.group.id()).await?;
        let etag = match copy.tag_by_version(marks.as_ref()) {
            Some(etag) if !self.habits().has(Habit::WeakTags) => etag,
            _ => copy.tag_by_bytes(marks.as_ref()),
        };
        let mut group = copy.group.clone();
        if let Some(marks) = &marks {
            let placed = marks.placed.clone();
            group = Arc::new(offload(group.bytes().len(), move || group.marked(&placed)).await??);
        }
        Ok(Current { copy, group, marks, etag })
    }

    pub(super) async fn marks_of(&self, id: &GroupId) -> Result<Option<Marks>, Refusal> {
        let Some(store) = self.store else { return Ok(None) };
        Ok(match store.record(id).await? {
            Some(Record::Marks(marks)) => Some(marks),
            _ => None,
        })
    }
}

/// The headers of a request that say who sent it, without any that could change what the GMS does.
pub(super) fn credentials_of(request: &Request) -> HeaderMap {
    let is_kept = |name: &HeaderName| match *name {
        VIA => true,
        AUTHORIZATION | COOKIE => !request.is_untrusted(),
        _ if name == INTENDED_IDENTITY || name == ASKING_FOR => !request.is_untrusted(),
        _ => name == ASSERTED_IDENTITY || name == REQUEST_ID,
    };
    let kept = request.headers.iter().filter(|(name, _)| is_kept(name));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}

/// Whether the credentials of a request fit no other request, as those of HTTP Digest do not.
pub(super) fn has_single_use_credentials(request: &Request) -> bool {
    let Some(credentials) = request.headers.get(AUTHORIZATION) else { return false };
    let scheme = credentials.as_bytes().split(|byte| *byte == b' ').next().unwrap_or_default();
    !(scheme.eq_ignore_ascii_case(b"bearer") || scheme.eq_ignore_ascii_case(b"basic"))
}
