//! Turns changes of the store and of the configuration into mail for the subscriptions concerned.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

use super::registry::{Mail, Registry, Topic};
use crate::config::Live;
use crate::gms::Gms;
use crate::group::Address;
use crate::store::{Document, Event, Store};

const TRUST_POLL: Duration = Duration::from_millis(250);

pub async fn follow_store(gms: Gms, store: Store, mut events: Receiver<Event>, registry: Arc<Registry>) {
    let written = |document: &Arc<Document>| {
        registry.announce(
            &[
                Topic::Group(document.id().clone()),
                Topic::OwnedBy(document.path.owner.clone()),
                Topic::AnyWrite,
            ],
            Some(document),
        );
    };
    let anything = || registry.post_to_all(Mail::note_change);
    loop {
        let event = events.recv().await;
        // The store also has the marks of fronted groups, and carries word of writes through other nodes.
        match &event {
            Ok(Event::Changed(id) | Event::Removed(id)) => gms.watches().note_change(id),
            Ok(Event::Written(_) | Event::Configuration(_) | Event::Bindings(_)) => {}
            Ok(Event::Unknown) | Err(_) => gms.note_any_change(),
        }
        match event {
            Err(RecvError::Closed) => return,
            _ if registry.subscriptions() == 0 => {}
            Ok(Event::Written(document)) => written(&document),
            Ok(Event::Changed(id)) => match store.document(&Address::Id(id.clone())).await {
                Ok(Some(document)) => written(&document),
                Ok(None) => registry.announce(&[Topic::Group(id)], None),
                Err(_) => anything(),
            },
            Ok(Event::Removed(id)) => registry.announce(&[Topic::Group(id), Topic::Removal], None),
            Ok(Event::Configuration(owner)) => {
                registry.announce(&[Topic::Configuration(Some(owner)), Topic::Configuration(None)], None);
            }
            Ok(Event::Bindings(user)) => registry.announce(&[Topic::Bindings(user)], None),
            Ok(Event::Unknown) | Err(RecvError::Lagged(_)) => anything(),
        }
    }
}

pub async fn follow_configuration(live: Arc<Live>, registry: Arc<Registry>) {
    let look = || {
        let snapshot = live.snapshot();
        let keyring = snapshot.keys.as_ref().and_then(|keys| keys.keyring().ok());
        (
            Arc::downgrade(&snapshot),
            (snapshot.trust.issuers.generation(), keyring.map(|keyring| keyring.outline(crate::keys::now()))),
        )
    };
    let mut seen = look();
    loop {
        tokio::time::sleep(TRUST_POLL).await;
        let before = std::mem::replace(&mut seen, look());
        if !before.0.ptr_eq(&seen.0) || before.1 != seen.1 {
            registry.post_to_all(|mail| {
                mail.has_new_trust = true;
                mail.note_change();
            });
        }
    }
}
