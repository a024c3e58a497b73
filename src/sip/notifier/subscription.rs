//! The life of one subscription (RFC 6665 section 4.2).
//!
//! A notification is the difference between what the subscriber was last told and a fresh look, so
//! however changes are merged, the last state arrives. One NOTIFY is out at a time, and one that
//! fails ends the subscription (RFC 5875 section 4.7).

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::{BoxFuture, OptionFuture};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::TlsConnector;

use super::EVENT;
use super::Notifier;
use super::body::Body;
use super::registry::{Registration, Topic};
use super::resource_list::{self, ResourceList};
use super::state::{NotifiedState, Resolution};
use super::subscriber::Credentials;
use crate::clock::Timestamp;
use crate::config::Snapshot;
use crate::gms::Actor;
use crate::group::Identity;
use crate::group::rights::Role;
use crate::refusal::Refusal;
use crate::sip::dialog::{Dialog, Routing};
use crate::sip::message::{Headers, Method, Reply};
use crate::sip::transport::Incoming;
use crate::store::Document;
use crate::xcap::diff;

/// The pause before another look when the store or an issuer is unavailable.
const RETRY: Duration = Duration::from_secs(1);
/// The pause before another look when a constituent's GMS gave no answer.
const RETRY_ABROAD: Duration = Duration::from_secs(5);
/// How long a NOTIFY over UDP that has no answer yet holds up others.
const PACE: Duration = Duration::from_millis(10);

struct Subscription {
    notifier: Arc<Notifier>,
    registration: Registration,
    dialog: Dialog,
    /// The `id` of its `Event` header.
    event_id: Option<String>,
    credentials: Credentials,
    subscriber: Identity,
    list: ResourceList,
    /// What the subscriber has been told.
    told: NotifiedState,
    /// A SUBSCRIBE was accepted, so the next NOTIFY goes at once and lists everything.
    owes_full_state: bool,
    quiet_until: Instant,
    expires: Instant,
    token_expires: Option<Instant>,
}

/// Why a subscription ends, in the words of `Subscription-State`.
#[derive(Clone, Copy, PartialEq)]
enum Reason {
    Timeout,
    /// The subscriber should subscribe again at once.
    Deactivated,
    Rejected,
}

/// Answers a SUBSCRIBE that is in no dialog.
pub async fn subscribe(notifier: Arc<Notifier>, incoming: Incoming) {
    let (mut subscription, actor, body) = match Subscription::open(notifier.clone(), &incoming).await {
        Ok(opened) => opened,
        Err(rejection) => return incoming.answer(rejection),
    };
    match subscription.revise(&incoming, &actor, &body).await {
        Ok(seconds) => subscription.accept(incoming, seconds),
        Err(rejection) => {
            // First, so that its place under the limits is free when the subscriber tries again.
            drop(subscription);
            return incoming.answer(rejection);
        }
    }
    notifier.dialogs.spawn(subscription.run());
}

impl Subscription {
    async fn open(notifier: Arc<Notifier>, incoming: &Incoming) -> Result<(Box<Self>, Actor, Body), Reply> {
        let (request, snapshot) = (&incoming.request, notifier.live.snapshot());
        if !is_addressed_to_us(&request.uri, &snapshot) {
            return Err(Reply::new(404, "the Request-URI is neither our psi nor our proxy_psi"));
        }
        let body = read_body(incoming, &snapshot)?;
        let credentials = Credentials::of(incoming, &body);
        let actor = credentials.authenticate(snapshot).await?;
        let registration = notifier.registry.subscription(
            &actor.sender.identity,
            actor.sender.role == Role::User,
            &actor.snapshot.limits,
        )?;
        let subscription = Self {
            dialog: Dialog::accepting(incoming, &registration.tag, &notifier.transport)?,
            notifier,
            registration,
            event_id: event_id(incoming).map(Into::into),
            credentials,
            subscriber: actor.sender.identity.clone(),
            list: ResourceList::default(),
            told: NotifiedState::default(),
            owes_full_state: false,
            quiet_until: Instant::now(),
            expires: Instant::now(),
            token_expires: token_expiry(&actor),
        };
        Ok((Box::new(subscription), actor, body))
    }

    /// Takes on what a SUBSCRIBE asks for, and says for how long. A rejection changes nothing.
    async fn revise(&mut self, incoming: &Incoming, actor: &Actor, body: &Body) -> Result<u32, Reply> {
        let seconds = resource_list::lifetime(&incoming.request)?;
        let mut list = self.list.revised(&incoming.request, body.uris.as_deref(), actor)?;
        if body.uris.is_some() {
            list.vet(&self.notifier, actor)?;
            if let Some(denial) = self.look(actor, &list, &[]).await?.denial {
                return Err(denial.into());
            }
        }
        list.plan_back_ends(&self.notifier, actor, &self.registration.mailbox);
        if body.uris.is_some() {
            list.hear_from_partners().await?;
            // What has left the list was not removed, and must not be reported so.
            if !list.entries.iter().map(|entry| &entry.sel).eq(self
                .list
                .entries
                .iter()
                .map(|entry| &entry.sel))
            {
                self.told.states.retain(|sel, _| list.entries.iter().any(|entry| entry.sel == *sel));
            }
        }

        self.registration.mailbox.open().versions = list.wants_patches.then(Vec::new);
        self.list = list;
        self.watch();
        Ok(seconds)
    }

    fn watch(&mut self) {
        let constituents = self.told.constituents.iter().cloned().map(Topic::Group);
        self.registration.watch(self.list.topics().chain(constituents).collect());
    }

    fn accept(&mut self, mut incoming: Incoming, seconds: u32) {
        (self.expires, self.owes_full_state) = (Instant::now() + Duration::from_secs(seconds.into()), true);
        let reply = self.dialog.acceptance(&incoming.request).with("Expires", seconds.to_string());
        incoming.has_counted();
        incoming.answer(reply);
    }

    /// Answers a SUBSCRIBE in this dialog. Knowing the dialog stands for the token that began it.
    async fn refresh(&mut self, mut incoming: Incoming) {
        incoming.has_counted();
        let refreshed = async {
            if incoming.request.method != Method::Subscribe || event_id(&incoming) != self.event_id.as_deref()
            {
                return Err(Reply::no_dialog());
            }
            self.dialog.admit(&incoming.request)?;
            let snapshot = self.notifier.live.snapshot();
            let body = read_body(&incoming, &snapshot)?;
            let renewed = self.credentials.renewed(&incoming, &body);
            let actor = renewed.authenticate(snapshot).await?;
            if actor.sender.identity != self.subscriber {
                return Err(Reply::new(403, "the subscription is another user's"));
            }
            // Leaving is never refused, whatever list comes with it.
            let is_leaving = resource_list::lifetime(&incoming.request)? == 0;
            let seconds = if is_leaving { 0 } else { self.revise(&incoming, &actor, &body).await? };
            (self.credentials, self.token_expires) = (renewed, token_expiry(&actor));
            self.dialog.follow(&incoming, &self.notifier.transport);
            Ok(seconds)
        };
        match refreshed.await {
            Ok(seconds) => self.accept(incoming, seconds),
            Err(rejection) => incoming.answer(rejection),
        }
    }

    async fn run(mut self: Box<Self>) {
        let (mailbox, mut sending) = (self.registration.mailbox.clone(), None);
        let reason = loop {
            if let Err(reason) = Box::pin(self.attend(&mut sending)).await {
                break reason;
            }
            let has_work = sending.is_none() && (self.owes_full_state || mailbox.open().has_news);
            let next_turn = self.told.next_turn.and_then(|turn| {
                Instant::now().checked_add(turn.duration_since(SystemTime::now()).unwrap_or_default())
            });
            let wake_at =
                [Some(self.expires), self.token_expires, next_turn, has_work.then_some(self.quiet_until)]
                    .into_iter()
                    .flatten()
                    .min();
            tokio::select! {
                () = mailbox.wait() => {}
                () = sleep_until(wake_at.unwrap_or(self.expires)) => {}
                Some(is_acknowledged) = OptionFuture::from(sending.as_mut()) => {
                    if !is_acknowledged {
                        return self.registration.leave();
                    }
                    sending = None;
                }
            }
        };
        Box::pin(self.end(reason, sending)).await;
    }

    /// Deals with the mail and the clock. Starts a notification if one is due and none is out.
    async fn attend(&mut self, sending: &mut Option<BoxFuture<'static, bool>>) -> Result<(), Reason> {
        let mailbox = self.registration.mailbox.clone();
        let requests = std::mem::take(&mut mailbox.open().requests);
        for incoming in requests {
            Box::pin(self.refresh(incoming)).await;
        }
        let now = Instant::now();
        let (has_new_trust, has_news) = {
            let mut mail = mailbox.open();
            if mail.is_closing || self.token_expires.is_some_and(|end| now >= end) {
                return Err(Reason::Deactivated);
            }
            mail.has_news |= self.told.next_turn.take_if(|turn| *turn <= SystemTime::now()).is_some();
            (std::mem::take(&mut mail.has_new_trust), mail.has_news)
        };
        if now >= self.expires {
            return Err(Reason::Timeout);
        }
        let is_due = sending.is_none() && (self.owes_full_state || (has_news && now >= self.quiet_until));
        if !is_due && !has_new_trust {
            return Ok(());
        }
        let actor = match self.credentials.authenticate(self.notifier.live.snapshot()).await {
            Ok(actor) => actor,
            // A new token may well be accepted.
            Err(Refusal::InvalidToken(_) | Refusal::IssuerUnavailable) => return Err(Reason::Deactivated),
            Err(_) => return Err(Reason::Rejected),
        };
        if self.list.part_refused_lists() || has_new_trust {
            self.list.plan_back_ends(&self.notifier, &actor, &mailbox);
        }
        if is_due && let Some(body) = self.news(&actor).await? {
            self.quiet_until =
                Instant::now() + actor.snapshot.sip.as_ref().map_or(RETRY, |sip| sip.notify_interval);
            let left = self.expires.duration_since(now).as_millis().div_ceil(1000);
            *sending = Some(self.notify(format!("active;expires={left}"), body, Some(&actor)));
        }
        Ok(())
    }

    /// Looks, and gives the body of a notification if there is anything to tell.
    async fn news(&mut self, actor: &Actor) -> Result<Option<String>, Reason> {
        let mailbox = self.registration.mailbox.clone();
        let versions = {
            let mut mail = mailbox.open();
            mail.has_news = false;
            mail.versions.as_mut().map(std::mem::take).unwrap_or_default()
        };
        let (started, in_full) = (Instant::now(), std::mem::take(&mut self.owes_full_state));
        let (body, pause) = match self.look(actor, &self.list, &versions).await {
            Ok(notified) => {
                let body = diff::write(
                    &actor.snapshot.provider.xcap_root,
                    &self.told.states,
                    &notified.states,
                    in_full,
                );
                if std::mem::replace(&mut self.told, notified).constituents != self.told.constituents {
                    self.watch();
                }
                (body, self.told.is_uncertain.then_some(RETRY_ABROAD))
            }
            // Nothing is known for now, but a SUBSCRIBE must be followed by a NOTIFY.
            Err(refusal) if refusal.status().is_server_error() => (in_full.then(String::new), Some(RETRY)),
            Err(_) => return Err(Reason::Rejected),
        };
        mailbox.open().has_news |= pause.is_some();
        // A look that finds nothing sends nothing, and must not be repeated without pause either.
        self.quiet_until =
            self.quiet_until.max(Instant::now() + pause.unwrap_or((started.elapsed() * 4).min(RETRY)));
        Ok(body)
    }

    async fn look(
        &self,
        actor: &Actor,
        list: &ResourceList,
        versions: &[Arc<Document>],
    ) -> Result<NotifiedState, Refusal> {
        let constituent = self.credentials.calling_group.as_ref().filter(|_| actor.sender.role == Role::Gms);
        Resolution { notifier: &self.notifier, actor, list, constituent, last: &self.told, versions }
            .take()
            .await
    }

    /// Sends a NOTIFY, and says whether it was accepted.
    fn notify(&mut self, state: String, body: String, actor: Option<&Actor>) -> BoxFuture<'static, bool> {
        let event = self.event_id.as_ref().map_or(EVENT.into(), |id| format!("{EVENT};id={id}"));
        let mut headers = Headers::default().with("Event", event).with("Subscription-State", state);
        if !body.is_empty() {
            headers.add("Content-Type", diff::MEDIA_TYPE);
        }
        let snapshot = self.notifier.live.snapshot();
        let routing = Routing {
            outbound: snapshot.sip.as_ref().and_then(|sip| sip.outbound.as_ref()),
            tls: actor.filter(|_| self.dialog.may_need_tls()).and_then(way_back),
        };
        let is_paced =
            self.dialog.flow().is_none_or(|flow| flow.transport() == crate::hop::SipTransport::Udp);
        let (notifier, outgoing) =
            (self.notifier.clone(), self.dialog.request(Method::Notify, headers, body, routing));
        Box::pin(async move {
            let turn = OptionFuture::from(is_paced.then(|| notifier.pace.acquire())).await;
            let mut sending = Box::pin(notifier.transport.send(outgoing));
            let early = timeout(PACE, &mut sending).await;
            drop(turn);
            let answer = if let Ok(answer) = early { answer } else { sending.await };
            answer.is_ok_and(|answer| answer.response.status < 300)
        })
    }

    async fn end(mut self: Box<Self>, reason: Reason, sending: Option<BoxFuture<'static, bool>>) {
        let actor = self.credentials.authenticate(self.notifier.live.snapshot()).await.ok();
        let body = match &actor {
            Some(actor) if reason == Reason::Timeout => self.news(actor).await.ok().flatten(),
            _ => None,
        };
        let word = match reason {
            Reason::Timeout => "timeout",
            Reason::Deactivated => "deactivated",
            Reason::Rejected => "rejected",
        };
        let farewell =
            self.notify(format!("terminated;reason={word}"), body.unwrap_or_default(), actor.as_ref());
        drop(actor);
        let Self { registration, list, .. } = *self;
        drop(list);
        registration.leave();
        if OptionFuture::from(sending).await.unwrap_or(true) {
            farewell.await;
        }
    }
}

/// A proxy in front may have put our address in place of the host, so the user part is enough.
fn is_addressed_to_us(uri: &str, snapshot: &Snapshot) -> bool {
    let Ok(uri) = uri.parse::<Identity>() else { return false };
    let user = |identity: &Identity| identity.sip_parts().map(|(_, user, _)| user.to_owned());
    let mut ours = snapshot.sip.iter().map(|sip| &sip.proxy_psi).chain([&snapshot.provider.psi]);
    ours.any(|psi| *psi == uri || (user(psi).is_some() && user(psi) == user(&uri)))
}

fn read_body(incoming: &Incoming, snapshot: &Snapshot) -> Result<Body, Reply> {
    let body = Body::of(&incoming.request, snapshot.limits.xml)?;
    if body.token.as_ref().is_some_and(|token| token.len() > snapshot.limits.token_bytes) {
        return Err(Refusal::InvalidToken("the token is too large").into());
    }
    Ok(body)
}

fn event_id(incoming: &Incoming) -> Option<&str> {
    incoming.request.headers.get("Event")?.parameter("id")
}

fn token_expiry(actor: &Actor) -> Option<Instant> {
    Instant::now().checked_add(actor.sender.expires?.since(Timestamp::now()))
}

/// How to verify a subscriber that we must connect back to: as the peer that it is, or as the SIP core.
fn way_back(Actor { snapshot, sender }: &Actor) -> Option<TlsConnector> {
    let core = snapshot.sip.as_ref()?.core.as_ref();
    let authority = sender.via.as_ref().map(|peer| &peer.authority).or(core)?;
    let for_partner =
        sender.partner().and_then(|name| snapshot.partners.get(name)?.link.settings().credentials.as_ref());
    authority.connector(for_partner.or(snapshot.tls.as_ref().map(|tls| &tls.client)))
}
