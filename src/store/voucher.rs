//! Asking a shared database whether cached documents are still current, for many readers at once.
//!
//! A query answers only those who were waiting when it began. So a read sees every write that was
//! acknowledged before that read came. The next query waits for the last, unless that is slow.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{Backend, Document, StoreError};

/// One row, as that is cheaper for both sides. Neither an ID nor an ETag has a space in it.
const TAGS: &str =
    "SELECT '', '', '', '', '', CAST(0 AS BIGINT), COALESCE(string_agg(id || ' ' || etag, ' '), '')
    FROM documents WHERE id = ANY (string_to_array($1, ' '))";

/// One silent connection must not hold up every reader.
const HEAD_START: Duration = Duration::from_millis(100);

type Question = (Arc<Document>, oneshot::Sender<Result<bool, StoreError>>);

/// The questions that wait for the next query. `None` while no task makes queries.
#[derive(Clone, Default)]
pub(super) struct Voucher(Arc<Mutex<Option<Vec<Question>>>>);

impl Voucher {
    pub async fn is_current(
        &self,
        backend: &Arc<dyn Backend>,
        document: &Arc<Document>,
    ) -> Result<bool, StoreError> {
        let (sender, answer) = oneshot::channel();
        let start = || {
            tokio::spawn(self.clone().ask(backend.clone()));
            Vec::new()
        };
        self.0.lock().get_or_insert_with(start).push((document.clone(), sender));
        answer.await.unwrap_or_else(|_| Err(StoreError::Unavailable("the store is closed".into())))
    }

    async fn ask(self, backend: Arc<dyn Backend>) {
        while let Some(questions) = self.take_waiting().await {
            let mut query = Box::pin(answer(backend.clone(), questions));
            if tokio::time::timeout(HEAD_START, &mut query).await.is_err() {
                tokio::spawn(query);
            }
        }
    }

    async fn take_waiting(&self) -> Option<Vec<Question>> {
        // Requests that have arrived already get into this query.
        tokio::task::yield_now().await;
        let mut waiting = self.0.lock();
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
