//! Earlier versions of groups. The commit that replaces or deletes a version also keeps it here.
//!
//! Each group's versions are numbered, and each has the sum of the sizes up to its own. So one
//! statement drops what is beyond either limit. A version is kept as its difference from the next one.

use serde::{Deserialize, Serialize};

use super::body::{self, Difference, content};
use super::record::{Change, Record};
use super::row::Row;
use super::sql::{Parameter, Statement, text};
use super::{Store, StoreError};
use crate::format::clock::Timestamp;
use crate::group::{Group, GroupId, HomePath, Identity};

pub(super) const TABLE: &str = "versions";

macro_rules! versions {
    ($filter:literal) => {
        concat!(
            "SELECT 'versions', id, etag, owner, name, modified, content, ",
            "CAST(number AS TEXT) || ' ' || CAST(head AS TEXT) || ' ' || CAST(tail AS TEXT) || ' ' || note FROM versions ",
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

/// The current version, which is in `documents`, has the number 0 here.
const OF_GROUP: &str = concat!(
    versions!("WHERE id = $1"),
    " UNION ALL SELECT 'versions', id, etag, owner, name, modified, ",
    content!(),
    ", '0 0 0 ' || note FROM documents WHERE id = $1"
);
const KEEP: &str = append!(
    "CAST($2 AS BIGINT) + octet_length(note)",
    ", etag, owner, name, modified, CAST($3 AS BIGINT), CAST($4 AS BIGINT), note, $5 FROM documents WHERE id = $1 AND etag = $6"
);
const ADD: &str = append!(
    "CAST($2 AS BIGINT)",
    ", $3, $4, $5, CAST($6 AS BIGINT), CAST($7 AS BIGINT), CAST($8 AS BIGINT), $9, $10"
);
/// The last version with a document stays, however large it is.
const PRUNE: &str = "
    DELETE FROM versions WHERE id = $1 AND EXISTS (
        SELECT 1 FROM (SELECT number AS newest, upto AS total FROM versions WHERE id = $1 ORDER BY number DESC LIMIT 1) AS last
        WHERE versions.number <= newest - $2 OR (versions.upto < total AND total - versions.upto + versions.bytes > $3))";
const EMPTY_JOURNAL: &str = "UPDATE documents SET content = $1 WHERE id = $2 AND etag = $3";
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
    text: Difference,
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
        let Some(old) = change.old.as_ref().and_then(|old| old.document.as_ref()) else { return Vec::new() };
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
        let keeping = (kept > 0).then(|| {
            let [_, next] = change.groups();
            let Difference { head, middle, tail } =
                Difference::of(old.group.text(), next.map_or("", Group::text));
            (
                KEEP,
                vec![
                    id(),
                    number(middle.len()),
                    number(head),
                    number(tail),
                    middle.into(),
                    text(old.etag.as_str()),
                ],
            )
        });
        let pruning = (PRUNE, vec![id(), number(kept), number(self.bytes)]);
        keeping.into_iter().chain(is_deleted.then(|| deletion().into_statement())).chain([pruning]).collect()
    }
}

fn number(value: usize) -> Parameter<'static> {
    Parameter::Integer(value.try_into().unwrap_or(i64::MAX))
}

impl PastVersion {
    pub(super) fn decode(
        Row { id, etag, owner, name, number: modified, content, extra, .. }: Row,
    ) -> Result<Self, StoreError> {
        let read = || {
            let [number, head, tail, note] = extra.splitn(4, ' ').collect::<Vec<_>>().try_into().ok()?;
            let text = Difference {
                head: head.parse().ok()?,
                middle: if number == "0" { body::unfold(content)?.0 } else { content },
                tail: tail.parse().ok()?,
            };
            let path =
                owner.and_then(|owner| Some(HomePath { owner: owner.parse().ok()?, name: name?.into() }));
            Some(Self {
                id: id.parse().ok()?,
                number: number.parse().ok()?,
                time: Timestamp(modified),
                note: serde_json::from_str(note).ok(),
                document: path.map(|path| PastDocument { etag, path, text }),
            })
        };
        read().ok_or_else(|| StoreError::Unavailable(format!("the history of {id} is damaged")))
    }

    /// The text of the last of these versions, which are the newest of a group's history.
    pub fn text_of_last(versions: &[Self]) -> Result<String, StoreError> {
        let mut documents = versions.iter().filter_map(|version| version.document.as_ref());
        let text = documents.try_fold(String::new(), |next, document| document.text.apply(&next));
        text.ok_or_else(|| StoreError::Unavailable("the history is damaged".into()))
    }

    /// Adds it after its group's last.
    pub(super) fn into_statement(self) -> Statement<'static> {
        let (etag, owner, name, Difference { head, middle, tail }) = self
            .document
            .map(|it| (it.etag, it.path.owner.to_string(), it.path.name, it.text))
            .unwrap_or_default();
        let (id, time, note) = (
            text(self.id.as_str()),
            Parameter::Integer(self.time.0),
            Retention::ALL.column(self.note.as_ref()),
        );
        (
            ADD,
            vec![
                id,
                number(middle.len()),
                etag.into(),
                owner.into(),
                text(&name),
                time,
                number(head),
                number(tail),
                note,
                middle.into(),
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
        // The earlier text of a large group is there until its journal has been folded into it.
        if let Some(document) =
            self.record(id).await?.and_then(Record::into_document).filter(|it| it.edits.is_some())
        {
            let (sql, parameters) = body::write(&document);
            let emptying =
                (EMPTY_JOURNAL, [body::EMPTY_JOURNAL, id.as_str(), document.etag.as_str()].map(text).into());
            self.backend
                .commit(
                    Vec::new(),
                    vec![emptying, (sql, parameters.into_iter().map(Parameter::into_owned).collect())],
                )
                .await?;
        }
        self.backend.scrub().await.map(|()| has_forgotten)
    }
}
