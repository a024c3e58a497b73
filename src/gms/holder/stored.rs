//! Our store as the holder of groups.
//!
//! There is one way in which a document changes: read it, decide, and commit only if it is still the
//! same. Conditions, rights, the edit and validation all belong to the decision, so together they
//! are one atomic step, and a decision that lost a race is made again on the new version.

use std::sync::Arc;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Unmarking;
use super::updates::{self, Queues, Update};
pub use super::updates::{Decision, Updated};
use crate::gms::Actor;
use crate::gms::regroup::constituent::{self, Verdict};
use crate::gms::regroup::preconfigured;
use crate::gms::represent::Receipt;
use crate::group::gmop::{Phase, Proposal};
use crate::group::{Address, GroupId};
use crate::store::{Document, Record, Store};
use crate::xcap::refusal::Refusal;

pub struct Stored {
    pub store: Store,
    queues: Queues,
}

impl Stored {
    pub fn new(store: Store) -> Self {
        Self { store, queues: Queues::default() }
    }

    pub(super) async fn propose(
        &self,
        actor: &Actor,
        id: &GroupId,
        phase: Phase,
        proposal: Proposal,
    ) -> Result<Receipt, Refusal> {
        constituent::admit(actor, &proposal)?;
        preconfigured::require_free(&self.store, &actor.snapshot, id).await?;
        let (asking, address) = (actor.clone(), Address::Id(id.clone()));
        let updated = self.update(actor, &address, proposal.element.len(), move |current| {
            let old = current.ok_or(Refusal::NO_DOCUMENT)?;
            let verdict = constituent::judge(&asking, &old.group, &proposal)?;
            if phase == Phase::Check || verdict == Verdict::Repeat {
                return Ok(Decision::Keep);
            }
            let marked = old.revised(old.group.marked(std::slice::from_ref(&proposal))?);
            Ok(Decision::Write { new: Record::Document(marked), created: verdict == Verdict::Place })
        });
        Ok(updated.await?.receipt())
    }

    pub(super) async fn unmark(&self, actor: &Actor, unmarking: Unmarking<'_>) -> Result<Receipt, Refusal> {
        let (asking, address) = (actor.clone(), Address::Id(unmarking.constituent.id.clone()));
        let (temporary, conditions) = (unmarking.temporary.id.clone(), unmarking.conditions);
        let updated = self.update(actor, &address, 0, move |current| {
            let old = current.ok_or(Refusal::NO_DOCUMENT)?;
            constituent::judge_removal(&asking, &temporary, old.group.regrouping().mark_of(&temporary))?;
            conditions.check(Some(&old.etag))?;
            let unmarked = old.revised(old.group.unmarked(&temporary)?);
            Ok(Decision::Write { new: Record::Document(unmarked), created: false })
        });
        Ok(updated.await?.receipt())
    }

    /// Updates the document at `address`. `decide` may run several times, and must have no effects.
    /// `input_bytes` is the size of what it parses beside the document.
    pub async fn update<D>(
        &self,
        actor: &Actor,
        address: &Address,
        input_bytes: usize,
        decide: D,
    ) -> Result<Updated, Refusal>
    where
        D: Fn(Option<&Document>) -> Result<Decision, Refusal> + Send + Sync + 'static,
    {
        let (deadline, (answer, answered)) =
            (self.store.patience().map(|patience| Instant::now() + patience), oneshot::channel());
        let update = Update {
            actor: actor.clone(),
            address: address.clone(),
            input_bytes,
            decide: Arc::new(decide),
            deadline,
            answer,
        };
        let id = match address {
            Address::Id(id) => Some(id.clone()),
            Address::Home(_) => self.store.document(address).await?.map(|document| document.id().clone()),
        };
        match id {
            Some(id) => self.queues.join(&self.store, id, update),
            None => updates::make(&self.store, &mut [update].into()).await,
        }
        answered.await.unwrap_or(Err(Refusal::Internal))
    }
}
