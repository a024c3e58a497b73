//! `backup` and `restore`: every record as it is, with ETags, temporary groups and owed removals.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::output::{count, say};
use crate::gms::audit;
use crate::store::{Access, Change, Kind, Location, Record, Select, Store, StoreSettings};

pub async fn backup(config: &Path, file: &Path) -> Result<()> {
    ensure!(
        file.symlink_metadata().is_err(),
        "{} already exists, and nothing is ever overwritten",
        file.display()
    );
    let store = super::load(config)?.0.startup.store;
    let location = store.with_context(|| format!("{} has no [store]", config.display()))?.location;
    if let Location::Sqlite(path) = &location {
        ensure!(path.exists(), "the store {} does not exist", path.display());
    }
    // Only read, so that a backup can be taken before an upgrade.
    let records = Store::read_all(&location).await?;
    let summary = describe(&records);

    // Under another name until it is whole, so that an interrupted backup is never taken for one.
    let partial = file.with_added_extension(format!("partial-{}", std::process::id()));
    let written = async {
        open_file(&partial).await?.commit(creations(records)).await?;
        ensure!(
            !partial.with_extension(format!("partial-{}-wal", std::process::id())).exists(),
            "the disk is full"
        );
        fs::rename(&partial, file)?;
        Ok(fs::File::open(std::path::absolute(file)?.parent().unwrap_or(file))?.sync_all()?)
    };
    written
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
    let present = store.records(Select::All).await?;
    ensure!(
        present.is_empty(),
        "the configured store already has {}; restore only into an empty one",
        describe(&present)
    );

    let records = Store::read_backup(file).await?;
    if let Some(foreign) = records.iter().find(|record| !snapshot.routes.is_ours(record.id())) {
        eprintln!("warning: {} is not in provider.groups, so it cannot be reached by its ID", foreign.id());
    }
    if records.iter().any(|record| record.kind() == Kind::Key) {
        eprintln!(
            "warning: if a group's key has been replaced since this backup, run `keys rotate` for that group"
        );
    }
    let (summary, changes) = (describe(&records), creations(records));
    let documents = changes.iter().filter(|change| matches!(change.new, Some(Record::Document(_))));
    let entries: Vec<_> =
        documents.map(|change| audit::Entry { action: "restore", ..audit::Entry::of(change) }).collect();
    store.commit(changes).await?;
    audit::record(&snapshot, audit::By::Operator, entries).await;
    say!("Restored {summary} from {}", file.display());
    Ok(())
}

async fn open_file(file: &Path) -> Result<Store> {
    Ok(Store::open(
        &StoreSettings { location: Location::Sqlite(file.into()), cache_bytes: 1 },
        Access::Command,
    )
    .await?)
}

fn creations(records: Vec<Record>) -> Vec<Change> {
    records.into_iter().map(|record| Change::put(None, record)).collect()
}

fn describe(records: &[Record]) -> String {
    let number = |kind| records.iter().filter(|record| record.kind() == kind).count();
    let others = [
        (Kind::Key, "sealed key"),
        (Kind::Marks, "marked fronted group"),
        (Kind::Pending, "unfinished regroup"),
    ];
    let others = others
        .into_iter()
        .filter(|(kind, _)| number(*kind) > 0)
        .map(|(kind, noun)| count(number(kind), noun));
    std::iter::once(count(number(Kind::Document), "group")).chain(others).collect::<Vec<_>>().join(" and ")
}
