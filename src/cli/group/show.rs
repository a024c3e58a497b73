//! `group list` and `group show`.

use anyhow::{Context, Result, ensure};
use futures_util::TryStreamExt;
use serde::Serialize;

use super::Target;
use super::edit::absence;
use crate::cli::output::{Printable, print_long_array, print_long_table, print_table, say};
use crate::config::Snapshot;
use crate::gms::holder::answers::describe;
use crate::gms::operator::{Found, Operator};
use crate::group::summary::Summary;
use crate::group::{Group, GroupId, HomePath, Identity, WrittenId};
use crate::store::{Document, Item, Record, Scratch, Select, Store};
use crate::xcap::ETag;

const MAY_BE_PARTIAL: &str = "the fronted GMS may be hiding members from us; set upstream.reads_as to an identity that may read whole groups there";

#[derive(clap::Args)]
pub struct Show {
    #[command(flatten)]
    target: Target,
    /// Print the document
    #[arg(long, conflicts_with = "json")]
    xml: bool,
    /// Show what this user gets. A partner's group can be read only so
    #[arg(long = "as", value_name = "USER")]
    user: Option<Identity>,
}

/// Its field names are part of the interface. Only of a stored group do we know the owner, the name and the time.
#[derive(Serialize)]
struct Report<'a> {
    owner: Option<&'a Identity>,
    name: Option<&'a str>,
    etag: Option<&'a str>,
    modified: Option<String>,
    #[serde(flatten)]
    summary: Summary,
}

#[derive(Serialize)]
struct Details<'a> {
    #[serde(flatten)]
    report: Report<'a>,
    /// The members who see the list. `None` unless our own rights decide that, and we have the whole group.
    list_seen_by: Option<Vec<&'a Identity>>,
    /// Why a call server could not use it, or that members may be missing.
    warnings: Vec<String>,
}

impl<'a> Report<'a> {
    fn of(group: &Group, etag: Option<&'a ETag>, stored: Option<&'a Document>) -> Result<Self> {
        Ok(Self {
            owner: stored.map(|document| &document.path.owner),
            name: stored.map(|document| &*document.path.name),
            etag: etag.map(ETag::as_str),
            modified: stored.map(|document| document.modified.to_string()),
            summary: Summary::of(group)?,
        })
    }
}

pub async fn list(snapshot: &Snapshot, store: &Store, member: Option<&Identity>, json: bool) -> Result<()> {
    if snapshot.home().is_fronted() {
        eprintln!("note: XCAP cannot list the groups of the fronted GMS, so these are only the store's");
    }
    let mut groups = store
        .location()
        .scan(member.map_or(Select::Groups, |member| Select::GroupsOf(member.clone())))
        .await?;
    let (mut rows, mut objects) = (Scratch::new()?, Scratch::new()?);
    while let Some(item) = groups.try_next().await? {
        let Item::Record(Record::Document(document), _) = item else { continue };
        let (id, report) =
            (document.id().as_str(), Report::of(&document.group, Some(&document.etag), Some(&document))?);
        if json {
            objects.add(id, &serde_json::to_string_pretty(&report)?)?;
            continue;
        }
        let (Report { summary, .. }, HomePath { owner, name }) = (report, &document.path);
        let row = [
            id.into(),
            summary.members.len().to_string(),
            summary.state(),
            owner.to_string(),
            name.to_string(),
            summary.display_name.unwrap_or_default(),
        ];
        rows.add(id, &row)?;
    }
    if json {
        return print_long_array(objects.values().map(|object| Ok(object?)));
    }
    print_long_table(["GROUP", "MEMBERS", "STATE", "OWNER", "DOCUMENT", "NAME"], || {
        rows.values().map(|row| Ok(row?))
    })
}

impl Show {
    pub async fn run(self, operator: &Operator) -> Result<()> {
        let id = &self.target.id;
        if let Some(user) = &self.user {
            let (group, etag) = read_as(operator, user, id).await?;
            let report = Report::of(&group, etag.as_ref(), None)?;
            return self.print(&Details { report, list_seen_by: None, warnings: Vec::new() }, &group);
        }
        let is_within_reach =
            operator.snapshot.routes.is_ours(&id.id) || !operator.snapshot.home().is_fronted();
        let found = if is_within_reach { operator.find(id).await? } else { None };
        let found = found.ok_or_else(|| absence(&operator.snapshot, &id.id))?;
        let group = found.group();
        let stored = if let Found::Stored(document) = &found { Some(&**document) } else { None };
        let report = Report::of(group, Some(found.etag()), stored)?;
        let warnings = if found.may_be_partial() {
            if self.xml {
                eprintln!("warning: {MAY_BE_PARTIAL}");
            }
            vec![MAY_BE_PARTIAL.into()]
        } else {
            obstacles(group, &report.summary)
        };
        let list_seen_by = stored.map(|_| group.members_who_see_list());
        self.print(&Details { report, list_seen_by, warnings }, group)
    }

    fn print(&self, details: &Details<'_>, group: &Group) -> Result<()> {
        if self.xml {
            std::io::Write::write_all(&mut std::io::stdout(), group.bytes())?;
        } else if self.target.json {
            say!("{}", serde_json::to_string_pretty(details)?);
        } else {
            show(details, group)?;
        }
        Ok(())
    }
}

async fn read_as(operator: &Operator, user: &Identity, id: &WrittenId) -> Result<(Group, Option<ETag>)> {
    let failed = || format!("{user} cannot read {}", id.id);
    let response = operator.read_as(user, id).await.with_context(failed)?;
    ensure!(response.status().is_success(), "{}: its GMS answered {}", failed(), describe(&response));
    let text = crate::format::text::decode_xml(response.body()).map_err(anyhow::Error::msg)?;
    let group = Group::foreign(text, operator.snapshot.limits.xml).context("the answer is not a group")?;
    Ok((group, ETag::of(response.headers())))
}

/// What would keep a call server from using a group.
fn obstacles(group: &Group, summary: &Summary) -> Vec<String> {
    let (is_for_mcptt, is_temporary) =
        (summary.services.iter().any(|name| name == "MCPTT"), !summary.constituents.is_empty());
    let action = if summary.prearranged { "allow-initiate-conference" } else { "join-handling" };
    let is_barred =
        !summary.members.is_empty() && !group.members().any(|member| group.may_be_called_by(member));
    let found = [
        (summary.disabled, "it is disabled; `group set --enable` changes that".into()),
        (summary.services.is_empty(), "its supported-services do not name MCPTT".into()),
        (summary.members.is_empty() && !is_temporary, "it has no members; `group add` adds some".into()),
        (
            is_barred && (is_for_mcptt || summary.services.is_empty()),
            format!("no rule grants any member {action}"),
        ),
    ];
    found
        .into_iter()
        .filter(|(holds, _)| *holds)
        .map(|(_, why): (_, String)| format!("a call server could not use this group: {why}"))
        .collect()
}

/// Who sees the list, in words.
fn readers(members: &[&Identity], group: &Group) -> String {
    let names: Vec<_> = members.iter().map(|member| member.as_str()).collect();
    let among_members = match members.len() {
        0 => "no member but these".into(),
        all if all == group.members_beyond(None).len() => "every member".into(),
        _ => names.join(", "),
    };
    format!("its owner, administrators and MC servers, and {among_members}")
}

fn show(Details { report, list_seen_by, warnings }: &Details<'_>, group: &Group) -> Result<()> {
    let Report { owner, name, etag, modified, summary } = report;
    let document = [
        name.map(Into::into),
        etag.map(|etag| format!("ETag {etag}")),
        modified.as_ref().map(|time| format!("modified {time}")),
    ];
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
        ("Owner", owner.map(ToString::to_string).unwrap_or_default()),
        ("Document", document.into_iter().flatten().collect::<Vec<String>>().join(", ")),
        (
            "Members",
            if group.has_list() || owner.is_some() {
                summary.members.len().to_string()
            } else {
                "not shown".into()
            },
        ),
        ("Sees list", list_seen_by.as_ref().map(|members| readers(members, group)).unwrap_or_default()),
    ];
    for (label, value) in facts.iter().filter(|(_, value)| !value.is_empty()) {
        say!("{label:<9} {}", Printable(value));
    }
    for warning in warnings {
        say!("Warning   {warning}");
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
