//! The lock that makes writes to one fronted group take turns, as the GMS may not keep them apart itself.
//!
//! Within a process each group has a queue. Between processes it depends on what they share:
//!
//! - With PostgreSQL, the group has a lock in the store, which holds for every node and command.
//! - Otherwise there is one server. It shares a lock on a folder among its writes, and a command takes
//!   that lock alone. This needs no disk space and no right to write, and ends with a process that dies.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Mutex as Queue, OwnedMutexGuard};

use super::Fronted;
use crate::bounds::throttle::Throttle;
use crate::gms::Request;
use crate::store::{Lease, Store};
use crate::xcap::refusal::Refusal;

const BUSY: Refusal = Refusal::Overloaded("other writes to this group are taking too long");
const RETRY_PAUSE: Duration = Duration::from_millis(5);

/// The writes that wait for each group in this process.
#[derive(Default)]
pub struct Queues(Mutex<HashMap<String, Weak<Queue<()>>>>);

impl Queues {
    fn of(&self, name: &str) -> Arc<Queue<()>> {
        let mut queues = self.0.lock();
        if let Some(queue) = queues.get(name).and_then(Weak::upgrade) {
            return queue;
        }
        queues.retain(|_, queue| queue.strong_count() > 0);
        let queue = Arc::default();
        queues.insert(name.into(), Arc::downgrade(&queue));
        queue
    }
}

/// One write's hold on at most one group. Dropping it lets go too, but other nodes then wait for its lease to end.
#[derive(Default)]
pub struct WriteLock {
    held: Option<Held>,
    has_sent: bool,
    /// How much longer the lock is kept after the write has ended.
    lingers: Option<Duration>,
}

struct Held {
    name: String,
    is_command: bool,
    lease: Option<Lease>,
    folder: Option<File>,
    _in_process: OwnedMutexGuard<()>,
}

impl WriteLock {
    /// Takes the lock of the group that has this ID, or else this address, for the sender of a request.
    pub async fn take(
        &mut self,
        fronted: &Fronted<'_>,
        request: &Request,
        name: &str,
    ) -> Result<(), Refusal> {
        // Never two at once, so no two writes can wait for each other.
        self.release().await;
        let is_command = request.sender.as_ref().is_some_and(|sender| sender.command.is_some());
        let taking = async {
            let in_process = fronted.gms.write_queues.of(name).lock_owned().await;
            let mut held =
                Held { name: name.into(), is_command, lease: None, folder: None, _in_process: in_process };
            match (fronted.store, &fronted.snapshot.fronted) {
                (Some(store), _) if store.is_shared() => held.lease = Some(store.lease(name).await?),
                (store, Some(settings)) => {
                    let folder = store.and_then(Store::folder).or(settings.file.parent());
                    held.folder = lock_folder(folder, &settings.file, is_command).await;
                }
                (_, None) => {}
            }
            Ok::<_, Refusal>(held)
        };
        let timeout = 2 * fronted.snapshot.limits.link.timeout;
        self.held = Some(tokio::time::timeout(timeout, taking).await.map_err(|_| BUSY)??);
        Ok(())
    }

    pub fn is_taken(&self) -> bool {
        self.held.is_some()
    }

    pub fn is_for(&self, name: &str) -> bool {
        self.held.as_ref().is_some_and(|held| held.name == name)
    }

    /// Refuses to go on if another node may have taken the lock over, as when this one has been frozen.
    pub fn begin_sending(&mut self) -> Result<(), Refusal> {
        let lease = self.held.as_ref().and_then(|held| held.lease.as_ref());
        if lease.is_some_and(|lease| !lease.is_valid()) {
            return Err(Refusal::StoreUnavailable);
        }
        self.has_sent = true;
        Ok(())
    }

    /// Whether a write may have reached the GMS.
    pub fn has_sent(&self) -> bool {
        self.has_sent
    }

    /// For a write that got no answer in time. If the GMS made it late, it would undo the next one.
    pub fn keep_for(&mut self, longer: Duration) {
        self.lingers = Some(longer);
    }

    pub async fn release(&mut self) {
        let Some(held) = self.held.take() else { return };
        let Some(longer) = self.lingers.take() else { return held.end().await };
        let is_command = held.is_command;
        let ending = async move {
            tokio::time::sleep(longer).await;
            held.end().await;
        };
        // A command's lock would end with its process.
        if is_command {
            ending.await;
        } else {
            tokio::spawn(ending);
        }
    }
}

impl Held {
    async fn end(mut self) {
        if let Some(lease) = self.lease.take() {
            lease.end().await;
        }
    }
}

/// Everybody passes the `gate` first. A command keeps it while it waits for the folder, so that the
/// server's writes cannot keep it out by overlapping.
async fn lock_folder(folder: Option<&Path>, gate: &Path, is_alone: bool) -> Option<File> {
    let folder = folder.filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let _gate = lock_file(gate, is_alone).await;
    lock_file(folder, is_alone).await
}

/// `None` where the file system has no such locks. A write is better made without one than not at all.
async fn lock_file(path: &Path, is_alone: bool) -> Option<File> {
    static THROTTLE: Throttle = Throttle::new(1);
    let locking = async {
        let file = File::open(path)?;
        loop {
            match if is_alone { file.try_lock() } else { file.try_lock_shared() } {
                Ok(()) => return Ok(file),
                Err(TryLockError::WouldBlock) => tokio::time::sleep(RETRY_PAUSE).await,
                Err(TryLockError::Error(cause)) => return Err(cause),
            }
        }
    };
    let locked = locking.await;
    if let Err(cause) = &locked
        && THROTTLE.allows(())
    {
        let path = path.display();
        tracing::warn!(%path, %cause, "cannot take a lock, so commands and requests may write a fronted group at once");
    }
    locked.ok()
}
