//! Hearing of changes to groups in the fronted GMS, which tells nobody.
//!
//! A write through us is known at once. For any other, each watched address gets one conditional GET
//! in each `poll_interval`, however many watch it. A watch says only that something may have changed.
//! What a reader may see of it is for that reader's own GET to show.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::future::OptionFuture;
use http::header::{ETAG, IF_NONE_MATCH};
use http::{HeaderValue, Method, Response, StatusCode};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, sleep_until};

use super::{Fronted, Origin};
use crate::config::{Live, Snapshot};
use crate::gms::holder::partner;
use crate::gms::{Gms, Request};
use crate::group::{Address, Group, GroupId};
use crate::identity::Sender;
use crate::pace::Pace;
use crate::refusal::{Outcome, Refusal};
use crate::throttle::Throttle;
use crate::xcap::{ETag, uri};

/// A GMS that compares strings has a group under one spelling of its address only.
const SPELLINGS: usize = 4;

#[derive(Default)]
pub struct Watches {
    by_address: Mutex<HashMap<Address, Arc<Watch>>>,
    pace: Pace,
}

#[derive(Default)]
struct Watch {
    changes: watch::Sender<()>,
    /// It ends the wait for the next poll.
    hurry: Notify,
    /// It ends the wait for a turn as well.
    has_changed: Notify,
    is_change_owed: AtomicBool,
    known: Mutex<Known>,
}

#[derive(Default, Clone)]
struct Known {
    id: Option<GroupId>,
    /// Document selectors as the GMS spells them, the one that last worked first.
    spellings: Vec<String>,
    /// Whom to poll as, if the GMS refuses `reads_as`.
    reader: Option<Sender>,
    may_reader_read: bool,
}

/// What a poll found, as far as the next must be compared with it.
#[derive(PartialEq)]
struct Version {
    status: StatusCode,
    etag: Option<HeaderValue>,
    content: ETag,
}

/// An address is polled for as long as one of these exists.
pub struct Watching {
    watch: Arc<Watch>,
    changes: watch::Receiver<()>,
}

impl Watching {
    pub async fn changed(&mut self) {
        let _ = self.changes.changed().await;
    }

    /// Offers somebody to poll as. One who `may_read` the group is the better choice.
    pub fn offer_reader(&self, sender: &Sender, may_read: bool) {
        let mut known = self.watch.known.lock();
        if known.reader.is_none() || (may_read && !known.may_reader_read) {
            (known.reader, known.may_reader_read) = (Some(sender.clone()), may_read);
        }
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
            match &watch.known.lock().id {
                Some(known) if known == id => watch.note_change(),
                Some(_) => {}
                None => watch.hurry.notify_one(),
            }
        }
    }

    pub fn note_any_change(&self) {
        self.by_address.lock().values().for_each(|watch| watch.changes.send_replace(()));
    }

    /// Ends a watch that nobody has any more.
    fn release(&self, address: &Address, watch: &Watch) -> bool {
        let mut watches = self.by_address.lock();
        watch.changes.is_closed() && watches.remove(address).is_some()
    }
}

impl Gms {
    /// Watches the fronted group at an address, which the GMS knows as `document`.
    pub fn watch(&self, live: &Arc<Live>, address: &Address, document: &str) -> Watching {
        let mut watches = self.watches.by_address.lock();
        let is_new = !watches.contains_key(address);
        let watch = watches.entry(address.clone()).or_default().clone();
        let mut known = watch.known.lock();
        if known.spellings.len() < SPELLINGS
            && known.spellings.iter().all(|other| uri::decode(other) != uri::decode(document))
        {
            known.spellings.push(document.into());
        }
        if let Address::Id(id) = address {
            known.id = Some(id.clone());
        }
        drop(known);
        let changes = watch.changes.subscribe();
        if is_new {
            tokio::spawn(self.clone().poll(live.clone(), address.clone(), watch.clone()));
        }
        Watching { watch, changes }
    }

    /// The first poll counts as a change, since a reader may have read before it.
    async fn poll(self, live: Arc<Live>, address: Address, watch: Arc<Watch>) {
        let (mut last, mut reloads, mut is_due) = (None, live.reloads(), true);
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
                sleep_until(self.watches.pace.turn(rate)).await;
            };
            tokio::select! {
                () = turn => {}
                () = watch.has_changed.notified() => {}
                () = watch.changes.closed() => {}
            }
            if self.watches.release(&address, &watch) {
                return;
            }
            let is_owed = watch.is_change_owed.swap(false, SeqCst);
            let found = Box::pin(self.fronted(&live.snapshot()).poll(&address, &watch, last.as_ref())).await;
            if found.is_some() || is_owed {
                last = found.or(last);
                self.answers.forget();
                watch.changes.send_replace(());
            }
        }
    }

    /// Makes a change to a fronted group by `writing`, and tells those who watch it, on every node.
    pub(in crate::gms) async fn announcing(
        &self,
        request: Request,
        writing: impl AsyncFnOnce(Request) -> Outcome,
    ) -> Outcome {
        let has_other_nodes = self.store().is_some_and(crate::store::Store::is_shared);
        let (snapshot, document) = (request.snapshot.clone(), request.uri.document().to_owned());
        let Some(address) = request.address.clone().filter(|_| snapshot.sip.is_some()) else {
            return writing(request).await;
        };
        let is_watched = move |gms: &Self| has_other_nodes || !gms.watches.by_address.lock().is_empty();
        let mut id = None;
        // Afterwards there would be nobody to ask which group it was.
        if request.method == Method::DELETE && request.uri.node_selector().is_none() && is_watched(self) {
            id = self.id_of(&snapshot, &address, &document).await;
        }
        let outcome = writing(request).await;
        let status = outcome.as_ref().map_or_else(Refusal::status, Response::status);
        if (status.is_success() || status.is_server_error()) && is_watched(self) {
            let gms = self.clone();
            tokio::spawn(async move {
                let id = if id.is_some() { id } else { gms.id_of(&snapshot, &address, &document).await };
                gms.announce(&address, id).await;
            });
        }
        outcome
    }

    async fn id_of(&self, snapshot: &Snapshot, address: &Address, document: &str) -> Option<GroupId> {
        if let Address::Id(id) = address {
            return Some(id.clone());
        }
        let fronted = self.fronted(snapshot);
        fronted.id_in(&fronted.get_as_ourselves(document).await.ok()?).await
    }

    async fn announce(&self, address: &Address, id: Option<GroupId>) {
        match (id, self.store().filter(|store| store.is_shared())) {
            // This node hears of it too.
            (Some(id), Some(store)) if !store.is_down() && store.announce(&id).await.is_ok() => {}
            (Some(id), _) => self.watches.note_change(&id),
            (None, _) => {
                for (watched, watch) in self.watches.by_address.lock().iter() {
                    if watched == address { watch.note_change() } else { watch.hurry.notify_one() }
                }
            }
        }
    }
}

impl Fronted<'_> {
    /// The version at a watched address, if the GMS answers and it is not the `last`.
    async fn poll(&self, address: &Address, watch: &Watch, last: Option<&Version>) -> Option<Version> {
        let (known, mut answer) = (watch.known.lock().clone(), None);
        for (index, document) in known.spellings.iter().enumerate() {
            let etag = last.and_then(|last| last.etag.as_ref()).filter(|_| index == 0);
            let response = answer.insert(self.get_for_poll(document, etag, known.reader.as_ref()).await?);
            if !matches!(response.status(), StatusCode::NOT_FOUND | StatusCode::GONE) {
                watch.known.lock().spellings.swap(0, index);
                break;
            }
        }
        let response = answer?;
        let content = match response.status().as_u16() {
            200 => ETag::of_content(response.body()),
            401 | 403 | 404 | 410 => {
                watch.known.lock().may_reader_read = false;
                ETag::of_content(&[])
            }
            _ => return None,
        };
        let etag = response.headers().get(ETAG).filter(|_| response.status() == StatusCode::OK).cloned();
        let version = Some(Version { status: response.status(), etag, content })
            .filter(|version| Some(version) != last)?;
        if let Address::Home(_) = address {
            let id = self.id_in(&response).await;
            watch.known.lock().id = id;
        }
        Some(version)
    }

    async fn get_for_poll(
        &self,
        document: &str,
        etag: Option<&HeaderValue>,
        reader: Option<&Sender>,
    ) -> Option<Response<Bytes>> {
        static THROTTLE: Throttle = Throttle::new(1);
        let get = async |sender: &Sender| {
            let mut call = partner::call(self.snapshot, Method::GET, document, &sender.identity);
            call.headers.extend(etag.map(|etag| (IF_NONE_MATCH, etag.clone())));
            self.call(call, Origin::Gateway(sender)).await.ok()
        };
        let response = get(&self.ourselves().ok()?).await?;
        let is_refused = matches!(response.status(), StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
        let Some(reader) = reader.filter(|_| is_refused) else { return Some(response) };
        if THROTTLE.allows(()) {
            tracing::warn!(
                "the fronted server does not let upstream.reads_as read a watched group, so it is polled as one of its subscribers, who may not see every change"
            );
        }
        get(reader).await
    }

    async fn id_in(&self, response: &Response<Bytes>) -> Option<GroupId> {
        let response = Some(response).filter(|response| response.status() == StatusCode::OK)?;
        Some(self.parse(response, Group::foreign).await.ok()?.ok()?.id().clone())
    }
}
