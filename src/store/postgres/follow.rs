//! Hearing of other nodes' changes, and knowing at each moment whether the database answers.
//!
//! A trigger notes each change in a table, in the transaction that makes it, and every node asks for
//! those that have become visible since it last asked. NOTIFY would be simpler, but holds one lock
//! through each commit, so that commits which wait for a standby could not overlap.

use std::sync::Arc;
use std::time::{Duration, Instant};

use deadpool_postgres::ClientWrapper;
use tokio::time::{sleep, timeout};

use super::connect::Connector;
use super::{Pool, too_slow};
use crate::group::GroupId;
use crate::mcptt::place::Owner;
use crate::store::cache::Cache;
use crate::store::sql::Statement;
use crate::store::{Event, StoreError, bindings, configurations};

const POLL: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(2);
const RECONNECT: Duration = Duration::from_millis(250);
/// A change stays in the table for at least so long. A node that has not asked for half of that begins anew.
const KEPT: Duration = Duration::from_mins(1);
/// With so many changes at once, everything is looked at again.
const MOST_CHANGES: u16 = 1000;

/// The moment of this statement, with each group that has changed since the moment `$1`, or with none.
/// A move, or a change of a record that is about no group, has its table and its owner in place of an ID.
const CHANGES: &str = "
    SELECT txid_current_snapshot()::text, id, (SELECT etag FROM documents WHERE id = changed.id),
        EXISTS (SELECT FROM marks WHERE id = changed.id)
    FROM (SELECT) AS always LEFT JOIN (
        SELECT DISTINCT id FROM changes
        WHERE transaction >= txid_snapshot_xmax($1::text::txid_snapshot)
            OR transaction = ANY (ARRAY(SELECT txid_snapshot_xip($1::text::txid_snapshot)))
        LIMIT $2
    ) AS changed ON TRUE";
const NOW: &str = "SELECT txid_current_snapshot()::text";
const PRUNE: &str = "DELETE FROM changes WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM changes WHERE transaction < txid_snapshot_xmin($1::text::txid_snapshot) LIMIT 200000 FOR UPDATE SKIP LOCKED))";
const TAGS: &str = "SELECT id, etag FROM documents WHERE id = ANY ($1)";

pub fn announcement(id: &GroupId) -> Statement<'static> {
    ("INSERT INTO changes VALUES (txid_current(), $1)", vec![id.to_string().into()])
}

pub struct Follower {
    pub connector: Connector,
    pub pool: Pool,
    pub cache: Arc<Cache>,
    /// Whether cached documents are served while the database is down, and so must be known to be current.
    pub serves_stale: bool,
}

impl Follower {
    /// `prepare` makes sure of the tables.
    pub async fn run<F: Future<Output = Result<(), StoreError>>>(self, prepare: impl Fn() -> F) {
        loop {
            let connecting = async {
                prepare().await?;
                self.connector.connect().await
            };
            let (began, cause) = match connecting.await {
                Ok(client) => (Some(Instant::now()), self.follow(&client).await),
                Err(cause) => (None, Err(cause)),
            };
            // They have probably gone the same way, and each would cost a request its deadline.
            self.pool.retain(|_, _| false);
            // One lost connection is not yet an outage.
            if began.is_none_or(|began| began.elapsed() < PATIENCE) {
                if let Err(cause) = cause
                    && !self.cache.set_down(true)
                {
                    tracing::error!(%cause, "the database is unavailable");
                }
                sleep(RECONNECT).await;
            }
        }
    }

    /// Returns when it has lost track.
    async fn follow(&self, client: &ClientWrapper) -> Result<(), StoreError> {
        let mut asked = Instant::now();
        let mut moment: String = in_time(client.query_one(NOW, &[])).await?.try_get(0)?;
        self.look_at_everything(client).await?;
        let changes = in_time(client.prepare(CHANGES)).await?;
        if self.cache.set_down(false) {
            tracing::info!("the database is available again");
        }
        let mut prunable = (moment.clone(), asked);
        loop {
            self.cache.confirm(asked);
            sleep(POLL).await;
            let previous = std::mem::replace(&mut asked, Instant::now());
            let rows = in_time(client.query(&changes, &[&moment, &i64::from(MOST_CHANGES)])).await?;
            if previous.elapsed() > KEPT / 2 {
                return Ok(());
            }
            moment = rows.first().map_or(Ok(moment), |row| row.try_get(0))?;
            if rows.len() < MOST_CHANGES.into() {
                rows.iter().try_for_each(|row| self.hear(row))?;
            } else {
                self.look_at_everything(client).await?;
            }
            if prunable.1.elapsed() > KEPT {
                in_time(client.execute(PRUNE, &[&prunable.0])).await?;
                prunable = (moment.clone(), asked);
            }
        }
    }

    fn hear(&self, row: &tokio_postgres::Row) -> Result<(), StoreError> {
        let (id, etag, has_marks): (Option<&str>, Option<&str>, bool) =
            (row.try_get(1)?, row.try_get(2)?, row.try_get(3)?);
        if let Some((table, owner)) = id.and_then(|id| id.split_once(' ')) {
            self.cache.announce(match (table, owner.parse()) {
                (bindings::TABLE, Ok(user)) => Event::Bindings(user),
                (configurations::TABLE, _) => Event::Configuration(Owner::stored(owner)),
                // A group has moved, and its subscribers may know it by its old address.
                _ => Event::Unknown,
            });
        } else if let Some(id) = id.and_then(|id| id.parse().ok()) {
            self.cache.hear(&id, etag);
            self.cache.announce(if etag.is_some() || has_marks {
                Event::Changed(id)
            } else {
                Event::Removed(id)
            });
        }
        Ok(())
    }

    async fn look_at_everything(&self, client: &ClientWrapper) -> Result<(), StoreError> {
        self.cache.hear_of_anything();
        let cached = if self.serves_stale { self.cache.ids() } else { Vec::new() };
        for ids in cached.chunks(MOST_CHANGES.into()) {
            let texts: Vec<_> = ids.iter().map(|id| id.as_str()).collect();
            let rows = in_time(client.query(TAGS, &[&texts])).await?;
            let tags = rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?)));
            let tags: foldhash::HashMap<&str, &str> = tags.collect::<Result<_, StoreError>>()?;
            for id in ids {
                self.cache.forget_unless(id, tags.get(id.as_str()).copied());
            }
        }
        self.cache.announce(Event::Unknown);
        Ok(())
    }
}

async fn in_time<T>(asking: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T, StoreError> {
    Ok(timeout(PATIENCE, asking).await.map_err(|_| too_slow())??)
}
