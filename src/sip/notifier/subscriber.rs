//! Who a subscriber is (TS 24.481 6.3.13). Its credentials are kept, and judged again as trust changes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};

use super::body::Body;
use crate::config::Snapshot;
use crate::format::clock::Timestamp;
use crate::gms::Actor;
use crate::group::rights::Role;
use crate::group::{GroupId, Identity};
use crate::identity::{Caller, Endorsement, Sender, part_of};
use crate::routing::Owner;
use crate::sip::assertion::{PreviousHop, asserted_identity};
use crate::sip::message::{Request, Value};
use crate::sip::transport::Incoming;
use crate::xcap::refusal::Refusal;

/// It has no `Debug`, as it may hold a token.
#[derive(Clone)]
pub struct Credentials {
    caller: Caller,
    proof: Proof,
    /// The token itself, which is held only for a fronted GMS that checks tokens, and only in memory.
    bearer: Option<Arc<str>>,
    /// The subscriber's ID as it was written, if that is not its canonical form.
    spelling: Option<Box<str>>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Proof {
    Token(Box<Endorsement>),
    /// The address of a phone, or one of our servers, for a subscription to bindings.
    Address(Identity),
    Assertion {
        asserted: Identity,
        calling_user: Option<Identity>,
        /// The constituent for which a partner's GMS subscribes to a temporary group.
        calling_group: Option<GroupId>,
    },
}

/// Credentials in the store. Its field names are part of the store's format.
#[derive(Serialize, Deserialize)]
pub struct KeptCredentials {
    address: SocketAddr,
    /// In Base64. They are public, and prove nothing without the handshake that we saw.
    certificates: Vec<String>,
    proof: Proof,
    spelling: Option<Box<str>>,
}

impl From<KeptCredentials> for Credentials {
    fn from(KeptCredentials { address, certificates, proof, spelling }: KeptCredentials) -> Self {
        let chain = certificates.iter().filter_map(|certificate| STANDARD.decode(certificate).ok());
        Self { caller: Caller::new(address, chain), proof, bearer: None, spelling }
    }
}

impl Credentials {
    pub fn to_keep(&self) -> KeptCredentials {
        let certificates =
            self.caller.chain().iter().map(|certificate| STANDARD.encode(certificate)).collect();
        KeptCredentials {
            address: self.caller.address(),
            certificates,
            proof: self.proof.clone(),
            spelling: self.spelling.clone(),
        }
    }

    pub async fn of(incoming: &Incoming, body: &Body, snapshot: &Snapshot) -> Result<Self, Refusal> {
        let proof = match &body.token {
            Some(token) => by_token(token, snapshot).await?,
            None => Proof::Assertion {
                asserted: asserted_identity(&incoming.request.headers).ok_or(Refusal::NoCredentials)?,
                calling_user: body.calling_user.clone(),
                calling_group: body.calling_group.clone(),
            },
        };
        let spelling = spelling(&proof, &incoming.request, body);
        Ok(Self { caller: incoming.flow.caller().clone(), proof, bearer: bearer(body, snapshot), spelling })
    }

    pub fn by_address(incoming: &Incoming) -> Result<Self, Refusal> {
        let asserted = asserted_identity(&incoming.request.headers);
        let proof = Proof::Address(
            asserted.ok_or(Refusal::UntrustedAssertion("the request has no P-Asserted-Identity"))?,
        );
        Ok(Self { caller: incoming.flow.caller().clone(), proof, bearer: None, spelling: None })
    }

    /// These as a refresh renews them. It may bring a new token. An assertion must count from
    /// wherever the refresh comes, as the identifiers of a dialog travel in the clear.
    pub async fn renewed(
        &self,
        incoming: &Incoming,
        body: &Body,
        snapshot: &Snapshot,
    ) -> Result<Self, Refusal> {
        Ok(match (&self.proof, &body.token) {
            (Proof::Token(old), Some(token)) if !old.is_of(token) => Self {
                proof: by_token(token, snapshot).await?,
                bearer: bearer(body, snapshot),
                ..self.clone()
            },
            (Proof::Token(_), _) => {
                Self { bearer: bearer(body, snapshot).or(self.bearer.clone()), ..self.clone() }
            }
            (Proof::Assertion { .. } | Proof::Address(_), _) => self.coming_from(incoming),
        })
    }

    pub fn coming_from(&self, incoming: &Incoming) -> Self {
        Self { caller: incoming.flow.caller().clone(), ..self.clone() }
    }

    /// The constituent for which the `actor` subscribes, if it is a GMS.
    pub fn calling_group(&self, actor: &Actor) -> Option<&GroupId> {
        self.named_group().filter(|_| actor.sender.role == Role::Gms)
    }

    fn named_group(&self) -> Option<&GroupId> {
        if let Proof::Assertion { calling_group, .. } = &self.proof { calling_group.as_ref() } else { None }
    }

    /// The ID of the `actor` as it was written, since a KMS issues keys to a text and not to a URI.
    pub fn spelling<'a>(&'a self, actor: &'a Actor) -> &'a str {
        let identity = &actor.sender.identity;
        self.spelling
            .as_deref()
            .filter(|text| text.parse().as_ref() == Ok(identity))
            .unwrap_or(identity.as_str())
    }

    pub fn is_by_token(&self) -> bool {
        matches!(self.proof, Proof::Token(_))
    }

    pub fn bearer(&self) -> Option<Arc<str>> {
        self.bearer.clone()
    }

    /// When they stop counting, unless they are renewed.
    pub fn end(&self, snapshot: &Snapshot) -> Option<Timestamp> {
        let Proof::Token(endorsement) = &self.proof else { return None };
        Some(endorsement.expires).filter(|_| !snapshot.sip.as_ref().is_some_and(|sip| sip.outlive_token))
    }

    pub fn authenticate(&self, snapshot: Arc<Snapshot>) -> Result<Actor, Refusal> {
        if self.end(&snapshot).is_some_and(|end| end <= Timestamp::now()) {
            return Err(Refusal::InvalidToken("the token has expired"));
        }
        let sender = match &self.proof {
            Proof::Token(endorsement) => {
                let via = self.caller.peers(&snapshot.trust.peers, Instant::now()).first().cloned();
                let sender = snapshot.trust.bearer(endorsement.grant(&snapshot.trust.issuers)?, via)?;
                let is_of_use = sender.scopes.groups || (sender.scopes.cms && snapshot.cms.is_some());
                is_of_use.then_some(sender).ok_or(Refusal::InsufficientScope)?
            }
            Proof::Address(asserted) => {
                PreviousHop::of(&self.caller, &snapshot).own(asserted.clone(), &snapshot)?
            }
            Proof::Assertion { asserted, calling_user, .. } => {
                self.by_assertion(asserted, calling_user.as_ref(), &snapshot)?
            }
        };
        Ok(Actor { snapshot, sender })
    }

    fn by_assertion(
        &self,
        asserted: &Identity,
        user: Option<&Identity>,
        snapshot: &Snapshot,
    ) -> Result<Sender, Refusal> {
        let (trust, server) =
            (&snapshot.trust, PreviousHop::of(&self.caller, snapshot).sender(asserted.clone(), snapshot)?);
        let (Role::Gms, Some(partner), Some(peer)) = (server.role, server.partner(), &server.via) else {
            return Ok(server);
        };
        let is_its_own = |group| matches!(snapshot.routes.owner(group), Some(Owner::Partner(owner)) if *owner.name == *partner);
        match (user, self.named_group()) {
            (_, Some(group)) if !is_its_own(group) => {
                Err(Refusal::forbidden("the calling group is not this partner's"))
            }
            (Some(user), _) => trust.asserted(std::slice::from_ref(peer), user.clone()),
            _ => Ok(server),
        }
    }
}

fn spelling(proof: &Proof, request: &Request, body: &Body) -> Option<Box<str>> {
    let claims = body.token.as_ref().and_then(|token| part_of(token.as_bytes(), 1)).unwrap_or_default();
    let (user, texts): (_, Vec<&str>) = match proof {
        Proof::Token(endorsement) => (
            &endorsement.user,
            claims
                .get("mcptt_id")
                .into_iter()
                .chain(claims.values())
                .filter_map(|claim| claim.as_str())
                .collect(),
        ),
        Proof::Assertion { calling_user: Some(user), .. } => {
            (user, body.calling_user_text.as_deref().into_iter().collect())
        }
        Proof::Assertion { asserted, .. } | Proof::Address(asserted) => {
            (asserted, request.headers.values("P-Asserted-Identity").map(Value::uri).collect())
        }
    };
    texts
        .into_iter()
        .find(|text| text.parse().as_ref() == Ok(user))
        .filter(|text| *text != user.as_str())
        .map(Into::into)
}

fn bearer(body: &Body, snapshot: &Snapshot) -> Option<Arc<str>> {
    body.token
        .as_deref()
        .filter(|_| snapshot.passes_credentials() && snapshot.home().is_fronted())
        .map(Into::into)
}

async fn by_token(token: &str, snapshot: &Snapshot) -> Result<Proof, Refusal> {
    if token.len() > snapshot.limits.token_bytes {
        return Err(Refusal::InvalidToken("the token is too large"));
    }
    Ok(Proof::Token(Endorsement::of(token, &snapshot.trust.issuers).await?.into()))
}
