//! Reading a group: who may see what (TS 24.481 7.2.12).

use bytes::Bytes;
use http::Method;
use http::header::AGE;

use super::holder::Place;
use super::holder::fronted::Opened;
use super::represent::Shown;
use super::{Actor, Gms, Request, guard, membership};
use crate::bounds::quota::Shares;
use crate::group::{Address, GROUPS, Group, Identity, View};
use crate::identity::header::{self, ASKING_FOR};
use crate::store::{Document, Reading};
use crate::xcap::refusal::{Outcome, Refusal};
use crate::xcap::{ETag, XcapUri};

pub async fn serve(gms: &Gms, place: Place, request: &mut Request, without_list: bool) -> Outcome {
    let (Some(store), Place::Store) = (gms.store(), place) else {
        return Box::pin(serve_fronted(gms, place, request, without_list)).await;
    };
    let actor = request.actor()?;
    let Reading { document, age } = store.document_to_read(request.address()?).await?;
    let document = document.ok_or(Refusal::NO_DOCUMENT)?;
    let (group, etag) = (&document.group, &document.etag);
    let (view, etag) = if let Some(view) = membership_question(&actor, request, group)? {
        (view, etag.clone())
    } else {
        let view = view(gms, &actor, &document).await?;
        let etag = actor.principal().tag(&document.path.owner, group, &view, etag);
        (view, etag)
    };
    let mut response = show(request, group, Some(&etag), view, without_list).await?;
    if let Some(age) = age {
        response.headers_mut().insert(AGE, age.as_secs().into());
        store.stale_reads().add();
    }
    Ok(response)
}

/// What a GET of a whole document of the fronted GMS would give to the actor. A GMS that checks
/// credentials itself is given the actor's `token`, if there is one.
pub async fn get_fronted(
    gms: &Gms,
    actor: Actor,
    uri: XcapUri,
    address: Address,
    token: Option<&str>,
) -> Outcome {
    let Actor { snapshot, sender } = actor;
    let Place::Fronted { may_be_marked } = gms.place(&snapshot, Some(&address)).await? else {
        return Err(Refusal::NO_DOCUMENT);
    };
    let headers = gms.fronted(&snapshot).credentials(&sender, token);
    let mut request = Request {
        snapshot,
        sender: Some(sender),
        method: Method::GET,
        uri,
        address: Some(address),
        selector: None,
        headers,
        body: Bytes::new(),
        _shares: Shares::default(),
    };
    serve_fronted(gms, Place::Fronted { may_be_marked }, &mut request, false).await
}

/// The fronted GMS judges the reader, and we only take away.
async fn serve_fronted(gms: &Gms, place: Place, request: &mut Request, without_list: bool) -> Outcome {
    let fronted = gms.fronted(&request.snapshot);
    let is_guarded = guard::applies_to(request);
    let must_cut =
        is_guarded || request.is_untrusted() || (request.is_from_gms() && !fronted.keeps_own_marks());
    let actor = request.sender.clone().map(|sender| Actor { snapshot: request.snapshot.clone(), sender });
    let admitted = match &actor {
        Some(actor) if is_guarded => Box::pin(guard::admit_reader(gms, actor, request)).await?,
        _ => None,
    };
    let opened = if must_cut {
        Box::pin(fronted.open_to_cut(request)).await?
    } else {
        fronted.open(request, place.may_be_marked()).await?
    };
    let current = match opened {
        Opened::Answer(response) => return Ok(response),
        Opened::Group(current) => current,
    };
    let view = match (&actor, admitted) {
        (Some(actor), _) if let Some(view) = membership_question(actor, request, &current.group)? => view,
        (_, Some(view)) => view,
        (Some(actor), None) if is_guarded => guard::view(gms, actor, &current.group).await?,
        (Some(actor), None) if must_cut => actor.principal().limited_view(),
        _ => View::WHOLE,
    };
    let etag = current.tag_of_view(&view);
    show(request, &current.group, Some(&etag), view, without_list).await
}

async fn show(
    request: &mut Request,
    group: &Group,
    etag: Option<&ETag>,
    mut view: View,
    without_list: bool,
) -> Outcome {
    view.without_list |= without_list;
    let conditions = request.conditions();
    if request.method == Method::POST {
        conditions.check(etag)?;
    }
    let abridged = request
        .selector
        .as_ref()
        .filter(|_| view == View::WHOLE)
        .and_then(|selector| group.abridged_for(selector));
    let shown = Shown {
        content: abridged.unwrap_or_else(|| group.render(&view)),
        media_type: GROUPS.media_type,
        etag,
    };
    let mut response = shown.respond(request.selector.take(), &conditions).await?;
    if !matches!(request.address, Some(Address::Id(_))) {
        // For the access log, which cannot tell the group from this address.
        response.extensions_mut().insert(group.id().clone());
    }
    Ok(response)
}

/// What the actor may see of a stored document.
pub async fn view(gms: &Gms, actor: &Actor, document: &Document) -> Result<View, Refusal> {
    view_of(gms, actor, &document.path.owner, &document.group).await
}

/// What the actor may see of a group that has this owner.
pub(super) async fn view_of(
    gms: &Gms,
    actor: &Actor,
    owner: &Identity,
    group: &Group,
) -> Result<View, Refusal> {
    let principal = actor.principal();
    if let Some(view) = principal.view(owner, group) {
        return Ok(view);
    }
    let constituents = group.regrouping().written_constituents();
    match Box::pin(membership::in_any(gms, actor, constituents, membership::MEMORY)).await {
        Ok(true) => Ok(principal.own_entry()),
        Ok(false) => Err(Refusal::forbidden("the sender may not read this group")),
        Err(_) => Err(Refusal::MembershipUnknown),
    }
}

/// The owner of a temporary group cannot speak as a constituent's members, yet must know who they
/// are to let them read it. So while its mark is on a group, a trusted partner's GMS may ask to see
/// one user's entry.
fn membership_question(actor: &Actor, request: &Request, group: &Group) -> Result<Option<View>, Refusal> {
    let owns_a_mark = group.regrouping().marks.iter().any(|mark| actor.owns_temporary(&mark.temporary));
    if !owns_a_mark || actor.sender.is_untrusted() {
        return Ok(None);
    }
    Ok(header::read(&request.headers, &ASKING_FOR)?.map(|user| View { only: Some(user), ..View::WHOLE }))
}
