//! The notifier (RFC 6665): of documents (RFC 5875, TS 24.481 6.3.13), and of bindings (RFC 4354).
//!
//! Each subscription is one task, and so is each back-end subscription: one that we hold at a
//! partner on a subscriber's behalf.

mod backend;
pub mod body;
mod changes;
mod entry;
mod follower;
mod fronted;
mod keeper;
mod keys;
mod memberships;
mod package;
mod patches;
mod registry;
mod resolve;
mod resource_list;
mod sources;
mod subscriber;
mod subscription;
mod takeover;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;

pub use keys::element as key_element;
pub use package::Package;

use super::message::{Method, mime};
use super::privacy::Replays;
use super::transport::{Incoming, Transport};
use crate::config::Live;
use crate::gms::Gms;
use crate::mcptt::info;
use crate::store::Store;
use crate::xcap::diff;
use backend::Remotes;
use keeper::Keeper;
use keys::Relays;
use patches::Patches;
use registry::Registry;
use subscription::Endings;

pub const EVENT: &str = "xcap-diff";
/// A parameter of ours in `Subscription-State`. It tells a partner's proxy that what a full state has
/// left out so far may still exist.
const INCOMPLETE: &str = "incomplete";
/// The media types of the bodies that it reads.
pub const ACCEPTED: [&str; 4] = [body::RESOURCE_LISTS, info::MEDIA_TYPE, mime::MULTIPART, diff::MEDIA_TYPE];
/// How long subscribers get to acknowledge the end of their subscriptions on shutdown.
const FAREWELL: Duration = Duration::from_secs(3);

pub struct Notifier {
    live: Arc<Live>,
    gms: Gms,
    transport: Arc<Transport>,
    registry: Arc<Registry>,
    /// `None` unless subscriptions are kept.
    keeper: Option<Arc<Keeper>>,
    patches: Patches,
    /// Spreads a burst of notifications, whose answers would otherwise overflow our socket.
    datagrams: Semaphore,
    /// Keeps subscriptions that wake together from taking all of a shared database from HTTP.
    store_readers: Semaphore,
    /// Likewise for the fronted GMS.
    fronted_readers: Semaphore,
    remotes: Remotes,
    relays: Relays,
    replays: Arc<Replays>,
    endings: Endings,
    failed_notifications: AtomicU64,
    dialogs: TaskTracker,
}

impl Notifier {
    pub fn start(live: Arc<Live>, gms: Gms, transport: Arc<Transport>, replays: Arc<Replays>) -> Arc<Self> {
        let registry = Arc::<Registry>::default();
        transport.spawn(changes::follow_configuration(live.clone(), registry.clone()));
        if let Some(store) = gms.store() {
            transport.spawn(changes::follow_store(
                gms.clone(),
                store.clone(),
                store.events(),
                registry.clone(),
            ));
        }
        let is_shared = gms.store().is_some_and(Store::is_shared);
        let store = gms.store().filter(|_| live.snapshot().startup.sip.keeps_subscriptions);
        let keeper = store.map(|store| Keeper::new(store.clone(), registry.clone(), transport.listeners()));
        let notifier = Arc::new(Self {
            keeper,
            relays: Relays::default(),
            replays,
            store_readers: Semaphore::new(if is_shared { 8 } else { Semaphore::MAX_PERMITS }),
            live,
            gms,
            transport,
            registry,
            patches: Patches::default(),
            datagrams: Semaphore::new(64),
            fronted_readers: Semaphore::new(16),
            remotes: Remotes::default(),
            endings: Endings::default(),
            failed_notifications: AtomicU64::new(0),
            dialogs: TaskTracker::new(),
        });
        if let Some(keeper) = &notifier.keeper {
            notifier.transport.spawn(keeper.clone().run());
            notifier.transport.spawn(takeover::adopt_orphans(notifier.clone(), keeper.clone()));
        }
        notifier
    }

    pub fn subscriptions(&self) -> usize {
        self.registry.subscriptions()
    }

    pub fn ended(&self) -> BTreeMap<&'static str, u64> {
        self.endings.by_reason()
    }

    pub fn failed_notifications(&self) -> u64 {
        self.failed_notifications.load(Relaxed)
    }

    /// Leaves the kept subscriptions to the next process, and tells other subscribers when to come back.
    pub async fn shutdown(&self) {
        let sending = Duration::from_millis(self.subscriptions() as u64 / 4);
        OptionFuture::from(self.keeper.as_deref().map(Keeper::flush)).await;
        self.registry.close();
        self.dialogs.close();
        let _ = tokio::time::timeout(sending + FAREWELL, self.dialogs.wait()).await;
        OptionFuture::from(self.keeper.as_deref().map(Keeper::close)).await;
    }

    /// Answers a SUBSCRIBE or a NOTIFY.
    pub async fn handle(self: &Arc<Self>, incoming: Incoming) {
        let request = &incoming.request;
        let package = match Package::of(request, &self.live.snapshot()) {
            Ok(package) => package,
            Err(reply) => return incoming.answer(reply),
        };
        match (&request.method, request.headers.tag("To"), &self.keeper) {
            (Method::Subscribe, None, _) => subscription::subscribe(self.clone(), package, incoming).await,
            (Method::Subscribe, Some(tag), Some(keeper)) if !self.registry.has(tag) => {
                match takeover::adopt_for(self, keeper, &incoming, tag).await {
                    Ok(()) => self.registry.deliver(incoming),
                    Err(reply) => incoming.answer(reply),
                }
            }
            _ => self.registry.deliver(incoming),
        }
    }

    /// Takes back a request that was waiting for a subscription which no longer runs here.
    fn handle_again(self: &Arc<Self>, incoming: Incoming) {
        let notifier = self.clone();
        self.transport.spawn(async move { notifier.handle(incoming).await });
    }
}
