//! Whether somebody is a member of a constituent, and so may read its temporary group.
//!
//! To ask another server is to tell it a name. So we ask in rounds, and stop at the first yes: about
//! our own groups, then the reader's own provider, then trusted partners, and last untrusted ones,
//! one at a time.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use futures_util::stream::{self, StreamExt};
use parking_lot::Mutex;
use quick_cache::sync::Cache;

use super::holder::{Holder, Own, Unknown};
use super::{Actor, Gms};
use crate::group::{GroupId, Identity, WrittenId};
use crate::routing::Owner;

/// How long another server's answer is used again.
pub const MEMORY: Duration = Duration::from_secs(2);
const ANSWERS_KEPT: usize = 50_000;
/// The questions that one reader has open at one server.
const AT_ONCE: usize = 8;

/// What other servers have said lately.
pub struct Answers {
    /// Each with the time at which it was asked for.
    kept: Cache<(GroupId, Identity), (bool, Instant)>,
    /// When a fronted group was last written through us.
    outdated: Mutex<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Round<'a> {
    Own,
    ReadersProvider,
    Trusted,
    Untrusted(&'a str),
}

impl Default for Answers {
    fn default() -> Self {
        Self { kept: Cache::new(ANSWERS_KEPT), outdated: Mutex::new(Instant::now()) }
    }
}

impl Answers {
    pub fn forget(&self) {
        *self.outdated.lock() = Instant::now();
    }

    fn recall(&self, question: &(GroupId, Identity), memory: Duration) -> Option<bool> {
        let (answer, asked) = self.kept.get(question)?;
        (asked.elapsed() < memory && asked > *self.outdated.lock()).then_some(answer)
    }
}

/// An answer of another server is used again while it is younger than `memory`.
pub async fn in_any(
    gms: &Gms,
    actor: &Actor,
    constituents: &[WrittenId],
    memory: Duration,
) -> Result<bool, Unknown> {
    let mut rounds = BTreeMap::<Round<'_>, BTreeMap<&str, Vec<&WrittenId>>>::new();
    for id in constituents {
        let (round, server) = match actor.snapshot.routes.owner(&id.id) {
            None => continue,
            Some(Owner::Us) => (Round::Own, ""),
            Some(Owner::Partner(partner)) if actor.sender.partner() == Some(&partner.name) => {
                (Round::ReadersProvider, "")
            }
            Some(Owner::Partner(partner)) if partner.sees_members => (Round::Trusted, &*partner.name),
            Some(Owner::Partner(partner)) => (Round::Untrusted(&partner.name), ""),
        };
        rounds.entry(round).or_default().entry(server).or_default().push(id);
    }
    let (mut verdict, mut may_be_ours) = (Ok(false), false);
    for (round, servers) in rounds {
        // An outage of our own is no reason to name our members to an untrusted partner.
        if may_be_ours && matches!(round, Round::Untrusted(_)) {
            break;
        }
        let answer = tokio::time::timeout(
            actor.snapshot.limits.link.timeout,
            ask_all(gms, actor, servers.into_values().collect(), memory),
        );
        match answer.await {
            Ok(Ok(true)) => return Ok(true),
            Ok(Ok(false)) => {}
            _ => (verdict, may_be_ours) = (Err(Unknown), may_be_ours || round == Round::Own),
        }
    }
    verdict
}

/// Asks several servers side by side, each about its own groups, so that a slow one holds up no other.
async fn ask_all(
    gms: &Gms,
    actor: &Actor,
    servers: Vec<Vec<&WrittenId>>,
    memory: Duration,
) -> Result<bool, Unknown> {
    let mut answers = stream::SelectAll::new();
    for ids in servers {
        let questions: Vec<_> = ids.into_iter().map(|id| Box::pin(ask(gms, actor, id, memory))).collect();
        answers.push(stream::iter(questions).buffer_unordered(AT_ONCE));
    }
    let mut verdict = Ok(false);
    while let Some(answer) = answers.next().await {
        match answer {
            Ok(true) => return answer,
            Ok(false) => {}
            Err(Unknown) => verdict = answer,
        }
    }
    verdict
}

async fn ask(gms: &Gms, actor: &Actor, id: &WrittenId, memory: Duration) -> Result<bool, Unknown> {
    let holder = gms.holder(&actor.snapshot, &id.id).await?;
    if let Holder::Own(Own::Stored(_)) = holder {
        return holder.has_member(actor, id).await;
    }
    let (key, asked) = ((id.id.clone(), actor.sender.identity.clone()), Instant::now());
    if let Some(answer) = gms.answers.recall(&key, memory) {
        return Ok(answer);
    }
    let answer = holder.has_member(actor, id).await?;
    gms.answers.kept.insert(key, (answer, asked));
    Ok(answer)
}
