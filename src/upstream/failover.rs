//! One call, at a server with several roots.
//!
//! A root that is slow is not given up: the next is tried beside it, and the first answer counts. So
//! a spare never makes a call fail. A write may be connecting to several roots, but is sent to one.

use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use http::Response;
use tokio::time::{Instant, timeout_at};

use super::endpoint::{CallContext, Endpoint};
use super::health::{Rank, is_outage};
use super::link::Answer;
use super::{Cause, Failure};

struct Runner<'e> {
    endpoint: &'e Endpoint,
    rank: Rank,
    is_connected: AtomicBool,
    has_ended: AtomicBool,
}

type Outcome<'e> = Result<Answer<'e>, Failure>;

pub async fn send<'e>(endpoints: &'e [Endpoint], context: CallContext<'_>) -> Outcome<'e> {
    let (is_sent, is_read) = (tokio::sync::Mutex::new(false), context.call.is_read());
    let context = &CallContext { is_sent: (!is_read).then_some(&is_sent), ..context };
    let mut runners: Vec<_> = endpoints.iter().map(Runner::new).collect();
    runners.sort_by_key(|runner| runner.rank);

    let (mut running, mut best) = (FuturesUnordered::new(), None);
    for (index, latest) in runners.iter().enumerate() {
        running.push(
            async move { (index, latest, latest.endpoint.attempt(context, &latest.is_connected).await) },
        );
        // A root of a worse rank is tried only when these have all failed.
        let equals = runners.iter().skip(index).take_while(|runner| runner.rank == latest.rank).count();
        let (start, has_next) = (Instant::now(), equals > 1);
        let share = (context.deadline() - start) / u32::try_from(equals).unwrap_or(1);
        let mut next_at = has_next.then(|| start + share.min(context.limits.connect_timeout));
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
            let outrun: Vec<_> =
                runners.iter().take(place).filter(|other| !other.has_ended.load(Ordering::Relaxed)).collect();
            let goes_on = match &outcome {
                Ok(response) => {
                    is_read && (is_outage(response) || (!outrun.is_empty() && may_be_its_own_fault(response)))
                }
                Err(Failure { cause: Cause::TooLarge | Cause::BadTarget, .. }) => false,
                Err(failure) => context.call.may_repeat_after(failure),
            };
            let outcome = outcome.map(|response| Answer { response, root: &runner.endpoint.root });
            if !goes_on {
                for other in outrun {
                    other.endpoint.note_failure(&Cause::Timeout);
                }
                return outcome;
            }
            best = [best, Some(outcome)].into_iter().flatten().min_by_key(rank);
            if place == index && has_next {
                break;
            }
        }
        // A root that is left no time must not be taken for down.
        if Instant::now() >= context.deadline() {
            break;
        }
    }
    best.unwrap_or(Err(Failure { cause: Cause::Timeout, sent: !is_read }))
}

impl<'e> Runner<'e> {
    fn new(endpoint: &'e Endpoint) -> Self {
        Self {
            endpoint,
            rank: endpoint.monitor.now().rank(),
            is_connected: false.into(),
            has_ended: false.into(),
        }
    }
}

/// Such an answer from a spare counts only if the roots before it give none.
fn may_be_its_own_fault(response: &Response<Bytes>) -> bool {
    matches!(response.status().as_u16(), 400 | 401 | 403 | 429 | 500..)
}

/// Of the outcomes that a call went on from, the lowest is its own.
fn rank(outcome: &Outcome<'_>) -> u8 {
    match outcome {
        Ok(answer) => u8::from(is_outage(&answer.response)),
        Err(_) => 2,
    }
}
