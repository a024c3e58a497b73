//! The decision of who a sender is.
//!
//! A server's identity brings a server's rights, so it is never covered by a wildcard or a token:
//! a partner's PSI is asserted only by that partner, ours and our MC servers' only by our own peers.
//! The same holds for an identity that only another server gives rights to, such as `upstream.reads_as`.

use std::sync::Arc;

use foldhash::HashSet;

use super::{Grant, Issuers, Peer, PeerKind, Peers, Scopes};
use crate::group::rights::Role;
use crate::group::{Identity, Pattern, PatternSet};
use crate::xcap::refusal::Refusal;

/// The established sender of a request. The layer puts it in the extensions of every request that
/// it has identified.
#[derive(Debug, Clone)]
pub struct Sender {
    pub(crate) identity: Identity,
    pub(crate) role: Role,
    /// The peer that the request came through.
    pub(crate) via: Option<Arc<Peer>>,
    pub(crate) scopes: Scopes<bool>,
    /// `Some` if this is no request, but an operator's command.
    pub(crate) command: Option<Command>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Command {
    /// It has the rights of the user that it acts as, and no more.
    AsUser,
    // These have an administrator's rights.
    Edit,
    Move,
    Revert,
}

impl Sender {
    /// Who the sender is.
    #[must_use]
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// Whether the sender is a user or a server.
    #[must_use]
    pub fn role(&self) -> Role {
        self.role
    }

    /// The name of the partner provider that the request came from, if it came from one.
    #[must_use]
    pub fn partner(&self) -> Option<&str> {
        self.via.as_ref().filter(|peer| peer.kind != PeerKind::Trusted).map(|peer| &*peer.name)
    }

    /// Whether it came through a partner that must not learn our members.
    pub(crate) fn is_untrusted(&self) -> bool {
        self.via
            .as_ref()
            .is_some_and(|peer| matches!(peer.kind, PeerKind::Partner { sees_members: false, .. }))
    }

    pub(crate) fn is_operator(&self) -> bool {
        self.command.is_some_and(|command| command != Command::AsUser)
    }

    /// Somebody whom we take to be who they are, with no token involved.
    pub(crate) fn vouched(identity: Identity, role: Role, via: Option<Arc<Peer>>) -> Self {
        Self { identity, role, via, scopes: Scopes::ALL, command: None }
    }
}

/// Everything that identities are checked against.
#[derive(Debug)]
pub struct Trust {
    pub peers: Arc<Peers>,
    pub issuers: Arc<Issuers>,
    pub own_psi: Identity,
    pub partner_psis: HashSet<Identity>,
    pub mc_servers: PatternSet,
    /// The other identities that the configuration gives to servers.
    pub other_servers: HashSet<Identity>,
}

impl Trust {
    /// The sender that `callers`, the peers known by a connection's certificate, assert.
    pub fn asserted(&self, callers: &[Arc<Peer>], identity: Identity) -> Result<Sender, Refusal> {
        if callers.is_empty() {
            return Err(Refusal::UnknownPeer);
        }
        let role = self.role_of(&identity);
        let is_covered = |peer: &Peer| match peer.asserts.get(&identity) {
            Some((Pattern::Exact(_), ())) => true,
            Some(_) => role != Role::User || !self.other_servers.contains(&identity),
            None => false,
        };
        let may_assert = |peer: &&Arc<Peer>| match &peer.kind {
            PeerKind::Partner { psi, .. } => {
                *psi == identity || (!self.is_server(&identity) && is_covered(peer))
            }
            PeerKind::Trusted => !self.partner_psis.contains(&identity) && is_covered(peer),
        };
        let peer = callers.iter().find(may_assert).ok_or(Refusal::BeyondAsserts)?;
        Ok(Sender::vouched(identity, role, Some(peer.clone())))
    }

    /// The sender that the SIP core asserts. It may assert anyone, but a partner's GMS keeps that
    /// partner's limits, and a partner's user cannot come round them by way of the core.
    pub fn asserted_by_core(&self, identity: Identity) -> Result<Sender, Refusal> {
        let role = self.role_of(&identity);
        let partner = self
            .peers
            .iter()
            .find(|peer| matches!(&peer.kind, PeerKind::Partner { psi, .. } if *psi == identity));
        let is_known = match role {
            Role::User if self.other_servers.contains(&identity) => false,
            Role::User => self.issuers.iter().any(|issuer| issuer.users.contains(&identity)),
            _ => partner.is_some() || !self.partner_psis.contains(&identity),
        };
        if !is_known {
            return Err(Refusal::UntrustedAssertion(
                "the asserted identity is neither ours nor that of a partner that may call us",
            ));
        }
        Ok(Sender::vouched(identity, role, partner.cloned()))
    }

    /// The sender that a valid bearer token names.
    pub fn bearer(&self, grant: Grant, via: Option<Arc<Peer>>) -> Result<Sender, Refusal> {
        if self.is_server(&grant.identity) {
            return Err(Refusal::InvalidToken("a token cannot name a server"));
        }
        Ok(Sender { identity: grant.identity, role: Role::User, via, scopes: grant.scopes, command: None })
    }

    pub fn is_server(&self, identity: &Identity) -> bool {
        self.role_of(identity) != Role::User || self.other_servers.contains(identity)
    }

    pub fn role_of(&self, identity: &Identity) -> Role {
        if *identity == self.own_psi || self.partner_psis.contains(identity) {
            Role::Gms
        } else if self.mc_servers.contains(identity) {
            Role::McServer
        } else {
            Role::User
        }
    }
}
