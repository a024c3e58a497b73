//! Whether a subscriber may read a temporary group, which other servers may be slow to say.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::registry::Mailbox;
use crate::gms::{self, Actor, Gms};
use crate::group::View;
use crate::store::Document;
use crate::xcap::refusal::Refusal;

/// How long a constituent's GMS gets to say who is a member, while other groups wait.
const PATIENCE: Duration = Duration::from_secs(1);

/// The questions of one subscription that were not answered in time, and go on.
pub struct Memberships {
    mailbox: Arc<Mailbox>,
    late: Mutex<Vec<Question>>,
}

struct Question {
    about: Arc<Document>,
    /// How many changes the subscription had heard of when it was asked.
    changes: u64,
    answer: AbortOnDropHandle<Result<View, Refusal>>,
}

impl Memberships {
    pub fn new(mailbox: Arc<Mailbox>) -> Self {
        Self { mailbox, late: Mutex::default() }
    }

    /// What the actor may see of a document, and whether nothing has changed since that was asked.
    pub async fn view(
        &self,
        gms: &Gms,
        actor: &Actor,
        document: &Arc<Document>,
    ) -> (Result<View, Refusal>, bool) {
        let earlier = self.late.lock().extract_if(.., |question| question.about.id() == document.id()).last();
        let earlier = earlier.filter(|question| question.about.etag == document.etag);
        let patience = if earlier.is_some() { Duration::ZERO } else { PATIENCE };
        let mut question = earlier.unwrap_or_else(|| {
            let (gms, actor, about) = (gms.clone(), actor.clone(), document.clone());
            let changes = self.mailbox.open().changes;
            let answer = tokio::spawn(async move { gms::view(&gms, &actor, &about).await });
            Question { about: document.clone(), changes, answer: AbortOnDropHandle::new(answer) }
        });
        if let Ok(answer) = timeout(patience, &mut question.answer).await {
            return (
                answer.unwrap_or(Err(Refusal::MembershipUnknown)),
                question.changes == self.mailbox.open().changes,
            );
        }
        self.late.lock().push(question);
        (Err(Refusal::MembershipUnknown), false)
    }
}
