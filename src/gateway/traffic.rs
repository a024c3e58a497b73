//! Counts and latencies of requests. Every label comes from a fixed list or from the configuration,
//! so no client can make the tables grow.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::Histogram;

use super::exchange::Exchange;
use crate::group::rights::Role;

const BUCKETS: [f64; 11] = [0.000_25, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 5.0, 10.0];

#[derive(Default)]
pub struct Traffic {
    tallies: RwLock<HashMap<Kind, Tally>>,
    refusals: Mutex<BTreeMap<&'static str, u64>>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Kind {
    pub destination: Target,
    /// The partner that it went to, or else the one that it came from.
    pub partner: Option<Arc<str>>,
    pub outcome: Class,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Target {
    Cms,
    Nowhere,
    Partner,
    Store,
    Upstream,
}

/// The class of a response's status.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Class {
    /// The client hung up first.
    Abandoned,
    ClientError,
    ServerError,
    Success,
}

impl Target {
    pub fn label(self) -> &'static str {
        match self {
            Self::Cms => "cms",
            Self::Nowhere => "none",
            Self::Partner => "partner",
            Self::Store => "store",
            Self::Upstream => "upstream",
        }
    }
}

impl Class {
    pub fn label(self) -> &'static str {
        match self {
            Self::Abandoned => "abandoned",
            Self::ClientError => "client_error",
            Self::ServerError => "server_error",
            Self::Success => "success",
        }
    }
}

/// Clones count together.
#[derive(Debug, Clone)]
pub struct Tally {
    pub requests: Counter,
    pub latencies: Histogram,
}

impl Traffic {
    pub fn record(&self, exchange: &Exchange) {
        // A partner's checks would make an idle link look busy.
        if exchange.findings.sender.as_ref().is_some_and(|sender| sender.role == Role::Gms)
            && exchange.is_check
        {
            return;
        }
        let from = || {
            exchange
                .findings
                .sender
                .as_ref()
                .filter(|sender| sender.partner().is_some())?
                .via
                .as_ref()
                .map(|peer| peer.name.clone())
        };
        let kind = Kind {
            destination: exchange.findings.target(),
            partner: exchange.findings.partner().cloned().or_else(from),
            outcome: match exchange.findings.ending.as_ref().map(|ending| ending.status.as_u16()) {
                None => Class::Abandoned,
                Some(..400) => Class::Success,
                Some(400..500) => Class::ClientError,
                Some(_) => Class::ServerError,
            },
        };
        let seconds = exchange.started.elapsed().as_secs_f64();
        let add = |tally: &Tally| {
            tally.requests.inc();
            tally.latencies.observe(seconds);
        };
        let is_known = self.tallies.read().get(&kind).map(add).is_some();
        if !is_known {
            add(self.tallies.write().entry(kind).or_insert_with(|| Tally {
                requests: Counter::default(),
                latencies: Histogram::new(BUCKETS),
            }));
        }
        if let Some(reason) = exchange.findings.ending.as_ref().and_then(|ending| ending.refusal) {
            *self.refusals.lock().entry(reason).or_default() += 1;
        }
    }

    pub fn tallies(&self) -> BTreeMap<Kind, Tally> {
        self.tallies.read().clone().into_iter().collect()
    }

    pub fn refusals(&self) -> BTreeMap<&'static str, u64> {
        self.refusals.lock().clone()
    }
}
