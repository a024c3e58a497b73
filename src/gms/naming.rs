//! Judging the ID proposed for a new group, and suggesting one that would do (TS 24.481 A.2.1).

use crate::config::Snapshot;
use crate::group::{Group, GroupId, Pattern};
use crate::refusal::Refusal;
use crate::store::Store;
use crate::xcap::Conflict;

/// How many of our patterns are tried for a suggestion.
const PATTERNS_TRIED: usize = 100;

/// Refuses an ID that does not route to us or that is taken.
pub async fn require_free(store: &Store, snapshot: &Snapshot, id: &GroupId) -> Result<(), Refusal> {
    let why = if !snapshot.routes.is_ours(id) {
        "does not belong to this provider"
    } else if store.record(id).await?.is_some() {
        "is taken"
    } else {
        return Ok(());
    };
    let alternatives = suggest(store, snapshot, id).await?.iter().map(GroupId::to_string).collect();
    Err(Conflict::Uniqueness {
        phrase: format!("URI constraint violated: {id} {why}"),
        field: Group::ID_FIELD,
        alternatives,
    }
    .into())
}

/// A free ID of ours, as like the proposed one as our patterns allow.
async fn suggest(store: &Store, snapshot: &Snapshot, proposed: &GroupId) -> Result<Option<GroupId>, Refusal> {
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
            if snapshot.routes.is_ours(&candidate) && store.record(&candidate).await?.is_none() {
                return Ok(Some(candidate));
            }
        }
    }
    Ok(None)
}
