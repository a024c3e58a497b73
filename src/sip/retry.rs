//! When a request that failed is tried again.

use std::time::Duration;

use tokio::time::Instant;

const FIRST: Duration = Duration::from_millis(500);
const LONGEST: Duration = Duration::from_secs(8);
/// A far end is not believed if it asks for more.
const LONGEST_ASKED: Duration = Duration::from_hours(1);

/// The failures in a row of one piece of work.
#[derive(Default)]
pub struct Retries {
    count: u32,
    since: Option<Instant>,
}

impl Retries {
    /// Notes a failure, and says when to try again: never before the far end has `asked`, and spread
    /// out, so that one that comes back is not met by everybody at once.
    pub fn after_failure(&mut self, asked: Option<Duration>) -> Instant {
        let pause = (FIRST * (1 << self.count.min(8))).min(LONGEST);
        self.count = self.count.saturating_add(1);
        self.since.get_or_insert_with(Instant::now);
        heeding(asked) + spread(pause)
    }

    /// For how long it has been failing, if it is.
    pub fn age(&self) -> Option<Duration> {
        self.since.map(|since| since.elapsed())
    }
}

/// The end of a pause that a far end has `asked` for.
pub fn heeding(asked: Option<Duration>) -> Instant {
    Instant::now() + asked.unwrap_or_default().min(LONGEST_ASKED)
}

/// Between half of a pause and all of it.
pub fn spread(pause: Duration) -> Duration {
    pause.mul_f32(0.5 + fastrand::f32() / 2.0)
}

/// Whether a response says that a subscription is over (RFC 6665 sections 4.1.2.2 and 4.2.2).
pub fn ends_subscription(status: u16) -> bool {
    matches!(status, 404 | 405 | 410 | 416 | 480..=485 | 489 | 501 | 604)
}
