//! Durable storage of groups.
//!
//! A group ID names at most one [`Record`]: a document, the marks on a group that the fronted GMS
//! holds, or the intent that reserves the ID while a temporary group is formed or dissolved. Every write is a compare-and-swap on a record's ETag and
//! is on disk before it returns, so callers need no lock across what they compute or whom they call.
//! One commit can change any number of records, of any kinds.

mod bindings;
mod body;
#[cfg(feature = "cli")]
mod bulk;
mod cache;
mod configurations;
mod format;
mod history;
mod leases;
#[cfg(feature = "postgres")]
mod postgres;
mod record;
mod revalidation;
mod row;
#[cfg(feature = "cli")]
mod scratch;
mod secrets;
mod sql;
#[cfg(feature = "sqlite")]
mod sqlite;
mod subscriptions;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::broadcast;

pub use bindings::Binding;
#[cfg(feature = "cli")]
pub use bulk::{Batch, Item, scan_backup};
pub use cache::Event;
pub use configurations::{ConfigurationChange, StoredConfiguration};
pub use history::{Note, PastVersion, Retention};
pub use leases::Lease;
#[cfg(feature = "postgres")]
pub use postgres::{Host, PostgresSettings};
pub use record::{
    Change, Document, GroupKey, Intent, KeptRegroup, KeyTerms, Kind, Marks, Pending, Placement, Placements,
    Record, RegroupTerms, Removal, Site, Stage,
};
#[cfg(feature = "cli")]
pub use scratch::Scratch;
pub use sql::Select;
pub use subscriptions::{KeptSubscription, LEASE, Node};

use crate::bounds::offload::offload;
use crate::format::clock::Timestamp;
use crate::group::{Address, GroupId, HomePath, Identity};
use crate::stale::StaleReads;
use crate::xcap::ETag;
use crate::xcap::refusal::Refusal;
use cache::Cache;
use revalidation::Revalidator;
use row::Row;
use sql::{Statement, Statements};

/// How long a request waits for a database that is reached over the network.
const PATIENCE: Duration = Duration::from_secs(4);

#[derive(Debug, Clone, PartialEq)]
pub struct StoreSettings {
    pub location: Location,
    pub cache_bytes: usize,
    pub history: Retention,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Location {
    #[cfg(feature = "sqlite")]
    Sqlite(PathBuf),
    #[cfg(feature = "postgres")]
    Postgres(Box<PostgresSettings>),
}

/// In what capacity a store is opened.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// To serve requests. A SQLite file has one server at a time.
    Server,
    /// For an operator's command, beside a server or without one.
    Command,
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum StoreError {
    #[error("a record changed, or its address was taken, while it was being written")]
    Raced,
    #[error("the store is full: {0}")]
    Full(String),
    #[error("{0}")]
    Unavailable(String),
    /// It will stay unavailable until somebody changes it or the settings.
    #[error("{0}")]
    Unusable(String),
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Raced => Self::Overloaded("the document is being changed too often"),
            StoreError::Full(_) => Self::StoreFull,
            StoreError::Unavailable(_) | StoreError::Unusable(_) => Self::StoreUnavailable,
        }
    }
}

/// A database.
trait Backend: Send + Sync {
    /// The rows that match, all from one moment.
    fn select(&self, select: Select) -> BoxFuture<'_, Result<Vec<Row>, StoreError>>;
    fn query(&self, statement: Statement<'static>) -> BoxFuture<'_, Result<Vec<Row>, StoreError>>;
    fn count(&self) -> BoxFuture<'_, Result<i64, StoreError>>;
    /// Makes all of the changes durable or none, and tells the cache. Each statement `beside` them
    /// is part of the same transaction, and has lost a race unless it changes a row.
    fn commit(
        &self,
        changes: Vec<Change>,
        beside: Vec<Statement<'static>>,
    ) -> BoxFuture<'_, Result<(), StoreError>>;
    /// Runs them all in one transaction, however long that takes.
    fn commit_batch(&self, statements: Statements) -> BoxFuture<'_, Result<(), StoreError>>;
    /// Runs statements in one transaction, and says of each whether it has changed a row.
    fn execute(&self, statements: Vec<Statement<'static>>) -> BoxFuture<'_, Result<Vec<bool>, StoreError>>;
    /// What makes other processes look at a group again.
    fn announcement(&self, id: &GroupId) -> Statement<'static>;
    /// Overwrites what has been deleted, as far as it can.
    fn scrub(&self) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(std::future::ready(Ok(())))
    }
    /// Ends what it does in the background.
    fn close(&self);
}

#[derive(Clone)]
pub struct Store {
    backend: Arc<dyn Backend>,
    cache: Arc<Cache>,
    settings: Arc<StoreSettings>,
    revalidator: Arc<Revalidator>,
    is_shared: bool,
    stale_for: Option<Duration>,
    stale_reads: Arc<StaleReads>,
}

/// What a directory says of a document.
pub struct Listing {
    pub path: HomePath,
    pub etag: ETag,
    pub modified: Timestamp,
    pub bytes: usize,
}

/// A document for a reader.
pub struct Reading {
    pub document: Option<Arc<Document>>,
    /// How old it may be, if it comes from the cache because the database is down.
    pub age: Option<Duration>,
}

impl Store {
    /// Opens the store, and creates it if it does not exist.
    pub async fn open(settings: &StoreSettings, access: Access) -> Result<Self, StoreError> {
        let cache = Arc::new(Cache::new(settings.cache_bytes));
        let (backend, is_shared, stale_for): (Arc<dyn Backend>, _, _) = match settings.location {
            #[cfg(feature = "sqlite")]
            Location::Sqlite(ref path) => (
                Arc::new(sqlite::Sqlite::open(path.clone(), access, cache.clone(), settings.history).await?),
                false,
                None,
            ),
            #[cfg(feature = "postgres")]
            Location::Postgres(ref database) => (
                Arc::new(postgres::Postgres::open(database, access, cache.clone(), settings.history).await?),
                true,
                database.stale_for,
            ),
        };
        Ok(Self {
            backend,
            cache,
            settings: settings.clone().into(),
            revalidator: Arc::default(),
            is_shared,
            stale_for,
            stale_reads: Arc::default(),
        })
    }

    /// Opens the store only if it exists and has today's format, so that nothing is created or changed.
    #[cfg(feature = "cli")]
    pub async fn open_as_it_is(settings: &StoreSettings) -> Result<Option<Self>, StoreError> {
        let is_current = match &settings.location {
            Location::Sqlite(path) => sqlite::is_current(path)?,
            Location::Postgres(database) => postgres::is_current(database).await?,
        };
        Ok(if is_current { Some(Self::open(settings, Access::Command).await?) } else { None })
    }

    /// Whether other nodes may be serving from it too.
    pub fn is_shared(&self) -> bool {
        self.is_shared
    }

    /// The folder of its file, if it is in one.
    pub fn folder(&self) -> Option<&Path> {
        match self.settings.location {
            #[cfg(feature = "sqlite")]
            Location::Sqlite(ref path) => path.parent(),
            #[cfg(feature = "postgres")]
            Location::Postgres(_) => None,
        }
    }

    /// The document at an address, as of a moment after this call began.
    pub async fn document(&self, address: &Address) -> Result<Option<Arc<Document>>, StoreError> {
        let is_current = self.cache.is_current();
        match self.cache.get(address) {
            Some(cached) if is_current => Ok(Some(cached)),
            cached => Box::pin(self.fetch_document(address, cached)).await,
        }
    }

    /// Likewise, but with `stale_for`, what is cached will do while the database is down.
    pub async fn document_to_read(&self, address: &Address) -> Result<Reading, StoreError> {
        if let Some(reading) = self.in_outage(address) {
            return Ok(reading);
        }
        match self.document(address).await {
            Ok(document) => Ok(Reading { document, age: None }),
            Err(failure) => self.stale(address).ok_or(failure),
        }
    }

    /// Whether the database is known to be down.
    pub fn is_down(&self) -> bool {
        self.cache.is_down()
    }

    pub fn down_since(&self) -> Option<Timestamp> {
        self.cache.down_since()
    }

    /// What a reader gets, if the database is known to be down.
    pub fn in_outage(&self, address: &Address) -> Option<Reading> {
        self.cache.is_down().then(|| self.stale(address))?
    }

    fn stale(&self, address: &Address) -> Option<Reading> {
        let age = self.stale_for.and_then(|stale_for| self.cache.age().filter(|age| *age <= stale_for))?;
        Some(Reading { document: Some(self.cache.get(address)?), age: Some(age) })
    }

    pub fn stale_for(&self) -> Option<Duration> {
        self.stale_for
    }

    pub fn stale_reads(&self) -> &StaleReads {
        &self.stale_reads
    }

    /// How long a request may wait for it in all, if it may fall silent.
    pub fn patience(&self) -> Option<Duration> {
        self.is_shared.then_some(PATIENCE)
    }

    /// Ends its background work.
    pub fn close(&self) {
        self.backend.close();
    }

    /// Whatever holds a group ID.
    pub async fn record(&self, id: &GroupId) -> Result<Option<Record>, StoreError> {
        let cached = self.cache.get(&Address::Id(id.clone()));
        self.fetch(|known| Select::Holding(id.clone(), known), cached).await
    }

    async fn fetch_document(
        &self,
        address: &Address,
        cached: Option<Arc<Document>>,
    ) -> Result<Option<Arc<Document>>, StoreError> {
        if let Some(document) = cached.as_ref().filter(|_| self.is_shared)
            && self.revalidator.is_current(&self.backend, document).await?
        {
            return Ok(cached);
        }
        Ok(self
            .fetch(|known| Select::Document(address.clone(), known), cached)
            .await?
            .and_then(Record::into_document))
    }

    async fn fetch(
        &self,
        select: impl FnOnce(Option<ETag>) -> Select,
        cached: Option<Arc<Document>>,
    ) -> Result<Option<Record>, StoreError> {
        let epoch = self.cache.epoch();
        let known = cached.as_ref().map(|document| document.etag.clone());
        let row = self.backend.select(select(known)).await?.pop();
        match cached {
            Some(unchanged) if row.as_ref().is_some_and(|row| unchanged.etag.as_str() == row.etag) => {
                return Ok(Some(Record::Document(unchanged)));
            }
            Some(outdated) => self.cache.forget(&outdated),
            None => {}
        }
        let Some(row) = row else { return Ok(None) };
        let record = decode(vec![row]).await?.pop();
        if let Some(Record::Document(document)) = &record {
            self.cache.fill(document, epoch);
        }
        Ok(record)
    }

    /// The records that match, all from one moment, in the order of their IDs.
    pub async fn records(&self, select: Select) -> Result<Vec<Record>, StoreError> {
        let mut records = decode(self.backend.select(select).await?).await?;
        records.sort_by(|a, b| a.id().cmp(b.id()));
        Ok(records)
    }

    /// An owner's groups, in the order of their IDs. It reads none of them.
    pub async fn directory(&self, owner: &Identity) -> Result<Vec<Listing>, StoreError> {
        let mut rows = self.backend.select(Select::TagsOf(owner.clone())).await?;
        rows.sort_by(|a, b| a.id.cmp(&b.id));
        let listing = |row: Row| {
            let path = HomePath { owner: owner.clone(), name: row.name?.into() };
            Some(Listing {
                path,
                etag: ETag::parse(&row.etag)?,
                modified: Timestamp(row.number),
                bytes: row.content.parse().ok()?,
            })
        };
        Ok(rows.into_iter().filter_map(listing).collect())
    }

    /// The documents that a select of tags lists, in the order of their IDs. Only those that are
    /// not cached are read and parsed.
    pub async fn documents(&self, tags: Select) -> Result<Vec<Arc<Document>>, StoreError> {
        let mut documents = Vec::new();
        for row in self.backend.select(tags).await? {
            let Ok(address) = row.id.parse().map(Address::Id) else { continue };
            match self.cache.get(&address).filter(|cached| cached.etag.as_str() == row.etag) {
                Some(cached) => documents.push(cached),
                None => documents.extend(self.fetch_document(&address, None).await?),
            }
        }
        documents.sort_by(|a, b| a.id().cmp(b.id()));
        Ok(documents)
    }

    /// The IDs of the groups that are `wanted`, in order. It reads no document, and a page at a time.
    pub async fn ids(&self, wanted: impl Fn(&GroupId) -> bool) -> Result<Vec<GroupId>, StoreError> {
        let (mut ids, mut last) = (Vec::new(), Some(String::new()));
        while let Some(after) = last {
            let mut page = self.backend.select(Select::TagsAfter(after)).await?;
            ids.extend(page.iter().filter_map(|row| row.id.parse().ok()).filter(&wanted));
            last = page.pop().map(|row| row.id);
        }
        Ok(ids)
    }

    pub async fn count_regroups(&self) -> Result<i64, StoreError> {
        self.number((sql::COUNT_REGROUPS, Vec::new())).await
    }

    /// The number of documents.
    pub async fn count(&self) -> Result<i64, StoreError> {
        self.backend.count().await
    }

    /// Makes all of the changes durable, or none. After [`StoreError::Unavailable`] it is not known which.
    pub async fn commit(&self, changes: Vec<Change>) -> Result<(), StoreError> {
        self.backend.commit(changes, Vec::new()).await
    }

    /// The result of a statement that counts.
    async fn number(&self, statement: Statement<'static>) -> Result<i64, StoreError> {
        Ok(self.backend.query(statement).await?.pop().map_or(0, |row| row.number))
    }

    /// Announcements of changes to documents, whoever makes them.
    pub fn events(&self) -> broadcast::Receiver<Event> {
        self.cache.events()
    }

    /// A number that moves with each write to groups: before ours returns, and when another's is heard of.
    pub fn progress(&self) -> u64 {
        self.cache.epoch()
    }

    /// Tells every other process that a group has changed somewhere else than in the store.
    pub async fn announce(&self, id: &GroupId) -> Result<(), StoreError> {
        self.backend.execute(vec![self.backend.announcement(id)]).await.map(drop)
    }

    pub fn cached_bytes(&self) -> u64 {
        self.cache.bytes()
    }
}

async fn decode(rows: Vec<Row>) -> Result<Vec<Record>, StoreError> {
    let bytes = rows.iter().map(|row| row.content.len()).sum();
    let decoded = offload(bytes, || rows.into_iter().map(Row::decode).collect()).await;
    decoded.unwrap_or_else(|refusal| Err(StoreError::Unavailable(refusal.to_string())))
}
