//! The store in a SQLite file. One thread writes; reads run on the blocking pool.

mod file;
mod writer;

use std::fs::File;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use rusqlite::types::Assign;
use rusqlite::{Connection, ErrorCode, ToSql, ffi, params_from_iter};
use tokio::sync::{Semaphore, oneshot};

pub use file::{Source, is_current};

use super::cache::{Cache, LEASE};
use super::format::{self, Found};
use super::sql::{self, Parameter, Statement, Statements};
use super::{Access, Backend, Change, Retention, Row, Select, StoreError};
use crate::group::GroupId;
use writer::Work;

const READERS: usize = 4;
const PAGE_BYTES: usize = 256 << 10;

pub struct Sqlite {
    readers: Arc<Readers>,
    turns: Arc<Semaphore>,
    writer: Option<(mpsc::Sender<writer::Write>, std::thread::JoinHandle<()>)>,
    is_closed: Arc<AtomicBool>,
    /// Held by the one process that serves this file.
    lock: Option<File>,
}

struct Readers {
    path: PathBuf,
    idle: Mutex<Vec<Connection>>,
}

impl Sqlite {
    pub async fn open(
        path: PathBuf,
        access: Access,
        cache: Arc<Cache>,
        retention: Retention,
    ) -> Result<Self, StoreError> {
        blocking(move || {
            let (connection, lock) = file::open(&path, access)?;
            // One from the start, so that reads go on when file descriptors have run out.
            let idle = Mutex::new(vec![file::connect(&path)?]);
            let is_closed = Arc::<AtomicBool>::default();
            let writer = Some(writer::spawn(connection, cache, retention, is_closed.clone())?);
            Ok(Self {
                readers: Arc::new(Readers { path, idle }),
                turns: Arc::new(Semaphore::new(READERS)),
                writer,
                is_closed,
                lock,
            })
        })
        .await
    }

    async fn write(&self, work: Work) -> Result<Vec<bool>, StoreError> {
        let (done, result) = oneshot::channel();
        if let Some((queue, _)) = &self.writer {
            // If the writer is gone, so is `done`, which is noticed below.
            let _ = queue.send(writer::Write { work, done });
        }
        result.await.map_err(|_| StoreError::Unavailable("the store's writer has stopped".into()))?
    }

    async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (readers, turn) = (self.readers.clone(), self.turns.clone().acquire_owned().await);
        let result = blocking(move || {
            let _held = turn;
            let idle = readers.idle.lock().pop();
            let connection = idle.map_or_else(|| file::connect(&readers.path), Ok)?;
            let result = query(&connection);
            readers.idle.lock().push(connection);
            Ok(result?)
        });
        result.await.inspect_err(|cause| tracing::error!(%cause, "cannot read the store"))
    }
}

impl Backend for Sqlite {
    fn select(&self, select: Select) -> BoxFuture<'_, Result<Vec<Row>, StoreError>> {
        Box::pin(self.read(move |connection| rows(connection, select.statement())))
    }

    fn query(&self, statement: Statement<'static>) -> BoxFuture<'_, Result<Vec<Row>, StoreError>> {
        Box::pin(self.read(move |connection| rows(connection, statement)))
    }

    fn count(&self) -> BoxFuture<'_, Result<i64, StoreError>> {
        Box::pin(self.read(|connection| connection.query_row(sql::COUNT, [], |row| row.get(0))))
    }

    fn execute(&self, statements: Vec<Statement<'static>>) -> BoxFuture<'_, Result<Vec<bool>, StoreError>> {
        Box::pin(self.write(Work::Statements(sql::optional(statements))))
    }

    fn commit_batch(&self, statements: Statements) -> BoxFuture<'_, Result<(), StoreError>> {
        let path = self.readers.path.clone();
        Box::pin(async move {
            blocking(move || writer::commit_batch(file::open(&path, Access::Command)?.0, statements)).await?;
            tokio::time::sleep(LEASE).await;
            Ok(())
        })
    }

    /// A server looks at everything again after any commit of another process.
    fn announcement(&self, _: &GroupId) -> Statement<'static> {
        ("UPDATE announcements SET number = number + 1", Vec::new())
    }

    fn scrub(&self) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(async {
            let is_busy = self
                .read(|connection| {
                    connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0))
                })
                .await?;
            if is_busy {
                Err(StoreError::Unavailable("the store is too busy to empty its -wal file; try again".into()))
            } else {
                Ok(())
            }
        })
    }

    fn close(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
    }

    fn commit(
        &self,
        changes: Vec<Change>,
        beside: Vec<Statement<'static>>,
    ) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(async move {
            self.write(Work::Changes(changes, sql::required(beside))).await?;
            if self.lock.is_none() {
                tokio::time::sleep(LEASE).await;
            }
            Ok(())
        })
    }
}

impl Drop for Sqlite {
    /// Lets the writer finish before the lock is given up.
    fn drop(&mut self) {
        self.readers.idle.lock().clear();
        if let Some((queue, thread)) = self.writer.take() {
            drop(queue);
            let _ = thread.join();
        }
    }
}

/// The rows of a file, which is neither migrated nor changed in any other way.
pub fn scan(path: PathBuf, source: Source, select: Select) -> BoxStream<'static, Result<Row, StoreError>> {
    let (sender, mut pages) = tokio::sync::mpsc::channel(2);
    let read = move |send: &dyn Fn(Vec<Result<Row, StoreError>>) -> bool| -> Result<(), StoreError> {
        let mut connection = file::connect_to_read(&path, source)?;
        let moment = connection.transaction()?;
        let (sql, parameters) = match file::examine(&moment, &path)? {
            Found::Nothing => return Ok(()),
            Found::Format1 => (format::ALL_OF_1, Vec::new()),
            Found::Current => select.statement(),
        };
        let (mut statement, mut page, mut bytes) = (moment.prepare(sql)?, Vec::new(), 0);
        for row in statement.query_map(params_from_iter(parameters), read_row)? {
            let row = row?;
            bytes += size_of::<Row>() + row.content.len();
            page.push(Ok(row));
            if bytes > PAGE_BYTES {
                bytes = 0;
                if !send(std::mem::take(&mut page)) {
                    break;
                }
            }
        }
        send(page);
        Ok(())
    };
    let reading = blocking(move || read(&|page| sender.blocking_send(page).is_ok()));
    // How the reading has ended comes last, so that a failure is never taken for the end.
    let ending = stream::once(reading).filter_map(|outcome| std::future::ready(outcome.err().map(Err)));
    stream::poll_fn(move |context| pages.poll_recv(context)).flat_map(stream::iter).chain(ending).boxed()
}

fn rows(connection: &Connection, (sql, parameters): Statement<'_>) -> rusqlite::Result<Vec<Row>> {
    connection.prepare_cached(sql)?.query_map(params_from_iter(parameters), read_row)?.collect()
}

fn read_row(row: &rusqlite::Row<'_>) -> rusqlite::Result<Row> {
    let (table, id, etag, owner, name, number, content) = row.try_into()?;
    let extra = if row.as_ref().column_count() > 7 { row.get(7)? } else { String::new() };
    Ok(Row { table, id, etag, owner, name, number, content, extra })
}

/// The work begins at once.
fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> impl Future<Output = Result<T, StoreError>> {
    let task = tokio::task::spawn_blocking(work);
    async { task.await.map_err(|error| StoreError::Unavailable(error.to_string()))? }
}

impl ToSql for Parameter<'_> {
    fn to_sql(&self, target: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Text(text) => text.to_sql(target),
            Self::Integer(number) => number.to_sql(target),
        }
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error().map(|error| (error.code, error.extended_code.get())) {
            Some((ErrorCode::ConstraintViolation, _)) => Self::Raced,
            // A quota or a limit on file size shows as a failed write, and not as a full disk.
            Some((ErrorCode::DiskFull, _) | (_, ffi::SQLITE_IOERR_WRITE | ffi::SQLITE_IOERR_SHMSIZE)) => {
                Self::Full(error.to_string())
            }
            _ => Self::Unavailable(error.to_string()),
        }
    }
}
