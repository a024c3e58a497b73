//! What a binding rests on, and for how long.

use serde::{Deserialize, Serialize};

use crate::config::Snapshot;
use crate::format::clock::Timestamp;
use crate::group::Identity;
use crate::hiding::Flaw;
use crate::identity::{Endorsement, Sender};
use crate::mcptt::settings::ClientId;
use crate::sip::message::{Reply, Request, mime};
use crate::sip::privacy::{self, Opened, Privacy, Replays};
use crate::store::{self, Store};
use crate::xcap::refusal::Refusal;

pub type Binding = store::Binding<Proof>;

/// Its field names are part of the store's format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Proof {
    /// What the token said. The token itself is not kept.
    pub token: Endorsement,
    /// The `id` that the client gives its settings, by which it may name itself later.
    pub entity: Option<ClientId>,
    /// `None` unless the client has sent a CSK.
    pub privacy: Option<Box<Privacy>>,
}

/// The user, if today's issuers would grant this token the MCPTT service.
pub fn user_of(token: &Endorsement, snapshot: &Snapshot) -> Result<Sender, Refusal> {
    let sender = snapshot.trust.bearer(token.grant(&snapshot.trust.issuers)?, None)?;
    sender
        .scopes
        .service
        .then_some(sender)
        .ok_or(Refusal::InvalidToken("the token has no scope for the MCPTT service"))
}

/// When a token stops counting, if it does.
pub fn end_of(token: &Endorsement, snapshot: &Snapshot) -> Option<Timestamp> {
    Some(token.expires).filter(|_| !snapshot.sip.as_ref().is_some_and(|sip| sip.outlive_token))
}

/// Whether it has not expired, and its token is still trusted. Keys that cannot be fetched end nothing.
pub fn is_live(binding: &Binding, snapshot: &Snapshot) -> bool {
    let (token, now) = (&binding.proof.token, Timestamp::now());
    now < binding.expires
        && end_of(token, snapshot).is_none_or(|end| now < end)
        && matches!(user_of(token, snapshot), Ok(_) | Err(Refusal::IssuerUnavailable))
}

/// Refuses a request in the clear from an address at which a user is bound only in hiding.
pub async fn require_protection(
    opened: &Opened,
    user: &Identity,
    impu: &Identity,
    store: &Store,
    snapshot: &Snapshot,
) -> Result<(), Reply> {
    if opened.is_protected() || snapshot.keys.is_none() {
        return Ok(());
    }
    let mut bindings: Vec<Binding> = store.bindings_of(user).await?;
    bindings.retain(|binding| binding.impu == *impu && is_live(binding, snapshot));
    let is_hidden = !bindings.is_empty() && bindings.iter().all(|binding| binding.proof.privacy.is_some());
    if is_hidden { Err(unprotected()) } else { Ok(()) }
}

pub fn unprotected() -> Reply {
    Flaw::integrity("the body is not protected, as the one that made the binding was").into()
}

/// Opens the body of a request from `impu` that is in no dialog. It may be under the CSK of a binding there.
pub async fn open(
    request: &Request,
    impu: &Identity,
    store: &Store,
    replays: &Replays,
    snapshot: &Snapshot,
) -> Result<Opened, Reply> {
    let mut refusal = None;
    if snapshot.keys.is_some() && privacy::needs_earlier_csk(&mime::parts(&request.headers, &request.body)?) {
        let bindings: Vec<Binding> = store.bindings_at(impu, None).await?;
        for binding in bindings.iter().filter(|binding| is_live(binding, snapshot)) {
            let Some(privacy) =
                binding.proof.privacy.as_deref().and_then(|privacy| privacy.unlocked(snapshot))
            else {
                continue;
            };
            match privacy::open(request, Some(&privacy), replays, snapshot).await {
                Ok(opened) => return Ok(opened),
                Err(reply) => refusal = Some(reply),
            }
        }
    }
    match refusal {
        Some(refusal) => Err(refusal),
        None => privacy::open(request, None, replays, snapshot).await,
    }
}
