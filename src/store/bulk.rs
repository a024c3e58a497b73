//! Reading and writing any number of groups in little memory.
//!
//! A batch is gathered on disk and committed afterwards. So the store is locked only while it is
//! written to, and not while its documents are read and checked.

use std::path::Path;

use futures_util::{Stream, StreamExt};

use super::history::{self, Note, PastVersion, Retention};
use super::record::{Change, Record};
use super::row::Row;
use super::sql::{Parameter, Rows, Statement};
use super::sqlite::{self, Source};
use super::{
    ConfigurationChange, Location, Scratch, Select, Store, StoreError, StoredConfiguration, configurations,
    postgres,
};

const IS_USED: &str =
    "SELECT '', '', '', '', '', (SELECT count(*) FROM group_ids) + (SELECT count(*) FROM configurations), ''";

/// One thing that a store holds.
pub enum Item {
    /// A backup also has the note of a group's current version.
    Record(Record, Option<Note>),
    Configuration(StoredConfiguration),
    Version(PastVersion),
}

/// Changes that stand or fall together.
pub struct Batch {
    /// The statements of each change. A number stands for each one's text.
    changes: Scratch<Vec<(usize, Vec<Parameter<'static>>, Rows)>>,
    texts: Vec<&'static str>,
    retention: Retention,
}

impl Item {
    fn decode(mut row: Row) -> Result<Self, StoreError> {
        match row.table.as_str() {
            configurations::TABLE => StoredConfiguration::decode(row).map(Self::Configuration),
            history::TABLE => PastVersion::decode(row).map(Self::Version),
            table => {
                let note =
                    row.extra.find(' ').filter(|_| table == "documents").map(|end| row.extra.split_off(end));
                Ok(Self::Record(row.decode()?, note.and_then(|note| serde_json::from_str(&note).ok())))
            }
        }
    }
}

impl Location {
    /// What matches, all from one moment and in no order. A store of an earlier format gives all that it has, and stays as it is.
    pub async fn scan(
        &self,
        select: Select,
    ) -> Result<impl Stream<Item = Result<Item, StoreError>> + Unpin + use<>, StoreError> {
        let rows = match self {
            Self::Sqlite(path) => sqlite::scan(path.clone(), Source::Live, select),
            Self::Postgres(database) => postgres::scan(database, select).await?,
        };
        Ok(rows.map(|row| Item::decode(row?)))
    }
}

/// All that a backup of any released format has.
pub fn scan_backup(path: &Path) -> impl Stream<Item = Result<Item, StoreError>> + Unpin + use<> {
    sqlite::scan(path.to_owned(), Source::Backup, Select::Backup).map(|row| Item::decode(row?))
}

impl Batch {
    pub fn add(&mut self, change: &Change) -> Result<(), StoreError> {
        self.push("", change.statements(self.retention))
    }

    pub fn add_configuration(&mut self, change: ConfigurationChange) -> Result<(), StoreError> {
        // The indication may be moving from one profile to another, so it is given last.
        self.push(
            if change.preselects() { "preselected" } else { "" },
            [(change.into_statement(), Rows::Required)],
        )
    }

    /// Adds what another store has.
    pub fn copy(&mut self, item: Item) -> Result<(), StoreError> {
        match item {
            Item::Record(record, note) => self.add(&Change { note, ..Change::put(None, record) }),
            Item::Configuration(document) => self.add_configuration(ConfigurationChange::put(None, document)),
            Item::Version(version) => {
                self.push(&format!("{:020}", version.number), [(version.into_statement(), Rows::Required)])
            }
        }
    }

    fn push<'a>(
        &mut self,
        turn: &str,
        statements: impl IntoIterator<Item = (Statement<'a>, Rows)>,
    ) -> Result<(), StoreError> {
        let numbered = statements.into_iter().map(|((sql, parameters), rows)| {
            let number = self.texts.iter().position(|known| *known == sql).unwrap_or_else(|| {
                self.texts.push(sql);
                self.texts.len() - 1
            });
            (number, parameters.into_iter().map(Parameter::into_owned).collect(), rows)
        });
        self.changes.add(turn, &numbered.collect())
    }
}

impl Store {
    pub fn location(&self) -> &Location {
        &self.settings.location
    }

    pub async fn is_empty(&self) -> Result<bool, StoreError> {
        Ok(self.number((IS_USED, Vec::new())).await? == 0)
    }

    pub fn batch(&self) -> Result<Batch, StoreError> {
        Ok(Batch { changes: Scratch::new()?, texts: Vec::new(), retention: self.settings.history })
    }

    /// Makes all of a batch durable, or none of it. It is for commands, as the cache of this process is not told.
    pub async fn commit_batch(&self, Batch { changes, texts, .. }: Batch) -> Result<(), StoreError> {
        let statements = changes.values().map(move |change| {
            let with_text = |(number, parameters, rows): (usize, _, _)| {
                ((texts.get(number).copied().unwrap_or_default(), parameters), rows)
            };
            Ok(change?.into_iter().map(with_text).collect())
        });
        self.backend.commit_batch(Box::new(statements)).await
    }
}
