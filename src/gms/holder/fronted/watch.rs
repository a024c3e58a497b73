//! Hearing of changes to groups in the fronted GMS, which tells nobody.
//!
//! A write through us is known at once. For any other, each watched address gets one conditional GET
//! in each `poll_interval`, however many watch it. A watch says only that something may have changed.
//! What a reader may see of it is for that reader's own GET to show.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::future::OptionFuture;
use http::header::{ETAG, IF_NONE_MATCH};
use http::{HeaderValue, Method, Response, StatusCode};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, sleep_until};

use super::{Fronted, Origin};
use crate::bounds::pace::Pace;
use crate::bounds::throttle::Throttle;
use crate::config::{Live, Snapshot};
use crate::gms::{Gms, Request};
use crate::group::{Address, Group, GroupId};
use crate::identity::Sender;
use crate::upstream::Call;
use crate::xcap::refusal::{Outcome, Refusal};
use crate::xcap::{ETag, uri};

/// A GMS that compares strings has a group under one spelling of its address only. While none is
/// known to work, a poll tries so many.
const SPELLINGS: usize = 4;

#[derive(Default)]
pub struct Watches {
    by_address: Mutex<HashMap<Address, Arc<Watch>>>,
    pace: Pace,
    /// Whether the GMS has been seen to answer `reads_as` with 404 for a group that it has.
    hides_groups: AtomicBool,
}

#[derive(Default)]
struct Watch {
    polls: watch::Sender<Polls>,
    /// The number of the last poll that was begun.
    begun: AtomicU64,
    /// It ends the wait for the next poll.
    hurry: Notify,
    /// It ends the wait for a turn as well.
    has_changed: Notify,
    is_change_owed: AtomicBool,
    id: Mutex<Option<GroupId>>,
    participants: Mutex<BTreeMap<u64, Participant>>,
}

#[derive(Default)]
struct Polls {
    /// The number of the last one that was answered.
    answered: u64,
    changes: u64,
    last: Option<Version>,
}

#[derive(Clone)]
struct Participant {
    /// The document selector, as this one spells it to the GMS.
    document: Arc<str>,
    /// Whom to poll as if the GMS refuses `reads_as`, with a token if it checks those.
    reader: Option<(Sender, Option<Arc<str>>)>,
    may_read: bool,
}

/// What a poll found, as far as the next must be compared with it.
#[derive(Clone, PartialEq)]
struct Version {
    status: StatusCode,
    etag: Option<HeaderValue>,
    content: ETag,
}

/// The first poll to begin after some moment. One that was already on its way says nothing of that moment.
#[derive(Clone, Copy)]
pub struct NextPoll(u64);

/// An address is polled for as long as one of these exists.
pub struct Watching {
    watch: Arc<Watch>,
    number: u64,
    polls: watch::Receiver<Polls>,
    /// The changes that it has been told of.
    changes: u64,
}

impl Version {
    fn of(response: &Response<Bytes>) -> Self {
        Self {
            status: response.status(),
            etag: response.headers().get(ETAG).cloned(),
            content: ETag::of_content(response.body()),
        }
    }
}

impl Polls {
    fn is_past(&self, poll: NextPoll) -> bool {
        self.answered >= poll.0
    }
}

impl Watching {
    pub fn next_poll(&self) -> NextPoll {
        NextPoll(self.watch.begun.load(SeqCst) + 1)
    }

    /// Whether that poll, or a later one, has been answered.
    pub fn is_past(&self, poll: NextPoll) -> bool {
        self.polls.borrow().is_past(poll)
    }

    /// Waits for a change, or for `or_poll` whatever it finds.
    pub async fn changed(&mut self, or_poll: Option<NextPoll>) {
        let changes = self.changes;
        let waiting = self
            .polls
            .wait_for(|polls| polls.changes > changes || or_poll.is_some_and(|poll| polls.is_past(poll)));
        self.changes = waiting.await.map_or(changes, |polls| polls.changes);
    }

    /// Takes in what a reader's own GET gave, and says whether the last poll found the same.
    pub fn note_reading(&self, sender: &Sender, token: Option<Arc<str>>, outcome: &Outcome) -> bool {
        let status = outcome.as_ref().map_or_else(Refusal::status, Response::status);
        if let Some(participant) =
            self.watch.participants.lock().get_mut(&self.number).filter(|_| !status.is_server_error())
        {
            (participant.reader, participant.may_read) =
                (Some((sender.clone(), token)), status == StatusCode::OK);
        }
        let etag = outcome
            .as_ref()
            .ok()
            .and_then(|response| response.headers().get(ETAG))
            .filter(|_| status == StatusCode::OK);
        let is_same = |last: &Version| {
            last.status == status
                && last.etag.as_ref() == etag
                && (etag.is_some() || status != StatusCode::OK)
        };
        self.polls.borrow().last.as_ref().is_some_and(is_same)
    }
}

impl Drop for Watching {
    fn drop(&mut self) {
        self.watch.participants.lock().remove(&self.number);
    }
}

impl Watch {
    fn note_change(&self) {
        self.is_change_owed.store(true, SeqCst);
        self.has_changed.notify_one();
    }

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

impl Watches {
    /// Notes that a group, or a mark on it, has changed.
    pub fn note_change(&self, id: &GroupId) {
        for watch in self.by_address.lock().values() {
            match &*watch.id.lock() {
                Some(known) if known == id => watch.note_change(),
                Some(_) => {}
                None => watch.hurry.notify_one(),
            }
        }
    }

    /// Takes in a group that we have read for ourselves. Polls might never see that version, and so
    /// never see it go. So unless the last poll found the same, the next counts as a change.
    pub(super) fn note_own_reading(&self, id: &GroupId, response: &Response<Bytes>) {
        let Some(watch) = self.by_address.lock().get(&Address::Id(id.clone())).cloned() else { return };
        let version = Version::of(response);
        // With an ETag, a poll is told that nothing has changed, however the bytes may differ.
        let is_same = |last: &Version| *last == version || (last.etag.is_some() && last.etag == version.etag);
        if !watch.polls.borrow().last.as_ref().is_some_and(is_same) {
            watch.is_change_owed.store(true, SeqCst);
        }
    }

    pub fn note_any_change(&self) {
        self.by_address.lock().values().for_each(|watch| watch.polls.send_modify(|polls| polls.changes += 1));
    }

    /// Ends a watch that nobody has any more.
    fn release(&self, address: &Address, watch: &Watch) -> bool {
        let mut watches = self.by_address.lock();
        watch.polls.is_closed() && watches.remove(address).is_some()
    }
}

/// Watches the fronted group at an address, which the GMS knows as `document`.
pub fn watch(gms: &Gms, live: &Arc<Live>, address: &Address, document: &str) -> Watching {
    let mut watches = gms.watches.by_address.lock();
    let is_new = !watches.contains_key(address);
    let watch = watches.entry(address.clone()).or_default().clone();
    if let Address::Id(id) = address {
        *watch.id.lock() = Some(id.clone());
    }
    let mut participants = watch.participants.lock();
    let number = participants.last_key_value().map_or(0, |(last, _)| last + 1);
    participants.insert(number, Participant { document: document.into(), reader: None, may_read: false });
    drop(participants);
    let (polls, changes) = (watch.polls.subscribe(), watch.polls.borrow().changes);
    if is_new {
        tokio::spawn(keep_polling(gms.clone(), live.clone(), address.clone(), watch.clone()));
    }
    Watching { watch, number, polls, changes }
}

/// The first poll counts as a change, since a reader may have read before it.
async fn keep_polling(gms: Gms, live: Arc<Live>, address: Address, watch: Arc<Watch>) {
    let (mut reloads, mut is_due) = (live.reloads(), true);
    loop {
        let snapshot = live.snapshot();
        let interval = snapshot.fronted.as_ref().and_then(|fronted| fronted.poll_interval);
        let rate = snapshot.limits.poll_rate;
        drop(snapshot);
        let turn = async {
            if !std::mem::take(&mut is_due) {
                tokio::select! {
                    Some(()) = OptionFuture::from(interval.map(sleep)) => {}
                    () = watch.hurry.notified() => {}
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
        let has_changed = is_owed || (found.is_some() && found != last);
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

/// Makes a change to a fronted group by `writing`, and tells those who watch it, on every node.
pub(in crate::gms) async fn announcing(
    gms: &Gms,
    request: Request,
    writing: impl AsyncFnOnce(Request) -> Outcome,
) -> Outcome {
    let has_other_nodes = gms.store().is_some_and(crate::store::Store::is_shared);
    let (snapshot, document) = (request.snapshot.clone(), request.uri.document().to_owned());
    let Some(address) = request.address.clone().filter(|_| snapshot.sip.is_some()) else {
        return writing(request).await;
    };
    let is_watched = move |gms: &Gms| has_other_nodes || !gms.watches.by_address.lock().is_empty();
    let mut id = None;
    // Afterwards there would be nobody to ask which group it was.
    if request.method == Method::DELETE && request.uri.node_selector().is_none() && is_watched(gms) {
        id = id_of(gms, &snapshot, &address, &document).await;
    }
    let outcome = writing(request).await;
    let status = outcome.as_ref().map_or_else(Refusal::status, Response::status);
    if (status.is_success() || status.is_server_error()) && is_watched(gms) {
        let gms = gms.clone();
        tokio::spawn(async move {
            let id = if id.is_some() { id } else { id_of(&gms, &snapshot, &address, &document).await };
            announce(&gms, &address, id).await;
        });
    }
    outcome
}

async fn id_of(gms: &Gms, snapshot: &Snapshot, address: &Address, document: &str) -> Option<GroupId> {
    if let Address::Id(id) = address {
        return Some(id.clone());
    }
    let fronted = gms.fronted(snapshot);
    fronted.id_in(&fronted.get_as_ourselves(document).await.ok()?).await
}

async fn announce(gms: &Gms, address: &Address, id: Option<GroupId>) {
    match (id, gms.store().filter(|store| store.is_shared())) {
        // This node hears of it too.
        (Some(id), Some(store)) if !store.is_down() && store.announce(&id).await.is_ok() => {}
        (Some(id), _) => gms.watches.note_change(&id),
        (None, _) => {
            for (watched, watch) in gms.watches.by_address.lock().iter() {
                if watched == address { watch.note_change() } else { watch.hurry.notify_one() }
            }
        }
    }
}

impl Fronted<'_> {
    /// The version at a watched address, if the GMS answers.
    async fn poll(&self, address: &Address, watch: &Watch, last: Option<&Version>) -> Option<Version> {
        let mut answer = None;
        for participant in watch.candidates() {
            let etag = last.and_then(|last| last.etag.as_ref());
            if !is_absent(answer.insert(self.get_for_poll(&participant, etag).await?)) {
                break;
            }
        }
        let response = answer?;
        let status = response.status();
        let version = match status.as_u16() {
            200 => Version::of(&response),
            304 => return last.cloned(),
            401 | 403 | 404 | 410 => Version { status, etag: None, content: ETag::of_content(&[]) },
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
            let mut call = Call {
                headers: self.credentials(sender, token),
                ..Call::new(Method::GET, &participant.document)
            };
            call.headers.extend(etag.map(|etag| (IF_NONE_MATCH, etag.clone())));
            self.call(call, Origin::Gateway(sender)).await.ok()
        };
        let response = get(&self.ourselves().ok()?, None).await?;
        let is_refused = matches!(response.status(), StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
        let may_be_hidden =
            is_absent(&response) && (participant.may_read || self.watches.hides_groups.load(SeqCst));
        let Some((reader, token)) = participant.reader.as_ref().filter(|_| is_refused || may_be_hidden)
        else {
            return Some(response);
        };
        let response = get(reader, token.as_deref()).await?;
        if is_refused || !is_absent(&response) {
            self.watches.hides_groups.fetch_or(may_be_hidden, SeqCst);
            if THROTTLE.allows(()) {
                tracing::warn!(
                    "the fronted server does not let upstream.reads_as read a watched group, so it is polled as one of its subscribers, who may not see every change"
                );
            }
        }
        Some(response)
    }

    async fn id_in(&self, response: &Response<Bytes>) -> Option<GroupId> {
        let response = Some(response).filter(|response| response.status() == StatusCode::OK)?;
        Some(self.parse(response, Group::foreign).await.ok()?.ok()?.id().clone())
    }
}

fn is_absent(response: &Response<Bytes>) -> bool {
    matches!(response.status(), StatusCode::NOT_FOUND | StatusCode::GONE)
}
