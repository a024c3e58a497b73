//! Request rates by name, in fixed memory and without locks.
//!
//! A cell holds the time by which its requests would have been sent at the permitted rate (the
//! generic cell rate algorithm), and a second's worth may come at once. A name has two cells and is
//! refused only if both are spent, so sharing one with a noisy neighbour costs it nothing.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

const SECOND: u64 = 1_000_000_000;

pub struct Rates {
    cells: Box<[AtomicU64]>,
    hasher: foldhash::quality::RandomState,
    origin: Instant,
}

impl Rates {
    /// Counts a request, unless `name` is over its rate.
    pub fn allow(&self, name: &str, per_second: usize, now: Instant) -> bool {
        let now = u64::try_from(now.duration_since(self.origin).as_nanos()).unwrap_or(u64::MAX - 2 * SECOND);
        let interval = SECOND / per_second as u64;
        let [a, b, c, d, ..] = self.hasher.hash_one(name).to_le_bytes();
        let spend = |index: [u8; 2]| {
            let next = |due: u64| Some(due.max(now) + interval).filter(|next| *next <= now + SECOND);
            self.cells
                .get(usize::from(u16::from_le_bytes(index)))
                .is_some_and(|cell| cell.try_update(Relaxed, Relaxed, next).is_ok())
        };
        spend([a, b]) | spend([c, d])
    }
}

impl Default for Rates {
    fn default() -> Self {
        Self {
            cells: (0..=u16::MAX).map(|_| AtomicU64::new(0)).collect(),
            hasher: foldhash::quality::RandomState::default(),
            origin: Instant::now(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_burst_is_one_second_of_the_rate_and_refills_evenly() {
        let rates = Rates::default();
        let allowed = |name, after| {
            (0..100).filter(|_| rates.allow(name, 10, rates.origin + Duration::from_millis(after))).count()
        };
        assert_eq!(
            [allowed("a", 0), allowed("b", 0), allowed("a", 300), allowed("a", 60_000)],
            [10, 10, 3, 10]
        );
    }
}
