//! What a partner may do to a fronted group, whatever the GMS would let it.
//!
//! A GMS that believes every asserted sender would be open to every user of a partner. With
//! `upstream.guard`, such a user must pass our own rights before the GMS is asked.

use std::borrow::Cow;

use http::Method;

use super::holder::fronted::REFUSES_READS_AS;
use super::{Actor, Gms, Request, read};
use crate::group::rights::Role;
use crate::group::{Address, Group, Identity, View};
use crate::xcap::refusal::Refusal;

/// Whether our own rights apply to the sender of a request for a fronted group.
pub fn applies_to(request: &Request) -> bool {
    request.snapshot.fronted.as_ref().is_some_and(|fronted| fronted.guard)
        && request.sender.as_ref().is_some_and(|sender| sender.partner().is_some())
}

pub const NOT_AN_ADMINISTRATOR: Refusal =
    Refusal::Forbidden(Cow::Borrowed("a partner's user may change a group here only as an administrator"));

/// What the sender of a write may do, as far as we are concerned.
#[derive(PartialEq, Eq)]
pub enum Leave {
    Any,
    OnlyToCreate,
}

pub fn admit_writer(request: &Request) -> Result<Leave, Refusal> {
    if request.is_untrusted() {
        return Err(Refusal::READ_ONLY_PARTNER);
    }
    if !applies_to(request) {
        return Ok(Leave::Any);
    }
    let actor = request.actor()?;
    let is_in_own_tree =
        matches!(&request.address, Some(Address::Home(path)) if path.owner == actor.sender.identity);
    let is_whole_put = request.method == Method::PUT && request.selector.is_none();
    if actor.principal().manages(owner(&actor)) {
        Ok(Leave::Any)
    } else if is_in_own_tree && is_whole_put && actor.may_create() {
        Ok(Leave::OnlyToCreate)
    } else {
        Err(NOT_AN_ADMINISTRATOR)
    }
}

/// What a partner's user may see of a group, judged on our own copy. `None` says that this copy cannot
/// tell, so that the reader's own must.
pub async fn admit_reader(gms: &Gms, actor: &Actor, request: &Request) -> Result<Option<View>, Refusal> {
    if actor.sender.role == Role::Gms {
        return Ok(Some(actor.principal().limited_view()));
    }
    let fronted = gms.fronted(&actor.snapshot);
    match fronted.at_address_of(request).await {
        Ok(Some(ours)) if fronted.believes_list_of(&ours) => view(gms, actor, &ours.group).await.map(Some),
        Ok(Some(_)) => Ok(None),
        Ok(None) => Err(Refusal::NO_DOCUMENT),
        Err(refusal) if refusal == REFUSES_READS_AS => Ok(None),
        Err(refusal) => Err(refusal),
    }
}

pub async fn view(gms: &Gms, actor: &Actor, group: &Group) -> Result<View, Refusal> {
    read::view_of(gms, actor, owner(actor), group).await
}

/// A GMS does not say who owns a group, and some serve and write it in anybody's tree. So we take
/// every group to be that of our GMS, which no partner can be.
fn owner(actor: &Actor) -> &Identity {
    &actor.snapshot.provider.psi
}
