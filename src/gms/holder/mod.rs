//! Where a group lives: in our store, in the GMS that we front, or at a partner.
//!
//! That is decided here and nowhere else, and whatever must be known of a group or done to its
//! marks is asked of its [`Holder`]. Every answer is yes, no, or that it could not be found out.

pub mod answers;
pub mod fronted;
pub mod partner;
pub mod stored;
mod updates;

use std::sync::Arc;

pub use fronted::Fronted;
pub use stored::Stored;

use super::represent::Receipt;
use super::{Actor, Gms};
use crate::config::Snapshot;
use crate::group::gmop::{Phase, Proposal};
use crate::group::regroup::Regrouping;
use crate::group::terms::Terms;
use crate::group::{Address, Group, GroupId, WrittenId};
use crate::routing::{Home, Owner, Partner};
use crate::store::{Document, Placement, Record, Site, StoreError};
use crate::upstream::LinkLimits;
use crate::xcap::Conditions;
use crate::xcap::refusal::Refusal;

pub enum Holder<'a> {
    Own(Own<'a>),
    Partner(&'a Partner),
}

/// A holder that serves requests for our own groups.
pub enum Own<'a> {
    Stored(&'a Stored),
    Fronted(Fronted<'a>),
}

/// One of our groups, whole.
pub enum Held {
    Stored(Arc<Document>),
    Fronted(Arc<Group>),
}

impl Held {
    pub fn group(&self) -> &Group {
        match self {
            Self::Stored(document) => &document.group,
            Self::Fronted(group) => group,
        }
    }
}

/// What a read does while the database is down.
#[derive(Clone, Copy)]
pub enum InOutage {
    Fail,
    /// As far as `stale_for` allows.
    UseCache,
}

/// The holder that would know gave no answer.
#[derive(Debug, Clone, Copy)]
pub struct Unknown;

pub struct Facts {
    pub terms: Terms,
    pub regrouping: Regrouping,
}

impl Facts {
    pub fn of(group: &Group) -> Self {
        Self { terms: group.terms(), regrouping: group.regrouping().clone() }
    }
}

/// An answer to a proposed mark other than yes.
pub struct Objection {
    pub refusal: Refusal,
    /// Whether the mark may have been placed all the same, or may yet be.
    pub in_doubt: bool,
}

/// Which of our own holders has a group.
#[derive(Clone, Copy)]
pub enum Place {
    Store,
    Fronted {
        /// False if it is known that we keep no marks of the group.
        may_be_marked: bool,
    },
}

impl Place {
    pub fn may_be_marked(self) -> bool {
        matches!(self, Self::Fronted { may_be_marked: true })
    }
}

impl Gms {
    /// Where our group at an address is, or would be. Beside a GMS that holds our groups, the store
    /// still has the temporary ones.
    pub async fn place(&self, snapshot: &Snapshot, address: Option<&Address>) -> Result<Place, StoreError> {
        let Some(store) = self.store() else { return Ok(Place::Fronted { may_be_marked: false }) };
        Ok(match address {
            _ if snapshot.home() == Home::Store => Place::Store,
            Some(address) if store.in_outage(address).is_some() => Place::Store,
            Some(Address::Id(id)) => Box::pin(self.place_of_marks(snapshot, id)).await?,
            Some(home) if store.document(home).await?.is_some() => Place::Store,
            _ => Place::Fronted { may_be_marked: true },
        })
    }

    /// Where the marks of one of our groups are, even if the configuration has changed since they came.
    pub async fn place_of_marks(&self, snapshot: &Snapshot, id: &GroupId) -> Result<Place, StoreError> {
        let record = match self.store() {
            Some(store) => store.record(id).await?,
            None => None,
        };
        Ok(match record {
            Some(Record::Marks(_)) => Place::Fronted { may_be_marked: true },
            Some(Record::Document(_)) => Place::Store,
            _ if snapshot.home() == Home::Store => Place::Store,
            _ => Place::Fronted { may_be_marked: false },
        })
    }

    pub fn own<'a>(&'a self, snapshot: &'a Snapshot, place: Place) -> Own<'a> {
        match (&self.stored, place) {
            (Some(stored), Place::Store) => Own::Stored(stored),
            _ => Own::Fronted(self.fronted(snapshot)),
        }
    }

    pub fn fronted<'a>(&'a self, snapshot: &'a Snapshot) -> Fronted<'a> {
        Fronted::new(snapshot, self.wrapped.as_deref(), self)
    }

    /// The GMS whose IDs a new temporary group must keep clear of, if there is one beside the store.
    pub fn beside_store<'a>(&'a self, snapshot: &'a Snapshot) -> Option<Fronted<'a>> {
        snapshot.home().is_fronted().then(|| self.fronted(snapshot))
    }

    /// The holder of the group that has an ID. It is an error if the routes give that ID to nobody.
    pub async fn holder<'a>(&'a self, snapshot: &'a Snapshot, id: &GroupId) -> Result<Holder<'a>, Refusal> {
        Ok(match snapshot.routes.owner(id).ok_or(Refusal::NoRoute)? {
            Owner::Partner(partner) => Holder::Partner(partner),
            Owner::Us => {
                Holder::Own(self.own(snapshot, self.place(snapshot, Some(&Address::Id(id.clone()))).await?))
            }
        })
    }

    /// The group that has an ID, if it is ours.
    pub async fn own_group(
        &self,
        snapshot: &Snapshot,
        id: &WrittenId,
        in_outage: InOutage,
    ) -> Result<Option<Held>, Refusal> {
        if !snapshot.routes.is_ours(&id.id) {
            return Ok(None);
        }
        let address = Address::Id(id.id.clone());
        Ok(match (self.own(snapshot, self.place(snapshot, Some(&address)).await?), in_outage) {
            (Own::Stored(stored), InOutage::Fail) => stored.store.document(&address).await?.map(Held::Stored),
            (Own::Stored(stored), InOutage::UseCache) => {
                stored.store.document_to_read(&address).await?.document.map(Held::Stored)
            }
            (Own::Fronted(fronted), _) => {
                fronted.by_id(id).await?.map(|current| Held::Fronted(current.group))
            }
        })
    }

    /// The holder that a mark was put with.
    pub async fn holder_of_mark<'a>(
        &'a self,
        snapshot: &'a Snapshot,
        placement: &Placement,
    ) -> Result<Holder<'a>, Refusal> {
        let (id, partners) = (&placement.constituent.id, || snapshot.partners.values());
        match (&placement.site, self.store()) {
            (Some(Site::Partner { name, psi }), _) => partners()
                .find(|partner| partner.psi == *psi)
                .or_else(|| partners().find(|partner| partner.name == *name))
                .map(|partner| Holder::Partner(partner))
                .ok_or_else(|| {
                    Refusal::ByPartner(format!("partner {name}, which has the mark, has no route file"))
                }),
            (None, Some(store)) if store.record(id).await?.is_none() => self.holder(snapshot, id).await,
            _ => Ok(Holder::Own(self.own(snapshot, self.place_of_marks(snapshot, id).await?))),
        }
    }

    /// At most how many bytes the marks add to the group at an address.
    pub async fn mark_bytes(&self, snapshot: &Snapshot, address: &Address) -> Result<usize, Refusal> {
        Ok(match (self.place(snapshot, Some(address)).await?, self.store()) {
            (Place::Store, Some(store)) => {
                store.document(address).await?.map_or(0, |document| document.group.regrouping().mark_bytes)
            }
            (Place::Fronted { may_be_marked: true }, _) => snapshot.limits.mark_bytes,
            _ => 0,
        })
    }
}

impl Holder<'_> {
    /// What a regroup needs to know of a group, if it exists and our GMS may read it.
    pub async fn read(&self, snapshot: &Snapshot, id: &WrittenId) -> Result<Option<Facts>, Unknown> {
        Ok(match self {
            Self::Partner(partner) => partner::read(snapshot, partner, id).await?.as_ref().map(Facts::of),
            Self::Own(Own::Stored(stored)) => stored
                .store
                .document(&Address::Id(id.id.clone()))
                .await?
                .map(|document| Facts::of(&document.group)),
            Self::Own(Own::Fronted(fronted)) => {
                fronted.by_id(id).await?.map(|current| Facts::of(&current.group))
            }
        })
    }

    /// Whether the actor is a member of a group.
    pub async fn has_member(&self, actor: &Actor, id: &WrittenId) -> Result<bool, Unknown> {
        match self {
            Self::Partner(partner) => partner::has_member(actor, partner, id).await,
            Self::Own(Own::Stored(stored)) => {
                let document = stored.store.document_to_read(&Address::Id(id.id.clone())).await?.document;
                Ok(document.is_some_and(|document| document.group.has_member(&actor.sender.identity)))
            }
            Self::Own(Own::Fronted(fronted)) => match fronted.by_id(id).await? {
                Some(current) if current.group.has_member(&actor.sender.identity) => Ok(true),
                Some(current) if current.copy.extent.is_view() => Err(Unknown),
                _ => Ok(false),
            },
        }
    }

    /// Asks whether a group takes a mark, and in the notification phase places it.
    pub async fn propose(
        &self,
        actor: &Actor,
        id: &WrittenId,
        phase: Phase,
        proposal: &Proposal,
    ) -> Result<Receipt, Objection> {
        match self {
            Self::Partner(partner) => partner::propose(&actor.snapshot, partner, id, phase, proposal).await,
            Self::Own(Own::Stored(stored)) => {
                Ok(stored.propose(actor, &id.id, phase, proposal.clone()).await?)
            }
            Self::Own(Own::Fronted(fronted)) => Ok(fronted.propose(actor, id, phase, proposal).await?),
        }
    }

    /// Removes a mark. `None` says that there was none, and an error that there may still be one.
    pub async fn unmark(&self, actor: &Actor, unmarking: Unmarking<'_>) -> Result<Option<Receipt>, Refusal> {
        let removal = match self {
            Self::Partner(partner) => partner::unmark(&actor.snapshot, partner, &unmarking).await,
            Self::Own(Own::Stored(stored)) => stored.unmark(actor, unmarking).await,
            Self::Own(Own::Fronted(fronted)) => fronted.unmark(actor, &unmarking).await,
        };
        match removal {
            Err(Refusal::NotFound(_)) => Ok(None),
            removal => removal.map(Some),
        }
    }
}

/// Which mark to remove.
pub struct Unmarking<'a> {
    pub constituent: &'a WrittenId,
    pub temporary: &'a WrittenId,
    pub conditions: Conditions,
    /// What bounds a call to another server.
    pub limits: LinkLimits,
}

impl From<StoreError> for Unknown {
    fn from(_: StoreError) -> Self {
        Self
    }
}

impl From<Refusal> for Unknown {
    fn from(_: Refusal) -> Self {
        Self
    }
}

impl From<Refusal> for Objection {
    fn from(refusal: Refusal) -> Self {
        Self { in_doubt: refusal.status().is_server_error(), refusal }
    }
}
