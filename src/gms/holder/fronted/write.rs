//! A PUT or DELETE of a fronted group.
//!
//! Writes to one group take turns. In its turn a write is judged on a copy of the group, if a ban or a
//! condition could be at stake, and is then sent. The GMS judges the sender first: one whom it does not
//! show the group gets the GMS's refusal in place of any of ours, and is judged without the members.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{ETAG, IF_MATCH, IF_NONE_MATCH};
use http::{Method, Response, StatusCode};

use super::bans::{self, Verdict};
use super::copy::{self, Current, OF_BYTES, Tag};
use super::fetch::{NOT_A_GROUP, has_single_use_credentials};
use super::lock::WriteLock;
use super::marks::Reservation;
use super::send::Hold;
use super::sight::Sight;
use super::{Fronted, nodes};
use crate::bounds::offload::offload;
use crate::gms::guard::{self, Leave};
use crate::gms::{Request, naming, represent};
use crate::group::{Address, Group, GroupId, View};
use crate::store::{Change, Marks, Record, Store};
use crate::upstream::{Call, Habit, Tree};
use crate::xcap::refusal::{Outcome, Refusal};

/// Whether the bans are ours to judge.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bans {
    Ours {
        /// False if it is known that we keep no marks of the group.
        may_be_marked: bool,
    },
    /// The request is relayed.
    LeftToGms,
}

/// The GMS's answer to a write, and the marks that our ETag for the new version depends on.
pub(super) struct Sent {
    pub answer: Response<Bytes>,
    pub marks: Option<Marks>,
}

impl From<Response<Bytes>> for Sent {
    fn from(answer: Response<Bytes>) -> Self {
        Self { answer, marks: None }
    }
}

/// One write, on its way to the GMS.
pub(super) struct Write<'a> {
    pub fronted: Fronted<'a>,
    pub request: Arc<Request>,
    pub bans: Bans,
    pub lock: &'a mut WriteLock,
}

impl Fronted<'_> {
    pub async fn write(&self, request: Arc<Request>, bans: Bans) -> Outcome {
        let leave = guard::admit_writer(&request)?;
        let mut lock = WriteLock::default();
        let outcome = Box::pin(Write { fronted: *self, request, bans, lock: &mut lock }.make(leave)).await;
        lock.release().await;
        outcome
    }
}

impl Write<'_> {
    async fn make(mut self, leave: Leave) -> Outcome {
        let id = self.group_id().await?;
        if let Some(id) = &id {
            self.lock.take(&self.fronted, &self.request, id.as_str()).await?;
        }
        if leave == Leave::OnlyToCreate && !self.creates(id.as_ref()).await? {
            return Err(guard::NOT_AN_ADMINISTRATOR);
        }
        let sent = if self.request.selector.is_some() {
            nodes::write(&mut self, id.as_ref()).await?
        } else {
            self.pass_on(id.as_ref()).await?
        };
        Ok(self.with_our_tag(sent, id.as_ref()).await)
    }

    /// Whether the GMS has nothing at the request's address, and nothing under the ID in its body.
    async fn creates(&self, id: Option<&GroupId>) -> Result<bool, Refusal> {
        let Self { fronted, request, .. } = self;
        let text = String::from_utf8_lossy(&request.body).into_owned();
        let limits = request.snapshot.limits.xml;
        let new = offload(text.len(), move || Group::foreign(text, limits)).await??;
        Ok(Some(new.id()) == id
            && fronted.document_by_id(new.written_id()).await?.is_none()
            && fronted.at_address_of(request).await?.is_none())
    }

    /// The ID of the group, if the request itself tells.
    async fn group_id(&self) -> Result<Option<GroupId>, Refusal> {
        let request = self.request.clone();
        match &request.address {
            Some(Address::Id(id)) => Ok(Some(id.clone())),
            _ if request.method == Method::PUT && request.selector.is_none() => {
                offload(request.body.len(), move || bans::first_id_in(&request)).await
            }
            _ => Ok(None),
        }
    }

    /// Judges the request as far as we must, and sends it in the form that it has.
    pub(super) async fn pass_on(&mut self, id: Option<&GroupId>) -> Result<Sent, Refusal> {
        let could_break_ban = self.could_break_ban();
        if !(could_break_ban || self.must_check_conditions(id.is_some())) {
            return self.pass_unjudged().await;
        }
        let conditions = self.request.conditions();
        let (sight, has_read_twice) = self.look(id, !conditions.is_empty()).await?;
        // If this reading is made only because the GMS might ignore conditions, we find out whether it does.
        let tests_gms = !conditions.is_empty() && (has_read_twice || !could_break_ban);
        match sight {
            Sight::Shown(current) => {
                current.check(&conditions)?;
                let hold = Hold { version: self.names_version().then_some(&current.copy), tests_gms };
                self.judge_and_send(Some(current.group.clone()), current.marks.clone(), hold).await
            }
            Sight::Absent(answer) if self.request.method == Method::DELETE => Ok(answer.into()),
            Sight::Absent(_) => {
                conditions.check(None)?;
                self.judge_and_send(None, None, Hold { version: None, tests_gms }).await
            }
            Sight::Unreadable(_) if could_break_ban => Err(NOT_A_GROUP),
            Sight::Unreadable(tag) => {
                if let Some(etag) = tag.strong() {
                    conditions.check(Some(&etag))?;
                }
                self.pass_unjudged().await
            }
            Sight::Failed(answer) => Ok(answer.into()),
            Sight::Withheld(refusal) => Box::pin(self.pass_on_unseen(refusal, id)).await,
        }
    }

    fn could_break_ban(&self) -> bool {
        let Bans::Ours { may_be_marked } = self.bans else { return false };
        may_be_marked
            || bans::may_touch_regroup(&self.request)
            || (self.fronted.store.is_some() && bans::reaches_id(self.request.selector.as_ref()))
    }

    /// Whether the request's conditions, or those of others who write this group, are safe only in our hands.
    fn must_check_conditions(&self, is_id_known: bool) -> bool {
        let request = &self.request;
        let habits = self.fronted.habits();
        if request.address.is_none() {
            return false;
        }
        if request.conditions().mentions(OF_BYTES) {
            return true;
        }
        if has_single_use_credentials(request) {
            return false;
        }
        if request.conditions().is_empty() {
            // Only a copy tells which group's lock keeps this write from slipping in after another's check.
            return !is_id_known && habits.has(Habit::IgnoresConditions);
        }
        // That a GMS heeds `If-Match` says nothing of `If-None-Match`, and no harmless test does.
        request.headers.contains_key(IF_NONE_MATCH)
            || !habits.lacks(Habit::IgnoresConditions)
            || habits.has(Habit::WeakTags)
    }

    /// Whether it is for one version only.
    fn names_version(&self) -> bool {
        self.request.headers.get(IF_MATCH).is_some_and(|tag| tag != "*")
    }

    async fn pass_unjudged(&mut self) -> Result<Sent, Refusal> {
        let request = self.request.clone();
        let target = self.fronted.target(&request);
        let call = Call {
            method: request.method.clone(),
            target: &target,
            headers: request.headers.clone(),
            body: request.body.clone(),
        };
        Ok(self.send(call, Hold::AS_IT_CAME).await?.into())
    }

    /// For a sender whom the GMS has not shown the group: it gave this `refusal`, or could not be asked.
    async fn pass_on_unseen(
        &mut self,
        refusal: Option<Response<Bytes>>,
        id: Option<&GroupId>,
    ) -> Result<Sent, Refusal> {
        let ours = match self.judge_unseen(id).await {
            Err(ours) if ours.status().is_client_error() || refusal.is_some() => ours,
            outcome => return outcome,
        };
        if let Some(refusal) = refusal {
            // A failure of the write itself is no secret, and the sender must know that it is in doubt.
            let is_in_doubt = ours.status().is_server_error() && self.lock.has_sent();
            return if is_in_doubt { Err(ours) } else { Ok(refusal.into()) };
        }
        let answer =
            self.fronted.get_as_sender(&self.request, &self.fronted.document(&self.request)?).await?;
        match answer.status() {
            StatusCode::OK | StatusCode::NOT_FOUND | StatusCode::GONE => Err(ours),
            _ => Ok(answer.into()),
        }
    }

    async fn judge_unseen(&mut self, id: Option<&GroupId>) -> Result<Sent, Refusal> {
        let current = match self.look_for_ourselves(id).await {
            Ok(Some(current)) => current,
            Ok(None) => return self.judge_and_send(None, None, Hold::AS_IT_CAME).await,
            Err(Refusal::BadGateway(_)) if !self.could_break_ban() => return self.pass_unjudged().await,
            Err(refusal) => return Err(refusal),
        };
        if current.check(&self.request.conditions()).is_err() {
            // Our 412 would tell of the group. That of the GMS comes only after it has judged the sender.
            let will_refuse = match &current.marks {
                None => !self.fronted.habits().has(Habit::IgnoresConditions),
                Some(_) => self.names_version() && self.fronted.heeds_conditions(&self.request).await?,
            };
            if !will_refuse {
                return Err(Refusal::PreconditionFailed);
            }
            let before = self.without_members(&current)?;
            return self.judge_and_send(Some(before), current.marks.clone(), Hold::AS_IT_CAME).await;
        }
        let hold = Hold { version: self.names_version().then_some(&current.copy), tests_gms: false };
        self.judge_and_send(Some(self.without_members(&current)?), current.marks.clone(), hold).await
    }

    /// If the verdict depended on who is a member, a stranger could find that out by asking.
    fn without_members(&self, current: &Current) -> Result<Arc<Group>, Refusal> {
        let view = View { only: Some(self.request.snapshot.provider.psi.clone()), ..View::WHOLE };
        Ok(Group::stored(String::from_utf8_lossy(&current.group.render(&view)).into())?.into())
    }

    /// Judges the bans on the group as it is `before`, which has our `marks`, and sends the request without them.
    pub(super) async fn judge_and_send(
        &mut self,
        before: Option<Arc<Group>>,
        marks: Option<Marks>,
        hold: Hold<'_>,
    ) -> Result<Sent, Refusal> {
        let request = self.request.clone();
        let verdict = if self.bans == Bans::LeftToGms {
            Verdict::Send { body: request.body.clone(), reserves: None }
        } else {
            let bytes = request.body.len() + before.as_ref().map_or(0, |group| group.bytes().len());
            let judged = request.clone();
            let ours = marks.clone();
            offload(bytes, move || bans::judge(&judged, before.as_deref(), ours.as_ref())).await??
        };
        let Verdict::Send { body, reserves } = verdict else {
            request.actor()?;
            let document = self.fronted.document(&request)?;
            // Nothing is sent, so the GMS must at least show the group to the sender.
            let mut answer = self.fronted.get_as_sender(&request, &document).await?;
            if answer.status() == StatusCode::OK {
                let tag = answer.headers().get(ETAG).cloned();
                answer = represent::with_status(StatusCode::OK);
                answer.headers_mut().extend(tag.map(|tag| (ETAG, tag)));
            }
            return Ok(Sent { answer, marks });
        };
        let mut headers = request.headers.clone();
        if marks.is_some() {
            // It has been judged against our ETag, which the GMS does not know.
            headers.remove(IF_NONE_MATCH);
        }
        let target = self.fronted.target(&request);
        let call = Call { method: request.method.clone(), target: &target, headers, body };
        let answer = match self.fronted.store.zip(reserves) {
            Some((store, id)) => self.send_while_reserved(store, &id, call, hold).await?,
            None => self.send(call, hold).await?,
        };
        Ok(Sent { answer, marks })
    }

    async fn send_while_reserved(
        &mut self,
        store: &Store,
        id: &GroupId,
        call: Call<'_>,
        hold: Hold<'_>,
    ) -> Outcome {
        let fronted = self.fronted;
        match (fronted.reserve(store, id).await?, call.method == Method::DELETE) {
            (Reservation::Made(intent), _) => {
                let answer = self.send(call, hold).await;
                // Otherwise the GMS may still be at work. Then, or if this fails, the reservation runs out.
                if !matches!(answer, Err(Refusal::GatewayTimeout)) {
                    let _ = store.commit(vec![Change::remove(id, intent.version())]).await;
                }
                answer
            }
            (Reservation::Taken(Record::Marks(_)), true) => Err(Refusal::forbidden(
                "the group is part of a temporary group, which must be dissolved first",
            )),
            // It was deleted, or made under a temporary ID, behind our back. This puts that right.
            (Reservation::Taken(Record::Marks(_)), false) | (Reservation::Taken(_), true) => {
                self.send(call, hold).await
            }
            (Reservation::Taken(_), false) => {
                Err(naming::refuse(store, Some(&fronted), fronted.snapshot, id, "is taken").await)
            }
        }
    }

    /// The answer with the ETag that a read through us would now give.
    async fn with_our_tag(&self, Sent { mut answer, marks }: Sent, id: Option<&GroupId>) -> Response<Bytes> {
        let Self { fronted, request, .. } = self;
        let is_deleted = request.method == Method::DELETE && request.selector.is_none();
        if !answer.status().is_success() || is_deleted || request.address.is_none() {
            return answer;
        }
        let habits = fronted.habits();
        // Its ETag for a PUT there is that of the blank.
        let is_at_blank = matches!(request.address, Some(Address::Home(_)))
            && [Tree::ById, Tree::Users]
                .into_iter()
                .any(|tree| habits.absence(tree).is_some_and(|it| it.is_blank()));
        let etag = match Tag::of(answer.headers()).strong() {
            Some(theirs) if !is_at_blank && !habits.has(Habit::WeakTags) => {
                if marks.is_none() {
                    return answer;
                }
                Some(copy::with_marks(theirs, marks.as_ref()))
            }
            _ => match self.see(id, false).await {
                Ok(Sight::Shown(current)) => Some(current.etag.clone()),
                _ if marks.is_none() && !is_at_blank => return answer,
                _ => None,
            },
        };
        answer.headers_mut().remove(ETAG);
        answer.headers_mut().extend(etag.map(|etag| (ETAG, etag.to_header())));
        answer
    }
}
