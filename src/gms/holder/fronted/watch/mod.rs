//! Hearing of changes to groups in the fronted GMS, which tells nobody.
//!
//! A write through us is known at once. For any other, each watched address gets one conditional GET
//! in each `poll_interval`, however many watch it. A watch says only that something may have changed.
//! What a reader may see of it is for that reader's own GET to show.

mod announce;
mod poll;
mod version;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use foldhash::HashMap;
use http::{Response, StatusCode};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

pub(in crate::gms) use announce::announcing;

use crate::bounds::pace::Pace;
use crate::config::Live;
use crate::gms::Gms;
use crate::group::{Address, GroupId};
use crate::identity::Sender;
use crate::xcap::refusal::{Outcome, Refusal};
use poll::keep_polling;
use version::Sighting;
pub(super) use version::Version;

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
    /// What we have read for ourselves and no poll has found, by the spelling that we asked for.
    unpolled: Mutex<HashMap<Arc<str>, Sighting>>,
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

/// An address is polled for as long as one of these exists.
pub struct Watching {
    watch: Arc<Watch>,
    number: u64,
    polls: watch::Receiver<Polls>,
    /// The changes that it has been told of.
    changes: u64,
    /// The last answered poll that it knows of.
    answered: u64,
    sighting: Option<Sighting>,
    /// If no poll is known to have seen what its reader has: the poll after which it must read again.
    doubt: Option<u64>,
}

impl Watching {
    /// Waits until there is a reason to read again.
    pub async fn changed(&mut self) {
        let (changes, awaited) = (self.changes, self.doubt.map(|poll| poll.max(self.answered + 1)));
        let is_due =
            |polls: &Polls| polls.changes > changes || awaited.is_some_and(|poll| polls.answered >= poll);
        if let Ok(polls) = self.polls.wait_for(is_due).await {
            (self.changes, self.answered) = (polls.changes, polls.answered);
        }
    }

    /// Takes in what a reader's own GET gave.
    pub fn note_reading(&mut self, sender: &Sender, token: Option<Arc<str>>, outcome: &Outcome) {
        let status = outcome.as_ref().map_or_else(Refusal::status, Response::status);
        if status.is_server_error() {
            return;
        }
        if let Some(participant) = self.watch.participants.lock().get_mut(&self.number) {
            (participant.reader, participant.may_read) =
                (Some((sender.clone(), token)), status == StatusCode::OK);
        }
        let sighting = self.watch.sighting(outcome.as_ref().map_or(Version::refused(status), Version::read));
        self.doubt = if sighting.was_polled() {
            None
        } else if self.sighting.as_ref() == Some(&sighting) {
            // If it was the same before a poll and after it, the GMS just shows the two of us different things.
            self.doubt.filter(|poll| *poll > self.answered)
        } else {
            // A poll that is already on its way may have looked before the reader did.
            Some(self.watch.begun.load(SeqCst) + 1)
        };
        self.sighting = Some(sighting);
    }
}

impl Drop for Watching {
    fn drop(&mut self) {
        self.watch.participants.lock().remove(&self.number);
    }
}

impl Watch {
    fn sighting(&self, read: Version) -> Sighting {
        Sighting { read, polled: self.polls.borrow().last.clone() }
    }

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

    /// Takes in what we have read for ourselves. Unless the last poll found the same, the next counts as a
    /// change. That is once for each such difference, as the change has us read again.
    pub(super) fn note_own_reading(&self, id: &GroupId, spelling: &str, read: impl FnOnce() -> Version) {
        let Some(watch) = self.by_address.lock().get(&Address::Id(id.clone())).cloned() else { return };
        let (sighting, mut unpolled) = (watch.sighting(read()), watch.unpolled.lock());
        if sighting.was_polled() {
            unpolled.remove(spelling);
        } else if unpolled.get(spelling) != Some(&sighting) {
            unpolled.insert(spelling.into(), sighting);
            let participants = watch.participants.lock();
            unpolled.retain(|spelling, _| participants.values().any(|watcher| watcher.document == *spelling));
            watch.is_change_owed.fetch_or(unpolled.contains_key(spelling), SeqCst);
        }
    }

    pub(in crate::gms) fn note_any_change(&self) {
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
    Watching { watch, number, polls, changes, answered: 0, sighting: None, doubt: None }
}
