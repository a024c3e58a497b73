//! Forwarding with `stale_for`: what is kept, what withdraws it, and when it is given instead of a failure.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::header::{ACCEPT, RANGE};
use http::{HeaderValue, Response};

use crate::config::Snapshot;
use crate::gms::holder::partner::relay::send;
use crate::group::GroupId;
use crate::identity::header::{ASKING_FOR, ASSERTED_IDENTITY};
use crate::routing::Partner;
use crate::stale::{Answers, LastAnswers, Question};
use crate::upstream::{Call, Cause, Failure, is_outage, may_have_written};
use crate::xcap::{Conditions, XcapUri};

type Sent = Result<Response<Bytes>, Failure>;

pub struct Forwarding<'a> {
    pub snapshot: &'a Arc<Snapshot>,
    pub partner: &'a Arc<Partner>,
    pub last: &'a LastAnswers,
    pub group: &'a GroupId,
    pub call: &'a Call<'a>,
    pub asked: Instant,
}

impl Forwarding<'_> {
    pub async fn run(&self) -> Sent {
        if !self.call.is_read() && !self.call.method.is_safe() {
            return Box::pin(self.write()).await;
        }
        if let Some(stale) = self.partner.link.is_silent().then(|| self.recall()).flatten() {
            self.try_in_background();
            return Ok(stale);
        }
        let outcome = send(self.snapshot, self.partner, self.call).await;
        if self.learn(&outcome) { outcome } else { self.recall().map_or(outcome, Ok) }
    }

    async fn write(&self) -> Sent {
        let (mut write, was_down) =
            (Write(Some((&self.last.answers, self.group))), self.partner.link.has_failed());
        let outcome = send(self.snapshot, self.partner, self.call).await;
        write.0.take_if(|_| !may_have_written(outcome.as_ref(), was_down));
        self.learn(&outcome);
        outcome
    }

    /// A check may hang, or be all that fails. So now and then the partner gets a read that nobody waits for.
    fn try_in_background(&self) {
        if !self.last.answers.is_trial_due() {
            return;
        }
        let (snapshot, partner, group) = (self.snapshot.clone(), self.partner.clone(), self.group.clone());
        let (Call { method, target, headers, body }, asked) = (self.call.clone(), self.asked);
        let target = target.to_owned();
        tokio::spawn(async move {
            let (call, last) = (&Call { method, target: &target, headers, body }, partner.stale.as_ref()?);
            let outcome = send(&snapshot, &partner, call).await;
            Some(
                Forwarding { snapshot: &snapshot, partner: &partner, last, group: &group, call, asked }
                    .learn(&outcome),
            )
        });
    }

    fn recall(&self) -> Option<Response<Bytes>> {
        self.last.recall(
            &self.question()?,
            &Conditions::of(&self.call.headers),
            self.partner.link.last_refused(),
        )
    }

    /// `None` if it is no read, or has a header that makes its answer another one.
    fn question(&self) -> Option<Question<'_>> {
        let Call { method, headers, target, .. } = self.call;
        let (reader, accept) =
            (headers.get(ASSERTED_IDENTITY)?.as_bytes(), headers.get(ACCEPT).map(HeaderValue::as_bytes));
        (self.call.is_read() && !headers.contains_key(ASKING_FOR) && !headers.contains_key(RANGE)).then_some(
            Question {
                group: self.group,
                reader,
                target,
                accept: accept.unwrap_or_default(),
                method,
                asked: self.asked,
            },
        )
    }

    /// Keeps or withdraws answers by an outcome, and says whether the partner gave it.
    fn learn(&self, outcome: &Sent) -> bool {
        let is_node = || XcapUri::parse(self.call.target).is_ok_and(|uri| uri.node_selector().is_some());
        let reader = || self.call.headers.get(ASSERTED_IDENTITY).map(HeaderValue::as_bytes);
        match outcome {
            Ok(response) if is_outage(response) => return false,
            Ok(response) => match response.status().as_u16() {
                200 | 304 => self.question().iter().for_each(|question| self.last.keep(question, response)),
                404 | 410 if !is_node() => self.last.answers.withdraw(self.group, None),
                401 | 403 | 404 | 410 | 451 if self.call.is_read() => {
                    self.last.answers.withdraw(self.group, reader());
                }
                _ => {}
            },
            Err(Failure { cause: Cause::TooLarge, .. }) => self.last.answers.withdraw(self.group, reader()),
            Err(_) => return false,
        }
        true
    }
}

/// A write that may be made. However it ends, even by its client hanging up, it withdraws the group's answers.
struct Write<'a>(Option<(&'a Answers, &'a GroupId)>);

impl Drop for Write<'_> {
    fn drop(&mut self) {
        if let Some((answers, group)) = self.0 {
            answers.withdraw(group, None);
        }
    }
}
