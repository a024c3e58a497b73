//! What an import would change, how it shows its progress, and how it ends.

use std::fmt::Display;

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressStyle};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Import;
use crate::cli::output::{Printable, count, print_long_array, say};
use crate::config::Snapshot;
use crate::gms::{audit, regroup};
use crate::group::summary::Summary;
use crate::store::{Batch, Change, ConfigurationChange, Record, Scratch, Store, StoreError};
use crate::xcap::ETag;

/// A bar on a terminal. A log gets only the last line.
pub struct Progress(ProgressBar, &'static str);

impl Progress {
    pub fn new(total: usize, noun: &'static str) -> Self {
        let style =
            ProgressStyle::with_template("Checking {wide_bar} {human_pos} of {human_len}, {eta} left");
        Self(ProgressBar::new(total as u64).with_style(style.unwrap_or(ProgressStyle::default_bar())), noun)
    }

    pub fn advance(&self) {
        self.0.inc(1);
    }

    pub fn say(&self, line: impl Display) {
        self.0.suspend(|| eprintln!("{}", Printable(&line.to_string())));
    }

    pub fn finish(self) {
        let done = usize::try_from(self.0.position()).unwrap_or(usize::MAX);
        self.0.finish_and_clear();
        eprintln!("Checked {done} of {}", count(done, self.1));
    }
}

/// The audit entries of changes that are not made yet.
pub struct Log(Scratch<Logged>);

#[derive(Serialize, Deserialize)]
struct Logged {
    name: String,
    etags: [Option<String>; 2],
    members: Option<audit::MemberChanges>,
}

impl Log {
    pub fn new() -> Result<Self> {
        Ok(Self(Scratch::new()?))
    }

    pub fn add(
        &mut self,
        audit::Entry { group, old_etag, new_etag, members, .. }: audit::Entry,
    ) -> Result<()> {
        let etags = [old_etag, new_etag].map(|etag| Some(etag?.as_str().into()));
        Ok(self.0.add("", &Logged { name: group, etags, members })?)
    }

    pub async fn write(&self, snapshot: &Snapshot, action: &'static str) -> Result<()> {
        const AT_ONCE: usize = 100;
        let mut entries = self.0.values().map(|logged| {
            let Logged { name, etags, members } = logged?;
            let [old_etag, new_etag] = etags.map(|etag| ETag::parse(&etag?));
            anyhow::Ok(audit::Entry { group: name, action, old_etag, new_etag, members })
        });
        for _ in (0..self.0.count()).step_by(AT_ONCE).filter(|_| snapshot.logs.audit.is_some()) {
            audit::record(
                snapshot,
                audit::By::Operator,
                entries.by_ref().take(AT_ONCE).collect::<Result<Vec<_>>>()?,
            )
            .await;
        }
        Ok(())
    }
}

/// The changes that an import would make.
pub struct Outcome<'a> {
    arguments: &'a Import,
    batch: Batch,
    log: Log,
    /// What a dry run says of each.
    descriptions: Scratch<String>,
    replaced: usize,
}

impl<'a> Outcome<'a> {
    pub fn new(store: &Store, arguments: &'a Import) -> Result<Self> {
        Ok(Self {
            arguments,
            batch: store.batch()?,
            log: Log::new()?,
            descriptions: Scratch::new()?,
            replaced: 0,
        })
    }

    pub fn add(&mut self, mut change: Change) -> Result<()> {
        let entry = audit::Entry::noting(&mut change, audit::By::Operator, Some("import"));
        if self.arguments.dry_run {
            self.descriptions.add("", &describe(&change, &entry)?.join("\n"))?;
        } else {
            self.batch.add(&change)?;
        }
        self.replaced += usize::from(change.old.is_some());
        self.log.add(entry)
    }

    pub fn add_configuration(&mut self, change: ConfigurationChange) -> Result<()> {
        self.replaced += usize::from(change.old.is_some());
        self.log.add(audit::Entry::of_configuration(&change))?;
        Ok(self.batch.add_configuration(change)?)
    }

    /// `what` says in words what the import has read, which is a `total` of so many documents.
    pub async fn commit(self, snapshot: &Snapshot, store: &Store, what: &str, total: usize) -> Result<()> {
        let Self { arguments: &Import { dry_run, json, .. }, batch, log, descriptions, replaced } = self;
        if !dry_run {
            match store.commit_batch(batch).await {
                Err(StoreError::Raced) => bail!(
                    "one of the documents was changed during the import, so nothing was imported; run it again"
                ),
                other => other?,
            }
            log.write(snapshot, "import").await?;
            // If this fails, the gateway does it when it next starts.
            let _ = regroup::placement::record_missing(store, snapshot).await;
        }
        let (new, unchanged) = (log.0.count() - replaced, total - log.0.count());
        let summary = format!("{what}: {new} new, {replaced} replaced, {unchanged} unchanged");
        if json {
            let change = |Logged { name, etags: [old, _], members }| {
                let (added, removed) = members.map(|members| (members.added, members.removed)).unzip();
                json!({"id": name, "new": old.is_none(), "added": added, "removed": removed}).to_string()
            };
            say!(
                r#"{{"dry_run": {dry_run}, "new": {new}, "replaced": {replaced}, "unchanged": {unchanged}, "changes":"#
            );
            print_long_array(log.0.values().map(|logged| Ok(change(logged?))))?;
            say!("}}");
        } else if dry_run {
            for description in descriptions.values() {
                say!("{}", description?);
            }
            say!("Would import {summary}. This was a dry run.");
        } else {
            say!("Imported {summary}");
        }
        Ok(())
    }
}

fn describe(change: &Change, entry: &audit::Entry) -> Result<Vec<String>> {
    let mut lines =
        vec![format!("{} {}", if change.old.is_some() { "change" } else { "create" }, entry.group)];
    let old = change.old.as_ref().and_then(|old| old.document.as_ref());
    if let Some((old, new)) = old.zip(change.new.as_ref().and_then(Record::document)) {
        let (before, after) = (Summary::of(&old.group)?, Summary::of(&new.group)?);
        if old.path.owner != new.path.owner {
            lines.push(format!("  owner: {} in place of {}", new.path.owner, old.path.owner));
        }
        if before.display_name != after.display_name {
            lines.push(format!("  name: {}", Printable(after.display_name.as_deref().unwrap_or_default())));
        }
        let earlier: std::collections::HashMap<_, _> =
            before.members.iter().map(|member| (&member.uri, member)).collect();
        for member in after
            .members
            .iter()
            .filter(|member| earlier.get(&member.uri).is_some_and(|earlier| earlier != member))
        {
            let (name, priority) = (
                member.display_name.as_deref().unwrap_or_default(),
                member.priority.map_or("none".into(), |priority| priority.to_string()),
            );
            lines.push(format!("  ~ {}: name {name:?}, priority {priority}", Printable(&member.uri)));
        }
    }
    for (sign, users) in
        entry.members.iter().flat_map(|members| [('-', &members.removed), ('+', &members.added)])
    {
        lines.extend(users.iter().map(|user| format!("  {sign} {user}")));
    }
    Ok(lines)
}
