//! `group history`, `revert` and `purge`.

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use super::Target;
use super::edit::absence;
use crate::cli::output::{confirm, print_table, say};
use crate::config::Snapshot;
use crate::gms::audit;
use crate::gms::operator::Operator;
use crate::group::{Group, GroupId, Identity};
use crate::identity::Command;
use crate::store::{Note, PastVersion, Store};

/// So many names of one change fit in a table.
const NAMES_SHOWN: usize = 6;

/// Its field names are part of the interface.
#[derive(Serialize)]
struct Listed {
    /// `None` for a deletion.
    etag: Option<String>,
    time: String,
    current: bool,
    action: Option<String>,
    sender: Option<String>,
    peer: Option<String>,
    owner: Option<Identity>,
    added: Vec<Identity>,
    removed: Vec<Identity>,
}

impl Listed {
    /// The last of these versions.
    fn of(versions: &[PastVersion]) -> Result<Self> {
        let PastVersion { number, time, note, document, .. } =
            versions.last().context("there is no version")?.clone();
        let is_known = note.is_some();
        let Note { action, by, peer, added, removed } = note.unwrap_or_default();
        let added = match added {
            None if is_known && document.is_some() => {
                Group::stored(PastVersion::text_of_last(versions)?)?.members_beyond(None)
            }
            added => added.unwrap_or_default(),
        };
        let (etag, owner) = document.map(|document| (document.etag, document.path.owner)).unzip();
        Ok(Self {
            etag,
            time: time.to_string(),
            current: number == 0,
            action: is_known.then_some(action),
            sender: by,
            peer,
            owner,
            added,
            removed,
        })
    }

    fn into_row(self) -> [String; 5] {
        let signed = |sign: char| move |user: &Identity| format!("{sign}{user}");
        let mut members: Vec<_> =
            self.removed.iter().map(signed('-')).chain(self.added.iter().map(signed('+'))).collect();
        if members.len() > NAMES_SHOWN {
            let more = members.drain(NAMES_SHOWN..).count();
            members.push(format!("and {more} more, which --json shows"));
        }
        let via = self.peer.map(|peer| format!(" via {peer}")).unwrap_or_default();
        let by = self.sender.unwrap_or("unknown".into()) + &via;
        [self.etag.unwrap_or_default(), self.time, self.action.unwrap_or_default(), by, members.join(" ")]
    }
}

async fn versions(operator: &Operator, store: &Store, id: &GroupId) -> Result<Vec<PastVersion>> {
    let versions = store.history(id).await?;
    ensure!(
        !versions.is_empty() || !operator.snapshot.home().is_fronted(),
        "only stored groups have a history, and {id} is none; the audit log has its changes"
    );
    ensure!(!versions.is_empty(), absence(&operator.snapshot, id));
    Ok(versions)
}

pub async fn list(operator: &Operator, store: &Store, Target { id, json }: &Target) -> Result<()> {
    let versions = versions(operator, store, &id.id).await?;
    let listed = (0..versions.len())
        .filter_map(|last| versions.get(..=last))
        .map(Listed::of)
        .collect::<Result<Vec<_>>>()?;
    if *json {
        say!("{}", serde_json::to_string_pretty(&listed)?);
        return Ok(());
    }
    print_table(["ETAG", "TIME", "ACTION", "BY", "MEMBERS"], listed.into_iter().map(Listed::into_row))
}

pub async fn revert(operator: &Operator, store: &Store, target: &Target, etag: &str) -> Result<()> {
    let (id, versions) = (&target.id, versions(operator, store, &target.id.id).await?);
    let is_wanted = |version: &PastVersion| {
        version.document.as_ref().is_some_and(|it| it.etag == etag.trim().trim_matches('"'))
    };
    let newest = versions.iter().position(is_wanted).and_then(|last| versions.get(..=last));
    let newest = newest.with_context(|| {
        format!("{0} has no version {etag:?}; `group history {0}` lists those that are kept", id.id)
    })?;
    let wanted = PastVersion::text_of_last(newest)?;
    let text_beside = |today: Option<&Group>| {
        anyhow::Ok(Group::stored(wanted.clone())?.with_marks_of(today)?.text().to_owned())
    };
    let mut after = None;
    let changing = operator
        .change(id, Command::Revert, |today| anyhow::Ok(after.insert(text_beside(Some(today))?).clone()));
    if let Some(written) = changing.await? {
        return target.report("Reverted", &written, after.as_deref());
    }
    let is_temporary = Group::stored(wanted.clone())?.regrouping().temporary.is_some();
    ensure!(!is_temporary, "{} was a temporary group; make it again with `regroup form`", id.id);
    let last = newest.iter().find_map(|version| version.document.as_ref()).context("there is no version")?;
    let (last, text) = (&last.path, text_beside(None)?);
    let path = operator.free_path(&last.owner, id, Some(&last.name)).await?;
    let written = operator.create(&path, id, text.clone(), Command::Revert).await?;
    target.report("Brought back", &written, Some(&text))
}

pub async fn purge(snapshot: &Snapshot, store: &Store, id: &GroupId, yes: bool) -> Result<()> {
    ensure!(!store.history(id).await?.is_empty(), "{id} has no history");
    confirm(yes, &format!("Forget every earlier version of {id}? That cannot be undone."))?;
    if store.purge_history(id).await? {
        audit::record(snapshot, audit::By::Operator, [audit::Entry::new(id, "purge")]).await;
    }
    say!("Purged the history of {id}. The audit log and earlier backups still name its members.");
    Ok(())
}
