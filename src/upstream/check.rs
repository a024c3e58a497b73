//! Checking a server's roots on a timer, so that a link that lies idle is known to work.

use std::time::Duration;

use bytes::Bytes;
use http::header::USER_AGENT;
use http::{HeaderMap, HeaderValue, Response};
use tokio::time::{Instant, sleep};

use super::endpoint::Endpoint;
use super::health::Rank;
use super::{Call, LinkLimits, State};

pub const CHECK_AGENT: HeaderValue = HeaderValue::from_static("xcap-gateway-check");
/// How often a root that has failed is checked, while requests are kept away from it.
const RECOVERY: Duration = Duration::from_secs(1);

pub struct Check<'a> {
    /// `None` is never.
    pub interval: Option<Duration>,
    /// Whether requests avoid a root that has failed, and so would never find it recovered.
    pub is_avoided: bool,
    pub limits: &'a LinkLimits,
    pub call: &'a (dyn Fn() -> Call<'a> + Sync),
    /// The state that an answer suggests.
    pub judge: &'a (dyn Fn(&Response<Bytes>) -> State + Sync),
}

pub fn is_check(headers: &HeaderMap) -> bool {
    headers.get(USER_AGENT).is_some_and(|agent| *agent == CHECK_AGENT)
}

impl Check<'_> {
    pub(super) async fn keep_making(&self, endpoint: &Endpoint) {
        while self.interval.is_some() || self.is_avoided {
            let recovery =
                (self.is_avoided && endpoint.monitor.now().rank() == Rank::Failed).then_some(RECOVERY);
            let pause = self.interval.into_iter().chain(recovery).min();
            let last = *endpoint.last_check.lock();
            match pause.map(|pause| last.map_or(Duration::ZERO, |last| pause.saturating_sub(last.elapsed())))
            {
                Some(Duration::ZERO) => self.make(endpoint).await,
                left => sleep(left.unwrap_or(RECOVERY).min(RECOVERY)).await,
            }
        }
    }

    async fn make(&self, endpoint: &Endpoint) {
        let mut call = (self.call)();
        call.headers.insert(USER_AGENT, CHECK_AGENT);
        match endpoint.ask(&call, self.limits).await {
            Ok(response) => endpoint.monitor.note_check(&response, (self.judge)(&response)),
            Err(failure) => endpoint.note_failure(&failure.cause),
        }
        *endpoint.last_check.lock() = Some(Instant::now());
    }
}
