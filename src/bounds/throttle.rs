//! Keeps what others can make us log within bounds.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const PERIOD: Duration = Duration::from_secs(10);

/// In each period it lets a few lines through.
#[derive(Debug)]
pub struct Throttle {
    most: usize,
    /// When the period began, and what has been said in it.
    period: Mutex<(Option<Instant>, Vec<u64>)>,
}

impl Throttle {
    pub const fn new(most: usize) -> Self {
        Self { most, period: Mutex::new((None, Vec::new())) }
    }

    /// Whether to log a line about this `subject`. Each is logged once in a period.
    pub fn allows(&self, subject: impl Hash) -> bool {
        let mut hasher = DefaultHasher::new();
        subject.hash(&mut hasher);
        let (start, said) = &mut *self.period.lock();
        if start.is_none_or(|start| start.elapsed() > PERIOD) {
            (*start, *said) = (Some(Instant::now()), Vec::new());
        }
        let is_allowed = said.len() < self.most && !said.contains(&hasher.finish());
        said.extend(is_allowed.then(|| hasher.finish()));
        is_allowed
    }
}
