//! What the store keeps for `[keys]` beside the groups' keys. Backups leave it out.

use super::sql::Parameter;
use super::{Store, StoreError};
use crate::format::clock::Timestamp;

/// In this form it takes three steps in the index, however many keys there are.
const UNDER_OTHER_SEAL: &str = "
    SELECT '', seal, '', '', '', CAST(0 AS BIGINT), '' FROM (
        SELECT min(seal) AS seal FROM group_keys UNION ALL SELECT min(seal) FROM group_keys WHERE seal > $1
        UNION ALL SELECT min(seal) FROM group_keys WHERE seal > $2
    ) AS firsts WHERE seal <> $1 AND seal <> $2";
const ANSWERS: &str =
    "SELECT '', url, '', '', '', CAST(0 AS BIGINT), content FROM kms_answers WHERE url = $1";
const FORGET_ANSWERS: &str = "DELETE FROM kms_answers WHERE url <> $1";
const KEEP_ANSWERS: &str =
    "INSERT INTO kms_answers VALUES ($1, $2) ON CONFLICT (url) DO UPDATE SET content = excluded.content";
const FORGET_MESSAGES: &str = "DELETE FROM used_messages WHERE until < $1";
const USE_MESSAGE: &str = "INSERT INTO used_messages VALUES ($1, $2) ON CONFLICT (digest) DO NOTHING";

impl Store {
    /// Whether any group's key is sealed under neither of these.
    pub async fn has_key_under_other_seal(&self, seals: [&str; 2]) -> Result<bool, StoreError> {
        let parameters = seals.map(|name| name.to_owned().into()).into();
        Ok(!self.backend.query((UNDER_OTHER_SEAL, parameters)).await?.is_empty())
    }

    /// The last answers of a KMS, sealed.
    pub async fn kms_answers(&self, url: String) -> Result<Option<String>, StoreError> {
        Ok(self.backend.query((ANSWERS, vec![url.into()])).await?.pop().map(|row| row.content))
    }

    pub async fn keep_kms_answers(&self, url: String, sealed: String) -> Result<(), StoreError> {
        let statements =
            vec![(FORGET_ANSWERS, vec![url.clone().into()]), (KEEP_ANSWERS, vec![url.into(), sealed.into()])];
        self.backend.execute(statements).await.map(drop)
    }

    /// Notes `until` some time that a MIKEY message has been used, and says whether this is its first use on any node.
    pub async fn use_message(&self, digest: String, until: Timestamp) -> Result<bool, StoreError> {
        let statements = vec![
            (FORGET_MESSAGES, vec![Parameter::Integer(Timestamp::now().0)]),
            (USE_MESSAGE, vec![digest.into(), Parameter::Integer(until.0)]),
        ];
        Ok(self.backend.execute(statements).await?.last() == Some(&true))
    }
}
