//! `group`: the operator's view of the store.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Serialize;

use super::output::{Printable, print_table, say};
use super::transfer;
use crate::group::summary::Summary;
use crate::group::{Address, GroupId, Identity};
use crate::store::{Document, Record, Select, Store};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List every group
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show a group: its services, members, priority and state
    Show {
        #[arg(value_name = "GROUP-ID")]
        id: String,
        /// Print the summary as JSON
        #[arg(long, conflicts_with = "xml")]
        json: bool,
        /// Print the stored document
        #[arg(long)]
        xml: bool,
    },
    /// Import a folder of XML files: all of them, or none if any is bad
    ///
    /// A file's name is the document's name, and the folder that it is in names its owner, as
    /// `group export` writes them. A group that already has that owner and name is replaced.
    /// With [cms], the folder may also have profiles and other configuration documents.
    Import(transfer::Import),
    /// Write every group to DIR/OWNER/NAME, and every configuration document to its XCAP path in DIR
    Export {
        /// A folder that is empty or does not exist yet
        dir: PathBuf,
    },
}

#[derive(Serialize)]
struct Report<'a> {
    owner: &'a Identity,
    name: &'a str,
    etag: &'a str,
    modified: String,
    #[serde(flatten)]
    summary: Summary,
}

pub async fn run(config: &Path, command: Command) -> Result<()> {
    let (snapshot, store) = super::open_store(config).await?;
    match command {
        Command::List { json } => list(&store, json).await,
        Command::Show { id, json, xml } => {
            let id = super::group_id(&id)?;
            let document = store
                .document(&Address::Id(id.clone()))
                .await?
                .with_context(|| format!("the store has no group {id}"))?;
            match (json, xml) {
                (true, _) => say!("{}", serde_json::to_string_pretty(&Report::of(&document)?)?),
                (_, true) => std::io::Write::write_all(&mut std::io::stdout(), document.group.bytes())?,
                _ => show(&Report::of(&document)?)?,
            }
            Ok(())
        }
        Command::Import(arguments) => transfer::import(&snapshot, &store, &arguments).await,
        Command::Export { dir } => transfer::export(&snapshot, &store, &dir).await,
    }
}

impl<'a> Report<'a> {
    fn of(document: &'a Document) -> Result<Self> {
        let (path, summary) = (&document.path, Summary::of(&document.group)?);
        Ok(Self {
            owner: &path.owner,
            name: &path.name,
            etag: document.etag.as_str(),
            modified: document.modified.to_string(),
            summary,
        })
    }
}

async fn list(store: &Store, json: bool) -> Result<()> {
    let records = store.records(Select::All).await?;
    let reports = records
        .iter()
        .filter_map(Record::document)
        .map(|document| Report::of(document))
        .collect::<Result<Vec<_>>>()?;
    if json {
        say!("{}", serde_json::to_string_pretty(&reports)?);
        return Ok(());
    }
    let row = |Report { owner, name, summary, .. }: Report<'_>| {
        [
            summary.id.to_string(),
            summary.members.len().to_string(),
            summary.state(),
            owner.to_string(),
            name.into(),
            summary.display_name.unwrap_or_default(),
        ]
    };
    print_table(["GROUP", "MEMBERS", "STATE", "OWNER", "DOCUMENT", "NAME"], reports.into_iter().map(row))
}

fn show(Report { owner, name, etag, modified, summary }: &Report<'_>) -> Result<()> {
    let ids = |ids: &[GroupId]| ids.iter().map(GroupId::to_string).collect::<Vec<_>>().join(", ");
    let scale = if summary.lower_priority_wins { "a lower number wins" } else { "a higher number wins" };
    let facts = [
        ("Group", summary.id.to_string()),
        ("Name", summary.display_name.clone().unwrap_or_default()),
        ("State", summary.state()),
        ("Kind", if summary.prearranged { "prearranged" } else { "chat" }.into()),
        ("Services", summary.services.join(", ")),
        (
            "Priority",
            summary
                .priority
                .map_or("lowest (none stated)".into(), |priority| format!("{priority} ({scale})")),
        ),
        ("Combines", ids(&summary.constituents)),
        ("Part of", ids(&summary.regrouped_into)),
        ("Owner", owner.to_string()),
        ("Document", format!("{name}, ETag {etag}, modified {modified}")),
        ("Members", summary.members.len().to_string()),
    ];
    for (label, value) in facts.iter().filter(|(_, value)| !value.is_empty()) {
        say!("{label:<9} {}", Printable(value));
    }
    if summary.members.is_empty() {
        return Ok(());
    }
    say!("");
    let rows = summary.members.iter().map(|member| {
        let priority = member.priority.map(|priority| priority.to_string()).unwrap_or_default();
        [
            member.uri.clone(),
            priority,
            if member.required { "yes" } else { "" }.into(),
            member.display_name.clone().unwrap_or_default(),
        ]
    });
    print_table(["MEMBER", "PRIORITY", "REQUIRED", "NAME"], rows)
}
