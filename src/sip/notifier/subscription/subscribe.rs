//! Answering SUBSCRIBE (RFC 6665 section 4.2.1).

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Reason, Subscription};
use crate::bounds::throttle::Throttle;
use crate::config::Snapshot;
use crate::gms::Actor;
use crate::group::Identity;
use crate::group::rights::Role;
use crate::hiding::Flaw;
use crate::sip::authorisation::binding;
use crate::sip::dialog::Dialog;
use crate::sip::message::{Method, Reply, Request};
use crate::sip::notifier::body::Body;
use crate::sip::notifier::entry::Entry;
use crate::sip::notifier::resolve::Resolution;
use crate::sip::notifier::resource_list::{self, ResourceList};
use crate::sip::notifier::sources::Client;
use crate::sip::notifier::subscriber::Credentials;
use crate::sip::notifier::{Notifier, Package};
use crate::sip::privacy;
use crate::sip::transport::Incoming;
use crate::xcap::refusal::Refusal;

/// Answers a SUBSCRIBE that is in no dialog.
pub async fn subscribe(notifier: Arc<Notifier>, package: Package, incoming: Incoming) {
    // A refused subscription is dropped first, so its place under the limits is free for the next try.
    let opened = match package {
        Package::XcapDiff => Subscription::open(notifier.clone(), &incoming).await,
        Package::PocSettings => Box::pin(Subscription::open_to_bindings(notifier.clone(), &incoming)).await,
    };
    match opened {
        Ok((mut subscription, actor, seconds)) => {
            subscription.accept(incoming, &actor, seconds).await;
            notifier.dialogs.spawn(subscription.run());
        }
        Err(reply) => incoming.answer(reply),
    }
}

impl Subscription {
    async fn open(notifier: Arc<Notifier>, incoming: &Incoming) -> Result<(Box<Self>, Actor, u32), Reply> {
        let (request, snapshot) = (&incoming.request, notifier.live.snapshot());
        if !is_addressed_to_us(request, &snapshot) {
            return Err(Reply::new(404, "the Request-URI is neither our psi nor our proxy_psi"));
        }
        let seconds = resource_list::lifetime(request)?;
        let opened = Box::pin(privacy::open(request, None, &notifier.replays, &snapshot)).await?;
        let body = Body::of(&opened.parts, snapshot.limits.xml)?;
        if opened.has_new_csk() && body.uris.is_none() {
            return Err(Flaw::integrity("the resource list is missing").into());
        }
        let credentials = Credentials::of(incoming, &body, &snapshot).await?;
        let actor = credentials.authenticate(snapshot)?;
        opened.require_signer(&actor.sender.identity)?;
        let mut subscription = Self::admit(notifier, incoming, credentials.clone(), &actor)?;
        subscription.revise(incoming, &actor, &credentials, &body).await?;
        subscription.privacy = subscription.notifier.replays.use_up(opened).await?;
        Ok((subscription, actor, seconds))
    }

    /// The user is in the body (TS 24.379 7.3.6), or else is the Request-URI (RFC 4354).
    async fn open_to_bindings(
        notifier: Arc<Notifier>,
        incoming: &Incoming,
    ) -> Result<(Box<Self>, Actor, u32), Reply> {
        let (request, credentials) = (&incoming.request, Credentials::by_address(incoming)?);
        let (actor, seconds) =
            (credentials.authenticate(notifier.live.snapshot())?, resource_list::lifetime(request)?);
        let (Actor { snapshot, sender }, store) =
            (&actor, notifier.gms.store().ok_or(Refusal::StoreUnavailable)?);
        Package::PocSettings.require_accepted(request)?;
        let opened = binding::open(request, &sender.identity, store, &notifier.replays, snapshot).await?;
        let named = Body::of(&opened.parts, snapshot.limits.xml)?.request_uri;
        let is_for_us = snapshot.authorisation.as_ref().is_some_and(|settings| request.is_for(&settings.psi));
        let user = named
            .as_ref()
            .or((!is_for_us).then_some(&request.uri))
            .and_then(|text| text.parse::<Identity>().ok());
        let user = user.ok_or_else(|| Reply::malformed_body("it must name a user in <mcptt-request-uri>"))?;
        if !is_for_us && request.uri.parse().as_ref() != Ok(&user) {
            return Err(Reply::new(404, "the Request-URI is neither authorisation.psi nor the user"));
        }
        opened.require_signer(&user)?;
        binding::require_protection(&opened, &user, &sender.identity, store, snapshot).await?;
        let mut subscription = Self::admit(notifier, incoming, credentials, &actor)?;
        subscription.list = ResourceList::of_bindings(user);
        subscription.resolve(&actor).await?;
        if subscription.resolved.is_incomplete {
            return Err(Refusal::StoreUnavailable.into());
        }
        subscription.privacy = subscription.notifier.replays.use_up(opened).await?;
        Ok((subscription, actor, seconds))
    }

    fn admit(
        notifier: Arc<Notifier>,
        incoming: &Incoming,
        credentials: Credentials,
        actor: &Actor,
    ) -> Result<Box<Self>, Reply> {
        let (subscriber, mut registration) = (actor.sender.identity.clone(), notifier.registry.dialog());
        registration.admit(&subscriber, actor.sender.role == Role::User, &actor.snapshot.limits)?;
        let dialog = Dialog::accepting(incoming, &registration.tag, &notifier.transport)?;
        let mut subscription = Self::new(notifier, registration, dialog, credentials, subscriber);
        subscription.event_id = event_id(incoming).map(Into::into);
        Ok(subscription)
    }

    /// Answers a SUBSCRIBE in this dialog. Knowing the dialog stands for the token that began it.
    pub(super) async fn refresh(&mut self, mut incoming: Incoming) {
        if !self.is_still_ours().await {
            return self.registration.mailbox.open().requests.push(incoming);
        }
        let refreshed = async {
            let is_its_event = self.list.package().is_of(&incoming.request)
                && event_id(&incoming) == self.event_id.as_deref();
            if incoming.request.method != Method::Subscribe || !is_its_event {
                return Err(Reply::no_dialog());
            }
            self.dialog.admit(&incoming.request)?;
            incoming.has_counted();
            let snapshot = self.notifier.live.snapshot();
            let opening =
                privacy::open(&incoming.request, self.privacy.as_deref(), &self.notifier.replays, &snapshot);
            let opened = Box::pin(opening).await?;
            let body = Body::of(&opened.parts, snapshot.limits.xml)?;
            let renewed = self.credentials.renewed(&incoming, &body, &snapshot).await?;
            let actor = renewed.authenticate(snapshot)?;
            if actor.sender.identity != self.subscriber {
                return Err(Reply::new(403, "the subscription is another user's"));
            }
            opened.require_signer(self.list.bound_user().unwrap_or(&self.subscriber))?;
            let seconds = resource_list::lifetime(&incoming.request)?;
            // Before anything is changed. A refresh that is then refused must bring a new message.
            let privacy = self.notifier.replays.use_up(opened).await?;
            // Leaving is never refused, whatever list comes with it.
            if seconds > 0 {
                self.revise(&incoming, &actor, &renewed, &body).await?;
            }
            if self.registration.is_dormant() {
                self.registration.admit(
                    &self.subscriber,
                    actor.sender.role == Role::User,
                    &actor.snapshot.limits,
                )?;
            }
            (self.credentials, self.privacy, self.refreshes) = (renewed, privacy, self.refreshes + 1);
            Ok((actor, seconds))
        };
        match refreshed.await {
            Ok((actor, seconds)) => {
                if self.dialog.follow(&incoming, &self.notifier.transport) {
                    self.delivery.begin_anew();
                }
                self.sources.read_again(self.client(&actor));
                self.accept(incoming, &actor, seconds).await;
                self.hear_from_sources(&actor).await;
                if self.delivery.is_in_doubt() {
                    // A full state without them would read as their removal.
                    self.resolved.presume_last_known();
                }
            }
            Err(reply) => incoming.answer(reply),
        }
    }

    /// Takes on the list of a SUBSCRIBE. A refusal changes nothing.
    async fn revise(
        &mut self,
        incoming: &Incoming,
        actor: &Actor,
        credentials: &Credentials,
        body: &Body,
    ) -> Result<(), Reply> {
        let (list, new) = self.list.revised(&incoming.request, body.uris.as_deref(), &actor.snapshot)?;
        if !new.is_empty() {
            vet_folders(&list, &new, actor)?;
            let is_strict = !actor.snapshot.sip.as_ref().is_some_and(|sip| sip.partial_lists);
            let sources = self.sources.planned(Client { credentials, ..self.client(actor) }, &list, &new);
            if let Some(refusal) = sources.hear_of(&new, actor).await.filter(|_| is_strict) {
                return Err(refusal.into());
            }
            let resolution = Resolution {
                notifier: &self.notifier,
                actor,
                list: &list,
                sources: &sources,
                memberships: &self.memberships,
                calling_group: self.credentials.calling_group(actor),
                last: &self.resolved,
                versions: &[],
                mailbox: &self.registration.mailbox,
            };
            let (resolved, denials) = resolution.run().await?;
            let is_new = |sel: &Arc<str>| new.iter().any(|entry| entry.sel == *sel);
            if let Some((_, denial)) = denials.into_iter().find(|(sel, _)| is_strict && is_new(sel)) {
                return Err(denial.into());
            }
            (self.sources, self.resolved) = (sources, resolved);
        }
        if body.uris.is_some() {
            // What has left the list was not removed, and must not be reported so.
            self.delivery.forget_unless(|sel| list.still_covers(sel, &self.list));
            self.resolved.forget_unless(|sel| list.still_covers(sel, &self.list));
        }
        self.list = list;
        Ok(())
    }

    /// No more time is granted than will be served.
    async fn accept(&mut self, mut incoming: Incoming, actor: &Actor, seconds: u32) {
        let now = Instant::now();
        let reason = if seconds == 0 { Reason::Unsubscribed } else { Reason::Expired };
        self.expiry = (now + Duration::from_secs(seconds.into()), reason);
        self.end_with_credentials(actor);
        self.delivery.owe_full_state();
        self.resting_until = now;
        let granted = self.expiry.0.duration_since(now).as_secs();
        if granted == 0 {
            self.expiry.0 = now;
        } else {
            self.plan(actor);
            self.save().await;
        }
        if self.has_moved() {
            return self.registration.mailbox.open().requests.push(incoming);
        }
        let reply = self.dialog.acceptance(&incoming.request).with("Expires", granted.to_string());
        incoming.has_counted();
        incoming.answer(reply);
    }
}

/// XCAP cannot list a folder, so one in the fronted GMS shows none of its groups. That must not
/// cost a list its other entries.
fn vet_folders(
    list: &ResourceList,
    new: &[Arc<Entry>],
    Actor { snapshot, sender }: &Actor,
) -> Result<(), Reply> {
    static THROTTLE: Throttle = Throttle::new(3);
    const WHY: &str = "a folder of the fronted GMS cannot be listed; subscribe to its groups by name";
    if snapshot.startup.store.is_none() && list.entries.iter().all(|entry| entry.is_group_collection()) {
        return Err(Reply::new(501, WHY));
    }
    if snapshot.home().is_fronted()
        && new.iter().any(|entry| entry.is_group_collection())
        && THROTTLE.allows(&sender.identity)
    {
        tracing::warn!(user = sender.identity.as_str(), "{WHY}");
    }
    Ok(())
}

fn is_addressed_to_us(request: &Request, snapshot: &Snapshot) -> bool {
    let of_cms = snapshot.cms.iter().flat_map(|cms| &cms.psi);
    snapshot
        .sip
        .iter()
        .map(|sip| &sip.proxy_psi)
        .chain([&snapshot.provider.psi])
        .chain(of_cms)
        .any(|psi| request.is_for(psi))
}

fn event_id(incoming: &Incoming) -> Option<&str> {
    incoming.request.headers.get("Event")?.parameter("id")
}
