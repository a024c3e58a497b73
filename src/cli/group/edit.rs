//! The commands that change a group.

use anyhow::{Context, Result, anyhow, bail, ensure};
use http::StatusCode;
use serde::Serialize;

use super::Target;
use crate::cli::output::{Printable, confirm, count, plain_text, say};
use crate::config::Snapshot;
use crate::gms::audit::MemberChanges;
use crate::gms::operator::{Failure, Found, Operator, Written};
use crate::group::amend::{self, Amendment, Membership, Setting};
use crate::group::calling::SessionType;
use crate::group::{Group, GroupId, Identity, WrittenId};
use crate::identity::Command;
use crate::routing::Owner;
use crate::xcap::ETag;

#[derive(clap::Args)]
pub struct Writing {
    #[command(flatten)]
    target: Target,
    /// For a group in a fronted GMS: the user who makes the change there [default: a new group's owner, or the first of policy.admins]
    #[arg(long = "as", value_name = "USER")]
    user: Option<Identity>,
}

#[derive(clap::Args)]
pub struct Properties {
    /// The name that people see. An empty one takes it away
    #[arg(long, value_name = "TEXT", value_parser = plain_text)]
    name: Option<String>,
    /// A member to add. Repeat it for more
    #[arg(long = "member", value_name = "USER")]
    members: Vec<Identity>,
    /// From 0 to 255. A call on a group with a higher number goes first
    #[arg(long, value_name = "N")]
    priority: Option<u8>,
    /// Let each member see who the others are, or with =false, let none
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    members_see_list: Option<bool>,
    /// A call invites every member, or members join a chat by themselves [default for a new group: prearranged]
    #[arg(long, value_parser = ["prearranged", "chat"])]
    kind: Option<String>,
}

#[derive(clap::Args)]
pub struct Create {
    #[command(flatten)]
    writing: Writing,
    /// The user who may change it
    #[arg(long, value_name = "USER")]
    owner: Identity,
    /// A member with the participant type "MCPTT Administrator". Some fronted GMSs let only such a member change a group. Repeat it for more
    #[arg(long = "administrator", value_name = "USER")]
    administrators: Vec<Identity>,
    #[command(flatten)]
    properties: Properties,
}

#[derive(clap::Args)]
pub struct Set {
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    properties: Properties,
    /// Let nobody call it
    #[arg(long, alias = "disabled")]
    disable: bool,
    /// Undo --disable
    #[arg(long, alias = "enabled", conflicts_with = "disable")]
    enable: bool,
}

#[derive(clap::Args)]
pub struct Add {
    #[command(flatten)]
    writing: Writing,
    #[arg(value_name = "USER", required = true)]
    users: Vec<Identity>,
    /// The member's name. An empty one takes it away
    #[arg(long, value_name = "TEXT", value_parser = plain_text)]
    name: Option<String>,
    /// From 0 to 255. A member with a higher number gets to talk first
    #[arg(long, value_name = "N")]
    priority: Option<u16>,
}

#[derive(clap::Args)]
pub struct Remove {
    #[command(flatten)]
    writing: Writing,
    #[arg(value_name = "USER", required = true)]
    users: Vec<Identity>,
}

#[derive(clap::Args)]
pub struct Move {
    #[command(flatten)]
    target: Target,
    /// Its new owner
    #[arg(long, value_name = "USER")]
    owner: Identity,
}

#[derive(clap::Args)]
pub struct Delete {
    #[command(flatten)]
    writing: Writing,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
}

/// What a command has done. Its field names are part of the interface.
#[derive(Serialize)]
pub struct Done<'a> {
    id: &'a GroupId,
    changed: bool,
    etag: Option<&'a str>,
    #[serde(flatten)]
    members: MemberChanges,
}

impl Target {
    /// Says what has become of the group, which was to be `after`.
    pub fn report(&self, verb: &str, written: &Written, after: Option<&str>) -> Result<()> {
        for warning in &written.warnings {
            eprintln!("warning: {}", Printable(warning));
        }
        let id = &self.id.id;
        let before = written.before.as_ref();
        let etag = written.etag.as_ref();
        let after = after.map(|text| Group::stored(text.into())).transpose()?;
        let changed = before.is_none_or(|before| {
            Some(before.etag()) != etag
                || after.as_ref().is_none_or(|after| after.text() != before.group().text())
        });
        let members = MemberChanges::between(before.map(Found::group), after.as_ref());
        let counts = [(&members.added, "added"), (&members.removed, "removed")]
            .into_iter()
            .filter(|(users, _)| !users.is_empty());
        let counts: Vec<_> =
            counts.map(|(users, what)| format!(", {} {what}", count(users.len(), "member"))).collect();
        match changed {
            _ if self.json => say!(
                "{}",
                serde_json::to_string_pretty(&Done { id, changed, etag: etag.map(ETag::as_str), members })?
            ),
            true => say!("{verb} {id}{}", counts.concat()),
            false => say!("{id} is like that already, so nothing was changed"),
        }
        Ok(())
    }
}

/// Why a group cannot be found among ours.
pub fn absence(snapshot: &Snapshot, id: &GroupId) -> anyhow::Error {
    match snapshot.routes.owner(id) {
        Some(Owner::Us) if snapshot.home().is_fronted() => {
            anyhow!(
                "the fronted GMS has no group {id}, or hides it from upstream.reads_as; some hide a disabled group, which only their own tools can enable"
            )
        }
        Some(Owner::Us) => anyhow!(
            "the store has no group {id}; `group list` shows what there is, and `group history` a deleted group"
        ),
        Some(owner) => anyhow!(
            "{id} belongs to {owner}, and only they can change it; to read it, run `group show {id} --as USER`"
        ),
        None => anyhow!(
            "the store has no group {id}, and no route matches that ID; ours are those in provider.groups"
        ),
    }
}

/// Adds what to do about a refusal.
pub fn advised(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(Failure::ByFronted { status: StatusCode::FORBIDDEN | StatusCode::UNAUTHORIZED, .. }) => {
            anyhow!("{error}; name a user who may change this group there with --as")
        }
        Some(Failure::ByFronted { status: StatusCode::CONFLICT, .. }) => {
            anyhow!("{error}; if that is about the user's rights, name another user with --as")
        }
        Some(Failure::ByFronted { status, .. })
            if *status == StatusCode::METHOD_NOT_ALLOWED || status.is_redirection() =>
        {
            anyhow!(
                "{error}, and the group was not found in its users tree; name the group's owner with --as"
            )
        }
        _ => error,
    }
}

impl Writing {
    async fn amend(
        self,
        operator: Operator,
        vet: impl Fn(&Group) -> Result<()>,
        amendment: &Amendment,
    ) -> Result<()> {
        let (operator, id, mut after) = (Operator { acts_as: self.user, ..operator }, &self.target.id, None);
        let changing = operator.change(id, Command::Edit, |group| {
            vet(group)?;
            anyhow::Ok(after.insert(amendment.apply(group.text())?).clone())
        });
        let written = changing.await.map_err(advised)?.ok_or_else(|| absence(&operator.snapshot, &id.id))?;
        self.target.report("Changed", &written, after.as_deref())
    }
}

impl From<Properties> for Amendment {
    fn from(Properties { name, members, priority, members_see_list, kind }: Properties) -> Self {
        Self {
            name,
            priority,
            members_see_list,
            session_type: kind
                .map(|kind| if kind == "chat" { SessionType::Chat } else { SessionType::Prearranged }),
            members: members
                .into_iter()
                .map(|id| Membership { id, name: None, priority: Setting::Keep })
                .collect(),
            ..Self::default()
        }
    }
}

impl Create {
    pub async fn run(self, operator: Operator) -> Result<()> {
        let (operator, Target { id, .. }) =
            (Operator { acts_as: self.writing.user, ..operator }, &self.writing.target);
        require_new(&operator, id).await?;
        let mut text = Amendment::from(self.properties).apply(&amend::new_group(id))?;
        for user in &self.administrators {
            text = amend::with_administrator(&text, user)?;
        }
        let path = operator.free_path(&self.owner, id, None).await?;
        let creating = operator.create(&path, id, text.clone(), Command::Edit);
        let written = creating.await.map_err(|failure| advised(failure.into()))?;
        self.writing.target.report("Created", &written, Some(&text))
    }
}

async fn require_new(operator: &Operator, id: &WrittenId) -> Result<()> {
    let ours: Vec<_> = operator.snapshot.provider.groups.iter().take(5).map(ToString::to_string).collect();
    ensure!(
        operator.snapshot.routes.is_ours(&id.id),
        "{} does not belong to this provider; choose an ID in provider.groups: {}",
        id.id,
        ours.join(", ")
    );
    ensure!(
        operator.find(id).await?.is_none(),
        "{} exists already; change it with `group set` or `group add`",
        id.id
    );
    Ok(())
}

impl Set {
    pub async fn run(self, operator: Operator) -> Result<()> {
        let amendment = Amendment {
            is_disabled: (self.disable || self.enable).then_some(self.disable),
            ..self.properties.into()
        };
        ensure!(
            amendment != Amendment::default(),
            "say what to change, such as --name or --disable; see `group set --help`"
        );
        self.writing.amend(operator, |_| Ok(()), &amendment).await
    }
}

impl Add {
    pub async fn run(self, operator: Operator) -> Result<()> {
        ensure!(
            self.name.is_none() || self.users.len() == 1,
            "--name is one member's name; add the others in a command of their own"
        );
        let priority = self.priority.map_or(Setting::Keep, Setting::Set);
        let members =
            self.users.into_iter().map(|id| Membership { id, name: self.name.clone(), priority }).collect();
        self.writing.amend(operator, |_| Ok(()), &Amendment { members, ..Amendment::default() }).await
    }
}

impl Remove {
    pub async fn run(self, operator: Operator) -> Result<()> {
        let amendment = Amendment { removals: self.users, ..Amendment::default() };
        // A mistyped name must not pass for a removal.
        let vet = |group: &Group| {
            if let Some(user) = amendment.removals.iter().find(|user| !group.has_member(user)) {
                bail!(
                    "{user} is not a member of {}, so nothing was changed; `group show` lists its members",
                    group.id()
                );
            }
            let after = Group::stored(amendment.apply(group.text())?)?;
            if let Some(user) = amendment.removals.iter().find(|user| after.has_member(user)) {
                bail!(
                    "{user} is another member's ID for video or data, so nothing was changed; remove that member too"
                );
            }
            Ok(())
        };
        self.writing.amend(operator, vet, &amendment).await
    }
}

impl Move {
    pub async fn run(self, operator: &Operator) -> Result<()> {
        let id = &self.target.id;
        let found = operator.find(id).await?.ok_or_else(|| absence(&operator.snapshot, &id.id))?;
        let Found::Stored(document) = &found else {
            bail!(
                "{} is in the fronted GMS, and XCAP cannot move a document; use that server's own tools",
                id.id
            );
        };
        let etag = if document.path.owner == self.owner {
            Some(found.etag().clone())
        } else {
            let path = operator.free_path(&self.owner, id, Some(&document.path.name)).await?;
            operator.relocate(id, path).await.context("the group was not moved")?
        };
        let text = found.group().text().to_owned();
        self.target.report("Moved", &Written { before: Some(found), etag, warnings: Vec::new() }, Some(&text))
    }
}

impl Delete {
    pub async fn run(self, operator: Operator) -> Result<()> {
        let (operator, Target { id, .. }) =
            (Operator { acts_as: self.writing.user, ..operator }, &self.writing.target);
        let absent = || absence(&operator.snapshot, &id.id);
        let found = operator.find(id).await?.ok_or_else(absent)?;
        let regrouping = found.group().regrouping();
        ensure!(
            regrouping.temporary.is_none(),
            "{0} is a temporary group; end it with `regroup dissolve {0}`",
            id.id
        );
        if let Some(mark) = regrouping.marks.first() {
            bail!(
                "{} is part of the temporary group {}, which must be dissolved first; see `regroup list`",
                id.id,
                mark.temporary
            );
        }
        let members = if found.may_be_partial() {
            "members that the fronted GMS does not show us".into()
        } else {
            count(found.group().members().count(), "member")
        };
        confirm(self.yes, &format!("Delete {}, which has {members}?", id.id))?;
        let deleting = operator.delete(id, |_| anyhow::Ok(()));
        let written = deleting.await.map_err(advised)?.ok_or_else(absent)?;
        self.writing.target.report("Deleted", &written, None)
    }
}
