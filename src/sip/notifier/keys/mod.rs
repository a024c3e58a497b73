//! Giving a group's keys to one subscriber (TS 24.481 7.7, TS 33.180 5.7).
//!
//! Only a member gets them, whatever anybody's rights to the group's document. The membership and
//! the key always come from one reading, so nobody is given a key that was made without them.

pub mod element;
mod relay;

use std::sync::Arc;

use futures_util::future::OptionFuture;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

pub use relay::Relays;

use super::entry::Entry;
use super::follower::{Brief, Follower, Reading, Subscriber};
use super::registry::{Registration, Topic};
use super::sources::Client;
use super::{Notifier, fronted};
use crate::bounds::throttle::Throttle;
use crate::config::Snapshot;
use crate::format::clock::Timestamp;
use crate::gms::keys::{KeyError, KeyState, Need};
use crate::gms::{self, Actor};
use crate::group::WrittenId;
use crate::group::rights::Role;
use crate::keys::pool::FOR_SUBSCRIBERS;
use crate::keys::{self, KeySettings};
use crate::mikey::sakke::Encapsulated;
use crate::mikey::{self, Dialect, Draft, KeyMaterial, KeySet, Party};
use crate::sip::retry::Retries;
use crate::xcap::diff::{State, States};
use crate::xcap::refusal::Refusal;
use element::Payload;
use relay::Relay;

/// The task that follows one group's keys for one subscriber.
struct KeyFollower {
    notifier: Arc<Notifier>,
    id: WrittenId,
    registration: Registration,
    /// The groups whose changes matter, and the watches on those that the fronted GMS has.
    watched: (Vec<WrittenId>, Vec<AbortOnDropHandle<()>>),
    relays: Vec<Arc<Relay>>,
    sent: Vec<Sent>,
    /// The refresh for which the messages were signed.
    signed_for: u64,
    /// When a key or a key period next ends.
    next_turn: Option<Timestamp>,
}

/// A message that stays right until its key or either party's identity changes.
struct Sent {
    key_id: u32,
    recipient: Party,
    identifier: Vec<u8>,
    encapsulated: Encapsulated,
    signer: (Arc<KeySet>, Dialect),
    message: Vec<u8>,
}

/// The keys that a subscriber is due, each with the temporary group that it is of, if it is not the group's own.
type Due = Vec<(Option<WrittenId>, KeyMaterial)>;

enum Verdict {
    /// There is no such group, or nothing in its key document for a server.
    Absent,
    Denied,
    Due(Due),
}

/// Follows the key document of one of our groups.
pub fn follow(client: Client<'_>, id: WrittenId, entries: Vec<Arc<Entry>>) -> Follower {
    let follower = Box::new(KeyFollower {
        notifier: client.notifier.clone(),
        id,
        registration: client.notifier.registry.dialog(),
        watched: Default::default(),
        relays: Vec::new(),
        sent: Vec::new(),
        signed_for: 0,
        next_turn: None,
    });
    Follower::start(client, entries, |brief| follower.run(brief))
}

impl KeyFollower {
    async fn run(mut self: Box<Self>, mut brief: Brief) {
        static THROTTLE: Throttle = Throttle::new(5);
        let (mailbox, mut retries) = (self.registration.mailbox.clone(), Retries::default());
        self.watch(&self.notifier.live.snapshot(), vec![self.id.clone()]);
        loop {
            let subscriber = brief.subscriber();
            let reading = Box::pin(self.read(&subscriber, &brief)).await;
            let wake_at = match &reading {
                Ok(_) => {
                    retries = Retries::default();
                    self.next_turn.and_then(|turn| Instant::now().checked_add(turn.since(Timestamp::now())))
                }
                Err(cause) => {
                    if THROTTLE.allows(cause.to_string()) {
                        tracing::warn!(group = self.id.id.as_str(), %cause, "a group's key cannot be sent; trying again");
                    }
                    Some(retries.after_failure(None))
                }
            };
            brief.report(&subscriber, reading.ok());
            tokio::select! {
                () = mailbox.wait() => {}
                () = brief.asked() => {}
                Some(()) = OptionFuture::from(wake_at.map(sleep_until)) => {}
            }
        }
    }

    async fn read(&mut self, subscriber: &Subscriber, brief: &Brief) -> Result<Reading, KeyError> {
        let actor = Actor { snapshot: self.notifier.live.snapshot(), sender: subscriber.sender.clone() };
        let (mut groups, mut relays) = (vec![self.id.clone()], Vec::new());
        self.next_turn = None;
        let verdict = self.judge(&actor, subscriber, &mut groups, &mut relays).await?;
        self.relays = relays;
        if groups != self.watched.0 {
            self.watch(&actor.snapshot, groups);
            // One may have changed before it was watched.
            self.registration.mailbox.post(|_| ());
        }
        let (Verdict::Due(due), Some(settings)) = (&verdict, &actor.snapshot.keys) else {
            self.sent.clear();
            let denial = Refusal::forbidden("only a group's members get its keys");
            return Ok(if matches!(verdict, Verdict::Denied) { Err(denial) } else { Ok(States::new()) });
        };
        let payloads = self.payloads(due, subscriber, &actor.snapshot, settings).await?;
        let state = State::element(&element::write(&payloads));
        Ok(Ok(brief.entries.iter().map(|entry| (entry.sel.clone(), state.clone())).collect()))
    }

    fn watch(&mut self, snapshot: &Snapshot, groups: Vec<WrittenId>) {
        self.registration.watch(groups.iter().map(|id| Topic::Group(id.id.clone())).collect());
        let watches = groups
            .iter()
            .filter_map(|id| fronted::watch(&self.notifier, snapshot, id, &self.registration.mailbox));
        self.watched.1 = watches.collect();
        self.watched.0 = groups;
    }

    /// Adds to `groups` those that the verdict depends on, and to `relays` those that it needs.
    async fn judge(
        &mut self,
        actor: &Actor,
        subscriber: &Subscriber,
        groups: &mut Vec<WrittenId>,
        relays: &mut Vec<Arc<Relay>>,
    ) -> Result<Verdict, KeyError> {
        if actor.sender.role == Role::McServer {
            return Ok(Verdict::Absent);
        }
        let id = self.id.clone();
        let key_state = match self.key_state(actor, subscriber, &id, groups).await? {
            Some((key_state, true)) => key_state,
            Some((_, false)) => return Ok(Verdict::Denied),
            None => return Ok(Verdict::Absent),
        };
        let mut due: Due = key_state.key.iter().map(|key| (None, key.material.clone())).collect();
        for temporary in key_state.group().regrouping().marks.iter().map(|mark| &mark.written) {
            groups.push(temporary.clone());
            let materials = if actor.snapshot.routes.is_ours(&temporary.id) {
                let found = self.key_state(actor, subscriber, temporary, groups).await?;
                found
                    .iter()
                    .filter(|(_, is_member)| *is_member)
                    .flat_map(|(key_state, _)| &key_state.key)
                    .map(|key| key.material.clone())
                    .collect()
            } else {
                let relay =
                    self.notifier.relays.of(&self.notifier, temporary, key_state.group().written_id());
                relays.push_mut(relay).materials().await
            };
            due.extend(materials.into_iter().map(|material| (Some(temporary.clone()), material)));
        }
        Ok(Verdict::Due(due))
    }

    /// A group's members and key, and whether the subscriber is entitled by it. Only then is a key made.
    async fn key_state(
        &mut self,
        actor: &Actor,
        subscriber: &Subscriber,
        id: &WrittenId,
        groups: &mut Vec<WrittenId>,
    ) -> Result<Option<(Arc<KeyState>, bool)>, KeyError> {
        let mut need = Need::Nothing;
        loop {
            let Some(key_state) = gms::keys::key_state(&self.notifier.gms, &actor.snapshot, id, need).await?
            else {
                return Ok(None);
            };
            let is_entitled = match (actor.sender.role, &subscriber.calling_group) {
                (Role::User, _) if key_state.has_member(&actor.sender.identity) => true,
                // For the key that comes with a mark, it is this constituent that counts.
                (Role::User, _) if *id == self.id => {
                    gms::keys::is_member_elsewhere(&self.notifier.gms, actor, &key_state).await?
                }
                (Role::Gms, Some(constituent)) => {
                    key_state.group().regrouping().constituents().contains(constituent)
                }
                _ => false,
            };
            if is_entitled && key_state.lacks_key() && need == Need::Nothing {
                need = Need::Key;
                continue;
            }
            groups.extend_from_slice(key_state.group().regrouping().written_constituents());
            self.turn_by(key_state.key.as_ref().and_then(|key| key.ends).filter(|_| is_entitled));
            return Ok(Some((key_state, is_entitled)));
        }
    }

    fn turn_by(&mut self, time: Option<Timestamp>) {
        self.next_turn = self.next_turn.into_iter().chain(time).min();
    }

    /// Each key, encrypted to the subscriber and signed by us.
    async fn payloads(
        &mut self,
        due: &Due,
        subscriber: &Subscriber,
        snapshot: &Snapshot,
        settings: &KeySettings,
    ) -> Result<Vec<Payload>, KeyError> {
        if due.is_empty() {
            return Ok(Vec::new());
        }
        let (time, partner) =
            (keys::now(), subscriber.sender.partner().and_then(|name| snapshot.partners.get(name)));
        let gms_uri = partner
            .and_then(|partner| partner.keys.gms_uri.as_deref())
            .filter(|_| subscriber.sender.role == Role::Gms);
        let recipient = settings.party(
            gms_uri.unwrap_or(&subscriber.spelling),
            partner.map(|partner| (&*partner.name, &partner.keys)),
        )?;
        let signer = settings
            .keyring()?
            .key_set(&settings.gms_uri, time)
            .cloned()
            .ok_or_else(|| settings.warning().unwrap_or_default())?;
        let dialect = partner.and_then(|partner| partner.keys.dialect).unwrap_or(settings.dialect);
        for domain in [&recipient.domain, &signer.party.domain] {
            self.turn_by(Some(keys::timestamp(domain.start_of(domain.period_at(time).saturating_add(1)))));
        }
        // A client refuses an old time. A partner's proxy refreshes for reasons of its own, and would pass each new message on.
        let wants_new_time = subscriber.refreshes != self.signed_for && partner.is_none();
        let (identifier, mut sent, mut payloads) = (recipient.identifier_at(time), Vec::new(), Vec::new());
        for (temporary, material) in due {
            let is_same = |sent: &&Sent| {
                sent.key_id == material.id
                    && sent.identifier == identifier
                    && Arc::ptr_eq(&sent.recipient.domain, &recipient.domain)
            };
            let earlier = self.sent.iter().find(is_same);
            let (encapsulated, message) = match earlier {
                Some(earlier)
                    if !wants_new_time
                        && Arc::ptr_eq(&earlier.signer.0, &signer)
                        && earlier.signer.1 == dialect =>
                {
                    (earlier.encapsulated.clone(), earlier.message.clone())
                }
                _ => {
                    let (material, recipient, signer) = (material.clone(), recipient.clone(), signer.clone());
                    let known = earlier.map(|earlier| earlier.encapsulated.clone());
                    let writing = move || {
                        let encapsulate = || {
                            recipient
                                .domain
                                .encryption
                                .encapsulate(&material.key, &recipient.identifier_at(time))
                        };
                        let encapsulated = known.map_or_else(encapsulate, Ok)?;
                        let draft = Draft {
                            material: &material,
                            recipient: &recipient,
                            encapsulated: &encapsulated,
                            time,
                            iv: *mikey::random()?,
                            dialect,
                        };
                        draft.sign(&signer).map(|message| (encapsulated, message))
                    };
                    FOR_SUBSCRIBERS
                        .run(&subscriber.sender.identity, writing)
                        .await
                        .ok_or(Refusal::Internal)??
                }
            };
            let activation = material.parameters.as_ref().map_or(0, |parameters| parameters.activation);
            payloads.push(Payload { temporary: temporary.clone(), activation, message: message.clone() });
            sent.push(Sent {
                key_id: material.id,
                recipient: recipient.clone(),
                identifier: identifier.clone(),
                encapsulated,
                signer: (signer.clone(), dialect),
                message,
            });
        }
        (self.sent, self.signed_for) = (sent, subscriber.refreshes);
        Ok(payloads)
    }
}
