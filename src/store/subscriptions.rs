//! Subscriptions that outlive a process, and which node serves each.
//!
//! A row has one node, and a sequence number that only grows. Another node takes the row by a
//! compare-and-swap on both, so only one can. On PostgreSQL it leaves word of that in `handovers`,
//! and each node shows in `nodes` that it is alive. Only the database's clock is used.

use std::time::Duration;

use super::row::Row;
use super::sql::{Parameter, Statement, text};
use super::{Store, StoreError};

/// A node that has not been seen for so long is dead.
pub const LEASE: Duration = Duration::from_secs(15);

macro_rules! subscriptions {
    ($filter:literal) => {
        concat!("SELECT '', tag, node, '', '', sequence, content FROM subscriptions ", $filter)
    };
}

const SAVE: &str = "
    INSERT INTO subscriptions (tag, node, sequence, content) VALUES ($1, $2, $3, $4)
    ON CONFLICT (tag) DO UPDATE SET sequence = excluded.sequence, content = excluded.content
    WHERE subscriptions.node = excluded.node AND subscriptions.sequence <= excluded.sequence";
const DELETE: &str = "DELETE FROM subscriptions WHERE tag = $1 AND node = $2";
const BY_TAG: &str = subscriptions!("WHERE tag = $1");

// A SQLite file has one server, so every other node is dead.
const OF_OTHERS: &str = subscriptions!("WHERE node < $1 OR node > $1 LIMIT 256");
const TAKE: &str =
    "UPDATE subscriptions SET node = $1, sequence = $2 WHERE tag = $3 AND node = $4 AND sequence = $5";

const OF_THE_DEAD: &str = subscriptions!(
    "JOIN nodes ON name = node WHERE name <> $1
     AND (has_left OR seen < clock_timestamp() - CAST($2 AS BIGINT) * interval '1 second') LIMIT 256"
);
const TAKE_WITH_WORD: &str = "
    WITH taken AS (
        UPDATE subscriptions SET node = $1, sequence = $2 WHERE tag = $3 AND node = $4 AND sequence = $5 RETURNING tag
    ) INSERT INTO handovers SELECT $4, tag, $5 FROM taken";
const HANDOVERS: &str = "SELECT '', tag, node, '', '', sequence, '' FROM handovers WHERE node = $1";
const HEARD: &str = "DELETE FROM handovers WHERE node = $1 AND tag = $2 AND sequence = $3";
const ALIVE: &str = "
    INSERT INTO nodes VALUES ($1, $2, clock_timestamp(), FALSE)
    ON CONFLICT (name) DO UPDATE SET seen = excluded.seen, has_left = FALSE";
const SUCCEED: &str = "UPDATE nodes SET has_left = TRUE WHERE name <> $1 AND place = $2";
const LEAVE: &str = "UPDATE nodes SET has_left = TRUE WHERE name = $1";
const TIDY: &str = "
    WITH forgotten AS (
        DELETE FROM nodes WHERE seen < clock_timestamp() - interval '1 day'
        AND NOT EXISTS (SELECT FROM subscriptions WHERE node = name) RETURNING name
    ) DELETE FROM handovers WHERE node IN (SELECT name FROM forgotten)";

/// One process's hold on the kept subscriptions.
pub struct Node {
    store: Store,
    /// No other process has had it.
    name: String,
    /// Its machine and addresses. One that had the same before it cannot still be running.
    place: String,
}

#[derive(Debug)]
pub struct KeptSubscription {
    pub tag: String,
    node: String,
    pub sequence: u32,
    pub content: String,
}

impl From<Row> for KeptSubscription {
    fn from(Row { id, etag, number, content, .. }: Row) -> Self {
        Self { tag: id, node: etag, sequence: number.try_into().unwrap_or(u32::MAX), content }
    }
}

fn number(value: u32) -> Parameter<'static> {
    Parameter::Integer(value.into())
}

impl Node {
    pub fn new(store: Store, name: String, place: String) -> Self {
        Self { store, name, place }
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    async fn query(&self, statement: Statement<'static>) -> Result<Vec<KeptSubscription>, StoreError> {
        Ok(self.store.backend.query(statement).await?.into_iter().map(Into::into).collect())
    }

    /// Saves each tag's sequence number and content, or deletes its row. Says of each whether it was this node's.
    pub async fn write(&self, writes: &[(&str, Option<(u32, &str)>)]) -> Result<Vec<bool>, StoreError> {
        let statements = writes.iter().map(|(tag, new)| match *new {
            Some((sequence, content)) => {
                (SAVE, vec![text(tag), text(&self.name), number(sequence), text(content)])
            }
            None => (DELETE, vec![text(tag), text(&self.name)]),
        });
        self.store.backend.execute(statements.collect()).await
    }

    pub fn holds(&self, row: &KeptSubscription) -> bool {
        row.node == self.name
    }

    pub async fn find(&self, tag: &str) -> Result<Option<KeptSubscription>, StoreError> {
        Ok(self.query((BY_TAG, vec![text(tag)])).await?.pop())
    }

    /// Some subscriptions of nodes that have left, and `with_silent` of those whose lease has run out.
    pub async fn orphans(&self, with_silent: bool) -> Result<Vec<KeptSubscription>, StoreError> {
        let lease = if with_silent { LEASE.as_secs().try_into().unwrap_or(u32::MAX) } else { u32::MAX };
        let statement = if self.store.is_shared {
            (OF_THE_DEAD, vec![text(&self.name), number(lease)])
        } else {
            (OF_OTHERS, vec![text(&self.name)])
        };
        let mut orphans = self.query(statement).await?;
        // Nodes lock rows in the same order.
        orphans.sort_by(|a, b| a.tag.cmp(&b.tag));
        Ok(orphans)
    }

    /// Takes those that are still as they were read, and adds `step` to their sequence numbers.
    pub async fn take(&self, rows: &[KeptSubscription], step: u32) -> Result<Vec<bool>, StoreError> {
        let sql = if self.store.is_shared { TAKE_WITH_WORD } else { TAKE };
        let statements = rows.iter().map(|KeptSubscription { tag, node, sequence, .. }| {
            let next = number(sequence.saturating_add(step));
            (sql, vec![text(&self.name), next, text(tag), text(node), number(*sequence)])
        });
        self.store.backend.execute(statements.collect()).await
    }

    /// The subscriptions that were taken from this node, each with the sequence number that it then had.
    pub async fn handovers(&self) -> Result<Vec<KeptSubscription>, StoreError> {
        self.query((HANDOVERS, vec![text(&self.name)])).await
    }

    pub async fn forget_handovers(&self, heard: &[KeptSubscription]) -> Result<(), StoreError> {
        let statements =
            heard.iter().map(|row| (HEARD, vec![text(&self.name), text(&row.tag), number(row.sequence)]));
        self.store.backend.execute(statements.collect()).await.map(drop)
    }

    /// Shows that it is alive. The first time, it also declares its predecessors dead.
    pub async fn beat(&self, is_first: bool) -> Result<(), StoreError> {
        let about_us = |sql| (sql, vec![text(&self.name), text(&self.place)]);
        let joining = [about_us(SUCCEED), (TIDY, Vec::new())].into_iter().filter(|_| is_first);
        self.tell_others(joining.chain([about_us(ALIVE)]).collect()).await
    }

    /// Lets others take its subscriptions at once.
    pub async fn leave(&self) -> Result<(), StoreError> {
        self.tell_others(vec![(LEAVE, vec![text(&self.name)])]).await
    }

    async fn tell_others(&self, statements: Vec<Statement<'static>>) -> Result<(), StoreError> {
        if self.store.is_shared { self.store.backend.execute(statements).await.map(drop) } else { Ok(()) }
    }
}
