//! The tables, made once however many nodes start together.

use deadpool_postgres::Client;

use crate::store::{FORMAT, StoreError, sql};

pub const CHANNEL: &str = "xcap_gateway";

/// In the database, so that a change is announced exactly when it commits, whoever makes it.
const ANNOUNCE: &str = "
    CREATE FUNCTION xcap_gateway_announce() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN
        IF NEW.owner IS NOT NULL THEN
            PERFORM pg_notify('xcap_gateway', NEW.id);
        ELSIF OLD.owner IS NOT NULL THEN
            PERFORM pg_notify('xcap_gateway', '-' || OLD.id);
        END IF;
        RETURN NULL;
    END $$;
    CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON groups FOR EACH ROW EXECUTE FUNCTION xcap_gateway_announce();";

pub async fn migrate(client: &mut Client) -> Result<(), StoreError> {
    let transaction = client.transaction().await?;
    // The key is "XCAP". Whoever gets the lock second sees the work of the first.
    transaction
        .batch_execute(
            "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(1480802640)",
        )
        .await?;
    let is_made = "SELECT EXISTS (SELECT FROM pg_tables WHERE tablename = 'xcap_gateway_format' AND schemaname = ANY (current_schemas(false)))";
    if !transaction.query_one(is_made, &[]).await?.try_get::<_, bool>(0)? {
        let format = format!("CREATE TABLE xcap_gateway_format AS SELECT {FORMAT} AS version");
        transaction.batch_execute(&[sql::CREATE, ANNOUNCE, &format].concat()).await?;
        tracing::info!(format = FORMAT, "created the store's tables");
    }
    match transaction.query_one("SELECT version FROM xcap_gateway_format", &[]).await?.try_get(0)? {
        FORMAT => Ok(transaction.commit().await?),
        newer => Err(StoreError::newer_format(newer)),
    }
}
