//! A sorted list on disk, for commands that work on more groups than fit in memory.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::StoreError;

/// A database without a name is a file in the temporary folder, which is gone with the process.
const PREPARE: &str = "PRAGMA journal_mode = OFF; PRAGMA cache_size = -4096; BEGIN;
    CREATE TABLE items (key TEXT NOT NULL, value TEXT NOT NULL); CREATE INDEX items_key ON items (key)";
const AFTER: &str = "SELECT key, rowid, value FROM items WHERE key = ?1 AND rowid > ?2
    UNION ALL SELECT key, rowid, value FROM items WHERE key > ?1 ORDER BY 1, 2";
const PAGE_BYTES: usize = 256 << 10;

/// Values in the order of their keys, and under one key in the order in which they were added.
pub struct Scratch<V> {
    connection: Arc<Mutex<Connection>>,
    count: usize,
    values: PhantomData<fn() -> V>,
}

impl<V: Serialize + DeserializeOwned> Scratch<V> {
    pub fn new() -> Result<Self, StoreError> {
        let connection = Connection::open("")
            .and_then(|connection| connection.execute_batch(PREPARE).map(|()| connection));
        Ok(Self {
            connection: Mutex::new(connection.map_err(failure)?).into(),
            count: 0,
            values: PhantomData,
        })
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn add(&mut self, key: &str, value: &V) -> Result<(), StoreError> {
        let (connection, value) = (self.connection.lock(), serde_json::to_string(value).map_err(failure)?);
        connection
            .prepare_cached("INSERT INTO items VALUES (?1, ?2)")
            .and_then(|mut insert| insert.execute((key, value)))
            .map_err(failure)?;
        self.count += 1;
        Ok(())
    }

    pub fn first(&self, key: &str) -> Result<Option<V>, StoreError> {
        let connection = self.connection.lock();
        let found = connection
            .prepare_cached("SELECT value FROM items WHERE key = ?1")
            .and_then(|mut select| select.query_row([key], |row| row.get(0)));
        found
            .optional()
            .map_err(failure)?
            .map(|value: String| serde_json::from_str(&value).map_err(failure))
            .transpose()
    }

    /// Adds a value unless its key has one, which it then gives.
    pub fn claim(&mut self, key: &str, value: &V) -> Result<Option<V>, StoreError> {
        self.first(key)?.map_or_else(|| self.add(key, value).map(|()| None), |earlier| Ok(Some(earlier)))
    }

    pub fn sorted(&self) -> impl Iterator<Item = Result<(String, V), StoreError>> + Send + use<V> {
        let (connection, mut page, mut last) = (self.connection.clone(), VecDeque::new(), (String::new(), 0));
        std::iter::from_fn(move || {
            if page.is_empty()
                && let Err(cause) = read_page(&connection.lock(), &mut last, &mut page)
            {
                return Some(Err(failure(cause)));
            }
            let (key, value) = page.pop_front()?;
            Some(serde_json::from_str(&value).map(|value| (key, value)).map_err(failure))
        })
    }

    pub fn values(&self) -> impl Iterator<Item = Result<V, StoreError>> + Send + use<V> {
        self.sorted().map(|item| Ok(item?.1))
    }
}

fn read_page(
    connection: &Connection,
    last: &mut (String, i64),
    page: &mut VecDeque<(String, String)>,
) -> rusqlite::Result<()> {
    let mut select = connection.prepare_cached(AFTER)?;
    let (mut rows, mut bytes) = (select.query(last.clone())?, 0);
    while bytes < PAGE_BYTES
        && let Some(row) = rows.next()?
    {
        let value: String;
        (last.0, last.1, value) = row.try_into()?;
        bytes += 64 + last.0.len() + value.len();
        page.push_back((last.0.clone(), value));
    }
    Ok(())
}

fn failure(cause: impl std::fmt::Display) -> StoreError {
    StoreError::Unavailable(format!("cannot use a temporary file, whose folder TMPDIR can name: {cause}"))
}
