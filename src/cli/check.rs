//! `check` and `route`: what the configuration says, without serving it.

use std::path::Path;

use anyhow::{Context, Result};

use super::output::{count, say};
use crate::config::Snapshot;
use crate::gms::keys::{KeyError, provision, require_seal};
use crate::gms::stranded;
use crate::keys::{KeySettings, Kms};
use crate::store::{Location, Store, StoreSettings};

pub async fn check(path: &Path) -> Result<()> {
    let (snapshot, _) = super::load_for_serving(path)?;
    for warning in &snapshot.warnings.0 {
        eprintln!("{warning}");
    }
    if let Some(settings) = &snapshot.startup.store {
        let warning = match (look_into(settings, &snapshot).await, &settings.location) {
            // A server starts while its database is down, so that is no mistake in the settings.
            (Err(KeyError::Store(cause)), Location::Postgres(_)) => {
                Some(format!("cannot look into the store: {cause}"))
            }
            (found, _) => found?,
        };
        if let Some(warning) = warning {
            eprintln!("{}: warning: {warning}", path.display());
        }
    }
    if let Some(keys) = &snapshot.keys {
        let mut outage = None;
        if let Kms::Remote(remote) = &keys.kms {
            provision::refresh(remote, keys, &snapshot, None).await;
            outage = remote
                .health()
                .last_error
                .as_ref()
                .map(|cause| format!("the KMS at {} fails: {cause}", remote.url()));
        }
        for warning in outage.into_iter().chain(keys.warning()) {
            eprintln!("{}: warning: {warning}", path.display());
        }
    }
    let (partners, patterns) =
        (count(snapshot.partners.len(), "partner"), count(snapshot.routes.iter().len(), "pattern"));
    say!("{} is valid: provider {}, {partners}, {patterns}", path.display(), snapshot.provider.name);
    Ok(())
}

async fn look_into(settings: &StoreSettings, snapshot: &Snapshot) -> Result<Option<String>, KeyError> {
    let Some(store) = Store::open_as_it_is(settings).await? else { return Ok(None) };
    if let Some(KeySettings { kms, seal: Some(seal), .. }) = &snapshot.keys {
        require_seal(&store, seal).await?;
        if let Kms::Remote(remote) = kms {
            provision::recall(remote, &store, seal).await;
        }
    }
    Ok(stranded::warning(&stranded::find(&store, &snapshot.routes).await?))
}

pub fn route(path: &Path, id: &str) -> Result<()> {
    let (id, (snapshot, _)) = (super::group_id(id)?, super::load(path)?);
    let explanation = snapshot
        .explain(&id)
        .with_context(|| format!("{id} goes nowhere: no pattern matches it, so a request for it gets 404"))?;
    say!("{id} goes to {}", explanation.destination);
    say!("decided by the pattern {} at {}", explanation.pattern, explanation.source);
    Ok(())
}
