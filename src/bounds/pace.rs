//! Spreads work that many want done at once over time.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// It gives out turns at a steady rate, in the order in which they are asked for.
#[derive(Debug, Default)]
pub struct Pace {
    next: Mutex<Option<Instant>>,
}

impl Pace {
    /// When the caller's turn is.
    pub fn turn(&self, per_second: usize) -> Instant {
        let (mut next, now) = (self.next.lock(), Instant::now());
        let turn = next.map_or(now, |next| next.max(now));
        *next = Some(turn + Duration::from_secs(1) / per_second.max(1).try_into().unwrap_or(u32::MAX));
        turn
    }
}
