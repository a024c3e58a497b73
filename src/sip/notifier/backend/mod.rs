//! Back-end subscriptions (RFC 4662): our GMS's subscription at a partner, on behalf of one subscriber.
//!
//! One keeps itself alive. If the partner restarts, refuses or cannot be reached, it subscribes
//! again, and meanwhile the subscriber keeps what it was last told.

mod dialog;
mod refusal;
mod remote;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

pub use remote::Remotes;

use super::Notifier;
use super::body::Behalf;
use super::registry::Mailbox;
use crate::group::Resource;
use crate::hop::Hop;
use crate::routing::Partner;
use crate::sip::retry::Retries;
use crate::xcap::XcapUri;
use crate::xcap::diff::{self, States};
use dialog::{BackEndDialog, Ending, Loss};
use refusal::Refused;
use remote::Remote;

/// A dialog that lasts this long shows that earlier failures are over.
const STEADY: Duration = Duration::from_secs(16);

/// What a back-end subscription is to.
pub struct Order {
    pub partner: Arc<Partner>,
    pub hop: Hop,
    pub behalf: Behalf,
    /// In the partner's spelling.
    pub uris: BTreeSet<String>,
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

/// What the partner has said, by [`diff::key`].
pub struct Report {
    pub states: States,
    /// The entries of which it has yet to say whether they exist.
    pub unheard: BTreeSet<Arc<str>>,
    pub first_answer: Option<FirstAnswer>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum FirstAnswer {
    Notified,
    Refused,
    Failed,
}

/// A handle on a back-end subscription, which ends when the last is dropped.
#[derive(Clone)]
pub struct BackEnd {
    pub order: Arc<Order>,
    pub report: watch::Receiver<Report>,
}

impl BackEnd {
    /// Subscribes, and posts to `subscriber` whenever the report changes. Unless a SUBSCRIBE
    /// `is_waiting` for it, it takes its turn among the others at that partner.
    pub fn start(notifier: &Arc<Notifier>, order: Order, subscriber: Arc<Mailbox>, is_waiting: bool) -> Self {
        let unheard = order.uris.iter().map(|uri| diff::key(uri)).collect();
        let (reporter, report) =
            watch::channel(Report { states: States::new(), unheard, first_answer: None });
        let (remote, order) = (notifier.remotes.of(&order), Arc::new(order));
        let task = Task { notifier: notifier.clone(), order: order.clone(), remote, reporter, subscriber };
        notifier.dialogs.spawn(async move {
            tokio::select! {
                () = task.keep(task.order.uris.iter().map(String::as_str).collect(), is_waiting) => {}
                () = task.reporter.closed() => {}
            }
        });
        Self { order, report }
    }
}

struct Task {
    notifier: Arc<Notifier>,
    order: Arc<Order>,
    remote: Arc<Remote>,
    reporter: watch::Sender<Report>,
    subscriber: Arc<Mailbox>,
}

impl Task {
    /// Stays subscribed to as many of `uris` as the partner allows, in one dialog if it can.
    fn keep<'a>(&'a self, uris: Vec<&'a str>, mut is_urgent: bool) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let (mut retries, mut refused, mut was_unexplained) =
                (Retries::default(), Refused::default(), false);
            loop {
                self.remote.admission(std::mem::take(&mut is_urgent)).await;
                let asked: Vec<_> = uris.iter().copied().filter(|uri| !refused.contains(uri)).collect();
                let began = Instant::now();
                let ending = tokio::select! {
                    ending = Box::pin(async { BackEndDialog::new(self, &asked).hold().await }), if !asked.is_empty() => ending,
                    () = refused.await_a_right(self) => continue,
                };
                if began.elapsed() > STEADY {
                    (retries, was_unexplained) = (Retries::default(), false);
                }
                match ending {
                    Ending::Rejected(answer) => self.report(answer, |_| ()),
                    Ending::Refused => self.report(FirstAnswer::Refused, |_| ()),
                    _ => {}
                }
                let loss = match ending {
                    Ending::Final => return,
                    Ending::Lost(loss) => loss,
                    Ending::Unfit(_) if asked.len() > 1 => break,
                    Ending::Unfit(status) => Loss::definite(format!("it answered {status}")),
                    Ending::Rejected(_) if asked.len() == 1 => {
                        self.report_gone(asked.iter().map(|uri| diff::key(uri)).collect());
                        refused.add(asked);
                        continue;
                    }
                    Ending::Refused | Ending::Rejected(_) => {
                        match Box::pin(self.explain_refusal(&asked)).await {
                            Ok(found) if !found.is_empty() => {
                                refused.add(found);
                                continue;
                            }
                            // Twice it has refused a list of which it takes each half.
                            Ok(_) if std::mem::replace(&mut was_unexplained, true) && asked.len() > 1 => {
                                break;
                            }
                            Ok(_) => Loss::passing("it refused a list, but none of its entries"),
                            Err(loss) => loss,
                        }
                    }
                };
                self.note_loss(&loss.cause);
                sleep_until(retries.after_failure(loss.retry_after)).await;
            }
            let (first, second) = uris.split_at(uris.len() / 2);
            join(self.keep(first.into(), false), self.keep(second.into(), false)).await;
        })
    }

    /// Finds the entries that a refusal was about, and reports them as gone.
    async fn explain_refusal<'a>(&self, uris: &[&'a str]) -> Result<Vec<&'a str>, Loss> {
        let found = refusal::find(self, uris).await;
        match &found {
            Ok(refused) => self.report_gone(refused.iter().map(|uri| diff::key(uri)).collect()),
            Err(_) => uris.iter().for_each(|uri| self.withdraw(uri)),
        }
        found
    }

    fn note_loss(&self, cause: &str) {
        self.remote.note_failure(cause);
        if self.reporter.borrow().first_answer.is_none() {
            self.report(FirstAnswer::Failed, |_| ());
        }
    }

    fn report_gone(&self, keys: BTreeSet<Arc<str>>) {
        if keys.is_empty() {
            return;
        }
        self.report(FirstAnswer::Notified, |report| {
            for key in keys {
                report.states.remove(&key);
                report.unheard.remove(&key);
            }
        });
    }

    fn report<T>(&self, answer: FirstAnswer, change: impl FnOnce(&mut Report) -> T) {
        self.reporter.send_modify(|report| {
            report.first_answer.get_or_insert(answer);
            change(report);
        });
        if self.order.partner.stale.is_some() {
            let report = self.reporter.borrow();
            let is_gone = |key: Arc<str>| !report.states.contains_key(&key) && !report.unheard.contains(&key);
            self.order.uris.iter().filter(|uri| is_gone(diff::key(uri))).for_each(|uri| self.withdraw(uri));
        }
        self.subscriber.post(|mail| mail.has_news = true);
    }

    /// A group that the partner may no longer show to the user must not be served to that user in an outage.
    fn withdraw(&self, uri: &str) {
        if let (Ok(uri), Behalf::User(user, _)) = (XcapUri::parse(uri), &self.order.behalf) {
            Resource::of(&uri).group_id().inspect(|id| self.order.partner.withdraw(id, Some(user)));
        }
    }
}
