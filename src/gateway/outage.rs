//! Forwarding with `stale_for`: what is kept, what withdraws it, and when it is given instead of a failure.

use std::time::Instant;

use bytes::Bytes;
use http::header::RANGE;
use http::{Method, Response};

use crate::group::GroupId;
use crate::group::gmop::Operation;
use crate::identity::header::{ASKING_FOR, ASSERTED_IDENTITY};
use crate::stale::{Answers, LastAnswers, Question};
use crate::upstream::{Call, Cause, Failure, Link, is_outage, may_have_written};
use crate::xcap::Conditions;
use crate::xcap::xml::XmlLimits;

/// A POST that only reads is far shorter than this.
const LONGEST_READ: usize = 4096;

type Sent = Result<Response<Bytes>, Failure>;

pub struct Forwarding<'a> {
    pub last: &'a LastAnswers,
    pub link: &'a Link,
    pub group: &'a GroupId,
    pub call: &'a Call<'a>,
    pub exchange_start: Instant,
    pub is_node: bool,
}

impl Forwarding<'_> {
    pub async fn run(&self, sending: impl Future<Output = Sent>) -> Sent {
        let Call { method, body, .. } = self.call;
        let without_list = method == Method::POST
            && body.len() <= LONGEST_READ
            && matches!(Operation::parse(body, XmlLimits::default()), Ok(Operation::GetExcludingMemberList));
        let mut write =
            (!method.is_safe() && !without_list).then(|| Write(Some((&self.last.answers, self.group))));
        let question = self.question(without_list);
        let recall = || {
            // A check may have found out, and the root may have fallen silent since.
            let refused = self.link.health().filter_map(|(_, health)| health.last_refused).max();
            self.last.recall(question.as_ref()?, &Conditions::of(&self.call.headers), refused)
        };
        if let Some(stale) = self.link.is_silent().then(recall).flatten() {
            return Ok(stale);
        }
        let outcome = sending.await;
        if let Some(write) = write.as_mut().filter(|_| !may_have_written(outcome.as_ref())) {
            write.0 = None;
        }
        match &outcome {
            Ok(response) if is_outage(response) => return recall().map_or(outcome, Ok),
            Ok(response) => self.learn(question.as_ref(), response),
            Err(Failure { cause: Cause::Refused(_), .. }) => {}
            Err(Failure { cause: Cause::TooLarge | Cause::BadTarget, .. }) => self.withdraw_from_reader(),
            Err(_) => return recall().map_or(outcome, Ok),
        }
        outcome
    }

    /// `None` if it is no read, or has a header that makes its answer another one.
    fn question(&self, without_list: bool) -> Option<Question<'_>> {
        let Call { method, headers, target, .. } = self.call;
        let is_read = without_list || matches!(*method, Method::GET | Method::HEAD);
        let reader = headers.get(ASSERTED_IDENTITY)?.as_bytes();
        (is_read && !headers.contains_key(ASKING_FOR) && !headers.contains_key(RANGE)).then_some(Question {
            group: self.group,
            reader,
            target,
            without_list,
            asked: self.exchange_start,
        })
    }

    fn learn(&self, question: Option<&Question<'_>>, response: &Response<Bytes>) {
        match (response.status().as_u16(), question) {
            (200, Some(_)) if self.call.method == Method::HEAD => {}
            (200 | 304, Some(question)) => self.last.keep(question, response),
            (404 | 410, _) if !self.is_node => self.last.answers.withdraw(self.group, None),
            (401 | 403 | 404 | 410 | 451, Some(_)) => self.withdraw_from_reader(),
            (401 | 403, None) if self.call.method.is_safe() => self.withdraw_from_reader(),
            _ => {}
        }
    }

    fn withdraw_from_reader(&self) {
        let reader = self.call.headers.get(ASSERTED_IDENTITY);
        self.last.answers.withdraw(self.group, reader.map(http::HeaderValue::as_bytes));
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
