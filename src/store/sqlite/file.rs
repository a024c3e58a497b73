//! Opening the file: its lock, its format, and the settings that make a commit durable.

use std::fmt::Display;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, OpenFlags, TransactionBehavior};

use crate::store::{Access, FORMAT, StoreError, sql};

/// "XCAP", in the file's header.
const APPLICATION_ID: i32 = 0x5843_4150;
/// Long enough to wait out a large import by another process.
const BUSY_TIMEOUT: Duration = Duration::from_mins(1);

/// Opens the connection that writes, and for a server takes the lock.
pub fn open(path: &Path, access: Access) -> Result<(Connection, Option<File>), StoreError> {
    create(path).map_err(|error| at(path, error))?;
    let lock = (access == Access::Server).then(|| lock(path)).transpose()?;
    let mut connection = connect(path)?;
    prepare(&mut connection).map_err(|error| at(path, error))?;
    Ok((connection, lock))
}

pub fn connect(path: &Path) -> Result<Connection, StoreError> {
    let connection = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )
    .map_err(|error| at(path, error))?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    Ok(connection)
}

pub fn inspect(path: &Path) -> Result<(), StoreError> {
    if path.exists() {
        is_new(&connect(path)?).map_err(|error| at(path, error))?;
    }
    Ok(())
}

/// Member lists are confidential, so a new file is for its owner and group alone.
fn create(path: &Path) -> std::io::Result<()> {
    if !path.exists() {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        OpenOptions::new().append(true).create(true).mode(0o640).open(path)?;
    }
    Ok(())
}

fn lock(path: &Path) -> Result<File, StoreError> {
    let name = fs::canonicalize(path).map_err(|error| at(path, error))?.with_added_extension("lock");
    let file = OpenOptions::new().append(true).create(true).open(&name).map_err(|error| at(&name, error))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(at(
            path,
            "another xcap-gateway process is already serving this store; several nodes need PostgreSQL",
        )),
        Err(TryLockError::Error(error)) => Err(at(&name, error)),
    }
}

fn prepare(connection: &mut Connection) -> Result<(), StoreError> {
    // Before anything is set, so that a file that is not ours to change stays as it is.
    let was_new = is_new(connection)?;
    connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA journal_size_limit = 67108864")?;
    if was_new {
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        if is_new(&transaction)? {
            transaction.execute_batch(sql::CREATE)?;
            transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
            transaction.pragma_update(None, "user_version", FORMAT)?;
        }
        transaction.commit()?;
    }
    Ok(())
}

/// Whether the file is still empty. It is an error if it is not a store that we can use.
fn is_new(connection: &Connection) -> Result<bool, StoreError> {
    let query = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema) FROM pragma_application_id, pragma_user_version";
    match connection.query_row(query, [], |row| <(i32, i32, i64)>::try_from(row))? {
        (0, 0, 0) => Ok(true),
        (APPLICATION_ID, FORMAT, _) => Ok(false),
        (APPLICATION_ID, newer, _) if newer > FORMAT => Err(StoreError::newer_format(newer)),
        _ => Err(StoreError::Unavailable("this database is not an xcap-gateway store".into())),
    }
}

fn at(path: &Path, cause: impl Display) -> StoreError {
    StoreError::Unavailable(format!("{}: {cause}", path.display()))
}
