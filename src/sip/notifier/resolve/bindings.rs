//! A user's bindings, for a call server or for one of that user's clients (TS 24.379 7.3.6).

use std::time::UNIX_EPOCH;

use super::{Resolution, ResourceState};
use crate::format::clock::Timestamp;
use crate::gms::Actor;
use crate::group::Identity;
use crate::group::rights::Role;
use crate::mcptt::settings::{self, Entity};
use crate::sip::authorisation::binding::{self, Binding};
use crate::sip::notifier::sources::RemoteState;
use crate::store::Store;
use crate::xcap::diff::State;
use crate::xcap::refusal::Refusal;

impl Resolution<'_> {
    pub(super) async fn bindings(
        &self,
        store: &Store,
        user: &Identity,
        found: &mut ResourceState,
    ) -> Result<RemoteState, Refusal> {
        let Actor { snapshot, sender } = self.actor;
        snapshot
            .authorisation
            .as_ref()
            .ok_or_else(|| Refusal::forbidden("[authorisation] is no longer configured"))?;
        let mut bindings: Vec<Binding> = self.read(store, store.bindings_of(user)).await?;
        bindings.retain(|binding| binding::is_live(binding, snapshot));
        if sender.role != Role::McServer && bindings.iter().all(|binding| binding.impu != sender.identity) {
            return Err(Refusal::forbidden(
                "the sender is neither one of our mc_servers nor bound to this user",
            ));
        }
        bindings.sort_by(|a, b| a.client.cmp(&b.client));
        found.next_turn =
            bindings.iter().map(|binding| UNIX_EPOCH + binding.expires.since(Timestamp(0))).min();
        let entities = bindings.iter().map(|Binding { client, impu, expires, settings, profile, .. }| {
            Entity { client, impu, expires: expires.to_string(), settings, active_profile: *profile }
        });
        Ok(RemoteState::Present(State::Element(Ok(settings::write(entities).into()))))
    }
}
