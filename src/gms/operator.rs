//! An operator's commands as requests to our own GMS, so that they meet the same rules as anybody's.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, IF_MATCH, IF_NONE_MATCH};
use http::{HeaderValue, Method, Response, StatusCode};

use super::holder::stored::Decision;
use super::holder::{Holder, Own, Place, partner};
use super::{Actor, Gms, Request, regroup};
use crate::bounds::backoff::{self, ATTEMPTS};
use crate::bounds::quota::Shares;
use crate::config::Snapshot;
use crate::group::gmop::GmopMediaType;
use crate::group::rights::Role;
use crate::group::{Address, Directory, GROUPS, Group, HomePath, Identity, Pattern, WrittenId};
use crate::identity::{Command, Sender};
use crate::store::{Document, Record};
use crate::xcap::refusal::Refusal;
use crate::xcap::{ETag, XcapUri};

pub struct Operator {
    pub gms: Gms,
    pub snapshot: Arc<Snapshot>,
    /// Whom a fronted GMS is told that it is.
    pub acts_as: Option<Identity>,
}

/// One version of one of our groups.
pub enum Found {
    Stored(Arc<Document>),
    Fronted(Box<Group>, Option<ETag>),
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the fronted GMS answered {answer} to {user}")]
    ByFronted { user: Identity, status: StatusCode, answer: String },
}

impl Found {
    pub fn group(&self) -> &Group {
        match self {
            Self::Stored(document) => &document.group,
            Self::Fronted(group, _) => group,
        }
    }

    pub fn etag(&self) -> Option<&ETag> {
        match self {
            Self::Stored(document) => Some(&document.etag),
            Self::Fronted(_, etag) => etag.as_ref(),
        }
    }

    fn place(&self) -> Place {
        if let Self::Stored(_) = self { Place::Store } else { Place::Fronted { may_be_marked: true } }
    }
}

impl Failure {
    /// Whether somebody else has changed the group since it was read.
    fn is_race(&self) -> bool {
        matches!(
            self,
            Self::Refused(Refusal::PreconditionFailed)
                | Self::ByFronted { status: StatusCode::PRECONDITION_FAILED, .. }
        )
    }
}

impl Operator {
    /// One of our groups, whole.
    pub async fn find(&self, id: &WrittenId) -> Result<Option<Found>, Refusal> {
        let address = Address::Id(id.id.clone());
        Ok(match self.gms.own(&self.snapshot, self.gms.place(&self.snapshot, Some(&address)).await?) {
            Own::Stored(stored) => stored.store.document(&address).await?.map(Found::Stored),
            Own::Fronted(fronted) => {
                fronted.by_id(id).await?.map(|current| Found::Fronted(current.group.into(), current.etag))
            }
        })
    }

    /// What a GET by this user would give, wherever the group is.
    pub async fn read_as(&self, user: &Identity, id: &WrittenId) -> Result<Response<Bytes>, Refusal> {
        if let Holder::Partner(owner) = self.gms.holder(&self.snapshot, &id.id).await? {
            let target = owner.directory.selector_as_written(id);
            let call = partner::call(&self.snapshot, Method::GET, &target, user);
            return Ok(owner.link.send(&call, &self.snapshot.limits.link).await?.response);
        }
        let request =
            self.request(self.sender(user, Command::AsUser), Method::GET, &Address::Id(id.id.clone()), id)?;
        self.gms.handle(self.gms.place(&self.snapshot, request.address.as_ref()).await?, request).await
    }

    /// A free name for a group's document in an owner's tree, which is the `usual` one if that is free.
    pub async fn free_path(
        &self,
        owner: &Identity,
        id: &WrittenId,
        usual: Option<&str>,
    ) -> Result<HomePath, Refusal> {
        let usual = usual.map(|name| HomePath { owner: owner.clone(), name: name.into() });
        for path in usual.into_iter().chain(HomePath::candidates(owner, &id.id).take(1000)) {
            let address = Address::Home(path.clone());
            let is_stored = match self.gms.store() {
                Some(store) => store.document(&address).await?.is_some(),
                None => false,
            };
            let request = self.request(self.sender(owner, Command::AsUser), Method::GET, &address, id)?;
            if !(is_stored
                || (self.snapshot.home().is_fronted()
                    && self.gms.fronted(&self.snapshot).has_document_for(&request).await?))
            {
                return Ok(path);
            }
        }
        Err(Refusal::forbidden("the owner has too many documents of this name"))
    }

    pub async fn create(
        &self,
        path: &HomePath,
        id: &WrittenId,
        text: String,
        command: Command,
    ) -> Result<Option<ETag>, Failure> {
        let address = Address::Home(path.clone());
        let place = self.gms.place(&self.snapshot, Some(&address)).await.map_err(Refusal::from)?;
        let mut request =
            self.request(self.writer(place, Some(&path.owner), command), Method::PUT, &address, id)?;
        request.headers.insert(IF_NONE_MATCH, HeaderValue::from_static("*"));
        self.send(place, id, request, text).await
    }

    /// Writes what `edit` makes of a group, or with `None` deletes it. If the group changes meanwhile, `edit` runs
    /// again. It gives the version before and the ETag after, or `None` if there is no such group.
    pub async fn change<E: From<Failure>>(
        &self,
        id: &WrittenId,
        command: Command,
        mut edit: impl FnMut(&Group) -> Result<Option<String>, E>,
    ) -> Result<Option<(Found, Option<ETag>)>, E> {
        let mut attempt = 0;
        loop {
            let Some(found) = self.find(id).await.map_err(Failure::from)? else { return Ok(None) };
            let (text, written) = (edit(found.group())?, found.group().written_id());
            if text.as_deref() == Some(found.group().text()) {
                let etag = found.etag().cloned();
                return Ok(Some((found, etag)));
            }
            let (sender, method) = (
                self.writer(found.place(), None, command),
                if text.is_some() { Method::PUT } else { Method::DELETE },
            );
            let mut request =
                self.request(sender, method, &Address::Id(id.id.clone()), written).map_err(Failure::from)?;
            request.headers.extend(found.etag().map(|etag| (IF_MATCH, etag.to_header())));
            attempt += 1;
            match self.send(found.place(), written, request, text.unwrap_or_default()).await {
                Err(failure) if failure.is_race() && attempt < ATTEMPTS => backoff::pause(attempt).await,
                outcome => return Ok(Some((found, outcome?))),
            }
        }
    }

    /// XCAP has no such request, so only a stored group can move.
    pub async fn relocate(&self, id: &WrittenId, path: HomePath) -> Result<Option<ETag>, Refusal> {
        let Own::Stored(stored) = self.gms.own(&self.snapshot, Place::Store) else {
            return Err(Refusal::NO_DOCUMENT);
        };
        let actor =
            Actor { snapshot: self.snapshot.clone(), sender: self.writer(Place::Store, None, Command::Move) };
        let decide = move |current: Option<&Document>| {
            let old = current.ok_or(Refusal::NO_DOCUMENT)?;
            let moved = old.revised_at(path.clone(), Group::stored(old.group.text().into())?);
            Ok(Decision::Write { new: Record::Document(moved), created: false })
        };
        Ok(stored.update(&actor, &Address::Id(id.id.clone()), 0, decide).await?.receipt().etag)
    }

    /// Forms the temporary group that has this document, for a user who may.
    pub async fn form(&self, user: &Identity, id: &WrittenId, text: String) -> Result<Option<ETag>, Refusal> {
        let address = Address::Home(self.free_path(user, id, None).await?);
        let request = self.request(self.sender(user, Command::AsUser), Method::POST, &address, id)?;
        Ok(ETag::of(regroup::form(&self.gms, &request, text, GmopMediaType::CURRENT).await?.headers()))
    }

    fn sender(&self, user: &Identity, command: Command) -> Sender {
        let role = if command == Command::AsUser { self.snapshot.trust.role_of(user) } else { Role::User };
        Sender { command: Some(command), ..Sender::vouched(user.clone(), role, None) }
    }

    /// A fronted GMS judges its own writers, so it needs a name: the chosen one, the owner, an administrator or `reads_as`.
    fn writer(&self, place: Place, owner: Option<&Identity>, command: Command) -> Sender {
        let (Snapshot { policy, fronted, provider, .. }, Place::Fronted { .. }) = (&*self.snapshot, place)
        else {
            return self.sender(&self.snapshot.provider.psi, command);
        };
        let admin = policy.admins.iter().find_map(|(pattern, ())| {
            if let Pattern::Exact(id) = pattern { id.as_str().parse().ok() } else { None }
        });
        let reads_as = fronted.as_ref().map_or(&provider.psi, |fronted| &fronted.reads_as);
        self.sender(self.acts_as.as_ref().or(owner).or(admin.as_ref()).unwrap_or(reads_as), Command::AsUser)
    }

    fn request(
        &self,
        sender: Sender,
        method: Method,
        address: &Address,
        id: &WrittenId,
    ) -> Result<Request, Refusal> {
        let selector = if let Address::Home(path) = address {
            path.selector()
        } else {
            Directory::CURRENT.selector_as_written(id)
        };
        Ok(Request {
            snapshot: self.snapshot.clone(),
            headers: self.gms.fronted(&self.snapshot).credentials(&sender, None),
            sender: Some(sender),
            method,
            uri: XcapUri::parse(&selector)?,
            address: Some(address.clone()),
            selector: None,
            body: Bytes::new(),
            _shares: Shares::default(),
        })
    }

    async fn send(
        &self,
        place: Place,
        id: &WrittenId,
        mut request: Request,
        text: String,
    ) -> Result<Option<ETag>, Failure> {
        let user = request.actor()?.sender.identity;
        if request.method == Method::PUT {
            request.headers.insert(CONTENT_TYPE, HeaderValue::from_static(GROUPS.media_type));
            request.body = text.into();
        }
        let response = self.gms.handle(place, request).await?;
        if !response.status().is_success() {
            return Err(Failure::ByFronted {
                user,
                status: response.status(),
                answer: partner::describe(&response),
            });
        }
        if let (Place::Fronted { .. }, Some(store)) = (place, self.gms.store()) {
            // If this fails, a poll finds the change.
            let _ = store.announce(&id.id).await;
        }
        Ok(ETag::of(response.headers()))
    }
}
