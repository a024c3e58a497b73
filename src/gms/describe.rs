//! The store's part of `xcap-caps` and of a user's directory.

use super::Actor;
use crate::config::Snapshot;
use crate::group::{GROUPS, Identity};
use crate::refusal::Refusal;
use crate::store::{Select, Store};
use crate::xcap::listing::{self, CAPS, DIRECTORY, Entry};

/// Our capabilities, added to the fronted server's if it has any.
pub fn capabilities(snapshot: &Snapshot, theirs: Option<&str>) -> String {
    let namespaces = [CAPS.vocabulary, DIRECTORY.vocabulary, GROUPS.vocabulary].concat();
    listing::capabilities(theirs, &[CAPS.auid, GROUPS.auid, DIRECTORY.auid], &namespaces, snapshot.limits.xml)
}

/// The groups of `user`, added to the fronted server's directory if it has one.
pub async fn directory(
    store: &Store,
    actor: &Actor,
    user: &Identity,
    theirs: Option<&str>,
) -> Result<String, Refusal> {
    actor.may_list(user)?;
    let snapshot = &actor.snapshot;
    let documents = store.documents(Select::TagsOf(user.clone())).await?;
    let entries: Vec<Entry> = documents
        .iter()
        .map(|document| Entry {
            uri: format!("{}/{}", snapshot.provider.xcap_root, document.path.selector()),
            etag: document.etag.clone(),
            last_modified: document.modified.to_string(),
            size: document.group.bytes().len(),
        })
        .collect();
    Ok(listing::directory(theirs, GROUPS.auid, &entries, snapshot.holds_groups(), snapshot.limits.xml))
}

impl Actor {
    /// Whether it may see which groups `user` owns.
    pub fn may_list(&self, user: &Identity) -> Result<(), Refusal> {
        if !self.principal().manages(user) {
            return Err(Refusal::forbidden("only its user or an administrator may list a directory"));
        }
        self.sender.has_group_scope.then_some(()).ok_or(Refusal::InsufficientScope)
    }
}
