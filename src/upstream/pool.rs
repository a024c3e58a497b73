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

/// How long before the end of a server's own keep-alive time we stop using a connection.
const MARGIN: Duration = Duration::from_secs(1);

pub struct Pool {
    shards: Box<[Shard]>,
    has_sweeper: AtomicBool,
}

/// On a cache line of its own. Each connection has the end of its use, and the one used last is at the back.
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
            while let Some((mut connection, until)) = shard.pop() {
                if now < until && connection.is_usable() {
                    return Some(connection);
                }
            }
        }
        None
    }

    /// Keeps a connection whose last request began at `start`.
    pub fn put(self: &Arc<Self>, connection: Connection, start: Instant, keep_alive: Duration) {
        let idle = keep_alive.saturating_sub(MARGIN).max(keep_alive.min(MARGIN) / 2).min(IDLE);
        let until = connection.retires().min(start + idle);
        if let Some(shard) = self.shards_from_own().next() {
            shard.0.lock().push_back((connection, until));
        }
        if !self.has_sweeper.load(Ordering::Relaxed) && !self.has_sweeper.swap(true, Ordering::Relaxed) {
            tokio::spawn(sweep(Arc::downgrade(self)));
        }
    }

    pub fn clear(&self) {
        self.shards.iter().for_each(|shard| shard.0.lock().clear());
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

/// Closes connections that have been idle too long, until the pool is empty or gone.
async fn sweep(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(IDLE / 5).await;
        let Some(pool) = pool.upgrade() else { return };
        // First, so that a connection that is put in after our look starts another sweeper.
        pool.has_sweeper.store(false, Ordering::Relaxed);
        let mut is_empty = true;
        for shard in &pool.shards {
            let mut idle = shard.0.lock();
            idle.retain(|(_, until)| Instant::now() < *until);
            is_empty &= idle.is_empty();
        }
        if is_empty || pool.has_sweeper.swap(true, Ordering::Relaxed) {
            return;
        }
    }
}
