//! Whether a document that comes from outside has the other half of each regroup that it is part of.

use crate::config::Snapshot;
use crate::gms::Gms;
use crate::gms::holder::{Facts, Unknown};
use crate::group::{Group, GroupId, WrittenId};
use crate::xcap::refusal::Refusal;

#[derive(Debug, thiserror::Error)]
pub enum LooseTie {
    #[error("{0}")]
    Flawed(String),
    #[error("it is a temporary group, and its constituent {0} does not have its mark")]
    NoMark(GroupId),
    #[error("it has a mark of {0}, and there is no such temporary group with it as a constituent")]
    NoTemporaryGroup(GroupId),
    #[error("it is in a regroup with {0}, whose GMS does not say whether that still holds")]
    Unknown(GroupId),
}

/// `beside` gives the groups that come with it.
pub async fn require_ties<'g>(
    gms: &Gms,
    snapshot: &Snapshot,
    group: &Group,
    beside: impl Fn(&GroupId) -> Option<&'g Group>,
) -> Result<(), LooseTie> {
    let facts_of = async |id: &WrittenId| match (beside(&id.id), gms.holder(snapshot, &id.id).await) {
        (Some(group), _) => Ok(Some(Facts::of(group))),
        (None, Ok(holder)) => {
            holder.read(snapshot, id).await.map_err(|Unknown| LooseTie::Unknown(id.id.clone()))
        }
        (None, Err(Refusal::NoRoute)) => Ok(None),
        (None, Err(_)) => Err(LooseTie::Unknown(id.id.clone())),
    };
    let regrouping = group.regrouping();
    if let Some(flaw) = regrouping.temporary.as_ref().and_then(|_| regrouping.flaw_as_temporary(group.id())) {
        return Err(LooseTie::Flawed(flaw));
    }
    for constituent in regrouping.written_constituents() {
        if facts_of(constituent).await?.is_none_or(|facts| facts.regrouping.mark_of(group.id()).is_none()) {
            return Err(LooseTie::NoMark(constituent.id.clone()));
        }
    }
    for mark in &regrouping.marks {
        let facts = facts_of(&mark.temporary.clone().into()).await?;
        if facts.is_none_or(|facts| !facts.regrouping.constituents().contains(group.id())) {
            return Err(LooseTie::NoTemporaryGroup(mark.temporary.clone()));
        }
    }
    Ok(())
}
