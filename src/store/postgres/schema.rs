//! The tables, made or migrated once however many nodes start together.

use deadpool_postgres::ClientWrapper;
use tokio_postgres::GenericClient;

use crate::store::format::{self, FORMAT, Found};
use crate::store::{Access, StoreError};

/// In the database, so that a change is announced exactly when it commits, whoever makes it. After a
/// crash or a failover the table is empty, and every node looks at everything again.
const ANNOUNCE: &str = "
    CREATE UNLOGGED TABLE changes (transaction BIGINT NOT NULL, id TEXT NOT NULL);
    CREATE INDEX changes_transaction ON changes (transaction);
    CREATE OR REPLACE FUNCTION xcap_gateway_announce() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
    BEGIN
        INSERT INTO changes SELECT DISTINCT txid_current(), id FROM (VALUES (OLD.id), (NEW.id)) AS ids (id) WHERE id IS NOT NULL;
        RETURN NULL;
    END $$;
    CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON documents FOR EACH ROW EXECUTE FUNCTION xcap_gateway_announce();
    CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON marks FOR EACH ROW EXECUTE FUNCTION xcap_gateway_announce();
    CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON group_keys FOR EACH ROW EXECUTE FUNCTION xcap_gateway_announce();
    CREATE OR REPLACE FUNCTION xcap_gateway_announce_owner() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
    BEGIN
        INSERT INTO changes VALUES (txid_current(), TG_TABLE_NAME || ' ' || COALESCE(NEW.owner, OLD.owner));
        RETURN NULL;
    END $$;
    CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON configurations FOR EACH ROW EXECUTE FUNCTION xcap_gateway_announce_owner();
    CREATE TRIGGER announce_move AFTER UPDATE ON documents FOR EACH ROW WHEN (OLD.owner <> NEW.owner OR OLD.name <> NEW.name)
        EXECUTE FUNCTION xcap_gateway_announce_owner();
    CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON bindings FOR EACH ROW EXECUTE FUNCTION xcap_gateway_announce_owner();";

/// What nodes need to share the kept subscriptions.
const NODES: &str = "
    CREATE TABLE nodes (name TEXT PRIMARY KEY, place TEXT NOT NULL, seen TIMESTAMPTZ NOT NULL, has_left BOOLEAN NOT NULL);
    CREATE TABLE handovers (node TEXT NOT NULL, tag TEXT NOT NULL, sequence BIGINT NOT NULL, PRIMARY KEY (node, tag, sequence));";

/// It holds nothing that must outlast a crash. Earlier releases pass over it, so it is no part of the format,
/// and is added to a store that lacks it.
const LEASES: &str =
    "CREATE UNLOGGED TABLE leases (name TEXT PRIMARY KEY, holder TEXT NOT NULL, renewals BIGINT NOT NULL);";

/// The key is "XCAP". Whoever gets the lock second waits for the first, and sees its work.
const ONE_AT_A_TIME: &str = "
    SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
    SET LOCAL lock_timeout = 0;
    SET LOCAL statement_timeout = 0;
    SELECT pg_advisory_xact_lock(1480802640)";

const HAS_OTHER_NODES: &str = "
    SELECT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database()
        AND application_name = current_setting('application_name') AND pid <> pg_backend_pid())";

pub async fn migrate(client: &mut ClientWrapper, access: Access) -> Result<(), StoreError> {
    let transaction = client.transaction().await?;
    transaction.batch_execute(ONE_AT_A_TIME).await?;
    let found = examine(&*transaction).await?;
    if (found, access) == (Found::Format1, Access::Command)
        && transaction.query_one(HAS_OTHER_NODES, &[]).await?.try_get(0)?
    {
        return Err(StoreError::Unusable(format::IN_USE.into()));
    }
    if !has_table(&*transaction, "leases").await? {
        transaction.batch_execute(LEASES).await?;
    }
    let first = match found {
        Found::Current => return Ok(transaction.commit().await?),
        Found::Nothing => "CREATE TABLE xcap_gateway_format AS SELECT 0 AS version;",
        // A node of the earlier release must not write to the table once we have copied it.
        Found::Format1 => "LOCK TABLE groups;",
    };
    let last = format!("UPDATE xcap_gateway_format SET version = {FORMAT}");
    transaction.batch_execute(&[first, &found.upgrade(), ANNOUNCE, NODES, &last].concat()).await?;
    let mut after = Some(String::new());
    while let Some(last) = after {
        let page = transaction
            .query(format::PAGE, &[&last])
            .await?
            .iter()
            .map(super::read_row)
            .collect::<Result<Vec<_>, _>>()?;
        after = page.last().map(|row| row.id.clone());
        for (sql, parameters) in page.into_iter().filter_map(format::members_of) {
            transaction.execute(&transaction.prepare_cached(sql).await?, &super::values(&parameters)).await?;
        }
    }
    transaction.commit().await?;
    found.log_upgrade();
    Ok(())
}

/// Whether opening the store would change nothing in it.
pub async fn is_complete(client: &impl GenericClient) -> Result<bool, StoreError> {
    Ok(examine(client).await? == Found::Current && has_table(client, "leases").await?)
}

pub async fn examine(client: &impl GenericClient) -> Result<Found, StoreError> {
    Ok(if has_table(client, "xcap_gateway_format").await? {
        Found::of_number(client.query_one("SELECT version FROM xcap_gateway_format", &[]).await?.try_get(0)?)?
    } else {
        Found::Nothing
    })
}

async fn has_table(client: &impl GenericClient, name: &str) -> Result<bool, StoreError> {
    let query = "SELECT EXISTS (SELECT FROM pg_tables WHERE tablename = CAST($1 AS TEXT) AND schemaname = ANY (current_schemas(false)))";
    Ok(client.query_one(query, &[&name]).await?.try_get(0)?)
}
