//! Who is subscribed: each dialog's mailbox, found by its tag or by what it watches.

use std::hash::Hash;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use crate::config::Limits;
use crate::group::{GroupId, Identity};
use crate::mcptt::place::Owner;
use crate::sip::message::{self, Reply};
use crate::sip::transport::Incoming;
use crate::store::Document;
use crate::xcap::diff::MAX_STEPS;

/// Requests that may wait for one dialog's attention.
const WAITING_REQUESTS: usize = 8;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Topic {
    Group(GroupId),
    OwnedBy(Identity),
    /// Any removal, for those who know a group by something other than its ID.
    Removal,
    AnyWrite,
    /// The configuration documents of one owner, or of any.
    Configuration(Option<Owner>),
    Bindings(Identity),
}

/// How a dialog's task is told things. News is merged, so it never piles up.
#[derive(Default)]
pub struct Mailbox {
    mail: Mutex<Mail>,
    wake: Notify,
}

#[derive(Default)]
pub struct Mail {
    pub requests: Vec<Incoming>,
    /// Something that it watches may have changed.
    pub has_news: bool,
    /// How often that was because of a group or the configuration.
    pub changes: u64,
    /// The configuration or an issuer's keys have changed.
    pub has_new_trust: bool,
    pub is_closing: bool,
    /// The highest sequence number with which it is known to have gone to another node.
    pub handed_over: Option<u32>,
    /// The versions written since it last looked, if it asks for them.
    pub versions: Option<Vec<Arc<Document>>>,
}

impl Mail {
    pub fn note_change(&mut self) {
        (self.has_news, self.changes) = (true, self.changes + 1);
    }
}

impl Mailbox {
    pub fn open(&self) -> MutexGuard<'_, Mail> {
        self.mail.lock()
    }

    pub fn post(&self, write: impl FnOnce(&mut Mail)) {
        write(&mut self.mail.lock());
        self.wake.notify_one();
    }

    pub async fn wait(&self) {
        self.wake.notified().await;
    }
}

#[derive(Default)]
pub struct Registry(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    dialogs: HashMap<Arc<str>, Arc<Mailbox>>,
    watchers: HashMap<Topic, HashMap<Arc<str>, Arc<Mailbox>>>,
    per_user: HashMap<Identity, usize>,
    subscriptions: usize,
    dormant: usize,
    dormant_per_user: HashMap<Identity, usize>,
    /// Once no more are admitted, how many there were.
    closed_with: Option<usize>,
}

/// A dialog's entries, which go when this is dropped.
pub struct Registration {
    registry: Arc<Registry>,
    pub tag: Arc<str>,
    pub mailbox: Arc<Mailbox>,
    topics: Vec<Topic>,
    counted_as: CountedAs,
}

/// What a dialog counts as under the limits.
enum CountedAs {
    None,
    Subscription(Identity),
    Dormant(Identity),
}

impl Registry {
    /// Registers a dialog under a new tag.
    pub fn dialog(self: &Arc<Self>) -> Registration {
        self.register(message::token().into())
    }

    /// Registers a kept subscription, which had this sequence number when it was taken. If it ran
    /// here before, and has yet to hear that it moved, it now does.
    pub fn resume(self: &Arc<Self>, tag: &str, sequence: u32, subscriber: &Identity) -> Registration {
        self.hand_over(tag, sequence);
        let mut registration = self.register(tag.into());
        // It has been admitted before, so no limit applies.
        self.0.lock().change(&mut registration.counted_as, CountedAs::Subscription(subscriber.clone()));
        registration
    }

    fn register(self: &Arc<Self>, tag: Arc<str>) -> Registration {
        let (mut tables, mailbox) = (self.0.lock(), Arc::<Mailbox>::default());
        mailbox.open().is_closing = tables.closed_with.is_some();
        tables.dialogs.insert(tag.clone(), mailbox.clone());
        Registration { registry: self.clone(), tag, mailbox, topics: Vec::new(), counted_as: CountedAs::None }
    }

    pub fn has(&self, tag: &str) -> bool {
        self.0.lock().dialogs.contains_key(tag)
    }

    pub fn hand_over(&self, tag: &str, sequence: u32) {
        if let Some(mailbox) = self.0.lock().dialogs.get(tag) {
            mailbox.post(|mail| mail.handed_over = mail.handed_over.max(Some(sequence)));
        }
    }

    pub fn is_closed(&self) -> bool {
        self.0.lock().closed_with.is_some()
    }

    pub fn subscriptions(&self) -> usize {
        self.0.lock().subscriptions
    }

    /// How many subscribers may come back together.
    pub fn crowd(&self) -> usize {
        self.0.lock().closed_with.unwrap_or(0)
    }

    /// Hands a request to the dialog that its `To` tag names.
    pub fn deliver(&self, incoming: Incoming) {
        let tables = self.0.lock();
        let reply = match incoming.request.headers.tag("To").and_then(|tag| tables.dialogs.get(tag)) {
            None => Reply::no_dialog(),
            Some(mailbox) if mailbox.open().requests.len() >= WAITING_REQUESTS => {
                Reply::unavailable("too many requests in one dialog")
            }
            Some(mailbox) => return mailbox.post(|mail| mail.requests.push(incoming)),
        };
        drop(tables);
        incoming.answer(reply);
    }

    /// Tells those who watch any of `topics` that a group has changed, to `version` unless it is gone.
    pub fn announce(&self, topics: &[Topic], version: Option<&Arc<Document>>) {
        let tables = self.0.lock();
        for mailbox in topics.iter().filter_map(|topic| tables.watchers.get(topic)).flat_map(HashMap::values)
        {
            mailbox.post(|mail| {
                mail.note_change();
                if let Some(versions) = mail.versions.as_mut().filter(|versions| versions.len() < MAX_STEPS) {
                    versions.extend(version.cloned());
                }
            });
        }
    }

    pub fn post_to_all(&self, write: impl Fn(&mut Mail)) {
        self.0.lock().dialogs.values().for_each(|mailbox| mailbox.post(&write));
    }

    /// Admits no more subscriptions, and tells all that there are to end.
    pub fn close(&self) {
        let subscriptions = self.subscriptions();
        self.0.lock().closed_with = Some(subscriptions);
        self.post_to_all(|mail| mail.is_closing = true);
    }
}

impl Registration {
    /// Makes it a subscription, within the limits. A server is not held to a user's.
    pub fn admit(&mut self, subscriber: &Identity, is_user: bool, limits: &Limits) -> Result<(), Reply> {
        let mut tables = self.registry.0.lock();
        let most = limits.subscriptions_per_user;
        if tables.closed_with.is_some() {
            return Err(Reply::unavailable("the gateway is stopping"));
        } else if tables.subscriptions >= limits.subscriptions {
            return Err(Reply::unavailable("the gateway has too many subscriptions"));
        } else if is_user && tables.per_user.get(subscriber).is_some_and(|count| *count >= most) {
            // `Retry-After` tells a partner's proxy that no right is lost.
            return Err(Reply::new(403, format!("a user can have at most {most} subscriptions"))
                .with("Retry-After", "5"));
        }
        tables.change(&mut self.counted_as, CountedAs::Subscription(subscriber.clone()));
        Ok(())
    }

    /// Makes it a dialog that is only remembered, if there is room for one more.
    pub fn lie_dormant(&mut self, subscriber: &Identity, is_user: bool, limits: &Limits) -> bool {
        self.watch(Vec::new());
        let mut tables = self.registry.0.lock();
        let own = tables.dormant_per_user.get(subscriber).copied().filter(|_| is_user).unwrap_or(0);
        let has_room = tables.dormant < limits.subscriptions && own < limits.subscriptions_per_user;
        if has_room {
            tables.change(&mut self.counted_as, CountedAs::Dormant(subscriber.clone()));
        }
        has_room
    }

    pub fn is_dormant(&self) -> bool {
        matches!(self.counted_as, CountedAs::Dormant(_))
    }

    pub fn take_requests(&self) -> Vec<Incoming> {
        std::mem::take(&mut self.mailbox.open().requests)
    }

    /// Watches these topics, in place of any before.
    pub fn watch(&mut self, topics: Vec<Topic>) {
        let mut tables = self.registry.0.lock();
        for topic in &self.topics {
            shrink(&mut tables.watchers, topic, |watchers| {
                shrink(watchers, &self.tag, |mailbox| Arc::ptr_eq(mailbox, &self.mailbox));
                watchers.is_empty()
            });
        }
        for topic in &topics {
            tables.watchers.entry(topic.clone()).or_default().insert(self.tag.clone(), self.mailbox.clone());
        }
        self.topics = topics;
    }

    /// Leaves the registry, and gives the requests that were still waiting.
    pub fn withdraw(&mut self) -> Vec<Incoming> {
        self.watch(Vec::new());
        let mut tables = self.registry.0.lock();
        shrink(&mut tables.dialogs, &self.tag, |mailbox| Arc::ptr_eq(mailbox, &self.mailbox));
        tables.change(&mut self.counted_as, CountedAs::None);
        drop(tables);
        self.take_requests()
    }

    /// Leaves the registry for good.
    pub fn leave(&mut self) {
        self.withdraw().into_iter().for_each(|incoming| incoming.answer(Reply::no_dialog()));
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.leave();
    }
}

impl Tables {
    fn change(&mut self, counted_as: &mut CountedAs, new: CountedAs) {
        if let Some((all, per_user, subscriber)) = self.counts(&new) {
            *all += 1;
            *per_user.entry(subscriber.clone()).or_default() += 1;
        }
        if let Some((all, per_user, subscriber)) = self.counts(&std::mem::replace(counted_as, new)) {
            *all -= 1;
            shrink(per_user, subscriber, |count| {
                *count -= 1;
                *count == 0
            });
        }
    }

    fn counts<'a>(
        &'a mut self,
        counted_as: &'a CountedAs,
    ) -> Option<(&'a mut usize, &'a mut HashMap<Identity, usize>, &'a Identity)> {
        match counted_as {
            CountedAs::None => None,
            CountedAs::Subscription(subscriber) => {
                Some((&mut self.subscriptions, &mut self.per_user, subscriber))
            }
            CountedAs::Dormant(subscriber) => {
                Some((&mut self.dormant, &mut self.dormant_per_user, subscriber))
            }
        }
    }
}

/// Applies `take` to a value, and removes the value if that says that it is now empty.
fn shrink<K: Eq + Hash, V>(map: &mut HashMap<K, V>, key: &K, take: impl FnOnce(&mut V) -> bool) {
    if map.get_mut(key).is_some_and(take) {
        map.remove(key);
    }
}
