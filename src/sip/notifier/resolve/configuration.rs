//! The entries that name configuration documents. They are notified without patches.

use super::{Resolution, ResourceState};
use crate::bounds::offload::offload;
use crate::mcptt::place::{Folder, Path};
use crate::sip::notifier::sources::RemoteState;
use crate::store::{Store, StoredConfiguration};
use crate::xcap::NodeSelector;
use crate::xcap::diff::State;
use crate::xcap::refusal::Refusal;
use crate::xcap::xml::XmlLimits;

impl Resolution<'_> {
    pub(super) async fn configuration(
        &self,
        store: &Store,
        path: &Path,
        selector: Option<&NodeSelector>,
    ) -> Result<RemoteState, Refusal> {
        self.actor.require_cms()?;
        path.require_reader(&self.actor.principal())?;
        let state = match (self.read(store, store.configuration(path)).await?, selector.cloned()) {
            (None, _) => None,
            (Some(StoredConfiguration { etag, .. }), None) => {
                Some(State::Document { etag, steps: Vec::new() })
            }
            (Some(StoredConfiguration { content, .. }), Some(selector)) => {
                offload(content.text.len(), move || State::of_node(&content.text, &selector, XmlLimits::NONE))
                    .await?
            }
        };
        Ok(state.map_or(RemoteState::Absent, RemoteState::Present))
    }

    pub(super) async fn configurations(
        &self,
        store: &Store,
        folder: &Folder,
        found: &mut ResourceState,
    ) -> Result<RemoteState, Refusal> {
        self.actor.require_cms()?;
        let (folder, limit) =
            (folder.as_seen_by(&self.actor.principal())?, self.actor.snapshot.limits.collection_groups);
        let documents = self.read(store, store.configurations_in(&folder, limit.saturating_add(1))).await?;
        if documents.len() > limit {
            return Err(Refusal::forbidden(format!(
                "the folder has more than {limit} documents; subscribe to them by name"
            )));
        }
        for StoredConfiguration { path, etag, .. } in documents {
            found.insert(&path.selector().into(), State::Document { etag, steps: Vec::new() });
        }
        Ok(RemoteState::Absent)
    }
}
