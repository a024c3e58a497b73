//! The audit log: one JSON line for every change to a group, written before it is acknowledged.

use serde_json::json;

use crate::config::Snapshot;
use crate::identity::Sender;
use crate::journal::{AUDIT, Format};
use crate::store::{Change, ConfigurationChange, Kind, Record};
use crate::xcap::ETag;

#[derive(Debug)]
pub struct Entry {
    /// The group's ID, or its document selector where only the fronted server knows the ID, or it is no group.
    pub group: String,
    pub action: &'static str,
    pub old_etag: Option<ETag>,
    pub new_etag: Option<ETag>,
}

impl Entry {
    pub fn of_configuration(ConfigurationChange { path, old, new }: &ConfigurationChange) -> Self {
        let action = match (old, new) {
            (_, None) => "delete",
            (None, _) => "create",
            _ => "update",
        };
        Self {
            group: path.selector(),
            action,
            old_etag: old.clone(),
            new_etag: new.as_ref().map(|new| new.etag.clone()),
        }
    }

    /// The entry for a change whose old record, if any, was a document.
    pub fn of(change: &Change) -> Self {
        let action = match (&change.old, &change.new) {
            (_, None) => "delete",
            (_, Some(Record::Pending(_))) => "dissolve",
            (None, _) => "create",
            _ => "update",
        };
        let new_etag = change.new.as_ref().and_then(Record::document).map(|document| document.etag.clone());
        Self {
            group: change.id.to_string(),
            action,
            old_etag: change
                .old
                .as_ref()
                .filter(|old| old.kind == Kind::Document)
                .map(|old| old.etag.clone()),
            new_etag,
        }
    }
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

pub async fn record(snapshot: &Snapshot, by: By<'_>, entries: impl IntoIterator<Item = Entry>) {
    let Some(sink) = &snapshot.logs.audit else { return };
    let (who, peer) = match by {
        By::Sender(sender) => {
            (Some(sender.identity.to_string()), sender.via.as_ref().map(|peer| &*peer.name))
        }
        By::Operator => (Some(format!("operator (uid {})", rustix::process::getuid().as_raw())), None),
        By::Unknown => (None, None),
    };
    let line = |entry: Entry| {
        Format::Json.line([
            ("group", json!(entry.group)),
            ("action", json!(entry.action)),
            ("sender", json!(who)),
            ("peer", json!(peer)),
            ("old_etag", json!(entry.old_etag.as_ref().map(ETag::as_str))),
            ("new_etag", json!(entry.new_etag.as_ref().map(ETag::as_str))),
        ])
    };
    let (sink, lines): (_, String) = (sink.clone(), entries.into_iter().map(line).collect());
    let _ = tokio::task::spawn_blocking(move || AUDIT.append(&sink, lines.as_bytes())).await;
}
