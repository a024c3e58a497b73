//! A task that keeps some entries of one subscription up to date, where finding their state takes time.

use std::sync::Arc;

use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::entry::Entry;
use super::registry::Mailbox;
use super::sources::{Client, RemoteState};
use crate::group::GroupId;
use crate::identity::Sender;
use crate::xcap::diff::States;
use crate::xcap::refusal::Refusal;

/// Dropping it ends the task.
pub struct Follower {
    entries: Arc<[Arc<Entry>]>,
    subscriber: watch::Sender<Subscriber>,
    report: watch::Receiver<Report>,
    _task: AbortOnDropHandle<()>,
}

/// The task's end of a [`Follower`].
pub struct Brief {
    pub entries: Arc<[Arc<Entry>]>,
    subscriber: watch::Receiver<Subscriber>,
    report: watch::Sender<Report>,
    mailbox: Arc<Mailbox>,
}

/// Whom the entries are for.
#[derive(Clone)]
pub struct Subscriber {
    pub sender: Sender,
    pub is_by_token: bool,
    pub bearer: Option<Arc<str>>,
    pub calling_group: Option<GroupId>,
    /// Its ID as its KMS has it.
    pub spelling: Box<str>,
    pub refreshes: u64,
    /// How often the task has been asked to read again.
    asked: u64,
}

pub type Reading = Result<States, Refusal>;

#[derive(Default)]
struct Report {
    /// `None` until the task has found out.
    reading: Option<Reading>,
    /// The last `asked` for which it has tried to.
    answered: Option<u64>,
}

impl Subscriber {
    fn of(Client { actor, credentials, refreshes, .. }: Client<'_>, asked: u64) -> Self {
        Self {
            sender: actor.sender.clone(),
            is_by_token: credentials.is_by_token(),
            bearer: credentials.bearer(),
            calling_group: credentials.calling_group(actor).cloned(),
            spelling: credentials.spelling(actor).into(),
            refreshes,
            asked,
        }
    }
}

impl Follower {
    pub fn start<T>(client: Client<'_>, entries: Vec<Arc<Entry>>, task: impl FnOnce(Brief) -> T) -> Self
    where
        T: Future<Output = ()> + Send + 'static,
    {
        let (entries, subscriber) =
            (Arc::<[_]>::from(entries), watch::Sender::new(Subscriber::of(client, 0)));
        let (reporter, report) = watch::channel(Report::default());
        let brief = Brief {
            entries: entries.clone(),
            subscriber: subscriber.subscribe(),
            report: reporter,
            mailbox: client.mailbox.clone(),
        };
        Self { entries, subscriber, report, _task: AbortOnDropHandle::new(tokio::spawn(task(brief))) }
    }

    pub fn is_for(&self, entries: &[Arc<Entry>]) -> bool {
        self.entries.iter().map(|entry| &entry.sel).eq(entries.iter().map(|entry| &entry.sel))
    }

    /// Has the subscriber judged afresh.
    pub fn read_again(&self, client: Client<'_>) {
        self.subscriber.send_modify(|subscriber| *subscriber = Subscriber::of(client, subscriber.asked + 1));
    }

    /// Waits until the task has tried to read since it was last asked to.
    pub async fn caught_up(&self) {
        let asked = self.subscriber.borrow().asked;
        let _ = self.report.clone().wait_for(|report| report.answered >= Some(asked)).await;
    }

    pub fn word_on(&self, entry: &Entry) -> Result<RemoteState, Refusal> {
        match &self.report.borrow().reading {
            None => Ok(RemoteState::Nothing),
            Some(Ok(states)) => {
                Ok(states.get(&entry.sel).cloned().map_or(RemoteState::Absent, RemoteState::Present))
            }
            Some(Err(denial)) => Err(denial.clone()),
        }
    }
}

impl Brief {
    pub fn subscriber(&mut self) -> Subscriber {
        self.subscriber.borrow_and_update().clone()
    }

    /// Waits until the task is asked to read again.
    pub async fn asked(&mut self) {
        if self.subscriber.changed().await.is_err() {
            std::future::pending::<()>().await;
        }
    }

    /// Gives what was read for a subscriber, or `None` to leave things as they were.
    pub fn report(&self, subscriber: &Subscriber, reading: Option<Reading>) {
        let is_news = reading.is_some() && reading != self.report.borrow().reading;
        self.report.send_modify(|report| {
            *report = Report { reading: reading.or(report.reading.take()), answered: Some(subscriber.asked) };
        });
        if is_news {
            self.mailbox.post(|mail| mail.has_news = true);
        }
    }
}
