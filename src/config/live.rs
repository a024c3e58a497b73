//! The configuration in force.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::watch;

use super::Snapshot;

/// Work takes one snapshot from here and keeps it to its end, so it never sees half a reload.
#[derive(Debug)]
pub struct Live {
    current: ArcSwap<Snapshot>,
    reloads: watch::Sender<()>,
}

impl Live {
    pub fn new(snapshot: Snapshot) -> Arc<Self> {
        Arc::new(Self { current: ArcSwap::from_pointee(snapshot), reloads: watch::Sender::default() })
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.current.load_full()
    }

    pub fn replace(&self, snapshot: Snapshot) {
        self.current.store(Arc::new(snapshot));
        self.reloads.send_replace(());
    }

    /// It changes with each reload.
    pub fn reloads(&self) -> watch::Receiver<()> {
        self.reloads.subscribe()
    }
}
