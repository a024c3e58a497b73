//! Parsed documents in memory, and announcements of their changes.
//!
//! A cached document is served without asking the database only under a lease: the backend has
//! looked for changes by other processes within the last [`LEASE`]. Such a process waits that long
//! after its commit, so once it reports success no reader can see what was there before. A backend
//! that never renews the lease has every hit checked against the database's ETag.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quick_cache::sync::DefaultLifecycle;
use quick_cache::{OptionsBuilder, Weighter};
use tokio::sync::broadcast;

use super::{Change, Document, Kind, Record};
use crate::format::clock::Timestamp;
use crate::group::{Address, GroupId, HomePath, Identity};
use crate::mcptt::place::Owner;

pub(super) const LEASE: Duration = Duration::from_millis(250);

#[derive(Debug, Clone)]
pub enum Event {
    /// A group was written, and this is the new version.
    Written(Arc<Document>),
    /// A group was written, perhaps by another node.
    Changed(GroupId),
    Removed(GroupId),
    /// A configuration document of this owner was written or deleted.
    Configuration(Owner),
    /// One of this user's bindings was made, changed or removed.
    Bindings(Identity),
    /// Anything may have changed.
    Unknown,
}

type Weighed<K, V> = quick_cache::sync::Cache<K, V, Footprint>;

pub(super) struct Cache {
    documents: Weighed<GroupId, Arc<Document>>,
    /// Hints only: what they lead to is checked.
    ids: Weighed<HomePath, GroupId>,
    /// Counts changes, so that a row read before one is not cached after it.
    epoch: Mutex<u64>,
    origin: Instant,
    lease_end_ms: AtomicU64,
    events: broadcast::Sender<Event>,
    /// When every change that was committed before it was last known here.
    confirmed: Mutex<Option<Instant>>,
    is_down: AtomicBool,
    down_since: Mutex<Option<Timestamp>>,
    /// A hash of the version that was last heard of, in slots that groups share.
    heard: Box<[AtomicU64]>,
    hasher: foldhash::fast::RandomState,
}

/// Changes that are being committed. Unless that is seen to end, their documents are forgotten.
pub struct CommitGuard<'a> {
    cache: &'a Cache,
    /// Each with what had last been heard of its group.
    changes: Vec<(&'a Change, u64)>,
}

impl CommitGuard<'_> {
    /// Keeps the documents, except where another node's later write was heard of while we waited.
    pub fn disarm(mut self) {
        let cache = self.cache;
        self.changes.retain(|(change, before)| {
            let versions = [change.old.as_ref().map(|old| &old.etag), change.new.as_ref().map(Record::etag)];
            let heard = cache.last_heard(&change.id);
            heard != *before
                && !versions
                    .into_iter()
                    .flatten()
                    .any(|etag| heard == cache.hasher.hash_one(Some(etag.as_str())))
        });
    }
}

impl Drop for CommitGuard<'_> {
    fn drop(&mut self) {
        self.changes.iter().for_each(|(change, _)| self.cache.forget_unless(&change.id, None));
    }
}

#[derive(Clone)]
struct Footprint;

impl Weighter<GroupId, Arc<Document>> for Footprint {
    fn weight(&self, _: &GroupId, document: &Arc<Document>) -> u64 {
        (document.group.footprint() + document.path.name.len() + 320) as u64
    }
}

impl Weighter<HomePath, GroupId> for Footprint {
    fn weight(&self, path: &HomePath, id: &GroupId) -> u64 {
        (path.owner.as_str().len() + path.name.len() + id.as_str().len() + 128) as u64
    }
}

impl Cache {
    pub fn new(bytes: usize) -> Self {
        Self {
            documents: weighed(bytes - bytes / 16, 4096),
            ids: weighed(bytes / 16, 256),
            epoch: Mutex::new(0),
            origin: Instant::now(),
            lease_end_ms: AtomicU64::new(0),
            events: broadcast::Sender::new(1024),
            confirmed: Mutex::new(None),
            is_down: AtomicBool::new(false),
            down_since: Mutex::default(),
            heard: (0..4096).map(|_| AtomicU64::new(0)).collect(),
            hasher: foldhash::fast::RandomState::default(),
        }
    }

    pub fn get(&self, address: &Address) -> Option<Arc<Document>> {
        match address {
            Address::Id(id) => self.documents.get(id),
            Address::Home(path) => {
                self.documents.get(&self.ids.get(path)?).filter(|document| document.path == *path)
            }
        }
    }

    /// Whether the lease holds. Ask before [`Self::get`]: a renewal may follow a [`Self::clear`].
    pub fn is_current(&self) -> bool {
        self.origin.elapsed().as_millis() < self.lease_end_ms.load(Ordering::Acquire).into()
    }

    /// Notes that every change committed before `checked` is known here.
    pub fn renew_lease(&self, checked: Instant) {
        let end = (checked + LEASE - self.origin).as_millis();
        self.lease_end_ms.store(end.try_into().unwrap_or(0), Ordering::Release);
    }

    pub fn epoch(&self) -> u64 {
        *self.epoch.lock()
    }

    /// Keeps a document that was read when the epoch was `read_at`, if it cannot be stale.
    pub fn fill(&self, document: &Arc<Document>, read_at: u64) {
        let epoch = self.epoch.lock();
        if *epoch == read_at {
            self.insert(document);
        }
    }

    /// Takes in changes that this process has committed, in the order of their commits.
    pub fn apply(&self, changes: &[Change]) {
        let mut epoch = self.epoch.lock();
        *epoch += u64::from(!changes.is_empty());
        for change in changes.iter().filter(|change| change.holds_id()) {
            self.documents.remove(&change.id);
            self.announce(match change.new.as_ref().and_then(Record::document) {
                Some(document) => {
                    self.insert(document);
                    Event::Written(document.clone())
                }
                None if matches!(change.new, Some(Record::Marks(_))) => Event::Changed(change.id.clone()),
                None => Event::Removed(change.id.clone()),
            });
        }
        for change in changes.iter().filter(|change| change.kind() == Some(Kind::Key)) {
            self.announce(Event::Changed(change.id.clone()));
        }
    }

    /// Forgets a version that a read has found to be no longer there.
    pub fn forget(&self, outdated: &Document) {
        self.documents.remove_if(outdated.id(), |cached| cached.etag == outdated.etag);
    }

    /// Forgets a document unless it has this ETag.
    pub fn forget_unless(&self, id: &GroupId, etag: Option<&str>) {
        let mut epoch = self.epoch.lock();
        if self.documents.peek(id).is_none_or(|cached| Some(cached.etag.as_str()) != etag) {
            *epoch += 1;
            self.documents.remove(id);
        }
    }

    pub fn guard<'a>(&'a self, changes: &'a [Change]) -> CommitGuard<'a> {
        CommitGuard {
            cache: self,
            changes: changes.iter().map(|change| (change, self.last_heard(&change.id))).collect(),
        }
    }

    /// Takes in that a group now has this ETag, or no document.
    pub fn hear(&self, id: &GroupId, etag: Option<&str>) {
        let version = etag.map_or_else(|| fastrand::u64(..), |etag| self.hasher.hash_one(Some(etag)));
        self.slot(id).inspect(|slot| slot.store(version, Ordering::SeqCst));
        self.forget_unless(id, etag);
    }

    /// Takes in that changes were missed, so that no read or write that is under way is kept.
    pub fn hear_of_anything(&self) {
        self.heard.iter().for_each(|slot| slot.store(fastrand::u64(..), Ordering::SeqCst));
        *self.epoch.lock() += 1;
    }

    fn last_heard(&self, id: &GroupId) -> u64 {
        self.slot(id).map_or(0, |slot| slot.load(Ordering::SeqCst))
    }

    fn slot(&self, id: &GroupId) -> Option<&AtomicU64> {
        self.heard.get(usize::try_from(self.hasher.hash_one(id) % self.heard.len() as u64).ok()?)
    }

    pub fn ids(&self) -> Vec<GroupId> {
        self.documents.iter().map(|(id, _)| id).collect()
    }

    pub fn confirm(&self, checked: Instant) {
        *self.confirmed.lock() = Some(checked);
    }

    /// For how long changes may have gone unnoticed.
    pub fn age(&self) -> Option<Duration> {
        self.confirmed.lock().map(|checked| checked.elapsed())
    }

    pub fn is_down(&self) -> bool {
        self.is_down.load(Ordering::Relaxed)
    }

    /// Notes whether the database is known to be down, and says whether it was.
    pub fn set_down(&self, is_down: bool) -> bool {
        let mut since = self.down_since.lock();
        *since = is_down.then(|| since.unwrap_or_else(Timestamp::now));
        self.is_down.swap(is_down, Ordering::Relaxed)
    }

    pub fn down_since(&self) -> Option<Timestamp> {
        *self.down_since.lock()
    }

    /// Forgets everything, because somebody else has changed something.
    pub fn clear(&self) {
        let mut epoch = self.epoch.lock();
        *epoch += 1;
        self.documents.clear();
        self.announce(Event::Unknown);
    }

    pub fn announce(&self, event: Event) {
        // An error means only that nobody is listening.
        let _ = self.events.send(event);
    }

    pub fn events(&self) -> broadcast::Receiver<Event> {
        self.events.subscribe()
    }

    pub fn bytes(&self) -> u64 {
        self.documents.weight() + self.ids.weight()
    }

    fn insert(&self, document: &Arc<Document>) {
        self.documents.insert(document.id().clone(), document.clone());
        self.ids.insert(document.path.clone(), document.id().clone());
    }
}

fn weighed<K: Eq + std::hash::Hash, V: Clone>(bytes: usize, typical_item: usize) -> Weighed<K, V>
where
    Footprint: Weighter<K, V>,
{
    let items = bytes / typical_item + 1;
    // Few shards, because a document must fit into one.
    match OptionsBuilder::new()
        .shards(8)
        .estimated_items_capacity(items)
        .weight_capacity(bytes as u64)
        .build()
    {
        Ok(options) => Weighed::with_options(
            options,
            Footprint,
            quick_cache::DefaultHashBuilder::default(),
            DefaultLifecycle::default(),
        ),
        Err(_) => Weighed::with_weighter(items, bytes as u64, Footprint),
    }
}
