//! A fronted group as an operator's command reads and changes it.

use std::sync::Arc;

use bytes::Bytes;
use http::Response;

use super::Fronted;
use super::copy::{Current, Whole};
use super::lock::WriteLock;
use super::send::Hold;
use super::sight::Reader;
use super::write::{Bans, Write};
use crate::gms::Request;
use crate::group::WrittenId;
use crate::xcap::refusal::Refusal;

const BANS: Bans = Bans::Ours { may_be_marked: true };

impl Fronted<'_> {
    /// The group that has an ID, as `reads_as` sees it, with an ETag that a write can be held to if the GMS has such.
    pub async fn by_id_to_write(&self, id: &WrittenId) -> Result<Option<Arc<Current>>, Refusal> {
        let Some(current) = self.by_id(id).await? else { return Ok(None) };
        if !self.may_turn_strong(&current.copy.tag) {
            return Ok(Some(current.into()));
        }
        let document = self.directory().selector_as_written(current.group.written_id());
        let response = self.get_when_strong(Reader::Ourselves, &document, &current.copy.tag).await?;
        Ok(self.group_in(&response, self.reads_as()).await?.map(Arc::new))
    }

    /// The group at the address of a request, if the GMS shows it to the request's sender.
    pub async fn as_seen_by(&self, request: &Request) -> Result<Option<Arc<Current>>, Refusal> {
        let response = self.get_as_sender(request, &self.document(request)?).await?;
        Ok(self.group_in(&response, request.identity()).await?.map(Arc::new))
    }

    /// A whole copy of a group: `ours`, unless the sender of `request` is shown more.
    pub async fn whole_for(&self, request: &Request, ours: &Arc<Current>) -> Result<Option<Whole>, Refusal> {
        let writers = if request.identity() == self.reads_as() {
            Some(ours.clone())
        } else {
            self.as_seen_by(request).await?
        };
        let Some(writers) = writers else { return Ok(Whole::of(ours)) };
        match Whole::of(ours) {
            Some(whole) if writers.group.members_beyond(Some(&ours.group)).is_empty() => Ok(Some(whole)),
            _ => self.whole(&writers, Some(ours.clone())).await,
        }
    }

    /// Puts `text` in place of a whole copy, as the sender of a request.
    pub async fn replace(
        &self,
        request: Request,
        lock: &mut WriteLock,
        whole: &Whole,
        text: String,
    ) -> Result<Response<Bytes>, Refusal> {
        let mut write = Write { fronted: *self, request: request.into(), bans: BANS, lock };
        Ok(write.put_back(whole, text).await?.answer)
    }

    /// Sends a DELETE, if the group is still the `current` one.
    pub async fn delete(
        &self,
        request: Request,
        lock: &mut WriteLock,
        current: &Current,
    ) -> Result<Response<Bytes>, Refusal> {
        let mut write = Write { fronted: *self, request: request.into(), bans: BANS, lock };
        let hold = Hold { version: Some(&current.copy), tests_gms: false };
        Ok(write.judge_and_send(Some(current.group.clone()), current.marks.clone(), hold).await?.answer)
    }
}
