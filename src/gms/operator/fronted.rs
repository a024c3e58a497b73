//! An operator's changes to a group of the fronted GMS.
//!
//! The group is read and written under its lock, only a whole copy is written back, and what was written
//! is read again, as the GMS's 2xx does not say that it has kept anything.

use std::fmt::Display;
use std::sync::Arc;

use bytes::Bytes;
use http::{Method, Response, StatusCode};

use super::{Failure, Found, Operator, Written};
use crate::bounds::backoff;
use crate::gms::Request;
use crate::gms::holder::answers::describe;
use crate::gms::holder::fronted::{Current, WriteLock};
use crate::gms::holder::{Fronted, Place};
use crate::group::shortfall::Shortfall;
use crate::group::summary::Summary;
use crate::group::{Address, Group, HomePath, Identity, Pattern, WrittenId, amend};
use crate::identity::{Command, Sender};
use crate::upstream::Tree;
use crate::xcap::refusal::Refusal;

/// Only a write that goes past us can win a race, so few are needed.
const ATTEMPTS: u64 = 10;

impl Operator {
    /// As `reads_as` sees it, or the writer if that sees more.
    pub(super) async fn find_fronted(
        &self,
        fronted: &Fronted<'_>,
        id: &WrittenId,
    ) -> Result<Option<Arc<Current>>, Refusal> {
        self.find_fronted_as(fronted, id, None).await
    }

    async fn find_fronted_as(
        &self,
        fronted: &Fronted<'_>,
        id: &WrittenId,
        owner: Option<&Identity>,
    ) -> Result<Option<Arc<Current>>, Refusal> {
        let Some(ours) = fronted.by_id(id).await?.map(Arc::new) else { return Ok(None) };
        let request = self.by_writer(Method::GET, &ours.group, owner)?;
        if fronted.believes_list_of(&ours) || request.identity() == ours.copy.reader.as_ref() {
            return Ok(Some(ours));
        }
        let fullness = |current: &Current| (current.group.members().count(), current.group.has_list());
        Ok(Some(match fronted.as_seen_by(&request).await? {
            Some(writers) if fullness(&writers) > fullness(&ours) => writers,
            _ => ours,
        }))
    }

    pub(super) async fn create_fronted(
        &self,
        fronted: &Fronted<'_>,
        path: &HomePath,
        id: &WrittenId,
        text: &str,
    ) -> Result<Written, Failure> {
        let place = Place::Fronted { may_be_marked: true };
        let writer = self.fronted_writer(Some(&path.owner));
        let new = Group::stored(text.into()).map_err(Refusal::from)?;
        let is_named = Summary::of(&new)
            .map_err(Refusal::from)?
            .display_name
            .is_some_and(|name| name != id.as_written());
        if !is_named && new.members().next().is_none() && gives_blanks(fronted).await? {
            return Err(Failure::LikeBlank(id.id.clone()));
        }
        let mut response = self.put_new(place, writer.clone(), path, id, text).await?;
        // Some servers take a document only under the ID of its group.
        if matches!(response.status().as_u16(), 400 | 404 | 409 | 422) {
            let under_id = HomePath { owner: path.owner.clone(), name: id.as_written().into() };
            response = self.put_new(place, writer.clone(), &under_id, id, text).await?;
        }
        self.conclude(id, &writer.identity, &response).await?;
        let template = Group::stored(amend::new_group(id)).map_err(Refusal::from)?;
        let mut written = self.read_back(fronted, id, Some(&path.owner), &template, text).await?;
        if response.status() != StatusCode::CREATED && gives_blanks(fronted).await? {
            written.warnings.push(format!(
                "the fronted GMS answered {}, which does not say that the group is new; if it had a disabled {}, that is now replaced",
                response.status(),
                id.id
            ));
        }
        Ok(written)
    }

    pub(super) async fn change_fronted<E: From<Failure>>(
        &self,
        fronted: &Fronted<'_>,
        id: &WrittenId,
        mut edit: impl FnMut(&Group) -> Result<String, E>,
    ) -> Result<Option<Written>, E> {
        let mut lock = self.lock(fronted, id).await?;
        let mut attempt = 0;
        let outcome = loop {
            attempt += 1;
            match self.try_change(fronted, id, &mut lock, &mut edit).await {
                Err(Stop::Failed(failure)) if is_race(&failure) && attempt < ATTEMPTS => {
                    backoff::pause(attempt).await;
                }
                Err(Stop::Failed(failure)) => break Err(failure.into()),
                Err(Stop::ByEdit(error)) => break Err(error),
                Ok(written) => break Ok(written),
            }
        };
        lock.release().await;
        outcome
    }

    async fn try_change<E>(
        &self,
        fronted: &Fronted<'_>,
        id: &WrittenId,
        lock: &mut WriteLock,
        edit: &mut impl FnMut(&Group) -> Result<String, E>,
    ) -> Result<Option<Written>, Stop<E>> {
        let Some(ours) = fronted.by_id_to_write(id).await? else { return Ok(None) };
        let request = self.by_writer(Method::PUT, &ours.group, None)?;
        let user = self.fronted_writer(None).identity;
        let Some(whole) = fronted.whole_for(&request, &ours).await? else {
            let reads_as = ours.copy.reader.clone().unwrap_or(user.clone());
            return Err(Failure::NotWhole { id: id.id.clone(), reads_as, user }.into());
        };
        let before = whole.current().clone();
        let text = edit(&before.group).map_err(Stop::ByEdit)?;
        let mut written = Written { before: None, etag: Some(before.etag.clone()), warnings: Vec::new() };
        if text != before.group.text() {
            let response = fronted.replace(request, lock, &whole, text.clone()).await?;
            self.conclude(id, &user, &response).await?;
            written = self.read_back(fronted, id, None, &before.group, &text).await?;
        }
        Ok(Some(Written { before: Some(Found::Fronted(before)), ..written }))
    }

    pub(super) async fn delete_fronted<E: From<Failure>>(
        &self,
        fronted: &Fronted<'_>,
        id: &WrittenId,
        vet: impl Fn(&Group) -> Result<(), E>,
    ) -> Result<Option<Written>, E> {
        let mut lock = self.lock(fronted, id).await?;
        let outcome = self.try_delete(fronted, id, &mut lock, vet).await;
        lock.release().await;
        outcome.map_err(|stop| match stop {
            Stop::Failed(failure) => failure.into(),
            Stop::ByEdit(error) => error,
        })
    }

    async fn try_delete<E>(
        &self,
        fronted: &Fronted<'_>,
        id: &WrittenId,
        lock: &mut WriteLock,
        vet: impl Fn(&Group) -> Result<(), E>,
    ) -> Result<Option<Written>, Stop<E>> {
        let Some(before) = self.find_fronted(fronted, id).await? else { return Ok(None) };
        vet(&before.group).map_err(Stop::ByEdit)?;
        let request = self.by_writer(Method::DELETE, &before.group, None)?;
        let response = fronted.delete(request, lock, &before).await?;
        self.conclude(id, &self.fronted_writer(None).identity, &response).await?;
        if fronted.by_id(id).await.map_err(unread)?.is_some() {
            return Err(Failure::NotKept(format!("it still has {}", id.id)).into());
        }
        Ok(Some(Written { before: Some(Found::Fronted(before)), etag: None, warnings: Vec::new() }))
    }

    async fn lock(&self, fronted: &Fronted<'_>, id: &WrittenId) -> Result<WriteLock, Failure> {
        let request =
            self.request(self.fronted_writer(None), Method::PUT, &Address::Id(id.id.clone()), id)?;
        let mut lock = WriteLock::default();
        lock.take(fronted, &request, id.id.as_str()).await?;
        Ok(lock)
    }

    /// Fails unless the GMS has accepted a write, and otherwise tells the running gateway of it.
    async fn conclude(
        &self,
        id: &WrittenId,
        user: &Identity,
        response: &Response<Bytes>,
    ) -> Result<(), Failure> {
        let status = response.status();
        if !status.is_success() {
            return Err(Failure::ByFronted { user: user.clone(), status, answer: describe(response) });
        }
        if let Some(store) = self.gms.store() {
            // If this fails, a poll finds the change.
            let _ = store.announce(&id.id).await;
        }
        Ok(())
    }

    /// Compares the `text` that was written over `before` with what the GMS now has.
    async fn read_back(
        &self,
        fronted: &Fronted<'_>,
        id: &WrittenId,
        owner: Option<&Identity>,
        before: &Group,
        text: &str,
    ) -> Result<Written, Failure> {
        let wanted = Group::stored(text.into()).map_err(Refusal::from)?;
        let Some(found) = self.find_fronted_as(fronted, id, owner).await.map_err(unread)? else {
            return judge_absence(&wanted, gives_blanks(fronted).await?);
        };
        let mut written = Written { before: None, etag: Some(found.etag.clone()), warnings: Vec::new() };
        let shortfall = Shortfall::of(before, &wanted, &found.group).map_err(Refusal::from)?;
        if shortfall.is_empty() {
            return Ok(written);
        }
        if found.copy.extent.is_view() && !wanted.members_beyond(Some(&found.group)).is_empty() {
            written.warnings.push(format!(
                "the fronted GMS does not show us the members of {}, so the change could not be checked; set upstream.reads_as",
                id.id
            ));
            return Ok(written);
        }
        let mut told = Vec::new();
        if !shortfall.ignored.is_empty() {
            told.push(format!("it did not change {}", listed(&shortfall.ignored)));
        }
        if !shortfall.disturbed.is_empty() {
            told.push(format!("it did not keep {}", listed(&shortfall.disturbed)));
        }
        if shortfall.ignored.is_empty() {
            written.warnings.push(format!("the fronted GMS made the change, but {}", told.concat()));
            return Ok(written);
        }
        Err(Failure::NotKept(format!(
            "{}. Anything else that you asked for is done; `group show {}` shows what it has now",
            told.join(", and "),
            id.id
        )))
    }

    /// A request by ID for a group, from the user who writes it.
    fn by_writer(&self, method: Method, group: &Group, owner: Option<&Identity>) -> Result<Request, Refusal> {
        self.request(self.fronted_writer(owner), method, &Address::Id(group.id().clone()), group.written_id())
    }

    /// A fronted GMS judges its own writers, so it needs a name: the chosen one, the owner, an administrator or `reads_as`.
    fn fronted_writer(&self, owner: Option<&Identity>) -> Sender {
        let snapshot = &*self.snapshot;
        let admin = snapshot.policy.admins.patterns().find_map(|pattern| match pattern {
            Pattern::Exact(id) => id.as_str().parse().ok(),
            _ => None,
        });
        let reads_as = snapshot.fronted.as_ref().map_or(&snapshot.provider.psi, |fronted| &fronted.reads_as);
        self.sender(self.acts_as.as_ref().or(owner).or(admin.as_ref()).unwrap_or(reads_as), Command::AsUser)
    }
}

/// Why one try at a change has ended.
enum Stop<E> {
    Failed(Failure),
    ByEdit(E),
}

impl<E> From<Failure> for Stop<E> {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl<E> From<Refusal> for Stop<E> {
    fn from(refusal: Refusal) -> Self {
        Self::Failed(refusal.into())
    }
}

/// Whether somebody else has changed the group since it was read.
fn is_race(failure: &Failure) -> bool {
    matches!(failure, Failure::ByFronted { status: StatusCode::PRECONDITION_FAILED, .. })
}

fn unread(cause: impl Display) -> Failure {
    Failure::NotKept(format!("the group could not be read back, so the change is not confirmed: {cause}"))
}

async fn gives_blanks(fronted: &Fronted<'_>) -> Result<bool, Failure> {
    Ok(fronted.absence(Tree::ById).await.map_err(unread)?.is_blank())
}

/// What it means that a group is not there after it was written as `wanted`.
fn judge_absence(wanted: &Group, gives_blanks: bool) -> Result<Written, Failure> {
    let id = wanted.id();
    if wanted.calling().is_disabled {
        let warning = format!(
            "the fronted GMS hides a disabled group, so {id} now looks deleted, and only the GMS's own tools can enable it"
        );
        return Ok(Written { before: None, etag: None, warnings: vec![warning] });
    }
    Err(Failure::NotKept(if gives_blanks && wanted.members().next().is_none() {
        format!(
            "it shows {id} exactly as it shows a group that it does not have; such a group needs a name or a member"
        )
    } else {
        format!("it does not serve {id} by its ID")
    }))
}

fn listed(facts: &[String]) -> String {
    const MOST: usize = 8;
    let shown = facts.get(..MOST).unwrap_or(facts).join(", ");
    if facts.len() > MOST { format!("{shown} and {} more", facts.len() - MOST) } else { shown }
}
