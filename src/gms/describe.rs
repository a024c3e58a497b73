//! The store's part of `xcap-caps` and of a user's directory.

use super::Actor;
use crate::config::Snapshot;
use crate::format::clock::Timestamp;
use crate::group::{GROUPS, Identity};
use crate::mcptt::configuration::usage;
use crate::mcptt::place::{Folder, Kind};
use crate::store::Store;
use crate::xcap::ETag;
use crate::xcap::listing::{self, CAPS, DIRECTORY, Entry};
use crate::xcap::refusal::Refusal;

/// Our capabilities, added to the fronted server's if it has any.
pub fn capabilities(snapshot: &Snapshot, theirs: Option<&str>) -> String {
    let (mut auids, mut namespaces) = (
        vec![CAPS.auid, GROUPS.auid, DIRECTORY.auid],
        [CAPS.vocabulary, DIRECTORY.vocabulary, GROUPS.vocabulary].concat(),
    );
    for usage in Kind::ALL.map(usage).into_iter().filter(|_| snapshot.cms.is_some()) {
        auids.push(usage.auid);
        namespaces.extend(usage.vocabulary);
    }
    listing::capabilities(theirs, &auids, &namespaces, snapshot.limits.xml)
}

/// The documents of `user`, added to the fronted server's directory if it has one.
pub async fn directory(
    store: &Store,
    actor: &Actor,
    user: &Identity,
    theirs: Option<&str>,
) -> Result<String, Refusal> {
    actor.may_list(user)?;
    let (snapshot, mut text) = (&actor.snapshot, theirs.map(String::from));
    let entry = |selector: String, etag: &ETag, modified: Timestamp, size| Entry {
        uri: format!("{}/{selector}", snapshot.provider.xcap_root),
        etag: etag.clone(),
        last_modified: modified.to_string(),
        size,
    };
    if actor.sender.scopes.groups {
        let entries: Vec<_> = store
            .directory(user)
            .await?
            .iter()
            .map(|it| entry(it.path.selector(), &it.etag, it.modified, it.bytes))
            .collect();
        text = Some(listing::directory(
            theirs,
            GROUPS.auid,
            &entries,
            snapshot.home().is_fronted(),
            snapshot.limits.xml,
        ));
    }
    for kind in [Kind::Profile, Kind::Ue].into_iter().filter(|_| actor.reaches_cms()) {
        let (folder, mut entries) = (Folder { kind, owner: Some(user.into()) }, Vec::new());
        for listed in store.configurations_in(&folder, snapshot.limits.collection_groups).await? {
            let whole = store.configuration(&listed.path).await?;
            entries.extend(
                whole.map(|it| entry(it.path.selector(), &it.etag, it.modified, it.content.text.len())),
            );
        }
        text = Some(listing::directory(text.as_deref(), kind.auid(), &entries, false, snapshot.limits.xml));
    }
    Ok(text.unwrap_or_default())
}

impl Actor {
    /// Whether it may see which documents `user` has.
    pub fn may_list(&self, user: &Identity) -> Result<(), Refusal> {
        if !self.principal().manages(user) {
            return Err(Refusal::forbidden("only its user or an administrator may list a directory"));
        }
        (self.sender.scopes.groups || self.reaches_cms()).then_some(()).ok_or(Refusal::InsufficientScope)
    }

    fn reaches_cms(&self) -> bool {
        self.snapshot.cms.is_some() && self.require_cms().is_ok()
    }
}
