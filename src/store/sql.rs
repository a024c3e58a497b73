//! The statements that every backend runs. Values are always parameters.
//!
//! SQLite numbers parameters in the order in which they first appear, so they appear in order.

use std::borrow::Cow;

use super::{Change, Record};
use crate::group::{Address, Identity};
use crate::xcap::ETag;

pub(super) const CREATE: &str = "
    CREATE TABLE groups (
        id TEXT NOT NULL PRIMARY KEY,
        etag TEXT NOT NULL,
        owner TEXT,
        name TEXT,
        modified BIGINT NOT NULL,
        regrouping BIGINT NOT NULL,
        content TEXT NOT NULL,
        UNIQUE (owner, name)
    );
    CREATE INDEX groups_regrouping ON groups (id) WHERE regrouping = 1;";

pub(super) const COUNT: &str = "SELECT count(owner) FROM groups";

/// Which records to read.
#[derive(Debug, Clone)]
pub enum Select {
    /// The record at an address. Its content is left out if it still has this ETag.
    One(Address, Option<ETag>),
    /// Every document, without its content.
    Tags,
    /// The documents of one owner, without their content.
    TagsOf(Identity),
    Pending,
    /// Temporary groups, marked groups and pending intents.
    Regrouping,
    All,
}

pub(super) enum Parameter<'a> {
    Text(Option<Cow<'a, str>>),
    Integer(i64),
}

pub(super) type Statement<'a> = (&'static str, Vec<Parameter<'a>>);

fn text(value: &str) -> Parameter<'_> {
    Parameter::Text(Some(value.into()))
}

macro_rules! select {
    ($content:literal, $filter:literal) => {
        concat!("SELECT id, etag, owner, name, modified, ", $content, " FROM groups ", $filter)
    };
}

impl Select {
    pub(super) fn statement(&self) -> Statement<'_> {
        match self {
            Self::One(address, known) => {
                let known = text(known.as_ref().map_or("", ETag::as_str));
                match address {
                    Address::Id(id) => (
                        select!("CASE WHEN etag = $1 THEN '' ELSE content END", "WHERE id = $2"),
                        vec![known, text(id.as_str())],
                    ),
                    Address::Home(path) => (
                        select!(
                            "CASE WHEN etag = $1 THEN '' ELSE content END",
                            "WHERE owner = $2 AND name = $3"
                        ),
                        vec![known, text(path.owner.as_str()), text(&path.name)],
                    ),
                }
            }
            Self::Tags => (select!("''", "WHERE owner IS NOT NULL"), Vec::new()),
            Self::TagsOf(owner) => (select!("''", "WHERE owner = $1"), vec![text(owner.as_str())]),
            Self::Pending => (select!("content", "WHERE owner IS NULL"), Vec::new()),
            Self::Regrouping => (select!("content", "WHERE regrouping = 1"), Vec::new()),
            Self::All => (select!("content", ""), Vec::new()),
        }
    }
}

impl Change {
    /// A statement that changes one row, unless the change has lost a race.
    pub(super) fn statement(&self) -> Statement<'_> {
        let mut parameters = self.new.as_ref().map(columns).unwrap_or_default();
        parameters.push(text(self.id.as_str()));
        let sql = match (&self.new, &self.expected) {
            (Some(_), None) => {
                let sql = "INSERT INTO groups (etag, owner, name, modified, regrouping, content, id) VALUES ($1, $2, $3, $4, $5, $6, $7)";
                return (sql, parameters);
            }
            (Some(_), Some(_)) => {
                "UPDATE groups SET etag = $1, owner = $2, name = $3, modified = $4, regrouping = $5, content = $6 WHERE id = $7 AND etag = $8"
            }
            (None, _) => "DELETE FROM groups WHERE id = $1 AND etag = $2",
        };
        parameters.push(text(self.expected.as_ref().map_or("", ETag::as_str)));
        (sql, parameters)
    }
}

fn columns(record: &Record) -> Vec<Parameter<'_>> {
    let (path, modified, is_regrouping, content) = match record {
        Record::Document(document) => {
            let regrouping = document.group.regrouping();
            let is_regrouping = regrouping.temporary.is_some() || !regrouping.marks.is_empty();
            (Some(&document.path), document.modified, is_regrouping, document.group.text().into())
        }
        Record::Pending(pending) => {
            (None, pending.intent.since, true, serde_json::json!(pending.intent).to_string().into())
        }
    };
    vec![
        text(record.etag().as_str()),
        Parameter::Text(path.map(|path| path.owner.as_str().into())),
        Parameter::Text(path.map(|path| (*path.name).into())),
        Parameter::Integer(modified.0),
        Parameter::Integer(is_regrouping.into()),
        Parameter::Text(Some(content)),
    ]
}
