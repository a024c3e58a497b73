//! A MIKEY message begins one dialog, and never a second.

use std::time::Duration;

use foldhash::HashSet;
use parking_lot::Mutex;
use quick_cache::sync::Cache;

use super::{Opened, Privacy};
use crate::format::clock::Timestamp;
use crate::hiding::Flaw;
use crate::store::Store;

/// How far a message's time may be from ours.
pub const SKEW: Duration = Duration::from_mins(5);
const STORE_PATIENCE: Duration = Duration::from_secs(1);
const MESSAGES_KEPT: usize = 100_000;

/// The messages that have begun a dialog lately, and so may begin no other.
pub struct Replays {
    seen: Cache<String, ()>,
    /// Those that are being opened. Copies of one must not take all the places of its signer.
    opening: Mutex<HashSet<String>>,
    store: Option<Store>,
}

pub(super) struct Opening<'a>(&'a Replays, String);

impl Drop for Opening<'_> {
    fn drop(&mut self) {
        self.0.opening.lock().remove(&self.1);
    }
}

impl Replays {
    pub fn new(store: Option<Store>) -> Self {
        Self { seen: Cache::new(MESSAGES_KEPT), opening: Mutex::default(), store }
    }

    pub(super) fn has_seen(&self, digest: &str) -> bool {
        self.seen.contains_key(digest)
    }

    /// `None` if a copy of the message is being opened.
    pub(super) fn begin_opening(&self, digest: &str) -> Option<Opening<'_>> {
        let is_first = self.opening.lock().insert(digest.into());
        is_first.then(|| Opening(self, digest.into()))
    }

    /// Gives the privacy of a body, and marks the message of a new CSK as used, unless it has been. The
    /// store knows of other nodes and of earlier processes. While it is down, this node's memory must do.
    pub async fn use_up(&self, opened: Opened) -> Result<Option<Box<Privacy>>, Flaw> {
        let Some(privacy) = opened.privacy.as_ref().filter(|_| opened.is_new) else {
            return Ok(opened.privacy);
        };
        let mut is_first = false;
        let _ = self.seen.get_or_insert_with(&privacy.message, || {
            is_first = true;
            Ok::<_, ()>(())
        });
        if let Some(store) = self.store.as_ref().filter(|store| is_first && !store.is_down()) {
            let using = store.use_message(privacy.message.clone(), Timestamp::now() + 2 * SKEW + SKEW / 5);
            is_first = !matches!(tokio::time::timeout(STORE_PATIENCE, using).await, Ok(Ok(false)));
        }
        is_first.then_some(opened.privacy).ok_or_else(replayed)
    }
}

pub fn replayed() -> Flaw {
    Flaw::integrity("the MIKEY message has been used before")
}
