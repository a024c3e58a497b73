//! A read of a fronted group. It passes through as it is, unless we must add a mark, cut the group down
//! or make up for a habit of the GMS. Then we answer it from the whole document.

use bytes::Bytes;
use http::header::{
    IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, LOCATION, RANGE,
};
use http::{HeaderName, Method, Response, StatusCode};

use super::copy::{Current, Tag};
use super::fetch::{NOT_A_GROUP, has_single_use_credentials};
use super::{Fronted, harmless};
use crate::gms::holder::answers::{ignores_selector, judge_gmop, lacks_operation, quote_attribute};
use crate::gms::{Request, represent};
use crate::group::{Address, Group, blank};
use crate::upstream::{Call, Habit, Tree, is_outage};
use crate::xcap::refusal::{Outcome, Refusal};

/// The headers with which a request depends on the version of a document.
const CONDITIONAL: [HeaderName; 6] =
    [IF_MATCH, IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_UNMODIFIED_SINCE, IF_RANGE, RANGE];

pub enum Opened {
    /// As much of the group as the GMS shows to the reader, with our marks.
    Group(Box<Current>),
    /// There is nothing for us to add or to cut, and this is the reader's answer.
    Answer(Response<Bytes>),
}

impl Fronted<'_> {
    /// For a reader who may see all that the GMS shows. A POST is `get-excluding-memberlist`.
    pub async fn open(&self, request: &Request, may_be_marked: bool) -> Result<Opened, Refusal> {
        let is_whole_get = request.method == Method::GET && request.selector.is_none();
        if has_single_use_credentials(request) && !is_whole_get {
            return self.pass_read_on(request).await.map(Opened::Answer);
        }
        // The answer to such a request is the whole document, so it need not be fetched again.
        let is_plain = is_whole_get && !CONDITIONAL.iter().any(|name| request.headers.contains_key(name));
        let mut needs_mending = self.is_known_to_need_mending(request, is_plain).await?;
        let mut own_answer = None;
        if is_plain || !(may_be_marked || needs_mending) {
            let answer = self.pass_read_on(request).await?;
            let is_flawed = self.is_flawed(request, &answer);
            needs_mending |= is_flawed;
            if !(is_flawed || (answer.status().is_success() && (may_be_marked || needs_mending))) {
                return Ok(Opened::Answer(answer));
            }
            own_answer = Some(answer);
        }
        let whole = match &own_answer {
            Some(answer) if is_plain && blank::looks_like_group(answer.body()) => answer.clone(),
            _ => self.get_as_sender(request, &self.document(request)?).await?,
        };
        Box::pin(self.open_whole(request, whole, own_answer, may_be_marked, needs_mending)).await
    }

    async fn open_whole(
        &self,
        request: &Request,
        mut whole: Response<Bytes>,
        mut own_answer: Option<Response<Bytes>>,
        may_be_marked: bool,
        needs_mending: bool,
    ) -> Result<Opened, Refusal> {
        if matches!(whole.status(), StatusCode::NOT_FOUND | StatusCode::GONE) || is_outage(&whole) {
            return Ok(Opened::Answer(whole));
        }
        // Its refusal of our GET is no answer to the request: the reader may be allowed a node, or the
        // group without its list.
        if whole.status() != StatusCode::OK {
            let answer = self.own_answer(request, own_answer.take()).await?;
            let is_unanswered = (request.method != Method::GET && lacks_operation(answer.status()))
                || self.redirects_home(&answer);
            if is_unanswered {
                return Ok(Opened::Answer(whole));
            }
            if request.method != Method::POST || answer.status() != StatusCode::OK {
                return Ok(Opened::Answer(answer));
            }
            own_answer = Some(answer.clone());
            whole = answer;
        }
        match self.copy_in(&whole, request.identity(), Group::foreign).await? {
            Ok(copy) => {
                let current = self.with_marks(copy).await?;
                let has_our_tag = current.copy.tag.strong().as_ref() != Some(&current.etag);
                if needs_mending || has_our_tag || request.method == Method::POST {
                    return Ok(Opened::Group(current.into()));
                }
            }
            Err(_) if may_be_marked && matches!(request.address, Some(Address::Id(_))) => {
                return Err(NOT_A_GROUP);
            }
            Err(_) => {}
        }
        let answer = self.own_answer(request, own_answer).await?;
        // It has served the document to our GET, and only the method is at fault.
        if request.method == Method::HEAD && lacks_operation(answer.status()) {
            return Ok(Opened::Answer(whole));
        }
        Ok(Opened::Answer(answer))
    }

    async fn own_answer(&self, request: &Request, known: Option<Response<Bytes>>) -> Outcome {
        match known {
            Some(answer) => Ok(answer),
            None => self.pass_read_on(request).await,
        }
    }

    /// Passes a read on, and mends in its answer what can be mended without the whole document.
    async fn pass_read_on(&self, request: &Request) -> Outcome {
        let call = Call {
            method: request.method.clone(),
            target: &self.target(request),
            headers: request.headers.clone(),
            body: request.body.clone(),
        };
        let mut answer = self.send(call, request.sender.as_ref()).await?;
        if request.selector.is_some() {
            quote_attribute(&mut answer);
        } else if request.method != Method::HEAD {
            answer = self.made_plain(request.uri.document(), answer).await?;
        }
        if answer.status() == StatusCode::OK {
            self.gms.examinations.note_group(request, &answer);
        }
        Ok(answer)
    }

    async fn is_known_to_need_mending(&self, request: &Request, is_plain: bool) -> Result<bool, Refusal> {
        let Some(address) = &request.address else { return Ok(false) };
        let habits = self.habits();
        // A GMS beside a store is not expected to know GMOP, so it is not asked.
        let lacks_gmop =
            request.method == Method::POST && (self.store.is_some() || habits.has(Habit::NoGmop));
        if lacks_gmop || habits.has(Habit::WeakTags) {
            return Ok(true);
        }
        if is_plain {
            return Ok(false);
        }
        // Only the whole document tells whether a node, or an ETag, is that of a blank.
        Ok(habits.absence(Tree::of(address)).is_some_and(|absence| absence.is_blank())
            || self.absence(Tree::ById).await?.is_blank())
    }

    /// Whether the GMS's answer to a read is one that a phone could not use.
    fn is_flawed(&self, request: &Request, answer: &Response<Bytes>) -> bool {
        let status = answer.status();
        if request.method == Method::POST
            && let Some(lacks_gmop) = judge_gmop(answer, request.selector.is_some(), self.habits())
        {
            return lacks_gmop;
        }
        let is_of_group = request.selector.is_some() || blank::looks_like_group(answer.body());
        match (status, Tag::of(answer.headers())) {
            _ if request.address.is_none() => false,
            _ if request.selector.is_some() && ignores_selector(answer) => true,
            (StatusCode::OK | StatusCode::NOT_MODIFIED, Tag::Weak(_)) => true,
            (StatusCode::OK, Tag::Absent) => is_of_group,
            _ if request.method == Method::HEAD && lacks_operation(status) => true,
            _ => self.redirects_home(answer),
        }
    }

    /// Whether an answer sends its reader to the users tree, where a partner's user could not follow.
    fn redirects_home(&self, answer: &Response<Bytes>) -> bool {
        answer.status().is_redirection() && self.home_in(answer, &LOCATION).is_some()
    }

    /// For a reader who must not learn all that the GMS might show, so nothing that it says is passed on as it is.
    pub async fn open_to_cut(&self, request: &Request) -> Result<Opened, Refusal> {
        // A GMS that knows nothing of partners does not know theirs, so we judge what that one sees.
        let (response, reader) = if request.is_from_gms() && !self.keeps_own_marks() {
            (self.get_as_ourselves(&self.document(request)?).await?, self.reads_as())
        } else {
            (self.get_or_post(request).await?, request.identity())
        };
        if response.status() != StatusCode::OK {
            return Ok(Opened::Answer(represent::with_status(response.status())));
        }
        let copy = self.copy_in(&response, reader, Group::redactable).await?.map_err(|cause| {
            tracing::warn!(%cause, "the members of a group of the fronted server cannot be hidden, so a partner cannot read it");
            Refusal::forbidden("this group cannot be filtered for a partner")
        })?;
        self.gms.examinations.note_group(request, &response);
        Ok(Opened::Group(self.with_marks(copy).await?.into()))
    }

    /// Even when the list is not wanted, it tells whose names to cut from the rest, and not every GMS
    /// takes GMOP. But one may show a reader the group only without its list.
    async fn get_or_post(&self, request: &Request) -> Outcome {
        let document = self.document(request)?;
        let got = self.get_as_sender(request, &document).await?;
        let is_settled = matches!(got.status(), StatusCode::OK | StatusCode::NOT_FOUND | StatusCode::GONE);
        if request.method != Method::POST || is_settled {
            return Ok(got);
        }
        let call = Call {
            method: Method::POST,
            target: &document,
            headers: harmless(request),
            body: request.body.clone(),
        };
        let posted = self.send(call, request.sender.as_ref()).await?;
        Ok(if lacks_operation(posted.status()) { got } else { posted })
    }
}
