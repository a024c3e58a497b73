//! Where the marks of a temporary group are, so that they are found after the routes have changed.

use crate::config::Snapshot;
use crate::group::{Group, WrittenId};
use crate::routing::Owner;
use crate::store::{Change, Placement, Placements, Record, Select, Site, Store, StoreError};
use crate::xcap::ETag;

/// Where today's routes put them.
pub(super) fn of(snapshot: &Snapshot, group: &Group) -> Vec<Placement> {
    let placement = |constituent: &WrittenId| Placement {
        constituent: constituent.clone(),
        temporary: Some(group.written_id().clone()),
        site: snapshot.routes.owner(&constituent.id).map(|owner| match owner {
            Owner::Partner(partner) => Site::Partner { name: partner.name.clone(), psi: partner.psi.clone() },
            Owner::Us => Site::Own,
        }),
    };
    group.regrouping().written_constituents().iter().map(placement).collect()
}

/// Records them for each temporary group that came without that record, from a migration or an import.
pub async fn record_missing(store: &Store, snapshot: &Snapshot) -> Result<(), StoreError> {
    for document in store.records(Select::Regrouping).await?.into_iter().filter_map(Record::into_document) {
        let (id, mut marks) = (document.id().clone(), of(snapshot, &document.group));
        if marks.is_empty() || !store.records(Select::Placements(id.clone())).await?.is_empty() {
            continue;
        }
        for mark in &mut marks {
            // The first release sent both IDs in their canonical form.
            mark.temporary = None;
            if store.record(&mark.constituent.id).await?.is_some() {
                mark.site = Some(Site::Own);
            }
        }
        // The document is put back as it is, so that no record outlives a group that is dissolved meanwhile.
        let changes = vec![
            Change::put(Some(document.version()), Record::Document(document)),
            Change::put(None, Record::Placements(Placements { id, etag: ETag::fresh(), marks })),
        ];
        match store.commit(changes).await {
            Ok(()) | Err(StoreError::Raced) => {}
            failure => return failure,
        }
    }
    Ok(())
}
