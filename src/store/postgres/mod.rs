//! The store in PostgreSQL, shared by any number of nodes.
//!
//! No lease is ever granted here, so every read asks the database and sees every acknowledged
//! write. Every call has a deadline, and the database may be down at any time, even at the start.

mod connect;
mod follow;
mod schema;

use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::{Object, PoolError};
use deadpool_postgres::ClientWrapper;
use futures_util::future::{BoxFuture, join_all};
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use tokio::sync::{OnceCell, Semaphore};
use tokio::time::timeout;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_util::sync::CancellationToken;

pub use connect::{Host, PostgresSettings};

use super::cache::Cache;
use super::format::{self, Found};
use super::sql::{self, Parameter, Rows, Statement, Statements};
use super::{Access, Backend, Change, PATIENCE as DEADLINE, Retention, Row, Select, StoreError};
use crate::bounds::throttle::Throttle;
use crate::group::GroupId;
use connect::Connector;
use follow::Follower;

/// For an import, an export, a backup or a migration.
const BULK_DEADLINE: Duration = Duration::from_mins(30);
/// A commit of more records beside documents than any request makes, as when keys are resealed, is given that long.
const BULK_CHANGES: usize = 2;
/// Statements sent ahead of their answers in one transaction.
const PIPELINE: usize = 256;
/// Likewise, the changes of a batch. Each may have a large document.
const CHANGES_AHEAD: usize = 16;
/// The connections that writes leave free, so that reads go on while commits wait for a standby.
const FOR_READS: usize = 2;

type Pool = deadpool::managed::Pool<Connector>;

pub struct Postgres {
    pool: Pool,
    writers: Semaphore,
    schema: Schema,
    cache: Arc<Cache>,
    retention: Retention,
    stop: CancellationToken,
}

#[derive(Clone)]
struct Schema {
    pool: Pool,
    access: Access,
    is_current: Arc<OnceCell<()>>,
}

/// Whether the database has the tables of today's format.
pub async fn is_current(settings: &PostgresSettings) -> Result<bool, StoreError> {
    let examining = async { schema::is_complete(&*Connector::new(settings)?.connect().await?).await };
    timeout(DEADLINE, examining).await.map_err(|_| too_slow())?
}

/// The rows of a database, which is neither migrated nor changed in any other way.
pub async fn scan(
    settings: &PostgresSettings,
    select: Select,
) -> Result<BoxStream<'static, Result<Row, StoreError>>, StoreError> {
    let client = Connector::new(settings)?.connect().await?;
    let (sql, parameters) =
        match timeout(DEADLINE, schema::examine(&*client)).await.map_err(|_| too_slow())?? {
            Found::Nothing => return Ok(stream::empty().boxed()),
            Found::Format1 => (format::ALL_OF_1, Vec::new()),
            Found::Current => select.statement(),
        };
    let rows = timeout(BULK_DEADLINE, client.query_raw(sql, values(&parameters)))
        .await
        .map_err(|_| too_slow())??;
    // The connection lasts as long as its client.
    let rows = stream::try_unfold((Box::pin(rows), client), async |(mut rows, client)| {
        let row = timeout(BULK_DEADLINE, rows.try_next()).await.map_err(|_| too_slow())??;
        row.map(|row| Ok((read_row(&row)?, (rows, client)))).transpose()
    });
    Ok(rows.boxed())
}

async fn rows(client: &ClientWrapper, (sql, parameters): Statement<'_>) -> Result<Vec<Row>, StoreError> {
    client
        .query(&client.prepare_cached(sql).await?, &values(&parameters))
        .await?
        .iter()
        .map(read_row)
        .collect()
}

fn read_row(row: &tokio_postgres::Row) -> Result<Row, StoreError> {
    Ok(Row {
        table: row.try_get(0)?,
        id: row.try_get(1)?,
        etag: row.try_get(2)?,
        owner: row.try_get(3)?,
        name: row.try_get(4)?,
        number: row.try_get(5)?,
        content: row.try_get(6)?,
        extra: if row.len() > 7 { row.try_get(7)? } else { String::new() },
    })
}

impl Postgres {
    pub async fn open(
        settings: &PostgresSettings,
        access: Access,
        cache: Arc<Cache>,
        retention: Retention,
    ) -> Result<Self, StoreError> {
        let connector = Connector::new(settings)?;
        let pool =
            Pool::builder(connector.clone()).max_size(settings.connections).build().map_err(unavailable)?;
        let schema = Schema { pool: pool.clone(), access, is_current: Arc::default() };
        match schema.clone().require().await {
            // Partners can be served meanwhile. A mistake in the settings would not go away by itself.
            Err(StoreError::Unavailable(_)) if access == Access::Server => {}
            other => other?,
        }
        let stop = CancellationToken::new();
        if access == Access::Server {
            let follower = Follower {
                connector,
                pool: pool.clone(),
                cache: cache.clone(),
                serves_stale: settings.stale_for.is_some(),
            };
            let schema = schema.clone();
            tokio::spawn(
                stop.clone().run_until_cancelled_owned(follower.run(move || schema.clone().require())),
            );
        }
        let writers = Semaphore::new(
            settings.connections.saturating_sub(FOR_READS).max(settings.connections.div_ceil(2)),
        );
        Ok(Self { pool, writers, schema, cache, retention, stop })
    }

    async fn run<T>(
        &self,
        work: impl AsyncFnOnce(&ClientWrapper) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        static THROTTLE: Throttle = Throttle::new(3);
        if !self.schema.is_current.initialized() {
            self.schema.clone().require().await?;
        }
        let mut connection = ConnectionGuard(None);
        let result = work(connection.borrow(&self.pool).await?).await;
        match &result {
            Ok(_) | Err(StoreError::Raced) => connection.give_back(),
            Err(cause) if !self.cache.is_down() && THROTTLE.allows(cause.to_string()) => {
                tracing::error!(%cause, "the database failed a request");
            }
            Err(_) => {}
        }
        result
    }

    async fn within<T>(
        &self,
        deadline: Duration,
        work: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let result = timeout(deadline, work).await.unwrap_or_else(|_| Err(too_slow()));
        if matches!(result, Err(StoreError::Unavailable(_))) {
            // The idle ones have probably gone the same way, and each would cost a request its deadline.
            self.pool.retain(|_, _| false);
        }
        result
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.close();
    }
}

impl Schema {
    /// In a task of its own, as a migration may take longer than the request that began it can wait.
    async fn require(self) -> Result<(), StoreError> {
        let migrating = async move {
            let mut connection = ConnectionGuard(None);
            self.is_current
                .get_or_try_init(async || {
                    schema::migrate(connection.borrow(&self.pool).await?, self.access).await
                })
                .await?;
            connection.give_back();
            Ok(())
        };
        tokio::spawn(timeout(BULK_DEADLINE, migrating)).await.map_err(unavailable)?.map_err(|_| too_slow())?
    }
}

/// A connection that is closed, rather than used again, unless its work is seen to end.
struct ConnectionGuard(Option<Object<Connector>>);

impl ConnectionGuard {
    async fn borrow(&mut self, pool: &Pool) -> Result<&mut ClientWrapper, StoreError> {
        Ok(self.0.insert(pool.get().await?))
    }

    fn give_back(mut self) {
        self.0 = None;
    }
}

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        let Some(client) = self.0.take() else { return };
        // A session whose commit waits for a standby would never notice that we have gone.
        if let Some(pool) = Object::pool(&client).filter(|_| !client.is_closed()) {
            pool.manager().cancel(client.cancel_token());
        }
        drop(Object::take(client));
    }
}

impl Backend for Postgres {
    fn select(&self, select: Select) -> BoxFuture<'_, Result<Vec<Row>, StoreError>> {
        Box::pin(self.within(DEADLINE, self.run(async move |client| rows(client, select.statement()).await)))
    }

    fn query(&self, statement: Statement<'static>) -> BoxFuture<'_, Result<Vec<Row>, StoreError>> {
        Box::pin(self.within(DEADLINE, self.run(async move |client| rows(client, statement).await)))
    }

    fn count(&self) -> BoxFuture<'_, Result<i64, StoreError>> {
        Box::pin(self.within(
            DEADLINE,
            self.run(async |client| Ok(client.query_one(sql::COUNT, &[]).await?.try_get(0)?)),
        ))
    }

    fn commit(
        &self,
        changes: Vec<Change>,
        beside: Vec<Statement<'static>>,
    ) -> BoxFuture<'_, Result<(), StoreError>> {
        let is_bulk = changes.iter().filter(|change| change.groups()[1].is_none()).count() > BULK_CHANGES;
        Box::pin(self.within(if is_bulk { BULK_DEADLINE } else { DEADLINE }, async move {
            let _turn = self.writers.acquire().await;
            self.run(async |client| {
                let guard = self.cache.guard(&changes);
                let statements: Vec<_> = changes
                    .iter()
                    .flat_map(|change| change.statements(self.retention))
                    .chain(sql::required(beside))
                    .collect();
                let outcome = commit(client, &statements).await.map(|_| self.cache.apply(&changes));
                if matches!(outcome, Ok(()) | Err(StoreError::Raced)) {
                    guard.disarm();
                }
                outcome
            })
            .await
        }))
    }

    fn execute(&self, statements: Vec<Statement<'static>>) -> BoxFuture<'_, Result<Vec<bool>, StoreError>> {
        Box::pin(self.within(DEADLINE, async move {
            let _turn = self.writers.acquire().await;
            self.run(async |client| commit(client, &sql::optional(statements)).await).await
        }))
    }

    fn commit_batch(&self, statements: Statements) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(self.run(async move |client| {
            let (outcome, end) = match execute_all(client, statements).await {
                Err(StoreError::Raced) => (Err(StoreError::Raced), "ROLLBACK"),
                other => (Ok(other?), "COMMIT"),
            };
            timeout(BULK_DEADLINE, client.batch_execute(end)).await.map_err(|_| too_slow())??;
            outcome
        }))
    }

    fn announcement(&self, id: &GroupId) -> Statement<'static> {
        follow::announcement(id)
    }

    fn close(&self) {
        self.stop.cancel();
        self.pool.retain(|_, _| false);
    }
}

/// COMMIT is sent only when all else is answered, so a write that we give up on while the database
/// is silent is never made when it wakes.
async fn commit(
    client: &ClientWrapper,
    statements: &[(Statement<'_>, Rows)],
) -> Result<Vec<bool>, StoreError> {
    let executing = async {
        let mut effects = Vec::with_capacity(statements.len());
        for batch in statements.chunks(PIPELINE) {
            effects.extend(execute(client, batch).await?);
        }
        Ok(effects)
    };
    match tokio::try_join!(biased; async { Ok(client.batch_execute("BEGIN").await?) }, executing) {
        Ok(((), effects)) => Ok(client.batch_execute("COMMIT").await.map(|()| effects)?),
        Err(StoreError::Raced) => {
            client.batch_execute("ROLLBACK").await.map_err(Into::into).and(Err(StoreError::Raced))
        }
        // Its connection is closed, which rolls it back.
        Err(failure) => Err(failure),
    }
}

/// Begins a transaction, and leaves it open.
async fn execute_all(client: &ClientWrapper, mut statements: Statements) -> Result<(), StoreError> {
    timeout(DEADLINE, client.batch_execute("BEGIN")).await.map_err(|_| too_slow())??;
    loop {
        let some = statements.by_ref().take(CHANGES_AHEAD).collect::<Result<Vec<_>, _>>()?;
        if some.is_empty() {
            return Ok(());
        }
        let some: Vec<_> = some.into_iter().flatten().collect();
        timeout(BULK_DEADLINE, execute(client, &some)).await.map_err(|_| too_slow())??;
    }
}

async fn execute(
    client: &ClientWrapper,
    statements: &[(Statement<'_>, Rows)],
) -> Result<Vec<bool>, StoreError> {
    // All are prepared first, so that they are then sent in their order.
    let mut prepared = Vec::with_capacity(statements.len());
    for ((sql, parameters), _) in statements {
        prepared.push((client.prepare_cached(sql).await?, values(parameters)));
    }
    let results =
        join_all(prepared.iter().map(|(statement, values)| client.execute(statement, values))).await;
    // The first failure is the cause. Those after it only say that the transaction is lost.
    results.into_iter().zip(statements).map(|(changed, (_, rows))| rows.judge(changed? > 0)).collect()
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
            // tokio-postgres has no public kind or code for this.
            None if cause.contains("password missing") => {
                Self::Unusable(cause + "; set store.password_file or PGPASSWORD")
            }
            _ => Self::Unavailable(cause),
        }
    }
}

impl From<PoolError<Self>> for StoreError {
    fn from(error: PoolError<Self>) -> Self {
        match error {
            PoolError::Backend(error) => error,
            other => unavailable(other),
        }
    }
}
