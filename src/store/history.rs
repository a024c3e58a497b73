//! Earlier versions of groups. The commit that replaces or deletes a version also copies it here.
//!
//! Each group's versions are numbered, and each has the sum of the sizes up to its own. So one
//! statement drops what is beyond either limit.

use serde::{Deserialize, Serialize};

use super::record::{Change, Kind, Record, Row};
use super::sql::{Parameter, Statement, text};
use super::{Store, StoreError};
use crate::clock::Timestamp;
use crate::group::{GroupId, HomePath, Identity};

pub(super) const TABLE: &str = "versions";

/// The current version, which is in `documents`, has the number 0 here.
macro_rules! versions {
    ($filter:literal, $current:literal) => {
        concat!(
            "SELECT 'versions', id, etag, owner, name, modified, content, CAST(number AS TEXT) || ' ' || note FROM versions ",
            $filter,
            " UNION ALL SELECT 'versions', id, etag, owner, name, modified, ",
            $current,
            ", '0 ' || note FROM documents ",
            $filter
        )
    };
}
pub(super) use versions;

macro_rules! append {
    ($bytes:literal, $rest:literal) => {
        concat!(
            "INSERT INTO versions SELECT CAST($1 AS TEXT), COALESCE((SELECT max(number) FROM versions WHERE id = $1), 0) + 1, ",
            "COALESCE((SELECT upto FROM versions WHERE id = $1 ORDER BY number DESC LIMIT 1), 0) + ",
            $bytes,
            ", ",
            $bytes,
            $rest
        )
    };
}

const OF_GROUP: &str = versions!("WHERE id = $1", "content");
const KEEP: &str = append!(
    "octet_length(content)",
    ", etag, owner, name, modified, note, content FROM documents WHERE id = $1 AND etag = $2"
);
const ADD: &str = append!("CAST($2 AS BIGINT)", ", $3, $4, $5, CAST($6 AS BIGINT), $7, $8");
/// The last version with a document stays, however large it is.
const PRUNE: &str = "
    DELETE FROM versions WHERE id = $1 AND EXISTS (
        SELECT 1 FROM (SELECT number AS newest, upto AS total FROM versions WHERE id = $1 ORDER BY number DESC LIMIT 1) AS last
        WHERE versions.number <= newest - $2 OR (versions.upto < total AND total - versions.upto + versions.bytes > $3))";
const PURGE: &str = "DELETE FROM versions WHERE id = $1";
const PURGE_NOTE: &str = "UPDATE documents SET note = '' WHERE id = $1 AND note <> ''";

/// How much of each group's history is kept.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Retention {
    /// The current version counts as one, as does a deletion.
    pub versions: usize,
    pub bytes: usize,
}

/// Who made a version, and what that did to the list. Its field names are part of the store's format.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Note {
    pub action: String,
    pub by: Option<String>,
    pub peer: Option<String>,
    /// `None` for a group's first version, whose members have all come with it.
    pub added: Option<Vec<Identity>>,
    pub removed: Vec<Identity>,
}

#[derive(Debug, Clone)]
pub struct PastVersion {
    pub id: GroupId,
    /// 0 is the current one.
    pub number: u64,
    pub time: Timestamp,
    /// `None` if it was made before history was kept, or has been purged.
    pub note: Option<Note>,
    /// `None` is the group's deletion.
    pub document: Option<PastDocument>,
}

#[derive(Debug, Clone)]
pub struct PastDocument {
    pub etag: String,
    pub path: HomePath,
    pub text: String,
}

impl Retention {
    pub const ALL: Self = Self { versions: usize::MAX, bytes: usize::MAX };

    /// What stands in a row for a note.
    pub(super) fn column(self, note: Option<&Note>) -> Parameter<'static> {
        note.filter(|_| self.versions > 0)
            .map(|note| serde_json::json!(note).to_string())
            .unwrap_or_default()
            .into()
    }

    /// What must run before a change, so that the version that it ends is kept.
    pub(super) fn statements(self, change: &Change) -> Vec<Statement<'static>> {
        let Some(old) = change.old.as_ref().filter(|old| old.kind == Kind::Document) else {
            return Vec::new();
        };
        let (id, is_deleted) =
            (|| text(change.id.as_str()), change.new.as_ref().and_then(Record::document).is_none());
        let kept = if is_deleted { self.versions } else { self.versions.saturating_sub(1) };
        let deletion = || PastVersion {
            id: change.id.clone(),
            number: 0,
            time: Timestamp::now(),
            note: change.note.clone(),
            document: None,
        };
        let keeping = (kept > 0).then(|| (KEEP, vec![id(), text(old.etag.as_str())]));
        let pruning = (PRUNE, vec![id(), number(kept), number(self.bytes)]);
        keeping.into_iter().chain(is_deleted.then(|| deletion().into_statement())).chain([pruning]).collect()
    }
}

fn number(value: usize) -> Parameter<'static> {
    Parameter::Integer(value.try_into().unwrap_or(i64::MAX))
}

impl PastVersion {
    pub(super) fn decode(
        Row { id, etag, owner, name, modified, content, extra, .. }: Row,
    ) -> Result<Self, StoreError> {
        let read = || {
            let (number, note) = extra.split_once(' ')?;
            let path =
                owner.and_then(|owner| Some(HomePath { owner: owner.parse().ok()?, name: name?.into() }));
            Some(Self {
                id: id.parse().ok()?,
                number: number.parse().ok()?,
                time: Timestamp(modified),
                note: serde_json::from_str(note).ok(),
                document: path.map(|path| PastDocument { etag, path, text: content }),
            })
        };
        read().ok_or_else(|| StoreError::Unavailable(format!("the history of {id} is damaged")))
    }

    /// Adds it after its group's last.
    pub(super) fn into_statement(self) -> Statement<'static> {
        let (etag, owner, name, content) = self
            .document
            .map(|it| (it.etag, it.path.owner.to_string(), it.path.name.into(), it.text))
            .unwrap_or_default();
        let (id, bytes, time) =
            (text(self.id.as_str()), number(content.len()), Parameter::Integer(self.time.0));
        let (etag, owner, name): (String, String, String) = (etag, owner, name);
        (
            ADD,
            vec![
                id,
                bytes,
                etag.into(),
                owner.into(),
                name.into(),
                time,
                Retention::ALL.column(self.note.as_ref()),
                content.into(),
            ],
        )
    }
}

impl Store {
    /// A group's versions, the newest first.
    pub async fn history(&self, id: &GroupId) -> Result<Vec<PastVersion>, StoreError> {
        let rows = self.backend.query((OF_GROUP, vec![text(id.as_str())])).await?;
        let mut versions = rows.into_iter().map(PastVersion::decode).collect::<Result<Vec<_>, _>>()?;
        versions.sort_by_key(|version| (version.number != 0, std::cmp::Reverse(version.number)));
        Ok(versions)
    }

    /// Forgets all but a group's current document, and says whether there was anything to forget.
    pub async fn purge_history(&self, id: &GroupId) -> Result<bool, StoreError> {
        let statements = [PURGE, PURGE_NOTE].map(|sql| (sql, vec![text(id.as_str())]));
        let has_forgotten = self.backend.execute(statements.into()).await?.contains(&true);
        self.backend.scrub().await.map(|()| has_forgotten)
    }
}
