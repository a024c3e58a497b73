//! Keeping the regroups that call servers make from a preconfigured group (TS 24.379 clause 16).

use crate::config::Snapshot;
use crate::format::clock::Timestamp;
use crate::gms::holder::InOutage;
use crate::gms::{Actor, Gms, audit, naming};
use crate::group::{GroupId, WrittenId};
use crate::mcptt::regroup::Regroup;
use crate::store::{Change, KeptRegroup, Record, RegroupTerms, Select, Store, StoreError};
use crate::xcap::ETag;
use crate::xcap::refusal::Refusal;

const ATTEMPTS: usize = 5;

/// Why a regroup is not taken.
#[derive(Debug, thiserror::Error)]
pub enum Objection {
    #[error("the ID is in use")]
    Taken,
    #[error("the preconfigured group {0} is not one of ours")]
    NotServed(GroupId),
    #[error("{0} does not exist")]
    Missing(GroupId),
    #[error("{0} is in another regroup")]
    Regrouped(GroupId),
    #[error("{0} is only for lending its document")]
    PreconfiguredOnly(GroupId),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl From<StoreError> for Objection {
    fn from(error: StoreError) -> Self {
        Self::Refused(error.into())
    }
}

/// The preconfigured regroup that one of our groups is in.
pub async fn of_group(store: &Store, id: &GroupId) -> Result<Option<KeptRegroup>, StoreError> {
    Ok(store.records(Select::RegroupOf(id.clone())).await?.pop().and_then(Record::into_regroup))
}

/// Refuses a group that a preconfigured regroup keeps from joining a temporary group.
pub async fn require_free(store: &Store, snapshot: &Snapshot, id: &GroupId) -> Result<(), Refusal> {
    let is_taken = snapshot.calls.is_some()
        && !snapshot.policy.multiple_regroups
        && of_group(store, id).await?.is_some();
    if is_taken { Err(Refusal::forbidden("the group is already in a preconfigured regroup")) } else { Ok(()) }
}

pub async fn create(
    gms: &Gms,
    store: &Store,
    actor: &Actor,
    id: &WrittenId,
    regroup: Regroup,
) -> Result<(), Objection> {
    let Actor { snapshot, sender } = actor;
    for _ in 0..ATTEMPTS {
        // Each of our call servers is told of a partner's regroup, perhaps with only its own groups.
        let known =
            store.record(&id.id).await?.filter(|record| is_same_of_partner(record, snapshot, &regroup));
        let (old, mut merged) = (known.as_ref().map(Record::version), regroup.clone());
        if let Some(known) = known.and_then(Record::into_regroup) {
            merged = known.terms.regroup.merged(&regroup);
        }
        within_limits(store, snapshot, id, &merged).await?;
        vet(gms, store, snapshot, id, &merged, old.is_some()).await?;
        let own = merged
            .groups
            .iter()
            .map(|group| group.id.clone())
            .filter(|id| snapshot.routes.is_ours(id))
            .collect();
        let terms =
            RegroupTerms { regroup: merged, own, server: sender.identity.clone(), since: Timestamp::now() };
        let change =
            Change::put(old, Record::Regroup(KeptRegroup { id: id.id.clone(), etag: ETag::fresh(), terms }));
        match store.commit(vec![change]).await {
            Err(StoreError::Raced) => continue,
            outcome => outcome?,
        }
        audit::record(snapshot, audit::By::Sender(sender), [audit::Entry::new(&id.id, "regroup")]).await;
        return Ok(());
    }
    Err(StoreError::Raced.into())
}

fn is_same_of_partner(record: &Record, snapshot: &Snapshot, new: &Regroup) -> bool {
    matches!(record, Record::Regroup(known) if !snapshot.routes.is_ours(&known.id) && known.terms.regroup.preconfigured.id == new.preconfigured.id)
}

/// Says whether there was such a regroup.
pub async fn remove(
    store: &Store,
    snapshot: &Snapshot,
    by: audit::By<'_>,
    id: &GroupId,
) -> Result<bool, StoreError> {
    let Some(record @ Record::Regroup(_)) = store.record(id).await? else { return Ok(false) };
    match store.commit(vec![Change::remove(id, record.version())]).await {
        Err(StoreError::Raced) => return Ok(false),
        outcome => outcome?,
    }
    audit::record(snapshot, by, [audit::Entry::new(id, "unregroup")]).await;
    Ok(true)
}

async fn within_limits(
    store: &Store,
    Snapshot { limits, routes, .. }: &Snapshot,
    id: &WrittenId,
    regroup: &Regroup,
) -> Result<(), Refusal> {
    // Only the host of a regroup must reach every constituent.
    let to_reach = regroup.groups.iter().filter(|_| routes.is_ours(&id.id));
    if let Some(stray) = to_reach.chain([id]).find(|id| routes.owner(&id.id).is_none()) {
        return Err(Refusal::forbidden(format!("no route matches {}", stray.id)));
    } else if regroup.groups.len() > limits.constituents {
        return Err(Refusal::forbidden(format!("a regroup can have at most {} groups", limits.constituents)));
    } else if usize::try_from(store.count_regroups().await?).is_ok_and(|count| count >= limits.regroups) {
        return Err(Refusal::forbidden(format!(
            "there can be at most {} preconfigured regroups",
            limits.regroups
        )));
    }
    Ok(())
}

async fn vet(
    gms: &Gms,
    store: &Store,
    snapshot: &Snapshot,
    id: &WrittenId,
    regroup: &Regroup,
    is_known: bool,
) -> Result<(), Objection> {
    let is_ours = snapshot.routes.is_ours(&id.id);
    if is_ours && gms.own_group(snapshot, &regroup.preconfigured, InOutage::Fail).await?.is_none() {
        return Err(Objection::NotServed(regroup.preconfigured.id.clone()));
    }
    let fronted = if is_ours { gms.beside_store(snapshot) } else { None };
    if !is_known && naming::is_taken(store, fronted.as_ref(), id).await? {
        return Err(Objection::Taken);
    }
    for written in regroup.groups.iter().filter(|group| snapshot.routes.is_ours(&group.id)) {
        let held = gms.own_group(snapshot, written, InOutage::Fail).await?;
        let group = held.as_ref().ok_or_else(|| Objection::Missing(written.id.clone()))?.group();
        let has_mark = !group.regrouping().marks.is_empty() && !snapshot.policy.multiple_regroups;
        let is_in_another = of_group(store, &written.id).await?.is_some_and(|other| other.id != id.id);
        if group.calling().is_preconfigured_only {
            return Err(Objection::PreconfiguredOnly(written.id.clone()));
        } else if has_mark || is_in_another || group.regrouping().temporary.is_some() {
            return Err(Objection::Regrouped(written.id.clone()));
        }
    }
    Ok(())
}
