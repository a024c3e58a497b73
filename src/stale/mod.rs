//! Reads that go on through an outage, for operators who ask for that with `stale_for`.

mod answers;

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

pub use answers::{Answers, LastAnswers, Question, Terms};

use crate::format::clock::Timestamp;

/// How many reads were answered from memory, and when the last was.
#[derive(Debug, Default)]
pub struct StaleReads {
    count: AtomicU64,
    last: AtomicI64,
}

impl StaleReads {
    pub fn add(&self) {
        self.last.store(Timestamp::now().0, Ordering::Relaxed);
        self.count.fetch_add(1, Ordering::Relaxed);
    }

    pub fn count(&self) -> u64 {
        self.count.load(Ordering::Relaxed)
    }

    pub fn last(&self) -> Option<Timestamp> {
        (self.count() > 0).then(|| Timestamp(self.last.load(Ordering::Relaxed)))
    }
}
