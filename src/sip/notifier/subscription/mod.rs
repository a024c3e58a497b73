//! The life of one subscription (RFC 6665 section 4.2).
//!
//! A notification is the difference between what the subscriber was last told and what its list
//! resolves to now. So however changes are merged, and whatever is lost, the last state arrives.

mod delivery;
mod ending;
mod kept;
mod subscribe;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::time::{Instant, sleep_until};

pub use ending::Endings;
pub use kept::{SEQUENCE_STEP, resume, vet};
pub use subscribe::subscribe;

use super::Notifier;
use super::memberships::Memberships;
use super::registry::{Registration, Topic};
use super::resolve::{Resolution, ResourceState};
use super::resource_list::ResourceList;
use super::sources::{Client, Sources};
use super::subscriber::Credentials;
use crate::format::clock::Timestamp;
use crate::gms::Actor;
use crate::group::Identity;
use crate::sip::dialog::Dialog;
use crate::sip::privacy::Privacy;
use crate::xcap::refusal::Refusal;
use delivery::Delivery;
use ending::{Ending, Reason};
use kept::Reservation;

/// The pause before another try when an issuer's keys are not to be had.
const RETRY: Duration = Duration::from_secs(1);

struct Subscription {
    notifier: Arc<Notifier>,
    registration: Registration,
    dialog: Dialog,
    /// The `id` of its `Event` header.
    event_id: Option<String>,
    credentials: Credentials,
    /// `None` unless the client has sent a CSK.
    privacy: Option<Box<Privacy>>,
    refreshes: u64,
    subscriber: Identity,
    list: ResourceList,
    sources: Sources,
    memberships: Memberships,
    /// What the list last resolved to.
    resolved: ResourceState,
    delivery: Delivery,
    /// When it ends, and why it then does.
    expiry: (Instant, Reason),
    /// `None` while it is not in the store.
    reservation: Option<Reservation>,
    /// Nothing is judged or sent before then.
    resting_until: Instant,
}

impl Subscription {
    fn new(
        notifier: Arc<Notifier>,
        registration: Registration,
        dialog: Dialog,
        credentials: Credentials,
        subscriber: Identity,
    ) -> Box<Self> {
        Box::new(Self {
            memberships: Memberships::new(registration.mailbox.clone()),
            notifier,
            registration,
            dialog,
            event_id: None,
            privacy: None,
            refreshes: 0,
            credentials,
            subscriber,
            list: ResourceList::default(),
            sources: Sources::default(),
            resolved: ResourceState::default(),
            delivery: Delivery::default(),
            expiry: (Instant::now(), Reason::Expired),
            reservation: None,
            resting_until: Instant::now(),
        })
    }

    async fn run(mut self: Box<Self>) {
        let mailbox = self.registration.mailbox.clone();
        let ending = loop {
            if let Err(ending) = Box::pin(self.attend()).await {
                break ending;
            }
            if self.has_moved() {
                return self.let_go();
            }
            let wake_at = self.next_task();
            tokio::select! {
                () = mailbox.wait() => {}
                () = sleep_until(wake_at) => {}
                outcome = self.delivery.outcome() => {
                    if let Err(ending) = self.take_outcome(outcome) {
                        break ending;
                    }
                }
            }
        };
        Box::pin(self.end(ending)).await;
    }

    /// When there is next something to do, unless mail or an answer comes first.
    fn next_task(&self) -> Instant {
        if self.registration.is_dormant() {
            return self.expiry.0;
        }
        let mail = self.registration.mailbox.open();
        let next_turn = self.resolved.next_turn.and_then(|turn| {
            Instant::now().checked_add(turn.duration_since(SystemTime::now()).unwrap_or_default())
        });
        let tasks = [next_turn, self.delivery.due(mail.has_news), mail.has_new_trust.then(Instant::now)];
        tasks.into_iter().flatten().map(|at| at.max(self.resting_until)).fold(self.expiry.0, Instant::min)
    }

    /// Deals with the mail and the clock. Starts a notification if one is due and none is out.
    async fn attend(&mut self) -> Result<(), Ending> {
        for incoming in self.registration.take_requests() {
            Box::pin(self.refresh(incoming)).await;
        }
        if self.has_moved() {
            return Ok(());
        }
        let (mailbox, now) = (self.registration.mailbox.clone(), Instant::now());
        let (has_new_trust, has_news) = {
            let mut mail = mailbox.open();
            if now >= self.expiry.0 {
                return Err(self.expiry.1.into());
            } else if mail.is_closing {
                return Err(Reason::Shutdown.into());
            } else if self.registration.is_dormant() || now < self.resting_until {
                return Ok(());
            }
            mail.has_news |= self.resolved.next_turn.take_if(|turn| *turn <= SystemTime::now()).is_some();
            (std::mem::take(&mut mail.has_new_trust), mail.has_news)
        };
        let is_due = self.delivery.due(has_news).is_some_and(|due| due <= Instant::now());
        if !is_due && !has_new_trust {
            return Ok(());
        }
        let actor = match self.authenticate() {
            Ok(actor) => actor,
            Err(Refusal::IssuerUnavailable) => {
                (mailbox.open().has_new_trust, self.resting_until) = (true, now + RETRY);
                return Ok(());
            }
            Err(refusal) => return Err(refusal.into()),
        };
        if has_new_trust {
            self.end_with_credentials(&actor);
            self.sources.read_again(self.client(&actor));
            self.plan(&actor);
            if is_due && self.delivery.is_in_doubt() {
                self.hear_from_sources(&actor).await;
            }
        }
        if is_due {
            let before = self.resolved.states.clone();
            self.resolve(&actor).await?;
            self.save_if_collection_grew(&before).await;
            if self.is_still_ours().await {
                self.notify(&actor);
            }
        }
        Ok(())
    }

    /// The subscriber, if it is still trusted and can still be written to.
    fn authenticate(&mut self) -> Result<Actor, Refusal> {
        let snapshot = self.notifier.live.snapshot();
        if let Some(privacy) = &mut self.privacy {
            privacy.unlock(&snapshot).map_err(Refusal::InvalidToken)?;
        }
        self.credentials.authenticate(snapshot)
    }

    /// Makes it expire no later than its credentials.
    fn end_with_credentials(&mut self, actor: &Actor) {
        let left = self.credentials.end(&actor.snapshot).map(|end| end.since(Timestamp::now()));
        if let Some(end) =
            left.and_then(|left| Instant::now().checked_add(left)).filter(|end| *end < self.expiry.0)
        {
            self.expiry = (end, Reason::Token);
        }
    }

    fn client<'a>(&'a self, actor: &'a Actor) -> Client<'a> {
        Client {
            notifier: &self.notifier,
            actor,
            credentials: &self.credentials,
            mailbox: &self.registration.mailbox,
            refreshes: self.refreshes,
        }
    }

    /// Makes sure that it hears of whatever could change what its list resolves to.
    fn plan(&mut self, actor: &Actor) {
        let planned = self.sources.planned(self.client(actor), &self.list, &[]);
        let _until_replaced = std::mem::replace(&mut self.sources, planned);
        let mut mail = self.registration.mailbox.open();
        // Those that are waiting still get their patches.
        mail.versions = self.list.wants_patches.then(|| mail.versions.take().unwrap_or_default());
        drop(mail);
        self.watch(actor);
    }

    /// Waits a moment for other servers: for those that were asked again, and after a restart for all.
    async fn hear_from_sources(&mut self, actor: &Actor) {
        let entries = if self.delivery.is_in_doubt() { self.list.entries.as_slice() } else { &[] };
        self.sources.hear_of(entries, actor).await;
    }

    fn watch(&mut self, actor: &Actor) {
        let mut sources = std::mem::take(&mut self.sources);
        sources.follow_constituents(self.client(actor), &self.resolved.constituents);
        self.sources = sources;
        let constituents = self.resolved.constituents.iter().map(|id| Topic::Group(id.id.clone()));
        self.registration.watch(self.list.topics().chain(constituents).collect());
    }

    /// Brings `resolved` up to date.
    async fn resolve(&mut self, actor: &Actor) -> Result<(), Refusal> {
        let mailbox = self.registration.mailbox.clone();
        let versions = {
            let mut mail = mailbox.open();
            mail.has_news = false;
            mail.versions.as_mut().map(std::mem::take).unwrap_or_default()
        };
        let started = Instant::now();
        let resolution = Resolution {
            notifier: &self.notifier,
            actor,
            list: &self.list,
            sources: &self.sources,
            memberships: &self.memberships,
            calling_group: self.credentials.calling_group(actor),
            last: &self.resolved,
            versions: &versions,
            mailbox: &mailbox,
        };
        let (resolved, _) = resolution.run().await?;
        if std::mem::replace(&mut self.resolved, resolved).constituents != self.resolved.constituents {
            self.watch(actor);
            // One may have changed before it was watched.
            mailbox.open().has_news = true;
        }
        mailbox.open().has_news |= self.resolved.retry.is_some();
        // A resolution that finds nothing sends nothing, and must not be repeated without pause either.
        self.delivery.stay_quiet(self.resolved.retry.unwrap_or((started.elapsed() * 4).min(RETRY)));
        Ok(())
    }
}
