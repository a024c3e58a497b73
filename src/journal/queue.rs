//! Each log's lines wait for a thread of their own, so that a pipe that nobody reads, or a disk that
//! hangs, holds up no request for long. What does not fit in the queue is dropped and counted.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Sink;
use crate::bounds::throttle::Throttle;

const BACKLOG_BYTES: usize = 4 << 20;
/// A thread without work ends after this.
const IDLE: Duration = Duration::from_secs(2);

/// Nobody waits for it.
pub static ACCESS: Log = Log::new("access", Duration::ZERO);
/// A change is acknowledged when it is written.
pub static AUDIT: Log = Log::new("audit", Duration::from_secs(1));
/// Its writer waits too, so that a crash loses no line.
static MAIN: Log = Log::new("main", Duration::from_millis(100));
pub static ALL: [&Log; 3] = [&ACCESS, &AUDIT, &MAIN];

pub struct Log {
    pub name: &'static str,
    /// How long a writer waits for its lines. It does not wait at all for a write that has taken longer.
    patience: Duration,
    queue: Mutex<Queue>,
    has_work: Condvar,
    has_written: Condvar,
    dropped: AtomicU64,
}

struct Queue {
    waiting: Vec<(Sink, Vec<u8>)>,
    bytes: usize,
    /// How many appends have been queued, and how many of them are done.
    counts: (u64, u64),
    writing_since: Option<Instant>,
    has_thread: bool,
}

impl Log {
    const fn new(name: &'static str, patience: Duration) -> Self {
        let queue =
            Queue { waiting: Vec::new(), bytes: 0, counts: (0, 0), writing_since: None, has_thread: false };
        Self {
            name,
            patience,
            queue: Mutex::new(queue),
            has_work: Condvar::new(),
            has_written: Condvar::new(),
            dropped: AtomicU64::new(0),
        }
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.load(Ordering::Relaxed)
    }

    /// Appends whole lines. It blocks for at most the log's patience.
    pub fn append(&'static self, sink: &Sink, lines: &[u8]) {
        let mut queue = self.queue.lock();
        let thread =
            || std::thread::Builder::new().name(format!("{}-log", self.name)).spawn(|| self.write_all());
        queue.has_thread = queue.has_thread || thread().is_ok();
        if queue.bytes > BACKLOG_BYTES {
            drop(queue);
            return self.lose(lines, &"it is too far behind");
        }
        match queue.waiting.last_mut() {
            Some((last, batch)) if last == sink => batch.extend_from_slice(lines),
            _ => queue.waiting.push((sink.clone(), lines.into())),
        }
        (queue.bytes, queue.counts.0) = (queue.bytes + lines.len(), queue.counts.0 + 1);
        self.has_work.notify_one();
        if !self.patience.is_zero() {
            self.wait(&mut queue, self.patience);
        }
    }

    /// Until all that is queued now is written, or one write has taken `patience`.
    fn wait(&self, queue: &mut MutexGuard<'_, Queue>, patience: Duration) {
        let (wanted, deadline) =
            (queue.counts.0, queue.writing_since.unwrap_or_else(Instant::now) + patience);
        self.has_written.wait_while_until(queue, |queue| queue.counts.1 < wanted, deadline);
    }

    fn write_all(&self) {
        let mut queue = self.queue.lock();
        loop {
            self.has_work.wait_while_for(&mut queue, |queue| queue.waiting.is_empty(), IDLE);
            if queue.waiting.is_empty() {
                queue.has_thread = false;
                return;
            }
            let (batches, count) = (std::mem::take(&mut queue.waiting), queue.counts.0);
            (queue.bytes, queue.writing_since) = (0, Some(Instant::now()));
            MutexGuard::unlocked(&mut queue, || {
                for (sink, lines) in batches {
                    sink.write(&lines).unwrap_or_else(|cause| self.lose(&lines, &cause));
                }
            });
            (queue.counts.1, queue.writing_since) = (count, None);
            self.has_written.notify_all();
        }
    }

    fn lose(&self, lines: &[u8], cause: &dyn std::fmt::Display) {
        static THROTTLE: Throttle = Throttle::new(2);
        self.dropped.fetch_add(memchr::memchr_iter(b'\n', lines).count() as u64, Ordering::Relaxed);
        if !std::ptr::eq(self, &raw const MAIN) && THROTTLE.allows(self.name) {
            tracing::error!(log = self.name, %cause, "cannot write a log");
        }
    }
}

/// Blocks until every log is written, unless it hangs.
pub fn flush() {
    for log in ALL {
        log.wait(&mut log.queue.lock(), IDLE);
    }
}

/// Standard error, for whole lines.
pub struct MainLog;

impl io::Write for MainLog {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        MAIN.append(&Sink::Stderr, lines);
        Ok(lines.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
