//! The store in PostgreSQL, shared by any number of nodes.
//!
//! No lease is ever granted here, so every read asks the database and sees every acknowledged
//! write. Every call has a deadline, and the database may be down at any time, even at the start.

mod listen;
mod schema;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use deadpool_postgres::{Client, GenericClient, Hook, HookError, Manager, Object, Pool, PoolError};
use futures_util::future::{BoxFuture, join_all};
use tokio::sync::OnceCell;
use tokio::time::timeout;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::cache::Cache;
use super::format::{self, Found};
use super::sql::{self, Parameter, Statement};
use super::{Access, Backend, Change, Row, Select, StoreError};
use crate::tls::{self, Authority};

const DEADLINE: Duration = Duration::from_secs(4);
/// For an import, an export, a backup or a migration.
const BULK_DEADLINE: Duration = Duration::from_mins(30);
/// A commit of more changes than any request makes is given that long.
const BULK_CHANGES: usize = 2;
/// Statements sent ahead of their answers in one transaction.
const PIPELINE: usize = 256;
/// A statement that we have given up on must not wait for a lock and commit much later. A server
/// that is set to acknowledge before it syncs is overruled; stricter settings stay.
const SESSION: &str = "
    SET lock_timeout = '3s';
    SET idle_in_transaction_session_timeout = '1min';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

/// Its `Debug` leaves the password out.
#[derive(Debug, Clone, PartialEq)]
pub struct PostgresSettings {
    pub config: tokio_postgres::Config,
    pub authority: Option<Authority>,
    pub connections: usize,
}

pub struct Postgres {
    pool: Pool,
    access: Access,
    schema: Arc<OnceCell<()>>,
    cache: Arc<Cache>,
    is_down: AtomicBool,
    _listening: DropGuard,
}

impl PostgresSettings {
    async fn connect(&self) -> Result<tokio_postgres::Client, StoreError> {
        let (client, connection) = self.config.connect(self.tls()?).await?;
        tokio::spawn(connection);
        Ok(client)
    }

    fn tls(&self) -> Result<MakeRustlsConnect, StoreError> {
        Ok(MakeRustlsConnect::new(tls::client_config(self.authority.as_ref(), None).map_err(unavailable)?))
    }
}

/// Whether the database has the tables of today's format.
pub async fn is_current(settings: &PostgresSettings) -> Result<bool, StoreError> {
    let examining = async { Ok(schema::examine(&settings.connect().await?).await? == Found::Current) };
    timeout(DEADLINE, examining).await.map_err(|_| too_slow())?
}

/// Every row of a database, which is neither migrated nor changed in any other way.
pub async fn read_all(settings: &PostgresSettings) -> Result<Vec<Row>, StoreError> {
    let client = timeout(DEADLINE, settings.connect()).await.map_err(|_| too_slow())??;
    let reading = async {
        let sql = match schema::examine(&client).await? {
            Found::Nothing => return Ok(Vec::new()),
            Found::Format1 => format::ALL_OF_1,
            Found::Current => Select::All.statement().0,
        };
        client.query(sql, &[]).await?.iter().map(read_row).collect()
    };
    timeout(BULK_DEADLINE, reading).await.map_err(|_| too_slow())?
}

fn read_row(row: &tokio_postgres::Row) -> Result<Row, StoreError> {
    Ok(Row {
        table: row.try_get(0)?,
        id: row.try_get(1)?,
        etag: row.try_get(2)?,
        owner: row.try_get(3)?,
        name: row.try_get(4)?,
        modified: row.try_get(5)?,
        content: row.try_get(6)?,
    })
}

impl Postgres {
    pub async fn open(
        settings: &PostgresSettings,
        access: Access,
        cache: Arc<Cache>,
    ) -> Result<Self, StoreError> {
        let tls = settings.tls()?;
        let set_up = Hook::async_fn(|client, _| {
            Box::pin(async move { client.batch_execute(SESSION).await.map_err(HookError::Backend) })
        });
        let pool = Pool::builder(Manager::new(settings.config.clone(), tls.clone()))
            .max_size(settings.connections)
            .post_create(set_up);
        let stop = CancellationToken::new();
        let this = Self {
            pool: pool.build().map_err(unavailable)?,
            access,
            schema: Arc::default(),
            cache,
            is_down: AtomicBool::new(false),
            _listening: stop.clone().drop_guard(),
        };
        match this.run(BULK_DEADLINE, async |_| Ok(())).await {
            // Partners can be served meanwhile. A mistake in the settings would not go away by itself.
            Err(StoreError::Unavailable(_)) if access == Access::Server => {}
            other => other?,
        }
        if access == Access::Server {
            tokio::spawn(stop.run_until_cancelled_owned(listen::follow(
                settings.config.clone(),
                tls,
                this.cache.clone(),
            )));
        }
        Ok(this)
    }

    async fn run<T>(
        &self,
        deadline: Duration,
        work: impl AsyncFnOnce(&mut Client) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let mut lent = Lent(None);
        let attempt = async {
            if !self.schema.initialized() {
                self.migrate().await?;
            }
            work(lent.borrow(&self.pool).await?).await
        };
        let result = timeout(deadline, attempt).await.unwrap_or_else(|_| Err(too_slow()));
        if !matches!(result, Err(StoreError::Unavailable(_))) {
            drop(lent.0.take());
        }
        match &result {
            Ok(_) if self.is_down.swap(false, Ordering::Relaxed) => {
                tracing::info!("the database is available again");
            }
            Ok(_) | Err(StoreError::Raced) => {}
            Err(cause) if !self.is_down.swap(true, Ordering::Relaxed) => {
                tracing::error!(%cause, "the database is unavailable");
            }
            Err(_) => {}
        }
        result
    }

    /// In a task of its own, as a migration may take longer than the request that began it can wait.
    async fn migrate(&self) -> Result<(), StoreError> {
        let (pool, schema, access) = (self.pool.clone(), self.schema.clone(), self.access);
        let migrating = async move {
            let mut lent = Lent(None);
            schema.get_or_try_init(async || schema::migrate(lent.borrow(&pool).await?, access).await).await?;
            drop(lent.0.take());
            Ok(())
        };
        tokio::spawn(timeout(BULK_DEADLINE, migrating)).await.map_err(unavailable)?.map_err(|_| too_slow())?
    }
}

/// A connection that is closed, rather than used again, unless its work is seen to end.
struct Lent(Option<Client>);

impl Lent {
    async fn borrow(&mut self, pool: &Pool) -> Result<&mut Client, StoreError> {
        Ok(self.0.insert(timeout(DEADLINE, pool.get()).await.map_err(|_| too_slow())??))
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        drop(self.0.take().map(Object::take));
    }
}

impl Backend for Postgres {
    fn select(&self, select: Select) -> BoxFuture<'_, Result<Vec<Row>, StoreError>> {
        let deadline = if matches!(select, Select::All) { BULK_DEADLINE } else { DEADLINE };
        Box::pin(self.run(deadline, async move |client| {
            let (sql, parameters) = select.statement();
            let rows = client.query(&client.prepare_cached(sql).await?, &values(&parameters)).await?;
            rows.iter().map(read_row).collect()
        }))
    }

    fn count(&self) -> BoxFuture<'_, Result<i64, StoreError>> {
        Box::pin(self.run(DEADLINE, async |client| Ok(client.query_one(sql::COUNT, &[]).await?.try_get(0)?)))
    }

    fn commit(&self, changes: Vec<Change>) -> BoxFuture<'_, Result<(), StoreError>> {
        let deadline = if changes.len() > BULK_CHANGES { BULK_DEADLINE } else { DEADLINE };
        Box::pin(self.run(deadline, async move |client| {
            let statements: Vec<_> = changes.iter().flat_map(Change::statements).collect();
            if statements.len() == 1 {
                execute(&*client, &statements).await?;
            } else {
                let transaction = client.transaction().await?;
                for batch in statements.chunks(PIPELINE) {
                    execute(&transaction, batch).await?;
                }
                transaction.commit().await?;
            }
            self.cache.apply(&changes);
            Ok(())
        }))
    }
}

async fn execute(client: &impl GenericClient, statements: &[Statement<'_>]) -> Result<(), StoreError> {
    // All are prepared first, so that they are then sent in their order.
    let mut prepared = Vec::with_capacity(statements.len());
    for (sql, parameters) in statements {
        prepared.push((client.prepare_cached(sql).await?, values(parameters)));
    }
    let results =
        join_all(prepared.iter().map(|(statement, values)| client.execute(statement, values))).await;
    // The first failure is the cause. Those after it only say that the transaction is lost.
    results.into_iter().try_for_each(|rows| if rows? == 0 { Err(StoreError::Raced) } else { Ok(()) })
}

fn values<'a>(parameters: &'a [Parameter<'a>]) -> Vec<&'a (dyn ToSql + Sync)> {
    let value = |parameter: &'a Parameter<'a>| -> &'a (dyn ToSql + Sync) {
        match parameter {
            Parameter::Text(text) => text,
            Parameter::Integer(number) => number,
        }
    };
    parameters.iter().map(value).collect()
}

fn unavailable(cause: impl std::fmt::Display) -> StoreError {
    StoreError::Unavailable(format!("PostgreSQL: {cause}"))
}

fn too_slow() -> StoreError {
    unavailable("no answer in time")
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        let source = std::error::Error::source(&error);
        // The message alone, as the detail of an error can quote a row.
        let cause = error
            .as_db_error()
            .map(|refusal| refusal.message().to_owned())
            .or_else(|| source.map(|source| format!("{error}: {source}")));
        let cause = format!("PostgreSQL: {}", cause.unwrap_or_else(|| error.to_string()));
        let tls_error = source.and_then(|source| {
            source.downcast_ref::<std::io::Error>()?.get_ref()?.downcast_ref::<rustls::Error>()
        });
        match error.code() {
            Some(
                &(SqlState::UNIQUE_VIOLATION
                | SqlState::T_R_SERIALIZATION_FAILURE
                | SqlState::T_R_DEADLOCK_DETECTED),
            ) => Self::Raced,
            Some(&SqlState::DISK_FULL) => Self::Full(cause),
            // The classes of authorization, an unknown database or schema, and privileges.
            Some(code) if ["28", "3D", "3F", "42"].iter().any(|class| code.code().starts_with(class)) => {
                Self::Unusable(cause)
            }
            None if tls_error.is_some() => {
                Self::Unusable(cause + "; store.ca must be the authority of a certificate for the URL's host")
            }
            None if cause.contains("password missing") => {
                Self::Unusable(cause + "; set store.password_file or PGPASSWORD")
            }
            _ => Self::Unavailable(cause),
        }
    }
}

impl From<PoolError> for StoreError {
    fn from(error: PoolError) -> Self {
        match error {
            PoolError::Backend(error) => error.into(),
            other => unavailable(other),
        }
    }
}
