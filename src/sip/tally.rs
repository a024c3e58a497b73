//! How a role's requests have been answered, for the status and the metrics.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::Serialize;

use super::message::Reply;
use super::transport::Incoming;
use crate::bounds::throttle::Throttle;
use crate::group::Identity;

#[derive(Default)]
pub struct Tally(Mutex<BTreeMap<Outcome, u64>>);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Outcome {
    pub method: String,
    pub status: u16,
    /// The code of the MCPTT warning.
    pub warning: Option<u16>,
}

#[derive(Serialize)]
pub struct Answers {
    #[serde(flatten)]
    pub outcome: Outcome,
    pub count: u64,
}

impl Tally {
    /// Answers a request for the service at `psi`.
    pub fn answer(&self, incoming: Incoming, psi: &Identity, reply: Reply) {
        static THROTTLE: Throttle = Throttle::new(10);
        let outcome = Outcome {
            method: incoming.request.method.name().into(),
            status: reply.status,
            warning: reply.code(),
        };
        if reply.status >= 400 && !reply.reason.is_empty() && THROTTLE.allows(&reply.reason) {
            let (client, Outcome { method, status, warning }) = (incoming.flow.remote(), &outcome);
            tracing::info!(%client, method, status, warning, cause = ?reply.reason, "refused a SIP request");
        }
        *self.0.lock().entry(outcome).or_default() += 1;
        incoming.answer(reply.by(psi));
    }

    pub fn answers(&self) -> Vec<Answers> {
        self.0
            .lock()
            .iter()
            .map(|(outcome, count)| Answers { outcome: outcome.clone(), count: *count })
            .collect()
    }
}
