//! Who asks about a call. Every answer tells whether somebody is in a group, so strangers get none.

use std::sync::Arc;

use crate::config::Snapshot;
use crate::gms::Actor;
use crate::group::Identity;
use crate::group::rights::Role;
use crate::identity::Sender;
use crate::routing::Partner;
use crate::sip::assertion::{PreviousHop, asserted_identity};
use crate::sip::transport::Incoming;
use crate::xcap::refusal::Refusal;

pub enum Asker {
    /// One of our servers or users.
    Own(Sender),
    /// A partner's `calls_psi`.
    Lookup(Arc<Partner>),
    /// One of a partner's call servers.
    Server(Arc<Partner>),
    /// Anybody else that a partner may assert.
    User(Identity),
}

impl Asker {
    pub fn of(incoming: &Incoming, snapshot: &Snapshot) -> Result<Self, Refusal> {
        let asserted = asserted_identity(&incoming.request.headers)
            .ok_or(Refusal::UntrustedAssertion("the request has no P-Asserted-Identity"))?;
        let (previous_hop, mut partners) =
            (PreviousHop::of(incoming.flow.caller(), snapshot), snapshot.partners.values());
        if let Some(partner) = partners.clone().find(|partner| partner.calls_psi.as_ref() == Some(&asserted))
        {
            return previous_hop
                .speaks_for(partner)
                .then(|| Self::Lookup(partner.clone()))
                .ok_or(Refusal::BeyondAsserts);
        }
        match previous_hop.sender(asserted.clone(), snapshot) {
            Ok(sender) if sender.partner().is_none() => Ok(Self::Own(sender)),
            verdict => partners
                .find(|partner| previous_hop.speaks_for(partner) && snapshot.may_assert(partner, &asserted))
                .map(|partner| {
                    // A partner that connects to us itself could assert any of its users anyway.
                    let is_server = if partner.call_servers.iter().next().is_none() {
                        !matches!(previous_hop, PreviousHop::Core)
                    } else {
                        partner.call_servers.contains(&asserted)
                    };
                    if is_server { Self::Server(partner.clone()) } else { Self::User(asserted.clone()) }
                })
                .ok_or(verdict.err().unwrap_or(Refusal::BeyondAsserts)),
        }
    }

    /// Our servers place anybody's calls, a partner's those of its users, and a user its own.
    pub fn require_caller(&self, caller: &Identity, snapshot: &Snapshot) -> Result<(), Refusal> {
        let is_allowed = match self {
            Self::Own(sender) => sender.role == Role::McServer || sender.identity == *caller,
            Self::Lookup(partner) | Self::Server(partner) => snapshot.may_assert(partner, caller),
            Self::User(user) => user == caller,
        };
        is_allowed.then_some(()).ok_or_else(|| {
            Refusal::forbidden("the sender may not call for this user; see policy.mc_servers, or its asserts and call_servers")
        })
    }

    /// Refuses whoever may not ask about callers, and gives the partner that asks, if it is one.
    pub fn as_server(&self) -> Result<Option<&Partner>, Refusal> {
        match self {
            Self::Own(sender) if sender.role == Role::McServer => Ok(None),
            Self::Lookup(partner) => Ok(Some(partner)),
            _ => Err(Refusal::forbidden(
                "only our mc_servers and a partner's calls_psi may ask about a caller",
            )),
        }
    }

    pub fn into_own_server(self, snapshot: &Arc<Snapshot>) -> Result<Actor, Refusal> {
        match self {
            Self::Own(sender) if sender.role == Role::McServer => {
                Ok(Actor { snapshot: snapshot.clone(), sender })
            }
            _ => Err(Refusal::forbidden("only our mc_servers may tell of a regroup")),
        }
    }

    pub fn is_server_of(&self, partner: &Partner) -> bool {
        matches!(self, Self::Lookup(own) | Self::Server(own) if own.name == partner.name)
    }

    pub fn is_user(&self) -> bool {
        match self {
            Self::Own(sender) => sender.role != Role::McServer,
            Self::Lookup(_) | Self::Server(_) => false,
            Self::User(_) => true,
        }
    }
}
