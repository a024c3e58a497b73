//! The one thread that writes. Writes that arrive during a sync share the next one.
//! Between writes it looks for commits by other processes, and renews the cache's lease.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rusqlite::{Connection, Transaction, TransactionBehavior, params_from_iter};
use tokio::sync::oneshot;

use crate::store::cache::{Cache, LEASE};
use crate::store::sql::{Rows, Statement, Statements};
use crate::store::{Change, Retention, StoreError};

const MAX_BATCH: usize = 512;

/// Whether each statement has changed a row.
type Outcome = Result<Vec<bool>, StoreError>;

pub struct Write {
    pub work: Work,
    pub done: oneshot::Sender<Outcome>,
}

pub enum Work {
    /// They stand or fall together.
    Changes(Vec<Change>, Vec<(Statement<'static>, Rows)>),
    Statements(Vec<(Statement<'static>, Rows)>),
}

pub fn spawn(
    connection: Connection,
    cache: Arc<Cache>,
    retention: Retention,
    is_closed: Arc<AtomicBool>,
) -> Result<(mpsc::Sender<Write>, JoinHandle<()>), StoreError> {
    let (sender, queue) = mpsc::channel();
    let mut writer = Writer {
        connection,
        cache,
        retention,
        data_version: 0,
        last_look: Instant::now(),
        is_failing: false,
    };
    writer.look_for_others()?;
    let thread =
        std::thread::Builder::new().name("store".into()).spawn(move || writer.run(&queue, &is_closed));
    Ok((sender, thread.map_err(|error| StoreError::Unavailable(error.to_string()))?))
}

struct Writer {
    connection: Connection,
    cache: Arc<Cache>,
    retention: Retention,
    /// SQLite changes this number when another connection commits.
    data_version: i64,
    last_look: Instant,
    is_failing: bool,
}

impl Writer {
    fn run(mut self, queue: &Receiver<Write>, is_closed: &AtomicBool) {
        loop {
            // Once closed it only writes, and readers ask the database themselves.
            match queue.recv_timeout(if is_closed.load(Ordering::Relaxed) {
                Duration::MAX
            } else {
                LEASE / 3
            }) {
                Ok(first) => {
                    self.write(std::iter::once(first).chain(queue.try_iter()).take(MAX_BATCH).collect());
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if self.last_look.elapsed() >= LEASE / 4 {
                // On an error the lease runs out, and readers ask the database themselves.
                let _ = self.look_for_others();
            }
        }
    }

    fn look_for_others(&mut self) -> rusqlite::Result<()> {
        self.last_look = Instant::now();
        let version =
            self.connection.prepare_cached("PRAGMA data_version")?.query_row([], |row| row.get(0))?;
        if std::mem::replace(&mut self.data_version, version) != version {
            self.cache.clear();
        }
        self.cache.renew_lease(self.last_look);
        Ok(())
    }

    fn write(&mut self, batch: Vec<Write>) {
        let results = self.commit(&batch);
        match &results {
            Err(cause) if !self.is_failing => tracing::error!(%cause, "cannot write to the store"),
            Ok(_) if self.is_failing => tracing::info!("the store takes writes again"),
            _ => {}
        }
        self.is_failing = results.is_err();
        let results = results.unwrap_or_else(|error| vec![Err(error); batch.len()]);
        for (write, result) in batch.into_iter().zip(results) {
            if let (Work::Changes(changes, _), Ok(_)) = (&write.work, &result) {
                self.cache.apply(changes);
            }
            let _ = write.done.send(result);
        }
    }

    /// Commits every write of the batch that has not lost a race, and says which have.
    fn commit(&mut self, batch: &[Write]) -> Result<Vec<Outcome>, StoreError> {
        let mut transaction = self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let mut results = Vec::with_capacity(batch.len());
        for write in batch {
            let result = match &write.work {
                Work::Changes(changes, beside) => {
                    let statements: Vec<_> =
                        changes.iter().flat_map(|change| change.statements(self.retention)).collect();
                    execute_all(&mut transaction, &[&statements, beside])
                }
                Work::Statements(statements) => execute_all(&mut transaction, &[statements]),
            };
            match result {
                Ok(_) | Err(StoreError::Raced) => results.push(result),
                Err(error) => return Err(error),
            }
        }
        transaction.commit()?;
        Ok(results)
    }
}

/// Commits on a connection of its own.
pub fn commit_batch(mut connection: Connection, statements: Statements) -> Result<(), StoreError> {
    connection.pragma_update(None, "cache_size", -24_000)?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    for some in statements {
        for ((sql, parameters), rows) in some? {
            rows.judge(transaction.prepare_cached(sql)?.execute(params_from_iter(parameters))? > 0)?;
        }
    }
    Ok(transaction.commit()?)
}

fn execute_all(transaction: &mut Transaction<'_>, runs: &[&[(Statement<'_>, Rows)]]) -> Outcome {
    let statements = || runs.iter().copied().flatten();
    let execute = |connection: &Connection| -> Outcome {
        let each = statements().map(|((sql, parameters), rows)| {
            rows.judge(connection.prepare_cached(sql)?.execute(params_from_iter(parameters))? > 0)
        });
        each.collect()
    };
    if statements().count() == 1 {
        return execute(transaction);
    }
    let savepoint = transaction.savepoint()?;
    let effects = execute(&savepoint)?;
    savepoint.commit()?;
    Ok(effects)
}
