//! A subscription in the store, and going on from there in another process.
//!
//! It is written when a SUBSCRIBE is accepted, and not for a NOTIFY. So the record reserves a run of
//! `CSeq` numbers, and whoever resumes it takes all that the subscriber was told to be in doubt.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{Reason, Subscription};
use crate::config::Snapshot;
use crate::format::clock::Timestamp;
use crate::group::Identity;
use crate::sip::dialog::{self, Dialog};
use crate::sip::message::Reply;
use crate::sip::notifier::Notifier;
use crate::sip::notifier::entry::Entry;
use crate::sip::notifier::keeper::Keeper;
use crate::sip::notifier::resource_list::ResourceList;
use crate::sip::notifier::subscriber::{Credentials, KeptCredentials};
use crate::sip::privacy::Privacy;
use crate::sip::transport::Incoming;
use crate::store::KeptSubscription;
use crate::xcap::diff::{State, States, Trace};

/// How many `CSeq` numbers one write reserves.
pub const SEQUENCE_STEP: u32 = 10_000;
/// RFC 3261 section 8.1.1.5 allows no number from 2^31.
const LAST_RESUMABLE: u32 = (1 << 31) - 100 * SEQUENCE_STEP;
/// A subscriber is not told of an end that is longer ago.
const FORGOTTEN: Duration = Duration::from_hours(1);

/// The `CSeq` numbers that are this process's to use.
#[derive(Clone, Copy)]
pub struct Reservation {
    /// What the store had for the subscription when it first became ours.
    first: u32,
    last: u32,
}

/// Its field names are part of the store's format.
#[derive(Serialize, Deserialize)]
struct Record {
    dialog: dialog::State,
    event_id: Option<String>,
    credentials: KeptCredentials,
    privacy: Option<Box<Privacy>>,
    subscriber: Identity,
    entries: Vec<Arc<str>>,
    /// In a subscription to bindings, whose they are.
    bound_user: Option<Identity>,
    wants_patches: bool,
    expires: Timestamp,
    /// What the subscriber may have known of when this was written.
    known: BTreeMap<Arc<str>, Trace>,
}

/// Refuses a request that the subscription would refuse for who sends it, so that it is not moved in vain.
pub fn vet(row: &KeptSubscription, incoming: &Incoming, snapshot: Arc<Snapshot>) -> Result<(), Reply> {
    let record = serde_json::from_str::<Record>(&row.content).ok();
    let record = record.filter(|record| record.dialog.has(&incoming.request)).ok_or_else(Reply::no_dialog)?;
    if record.dialog.has_passed(&incoming.request) {
        return Err(Reply::out_of_order());
    }
    let credentials = Credentials::from(record.credentials);
    if !credentials.is_by_token() {
        credentials.coming_from(incoming).authenticate(snapshot)?;
    }
    Ok(())
}

/// Goes on, from `start`, with a subscription that this node has just taken.
pub fn resume(notifier: &Arc<Notifier>, keeper: &Keeper, row: &KeptSubscription, start: Instant) {
    let record = serde_json::from_str::<Record>(&row.content)
        .inspect_err(|cause| tracing::error!(%cause, "a kept subscription is damaged, and is dropped"));
    let Some(record) = record.ok().filter(|record| Timestamp::now() < record.expires + FORGOTTEN) else {
        return drop(keeper.write(&row.tag.as_str().into(), None));
    };
    let (snapshot, registration) =
        (notifier.live.snapshot(), notifier.registry.resume(&row.tag, row.sequence, &record.subscriber));
    let dialog = Dialog::resume(record.dialog, row.sequence, &notifier.transport);
    let credentials = Credentials::from(record.credentials);
    let mut subscription =
        Subscription::new(notifier.clone(), registration, dialog, credentials, record.subscriber);

    let entries = match record.bound_user {
        Some(user) => ResourceList::of_bindings(user).entries,
        None => record.entries.iter().map(|sel| Arc::new(Entry::parse_kept(sel, &snapshot))).collect(),
    };
    // An entry that was pending may have come into being since, and gone again.
    let possible = entries.iter().filter_map(|entry| Some((entry.sel.clone(), entry.trace(&snapshot)?)));
    let known: States =
        possible.chain(record.known).map(|(sel, trace)| (sel, State::Doubtful(trace))).collect();
    subscription.resolved.states = Arc::new(known);
    subscription.delivery.resume(subscription.resolved.states.clone());
    subscription.list = ResourceList { entries, wants_patches: record.wants_patches };

    let reserved = row.sequence.saturating_add(SEQUENCE_STEP);
    subscription.reservation = Some(Reservation { first: reserved, last: reserved });
    (subscription.event_id, subscription.privacy, subscription.resting_until) =
        (record.event_id, record.privacy, start);
    subscription.expiry = if row.sequence < LAST_RESUMABLE {
        (Instant::now() + record.expires.since(Timestamp::now()).min(FORGOTTEN), Reason::Expired)
    } else {
        (Instant::now(), Reason::Undeliverable)
    };
    subscription.registration.mailbox.open().has_new_trust = true;
    notifier.dialogs.spawn(subscription.run());
}

impl Subscription {
    /// Has it written to the store, if subscriptions are kept. The future need not be polled.
    pub(super) fn save(&mut self) -> OptionFuture<impl Future<Output = ()> + use<>> {
        let Some(keeper) = &self.notifier.keeper else { return None.into() };
        let reservation = self.reservation.get_or_insert(Reservation { first: 0, last: 0 });
        reservation.last =
            reservation.last.saturating_add(1).max(self.dialog.local_sequence.saturating_add(SEQUENCE_STEP));
        let known = self.delivery.told().iter().chain(self.resolved.states.iter());
        let record = Record {
            dialog: self.dialog.save(),
            event_id: self.event_id.clone(),
            credentials: self.credentials.to_keep(),
            privacy: self.privacy.clone(),
            subscriber: self.subscriber.clone(),
            entries: self.list.entries.iter().map(|entry| entry.sel.clone()).collect(),
            bound_user: self.list.bound_user().cloned(),
            wants_patches: self.list.wants_patches,
            expires: Timestamp::now() + self.expiry.0.duration_since(Instant::now()),
            known: known.map(|(sel, state)| (sel.clone(), state.trace())).collect(),
        };
        let content = serde_json::to_string(&record).ok();
        content.map(|content| keeper.write(&self.registration.tag, Some((reservation.last, content)))).into()
    }

    /// Reserves more numbers well before the last is used.
    pub(super) fn save_if_numbers_run_low(&mut self) {
        if self.reservation.is_some_and(|reserved| {
            reserved.last.saturating_sub(self.dialog.local_sequence) < SEQUENCE_STEP / 2
        }) {
            drop(self.save());
        }
    }

    /// Nothing else in the record would show that the subscriber knows of a new group in a collection.
    pub(super) async fn save_if_collection_grew(&mut self, before: &States) {
        let is_kept_collection =
            self.reservation.is_some() && self.list.entries.iter().any(|entry| entry.is_collection());
        if is_kept_collection
            && self.resolved.states.keys().any(|sel| !before.contains_key(sel) && !self.list.names(sel))
        {
            self.save().await;
        }
    }

    pub(super) async fn unkeep(&mut self) {
        if let Some(keeper) = self.notifier.keeper.as_ref().filter(|_| self.reservation.take().is_some()) {
            keeper.write(&self.registration.tag, None).await;
        }
    }

    /// Whether the store has all that another process needs to go on with it.
    pub(super) fn is_kept(&self) -> bool {
        self.reservation.is_some()
            && self.notifier.keeper.as_ref().is_some_and(|keeper| !keeper.is_behind(&self.registration.tag))
    }

    /// Whether another node is known to have taken it.
    pub(super) fn has_moved(&self) -> bool {
        let handed_over = self.registration.mailbox.open().handed_over;
        self.reservation.zip(handed_over).is_some_and(|(reserved, sequence)| sequence >= reserved.first)
    }

    /// Asks whether it is still this node's to act on.
    pub(super) async fn is_still_ours(&mut self) -> bool {
        if let Some(keeper) = self.notifier.keeper.as_ref().filter(|_| self.reservation.is_some()) {
            keeper.hear_of_handovers().await;
        }
        !self.has_moved()
    }

    /// Leaves it to another process, without a word to the subscriber.
    pub(super) fn let_go(&mut self) {
        for incoming in self.registration.withdraw() {
            self.notifier.handle_again(incoming);
        }
    }
}
