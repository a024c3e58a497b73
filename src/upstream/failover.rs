//! One call, at a server with several roots.
//!
//! A root that is slow is not given up: the next is tried beside it, and the first answer counts. So
//! a spare never makes a call fail. A write may be connecting to several roots, but is sent to one.

use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, timeout_at};

use super::endpoint::{Endpoint, Errand};
use super::health::is_outage;
use super::link::Answer;
use super::{Cause, Failure};

struct Runner<'e> {
    endpoint: &'e Endpoint,
    is_connected: AtomicBool,
    has_ended: AtomicBool,
}

pub async fn send<'e>(endpoints: &'e [Endpoint], errand: Errand<'_>) -> Result<Answer<'e>, Failure> {
    let (is_sent, is_read) = (tokio::sync::Mutex::new(false), errand.call.is_read());
    let errand = &Errand { is_sent: (!is_read).then_some(&is_sent), ..errand };
    let runner = |endpoint| Runner { endpoint, is_connected: false.into(), has_ended: false.into() };
    let mut runners: Vec<_> = endpoints.iter().map(runner).collect();
    // Those that have failed are the last resort.
    runners.sort_by_cached_key(|runner| runner.endpoint.monitor.now().has_failed());

    let (mut running, mut best) = (FuturesUnordered::new(), None);
    for (index, latest) in runners.iter().enumerate() {
        running.push(
            async move { (index, latest, latest.endpoint.attempt(errand, &latest.is_connected).await) },
        );
        let (start, is_last) = (Instant::now(), index + 1 == runners.len());
        let share = (errand.deadline() - start) / u32::try_from(runners.len() - index).unwrap_or(1);
        let mut next_at = (!is_last).then(|| start + share.min(errand.limits.connect_timeout));
        loop {
            let ended = match next_at {
                Some(at) => timeout_at(at, running.next()).await,
                None => Ok(running.next().await),
            };
            let (place, runner, outcome) = match ended {
                Ok(Some(ended)) => ended,
                Ok(None) => break,
                Err(_)
                    if !latest.is_connected.load(Ordering::Relaxed)
                        || (is_read && start.elapsed() >= share) =>
                {
                    break;
                }
                Err(_) => {
                    next_at = is_read.then(|| start + share);
                    continue;
                }
            };
            runner.has_ended.store(true, Ordering::Relaxed);
            let may_move_on = match &outcome {
                Ok(response) => is_read && is_outage(response),
                Err(Failure { cause: Cause::TooLarge | Cause::BadTarget, .. }) => false,
                Err(failure) => errand.call.may_repeat_after(failure),
            };
            let outcome = outcome.map(|response| Answer { response, root: &runner.endpoint.root });
            if !may_move_on {
                for outrun in
                    runners.iter().take(place).filter(|other| !other.has_ended.load(Ordering::Relaxed))
                {
                    outrun.endpoint.note_failure(&Cause::Timeout);
                }
                return outcome;
            }
            best = [best, Some(outcome)].into_iter().flatten().min_by_key(rank);
            if place == index && !is_last {
                break;
            }
        }
        // A root that is left no time must not be taken for down.
        if Instant::now() >= errand.deadline() {
            break;
        }
    }
    best.unwrap_or(Err(Failure { cause: Cause::Timeout, sent: !is_read }))
}

/// Of the outcomes that a call moved on from, the lowest is its own.
fn rank(outcome: &Result<Answer<'_>, Failure>) -> u8 {
    match outcome {
        Err(Failure { cause: Cause::Refused(_), .. }) => 0,
        Ok(_) => 1,
        Err(_) => 2,
    }
}
