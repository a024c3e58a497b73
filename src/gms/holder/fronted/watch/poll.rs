//! Asking the fronted GMS, again and again, whether a watched group has changed.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use http::header::IF_NONE_MATCH;
use http::{HeaderValue, Response, StatusCode};
use tokio::time::{sleep, sleep_until};

use super::{Participant, Version, Watch};
use crate::bounds::throttle::Throttle;
use crate::config::Live;
use crate::gms::Gms;
use crate::gms::holder::fronted::{Fronted, Origin};
use crate::group::{Address, Group, GroupId};
use crate::identity::Sender;
use crate::upstream::Habit;
use crate::xcap::uri;

/// A GMS that compares strings has a group under one spelling of its address only. While none is
/// known to work, a poll tries so many.
const SPELLINGS: usize = 4;

/// The first poll counts as a change, since a reader may have read before it.
pub(super) async fn keep_polling(gms: Gms, live: Arc<Live>, address: Address, watch: Arc<Watch>) {
    let (mut reloads, mut is_due) = (live.reloads(), true);
    loop {
        let snapshot = live.snapshot();
        let interval = snapshot.fronted.as_ref().and_then(|fronted| fronted.poll_interval);
        let rate = snapshot.limits.poll_rate;
        drop(snapshot);
        let mut is_hurried = false;
        let turn = async {
            if !std::mem::take(&mut is_due) {
                tokio::select! {
                    Some(()) = OptionFuture::from(interval.map(sleep)) => {}
                    () = watch.hurry.notified() => is_hurried = true,
                    Ok(()) = reloads.changed() => {}
                }
            }
            sleep_until(gms.watches.pace.turn(rate)).await;
        };
        tokio::select! {
            () = turn => {}
            () = watch.has_changed.notified() => {}
            () = watch.polls.closed() => {}
        }
        if gms.watches.release(&address, &watch) {
            return;
        }
        let (number, is_owed) =
            (watch.begun.fetch_add(1, SeqCst) + 1, watch.is_change_owed.swap(false, SeqCst));
        let (snapshot, last) = (live.snapshot(), watch.polls.borrow().last.clone());
        let found = Box::pin(gms.fronted(&snapshot).poll(&address, &watch, last.as_ref())).await;
        // With polling off nothing would follow a hurried poll that fails, but readers try until they succeed.
        let has_changed =
            is_owed || if found.is_some() { found != last } else { is_hurried && interval.is_none() };
        if has_changed {
            gms.answers.forget();
        }
        watch.polls.send_modify(|polls| {
            if found.is_some() {
                polls.answered = number;
            }
            polls.changes += u64::from(has_changed);
            polls.last = found.or(last);
        });
    }
}

impl Watch {
    /// Whose spellings to try: that of one who may read the group, or else those of some others.
    fn candidates(&self) -> Vec<Participant> {
        let participants = self.participants.lock();
        if let Some(reader) = participants.values().find(|participant| participant.may_read) {
            return vec![reader.clone()];
        }
        let (mut candidates, first) =
            (Vec::<Participant>::new(), fastrand::usize(..participants.len().max(1)));
        for participant in participants.values().skip(first).chain(participants.values().take(first)) {
            if candidates.len() < SPELLINGS
                && candidates
                    .iter()
                    .all(|other| uri::decode(&other.document) != uri::decode(&participant.document))
            {
                candidates.push(participant.clone());
            }
        }
        candidates
    }
}

impl Fronted<'_> {
    /// The version at a watched address, if the GMS answers.
    async fn poll(&self, address: &Address, watch: &Watch, last: Option<&Version>) -> Option<Version> {
        let mut answer = None;
        for participant in watch.candidates() {
            // The bytes may change under a weak ETag, and under the strong one that it turns into.
            let etag = if self.habits().has(Habit::WeakTags) {
                None
            } else {
                last.and_then(|last| last.etag.as_ref())
            };
            if !is_absent(answer.insert(self.get_for_poll(&participant, etag).await?)) {
                break;
            }
        }
        let response = answer?;
        let status = response.status();
        let version = match status.as_u16() {
            200 => Version::polled(&response),
            304 => return last.cloned(),
            401 | 403 | 404 | 410 => Version::refused(status),
            _ => return None,
        };
        if matches!(address, Address::Home(_)) && Some(&version) != last {
            let id = self.id_in(&response).await;
            *watch.id.lock() = id;
        }
        Some(version)
    }

    async fn get_for_poll(
        &self,
        participant: &Participant,
        etag: Option<&HeaderValue>,
    ) -> Option<Response<Bytes>> {
        static THROTTLE: Throttle = Throttle::new(1);
        let get = async |sender: &Sender, token: Option<&str>| {
            let mut headers = self.credentials(sender, token);
            headers.extend(etag.map(|etag| (IF_NONE_MATCH, etag.clone())));
            self.get(&participant.document, headers, Origin::Gateway(sender)).await.ok()
        };
        let response = get(&self.ourselves().ok()?, None).await?;
        let is_refused = matches!(response.status(), StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
        let may_be_hidden =
            is_absent(&response) && (participant.may_read || self.gms.watches.hides_groups.load(SeqCst));
        let Some((reader, token)) = participant.reader.as_ref().filter(|_| is_refused || may_be_hidden)
        else {
            return Some(response);
        };
        let response = get(reader, token.as_deref()).await?;
        if is_refused || !is_absent(&response) {
            self.gms.watches.hides_groups.fetch_or(may_be_hidden, SeqCst);
            if THROTTLE.allows(()) {
                tracing::warn!(
                    "the fronted server does not let upstream.reads_as read a watched group, so it is polled as one of its subscribers, who may not see every change"
                );
            }
        }
        Some(response)
    }

    pub(in crate::gms::holder::fronted) async fn id_in(&self, response: &Response<Bytes>) -> Option<GroupId> {
        let response = Some(response).filter(|response| response.status() == StatusCode::OK)?;
        Some(self.copy_in(response, None, Group::foreign).await.ok()?.ok()?.group.id().clone())
    }
}

fn is_absent(response: &Response<Bytes>) -> bool {
    matches!(response.status(), StatusCode::NOT_FOUND | StatusCode::GONE)
}
