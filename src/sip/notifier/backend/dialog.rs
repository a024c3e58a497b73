//! One dialog with a partner, in which we are the subscriber (RFC 6665 section 4.1).

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture};
use tokio::time::{Instant, sleep_until, timeout};

use super::{FirstAnswer, Order, Task};
use crate::mcptt::ICSI;
use crate::sip::dialog::{Dialog, Routing};
use crate::sip::message::{Headers, Method, Reply, Request, Response, Value};
use crate::sip::notifier::registry::Registration;
use crate::sip::notifier::{EVENT, INCOMPLETE, body};
use crate::sip::retry::{self, Retries};
use crate::sip::transport::{Answer, Flow, SendError, TIMER_F};
use crate::xcap::diff::{self, Applied};
use crate::xcap::xml;

/// Nothing marks a NOTIFY as the full state: one that was already on its way looks the same, and a
/// large state may come in several. So an entry is gone when it is still unnamed after this silence.
const SETTLING: Duration = Duration::from_millis(1500);
/// The same after a NOTIFY that looks like one that was on its way. The real one may be five seconds
/// behind it (RFC 5875 section 4.10), and be lost a few times.
const SETTLING_IN_DOUBT: Duration = Duration::from_secs(15);
/// A probe that takes longer has met an outage, in which the partner may have given dialogs up.
const SLOW_PROBE: Duration = Duration::from_secs(4);
/// The least pause after an answer that asking again would not change.
const AFTER_DEFINITE_ANSWER: Duration = Duration::from_secs(5);
/// How long the partner gets to answer when we unsubscribe, and then to send its last NOTIFY.
const FAREWELL: (Duration, Duration) = (Duration::from_secs(2), Duration::from_millis(500));
/// How the first release refuses a user who has too many subscriptions. Later ones add `Retry-After`.
const RELEASED_LIMIT: &str = "399 xcap-gateway \"a user can have at most";

pub enum Ending {
    /// The partner does not allow the list, or does not allow the user.
    Refused,
    /// It has ended the subscription, and wants no other like it, for this reason.
    Rejected(FirstAnswer),
    /// It cannot take the list, but might take a part.
    Unfit(u16),
    /// What it has said will never change.
    Final,
    Lost(Loss),
}

pub struct Loss {
    pub cause: String,
    pub retry_after: Option<Duration>,
}

impl Loss {
    pub fn passing(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), retry_after: None }
    }

    pub fn definite(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), retry_after: Some(AFTER_DEFINITE_ANSWER) }
    }
}

type Asking = BoxFuture<'static, Result<Answer, SendError>>;

/// Dropping it unsubscribes.
pub struct BackEndDialog<'a> {
    task: &'a Task,
    uris: &'a [&'a str],
    keys: BTreeSet<Arc<str>>,
    /// The keys of which this dialog has brought no state yet.
    unheard: BTreeSet<Arc<str>>,
    dialog: Dialog,
    /// `None` once the partner no longer holds the dialog.
    registration: Option<Registration>,
    purpose: Purpose,
    is_accepted: bool,
    has_state: bool,
    refresh: Refresh,
    retries: Retries,
    expires: Instant,
    /// When the SUBSCRIBE that is out was sent, if it is a probe.
    probed: Option<Instant>,
    full_state: Option<FullState>,
}

#[derive(PartialEq)]
enum Purpose {
    Hold,
    /// Only whether the partner takes the list is of interest.
    Trial,
}

#[derive(Clone, Copy)]
enum Refresh {
    /// Then it asks for a turn.
    Due(Instant),
    HasTurn(Instant),
    Sent,
}

/// The notifications that a SUBSCRIBE calls for.
struct FullState {
    unnamed: BTreeSet<Arc<str>>,
    /// When the SUBSCRIBE was accepted.
    accepted: Option<Instant>,
    has_notify: bool,
    /// When it counts as whole. `None` while more is known to come.
    settles: Option<Instant>,
    /// Whether a NOTIFY has come that looks like it.
    has_begun: bool,
}

impl FullState {
    fn deadline(&self) -> Option<Instant> {
        let accepted = self.accepted?;
        if self.has_notify { self.settles } else { Some(accepted + TIMER_F) }
    }
}

impl<'a> BackEndDialog<'a> {
    pub fn new(task: &'a Task, uris: &'a [&'a str]) -> Self {
        let (registration, snapshot) = (task.notifier.registry.dialog(), task.notifier.live.snapshot());
        let Order { partner, hop, .. } = &*task.order;
        let keys: BTreeSet<_> = uris.iter().map(|uri| diff::key(uri)).collect();
        Self {
            task,
            uris,
            unheard: keys.clone(),
            keys,
            dialog: Dialog::opening((&snapshot.provider.psi, &registration.tag), &partner.psi, hop.clone()),
            registration: Some(registration),
            purpose: Purpose::Hold,
            is_accepted: false,
            has_state: false,
            refresh: Refresh::HasTurn(Instant::now()),
            retries: Retries::default(),
            expires: Instant::now() + Duration::from_secs(task.remote.expires.load(Relaxed).into()),
            probed: None,
            full_state: None,
        }
    }

    /// Subscribes, and stays subscribed until that fails.
    pub async fn hold(&mut self) -> Ending {
        loop {
            if let Err(ending) = self.run().await {
                return ending;
            }
        }
    }

    /// Whether the partner takes the list. It is left holding no subscription.
    pub async fn try_out(mut self) -> Result<bool, Loss> {
        self.purpose = Purpose::Trial;
        let outcome = self.run().await;
        OptionFuture::from(self.farewell()).await;
        match outcome {
            Ok(()) | Err(Ending::Final) => Ok(true),
            Err(Ending::Refused | Ending::Rejected(_) | Ending::Unfit(_)) => Ok(false),
            Err(Ending::Lost(loss)) => Err(loss),
        }
    }

    /// Only a trial ever succeeds.
    async fn run(&mut self) -> Result<(), Ending> {
        let remote = &self.task.remote;
        let mailbox = self.registration.as_ref().ok_or(Ending::Final)?.mailbox.clone();
        let (mut asking, mut doubts) = (None::<Asking>, remote.doubts.subscribe());
        let mut probe_turn = Box::pin(remote.probe_turn());
        while !(self.purpose == Purpose::Trial && self.is_accepted) {
            let flow = self.dialog.flow().filter(|_| asking.is_none()).cloned();
            let refresh_at = match self.refresh {
                Refresh::Due(at) | Refresh::HasTurn(at) => Some(at),
                Refresh::Sent => None,
            };
            let settling = self.full_state.as_ref().and_then(FullState::deadline);
            tokio::select! {
                biased;
                Some(answer) = OptionFuture::from(asking.as_mut()) => {
                    asking = None;
                    self.take_answer(answer)?;
                }
                () = mailbox.wait() => self.take_notifications()?,
                Some(()) = OptionFuture::from(settling.map(sleep_until)) => self.settle()?,
                Some(()) = OptionFuture::from(refresh_at.map(sleep_until)) => match self.refresh {
                    _ if remote.busy_until().is_some_and(|end| end < self.expires && self.is_accepted) => {
                        self.refresh = Refresh::Due(remote.busy_until().unwrap_or_else(Instant::now));
                    }
                    Refresh::Due(_) => self.refresh = Refresh::HasTurn(remote.turn()),
                    _ => asking = Some(self.subscribe()),
                },
                Some(()) = OptionFuture::from(flow.as_ref().map(Flow::closed)) => {
                    self.dialog.stay_with(None);
                    self.refresh_by(Instant::now());
                }
                Ok(()) = doubts.changed() => self.refresh_by(Instant::now()),
                () = &mut probe_turn => {
                    probe_turn.set(remote.probe_turn());
                    if asking.is_none() && self.retries.age().is_none() && remote.busy_until().is_none() {
                        (asking, self.probed) = (Some(self.subscribe()), Some(Instant::now()));
                    }
                }
            }
        }
        Ok(())
    }

    /// Brings the next refresh forward, unless the partner has been failing and it must wait.
    fn refresh_by(&mut self, latest: Instant) {
        if let (Refresh::Due(at), None) = (self.refresh, self.retries.age()) {
            self.refresh = Refresh::Due(at.min(latest));
        }
    }

    fn subscribe(&mut self) -> Asking {
        self.refresh = Refresh::Sent;
        if let Some(earlier) = self
            .full_state
            .take()
            .filter(|state| state.accepted.is_some() && state.has_begun && state.settles.is_some())
        {
            self.task.report_gone(earlier.unnamed);
        }
        let unnamed = self.keys.clone();
        self.full_state =
            Some(FullState { unnamed, accepted: None, has_notify: false, settles: None, has_begun: false });
        self.send(self.task.remote.expires.load(Relaxed))
    }

    fn send(&mut self, expires: u32) -> Asking {
        let Order { partner, behalf, wants_patches, .. } = &*self.task.order;
        let snapshot = self.task.notifier.live.snapshot();
        let mode = if *wants_patches { ";diff-processing=xcap-patching" } else { "" };
        let mut headers = Headers::default()
            .with("Event", format!("{EVENT}{mode}"))
            .with("Expires", expires.to_string())
            .with("Accept", diff::MEDIA_TYPE)
            .with("P-Asserted-Identity", format!("<{}>", snapshot.provider.psi))
            .with("P-Asserted-Service", ICSI);
        let mut content = String::new();
        // A refresh may leave the list out (RFC 5875 section 4.4), but some notifiers take that for an empty one.
        if expires > 0 {
            let (media_type, body) = body::on_behalf_of(behalf, self.uris);
            headers.add("Content-Type", media_type);
            content = body;
        }
        let tls = snapshot.connector_to(partner);
        let outgoing =
            self.dialog.request(Method::Subscribe, headers, content, Routing { outbound: None, tls });
        let transport = self.task.notifier.transport.clone();
        Box::pin(async move { transport.send(outgoing).await })
    }

    fn take_answer(&mut self, answer: Result<Answer, SendError>) -> Result<(), Ending> {
        let is_success = answer.as_ref().is_ok_and(|answer| answer.response.status < 300);
        if self.probed.take().is_some_and(|sent| !is_success || sent.elapsed() > SLOW_PROBE) {
            self.task.remote.doubts.send_replace(());
        }
        let loss = match answer {
            Ok(Answer { response, flow }) if is_success => {
                self.dialog.stay_with(Some(flow));
                self.accepted(&response.headers);
                return Ok(());
            }
            Ok(Answer { response, .. }) if self.takes_min_expires(&response) => return Ok(()),
            Ok(Answer { response, .. }) => self.judge(&response)?,
            Err(SendError::TooLarge) => return Err(Ending::Unfit(513)),
            Err(cause) => Loss::passing(cause.to_string()),
        };
        if !self.dialog.is_established() || Instant::now() >= self.expires {
            return Err(Ending::Lost(loss));
        }
        self.task.note_loss(&loss.cause);
        self.full_state = None;
        self.dialog.stay_with(None);
        self.refresh = Refresh::Due(self.retries.after_failure(loss.retry_after));
        Ok(())
    }

    fn accepted(&mut self, headers: &Headers) {
        self.dialog.establish(headers, "To");
        self.task.remote.note_success();
        let asked = self.task.remote.expires.load(Relaxed);
        let life = Duration::from_secs(headers.number("Expires").unwrap_or(asked).clamp(1, asked).into());
        (self.is_accepted, self.retries) = (true, Retries::default());
        (self.expires, self.refresh) = (Instant::now() + life, Refresh::Due(Instant::now() + life / 2));
        self.full_state.iter_mut().for_each(|state| state.accepted = Some(Instant::now()));
    }

    /// Asks again at once, for longer, if that is all that a response wants.
    fn takes_min_expires(&mut self, response: &Response) -> bool {
        let Some(least) = response.headers.number("Min-Expires").filter(|_| response.status == 423) else {
            return false;
        };
        self.task.remote.expires.fetch_max(least, Relaxed);
        let is_first = self.retries.age().is_none();
        if is_first {
            self.retries.after_failure(None);
            self.refresh = Refresh::Due(Instant::now());
        }
        is_first
    }

    /// What a failure means: the end of the dialog, or a loss that a refresh may mend.
    fn judge(&mut self, Response { status, headers, .. }: &Response) -> Result<Loss, Ending> {
        let (cause, retry_after) = (format!("it answered {status}"), headers.retry_after());
        let is_limit = retry_after.is_some()
            || headers.get("Warning").is_some_and(|text| text.0.starts_with(RELEASED_LIMIT));
        match (status, self.dialog.is_established()) {
            (503, _) => self.task.remote.hold_off(retry_after),
            (_, true) if retry::ends_subscription(*status) => {
                self.registration = None;
                return Err(Ending::Lost(Loss { cause, retry_after }));
            }
            // A new dialog shows what it objects to.
            (403 | 603, true) if !is_limit => return Err(Ending::Lost(Loss::passing(cause))),
            (403 | 603, false) if !is_limit => return Err(Ending::Refused),
            (400 | 413 | 414 | 513, false) if !is_limit => return Err(Ending::Unfit(*status)),
            (408 | 500 | 502 | 504, _) => {}
            _ => return Ok(Loss { cause, retry_after: retry_after.or(Some(AFTER_DEFINITE_ANSWER)) }),
        }
        Ok(Loss { cause, retry_after })
    }

    fn take_notifications(&mut self) -> Result<(), Ending> {
        let mut outcome = Ok(());
        for mut incoming in self.registration.iter().flat_map(Registration::take_requests).collect::<Vec<_>>()
        {
            incoming.has_counted();
            let reply = self.admit(&incoming.request).and_then(|()| {
                let read = self.read(&incoming.request);
                outcome = std::mem::replace(&mut outcome, Ok(())).and(self.heed_state(&incoming.request));
                read
            });
            incoming.answer(reply.err().unwrap_or_else(Reply::ok));
        }
        outcome
    }

    fn admit(&mut self, request: &Request) -> Result<(), Reply> {
        if request.method != Method::Notify || !self.dialog.has_call_id_of(request) {
            return Err(Reply::no_dialog());
        }
        self.dialog.establish(&request.headers, "From");
        // What a NOTIFY that was overtaken had to say is lost, and only a full state makes up for it.
        self.dialog.admit(request).inspect_err(|reply| {
            if reply.status == 500 {
                self.refresh_by(Instant::now());
            }
        })
    }

    fn read(&mut self, request: &Request) -> Result<(), Reply> {
        self.full_state.iter_mut().for_each(|state| state.has_notify = true);
        if request.body.trim_ascii().is_empty() || self.purpose == Purpose::Trial {
            return Ok(());
        }
        let limits = self.task.notifier.live.snapshot().limits.xml;
        let mut states = self.task.reporter.borrow().states.clone();
        let is_repeat = |key: &str| {
            !self.unheard.contains(key)
                && self.full_state.as_ref().is_some_and(|state| state.unnamed.contains(key))
        };
        let applied = xml::decode(&request.body).and_then(|text| {
            diff::apply(&mut states, &text, limits, |key| self.keys.contains(key), is_repeat)
        });
        let Applied { named, has_a_change } = applied.map_err(|cause| {
            self.task.note_loss(&format!("it sent a malformed notification: {cause}"));
            // Something has changed, and only a full state can tell what.
            (self.full_state, self.unheard) = (None, self.keys.clone());
            self.refresh_by(Instant::now() + AFTER_DEFINITE_ANSWER);
            Reply::malformed_body(cause)
        })?;
        self.unheard.retain(|key| !named.contains(key));
        let is_first = !std::mem::replace(&mut self.has_state, true);
        if let Some(state) = &mut self.full_state {
            let adds_to_it = !state.unnamed.is_disjoint(&named);
            state.unnamed.retain(|key| !named.contains(key));
            let standing = request.headers.get("Subscription-State").unwrap_or(Value(""));
            let is_whole = standing.parameter(INCOMPLETE).is_none() && !standing.is("pending");
            let had_begun = state.has_begun;
            state.has_begun |= is_first || (state.accepted.is_some() && !has_a_change);
            let silence = if state.has_begun { SETTLING } else { SETTLING_IN_DOUBT };
            let unchanged = state.settles.filter(|_| !adds_to_it && had_begun == state.has_begun);
            state.settles = is_whole.then(|| unchanged.unwrap_or(Instant::now() + silence));
        }
        self.task.report(FirstAnswer::Notified, |report| {
            report.unheard.retain(|key| !named.contains(key));
            report.states = states;
        });
        Ok(())
    }

    /// A full state replaces the old one (RFC 5875 section 4.8).
    fn settle(&mut self) -> Result<(), Ending> {
        let Some(state) = self.full_state.take().filter(|state| state.has_notify) else {
            return Err(Ending::Lost(Loss::passing("no NOTIFY followed its acceptance")));
        };
        self.task.report_gone(state.unnamed);
        Ok(())
    }

    /// Does what `Subscription-State` says (RFC 6665 section 4.1.3).
    fn heed_state(&mut self, request: &Request) -> Result<(), Ending> {
        let state = request.headers.get("Subscription-State").unwrap_or(Value(""));
        let seconds = |name| Some(Duration::from_secs(Value(state.parameter(name)?).number()?.into()));
        if !state.is("terminated") {
            if let Some(left) =
                seconds("expires").filter(|left| Instant::now() + *left + SETTLING < self.expires)
            {
                self.expires = Instant::now() + left;
                self.refresh_by(Instant::now() + left.max(Duration::from_secs(1)) / 2);
            }
            return Ok(());
        }
        self.registration = None;
        let reason = state.parameter("reason").unwrap_or_default().to_ascii_lowercase();
        let cause = format!("it ended the subscription ({})", xml::Excerpt(&reason));
        Err(match reason.as_str() {
            "invariant" => Ending::Final,
            "rejected" => Ending::Rejected(FirstAnswer::Refused),
            "noresource" => Ending::Rejected(FirstAnswer::Notified),
            "deactivated" | "timeout" => Ending::Lost(Loss::passing(cause)),
            "probation" if seconds("retry-after").is_none() => Ending::Lost(Loss::definite(cause)),
            _ => Ending::Lost(Loss { cause, retry_after: seconds("retry-after") }),
        })
    }

    /// Unsubscribes, if the partner holds the dialog, and waits until it has let go.
    fn farewell(&mut self) -> Option<impl Future<Output = ()> + use<>> {
        let registration = self.registration.take().filter(|_| self.dialog.is_established())?;
        let leaving = self.send(0);
        Some(async move {
            let is_last = |request: &Request| {
                request.headers.get("Subscription-State").is_some_and(|state| state.is("terminated"))
            };
            let answering = async {
                let mut is_over = false;
                while !is_over {
                    registration.mailbox.wait().await;
                    for incoming in registration.take_requests() {
                        is_over |= is_last(&incoming.request);
                        incoming.answer(Reply::ok());
                    }
                }
            };
            let waiting = async {
                if let Ok(Ok(_)) = timeout(FAREWELL.0, leaving).await {
                    tokio::time::sleep(FAREWELL.1).await;
                }
            };
            tokio::select! {
                biased;
                () = waiting => {}
                () = answering => {}
            }
        })
    }
}

impl Drop for BackEndDialog<'_> {
    fn drop(&mut self) {
        if let Some(farewell) = self.farewell().filter(|_| tokio::runtime::Handle::try_current().is_ok()) {
            self.task.notifier.dialogs.spawn(farewell);
        }
    }
}
