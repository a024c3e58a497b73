//! The reading on which a write of a fronted group is judged, and the proof that it is whole.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Response, StatusCode};

use super::Fronted;
use super::copy::{Current, Extent, Tag, Whole};
use super::fetch::{NO_COPY, REFUSES_READS_AS, has_single_use_credentials};
use super::write::Write;
use crate::gms::Request;
use crate::group::{Address, Group, GroupId};
use crate::upstream::{Habit, Tree};
use crate::xcap::refusal::{Outcome, Refusal};

/// Apache's ETag is weak until a file is a second old.
const UNTIL_STRONG: Duration = Duration::from_millis(1100);

/// What the GMS shows to the sender of a write.
pub(super) enum Sight {
    Shown(Arc<Current>),
    Absent(Response<Bytes>),
    /// A document that is no group, and its ETag.
    Unreadable(Tag),
    /// It refuses the sender the whole document with this answer, or cannot be asked with these credentials.
    Withheld(Option<Response<Bytes>>),
    /// It does not accept the sender's credentials, or is failing, and would say the same to the write.
    Failed(Response<Bytes>),
}

/// As whom a document is read.
#[derive(Clone, Copy)]
pub(super) enum Reader<'a> {
    SenderOf(&'a Request),
    Ourselves,
}

impl Write<'_> {
    /// What the sender sees, with the group's lock taken. If the write `rests_on_it`, no other write through
    /// us has come since. It also says whether that took a second reading.
    pub(super) async fn look(
        &mut self,
        id: Option<&GroupId>,
        rests_on_it: bool,
    ) -> Result<(Sight, bool), Refusal> {
        let sight = self.see(id, rests_on_it).await?;
        let Sight::Shown(current) = &sight else { return Ok((sight, false)) };
        if !self.lock_late(current).await? || !rests_on_it {
            return Ok((sight, false));
        }
        Ok((self.see(id, true).await?, true))
    }

    /// Likewise, as `reads_as`.
    pub(super) async fn look_for_ourselves(
        &mut self,
        id: Option<&GroupId>,
    ) -> Result<Option<Current>, Refusal> {
        let fronted = self.fronted;
        let rests_on_it = !self.request.conditions().is_empty();
        let mut response = self.read(Reader::Ourselves, id, rests_on_it).await?;
        if let Some(current) = fronted.group_in(&response, fronted.reads_as()).await? {
            if !self.lock_late(&current).await? || !rests_on_it {
                return Ok(Some(current));
            }
            response = self.read(Reader::Ourselves, id, true).await?;
        }
        fronted.group_in(&response, fronted.reads_as()).await
    }

    /// Takes the lock of a group whose ID only its copy has told. It says whether a write that came in
    /// between could go unnoticed, as the GMS cannot be trusted to hold ours to that copy.
    async fn lock_late(&mut self, current: &Current) -> Result<bool, Refusal> {
        let id = current.group.id().as_str();
        if self.lock.is_for(id) {
            return Ok(false);
        }
        self.lock.take(&self.fronted, &self.request, id).await?;
        Ok(!(self.fronted.habits().lacks(Habit::IgnoresConditions) && current.copy.tag.strong().is_some()))
    }

    pub(super) async fn see(&self, id: Option<&GroupId>, wants_strong_tag: bool) -> Result<Sight, Refusal> {
        let Self { fronted, request, .. } = self;
        if has_single_use_credentials(request) {
            return Ok(Sight::Withheld(None));
        }
        let response = self.read(Reader::SenderOf(request), id, wants_strong_tag).await?;
        Ok(match response.status() {
            StatusCode::OK => match fronted.copy_in(&response, request.identity(), Group::foreign).await? {
                Ok(copy) => Sight::Shown(fronted.with_marks(copy).await?.into()),
                Err(_) => Sight::Unreadable(Tag::of(response.headers())),
            },
            StatusCode::NOT_FOUND | StatusCode::GONE => Sight::Absent(response),
            StatusCode::FORBIDDEN => Sight::Withheld(Some(response)),
            StatusCode::UNAUTHORIZED | StatusCode::TOO_MANY_REQUESTS => Sight::Failed(response),
            status if status.is_server_error() => Sight::Failed(response),
            _ => Sight::Unreadable(Tag::Absent),
        })
    }

    /// The document that the request would change.
    async fn read(&self, reader: Reader<'_>, id: Option<&GroupId>, wants_strong_tag: bool) -> Outcome {
        let Self { fronted, request, .. } = self;
        let response = fronted.get_to_write(reader, &fronted.document(request)?, wants_strong_tag).await?;
        // A GMS that has only blanks in its users tree puts such a document under the ID that it names.
        let is_put_at_home =
            request.method == Method::PUT && !matches!(request.address, Some(Address::Id(_)));
        if let Some(id) = id
            && is_put_at_home
            && response.status() == StatusCode::NOT_FOUND
            && fronted.habits().absence(Tree::Users).is_some_and(|absence| absence.is_blank())
        {
            return fronted.get_to_write(reader, &fronted.directory().selector(id), wants_strong_tag).await;
        }
        Ok(response)
    }
}

impl Fronted<'_> {
    pub(super) async fn get_as(&self, reader: Reader<'_>, document: &str) -> Outcome {
        match reader {
            Reader::SenderOf(request) => self.get_as_sender(request, document).await,
            Reader::Ourselves => self.get_as_ourselves(document).await,
        }
    }

    /// A write can be held only to a strong ETag, so if it `wants_strong_tag` it waits for one.
    pub(super) async fn get_to_write(
        &self,
        reader: Reader<'_>,
        document: &str,
        wants_strong_tag: bool,
    ) -> Outcome {
        let first = self.get_as(reader, document).await?;
        let tag = Tag::of(first.headers());
        if !wants_strong_tag || !self.may_turn_strong(&tag) {
            return Ok(first);
        }
        self.get_when_strong(reader, document, &tag).await
    }

    pub(super) fn may_turn_strong(&self, tag: &Tag) -> bool {
        tag.is_weak() && !self.habits().has(Habit::TagsStayWeak)
    }

    /// Reads a document again, once its `weak` ETag should have become strong.
    pub(super) async fn get_when_strong(&self, reader: Reader<'_>, document: &str, weak: &Tag) -> Outcome {
        tokio::time::sleep(UNTIL_STRONG).await;
        let response = self.get_as(reader, document).await?;
        if Tag::of(response.headers()).as_sent() == weak.as_sent() {
            self.habits().note(Habit::TagsStayWeak, true);
        }
        Ok(response)
    }

    /// Whether a copy that `reads_as` has read can be taken to list every member.
    pub fn believes_list_of(&self, ours: &Current) -> bool {
        match ours.copy.extent {
            Extent::Whole => true,
            Extent::EmptyList => self.snapshot.fronted.as_ref().is_some_and(|it| it.is_reads_as_stated),
            Extent::OwnEntry | Extent::NoList => false,
        }
    }

    /// A whole copy of a group, from the writer's and the one that we read for ourselves.
    pub(super) async fn whole(
        &self,
        writers: &Arc<Current>,
        ours: Option<Arc<Current>>,
    ) -> Result<Option<Whole>, Refusal> {
        let Some(settings) = &self.snapshot.fronted else { return Ok(Whole::of(writers)) };
        let ours = match ours {
            Some(ours) => Some(ours),
            None => match self.by_id(writers.group.written_id()).await {
                Ok(ours) => ours.map(Arc::new),
                Err(refusal) if refusal == REFUSES_READS_AS || refusal == NO_COPY => None,
                Err(refusal) => return Err(refusal),
            },
        };
        Ok(match ours {
            // No read can tell an empty list from a hidden one, so that takes the operator's word.
            Some(ours) => Whole::borne_out(writers, &ours, settings.is_reads_as_stated),
            None => Whole::of(writers),
        })
    }
}
