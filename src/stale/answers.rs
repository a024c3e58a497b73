//! The last answers that one partner gave, by group, then by reader, then by request.

use std::fmt;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use foldhash::fast::RandomState;
use http::header::{AGE, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, ETAG};
use http::{HeaderValue, Method, Response, StatusCode};
use parking_lot::Mutex;

use super::StaleReads;
use crate::group::GroupId;
use crate::xcap::condition::Unmet;
use crate::xcap::{Conditions, ETag};

/// So many requests of one reader for one group are kept.
const REQUESTS: usize = 16;
/// Groups and readers share so many notes of their last withdrawal.
const SLOTS: usize = 1024;
const TRIALS_APART: Duration = Duration::from_secs(1);
/// Roughly what the maps and headers add to an answer.
const OVERHEAD: usize = 640;

/// A partner's answers, under the terms of one configuration.
#[derive(Debug)]
pub struct LastAnswers {
    pub terms: Terms,
    pub answers: Arc<Answers>,
    /// When the partner last began to refuse us, under earlier configurations.
    pub last_refused: Option<Instant>,
}

#[derive(Debug, Clone, Copy)]
pub struct Terms {
    pub stale_for: Duration,
    pub bytes: usize,
}

/// A read.
pub struct Question<'a> {
    pub group: &'a GroupId,
    /// The identity that we assert, as it goes on the wire.
    pub reader: &'a [u8],
    pub target: &'a str,
    pub accept: &'a [u8],
    /// A POST leaves the list out.
    pub method: &'a Method,
    pub asked: Instant,
}

#[derive(Default)]
pub struct Answers {
    kept: Mutex<Kept>,
    pub reads: StaleReads,
    last_trial: Mutex<Option<Instant>>,
}

type Readers = HashMap<Box<[u8]>, Vec<Answer>>;

#[derive(Default)]
struct Kept {
    groups: HashMap<GroupId, Readers>,
    bytes: usize,
    /// An answer that was asked for before a withdrawal must not be kept when it arrives after it.
    withdrawals: HashMap<u64, Instant>,
    hasher: RandomState,
}

struct Answer {
    target: Box<str>,
    accept: Box<[u8]>,
    without_list: bool,
    asked: Instant,
    /// How old it was when it came.
    age: Duration,
    etag: Option<HeaderValue>,
    /// `None` if the reader has it, and we only saw a 304 or the answer to a HEAD.
    content: Option<(Option<HeaderValue>, Bytes)>,
    bytes: usize,
}

impl LastAnswers {
    /// Takes in a 200 or a 304.
    pub fn keep(&self, question: &Question<'_>, response: &Response<Bytes>) {
        let (headers, kept) = (response.headers(), &mut *self.answers.kept.lock());
        let forbids = |line: &HeaderValue| {
            line.as_bytes().windows(8).any(|word| word.eq_ignore_ascii_case(b"no-store"))
        };
        let may_keep = !kept.was_withdrawn(question)
            && !headers.contains_key(CONTENT_ENCODING)
            && !headers.get_all(CACHE_CONTROL).iter().any(forbids);
        let age = Duration::from_secs(
            headers.get(AGE).and_then(|age| age.to_str().ok()?.parse::<u32>().ok()).unwrap_or(0).into(),
        );
        let (etag, body) = (
            headers.get(ETAG),
            Some(response.body())
                .filter(|_| response.status() == StatusCode::OK && question.method != Method::HEAD),
        );

        if let Some(answers) =
            kept.groups.get_mut(question.group).and_then(|readers| readers.get_mut(question.reader))
            && let Some((place, old)) = answers.iter_mut().enumerate().find(|(_, old)| old.is_to(question))
        {
            let is_same = old.etag.as_ref() == etag
                && body.map_or(etag.is_some(), |body| old.content.as_ref().is_some_and(|old| old.1 == body));
            if is_same && may_keep {
                (old.asked, old.age) = (old.asked.max(question.asked), age);
                return;
            }
            // Of two answers that crossed, neither is known to be the later.
            let has_crossed = old.asked > question.asked;
            kept.bytes -= answers.remove(place).bytes;
            if has_crossed || !may_keep {
                return kept.tidy(question.group, question.reader);
            }
        }
        let bytes = OVERHEAD
            + question.reader.len()
            + question.accept.len()
            + 2 * question.target.len()
            + body.map_or(0, Bytes::len)
            + [etag, headers.get(CONTENT_TYPE)].into_iter().flatten().map(HeaderValue::len).sum::<usize>();
        if !may_keep || bytes > self.terms.bytes {
            return kept.tidy(question.group, question.reader);
        }
        if kept.bytes + bytes > self.terms.bytes {
            kept.shrink_to((self.terms.bytes / 4 * 3).min(self.terms.bytes - bytes));
        }
        let answers =
            kept.groups.entry(question.group.clone()).or_default().entry(question.reader.into()).or_default();
        if let Some((oldest, _)) =
            answers.iter().enumerate().min_by_key(|(_, old)| old.asked).filter(|_| answers.len() >= REQUESTS)
        {
            kept.bytes -= answers.remove(oldest).bytes;
        }
        answers.reserve_exact(1);
        answers.push(Answer {
            target: question.target.into(),
            accept: question.accept.into(),
            without_list: question.method == Method::POST,
            asked: question.asked,
            age,
            etag: etag.cloned(),
            // A copy, as the body may be a part of a larger buffer.
            content: body.map(|body| (headers.get(CONTENT_TYPE).cloned(), Bytes::copy_from_slice(body))),
            bytes,
        });
        kept.bytes += bytes;
    }

    /// The last answer to this question, if it is young enough, meets the conditions, and came after
    /// the partner last `refused` us altogether.
    pub fn recall(
        &self,
        question: &Question<'_>,
        conditions: &Conditions,
        refused: Option<Instant>,
    ) -> Option<Response<Bytes>> {
        let kept = self.answers.kept.lock();
        let answer = kept
            .groups
            .get(question.group)?
            .get(question.reader)?
            .iter()
            .find(|answer| answer.is_to(question))?;
        let age = Some(answer.age + answer.asked.elapsed()).filter(|age| {
            *age <= self.terms.stale_for && Some(answer.asked) > refused.max(self.last_refused)
        })?;
        let mut response = Response::new(Bytes::new());
        response.headers_mut().extend(answer.etag.clone().map(|etag| (ETAG, etag)));
        match conditions.check(ETag::of(response.headers()).as_ref()) {
            Err(Unmet::IfNoneMatch) if question.method != Method::POST => {
                *response.status_mut() = StatusCode::NOT_MODIFIED;
            }
            Err(_) => return None,
            Ok(()) => {
                let (media_type, body) = answer.content.clone()?;
                response.headers_mut().extend(media_type.map(|media_type| (CONTENT_TYPE, media_type)));
                *response.body_mut() = body;
            }
        }
        response.headers_mut().extend([
            (AGE, age.as_secs().into()),
            (CACHE_CONTROL, HeaderValue::from_static("no-cache, private")),
        ]);
        self.answers.reads.add();
        Some(response)
    }
}

impl Answers {
    /// Forgets what one `reader`, or else everybody, was told of a group.
    pub fn withdraw(&self, group: &GroupId, reader: Option<&[u8]>) {
        let kept = &mut *self.kept.lock();
        kept.withdrawals.insert(kept.slot(group, reader), Instant::now());
        let gone: Vec<_> = match reader {
            Some(reader) => {
                kept.groups.get_mut(group).and_then(|readers| readers.remove(reader)).unwrap_or_default()
            }
            None => kept.groups.remove(group).into_iter().flat_map(HashMap::into_values).flatten().collect(),
        };
        kept.bytes -= gone.iter().map(|answer| answer.bytes).sum::<usize>();
        kept.tidy(group, reader.unwrap_or_default());
    }

    /// Whether it is time for a read that was answered from here to be tried at the partner too.
    pub fn is_trial_due(&self) -> bool {
        let mut last = self.last_trial.lock();
        let is_due = last.is_none_or(|last| last.elapsed() >= TRIALS_APART);
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }

    pub fn bytes(&self) -> usize {
        self.kept.lock().bytes
    }
}

impl Kept {
    fn slot(&self, group: &GroupId, reader: Option<&[u8]>) -> u64 {
        self.hasher.hash_one((group, reader)) % SLOTS as u64
    }

    fn was_withdrawn(&self, question: &Question<'_>) -> bool {
        let at = |reader| self.withdrawals.get(&self.slot(question.group, reader)).copied();
        [at(None), at(Some(question.reader))].into_iter().flatten().any(|time| time >= question.asked)
    }

    /// Removes what has become empty.
    fn tidy(&mut self, group: &GroupId, reader: &[u8]) {
        let Some(readers) = self.groups.get_mut(group) else { return };
        if readers.get(reader).is_some_and(Vec::is_empty) {
            readers.remove(reader);
        }
        if readers.is_empty() {
            self.groups.remove(group);
        }
    }

    /// Drops the oldest answers.
    fn shrink_to(&mut self, bytes: usize) {
        let all = self.groups.values().flat_map(HashMap::values).flatten();
        let mut all: Vec<_> = all.map(|answer| (answer.asked, answer.bytes)).collect();
        all.sort_unstable();
        let mut left = self.bytes;
        let last_to_go = all.into_iter().take_while(|(_, size)| {
            let is_over = left > bytes;
            left -= size;
            is_over
        });
        let cutoff = last_to_go.last().map(|(asked, _)| asked);
        self.groups.retain(|_, readers| {
            readers.retain(|_, answers| {
                self.bytes -= answers
                    .extract_if(.., |answer| Some(answer.asked) <= cutoff)
                    .map(|answer| answer.bytes)
                    .sum::<usize>();
                !answers.is_empty()
            });
            !readers.is_empty()
        });
    }
}

impl Answer {
    fn is_to(&self, question: &Question<'_>) -> bool {
        *self.target == *question.target
            && *self.accept == *question.accept
            && self.without_list == (question.method == Method::POST)
    }
}

/// Leaves out what readers were told.
impl fmt::Debug for Answers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Answers").finish_non_exhaustive()
    }
}
