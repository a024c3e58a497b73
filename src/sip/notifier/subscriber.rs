//! Who a subscriber is (TS 24.481 6.3.13). Its credentials are kept, and judged again as trust changes.

use std::sync::Arc;
use std::time::Instant;

use super::body::Body;
use crate::config::Snapshot;
use crate::gms::Actor;
use crate::group::rights::Role;
use crate::group::{GroupId, Identity};
use crate::identity::{Caller, PeerKind, Sender};
use crate::refusal::Refusal;
use crate::routing::Owner;
use crate::sip::message::{Request, Value};
use crate::sip::transport::Incoming;

/// It has no `Debug`, as it may hold a token.
#[derive(Clone)]
pub struct Credentials {
    caller: Caller,
    token: Option<Box<str>>,
    asserted: Option<Identity>,
    calling_user: Option<Identity>,
    /// The constituent for which a partner's GMS subscribes to a temporary group.
    pub calling_group: Option<GroupId>,
}

impl Credentials {
    pub fn of(incoming: &Incoming, body: &Body) -> Self {
        Self {
            caller: incoming.flow.caller().clone(),
            token: body.token.as_deref().map(Into::into),
            asserted: asserted_identity(&incoming.request),
            calling_user: body.calling_user.clone(),
            calling_group: body.calling_group.clone(),
        }
    }

    /// These as a refresh renews them. It may bring a new token. An assertion must count from
    /// wherever the refresh comes, as the identifiers of a dialog travel in the clear.
    pub fn renewed(&self, incoming: &Incoming, body: &Body) -> Self {
        match &self.token {
            Some(token) => {
                Self { token: Some(body.token.as_deref().unwrap_or(token).into()), ..self.clone() }
            }
            None => Self { caller: incoming.flow.caller().clone(), ..self.clone() },
        }
    }

    pub async fn authenticate(&self, snapshot: Arc<Snapshot>) -> Result<Actor, Refusal> {
        let sender = match &self.token {
            Some(token) => self.by_token(token, &snapshot).await?,
            None => self.by_assertion(&snapshot)?,
        };
        Ok(Actor { snapshot, sender })
    }

    async fn by_token(&self, token: &str, snapshot: &Snapshot) -> Result<Sender, Refusal> {
        let via = self.caller.peers(&snapshot.trust.peers, Instant::now()).first().cloned();
        let sender = snapshot.trust.bearer(snapshot.trust.issuers.verify(token.as_bytes()).await?, via)?;
        if sender.has_group_scope { Ok(sender) } else { Err(Refusal::InsufficientScope) }
    }

    fn by_assertion(&self, snapshot: &Snapshot) -> Result<Sender, Refusal> {
        let (trust, asserted) = (&snapshot.trust, self.asserted.clone().ok_or(Refusal::NoCredentials)?);
        let (address, peers) = (self.caller.address().ip(), self.caller.peers(&trust.peers, Instant::now()));
        // A partner stays a partner, even at an address that the core has too.
        let is_core = peers.iter().all(|peer| peer.kind == PeerKind::Trusted)
            && snapshot
                .sip
                .iter()
                .flat_map(|sip| &sip.trusted_addresses)
                .any(|network| network.contains(&address));
        let server =
            if is_core { trust.asserted_by_core(asserted) } else { trust.asserted(&peers, asserted) }?;
        let (Role::Gms, Some(partner), Some(peer)) = (server.role, server.partner(), &server.via) else {
            return Ok(server);
        };
        let is_its_own = |group| matches!(snapshot.routes.owner(group), Some(Owner::Partner(owner)) if *owner.name == *partner);
        match (&self.calling_user, &self.calling_group) {
            (_, Some(group)) if !is_its_own(group) => {
                Err(Refusal::forbidden("the calling group is not this partner's"))
            }
            (Some(user), _) => trust.asserted(std::slice::from_ref(peer), user.clone()),
            _ => Ok(server),
        }
    }
}

/// A SIP URI and a `tel:` URI may stand side by side, and the first then counts. Two of a kind are
/// nobody (RFC 3325 section 9.1).
fn asserted_identity(request: &Request) -> Option<Identity> {
    // This header has no parameters, so without brackets they are the URI's.
    let uri = |value: Value<'_>| if value.0.contains('<') { value.uri() } else { value.0 }.parse().ok();
    let all: Vec<Identity> = request.headers.values("P-Asserted-Identity").map(uri).collect::<Option<_>>()?;
    let (tel, sip): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|identity| identity.as_str().starts_with("tel:"));
    let [only] = (if sip.is_empty() { tel } else { sip }).try_into().ok()?;
    Some(only)
}
