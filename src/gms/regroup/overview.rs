//! Temporary groups, marks and owed removals, as an operator sees them.

use serde::Serialize;

use crate::group::regroup::Mark;
use crate::group::{GroupId, Identity};
use crate::store::{KeptRegroup, Pending, Record, Select, Stage, Store, StoreError};

#[derive(Debug, Default, Serialize)]
pub struct Overview {
    pub temporary_groups: Vec<TemporaryGroup>,
    pub marks: Vec<PlacedMark>,
    pub owed_removals: Vec<OwedRemoval>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub preconfigured_regroups: Vec<PreconfiguredRegroup>,
}

#[derive(Debug, Serialize)]
pub struct PreconfiguredRegroup {
    pub id: GroupId,
    pub preconfigured_group: GroupId,
    pub constituents: Vec<GroupId>,
    pub users: Vec<Identity>,
    pub server: Identity,
    pub since: String,
}

#[derive(Debug, Serialize)]
pub struct TemporaryGroup {
    pub id: GroupId,
    pub owner: Identity,
    pub constituents: Vec<GroupId>,
}

#[derive(Debug, Serialize)]
pub struct PlacedMark {
    pub group: GroupId,
    pub temporary_group: GroupId,
    pub requestor: Option<Identity>,
}

#[derive(Debug, Serialize)]
pub struct OwedRemoval {
    pub group: GroupId,
    pub temporary_group: GroupId,
    pub since: String,
    pub state: String,
}

impl Overview {
    pub async fn of(store: &Store) -> Result<Self, StoreError> {
        let mut overview = Self::default();
        for record in store.records(Select::Regrouping).await? {
            match record {
                Record::Placements(_) | Record::Key(_) => {}
                Record::Marks(marks) => {
                    overview.add_marks(&marks.id, marks.placed.iter().map(|placed| &placed.mark));
                }
                Record::Regroup(KeptRegroup { id, terms, .. }) => {
                    overview.preconfigured_regroups.push(PreconfiguredRegroup {
                        id,
                        preconfigured_group: terms.regroup.preconfigured.id,
                        constituents: terms.regroup.groups.into_iter().map(|group| group.id).collect(),
                        users: terms.regroup.users,
                        server: terms.server,
                        since: terms.since.to_string(),
                    });
                }
                Record::Pending(pending) => overview.add_owed(&pending),
                Record::Document(document) => {
                    let (id, regrouping) = (document.id(), document.group.regrouping());
                    overview.temporary_groups.extend(regrouping.temporary.iter().map(|temporary| {
                        TemporaryGroup {
                            id: id.clone(),
                            owner: document.path.owner.clone(),
                            constituents: temporary.constituents.clone(),
                        }
                    }));
                    overview.add_marks(id, &regrouping.marks);
                }
            }
        }
        Ok(overview)
    }

    fn add_marks<'m>(&mut self, group: &GroupId, marks: impl IntoIterator<Item = &'m Mark>) {
        self.marks.extend(marks.into_iter().map(|mark| PlacedMark {
            group: group.clone(),
            temporary_group: mark.temporary.clone(),
            requestor: mark.requestor.clone(),
        }));
    }

    fn add_owed(&mut self, Pending { id, intent, .. }: &Pending) {
        for removal in &intent.removals {
            let state = match (intent.stage, &removal.last_error, removal.absent_since) {
                (Stage::Forming, ..) => "only if the formation in progress fails".into(),
                (_, Some(error), _) => format!("retrying: {error}"),
                (_, None, Some(_)) => "no mark found; watching for a late notification".into(),
                (_, None, None) => "being tried".into(),
            };
            self.owed_removals.push(OwedRemoval {
                group: removal.constituent().clone(),
                temporary_group: id.clone(),
                since: intent.since.to_string(),
                state,
            });
        }
    }
}
