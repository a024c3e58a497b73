//! `keys`: the groups' keys in the store. No command prints a key.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;
use tokio_util::task::TaskTracker;

use super::output::{count, print_table, say};
use crate::config::Snapshot;
use crate::format::clock::Timestamp;
use crate::gms::keys::{self, Need};
use crate::gms::{Gms, audit};
use crate::group::WrittenId;
use crate::keys::{KeySettings, Kms, Seal};
use crate::store::{Change, GroupKey, Record, Select, Store, StoreError};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the groups that have a key, with its ID and age
    #[command(after_help = "Example: xcap-gateway keys list")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Give a group a new key now, which its subscribed members are sent
    #[command(after_help = "Example: xcap-gateway keys rotate sip:fire@north.example")]
    Rotate {
        /// For example sip:fire@north.example
        #[arg(value_name = "GROUP-ID")]
        id: String,
    },
    /// Seal every key again under the seal key, once the configuration names the old one as the previous
    #[command(after_help = "Example: xcap-gateway keys reseal")]
    Reseal {
        /// Delete the keys that neither seal key opens. Their groups get new ones
        #[arg(long)]
        discard_unreadable: bool,
    },
}

#[derive(Serialize)]
struct Listed {
    group: String,
    key_id: String,
    activated: String,
    /// `current`, or why it is not.
    state: &'static str,
}

pub async fn run(config: &Path, command: Command) -> Result<()> {
    let (snapshot, store) = super::open_store(config).await?;
    let settings = snapshot.keys.as_ref().with_context(|| format!("{} has no [keys]", config.display()))?;
    let (seal, gms) = (
        settings.seal.as_ref().context("keys.seal_key is not set")?,
        Gms::new(Some(store.clone()), TaskTracker::new()),
    );
    match command {
        Command::List { json } => {
            let mut listed = Vec::new();
            for key in all(&store).await? {
                let activated = Timestamp::from_seconds(key.terms.activation.try_into()?).to_string();
                let state = state_of(&key, &gms, &snapshot, settings).await;
                listed.push(Listed {
                    group: key.id.to_string(),
                    key_id: format!("{:08x}", key.terms.id),
                    activated,
                    state,
                });
            }
            if json {
                say!("{}", serde_json::to_string_pretty(&listed)?);
            } else {
                print_table(
                    ["GROUP", "KEY ID", "ACTIVATED", "STATE"],
                    listed.into_iter().map(|key| [key.group, key.key_id, key.activated, key.state.into()]),
                )?;
            }
            Ok(keys::require_seal(&store, seal).await?)
        }
        Command::Rotate { id } => {
            rotate(&gms, &snapshot, id.parse().or_else(|_| super::group_id(&id).map(Into::into))?).await
        }
        Command::Reseal { discard_unreadable } => {
            reseal(&store, seal, discard_unreadable).await?;
            if let Some(KeySettings { kms: Kms::Remote(remote), .. }) = &snapshot.keys {
                keys::provision::reseal(remote, &store, seal).await?;
            }
            Ok(())
        }
    }
}

async fn all(store: &Store) -> Result<Vec<GroupKey>> {
    Ok(store.records(Select::Keys).await?.into_iter().filter_map(Record::into_key).collect())
}

/// A key that is no longer current is replaced when a member next needs one.
async fn state_of(key: &GroupKey, gms: &Gms, snapshot: &Snapshot, settings: &KeySettings) -> &'static str {
    match keys::read_members(gms, snapshot, &key.id.clone().into()).await {
        _ if settings.seal.as_ref().is_some_and(|seal| !seal.names().contains(&key.seal.as_str())) => {
            "under another seal"
        }
        Err(_) => "unknown",
        Ok(None) => "its group is gone",
        Ok(Some(key_state)) if !key_state.group().terms().is_protected() => "its group is unprotected",
        Ok(Some(key_state)) if !key_state.allows(key) => "retired: a member has left",
        _ if settings.max_age.is_some_and(|age| key.terms.made + age <= Timestamp::now()) => {
            "retired: too old"
        }
        _ => "current",
    }
}

async fn rotate(gms: &Gms, snapshot: &Snapshot, id: WrittenId) -> Result<()> {
    let group = &id.id;
    ensure!(
        snapshot.routes.is_ours(group),
        "{group} is not one of our groups; its key is made by its own provider"
    );
    let key_state = keys::key_state(gms, snapshot, &id, Need::NewKey)
        .await?
        .with_context(|| format!("there is no group {group}"))?;
    let key = key_state
        .key
        .as_ref()
        .with_context(|| format!("{group} protects neither media nor floor control, so it has no key"))?;
    let entry = audit::Entry::new(&group, "rekey");
    audit::record(snapshot, audit::By::Operator, [entry]).await;
    say!("{group} has a new key, with the ID {:08x}", key.material.id);
    Ok(())
}

async fn reseal(store: &Store, seal: &Seal, discard_unreadable: bool) -> Result<()> {
    let (mut changes, mut discarded) = (Vec::new(), 0);
    for key in all(store).await? {
        match keys::reseal(&key, seal) {
            Ok(new) if new.seal == key.seal => {}
            Ok(new) => changes.push(Change::put(Some(key.version()), Record::Key(new))),
            Err(_) if discard_unreadable => {
                changes.push(Change::remove(&key.id, key.version()));
                discarded += 1;
            }
            Err(cause) => {
                return Err(anyhow!("{cause}. If that key is lost for good, add --discard-unreadable"));
            }
        }
    }
    let resealed = changes.len() - discarded;
    store.commit(changes).await.map_err(|error| match error {
        StoreError::Raced => anyhow!("a key was replaced meanwhile, so nothing was changed; run it again"),
        other => other.into(),
    })?;
    say!("Sealed {} again, and discarded {discarded}", count(resealed, "key"));
    Ok(())
}
