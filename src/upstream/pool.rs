//! Idle connections to one server, in a list for each thread so that threads do not contend.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::connection::Connection;

/// Shorter than the keep-alive time of common servers and of our own listeners, so that it is usually we who close.
const IDLE: Duration = Duration::from_secs(25);

pub struct Pool {
    shards: Box<[Shard]>,
    has_sweeper: AtomicBool,
}

/// On a cache line of its own. The connection used last is at the back.
#[repr(align(128))]
#[derive(Default)]
struct Shard(Mutex<VecDeque<(Connection, Instant)>>);

impl Pool {
    pub fn new() -> Arc<Self> {
        static CORES: LazyLock<usize> =
            LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
        Arc::new(Self {
            shards: (0..*CORES).map(|_| Shard::default()).collect(),
            has_sweeper: AtomicBool::new(false),
        })
    }

    /// A connection that looks alive: this thread's if it has one, else another's.
    pub fn take(&self, now: Instant) -> Option<Connection> {
        for shard in self.shards_from_own() {
            while let Some((mut connection, since)) = shard.pop() {
                if now - since < IDLE && connection.is_usable() {
                    return Some(connection);
                }
            }
        }
        None
    }

    pub fn put(self: &Arc<Self>, connection: Connection, now: Instant) {
        if let Some(shard) = self.shards_from_own().next() {
            shard.0.lock().push_back((connection, now));
        }
        if !self.has_sweeper.load(Ordering::Relaxed) && !self.has_sweeper.swap(true, Ordering::Relaxed) {
            tokio::spawn(sweep(Arc::downgrade(self)));
        }
    }

    fn shards_from_own(&self) -> impl Iterator<Item = &Shard> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static THREAD: usize = THREADS.fetch_add(1, Ordering::Relaxed));
        let (before, from_own) = self.shards.split_at(THREAD.with(|thread| thread % self.shards.len()));
        from_own.iter().chain(before)
    }
}

impl Shard {
    fn pop(&self) -> Option<(Connection, Instant)> {
        self.0.lock().pop_back()
    }
}

/// Closes connections that have been idle too long, for as long as the pool lives.
async fn sweep(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(IDLE / 5).await;
        let Some(pool) = pool.upgrade() else { return };
        for shard in &pool.shards {
            shard.0.lock().retain(|(_, since)| since.elapsed() < IDLE);
        }
    }
}
