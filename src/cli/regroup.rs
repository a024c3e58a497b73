//! `regroup`: temporary groups, and the way out when a partner is gone for good.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::json;

use super::output::{count, plain_text, print_table, say};
use crate::config::Snapshot;
use crate::gms::audit;
use crate::gms::operator::Operator;
use crate::gms::regroup::{Overview, preconfigured};
use crate::group::amend::{self, Amendment};
use crate::group::{GroupId, Identity, WrittenId};
use crate::store::{Change, Marks, Pending, Record, Stage, Store, StoreError};
use crate::xcap::ETag;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Combine groups, ours and partners', into a temporary group: all of them, or none
    #[command(
        after_help = "Example: xcap-gateway regroup form sip:flood@north.example sip:fire@north.example sip:ems@south.example \\\n    --as sip:chief@north.example"
    )]
    Form(Form),
    /// End one of our temporary groups, and free its constituents
    #[command(after_help = "Example: xcap-gateway regroup dissolve sip:flood@north.example")]
    Dissolve {
        #[arg(value_name = "TEMPORARY-ID", value_parser = super::written_id)]
        id: WrittenId,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List our temporary groups, the marks on our groups, the removals that we still owe, and preconfigured regroups
    #[command(after_help = "Example: xcap-gateway regroup list --json")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Clear a mark whose owner is gone for good
    ///
    /// For one of our groups, this removes the mark without asking its owner. For a partner's group,
    /// it gives up the removal that we owe there.
    #[command(after_help = "Example: xcap-gateway regroup release sip:fire@north.example")]
    Release {
        /// The constituent: the group that has the mark
        #[arg(value_name = "GROUP-ID")]
        group: String,
        /// The temporary group that the mark names. Needed only if there are several
        #[arg(value_name = "TEMPORARY-ID")]
        temporary: Option<String>,
    },
    /// Forget a preconfigured regroup whose removal the call server never told us of
    #[command(after_help = "Example: xcap-gateway regroup forget sip:flood@north.example")]
    Forget {
        /// Its ID, as `regroup list` shows it
        #[arg(value_name = "TEMPORARY-ID")]
        temporary: String,
    },
}

#[derive(clap::Args)]
pub struct Form {
    /// A new ID of ours
    #[arg(value_name = "TEMPORARY-ID", value_parser = super::written_id)]
    id: WrittenId,
    /// Two groups or more
    #[arg(value_name = "GROUP-ID", value_parser = super::written_id, required = true)]
    constituents: Vec<WrittenId>,
    /// The user who asks for it. That user must be allowed to regroup, here and at each partner
    #[arg(long = "as", value_name = "USER")]
    user: Identity,
    /// The name that people see
    #[arg(long, value_name = "TEXT", value_parser = plain_text)]
    name: Option<String>,
    /// From 0 to 255 [default: the highest among the constituents]
    #[arg(long, value_name = "N")]
    priority: Option<u8>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Form {
    async fn run(self, operator: &Operator) -> Result<()> {
        let Self { id, constituents, user, name, priority, json } = self;
        ensure!(
            operator.snapshot.policy.may_regroup.contains(&user),
            "{user} may not form temporary groups; name a user in policy.may_regroup with --as"
        );
        let text = Amendment { name, priority, ..Amendment::default() }
            .apply(&amend::new_temporary_group(&id, &constituents)?)?;
        let etag =
            operator.form(&user, &id, text).await.with_context(|| format!("{} was not formed", id.id))?;
        if json {
            say!(
                "{:#}",
                json!({"id": id.id, "etag": etag.as_ref().map(ETag::as_str), "constituents": constituents})
            );
        } else {
            say!("Formed {} from {}", id.id, count(constituents.len(), "group"));
        }
        Ok(())
    }
}

async fn dissolve(operator: &Operator, store: &Store, id: &WrittenId, json: bool) -> Result<()> {
    let absent = || {
        anyhow!(
            "{} is no temporary group of ours; `regroup list` shows those, and only its owner can dissolve a partner's",
            id.id
        )
    };
    ensure!(operator.snapshot.routes.is_ours(&id.id) || store.record(&id.id).await?.is_some(), absent());
    let deleting = operator.delete(id, |group| {
        ensure!(group.regrouping().temporary.is_some(), absent());
        Ok(())
    });
    deleting.await?.ok_or_else(absent)?;
    let owed =
        Overview::of(store).await?.owed_removals.into_iter().filter(|owed| owed.temporary_group == id.id);
    let owed: Vec<_> = owed.map(|owed| owed.group).collect();
    if json {
        say!("{:#}", json!({"id": id.id, "owed_removals": owed}));
        return Ok(());
    }
    say!("Dissolved {}", id.id);
    for group in owed {
        say!("{group} still has its mark. A running gateway keeps trying to remove it; see `regroup list`.");
    }
    Ok(())
}

pub async fn run(config: &Path, command: Command) -> Result<()> {
    let operator = super::operator(config).await?;
    let (snapshot, store) = (operator.snapshot.clone(), operator.gms.store().cloned());
    let store = store
        .with_context(|| format!("{} has no [store], which keeps temporary groups", config.display()))?;
    let overview = Overview::of(&store).await?;
    match command {
        Command::Form(arguments) => arguments.run(&operator).await?,
        Command::Dissolve { id, json } => dissolve(&operator, &store, &id, json).await?,
        Command::List { json: true } => say!("{}", serde_json::to_string_pretty(&overview)?),
        Command::List { json: false } => list(overview)?,
        Command::Forget { temporary } => {
            let id = super::group_id(&temporary)?;
            let was_known = preconfigured::remove(&store, &snapshot, audit::By::Operator, &id).await?;
            ensure!(was_known, "{id} is no preconfigured regroup; see `regroup list`");
            say!("Forgot the regroup {id}");
        }
        Command::Release { group, temporary } => {
            let (group, named) =
                (super::group_id(&group)?, temporary.as_deref().map(super::group_id).transpose()?);
            let temporary = choose(&overview, &group, named.as_ref())?;
            release(&snapshot, &store, &group, &temporary).await?;
            say!("Released {group} from {temporary}");
        }
    }
    Ok(())
}

fn list(Overview { temporary_groups, marks, owed_removals, preconfigured_regroups }: Overview) -> Result<()> {
    let heading = |title: &str, count: usize| -> Result<bool> {
        say!("{title}: {}", if count == 0 { "none".into() } else { count.to_string() });
        Ok(count > 0)
    };
    if heading("Temporary groups", temporary_groups.len())? {
        let rows = temporary_groups.into_iter().map(|group| {
            [
                group.id.to_string(),
                group.owner.to_string(),
                group.constituents.iter().map(GroupId::to_string).collect::<Vec<_>>().join(", "),
            ]
        });
        print_table(["GROUP", "OWNER", "CONSTITUENTS"], rows)?;
    }
    if heading("\nMarks on our groups", marks.len())? {
        let rows = marks.into_iter().map(|mark| {
            [
                mark.group.to_string(),
                mark.temporary_group.to_string(),
                mark.requestor.map(|user| user.to_string()).unwrap_or_default(),
            ]
        });
        print_table(["GROUP", "TEMPORARY GROUP", "REQUESTOR"], rows)?;
    }
    if heading("\nOwed removals", owed_removals.len())? {
        let rows = owed_removals
            .into_iter()
            .map(|owed| [owed.group.to_string(), owed.temporary_group.to_string(), owed.since, owed.state]);
        print_table(["GROUP", "TEMPORARY GROUP", "SINCE", "STATE"], rows)?;
    }
    if !preconfigured_regroups.is_empty() {
        heading("\nPreconfigured regroups", preconfigured_regroups.len())?;
        let rows = preconfigured_regroups.into_iter().map(|regroup| {
            let parts = regroup
                .constituents
                .iter()
                .map(|id| id.as_str())
                .chain(regroup.users.iter().map(|id| id.as_str()));
            [
                regroup.id.to_string(),
                regroup.preconfigured_group.to_string(),
                regroup.since,
                parts.collect::<Vec<_>>().join(", "),
            ]
        });
        print_table(["GROUP", "BASED ON", "SINCE", "CONSTITUENTS"], rows)?;
    }
    Ok(())
}

/// The one temporary group that `group` is to be released from.
fn choose(overview: &Overview, group: &GroupId, named: Option<&GroupId>) -> Result<GroupId> {
    let marks = overview.marks.iter().map(|mark| (&mark.group, &mark.temporary_group));
    let ties = marks.chain(overview.owed_removals.iter().map(|owed| (&owed.group, &owed.temporary_group)));
    let mut candidates: Vec<_> = ties
        .filter(|(tied, temporary)| *tied == group && named.is_none_or(|named| named == *temporary))
        .map(|(_, temporary)| temporary)
        .collect();
    candidates.sort();
    candidates.dedup();
    let temporary = match candidates.as_slice() {
        [only] => *only,
        [] => bail!("{group} has no such mark, and no removal is owed there; see `regroup list`"),
        _ => bail!("{group} is tied to several temporary groups; name one after it"),
    };
    let is_alive = overview.temporary_groups.iter().any(|alive| alive.id == *temporary);
    ensure!(
        !is_alive,
        "{temporary} is our own and still exists; end it with `regroup dissolve`, which removes all its marks"
    );
    Ok(temporary.clone())
}

async fn release(snapshot: &Snapshot, store: &Store, group: &GroupId, temporary: &GroupId) -> Result<()> {
    loop {
        let (mut changes, mut entries) = (Vec::new(), Vec::new());
        let record = store.record(group).await?;
        let unmarking = match &record {
            Some(Record::Document(old)) if old.group.regrouping().mark_of(temporary).is_some() => {
                Some(Change::put(
                    Some(old.version()),
                    Record::Document(old.revised(old.group.unmarked(temporary)?)),
                ))
            }
            Some(Record::Marks(old)) if old.mark_of(temporary).is_some() => {
                Some(Marks::change(group, Some(old), temporary, None))
            }
            _ => None,
        };
        if let Some(mut change) = unmarking {
            entries.push(audit::Entry::noting(&mut change, audit::By::Operator, Some("release")));
            changes.push(change);
        }
        if let Some(Record::Pending(pending)) = store.record(temporary).await? {
            let (old, Pending { id, mut intent, .. }) = (pending.version(), pending);
            ensure!(
                intent.stage != Stage::Forming,
                "{temporary} is still being formed; try again when the gateway has finished or undone that"
            );
            intent.removals.retain(|removal| removal.constituent() != group);
            changes.push(if intent.removals.is_empty() {
                Change::remove(&id, old)
            } else {
                Change::put(Some(old), Record::Pending(Pending::new(id, intent)))
            });
        }
        match store.commit(changes).await {
            Err(StoreError::Raced) => continue,
            other => other?,
        }
        audit::record(snapshot, audit::By::Operator, entries).await;
        tracing::warn!(%group, %temporary, "an operator released a regroup mark");
        return Ok(());
    }
}
