//! The key of a partner's temporary group, for the members of our constituent.
//!
//! Our GMS subscribes to it at the partner on the constituent's behalf, once however many members
//! subscribe here. It is held in memory, for as long as the mark stands and any of them does.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::element;
use crate::config::Snapshot;
use crate::group::{GroupId, WrittenId};
use crate::keys::pool::FOR_SUBSCRIBERS;
use crate::mikey::{KeyMaterial, Message, Name, Parameters, Purpose};
use crate::routing::{Owner, Partner};
use crate::sip::notifier::Notifier;
use crate::sip::notifier::backend::{BackEnd, Order};
use crate::sip::notifier::body::Behalf;
use crate::sip::notifier::registry::Topic;
use crate::xcap::diff::State;

/// How long the first member waits for it, so that both keys can come in one notification.
const PATIENCE: Duration = Duration::from_millis(600);
const MOST_KEYS: usize = 4;

/// By temporary group and constituent.
#[derive(Default)]
pub struct Relays(Mutex<HashMap<(GroupId, GroupId), Weak<Relay>>>);

pub struct Relay {
    /// `None` until the partner has said.
    materials: watch::Receiver<Option<Vec<KeyMaterial>>>,
    awaited_until: Instant,
    _task: AbortOnDropHandle<()>,
}

impl Relays {
    pub(super) fn of(
        &self,
        notifier: &Arc<Notifier>,
        temporary: &WrittenId,
        constituent: &WrittenId,
    ) -> Arc<Relay> {
        let (mut relays, key) = (self.0.lock(), (temporary.id.clone(), constituent.id.clone()));
        relays.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let (sender, materials) = watch::channel(None);
            let task = tokio::spawn(run(notifier.clone(), temporary.clone(), constituent.clone(), sender));
            let relay = Arc::new(Relay {
                materials,
                awaited_until: Instant::now() + PATIENCE,
                _task: AbortOnDropHandle::new(task),
            });
            relays.retain(|_, other| other.strong_count() > 0);
            relays.insert(key, Arc::downgrade(&relay));
            relay
        })
    }
}

impl Relay {
    pub(super) async fn materials(&self) -> Vec<KeyMaterial> {
        let _ = timeout_at(self.awaited_until, self.materials.clone().wait_for(Option::is_some)).await;
        self.materials.borrow().clone().unwrap_or_default()
    }
}

async fn run(
    notifier: Arc<Notifier>,
    temporary: WrittenId,
    constituent: WrittenId,
    materials: watch::Sender<Option<Vec<KeyMaterial>>>,
) {
    let (registration, mut back_end, mut opened) = (notifier.registry.dialog(), None::<BackEnd>, None);
    loop {
        let snapshot = notifier.live.snapshot();
        let wanted = order(&snapshot, &temporary, &constituent);
        if back_end.as_ref().map(|running| &*running.order) != wanted.as_ref() {
            back_end =
                wanted.map(|order| BackEnd::start(&notifier, order, registration.mailbox.clone(), true));
        }
        // The element, or the lack of one. Nothing, while the partner has not said.
        let word = back_end.as_ref().and_then(|running| {
            let report = running.report.borrow();
            match report.states.values().next() {
                Some(State::Element(Ok(text))) => Some((running.order.partner.clone(), text.clone())),
                None if report.unheard.is_empty() => Some((running.order.partner.clone(), "".into())),
                _ => None,
            }
        });
        if let Some((partner, text)) = word.filter(|(_, text)| opened.as_ref() != Some(text)) {
            match open_all(&text, &temporary, &partner, &snapshot).await {
                Ok(found) => {
                    opened = Some(text);
                    materials.send_replace(Some(found));
                    notifier.registry.announce(&[Topic::Group(temporary.id.clone())], None);
                }
                Err(cause) => {
                    tracing::warn!(
                        group = temporary.id.as_str(),
                        partner = &*partner.name,
                        cause,
                        "the key of a partner's temporary group cannot be used"
                    );
                }
            }
        }
        drop(snapshot);
        registration.mailbox.wait().await;
    }
}

fn order(snapshot: &Snapshot, temporary: &WrittenId, constituent: &WrittenId) -> Option<Order> {
    let Owner::Partner(partner) = snapshot.routes.owner(&temporary.id)? else { return None };
    Some(Order {
        partner: partner.clone(),
        hop: snapshot.hop_to(partner)?.clone(),
        behalf: Behalf::Constituent(constituent.clone()),
        uris: BTreeSet::from([element::uri(&partner.directory.selector_as_written(temporary))]),
        wants_patches: false,
    })
}

async fn open_all(
    text: &str,
    temporary: &WrittenId,
    partner: &Partner,
    snapshot: &Snapshot,
) -> Result<Vec<KeyMaterial>, String> {
    let mut materials = Vec::new();
    for bytes in element::messages(text, snapshot.limits.xml).iter().rev().take(MOST_KEYS).rev() {
        materials.push(
            open(Message::parse(bytes).map_err(|cause| cause.to_string())?, temporary, partner, snapshot)
                .await?,
        );
    }
    Ok(materials)
}

/// The key as it came, with its ID, RAND and times, if the partner's GMS has signed it for this group.
async fn open(
    message: Message,
    temporary: &WrittenId,
    partner: &Partner,
    snapshot: &Snapshot,
) -> Result<KeyMaterial, String> {
    let (settings, time) = (snapshot.keys.as_ref().ok_or("there is no [keys]")?, message.time);
    let signer = settings.party(
        partner.keys.gms_uri.as_deref().unwrap_or(partner.psi.as_str()),
        Some((&partner.name, &partner.keys)),
    )?;
    if let Some(Name::Uri(other)) =
        message.sender.as_ref().filter(|name| !name.is(&signer.uri, &signer.domain, time))
    {
        return Err(format!(
            "it is signed as {}, which is not the partner's gms_uri or psi",
            crate::xcap::xml::Excerpt(other)
        ));
    }
    let own = settings.keyring()?.key_sets(time).find(|set| message.is_for(set)).cloned();
    let own = own.ok_or(
        "we have no keys for its recipient; the partner needs our keys.gms_uri as gms_uri in its file of us",
    )?;
    let opening =
        move || message.verify(&signer.domain, &signer.identifier_at(time)).and_then(|()| message.open(&own));
    let opened = FOR_SUBSCRIBERS.run(&partner.name, opening).await.ok_or("it could not be opened")?;
    let material = opened.map_err(|cause| cause.to_string())?;
    let mut parameters =
        material.parameters.clone().unwrap_or(Parameters { status: 1, ..Parameters::default() });
    let is_of_it = |id: &String| id.parse::<GroupId>().is_ok_and(|id| id == temporary.id);
    if !Purpose::Gmk.is_of(material.id)
        || !(parameters.groups.is_empty() || parameters.groups.iter().any(is_of_it))
    {
        return Err("it is not a GMK of that group".into());
    }
    parameters.groups = vec![temporary.as_written().into()];
    if parameters.activation == 0 {
        parameters.activation = time.to_unix();
    }
    Ok(KeyMaterial { parameters: Some(parameters), ..material })
}
