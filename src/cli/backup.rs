//! `backup` and `restore`: every record as it is, with ETags, history, temporary groups and owed removals.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::output::{count, say};
use crate::gms::audit;
use crate::store::{Access, Contents, Kind, Location, Record, Retention, Store, StoreSettings};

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
    let contents = Store::read_all(&location).await?;
    let summary = describe(&contents);

    // Under another name until it is whole, so that an interrupted backup is never taken for one.
    let partial = file.with_added_extension(format!("partial-{}", std::process::id()));
    let written = async {
        open_file(&partial).await?.fill(contents).await?;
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
    let present = store.contents().await?;
    ensure!(
        present.records.is_empty() && present.configurations.is_empty(),
        "the configured store already has {}; restore only into an empty one",
        describe(&present)
    );

    let contents = Store::read_backup(file).await?;
    let records = &contents.records;
    if let Some(foreign) =
        records.iter().find(|record| record.kind() != Kind::Regroup && !snapshot.routes.is_ours(record.id()))
    {
        eprintln!("warning: {} is not in provider.groups, so it cannot be reached by its ID", foreign.id());
    }
    if records.iter().any(|record| record.kind() == Kind::Key) {
        eprintln!(
            "warning: if a group's key has been replaced since this backup, run `keys rotate` for that group"
        );
    }
    let groups = records
        .iter()
        .filter_map(Record::document)
        .map(|document| (document.id().to_string(), &document.etag));
    let restored = groups
        .chain(contents.configurations.iter().map(|document| (document.path.selector(), &document.etag)));
    let entries: Vec<_> = restored
        .map(|(name, etag)| audit::Entry {
            new_etag: Some(etag.clone()),
            ..audit::Entry::new(&name, "restore")
        })
        .collect();
    let summary = describe(&contents);
    store.fill(contents).await?;
    audit::record(&snapshot, audit::By::Operator, entries).await;
    say!("Restored {summary} from {}", file.display());
    Ok(())
}

async fn open_file(file: &Path) -> Result<Store> {
    Ok(Store::open(
        &StoreSettings { location: Location::Sqlite(file.into()), cache_bytes: 1, history: Retention::ALL },
        Access::Command,
    )
    .await?)
}

fn describe(Contents { records, configurations, .. }: &Contents) -> String {
    let number = |kind| records.iter().filter(|record| record.kind() == kind).count();
    let others = [
        (configurations.len(), "configuration document"),
        (number(Kind::Key), "sealed key"),
        (number(Kind::Marks), "marked fronted group"),
        (number(Kind::Regroup), "preconfigured regroup"),
        (number(Kind::Pending), "unfinished regroup"),
    ];
    let others =
        others.into_iter().filter(|(number, _)| *number > 0).map(|(number, noun)| count(number, noun));
    std::iter::once(count(number(Kind::Document), "group")).chain(others).collect::<Vec<_>>().join(" and ")
}
