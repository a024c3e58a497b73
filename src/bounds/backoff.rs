//! Waiting after a write has lost a race, so that the writers do not meet again.

use std::time::Duration;

/// How often a write is tried. The pauses add up to about five seconds.
pub const ATTEMPTS: u64 = 200;

pub async fn pause(attempt: u64) {
    tokio::time::sleep(Duration::from_micros(fastrand::u64(..=attempt * 500))).await;
}
