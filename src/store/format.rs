//! The tables, and the way to them from each released format. Both databases run these statements.

use super::sql::{self, Statement};
use super::{Row, StoreError};

/// The format that this release reads and writes.
pub const FORMAT: i32 = 2;

/// `group_ids` has every ID that a record of another table holds, so that no two can hold the same.
/// The content of every record but a document is JSON. It is the last column, as SQLite reads all that is before the one that it needs.
const TABLES: &str = "
    CREATE TABLE group_ids (id TEXT NOT NULL PRIMARY KEY);
    CREATE TABLE documents (
        auid TEXT NOT NULL,
        owner TEXT NOT NULL,
        name TEXT NOT NULL,
        id TEXT NOT NULL UNIQUE,
        etag TEXT NOT NULL,
        modified BIGINT NOT NULL,
        regrouping BIGINT NOT NULL,
        bytes BIGINT NOT NULL,
        epoch TEXT NOT NULL,
        note TEXT NOT NULL,
        content TEXT NOT NULL,
        PRIMARY KEY (auid, owner, name)
    );
    CREATE INDEX documents_regrouping ON documents (id) WHERE regrouping = 1;
    CREATE TABLE bodies (id TEXT NOT NULL PRIMARY KEY, body TEXT NOT NULL);
    CREATE TABLE members (member TEXT NOT NULL, id TEXT NOT NULL, PRIMARY KEY (member, id)) /* ONLY A KEY */;
    CREATE TABLE versions (
        id TEXT NOT NULL,
        number BIGINT NOT NULL,
        upto BIGINT NOT NULL,
        bytes BIGINT NOT NULL,
        etag TEXT NOT NULL,
        owner TEXT NOT NULL,
        name TEXT NOT NULL,
        modified BIGINT NOT NULL,
        head BIGINT NOT NULL,
        tail BIGINT NOT NULL,
        note TEXT NOT NULL,
        content TEXT NOT NULL,
        PRIMARY KEY (id, number)
    );
    CREATE TABLE configurations (
        auid TEXT NOT NULL,
        owner TEXT NOT NULL,
        name TEXT NOT NULL,
        etag TEXT NOT NULL,
        modified BIGINT NOT NULL,
        preselected BIGINT NOT NULL,
        content TEXT NOT NULL,
        PRIMARY KEY (auid, owner, name)
    );
    CREATE UNIQUE INDEX configurations_preselected ON configurations (owner) WHERE preselected = 1;
    CREATE TABLE intents (id TEXT NOT NULL PRIMARY KEY, etag TEXT NOT NULL, content TEXT NOT NULL);
    CREATE TABLE marks (id TEXT NOT NULL PRIMARY KEY, etag TEXT NOT NULL, content TEXT NOT NULL);
    CREATE TABLE placements (id TEXT NOT NULL PRIMARY KEY, etag TEXT NOT NULL, content TEXT NOT NULL);
    CREATE TABLE regroups (id TEXT NOT NULL PRIMARY KEY, etag TEXT NOT NULL, content TEXT NOT NULL);
    CREATE TABLE regrouped (constituent TEXT NOT NULL PRIMARY KEY, regroup TEXT NOT NULL);
    CREATE INDEX regrouped_regroup ON regrouped (regroup);
    CREATE TABLE group_keys (id TEXT NOT NULL PRIMARY KEY, etag TEXT NOT NULL, seal TEXT NOT NULL, content TEXT NOT NULL);
    CREATE INDEX group_keys_seal ON group_keys (seal);
    CREATE TABLE kms_answers (url TEXT NOT NULL PRIMARY KEY, content TEXT NOT NULL);
    CREATE TABLE used_messages (digest TEXT NOT NULL PRIMARY KEY, until BIGINT NOT NULL);
    CREATE INDEX used_messages_until ON used_messages (until);
    CREATE TABLE bindings (
        etag TEXT NOT NULL,
        owner TEXT NOT NULL,
        client TEXT NOT NULL,
        slot BIGINT NOT NULL,
        impu TEXT NOT NULL,
        expires BIGINT NOT NULL,
        content TEXT NOT NULL,
        UNIQUE (owner, slot),
        PRIMARY KEY (owner, client),
        UNIQUE (impu, client)
    );
    CREATE INDEX bindings_expires ON bindings (expires);
    CREATE TABLE subscriptions (
        tag TEXT NOT NULL PRIMARY KEY,
        node TEXT NOT NULL,
        sequence BIGINT NOT NULL,
        content TEXT NOT NULL
    );
    CREATE INDEX subscriptions_node ON subscriptions (node);";

/// Format 1 has one table, in which a row without an owner is an intent.
const FROM_1: &str = "
    INSERT INTO group_ids SELECT id FROM groups;
    INSERT INTO documents
        SELECT 'org.openmobilealliance.groups', owner, name, id, etag, modified, regrouping, octet_length(content), '', '', content
        FROM groups WHERE owner IS NOT NULL;
    INSERT INTO intents SELECT id, etag, content FROM groups WHERE owner IS NULL;
    DROP TABLE groups;";

/// Every record of format 1, as rows of today. A backup is read with this, and stays as it is.
pub const ALL_OF_1: &str = "
    SELECT CASE WHEN owner IS NULL THEN 'intents' ELSE 'documents' END, id, etag, owner, name, modified, content
    FROM groups";

/// The documents that follow an ID. A migration reads them, since only we can tell who their members are.
pub const PAGE: &str = "SELECT 'documents', id, etag, owner, name, modified, content FROM documents WHERE id > $1 ORDER BY id LIMIT 32";

/// What enters the members of a migrated document. One that is damaged has none, and is reported when it is read.
pub fn members_of(row: Row) -> Option<Statement<'static>> {
    let document = row.decode().ok()?.into_document()?;
    sql::joining(document.id(), &document.group.members_beyond(None))
}

/// Why a command does not migrate a store.
pub const IN_USE: &str =
    "an earlier release is serving this store; restart the gateway with this one, which migrates it";

/// What a database holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Found {
    Nothing,
    Format1,
    Current,
}

impl Found {
    pub fn of_number(format: i32) -> Result<Self, StoreError> {
        match format {
            1 => Ok(Self::Format1),
            FORMAT => Ok(Self::Current),
            _ => Err(StoreError::Unusable(format!(
                "the store has format {format}, which is newer than this release's format {FORMAT}; upgrade xcap-gateway"
            ))),
        }
    }

    pub fn log_upgrade(self) {
        match self {
            Self::Nothing => tracing::info!(format = FORMAT, "created the store's tables"),
            Self::Format1 => {
                tracing::warn!(format = FORMAT, "migrated the store; earlier releases cannot open it");
            }
            Self::Current => {}
        }
    }

    /// The statements that make it current. They must run in one transaction.
    pub fn upgrade(self) -> String {
        match self {
            Self::Nothing => TABLES.into(),
            Self::Format1 => [TABLES, FROM_1].concat(),
            Self::Current => String::new(),
        }
    }
}
