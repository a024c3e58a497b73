//! `group`: an operator's daily work on groups.

mod edit;
mod history;
mod show;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::transfer;
use crate::group::{Identity, WrittenId};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the groups in the store
    #[command(after_help = "Example: xcap-gateway group list --member sip:bo@north.example")]
    List {
        /// Only the groups that this user is a member of
        #[arg(long, value_name = "USER")]
        member: Option<Identity>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show a group: its members, priority and state, and who sees its list
    #[command(
        after_help = "Example: xcap-gateway group show sip:ems@south.example --as sip:ana@north.example"
    )]
    Show(show::Show),
    /// Make a complete MCPTT group
    #[command(
        after_help = "Example: xcap-gateway group create sip:fire@north.example --owner sip:ana@north.example \\\n    --name 'Fire & Rescue' --member sip:bo@north.example"
    )]
    Create(edit::Create),
    /// Change a group's name, priority or kind, who sees its list, or whether it is disabled
    #[command(
        after_help = "Example: xcap-gateway group set sip:fire@north.example --priority 200 --members-see-list"
    )]
    Set(edit::Set),
    /// Add members, or change the name or priority of those who are members already
    #[command(
        after_help = "Example: xcap-gateway group add sip:fire@north.example sip:cy@north.example --name 'Engine 2' --priority 10"
    )]
    Add(edit::Add),
    /// Remove members. If the group has a key, it gets a new one
    #[command(after_help = "Example: xcap-gateway group remove sip:fire@north.example sip:cy@north.example")]
    Remove(edit::Remove),
    /// Give a group to another owner
    #[command(
        after_help = "Example: xcap-gateway group move sip:fire@north.example --owner sip:bo@north.example"
    )]
    Move(edit::Move),
    /// Delete a group. Its history stays, so that `group revert` can bring it back
    #[command(after_help = "Example: xcap-gateway group delete sip:fire@north.example --yes")]
    Delete(edit::Delete),
    /// List a group's versions, with who made each and which members came and went
    #[command(after_help = "Example: xcap-gateway group history sip:fire@north.example")]
    History(Target),
    /// Bring back an earlier version, even of a deleted group. Its owner and its regroup marks stay as they are today
    #[command(after_help = "Example: xcap-gateway group revert sip:fire@north.example 5f0c9a7be1d24c38")]
    Revert {
        #[command(flatten)]
        target: Target,
        /// The version, as `group history` shows it
        etag: String,
    },
    /// Forget a group's history for good, as it holds personal data
    #[command(after_help = "Example: xcap-gateway group purge sip:fire@north.example --yes")]
    Purge {
        #[arg(value_name = "GROUP-ID", value_parser = super::written_id)]
        id: WrittenId,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
    /// Import a spreadsheet saved as CSV, or XML files: all of it, or nothing if any is bad
    ///
    /// A spreadsheet has one row for each member, under the headers Group, Name, Owner, Member, Member name
    /// and Priority. Each group that it names gets exactly the members that it lists.
    ///
    /// An XML file's name is the document's name, and the folder that it is in names its owner, as
    /// `group export` writes them. A group that already has that owner and name is replaced.
    /// With [cms], the folder may also have profiles and other configuration documents.
    #[command(after_help = "Example: xcap-gateway group import fleet.csv --dry-run")]
    Import(transfer::Import),
    /// Write every group to a spreadsheet, or every document to a folder of XML files
    #[command(after_help = "Example: xcap-gateway group export --csv fleet.csv")]
    Export {
        /// A folder that is empty or does not exist yet
        #[arg(required_unless_present = "csv")]
        dir: Option<PathBuf>,
        /// The CSV file to create instead
        #[arg(long, value_name = "FILE", conflicts_with = "dir")]
        csv: Option<PathBuf>,
    },
}

/// The group that a command is about.
#[derive(clap::Args)]
pub struct Target {
    /// For example sip:fire@north.example
    #[arg(value_name = "GROUP-ID", value_parser = super::written_id)]
    id: WrittenId,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(config: &Path, command: Command) -> Result<()> {
    let operator = super::operator(config).await?;
    let (snapshot, store) = (operator.snapshot.clone(), operator.gms.store().cloned());
    let store = || store.as_ref().with_context(|| format!("{} has no [store]", config.display()));
    match command {
        Command::List { member, json } => show::list(&snapshot, store()?, member.as_ref(), json).await,
        Command::Show(arguments) => arguments.run(&operator).await,
        Command::Create(arguments) => arguments.run(operator).await,
        Command::Set(arguments) => arguments.run(operator).await,
        Command::Add(arguments) => arguments.run(operator).await,
        Command::Remove(arguments) => arguments.run(operator).await,
        Command::Move(arguments) => arguments.run(&operator).await,
        Command::Delete(arguments) => arguments.run(operator).await,
        Command::History(target) => history::list(&operator, store()?, &target).await,
        Command::Revert { target, etag } => history::revert(&operator, store()?, &target, &etag).await,
        Command::Purge { id, yes } => history::purge(&snapshot, store()?, &id.id, yes).await,
        Command::Import(arguments) => transfer::import(&snapshot, store()?, &arguments).await,
        Command::Export { csv: Some(file), .. } => transfer::sheet::export(store()?, &file).await,
        Command::Export { dir, .. } => transfer::export(&snapshot, store()?, &dir.unwrap_or_default()).await,
    }
}
