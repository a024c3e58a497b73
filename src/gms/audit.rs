//! The audit log: one JSON line for every change to a document, written before it is acknowledged.

use serde_json::json;

use crate::config::Snapshot;
use crate::group::{Group, Identity};
use crate::identity::{Command, Sender};
use crate::journal::{AUDIT, Format};
use crate::store::{Change, ConfigurationChange, Kind, Note, Record};
use crate::xcap::ETag;

#[derive(Debug, Default)]
pub struct Entry {
    /// The group's ID, or its document selector where only the fronted server knows the ID, or it is no group.
    pub group: String,
    pub action: &'static str,
    pub old_etag: Option<ETag>,
    pub new_etag: Option<ETag>,
    /// `None` if the members are not known to us.
    pub members: Option<MemberChanges>,
}

/// Who has come and who has gone.
#[derive(Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct MemberChanges {
    pub added: Vec<Identity>,
    pub removed: Vec<Identity>,
}

/// Who made a change.
#[derive(Clone, Copy)]
pub enum By<'a> {
    Sender(&'a Sender),
    /// Whoever is running a command.
    Operator,
    /// Somebody whose credentials only the fronted server checked.
    Unknown,
}

impl MemberChanges {
    /// `None` is no group.
    pub fn between(old: Option<&Group>, new: Option<&Group>) -> Self {
        let beyond =
            |one: Option<&Group>, other| one.map(|one| one.members_beyond(other)).unwrap_or_default();
        Self { added: beyond(new, old), removed: beyond(old, new) }
    }
}

impl Entry {
    pub fn new(group: &impl ToString, action: &'static str) -> Self {
        Self { group: group.to_string(), action, ..Self::default() }
    }

    pub fn of_configuration(ConfigurationChange { path, old, new }: &ConfigurationChange) -> Self {
        let action = match (old, new) {
            (_, None) => "delete",
            (None, _) => "create",
            _ => "update",
        };
        Self {
            old_etag: old.clone(),
            new_etag: new.as_ref().map(|new| new.etag.clone()),
            ..Self::new(&path.selector(), action)
        }
    }

    /// The entry for a change of a group, which also gets the same as its note for the history.
    /// Without an `action`, the change says which it is.
    pub fn noting(change: &mut Change, by: By<'_>, action: Option<&'static str>) -> Self {
        let [old, new] = change.groups();
        let (members, existed) = (MemberChanges::between(old, new), old.is_some());
        let action = action.or(by.action()).unwrap_or(match (old, &change.new) {
            (_, None) => "delete",
            (_, Some(Record::Pending(_))) => "dissolve",
            (None, _) => "create",
            _ => "update",
        });
        let new = change.new.as_ref().and_then(Record::document).cloned();
        let (who, peer) = by.names();
        let (added, removed) = (existed.then(|| members.added.clone()), members.removed.clone());
        change.note =
            Some(Note { action: action.into(), by: who, peer: peer.map(Into::into), added, removed });
        Self {
            old_etag: change
                .old
                .as_ref()
                .filter(|old| old.kind == Kind::Document)
                .map(|old| old.etag.clone()),
            new_etag: new.map(|new| new.etag.clone()),
            members: Some(members),
            ..Self::new(&change.id, action)
        }
    }
}

impl<'a> By<'a> {
    /// Who it was, and through which peer.
    fn names(self) -> (Option<String>, Option<&'a str>) {
        let operator = || format!("operator (uid {})", rustix::process::getuid().as_raw());
        match self {
            Self::Sender(sender) if sender.is_operator() => (Some(operator()), None),
            Self::Sender(Sender { identity, command: Some(_), .. }) => {
                (Some(format!("{} as {identity}", operator())), None)
            }
            Self::Sender(sender) => {
                (Some(sender.identity.to_string()), sender.via.as_ref().map(|peer| &*peer.name))
            }
            Self::Operator => (Some(operator()), None),
            Self::Unknown => (None, None),
        }
    }

    fn action(self) -> Option<&'static str> {
        match self {
            Self::Sender(Sender { command: Some(Command::Move), .. }) => Some("move"),
            Self::Sender(Sender { command: Some(Command::Revert), .. }) => Some("revert"),
            _ => None,
        }
    }
}

pub async fn record(snapshot: &Snapshot, by: By<'_>, entries: impl IntoIterator<Item = Entry>) {
    let Some(sink) = &snapshot.logs.audit else { return };
    let (who, peer) = by.names();
    let line = |entry: Entry| {
        Format::Json.line([
            ("group", json!(entry.group)),
            ("action", json!(entry.action)),
            ("sender", json!(who)),
            ("peer", json!(peer)),
            ("old_etag", json!(entry.old_etag.as_ref().map(ETag::as_str))),
            ("new_etag", json!(entry.new_etag.as_ref().map(ETag::as_str))),
            ("added", json!(entry.members.as_ref().map(|members| &members.added))),
            ("removed", json!(entry.members.as_ref().map(|members| &members.removed))),
        ])
    };
    let (sink, lines): (_, String) = (sink.clone(), entries.into_iter().map(line).collect());
    let _ = tokio::task::spawn_blocking(move || AUDIT.append(&sink, lines.as_bytes())).await;
}
