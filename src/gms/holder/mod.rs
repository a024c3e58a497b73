//! Where a group lives: in our store, in the GMS that we front, or at a partner.
//!
//! That is decided here and nowhere else, and whatever must be known of a group or done to its
//! marks is asked of its [`Holder`]. Every answer is yes, no, or that it could not be found out.

pub mod fronted;
pub mod partner;
pub mod stored;

pub use fronted::Fronted;
pub use stored::Stored;

use super::represent::Receipt;
use super::{Actor, Gms};
use crate::config::Snapshot;
use crate::group::gmop::{Phase, Proposal};
use crate::group::terms::Terms;
use crate::group::{Address, GroupId};
use crate::refusal::Refusal;
use crate::routing::{Owner, Partner};
use crate::store::StoreError;
use crate::upstream::LinkLimits;
use crate::xcap::Conditions;

pub enum Holder<'a> {
    Own(Own<'a>),
    Partner(&'a Partner),
}

/// A holder that serves requests for our own groups.
pub enum Own<'a> {
    Stored(&'a Stored),
    Fronted(Fronted<'a>),
}

/// The holder that would know gave no answer.
#[derive(Debug)]
pub struct Unknown;

/// An answer to a proposed mark other than yes.
pub struct Objection {
    pub refusal: Refusal,
    /// Whether the mark may have been placed all the same, or may yet be.
    pub in_doubt: bool,
}

impl Gms {
    /// The holder that the routes give an ID to.
    pub fn holder<'a>(&'a self, snapshot: &'a Snapshot, id: &GroupId) -> Option<Holder<'a>> {
        Some(match snapshot.routes.owner(id)? {
            Owner::Partner(partner) => Holder::Partner(partner),
            Owner::Us => Holder::Own(self.own(snapshot)),
        })
    }

    /// The holder of our own groups.
    pub fn own<'a>(&'a self, snapshot: &'a Snapshot) -> Own<'a> {
        match &self.stored {
            Some(stored) => Own::Stored(stored),
            None => Own::Fronted(Fronted::new(snapshot, self.wrapped.as_deref())),
        }
    }
}

impl Holder<'_> {
    /// The terms of a group, if it exists and our GMS may read it.
    pub async fn terms(&self, snapshot: &Snapshot, id: &GroupId) -> Result<Option<Terms>, Unknown> {
        Ok(match self {
            Self::Partner(partner) => partner::read(snapshot, partner, id, &snapshot.provider.psi, None)
                .await?
                .map(|group| group.terms()),
            Self::Own(Own::Stored(stored)) => {
                stored.store.document(&Address::Id(id.clone())).await?.map(|document| document.group.terms())
            }
            Self::Own(Own::Fronted(_)) => return Err(Unknown),
        })
    }

    /// Whether the actor is a member of a group.
    pub async fn has_member(&self, actor: &Actor, id: &GroupId) -> Result<bool, Unknown> {
        match self {
            Self::Partner(partner) => partner::has_member(actor, partner, id).await,
            Self::Own(Own::Stored(stored)) => {
                let document = stored.store.document(&Address::Id(id.clone())).await?;
                Ok(document.is_some_and(|document| document.group.has_member(&actor.sender.identity)))
            }
            Self::Own(Own::Fronted(_)) => Err(Unknown),
        }
    }

    /// Asks whether a group takes a mark, and in the notification phase places it.
    pub async fn propose(
        &self,
        actor: &Actor,
        id: &GroupId,
        phase: Phase,
        proposal: &Proposal,
    ) -> Result<Receipt, Objection> {
        match self {
            Self::Partner(partner) => partner::propose(&actor.snapshot, partner, id, phase, proposal).await,
            Self::Own(Own::Stored(stored)) => Ok(stored.propose(actor, id, phase, proposal.clone()).await?),
            Self::Own(Own::Fronted(_)) => Err(Refusal::NO_DOCUMENT.into()),
        }
    }

    /// Removes a mark. `None` says that there was none, and an error that there may still be one.
    pub async fn unmark(&self, actor: &Actor, unmarking: Unmarking<'_>) -> Result<Option<Receipt>, Refusal> {
        match self {
            Self::Partner(partner) => partner::unmark(&actor.snapshot, partner, &unmarking).await,
            Self::Own(Own::Stored(stored)) => stored.unmark(actor, unmarking).await,
            Self::Own(Own::Fronted(_)) => Ok(None),
        }
    }
}

/// Which mark to remove.
pub struct Unmarking<'a> {
    pub constituent: &'a GroupId,
    pub temporary: &'a GroupId,
    pub conditions: Conditions,
    /// What bounds a call to another server.
    pub limits: LinkLimits,
}

impl From<StoreError> for Unknown {
    fn from(_: StoreError) -> Self {
        Self
    }
}

impl From<Refusal> for Objection {
    fn from(refusal: Refusal) -> Self {
        Self { in_doubt: refusal.status().is_server_error(), refusal }
    }
}
