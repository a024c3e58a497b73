//! How an import shows its progress, and how it ends.

use std::fmt::Display;
use std::sync::Arc;

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::Import;
use crate::cli::output::{Printable, count, say};
use crate::config::Snapshot;
use crate::gms::{audit, regroup};
use crate::group::summary::Summary;
use crate::store::{Change, ConfigurationChange, Document, Record, Store, StoreError};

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

pub struct Replacement {
    pub old: Option<Arc<Document>>,
    pub change: Change,
}

/// An import in which all is good.
pub struct Outcome {
    /// What it has read, in words.
    pub what: String,
    /// How many documents that is.
    pub total: usize,
    pub groups: Vec<Replacement>,
    pub configurations: Vec<ConfigurationChange>,
}

impl Outcome {
    pub async fn commit(mut self, snapshot: &Snapshot, store: &Store, arguments: &Import) -> Result<()> {
        let note = |Replacement { old, change }: &mut Replacement| {
            audit::Entry::noting(
                change,
                old.as_ref().map(|old| &old.group),
                audit::By::Operator,
                Some("import"),
            )
        };
        let mut entries: Vec<_> = self.groups.iter_mut().map(note).collect();
        entries.extend(
            self.configurations
                .iter()
                .map(|change| audit::Entry { action: "import", ..audit::Entry::of_configuration(change) }),
        );
        let replaced = entries.iter().filter(|entry| entry.old_etag.is_some()).count();
        let (new, unchanged) = (entries.len() - replaced, self.total - entries.len());
        let summary = format!("{}: {new} new, {replaced} replaced, {unchanged} unchanged", self.what);
        let report = if arguments.json {
            let change = |entry: &audit::Entry| {
                let (added, removed) =
                    entry.members.as_ref().map(|members| (&members.added, &members.removed)).unzip();
                json!({"id": entry.group, "new": entry.old_etag.is_none(), "added": added, "removed": removed})
            };
            let changes: Vec<_> = entries.iter().map(change).collect();
            format!(
                "{:#}",
                json!({"dry_run": arguments.dry_run, "new": new, "replaced": replaced, "unchanged": unchanged, "changes": changes})
            )
        } else if arguments.dry_run {
            self.groups
                .iter()
                .zip(&entries)
                .try_for_each(|(replacement, entry)| replacement.describe(entry))?;
            format!("Would import {summary}. This was a dry run.")
        } else {
            format!("Imported {summary}")
        };
        if !arguments.dry_run {
            match store
                .commit_all(self.groups.into_iter().map(|it| it.change).collect(), self.configurations)
                .await
            {
                Err(StoreError::Raced) => bail!(
                    "one of the documents was changed during the import, so nothing was imported; run it again"
                ),
                other => other?,
            }
            audit::record(snapshot, audit::By::Operator, entries).await;
            // If this fails, the gateway does it when it next starts.
            let _ = regroup::placement::record_missing(store, snapshot).await;
        }
        say!("{report}");
        Ok(())
    }
}

impl Replacement {
    fn describe(&self, entry: &audit::Entry) -> Result<()> {
        let Some(new) = self.change.new.as_ref().and_then(Record::document) else { return Ok(()) };
        say!("{} {}", if self.old.is_some() { "change" } else { "create" }, entry.group);
        if let Some(old) = &self.old {
            let (before, after) = (Summary::of(&old.group)?, Summary::of(&new.group)?);
            if old.path.owner != new.path.owner {
                say!("  owner: {} in place of {}", new.path.owner, old.path.owner);
            }
            if before.display_name != after.display_name {
                say!("  name: {}", Printable(after.display_name.as_deref().unwrap_or_default()));
            }
            let earlier: std::collections::HashMap<_, _> =
                before.members.iter().map(|member| (&member.uri, member)).collect();
            for member in after
                .members
                .iter()
                .filter(|member| earlier.get(&member.uri).is_some_and(|earlier| earlier != member))
            {
                let priority = member.priority.map_or("none".into(), |priority| priority.to_string());
                say!(
                    "  ~ {}: name {:?}, priority {priority}",
                    Printable(&member.uri),
                    member.display_name.as_deref().unwrap_or_default()
                );
            }
        }
        for (sign, users) in
            entry.members.iter().flat_map(|members| [('-', &members.removed), ('+', &members.added)])
        {
            for user in users {
                say!("  {sign} {user}");
            }
        }
        Ok(())
    }
}
