//! `backup` and `restore`: every record as it is, with ETags, history, temporary groups and owed removals.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use futures_util::{Stream, TryStreamExt};

use super::output::{count, require_absent, say};
use super::transfer::Log;
use crate::gms::audit;
use crate::store::{
    Access, Item, Kind, Location, Record, Retention, Select, Store, StoreError, StoreSettings, scan_backup,
};

pub async fn backup(config: &Path, file: &Path) -> Result<()> {
    require_absent(file)?;
    let store = super::load(config)?.0.startup.store;
    let location = store.with_context(|| format!("{} has no [store]", config.display()))?.location;
    if let Location::Sqlite(path) = &location {
        ensure!(path.exists(), "the store {} does not exist", path.display());
    }
    // Under another name until it is whole, so that an interrupted backup is never taken for one.
    let partial = file.with_added_extension(format!("partial-{}", std::process::id()));
    let written = async {
        // Only read, so that a backup can be taken before an upgrade.
        let tally =
            copy(location.scan(Select::Backup).await?, &open_file(&partial).await?, |_| Ok(())).await?;
        ensure!(
            !partial.with_extension(format!("partial-{}-wal", std::process::id())).exists(),
            "the disk is full"
        );
        fs::rename(&partial, file)?;
        fs::File::open(std::path::absolute(file)?.parent().unwrap_or(file))?.sync_all()?;
        Ok(tally)
    };
    let summary = written
        .await
        .inspect_err(|_| drop(fs::remove_file(&partial)))
        .with_context(|| format!("cannot write {}", file.display()))?;
    say!("Backed up {summary} to {}", file.display());
    Ok(())
}

pub async fn restore(config: &Path, file: &Path) -> Result<()> {
    let found = file.metadata().with_context(|| format!("cannot read {}", file.display()))?;
    ensure!(found.is_file() && found.len() > 0, "{} is not a store", file.display());
    let (snapshot, store) = super::open_store(config).await?;
    ensure!(
        store.is_empty().await?,
        "the configured store already has {}, or other records; restore only into an empty one",
        count(store.count().await?.try_into()?, "group")
    );

    let (mut foreign, mut has_keys, mut log) = (None, false, Log::new()?);
    let look = |item: &Item| {
        let (name, etag) = match item {
            Item::Record(record, _) => {
                if record.kind() != Kind::Regroup && !snapshot.routes.is_ours(record.id()) {
                    foreign.get_or_insert(record.id().clone());
                }
                has_keys |= record.kind() == Kind::Key;
                let Some(document) = record.document() else { return Ok(()) };
                (document.id().to_string(), &document.etag)
            }
            Item::Configuration(document) => (document.path.selector(), &document.etag),
            Item::Version(_) => return Ok(()),
        };
        log.add(audit::Entry { new_etag: Some(etag.clone()), ..audit::Entry::new(&name, "restore") })
    };
    let summary = copy(scan_backup(file), &store, look).await?;
    log.write(&snapshot, "restore").await?;
    if let Some(foreign) = foreign {
        eprintln!("warning: {foreign} is not in provider.groups, so it cannot be reached by its ID");
    }
    if has_keys {
        eprintln!(
            "warning: if a group's key has been replaced since this backup, run `keys rotate` for that group"
        );
    }
    say!("Restored {summary} from {}", file.display());
    Ok(())
}

/// Copies all or nothing, and says in words what that was.
async fn copy(
    mut items: impl Stream<Item = Result<Item, StoreError>> + Unpin,
    store: &Store,
    mut look: impl FnMut(&Item) -> Result<()>,
) -> Result<String> {
    let (mut batch, mut counts) = (store.batch()?, BTreeMap::<&str, usize>::new());
    while let Some(item) = items.try_next().await? {
        look(&item)?;
        if let Some(noun) = noun(&item) {
            *counts.entry(noun).or_default() += 1;
        }
        batch.copy(item)?;
    }
    store.commit_batch(batch).await?;
    let groups = count(counts.remove("group").unwrap_or(0), "group");
    Ok([groups]
        .into_iter()
        .chain(counts.into_iter().map(|(noun, number)| count(number, noun)))
        .collect::<Vec<_>>()
        .join(" and "))
}

async fn open_file(file: &Path) -> Result<Store> {
    Ok(Store::open(
        &StoreSettings { location: Location::Sqlite(file.into()), cache_bytes: 1, history: Retention::ALL },
        Access::Command,
    )
    .await?)
}

fn noun(item: &Item) -> Option<&'static str> {
    match item {
        Item::Record(Record::Document(_), _) => Some("group"),
        Item::Record(Record::Key(_), _) => Some("sealed key"),
        Item::Record(Record::Marks(_), _) => Some("marked fronted group"),
        Item::Record(Record::Regroup(_), _) => Some("preconfigured regroup"),
        Item::Record(Record::Pending(_), _) => Some("unfinished regroup"),
        Item::Configuration(_) => Some("configuration document"),
        Item::Record(Record::Placements(_), _) | Item::Version(_) => None,
    }
}
