//! Opening the file: its lock, its format, and the settings that make a commit durable.

use std::fmt::Display;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{Connection, OpenFlags, TransactionBehavior};

use crate::store::format::{self, FORMAT, Found, IN_USE};
use crate::store::{Access, StoreError};

/// "XCAP", in the file's header.
const APPLICATION_ID: i32 = 0x5843_4150;
/// Long enough to wait out a large import by another process.
const BUSY_TIMEOUT: Duration = Duration::from_mins(1);

const DURABLE: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA journal_size_limit = 67108864";

const ANNOUNCEMENTS: &str = "CREATE TABLE IF NOT EXISTS announcements AS SELECT 0 AS number;";

/// What a file that is only read may be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// A store, which a server may write to at any moment.
    Live,
    /// A copy, perhaps on a medium that cannot be written.
    Backup,
}

/// Opens the connection that writes, and for a server takes the lock.
pub fn open(path: &Path, access: Access) -> Result<(Connection, Option<File>), StoreError> {
    create(path).map_err(|error| at(path, error))?;
    let busy = "another xcap-gateway process is already serving this store; several nodes need PostgreSQL";
    let lock = (access == Access::Server).then(|| lock(path, busy)).transpose()?;
    let mut connection = connect(path)?;
    // Before anything is set, so that a file that is not ours to change stays as it is.
    let found = examine(&connection, path)?;
    connection.execute_batch(DURABLE).map_err(|error| at(path, error))?;
    // What an operator purges must not stay behind in pages that an earlier write has freed.
    connection.pragma_update(None, "secure_delete", true)?;
    if found != Found::Current {
        upgrade(&mut connection, path, access)?;
    }
    Ok((connection, lock))
}

pub fn connect(path: &Path) -> Result<Connection, StoreError> {
    let connection = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )
    .map_err(|error| at(path, error))?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.set_prepared_statement_cache_capacity(64);
    Ok(connection)
}

pub fn connect_to_read(path: &Path, source: Source) -> Result<Connection, StoreError> {
    let real = fs::canonicalize(path).map_err(|error| at(path, error))?;
    let mut log = real.clone().into_os_string();
    log.push("-wal");
    if source == Source::Live || Path::new(&log).exists() {
        return connect(path);
    }
    // Otherwise SQLite would want to create its log beside the file.
    let uri =
        format!("file:{}?immutable=1", percent_encode(real.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC));
    Connection::open_with_flags(uri, OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI)
        .map_err(|error| at(path, error))
}

pub fn is_current(path: &Path) -> Result<bool, StoreError> {
    Ok(path.exists() && examine(&connect(path)?, path)? == Found::Current)
}

/// Member lists are confidential, so a new file is for its owner and group alone.
fn create(path: &Path) -> std::io::Result<()> {
    if !path.exists() {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        OpenOptions::new().append(true).create(true).mode(0o640).open(path)?;
    }
    Ok(())
}

fn lock(path: &Path, if_taken: &str) -> Result<File, StoreError> {
    let name = fs::canonicalize(path).map_err(|error| at(path, error))?.with_added_extension("lock");
    let file = OpenOptions::new().append(true).create(true).open(&name).map_err(|error| at(&name, error))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(at(path, if_taken)),
        Err(TryLockError::Error(error)) => Err(at(&name, error)),
    }
}

/// Makes the tables or migrates them, in one transaction, unless another process just has.
fn upgrade(connection: &mut Connection, path: &Path, access: Access) -> Result<(), StoreError> {
    let transaction = connection
        .transaction_with_behavior(TransactionBehavior::Immediate)
        .map_err(|error| at(path, error))?;
    let found = examine(&transaction, path)?;
    let _lock =
        (found == Found::Format1 && access == Access::Command).then(|| lock(path, IN_USE)).transpose()?;
    let header = format!("PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}");
    transaction
        .execute_batch(
            &(found.upgrade().replace("/* ONLY A KEY */", "WITHOUT ROWID") + ANNOUNCEMENTS + &header),
        )
        .and_then(|()| enter_members(&transaction))
        .and_then(|()| transaction.commit())
        .map_err(|error| {
            at(
                path,
                format_args!("cannot bring the store to format {FORMAT}, and nothing was changed: {error}"),
            )
        })?;
    found.log_upgrade();
    Ok(())
}

/// What the file holds. It is an error if it is not a store that we can use.
pub fn examine(connection: &Connection, path: &Path) -> Result<Found, StoreError> {
    let query = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema) FROM pragma_application_id, pragma_user_version";
    match connection
        .query_row(query, [], |row| <(i32, i32, i64)>::try_from(row))
        .map_err(|error| at(path, error))?
    {
        (0, 0, 0) => Ok(Found::Nothing),
        (APPLICATION_ID, format @ 1.., _) => Found::of_number(format).map_err(|error| at(path, error)),
        _ => Err(at(path, "this database is not an xcap-gateway store")),
    }
}

fn at(path: &Path, cause: impl Display) -> StoreError {
    StoreError::Unavailable(format!("{}: {cause}", path.display()))
}

fn enter_members(connection: &Connection) -> rusqlite::Result<()> {
    let mut after = Some(String::new());
    while let Some(last) = after {
        let page = super::rows(connection, (format::PAGE, vec![last.into()]))?;
        after = page.last().map(|row| row.id.clone());
        for (sql, parameters) in page.into_iter().filter_map(format::members_of) {
            connection.prepare_cached(sql)?.execute(rusqlite::params_from_iter(parameters))?;
        }
    }
    Ok(())
}
