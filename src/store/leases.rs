//! Locks that hold across the nodes and commands that share a store.
//!
//! A holder counts its row up while it lives. Whoever sees the same count for a whole `LIFETIME` takes
//! the row over, so no clock is compared with another machine's.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::sql::{Parameter, text};
use super::{Store, StoreError};
use crate::xcap::ETag;

const LIFETIME: Duration = Duration::from_secs(5);
const RENEWAL: Duration = Duration::from_secs(1);

const TAKE: &str = "INSERT INTO leases VALUES ($1, $2, 0) ON CONFLICT (name) DO NOTHING";
const HOLDER: &str = "SELECT '', name, holder, '', '', renewals, '' FROM leases WHERE name = $1";
const TAKE_OVER: &str =
    "UPDATE leases SET holder = $1, renewals = 0 WHERE name = $2 AND holder = $3 AND renewals = $4";
const RENEW: &str = "UPDATE leases SET renewals = renewals + 1 WHERE name = $1 AND holder = $2";
const END: &str = "DELETE FROM leases WHERE name = $1 AND holder = $2";

pub struct Lease {
    row: Holding,
    /// When the last statement that has confirmed it was sent.
    confirmed: Arc<Mutex<Instant>>,
    _renewing: AbortOnDropHandle<()>,
}

#[derive(Clone)]
struct Holding {
    store: Store,
    name: String,
    holder: String,
}

impl Store {
    /// Waits for the lease on a name, for as long as it is polled.
    pub async fn lease(&self, name: &str) -> Result<Lease, StoreError> {
        let row = Holding { store: self.clone(), name: name.into(), holder: ETag::fresh().to_string() };
        // The other holder and its count, and since when they have been the same.
        let mut watched: Option<((String, i64), Instant)> = None;
        loop {
            let sent = Instant::now();
            let is_taken = match self.backend.query((HOLDER, vec![text(name)])).await?.pop() {
                None => row.run(TAKE).await?,
                Some(other) => match &watched {
                    Some((seen, since)) if (&seen.0, seen.1) == (&other.etag, other.number) => {
                        since.elapsed() >= LIFETIME && row.take_over(&other.etag, other.number).await?
                    }
                    _ => {
                        watched = Some(((other.etag, other.number), Instant::now()));
                        false
                    }
                },
            };
            if is_taken {
                return Ok(Lease::new(row, sent));
            }
            sleep(Duration::from_millis(fastrand::u64(2..20))).await;
        }
    }
}

impl Holding {
    async fn run(&self, sql: &'static str) -> Result<bool, StoreError> {
        let statement = (sql, vec![text(&self.name), text(&self.holder)]);
        Ok(self.store.backend.execute(vec![statement]).await? == [true])
    }

    async fn take_over(&self, holder: &str, renewals: i64) -> Result<bool, StoreError> {
        let parameters =
            vec![text(&self.holder), text(&self.name), text(holder), Parameter::Integer(renewals)];
        Ok(self.store.backend.execute(vec![(TAKE_OVER, parameters)]).await? == [true])
    }

    async fn keep_renewing(self, confirmed: Arc<Mutex<Instant>>) {
        loop {
            sleep(RENEWAL).await;
            let sent = Instant::now();
            if let Ok(true) = self.run(RENEW).await {
                *confirmed.lock() = sent;
            }
        }
    }
}

impl Lease {
    fn new(row: Holding, taken: Instant) -> Self {
        let confirmed = Arc::new(Mutex::new(taken));
        let renewing = tokio::spawn(row.clone().keep_renewing(confirmed.clone()));
        Self { row, confirmed, _renewing: AbortOnDropHandle::new(renewing) }
    }

    /// Whether nobody can have taken it over, or will before a request that is sent now has arrived.
    pub fn is_valid(&self) -> bool {
        self.confirmed.lock().elapsed() + RENEWAL < LIFETIME
    }

    /// If this fails, the next holder waits for it to run out.
    pub async fn end(self) {
        let _ = self.row.run(END).await;
    }
}
