//! Which user is at which client and address, for all nodes. Backups leave bindings out.
//!
//! A binding is never changed, but replaced by one with a new tag, and only if it is still there. Each
//! of a user's bindings has a numbered slot, so nodes that race for the last one cannot both get it.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::sql::{Parameter, Statement, text};
use super::{Event, Store, StoreError};
use crate::format::clock::Timestamp;
use crate::group::Identity;
use crate::mcptt::settings::{ClientId, Settings};

pub(super) const TABLE: &str = "bindings";

macro_rules! bindings {
    ($filter:literal) => {
        concat!("SELECT '', '', '', '', '', expires, content FROM bindings ", $filter)
    };
}

const TAGGED: &str = bindings!("WHERE impu = $1 AND etag = $2");
const OF_USER: &str = bindings!("WHERE owner = $1");
const AT_ADDRESS: &str = bindings!("WHERE impu = $1 LIMIT 16");
const OF_CLIENT: &str = bindings!("WHERE impu = $1 AND client = $2");
const RIVALS: &str = concat!(
    bindings!("WHERE owner = $1 UNION ALL "),
    bindings!("WHERE impu = $2 AND client = $3 AND owner <> $1")
);
const PAGE: &str = bindings!(
    "WHERE owner IN (SELECT owner FROM bindings WHERE owner > $1 ORDER BY owner LIMIT 5000) ORDER BY owner"
);
const COUNT: &str = "SELECT '', '', '', '', '', count(*), '' FROM bindings WHERE expires > $1";
const INSERT: &str = "INSERT INTO bindings VALUES ($1, $2, $3, $4, $5, $6, $7)";
/// It leaves the indexes by user and by address alone, so that a refresh writes as few pages among many bindings as among few.
const RENEW: &str = "UPDATE bindings SET etag = $1, expires = $2, content = $3 WHERE owner = $4 AND client = $5 AND etag = $6";
const DELETE: &str = "DELETE FROM bindings WHERE owner = $1 AND client = $2 AND etag = $3";
const SWEEP: &str = "DELETE FROM bindings WHERE expires < $1 AND (owner, client) IN (SELECT owner, client FROM bindings WHERE expires < $1 LIMIT 200)";

/// `P` is what shows that it was rightly made. Its field names are part of the store's format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Binding<P> {
    /// Its `SIP-ETag`.
    pub tag: String,
    pub user: Identity,
    pub client: ClientId,
    pub slot: u32,
    /// The client's address in the SIP core: its IMS public user identity.
    pub impu: Identity,
    pub expires: Timestamp,
    pub settings: Settings,
    /// The index of the active profile, if one is known.
    pub profile: Option<u8>,
    pub proof: P,
}

/// Each of these also gives bindings that have expired.
impl Store {
    async fn bindings<P: DeserializeOwned>(
        &self,
        statement: Statement<'static>,
    ) -> Result<Vec<Binding<P>>, StoreError> {
        let damaged = |cause| StoreError::Unavailable(format!("a binding is damaged: {cause}"));
        self.backend
            .query(statement)
            .await?
            .iter()
            .map(|row| serde_json::from_str(&row.content).map_err(damaged))
            .collect()
    }

    pub async fn binding_tagged<P: DeserializeOwned>(
        &self,
        impu: &Identity,
        tag: &str,
    ) -> Result<Option<Binding<P>>, StoreError> {
        Ok(self.bindings((TAGGED, vec![text(impu.as_str()), text(tag)])).await?.pop())
    }

    pub async fn bindings_of<P: DeserializeOwned>(
        &self,
        user: &Identity,
    ) -> Result<Vec<Binding<P>>, StoreError> {
        self.bindings((OF_USER, vec![text(user.as_str())])).await
    }

    /// That of one client at an address, or else a few of those that are there.
    pub async fn bindings_at<P: DeserializeOwned>(
        &self,
        impu: &Identity,
        client: Option<&ClientId>,
    ) -> Result<Vec<Binding<P>>, StoreError> {
        self.bindings(match client {
            Some(client) => (OF_CLIENT, vec![text(impu.as_str()), client.to_string().into()]),
            None => (AT_ADDRESS, vec![text(impu.as_str())]),
        })
        .await
    }

    /// Those that a new binding must reckon with: its user's, and another user's at the same client and address.
    pub async fn rival_bindings<P: DeserializeOwned>(
        &self,
        user: &Identity,
        client: &ClientId,
        impu: &Identity,
    ) -> Result<Vec<Binding<P>>, StoreError> {
        self.bindings((RIVALS, vec![text(user.as_str()), text(impu.as_str()), client.to_string().into()]))
            .await
    }

    pub async fn all_bindings<P: DeserializeOwned>(&self) -> Result<Vec<Binding<P>>, StoreError> {
        let mut all: Vec<Binding<P>> = Vec::new();
        loop {
            let page =
                self.bindings((PAGE, vec![text(all.last().map_or("", |last| last.user.as_str()))])).await?;
            if page.is_empty() {
                return Ok(all);
            }
            all.extend(page);
        }
    }
}

impl Store {
    pub async fn count_live_bindings(&self) -> Result<i64, StoreError> {
        self.number((COUNT, vec![Parameter::Integer(Timestamp::now().0)])).await
    }

    /// Removes the `old` bindings and adds the `new` one, unless any of them has changed or its place is taken.
    pub async fn rebind<P: Serialize>(
        &self,
        old: &[&Binding<P>],
        new: Option<&Binding<P>>,
    ) -> Result<(), StoreError> {
        let is_renewed = |old: &Binding<P>| {
            new.is_some_and(|new| {
                (&old.user, &old.client, &old.impu, old.slot) == (&new.user, &new.client, &new.impu, new.slot)
            })
        };
        let key = |old: &Binding<P>| [text(old.user.as_str()), old.client.to_string().into(), text(&old.tag)];
        let mut statements: Vec<_> =
            old.iter().filter(|old| !is_renewed(old)).map(|old| (DELETE, key(old).into())).collect();
        statements.extend(new.map(|new| {
            let [slot, expires] = [new.slot.into(), new.expires.0].map(Parameter::Integer);
            let (tag, content) = (text(&new.tag), serde_json::json!(new).to_string().into());
            match old.iter().find(|old| is_renewed(old)) {
                Some(old) => (RENEW, [tag, expires, content].into_iter().chain(key(old)).collect()),
                None => (
                    INSERT,
                    vec![
                        tag,
                        text(new.user.as_str()),
                        new.client.to_string().into(),
                        slot,
                        text(new.impu.as_str()),
                        expires,
                        content,
                    ],
                ),
            }
        }));
        self.backend.commit(Vec::new(), statements).await?;
        let mut users: Vec<_> = old.iter().copied().chain(new).map(|binding| &binding.user).collect();
        users.dedup();
        for user in users {
            self.cache.announce(Event::Bindings(user.clone()));
        }
        Ok(())
    }

    /// Deletes some bindings that have expired, and says whether there were any.
    pub async fn sweep_bindings(&self) -> Result<bool, StoreError> {
        Ok(self
            .backend
            .execute(vec![(SWEEP, vec![Parameter::Integer(Timestamp::now().0)])])
            .await?
            .contains(&true))
    }
}
