//! Hearing of changes to groups in the fronted GMS, which tells nobody.
//!
//! A write through us is known at once. For any other, each watched address gets one conditional GET
//! in each `poll_interval`, however many watch it. A watch says only that something may have changed.
//! What a reader may see of it is for that reader's own GET to show.

mod announce;
mod poll;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use foldhash::HashMap;
use http::header::ETAG;
use http::{HeaderValue, Response, StatusCode};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

pub(in crate::gms) use announce::announcing;

use crate::bounds::pace::Pace;
use crate::config::Live;
use crate::gms::Gms;
use crate::group::{Address, GroupId};
use crate::identity::Sender;
use crate::xcap::ETag;
use crate::xcap::refusal::{Outcome, Refusal};
use poll::keep_polling;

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
