//! The statements that every backend runs. Values are always parameters.
//!
//! SQLite numbers parameters in the order in which they first appear, so they appear in order.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::StoreError;
use super::body::{self, content};
use super::configurations::configurations;
use super::history::{Retention, versions};
use super::record::{Change, Kind, Record, Version};
use crate::group::{AUID, Address, GroupId, Identity};
use crate::xcap::ETag;

pub(super) const COUNT: &str = "SELECT count(id) FROM documents";
pub(super) const COUNT_REGROUPS: &str = "SELECT '', '', '', '', '', count(*), '' FROM regroups";

/// Which records to read. Where an ETag is given, a document that still has it comes without its content.
#[derive(Debug, Clone)]
pub enum Select {
    /// The group at an address.
    Document(Address, Option<ETag>),
    /// Whatever holds a group ID.
    Holding(GroupId, Option<ETag>),
    /// Every group, without its content.
    Tags,
    /// The groups of one owner, each with its size in place of its content.
    TagsOf(Identity),
    /// A page of the groups whose IDs follow this text, in order and without their content.
    TagsAfter(String),
    Pending,
    Placements(GroupId),
    Key(GroupId),
    Keys,
    /// The preconfigured regroup that one of our groups is in.
    RegroupOf(GroupId),
    /// Temporary groups, marked groups, pending intents and preconfigured regroups.
    Regrouping,
    /// Every group.
    Groups,
    /// The groups that have this member.
    GroupsOf(Identity),
    /// Those and the configuration documents.
    Documents,
    /// Every record, every configuration document and the history.
    Backup,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Parameter<'a> {
    Text(Cow<'a, str>),
    Integer(i64),
}

pub(super) type Statement<'a> = (&'static str, Vec<Parameter<'a>>);

/// More statements than fit in memory, a few at a time.
pub(super) type Statements =
    Box<dyn Iterator<Item = Result<Vec<(Statement<'static>, Rows)>, StoreError>> + Send>;

/// Whether a statement that changes no row has lost a race, and so undoes those beside it.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Rows {
    Required,
    Optional,
}

impl Rows {
    pub fn judge(self, has_changed: bool) -> Result<bool, StoreError> {
        if has_changed || self == Self::Optional { Ok(has_changed) } else { Err(StoreError::Raced) }
    }
}

/// Statements that may each change any number of rows.
pub(super) fn optional(statements: Vec<Statement<'_>>) -> Vec<(Statement<'_>, Rows)> {
    statements.into_iter().map(|statement| (statement, Rows::Optional)).collect()
}

/// Statements that must each change a row.
pub(super) fn required(statements: Vec<Statement<'_>>) -> Vec<(Statement<'_>, Rows)> {
    statements.into_iter().map(|statement| (statement, Rows::Required)).collect()
}

impl Parameter<'_> {
    pub fn into_owned(self) -> Parameter<'static> {
        match self {
            Self::Text(text) => text.into_owned().into(),
            Self::Integer(number) => Parameter::Integer(number),
        }
    }
}

impl From<String> for Parameter<'_> {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

pub(super) fn text(value: &str) -> Parameter<'static> {
    value.to_owned().into()
}

fn borrowed(value: &str) -> Parameter<'_> {
    Parameter::Text(value.into())
}

// Each gives the columns of a `Row`.
macro_rules! documents {
    (unless_known, $filter:literal) => {
        documents!(concat!("CASE WHEN etag = $1 THEN '' ELSE ", content!(), " END"), $filter)
    };
    ($content:expr, $filter:literal) => {
        concat!(
            "SELECT 'documents', id, etag, owner, name, modified, ",
            $content,
            ", epoch FROM documents ",
            $filter
        )
    };
}

macro_rules! notes {
    ($table:literal, $filter:literal) => {
        concat!(
            "SELECT '",
            $table,
            "', id, etag, '', '', CAST(0 AS BIGINT), content, '' FROM ",
            $table,
            " ",
            $filter
        )
    };
}

macro_rules! keys {
    ($filter:literal) => {
        concat!(
            "SELECT 'group_keys', id, etag, '', '', CAST(0 AS BIGINT), content, seal FROM group_keys ",
            $filter
        )
    };
}

macro_rules! union {
    ($first:expr, $($more:expr),+) => {
        concat!($first, $(" UNION ALL ", $more),+)
    };
}

impl Select {
    pub(super) fn statement(&self) -> Statement<'_> {
        fn tag(known: Option<&ETag>) -> Parameter<'_> {
            borrowed(known.map_or("", ETag::as_str))
        }
        match self {
            Self::Document(Address::Id(id), known) => {
                (documents!(unless_known, "WHERE id = $2"), vec![tag(known.as_ref()), borrowed(id.as_str())])
            }
            Self::Document(Address::Home(path), known) => (
                documents!(unless_known, "WHERE auid = $2 AND owner = $3 AND name = $4"),
                vec![
                    tag(known.as_ref()),
                    borrowed(AUID),
                    borrowed(path.owner.as_str()),
                    borrowed(&path.name),
                ],
            ),
            Self::Holding(id, known) => (
                union!(
                    documents!(unless_known, "WHERE id = $2"),
                    notes!("intents", "WHERE id = $2"),
                    notes!("marks", "WHERE id = $2"),
                    notes!("regroups", "WHERE id = $2")
                ),
                vec![tag(known.as_ref()), borrowed(id.as_str())],
            ),
            Self::Tags => (documents!("''", ""), Vec::new()),
            Self::TagsOf(owner) => (
                documents!("CAST(bytes AS TEXT)", "WHERE auid = $1 AND owner = $2"),
                vec![borrowed(AUID), borrowed(owner.as_str())],
            ),
            Self::TagsAfter(id) => {
                (documents!("''", "WHERE id > $1 ORDER BY id LIMIT 5000"), vec![borrowed(id)])
            }
            Self::Placements(id) => (notes!("placements", "WHERE id = $1"), vec![borrowed(id.as_str())]),
            Self::Key(id) => (keys!("WHERE id = $1"), vec![borrowed(id.as_str())]),
            Self::RegroupOf(id) => (
                notes!("regroups", "WHERE id = (SELECT regroup FROM regrouped WHERE constituent = $1)"),
                vec![borrowed(id.as_str())],
            ),
            Self::Keys => (keys!(""), Vec::new()),
            Self::Pending => (notes!("intents", ""), Vec::new()),
            Self::Regrouping => (
                union!(
                    documents!(content!(), "WHERE regrouping = 1"),
                    notes!("intents", ""),
                    notes!("marks", ""),
                    notes!("regroups", "")
                ),
                Vec::new(),
            ),
            Self::Groups => (documents!(content!(), ""), Vec::new()),
            Self::GroupsOf(member) => (
                documents!(content!(), "WHERE id IN (SELECT id FROM members WHERE member = $1)"),
                vec![borrowed(member.as_str())],
            ),
            Self::Documents => {
                (union!(documents!(content!(), ""), configurations!("content", "")), Vec::new())
            }
            Self::Backup => (
                union!(
                    concat!(
                        "SELECT 'documents', id, etag, owner, name, modified, ",
                        content!(),
                        ", epoch || ' ' || note FROM documents"
                    ),
                    notes!("intents", ""),
                    notes!("marks", ""),
                    notes!("placements", ""),
                    notes!("regroups", ""),
                    keys!(""),
                    configurations!("content", ""),
                    versions!("")
                ),
                Vec::new(),
            ),
        }
    }
}

/// The statements that write one table. All take a record's columns, then its ID, then the old ETag.
struct Writes {
    insert: &'static str,
    update: &'static str,
    delete: &'static str,
}

macro_rules! writes {
    ($table:literal) => {
        Writes {
            insert: concat!("INSERT INTO ", $table, " (etag, content, id) VALUES ($1, $2, $3)"),
            update: concat!("UPDATE ", $table, " SET etag = $1, content = $2 WHERE id = $3 AND etag = $4"),
            delete: concat!("DELETE FROM ", $table, " WHERE id = $1 AND etag = $2"),
        }
    };
}

macro_rules! update_document {
    ($content:literal) => {
        concat!(
            "UPDATE documents SET etag = $1, auid = $2, owner = $3, name = $4, modified = $5, regrouping = $6, bytes = $7, epoch = $8, note = $9, content = ",
            $content,
            " WHERE id = $11 AND etag = $12"
        )
    };
}

impl Kind {
    fn writes(self) -> Writes {
        match self {
            Self::Document => Writes {
                insert: "INSERT INTO documents (etag, auid, owner, name, modified, regrouping, bytes, epoch, note, content, id) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
                update: update_document!("$10"),
                ..writes!("documents")
            },
            Self::Pending => writes!("intents"),
            Self::Placements => writes!("placements"),
            Self::Marks => writes!("marks"),
            Self::Regroup => writes!("regroups"),
            Self::Key => Writes {
                insert: "INSERT INTO group_keys (etag, seal, content, id) VALUES ($1, $2, $3, $4)",
                update: "UPDATE group_keys SET etag = $1, seal = $2, content = $3 WHERE id = $4 AND etag = $5",
                ..writes!("group_keys")
            },
        }
    }
}

impl Change {
    pub(super) fn statements(&self, retention: Retention) -> impl Iterator<Item = (Statement<'_>, Rows)> {
        let is_removal = self.old.as_ref().is_some_and(|old| old.kind == Kind::Document)
            && self.new.as_ref().and_then(Record::document).is_none();
        let of_key = is_removal.then(|| {
            (("DELETE FROM group_keys WHERE id = $1", vec![borrowed(self.id.as_str())]), Rows::Optional)
        });
        let edit = body::edit(self);
        let of_body = edit
            .is_none()
            .then(|| body::statement(self))
            .flatten()
            .map(|statement| (statement, Rows::Optional));
        let (of_history, own) =
            (optional(retention.statements(self)), required(self.own_statements(retention, edit.as_deref())));
        of_history
            .into_iter()
            .chain(own)
            .chain(of_body)
            .chain(of_key)
            .chain(self.of_constituents())
            .chain(optional(self.of_members()))
    }

    /// Keeps the table that leads from a user to its groups.
    fn of_members(&self) -> Vec<Statement<'static>> {
        let [old, new] = self.groups();
        let left = old.and_then(|old| about_members(LEAVE, &self.id, &old.members_beyond(new)));
        left.into_iter().chain(new.and_then(|new| joining(&self.id, &new.members_beyond(old)))).collect()
    }

    /// Keeps the table that leads from a group to its preconfigured regroup.
    fn of_constituents(&self) -> impl Iterator<Item = (Statement<'_>, Rows)> {
        let id = || borrowed(self.id.as_str());
        let old = self.old.iter().filter(|old| old.kind == Kind::Regroup);
        let new =
            if let Some(Record::Regroup(regroup)) = &self.new { regroup.terms.own.as_slice() } else { &[] };
        let freed =
            old.map(move |_| (("DELETE FROM regrouped WHERE regroup = $1", vec![id()]), Rows::Optional));
        freed.chain(new.iter().map(move |group| {
            (("INSERT INTO regrouped VALUES ($1, $2)", vec![borrowed(group.as_str()), id()]), Rows::Required)
        }))
    }

    /// Each changes one row, unless the change has lost a race.
    fn own_statements<'a>(&'a self, retention: Retention, edit: Option<&str>) -> Vec<Statement<'a>> {
        let id = || borrowed(self.id.as_str());
        let with_id = |record: &'a Record| {
            let mut parameters = columns(record);
            if let Some(document) = record.document() {
                parameters.extend([
                    retention.column(self.note.as_ref()),
                    edit.map_or_else(|| borrowed(body::column(document)), |edit| edit.to_owned().into()),
                ]);
            }
            parameters.push(id());
            parameters
        };
        match (&self.old, &self.new) {
            (Some(Version { kind, etag, .. }), Some(new)) if *kind == new.kind() => {
                let mut parameters = with_id(new);
                parameters.push(borrowed(etag.as_str()));
                vec![(
                    if edit.is_some() { update_document!("content || $10") } else { kind.writes().update },
                    parameters,
                )]
            }
            (old, new) => {
                let claim = match (old, new) {
                    (None, Some(_)) => Some("INSERT INTO group_ids VALUES ($1)"),
                    (Some(_), None) => Some("DELETE FROM group_ids WHERE id = $1"),
                    _ => None,
                };
                let delete =
                    old.iter().map(|old| (old.kind.writes().delete, vec![id(), borrowed(old.etag.as_str())]));
                let insert = new.iter().map(|new| (new.kind().writes().insert, with_id(new)));
                delete
                    .chain(claim.filter(|_| self.holds_id()).map(|sql| (sql, vec![id()])))
                    .chain(insert)
                    .collect()
            }
        }
    }
}

// The keys of a JSON object are the one form in which both databases take a set.
const JOIN: &str =
    "INSERT INTO members (id, member) SELECT CAST($1 AS TEXT), key FROM json_each(json(CAST($2 AS TEXT)))";
const LEAVE: &str =
    "DELETE FROM members WHERE id = $1 AND member IN (SELECT key FROM json_each(json(CAST($2 AS TEXT))))";

pub(super) fn joining(id: &GroupId, members: &[Identity]) -> Option<Statement<'static>> {
    about_members(JOIN, id, members)
}

fn about_members(sql: &'static str, id: &GroupId, members: &[Identity]) -> Option<Statement<'static>> {
    // An identity has no character that JSON escapes.
    let keys: Vec<_> = members.iter().map(|member| format!("\"{member}\":0")).collect();
    (!keys.is_empty()).then(|| (sql, vec![text(id.as_str()), format!("{{{}}}", keys.join(",")).into()]))
}

fn columns(record: &Record) -> Vec<Parameter<'_>> {
    let etag = borrowed(record.etag().as_str());
    let json = |value: serde_json::Value| Parameter::Text(value.to_string().into());
    match record {
        Record::Document(document) => {
            let regrouping = document.group.regrouping();
            vec![
                etag,
                borrowed(AUID),
                borrowed(document.path.owner.as_str()),
                borrowed(&document.path.name),
                Parameter::Integer(document.modified.0),
                Parameter::Integer((regrouping.temporary.is_some() || !regrouping.marks.is_empty()).into()),
                Parameter::Integer(document.group.bytes().len().try_into().unwrap_or(i64::MAX)),
                borrowed(&document.epoch),
            ]
        }
        Record::Key(key) => vec![etag, borrowed(&key.seal), json(serde_json::json!([key.sealed, key.terms]))],
        Record::Regroup(regroup) => vec![etag, json(serde_json::json!(regroup.terms))],
        Record::Pending(pending) => vec![etag, json(serde_json::json!(pending.intent))],
        Record::Placements(placements) => vec![etag, json(serde_json::json!(placements.marks))],
        Record::Marks(marks) => {
            vec![etag, json(marks.placed.iter().map(|mark| mark.element.as_str()).collect())]
        }
    }
}
