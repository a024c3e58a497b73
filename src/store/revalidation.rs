//! Asking a shared database whether cached documents are still current, for many readers at once.
//!
//! A query answers only those who were waiting when it began. So a read sees every write that was
//! acknowledged before that read came. The next query waits for the last, unless that is slow.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::{Backend, Document, StoreError};

/// One row, as that is cheaper for both sides. Neither an ID nor an ETag has a space in it.
/// The inner `SELECT` hides the IDs from the planner, which would otherwise plan anew for each list.
const TAGS: &str =
    "SELECT '', '', '', '', '', CAST(0 AS BIGINT), COALESCE(string_agg(id || ' ' || etag, ' '), '')
    FROM documents WHERE id = ANY (CAST((SELECT string_to_array($1, ' ')) AS TEXT[]))";

/// One silent connection must not hold up every reader.
const HEAD_START: Duration = Duration::from_millis(100);

/// A query costs the database as much as dozens of IDs in it do. So where readers have overlapped, the next
/// query waits this long for as many to come, up to [`ENOUGH`]. Readers who come one at a time never wait.
const GATHERING: Duration = Duration::from_millis(1);
const ENOUGH: usize = 32;

type Question = (Arc<Document>, oneshot::Sender<Result<bool, StoreError>>);

#[derive(Default)]
pub(super) struct Revalidator {
    /// The questions for the next query. `None` while no task makes queries.
    waiting: Mutex<Option<Vec<Question>>>,
    grown: Notify,
}

impl Revalidator {
    pub async fn is_current(
        self: &Arc<Self>,
        backend: &Arc<dyn Backend>,
        document: &Arc<Document>,
    ) -> Result<bool, StoreError> {
        let (sender, answer) = oneshot::channel();
        let start = || {
            tokio::spawn(self.clone().ask(backend.clone()));
            Vec::new()
        };
        self.waiting.lock().get_or_insert_with(start).push((document.clone(), sender));
        self.grown.notify_one();
        answer.await.unwrap_or_else(|_| Err(StoreError::Unavailable("the store is closed".into())))
    }

    async fn ask(self: Arc<Self>, backend: Arc<dyn Backend>) {
        while let Some(questions) = self.take_waiting().await {
            let asked = questions.len();
            let mut query = Box::pin(answer(backend.clone(), questions));
            if tokio::time::timeout(HEAD_START, &mut query).await.is_err() {
                tokio::spawn(query);
            }
            let overlapping = asked + self.count();
            if overlapping > 1 {
                let _ = tokio::time::timeout(GATHERING, self.gather(overlapping.min(ENOUGH))).await;
            }
        }
    }

    fn count(&self) -> usize {
        self.waiting.lock().as_ref().map_or(0, Vec::len)
    }

    async fn gather(&self, questions: usize) {
        while self.count() < questions {
            self.grown.notified().await;
        }
    }

    async fn take_waiting(&self) -> Option<Vec<Question>> {
        // Requests that have arrived already get into this query.
        tokio::task::yield_now().await;
        let mut waiting = self.waiting.lock();
        waiting.take_if(|questions| questions.is_empty());
        waiting.as_mut().map(std::mem::take)
    }
}

async fn answer(backend: Arc<dyn Backend>, questions: Vec<Question>) {
    let ids: HashSet<_> = questions.iter().map(|(document, _)| document.id().as_str()).collect();
    let rows = backend.query((TAGS, vec![Vec::from_iter(ids).join(" ").into()])).await;
    let tags = rows.as_ref().map(|rows| {
        let mut words = rows.iter().flat_map(|row| row.content.split(' '));
        std::iter::from_fn(|| words.next().zip(words.next())).collect::<HashMap<_, _>>()
    });
    for (document, answer) in questions {
        let verdict =
            tags.as_ref().map(|tags| tags.get(document.id().as_str()) == Some(&document.etag.as_str()));
        let _ = answer.send(verdict.map_err(|failure| (*failure).clone()));
    }
}
