//! PUT and DELETE (RFC 4825 sections 8.2 and 8.4), under the rights and bans of TS 24.481.

use std::sync::Arc;

use super::update::Decision;
use super::{Actor, Gms, Request, regroup};
use crate::group::rights;
use crate::group::{self, Address, Group, HomePath};
use crate::refusal::{Outcome, Refusal};
use crate::store::{Document, Record};
use crate::xcap::edit::{self, EditError, Edited};
use crate::xcap::media::MediaType;
use crate::xcap::selector::encode_steps;
use crate::xcap::{Conditions, Conflict, NodeSelector, xml};

impl Gms {
    pub(super) async fn put(&self, request: Request) -> Outcome {
        let request = Arc::new(request);
        let deciding = request.clone();
        let updated = self.update(&request.actor, &request.address, request.body.len(), move |current| {
            decide_put(&deciding, current)
        });
        Ok(updated.await?.to_response())
    }

    pub(super) async fn delete(&self, request: Request) -> Outcome {
        let request = Arc::new(request);
        let deciding = request.clone();
        let updated = self
            .update(&request.actor, &request.address, 0, move |current| decide_delete(&deciding, current))
            .await?;
        let response = updated.to_response();
        if let Some(Record::Pending(dissolving)) = updated.record {
            self.settle_soon(request.actor.snapshot.clone(), dissolving).await;
        }
        Ok(response)
    }
}

fn decide_put(request: &Request, current: Option<&Document>) -> Result<Decision, Refusal> {
    let path = managed_path(&request.actor, &request.address, current)?;
    let expected = request.selector.as_ref().map_or(group::MEDIA_TYPE, NodeSelector::media_type);
    let media_type = MediaType::of(&request.headers);
    if !media_type.is(expected) {
        return Err(Refusal::UnsupportedMediaType(expected));
    }
    Conditions::of(&request.headers).check(current.map(|document| &document.etag))?;
    media_type.parameter("charset").map(xml::require_utf8).transpose()?;
    let body = xml::decode(&request.body)?;

    match (current, &request.selector) {
        (None, None) => create(&request.actor, path, body),
        (None, Some(_)) => Err(Conflict::NoParent {
            phrase: "the document does not exist".into(),
            ancestor: Some(home_of(&request.actor, path)),
        }
        .into()),
        (Some(old), None) => replace(&request.actor, old, Edited { text: body.to_owned(), created: false }),
        (Some(old), Some(selector)) => {
            let edited = edit::put(old.group.text(), selector, body, request.actor.snapshot.limits.xml);
            replace(&request.actor, old, edited.map_err(|error| explain(error, request, selector, path))?)
        }
    }
}

fn decide_delete(request: &Request, current: Option<&Document>) -> Result<Decision, Refusal> {
    let path = managed_path(&request.actor, &request.address, current)?;
    let old = current.ok_or(Refusal::NO_DOCUMENT)?;
    Conditions::of(&request.headers).check(Some(&old.etag))?;
    if let Some(selector) = &request.selector {
        let text = edit::delete(old.group.text(), selector)
            .map_err(|error| explain(error, request, selector, path))?;
        return replace(&request.actor, old, Edited { text, created: false });
    }
    let regrouping = old.group.regrouping();
    match (regrouping.marks.first(), &regrouping.temporary) {
        (Some(mark), _) => Err(Refusal::forbidden(format!(
            "the group is part of the temporary group {}, which must be dissolved first",
            mark.temporary
        ))),
        (None, Some(_)) => Ok(Decision::Write {
            new: Record::Pending(regroup::dissolving(&request.actor.snapshot, &old.group)),
            created: false,
        }),
        (None, None) => Ok(Decision::Delete),
    }
}

/// The document's place in the users tree, if the actor may change what is there.
pub(super) fn managed_path<'a>(
    actor: &Actor,
    address: &'a Address,
    current: Option<&'a Document>,
) -> Result<&'a HomePath, Refusal> {
    let path = match address {
        Address::Home(path) => path,
        Address::Id(_) => {
            &current
                .ok_or(Refusal::NotFound(
                    "there is no such group; a group is created in the users tree".into(),
                ))?
                .path
        }
    };
    if !actor.snapshot.principal(&actor.sender).manages(&path.owner) {
        return Err(Refusal::forbidden("only its owner or an administrator may change this group"));
    }
    if path.name.len() > HomePath::MAX_NAME {
        return Err(Refusal::bad_request(format!(
            "a document's name can have at most {} bytes",
            HomePath::MAX_NAME
        )));
    }
    Ok(path)
}

fn create(Actor { snapshot, sender }: &Actor, path: &HomePath, body: &str) -> Result<Decision, Refusal> {
    let allowed = snapshot.policy.may_create.as_ref();
    if !allowed.map_or(sender.partner().is_none(), |users| users.contains(&sender.identity)) {
        return Err(Refusal::forbidden("the sender may not create groups"));
    }
    let group = Group::checked(body.to_owned(), snapshot.checks())?;
    if group.regrouping().temporary.is_some() || !group.regrouping().marks.is_empty() {
        return Err(Refusal::forbidden(
            "temporary groups and regroup marks are made by a regroup, not by PUT",
        ));
    }
    Ok(Decision::Write { new: Record::Document(Document::new(path.clone(), group)), created: true })
}

fn replace(
    Actor { snapshot, .. }: &Actor,
    old: &Document,
    Edited { text, created }: Edited,
) -> Result<Decision, Refusal> {
    let limit = snapshot.limits.body_bytes;
    if text.len() > limit.max(old.group.bytes().len()) {
        return Err(Conflict::Constraint(format!("the document would be larger than {limit} bytes")).into());
    }
    let group = Group::checked(text, snapshot.checks())?;
    if let Some(ban) = rights::ban_on_edit(&old.group, &group) {
        return Err(Refusal::forbidden(ban));
    }
    if group.id() != old.id() {
        return Err(Conflict::Constraint(format!(
            "{}: the ID of {} cannot change",
            Group::ID_FIELD,
            old.id()
        ))
        .into());
    }
    Ok(Decision::Write { new: Record::Document(Document::new(old.path.clone(), group)), created })
}

fn explain(error: EditError, request: &Request, selector: &NodeSelector, path: &HomePath) -> Refusal {
    match error {
        EditError::NoMatch => Refusal::NO_NODE,
        EditError::Conflict(conflict) => conflict.into(),
        EditError::NoParent(taken) => {
            let document = format!("{}/{}", request.actor.snapshot.provider.xcap_root, path.selector());
            let ancestor = match selector.steps.get(..taken) {
                None | Some([]) => document,
                Some(steps) => format!("{document}/~~/{}", encode_steps(steps)),
            };
            let phrase =
                format!("step {} of the node selector does not select exactly one element", taken + 1);
            Conflict::NoParent { phrase, ancestor: Some(ancestor) }.into()
        }
    }
}

fn home_of(actor: &Actor, path: &HomePath) -> String {
    format!(
        "{}/{}",
        actor.snapshot.provider.xcap_root,
        HomePath { owner: path.owner.clone(), name: "".into() }.selector()
    )
}
