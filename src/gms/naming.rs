//! Judging the ID proposed for a new group, and suggesting one that would do (TS 24.481 A.2.1).

use super::holder::Fronted;
use crate::config::Snapshot;
use crate::group::{Group, GroupId, Pattern, WrittenId};
use crate::store::Store;
use crate::xcap::Conflict;
use crate::xcap::refusal::Refusal;

/// How many of our patterns are tried for a suggestion.
const PATTERNS_TRIED: usize = 100;

/// Refuses an ID that does not route to us, or that is taken in the store or in the `fronted` GMS.
pub async fn require_free(
    store: &Store,
    fronted: Option<&Fronted<'_>>,
    snapshot: &Snapshot,
    id: &WrittenId,
) -> Result<(), Refusal> {
    let why = if !snapshot.routes.is_ours(&id.id) {
        "does not belong to this provider"
    } else if is_taken(store, fronted, id).await? {
        "is taken"
    } else {
        return Ok(());
    };
    Err(refuse(store, fronted, snapshot, &id.id, why).await)
}

/// The refusal of an ID, with one that would be accepted.
pub async fn refuse(
    store: &Store,
    fronted: Option<&Fronted<'_>>,
    snapshot: &Snapshot,
    id: &GroupId,
    why: &str,
) -> Refusal {
    let alternatives = match suggest(store, fronted, snapshot, id).await {
        Ok(suggestion) => suggestion.iter().map(GroupId::to_string).collect(),
        Err(refusal) => return refusal,
    };
    Conflict::Uniqueness {
        phrase: format!("URI constraint violated: {id} {why}"),
        field: Group::ID_FIELD,
        alternatives,
    }
    .into()
}

pub async fn is_taken(store: &Store, fronted: Option<&Fronted<'_>>, id: &WrittenId) -> Result<bool, Refusal> {
    Ok(match fronted {
        _ if store.record(&id.id).await?.is_some() => true,
        Some(fronted) => fronted.document_by_id(id).await?.is_some(),
        None => false,
    })
}

/// A free ID of ours, as like the proposed one as our patterns allow.
async fn suggest(
    store: &Store,
    fronted: Option<&Fronted<'_>>,
    snapshot: &Snapshot,
    proposed: &GroupId,
) -> Result<Option<GroupId>, Refusal> {
    let user =
        proposed.sip_parts().map(|(_, user, _)| user).filter(|user| user.len() <= 100).unwrap_or("group");
    let same_host = proposed.sip_parts().map(|(scheme, _, host)| Pattern::User {
        secure: scheme == "sips",
        prefix: "".into(),
        host: host.into(),
    });
    for pattern in same_host.iter().chain(snapshot.provider.groups.iter().take(PATTERNS_TRIED)) {
        let serials = (2..6).chain(std::iter::repeat_with(|| fastrand::u32(1000..10_000_000)).take(3));
        let mut candidates: Vec<GroupId> =
            serials.filter_map(|serial| pattern.example(user, serial)).collect();
        candidates.dedup();
        for candidate in candidates {
            if snapshot.routes.is_ours(&candidate)
                && !is_taken(store, fronted, &candidate.clone().into()).await?
            {
                return Ok(Some(candidate));
            }
        }
    }
    Ok(None)
}
