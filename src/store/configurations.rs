//! The configuration documents. Like groups, each is written by a compare-and-swap on its ETag.

use super::row::Row;
use super::sql::{Parameter, Statement, text};
use super::{Event, Store, StoreError};
use crate::format::clock::Timestamp;
use crate::mcptt::configuration::Configuration;
use crate::mcptt::place::{Folder, Kind, Owner, Path};
use crate::xcap::ETag;

pub(super) const TABLE: &str = "configurations";

macro_rules! configurations {
    ($content:literal, $filter:literal) => {
        concat!(
            "SELECT 'configurations', auid, etag, owner, name, modified, ",
            $content,
            ", CAST(preselected AS TEXT) FROM configurations ",
            $filter
        )
    };
}
pub(super) use configurations;

const AT: &str = configurations!("content", "WHERE auid = $1 AND owner = $2 AND name = $3");
const OF_OWNER: &str = configurations!("''", "WHERE auid = $1 AND owner = $2 LIMIT $3");
const OF_KIND: &str = configurations!("''", "WHERE auid = $1 LIMIT $2");
const COUNT: &str = "SELECT '', '', '', '', '', count(*), '' FROM configurations";
const INSERT: &str = "INSERT INTO configurations (etag, modified, preselected, content, auid, owner, name) VALUES ($1, $2, $3, $4, $5, $6, $7)";
const UPDATE: &str = "
    UPDATE configurations SET etag = $1, modified = $2, preselected = $3, content = $4
    WHERE auid = $5 AND owner = $6 AND name = $7 AND etag = $8";
const DELETE: &str = "DELETE FROM configurations WHERE auid = $1 AND owner = $2 AND name = $3 AND etag = $4";

/// One version of a configuration document. In a list of a folder its text is empty.
#[derive(Debug, Clone)]
pub struct StoredConfiguration {
    pub path: Path,
    pub etag: ETag,
    pub modified: Timestamp,
    pub content: Configuration,
}

/// Replaces the document at `path` if it still has the `old` ETag. `None` is no document.
#[derive(Debug, Clone)]
pub struct ConfigurationChange {
    pub path: Path,
    pub old: Option<ETag>,
    pub new: Option<StoredConfiguration>,
}

impl StoredConfiguration {
    pub fn new(path: Path, content: Configuration) -> Self {
        Self { path, etag: ETag::fresh(), modified: Timestamp::now(), content }
    }

    pub(super) fn decode(
        Row { id, etag, owner, name, number: modified, content, extra, .. }: Row,
    ) -> Result<Self, StoreError> {
        let (Some(kind), Some(etag), Some(owner), Some(name)) =
            (Kind::named(&id), ETag::parse(&etag), owner, name)
        else {
            return Err(StoreError::Unavailable(format!("a document of {id} is damaged")));
        };
        Ok(Self {
            path: Path { kind, owner: Owner::stored(&owner), name: name.into() },
            etag,
            modified: Timestamp(modified),
            content: Configuration { text: content, is_preselected: extra == "1" },
        })
    }
}

impl ConfigurationChange {
    pub fn put(old: Option<ETag>, new: StoredConfiguration) -> Self {
        Self { path: new.path.clone(), old, new: Some(new) }
    }

    pub fn preselects(&self) -> bool {
        self.new.as_ref().is_some_and(|new| new.content.is_preselected)
    }

    pub(super) fn into_statement(self) -> Statement<'static> {
        let sql = match (&self.old, &self.new) {
            (None, _) => INSERT,
            (_, None) => DELETE,
            _ => UPDATE,
        };
        let columns =
            self.new.into_iter().flat_map(|StoredConfiguration { etag, modified, content, .. }| {
                let numbers = [modified.0, content.is_preselected.into()].map(Parameter::Integer);
                [text(etag.as_str())].into_iter().chain(numbers).chain([content.text.into()])
            });
        (sql, columns.chain(key(&self.path)).chain(self.old.map(|old| text(old.as_str()))).collect())
    }
}

fn key(path: &Path) -> [Parameter<'static>; 3] {
    [path.kind.auid(), path.owner.as_str(), &path.name].map(text)
}

impl Store {
    pub async fn configuration(&self, path: &Path) -> Result<Option<StoredConfiguration>, StoreError> {
        self.backend.query((AT, key(path).into())).await?.pop().map(StoredConfiguration::decode).transpose()
    }

    /// At most `limit` documents of a folder, without their text, in the order of their paths.
    pub async fn configurations_in(
        &self,
        folder: &Folder,
        limit: usize,
    ) -> Result<Vec<StoredConfiguration>, StoreError> {
        let (auid, limit) =
            (text(folder.kind.auid()), Parameter::Integer(limit.try_into().unwrap_or(i64::MAX)));
        let statement = match &folder.owner {
            Some(owner) => (OF_OWNER, vec![auid, text(owner.as_str()), limit]),
            None => (OF_KIND, vec![auid, limit]),
        };
        let rows = self.backend.query(statement).await?;
        let mut found = rows.into_iter().map(StoredConfiguration::decode).collect::<Result<Vec<_>, _>>()?;
        found.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(found)
    }

    pub async fn count_configurations(&self) -> Result<i64, StoreError> {
        self.number((COUNT, Vec::new())).await
    }

    /// It is also a lost race if a user would have two pre-selected profiles.
    pub async fn change_configuration(&self, change: ConfigurationChange) -> Result<(), StoreError> {
        let owner = change.path.owner.clone();
        self.backend.commit(Vec::new(), vec![change.into_statement()]).await?;
        self.cache.announce(Event::Configuration(owner));
        Ok(())
    }
}
