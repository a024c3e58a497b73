//! Getting notifications to the subscriber: one NOTIFY at a time (RFC 5875 section 4.7), and another
//! if it fails in a way that may pass (RFC 6665 section 4.2.2).

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture};
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;

use super::{Ending, Reason, Subscription};
use crate::config::Snapshot;
use crate::gms::Actor;
use crate::hop::SipTransport;
use crate::sip::dialog::Routing;
use crate::sip::message::{Headers, Method, Response};
use crate::sip::notifier::{INCOMPLETE, Package, key_element};
use crate::sip::retry::{self, Retries};
use crate::sip::transport::SendError;
use crate::xcap::diff::{self, Diff, State, States};

/// How long a NOTIFY over UDP that has no answer yet holds up others.
const PACE: Duration = Duration::from_millis(10);
/// A body that fits one datagram beside any usual head, and has room for the largest element.
const DATAGRAM_BODY: usize = 56_000;
/// A body is not made smaller than this.
const LEAST_BODY: usize = 512;

pub type Outcome = Result<Response, SendError>;

#[derive(Default)]
pub struct Delivery {
    /// What the subscriber has acknowledged.
    told: Arc<States>,
    out: Option<Box<Notification>>,
    owed: Owed,
    /// Whether a partner's proxy was last told that more is to come.
    was_incomplete: bool,
    quiet_until: Option<Instant>,
    retries: Retries,
    retry_at: Option<Instant>,
    /// The largest body that gets through, once one has been too large.
    room: Option<usize>,
}

/// What goes without waiting for `notify_interval`.
#[derive(Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Owed {
    #[default]
    Nothing,
    /// What did not fit into the last NOTIFY, or was lost with it.
    Rest,
    /// A SUBSCRIBE was accepted.
    FullState,
}

/// A NOTIFY that has no answer yet.
struct Notification {
    answer: BoxFuture<'static, Outcome>,
    /// What the subscriber knows once it has it.
    told: Arc<States>,
    paid: Owed,
    is_incomplete: bool,
    bytes: usize,
}

impl Delivery {
    pub fn owe_full_state(&mut self) {
        (self.owed, self.retries, self.retry_at) = (Owed::FullState, Retries::default(), None);
    }

    /// Goes on from another process.
    pub fn resume(&mut self, told: Arc<States>) {
        (self.told, self.owed) = (told, Owed::FullState);
    }

    pub fn told(&self) -> &States {
        &self.told
    }

    pub fn is_in_doubt(&self) -> bool {
        self.told.values().any(|state| matches!(state, State::Doubtful(_)))
    }

    /// Gives up the NOTIFY that is out, and what was learnt of the way, as the subscriber has moved.
    pub fn begin_anew(&mut self) {
        if let Some(abandoned) = self.out.take() {
            self.doubt(&abandoned);
        }
        self.room = None;
    }

    pub fn forget_unless(&mut self, is_wanted: impl Fn(&str) -> bool) {
        for told in [&mut self.told].into_iter().chain(self.out.as_mut().map(|out| &mut out.told)) {
            if !told.keys().all(|sel| is_wanted(sel)) {
                Arc::make_mut(told).retain(|sel, _| is_wanted(sel));
            }
        }
    }

    pub fn stay_quiet(&mut self, pause: Duration) {
        self.quiet_until = self.quiet_until.max(Some(Instant::now() + pause));
    }

    /// When the next NOTIFY may go, if there is a reason for one.
    pub fn due(&self, has_news: bool) -> Option<Instant> {
        let earliest = match self.owed {
            _ if self.out.is_some() => return None,
            Owed::Nothing if !has_news => return None,
            Owed::Nothing => self.quiet_until,
            Owed::Rest | Owed::FullState => self.retry_at,
        };
        Some(earliest.unwrap_or_else(Instant::now))
    }

    /// Waits for the end of the NOTIFY that is out, and for ever if none is.
    pub async fn outcome(&mut self) -> Outcome {
        match &mut self.out {
            Some(out) => (&mut out.answer).await,
            None => std::future::pending().await,
        }
    }

    /// Waits for the NOTIFY that is out, and says whether another may follow it.
    pub async fn finish(&mut self) -> bool {
        let Some(mut out) = self.out.take() else { return true };
        let outcome = (&mut out.answer).await;
        self.doubt(&out);
        !matches!(outcome, Err(SendError::Unanswered))
    }

    /// Notes that a NOTIFY may or may not have arrived.
    fn doubt(&mut self, lost: &Notification) {
        self.told = Arc::new(diff::either(&self.told, &lost.told));
    }

    /// The body of the next NOTIFY.
    pub fn compose(&self, package: Package, actor: &Actor, current: &Arc<States>) -> Diff {
        if package == Package::PocSettings {
            // While the store cannot say, a NOTIFY has no body.
            let xml = if let Some(State::Element(Ok(whole))) = current.values().next() {
                whole.to_string()
            } else {
                String::new()
            };
            return Diff {
                is_empty: xml.is_empty() || self.told == *current,
                xml,
                told: current.clone(),
                has_more: false,
            };
        }
        let in_full = self.owed == Owed::FullState;
        diff::write(
            &actor.snapshot.provider.xcap_root,
            &self.told,
            current,
            in_full,
            self.room.unwrap_or(usize::MAX),
        )
    }
}

impl Subscription {
    /// Sends a NOTIFY, if there is anything to tell.
    pub(super) fn notify(&mut self, actor: &Actor) {
        let Diff { xml, is_empty, told, has_more } =
            self.delivery.compose(self.list.package(), actor, &self.resolved.states);
        let paid =
            std::mem::replace(&mut self.delivery.owed, if has_more { Owed::Rest } else { Owed::Nothing });
        let is_incomplete = actor.sender.partner().is_some() && (has_more || self.resolved.is_incomplete);
        if is_empty && paid != Owed::FullState && (is_incomplete || !self.delivery.was_incomplete) {
            (self.delivery.told, self.delivery.retries, self.delivery.retry_at) =
                (told, Retries::default(), None);
            return;
        }
        self.delivery.quiet_until =
            actor.snapshot.sip.as_ref().map(|sip| Instant::now() + sip.notify_interval);
        let left = self.expiry.0.duration_since(Instant::now()).as_secs().max(1);
        let mut state = format!("active;expires={left}");
        state.extend([";", INCOMPLETE].into_iter().filter(|_| is_incomplete));
        let (bytes, answer) = (xml.len(), self.send(state, xml, Some(actor)));
        self.delivery.out = Some(Box::new(Notification { answer, told, paid, is_incomplete, bytes }));
    }

    pub(super) fn send(
        &mut self,
        state: String,
        body: String,
        actor: Option<&Actor>,
    ) -> BoxFuture<'static, Outcome> {
        let name = self.list.package().event();
        let event = self.event_id.as_ref().map_or(name.into(), |id| format!("{name};id={id}"));
        let mut headers = Headers::default().with("Event", event).with("Subscription-State", state);
        let (notifier, snapshot) = (self.notifier.clone(), self.notifier.live.snapshot());
        let Some((media_type, body)) = self.protected(body, &snapshot) else {
            return Box::pin(std::future::ready(Err(
                std::io::Error::other("its body cannot be protected").into()
            )));
        };
        if !body.is_empty() {
            headers.add("Content-Type", media_type);
        }
        let verifier = || actor.and_then(as_peer).or_else(|| snapshot.core_connector());
        let routing = Routing {
            outbound: snapshot.sip.as_ref().and_then(|sip| sip.outbound.as_ref()),
            tls: self.dialog.may_need_tls().then(verifier).flatten(),
        };
        let is_paced = self.dialog.flow().is_none_or(|flow| flow.transport() == SipTransport::Udp);
        let outgoing = self.dialog.request(Method::Notify, headers, body, routing);
        self.save_if_numbers_run_low();
        Box::pin(async move {
            let turn = OptionFuture::from(is_paced.then(|| notifier.datagrams.acquire())).await;
            let mut sending = Box::pin(notifier.transport.send(outgoing));
            let early = timeout(PACE, &mut sending).await;
            drop(turn);
            Ok(if let Ok(answer) = early { answer } else { sending.await }?.response)
        })
    }

    /// The media type and the body that carry a diff to this subscriber.
    fn protected(&self, diff: String, snapshot: &Snapshot) -> Option<(String, String)> {
        let package = self.list.package();
        let Some(privacy) = self.privacy.as_ref().filter(|_| !diff.is_empty()) else {
            return Some((package.media_type().into(), diff));
        };
        if package == Package::PocSettings {
            return privacy.protect_whole(package.media_type(), diff);
        }
        let spares_keys = snapshot.keys.as_ref().is_some_and(|keys| keys.clear_key_elements);
        privacy.protect(diff::MEDIA_TYPE, diff, |item| {
            !(spares_keys
                && item
                    .first_element_child()
                    .is_some_and(|content| content.has_tag_name((key_element::NAMESPACE, "GKTPs"))))
        })
    }

    pub(super) fn take_outcome(&mut self, outcome: Outcome) -> Result<(), Ending> {
        let delivery = &mut self.delivery;
        let Some(out) = delivery.out.take() else { return Ok(()) };
        let status = outcome.as_ref().ok().map(|response| response.status);
        if status.is_some_and(|status| status < 300) {
            (delivery.told, delivery.was_incomplete) = (out.told, out.is_incomplete);
            (delivery.retries, delivery.retry_at) = (Retries::default(), None);
            // What other servers have yet to say after a restart is overdue already.
            if out.paid == Owed::FullState && delivery.is_in_doubt() {
                delivery.quiet_until = None;
            }
            return Ok(());
        }
        self.notifier.failed_notifications.fetch_add(1, Relaxed);
        if !matches!(outcome, Err(SendError::TooLarge | SendError::Unreachable(_))) {
            delivery.doubt(&out);
        }
        // A refresh since then shows that the subscriber is there, whatever became of this NOTIFY.
        let is_superseded = delivery.owed == Owed::FullState;
        delivery.owed = delivery.owed.max(out.paid).max(Owed::Rest);
        let cause = outcome
            .as_ref()
            .map_or_else(ToString::to_string, |response| format!("it answered {}", response.status));
        let smaller = match (&outcome, status) {
            (Err(SendError::TooLarge), _) if out.bytes > DATAGRAM_BODY => Some(DATAGRAM_BODY),
            (Err(SendError::TooLarge), _) | (_, Some(413 | 513)) => Some(out.bytes / 2),
            _ => None,
        };
        let (user, to) = (self.subscriber.as_str(), self.dialog.hop());
        if let Some(room) =
            smaller.filter(|room| (LEAST_BODY..delivery.room.unwrap_or(usize::MAX)).contains(room))
        {
            tracing::info!(user, %to, bytes = out.bytes, cause, "a NOTIFY is too large, and is split");
            delivery.room = Some(room);
            return Ok(());
        }
        let has_run_out = delivery.retries.age() > Some(self.notifier.live.snapshot().limits.notify_retry);
        match (&outcome, status) {
            _ if is_superseded => Ok(()),
            (_, Some(status)) if retry::ends_subscription(status) => Err(Ending::new(Reason::Refused, cause)),
            (Err(SendError::Unanswered), _) | (_, Some(408)) => {
                self.lie_dormant(Ending::new(Reason::Unanswered, cause))
            }
            (Err(SendError::Unreachable(_) | SendError::Closed), _) if has_run_out => {
                self.lie_dormant(Ending::new(Reason::Undeliverable, cause))
            }
            _ if has_run_out || smaller.is_some() => Err(Ending::new(Reason::Undeliverable, cause)),
            _ => {
                if delivery.retries.age().is_none() {
                    tracing::warn!(user, %to, cause, "a NOTIFY failed, and is tried again");
                }
                let asked = outcome.ok().and_then(|response| response.headers.retry_after());
                delivery.retry_at = Some(delivery.retries.after_failure(asked));
                Ok(())
            }
        }
    }
}

/// How to verify a subscriber that came as a known peer, if we must connect back to it.
fn as_peer(Actor { snapshot, sender }: &Actor) -> Option<TlsConnector> {
    let for_partner =
        sender.partner().and_then(|name| snapshot.partners.get(name)?.link.settings().credentials.as_ref());
    sender.via.as_ref()?.authority.connector(for_partner.or(snapshot.tls.as_ref().map(|tls| &tls.client)))
}
