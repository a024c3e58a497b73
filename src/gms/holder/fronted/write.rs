//! A PUT or DELETE of a fronted group. We judge the bans, and the GMS judges everything else.
//!
//! The edit is tried on our copy only to see what it would do. What goes to the GMS is the request
//! itself, without our marks, as our copy may be no more than its sender's view.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, ETAG, IF_MATCH, IF_NONE_MATCH};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::Fronted;
use super::fetch::{self, Current};
use super::marks::Reservation;
use crate::bounds::offload::offload;
use crate::gms::represent::Receipt;
use crate::gms::{Request, naming};
use crate::group::{Address, GROUPS, Group, GroupId, regroup};
use crate::store::{Change, Marks, Record, Store, StoreError};
use crate::xcap::edit::{self, EditError};
use crate::xcap::refusal::{Outcome, Refusal};
use crate::xcap::xml::{self, XmlLimits};
use crate::xcap::{Conflict, ETag, NodeSelector, node};

/// What to send to the GMS for a request that breaks no ban.
enum Plan {
    Send {
        body: Bytes,
        /// The group that it creates or deletes.
        reserves: Option<GroupId>,
    },
    /// It puts back one of our marks as it is, of which the GMS knows nothing.
    Nothing,
}

impl Fronted<'_> {
    pub async fn write(&self, request: Arc<Request>, may_be_marked: bool) -> Outcome {
        if request.is_untrusted() {
            return Err(Refusal::READ_ONLY_PARTNER);
        }
        let selector = request.selector.as_ref();
        let may_touch_regroup = regroup::may_be_in(&request.body) || selector.is_some_and(regroup::may_be_at);
        if !(may_touch_regroup || may_be_marked || (self.store.is_some() && reaches_id(selector))) {
            return self.pass_on(&request).await;
        }

        match self.judge_and_send(&request).await {
            Err(refusal) if request.sender.is_none() && refusal.status().is_client_error() => {
                self.refuse_stranger(&request, refusal).await
            }
            outcome => outcome,
        }
    }

    /// Our reasons tell of the group, and are only for a sender whom the GMS lets read it.
    async fn refuse_stranger(&self, request: &Request, refusal: Refusal) -> Outcome {
        let response = self.get_as_sender(request).await?;
        match response.status() {
            StatusCode::OK | StatusCode::NOT_FOUND | StatusCode::GONE => Err(refusal),
            _ if !request.headers.contains_key(AUTHORIZATION) => Ok(response),
            // Digest credentials fit no request but their own, so the GMS cannot tell us if they are good.
            _ if refusal == Refusal::PreconditionFailed => Err(refusal),
            _ => Err(Refusal::forbidden(
                "the gateway does not pass this change on; send it with a token to learn why",
            )),
        }
    }

    async fn judge_and_send(&self, request: &Arc<Request>) -> Outcome {
        let response = self.get_to_judge(request).await?;
        let current = match response.status() {
            StatusCode::OK => self.current(&response, Group::foreign).await?.ok().map(Arc::new),
            StatusCode::NOT_FOUND | StatusCode::GONE => None,
            _ => return Ok(response),
        };
        let mut marks = current.as_ref().and_then(|current| current.marks.clone());
        let mut headers = request.headers.clone();
        if let Some(etag) = current.as_ref().and_then(|current| current.etag.as_ref()) {
            request.conditions().check(Some(etag))?;
        }
        if marks.is_some() {
            translate_conditions(&mut headers, response.headers().get(ETAG));
        }

        let judged = (request.clone(), current.clone());
        let bytes = request.body.len() + response.body().len();
        let Plan::Send { body, reserves } =
            offload(bytes, move || plan(&judged.0, judged.1.as_deref())).await??
        else {
            request.actor()?;
            return Ok(Receipt {
                etag: current.and_then(|current| current.etag.clone()),
                ..Receipt::default()
            }
            .into_response());
        };
        let is_conditional = |headers: &HeaderMap| headers.get(IF_MATCH).is_some_and(|tag| tag != "*");
        if let Some((store, marks)) = self.store.zip(marks.as_mut())
            && is_conditional(&request.headers)
            && !is_conditional(&headers)
        {
            use_up_tag(store, marks).await?;
        }
        let sending = self.pass_on_with(request, headers, body);
        let mut answer = match self.store.zip(reserves) {
            Some((store, id)) => self.while_reserved(store, &id, request, sending).await?,
            None => sending.await?,
        };
        if let Some(etag) = marks.and_then(|marks| fetch::marked_tag(answer.headers(), &marks)) {
            answer.headers_mut().insert(ETAG, etag.to_header());
        }
        Ok(answer)
    }

    async fn while_reserved(
        &self,
        store: &Store,
        id: &GroupId,
        request: &Request,
        sending: impl Future<Output = Outcome>,
    ) -> Outcome {
        match (self.reserve(store, id).await?, request.method == Method::DELETE) {
            (Reservation::Made(intent), _) => {
                let answer = sending.await;
                // Otherwise the GMS may still be at work. Then, or if this fails, the reservation runs out.
                if !matches!(answer, Err(Refusal::GatewayTimeout)) {
                    let _ = store.commit(vec![Change::remove(id, intent.version())]).await;
                }
                answer
            }
            (Reservation::Taken(Record::Marks(_)), true) => Err(Refusal::forbidden(
                "the group is part of a temporary group, which must be dissolved first",
            )),
            // It was deleted, or made under a temporary ID, behind our back. This puts that right.
            (Reservation::Taken(Record::Marks(_)), false) | (Reservation::Taken(_), true) => sending.await,
            (Reservation::Taken(_), false) => {
                Err(naming::refuse(store, Some(self), self.snapshot, id, "is taken").await)
            }
        }
    }
}

/// A GMS without strong ETags cannot hold a write to a version. Our part of the ETag changes instead,
/// so that of the writers who have the same one, only the first gets through.
async fn use_up_tag(store: &Store, marks: &mut Marks) -> Result<(), Refusal> {
    let old = marks.version();
    marks.etag = ETag::fresh();
    match store.commit(vec![Change::put(Some(old), Record::Marks(marks.clone()))]).await {
        Err(StoreError::Raced) => Err(Refusal::PreconditionFailed),
        other => Ok(other?),
    }
}

/// Whether a request is for the document, `group` or `list-service`, and so may change the ID or every mark.
fn reaches_id(selector: Option<&NodeSelector>) -> bool {
    selector.is_none_or(|selector| selector.steps.len() <= 2)
}

/// The client's conditions hold for our ETag. The GMS must now hold the write to the version that we saw.
fn translate_conditions(headers: &mut HeaderMap, theirs: Option<&HeaderValue>) {
    headers.remove(IF_NONE_MATCH);
    if headers.remove(IF_MATCH).is_some_and(|tag| tag != "*") {
        headers.extend(
            theirs.filter(|tag| !tag.as_bytes().starts_with(b"W/")).map(|tag| (IF_MATCH, tag.clone())),
        );
    }
}

fn plan(request: &Request, current: Option<&Current>) -> Result<Plan, Refusal> {
    let (before, selector) = (current.map(|current| &current.group), request.selector.as_ref());
    let marks = current.and_then(|current| current.marks.as_ref());
    let is_at_mark =
        before.zip(selector).is_some_and(|(group, selector)| regroup::is_mark_at(group.text(), selector));
    let after = match edited(request, before) {
        Ok(after) => after,
        // We cannot tell what a GMS that is laxer than we are would make of it.
        Err(refusal) => {
            let may_add = regroup::may_be_in(&request.body)
                && selector.is_none_or(|selector| selector.steps.len() <= 3);
            // Our copy may lack the node. Any other failure would leave a marked group that we cannot read.
            let is_about_place = matches!(
                refusal,
                Refusal::NotFound(_)
                    | Refusal::Conflict(
                        Conflict::NoParent { .. } | Conflict::CannotInsert(_) | Conflict::CannotDelete(_)
                    )
            );
            let is_unsafe =
                is_at_mark || may_add || (marks.is_some() && (reaches_id(selector) || !is_about_place));
            return if is_unsafe {
                Err(refusal)
            } else {
                Ok(Plan::Send {
                    body: request.body.clone(),
                    reserves: first_id_in(request).filter(|_| before.is_none()),
                })
            };
        }
    };
    (GROUPS.rules.permit)(before, after.as_ref())?;

    let body = match (marks, &after) {
        (Some(_), _) if is_at_mark => return Ok(Plan::Nothing),
        (Some(marks), Some(after)) if request.method == Method::PUT && reaches_id(selector) => {
            let ours: Vec<_> = marks.placed.iter().map(|placed| &placed.mark.temporary).collect();
            let text = regroup::unmarked(after.text(), &ours)?;
            match selector {
                Some(selector) => {
                    node::read(&xml::parse(&text, XmlLimits::NONE)?, selector).ok_or(Refusal::NO_NODE)?
                }
                None => text,
            }
            .into()
        }
        _ => request.body.clone(),
    };
    let reserves = match (before, &after, &request.address) {
        (None, Some(group), _) | (Some(group), None, _) => Some(group.id().clone()),
        (None, None, Some(Address::Id(id))) => Some(id.clone()),
        _ => None,
    };
    Ok(Plan::Send { body, reserves })
}

fn first_id_in(request: &Request) -> Option<GroupId> {
    let text = xml::decode(&request.body).ok()?.into_owned();
    Some(Group::foreign(text, request.snapshot.limits.xml).ok()?.id().clone())
}

/// The group after a request, or `None` if it deletes the document.
fn edited(request: &Request, before: Option<&Group>) -> Result<Option<Group>, Refusal> {
    let limits =
        request.snapshot.limits.xml.with_room_for(before.map_or(0, |group| group.regrouping().mark_bytes));
    let (limits, body) = (XmlLimits { is_exact: false, ..limits }, xml::decode(&request.body));
    let old = || before.map(Group::text).ok_or(Refusal::NO_DOCUMENT);
    let text = match (&request.selector, request.method == Method::PUT) {
        (None, false) => return Ok(None),
        (None, true) => Ok(body?.into_owned()),
        (Some(selector), false) => edit::delete(old()?, selector),
        (Some(selector), true) => edit::put(old()?, selector, &body?, limits).map(|edited| edited.text),
    };
    let text = text.map_err(|error| match error {
        EditError::NoMatch => Refusal::NO_NODE,
        EditError::NoParent(_) => {
            Conflict::NoParent { phrase: "the node selector leads to no parent".into(), ancestor: None }
                .into()
        }
        EditError::Conflict(conflict) => conflict.into(),
    })?;
    Ok(Some(Group::single(text, limits)?))
}
