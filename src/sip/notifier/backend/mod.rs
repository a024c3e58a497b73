//! The subscription proxy: our GMS's subscription at a partner, on behalf of one subscriber.
//!
//! A back-end subscription keeps itself alive. If the partner restarts, refuses or cannot be reached, it subscribes
//! again, and meanwhile the subscriber keeps what it was last told.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{OptionFuture, select};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::EVENT;
use super::registry::{Mailbox, Registration};
use super::{Notifier, body};
use crate::group::{Identity, Resource};
use crate::hop::Hop;
use crate::routing::Partner;
use crate::sip::dialog::{Dialog, Routing};
use crate::sip::message::{Headers, Method, Reply, Request};
use crate::sip::transport::{Answer, Incoming, Outgoing, SendError};
use crate::xcap::diff::{self, States};
use crate::xcap::{XcapUri, xml};

const EXPIRES: u32 = 3600;
/// Over UDP, or beyond a proxy, nothing tells of a partner's crash but a refresh that it does not know.
const UDP_REFRESH: Duration = Duration::from_secs(20);
const STREAM_REFRESH: Duration = Duration::from_mins(1);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(8);
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(30);
/// How long the partner gets to confirm that we have unsubscribed.
const FAREWELL: Duration = Duration::from_secs(2);
const ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";

/// What a back-end subscription subscribes to.
#[derive(Clone)]
pub struct Order {
    pub partner: Arc<Partner>,
    pub hop: Hop,
    pub user: Identity,
    /// In the partner's spelling.
    pub uris: Vec<String>,
    pub wants_patches: bool,
}

impl PartialEq for Order {
    fn eq(&self, other: &Self) -> bool {
        let is_same_partner =
            Arc::ptr_eq(&self.partner.link, &other.partner.link) && self.partner.psi == other.partner.psi;
        is_same_partner
            && (&self.hop, &self.uris, self.wants_patches) == (&other.hop, &other.uris, other.wants_patches)
    }
}

/// What the partner has said.
#[derive(Debug, Default)]
pub enum Report {
    #[default]
    Asking,
    Unreachable,
    Refused,
    /// By [`diff::key`].
    Known(States),
}

/// A handle on a back-end subscription, which unsubscribes when the last is dropped.
#[derive(Clone)]
pub struct BackEnd {
    pub order: Arc<Order>,
    pub report: watch::Receiver<Report>,
}

impl BackEnd {
    /// Subscribes, and posts to `subscriber` whenever the report changes.
    pub fn start(notifier: &Arc<Notifier>, order: Order, subscriber: Arc<Mailbox>) -> Self {
        let (order, (reporter, report)) = (Arc::new(order), watch::channel(Report::Asking));
        notifier
            .dialogs
            .spawn(Keeper { notifier: notifier.clone(), order: order.clone(), reporter, subscriber }.run());
        Self { order, report }
    }
}

struct Keeper {
    notifier: Arc<Notifier>,
    order: Arc<Order>,
    reporter: watch::Sender<Report>,
    subscriber: Arc<Mailbox>,
}

/// One dialog with the partner.
struct Attempt {
    dialog: Dialog,
    registration: Registration,
    has_report: bool,
    refresh_at: Instant,
}

enum Ending {
    Refused,
    Lost(String),
}

impl Keeper {
    async fn run(self) {
        let mut pause = FIRST_RETRY;
        loop {
            let (began, mut attempt) = (Instant::now(), None);
            let ending = tokio::select! {
                ending = Box::pin(self.subscribe(&mut attempt)) => Some(ending),
                () = self.reporter.closed() => None,
            };
            if let Some(attempt) = attempt {
                Box::pin(self.close(attempt, ending.is_none())).await;
            }
            pause = match ending {
                None => return,
                Some(Ending::Refused) => {
                    self.report(|report| *report = Report::Refused);
                    RETRY_AFTER_REFUSAL
                }
                Some(Ending::Lost(cause)) => {
                    self.note_loss(&cause);
                    if began.elapsed() > 2 * LONGEST_RETRY {
                        FIRST_RETRY
                    } else {
                        (pause * 2).min(LONGEST_RETRY)
                    }
                }
            };
            // Spread out, so that a partner that comes back is not met by every back-end subscription at once.
            if timeout(pause.mul_f32(0.5 + fastrand::f32() / 2.0), self.reporter.closed()).await.is_ok() {
                return;
            }
        }
    }

    fn note_loss(&self, cause: &str) {
        let partner = &self.order.partner;
        if self.notifier.unreachable.lock().insert(partner.name.clone()) {
            tracing::warn!(partner = &*partner.name, hop = %self.order.hop, cause, "a subscription at a partner is lost; trying again");
        }
        if matches!(*self.reporter.borrow(), Report::Asking) {
            self.report(|report| *report = Report::Unreachable);
        }
    }

    fn report(&self, change: impl FnOnce(&mut Report)) {
        self.reporter.send_modify(change);
        if self.order.partner.stale.is_some() {
            self.withdraw_what_is_gone();
        }
        self.subscriber.post(|mail| mail.has_news = true);
    }

    /// A group that the partner no longer shows to the user must not be served to that user in an outage.
    fn withdraw_what_is_gone(&self) {
        let (Order { partner, user, uris, .. }, report) = (&*self.order, self.reporter.borrow());
        let is_gone = |uri: &&String| match &*report {
            Report::Known(states) => !states.contains_key(&diff::key(uri)),
            Report::Refused => true,
            Report::Asking | Report::Unreachable => false,
        };
        for uri in uris.iter().filter(is_gone).filter_map(|uri| XcapUri::parse(uri).ok()) {
            Resource::of(&uri).group_id().inspect(|id| partner.withdraw(id, Some(user)));
        }
    }

    /// Subscribes, and stays subscribed until that fails.
    async fn subscribe(&self, slot: &mut Option<Attempt>) -> Ending {
        let Order { partner, hop, .. } = &*self.order;
        let (registration, psi) =
            (self.notifier.registry.dialog(), self.notifier.live.snapshot().provider.psi.clone());
        let dialog = Dialog::opening((&psi, &registration.tag), &partner.psi, hop.clone());
        let attempt =
            slot.insert(Attempt { dialog, registration, has_report: false, refresh_at: Instant::now() });
        let (mailbox, mut asking) = (attempt.registration.mailbox.clone(), None);
        loop {
            let flow = attempt.dialog.flow().cloned();
            let step = tokio::select! {
                biased;
                () = mailbox.wait() => Box::pin(self.take_notifications(attempt)).await,
                Some(answer) = OptionFuture::from(asking.as_mut()) => {
                    asking = None;
                    attempt.take_answer(answer)
                }
                () = sleep_until(attempt.refresh_at), if asking.is_none() => {
                    asking = Some(Box::pin(self.notifier.transport.send(self.request(attempt, EXPIRES))));
                    Ok(())
                }
                Some(()) = OptionFuture::from(flow.as_ref().map(|flow| flow.closed())) => Err(Ending::Lost("the connection closed".into())),
            };
            if let Err(ending) = step {
                return ending;
            }
        }
    }

    fn request(&self, attempt: &mut Attempt, expires: u32) -> Outgoing {
        let Order { partner, user, uris, wants_patches, .. } = &*self.order;
        let mut fields = vec![
            (
                "Event",
                format!("{EVENT}{}", if *wants_patches { ";diff-processing=xcap-patching" } else { "" }),
            ),
            ("Expires", expires.to_string()),
            ("Accept", diff::MEDIA_TYPE.into()),
            ("P-Asserted-Identity", format!("<{}>", self.notifier.live.snapshot().provider.psi)),
            ("P-Asserted-Service", ICSI.into()),
        ];
        let mut content = String::new();
        if !attempt.dialog.is_established() {
            let (media_type, body) = body::on_behalf_of(user, uris);
            fields.push(("Content-Type", media_type));
            content = body;
        }
        let headers =
            fields.into_iter().fold(Headers::default(), |headers, (name, value)| headers.with(name, value));
        attempt.dialog.request(
            Method::Subscribe,
            headers,
            content,
            Routing { outbound: None, tls: partner.link.tls().cloned() },
        )
    }

    async fn take_notifications(&self, attempt: &mut Attempt) -> Result<(), Ending> {
        let (requests, mut outcome) =
            (std::mem::take(&mut attempt.registration.mailbox.open().requests), Ok(()));
        for mut incoming in requests {
            incoming.has_counted();
            match self.take_notification(attempt, &incoming) {
                Ok(()) => {
                    outcome = outcome.and(standing(&incoming.request));
                    incoming.answer(Reply::ok());
                }
                Err(rejection) => incoming.answer(rejection),
            }
        }
        outcome
    }

    fn take_notification(&self, attempt: &mut Attempt, incoming: &Incoming) -> Result<(), Reply> {
        let request = Some(&incoming.request)
            .filter(|request| request.method == Method::Notify)
            .ok_or_else(Reply::no_dialog)?;
        attempt.dialog.establish(&request.headers, "From");
        attempt.dialog.admit(request)?;
        if request.body.is_empty() {
            return Ok(());
        }
        // A new dialog starts from nothing, as groups may have gone since the last one.
        let mut states = match &*self.reporter.borrow() {
            Report::Known(states) if attempt.has_report => states.clone(),
            _ => States::new(),
        };
        let (wanted, limits) = (
            self.order.uris.iter().map(|uri| diff::key(uri)).collect::<BTreeSet<_>>(),
            self.notifier.live.snapshot().limits.xml,
        );
        let applied = xml::decode(&request.body)
            .and_then(|text| diff::apply(&mut states, &text, limits, |key| wanted.contains(key)));
        applied.map_err(|cause| Reply::new(400, format!("the body is malformed: {cause}")))?;
        attempt.has_report = true;
        self.notifier.unreachable.lock().remove(&self.order.partner.name);
        self.report(|report| *report = Report::Known(states));
        Ok(())
    }

    async fn close(&self, mut attempt: Attempt, unsubscribe: bool) {
        if unsubscribe && attempt.dialog.is_established() {
            let request = self.request(&mut attempt, 0);
            let last_notification = async {
                while self.take_notifications(&mut attempt).await.is_ok() {
                    attempt.registration.mailbox.wait().await;
                }
            };
            let unsubscribed = async {
                if self.notifier.transport.send(request).await.is_ok() {
                    sleep(FAREWELL).await;
                }
            };
            let _ = timeout(FAREWELL, select(Box::pin(unsubscribed), Box::pin(last_notification))).await;
        }
        attempt.registration.leave();
    }
}

impl Attempt {
    fn take_answer(&mut self, answer: Result<Answer, SendError>) -> Result<(), Ending> {
        let Answer { response, flow } = answer.map_err(|cause| Ending::Lost(cause.to_string()))?;
        let is_stream = flow.transport() != crate::hop::SipTransport::Udp;
        self.dialog.stay_with(Some(flow));
        match response.status {
            200..300 => self.dialog.establish(&response.headers, "To"),
            403 => return Err(Ending::Refused),
            status => return Err(Ending::Lost(format!("it answered {status}"))),
        }
        let half_life = Duration::from_secs(
            response.headers.number("Expires").unwrap_or(EXPIRES).clamp(1, EXPIRES).into(),
        ) / 2;
        self.refresh_at =
            Instant::now() + half_life.min(if is_stream { STREAM_REFRESH } else { UDP_REFRESH });
        Ok(())
    }
}

/// Whether a NOTIFY leaves the subscription alive.
fn standing(request: &Request) -> Result<(), Ending> {
    match request
        .headers
        .get("Subscription-State")
        .filter(|state| state.is("terminated"))
        .map(|state| state.parameter("reason"))
    {
        None => Ok(()),
        Some(Some("rejected")) => Err(Ending::Refused),
        Some(_) => Err(Ending::Lost("it ended the subscription".into())),
    }
}
