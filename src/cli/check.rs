//! `check` and `route`: what the configuration says, without serving it.

use std::path::Path;

use anyhow::{Context, Result};

use super::output::{count, say};
use crate::store::Store;

pub fn check(path: &Path) -> Result<()> {
    let (snapshot, _) = super::load_for_serving(path)?;
    for warning in &snapshot.warnings.0 {
        eprintln!("{warning}");
    }
    snapshot.startup.store.as_ref().map(Store::inspect).transpose()?;
    let (partners, patterns) =
        (count(snapshot.partners.len(), "partner"), count(snapshot.routes.iter().len(), "pattern"));
    say!("{} is valid: provider {}, {partners}, {patterns}", path.display(), snapshot.provider.name);
    Ok(())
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
