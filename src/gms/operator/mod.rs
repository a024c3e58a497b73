//! An operator's commands as requests to our own GMS, so that they meet the same rules as anybody's.

mod fronted;

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, IF_MATCH, IF_NONE_MATCH};
use http::{HeaderValue, Method, Response, StatusCode};

use super::holder::fronted::Current;
use super::holder::stored::Decision;
use super::holder::{Holder, Own, Place, partner};
use super::{Actor, Gms, Request, regroup};
use crate::bounds::backoff::{self, ATTEMPTS};
use crate::bounds::quota::Shares;
use crate::config::Snapshot;
use crate::group::gmop::GmopMediaType;
use crate::group::rights::Role;
use crate::group::{Address, Directory, GROUPS, Group, GroupId, HomePath, Identity, WrittenId};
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
    Fronted(Arc<Current>),
}

/// What a command has written.
pub struct Written {
    /// `None` for a new group.
    pub before: Option<Found>,
    /// `None` for a deleted one.
    pub etag: Option<ETag>,
    /// What else has happened, that the operator should know.
    pub warnings: Vec<String>,
}

/// What a command makes of a group.
enum Rewrite {
    Put(String),
    Delete,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the fronted GMS answered {answer} to {user}")]
    ByFronted { user: Identity, status: StatusCode, answer: String },
    #[error(
        "the fronted GMS shows neither {reads_as} nor {user} the members of {id}, and writing the group back \
         would remove them, so nothing was changed; set upstream.reads_as to an identity that may read whole groups there"
    )]
    NotWhole { id: GroupId, reads_as: Identity, user: Identity },
    #[error("the fronted GMS accepted the write, but {0}")]
    NotKept(String),
    #[error(
        "the fronted GMS would show {0} exactly as it shows a group that it does not have; give it a --name or a --member"
    )]
    LikeBlank(GroupId),
}

impl Found {
    pub fn group(&self) -> &Group {
        match self {
            Self::Stored(document) => &document.group,
            Self::Fronted(current) => &current.group,
        }
    }

    pub fn etag(&self) -> &ETag {
        match self {
            Self::Stored(document) => &document.etag,
            Self::Fronted(current) => &current.etag,
        }
    }

    /// Whether it may be only a view, which lacks members.
    pub fn may_be_partial(&self) -> bool {
        matches!(self, Self::Fronted(current) if current.copy.extent.is_view())
    }
}

impl Operator {
    /// One of our groups, as fully as we can read it.
    pub async fn find(&self, id: &WrittenId) -> Result<Option<Found>, Refusal> {
        let address = Address::Id(id.id.clone());
        Ok(match self.gms.own(&self.snapshot, self.gms.place(&self.snapshot, Some(&address)).await?) {
            Own::Stored(stored) => stored.store.document(&address).await?.map(Found::Stored),
            Own::Fronted(fronted) => self.find_fronted(&fronted, id).await?.map(Found::Fronted),
        })
    }

    /// What a GET by this user would give, wherever the group is.
    pub async fn read_as(&self, user: &Identity, id: &WrittenId) -> Result<Response<Bytes>, Refusal> {
        if let Holder::Partner(owner) = self.gms.holder(&self.snapshot, &id.id).await? {
            let target = owner.directory.selector_as_written(id);
            let call = partner::call(&self.snapshot, Method::GET, &target, user);
            return Ok(partner::relay::send(&self.snapshot, owner, &call).await?);
        }
        // A partner's user comes through that partner, for which the guard and `mutual_aid` hold.
        let sender =
            Sender { via: self.snapshot.trust.peers.partner_of(user), ..self.sender(user, Command::AsUser) };
        let request = self.request(sender, Method::GET, &Address::Id(id.id.clone()), id)?;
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
    ) -> Result<Written, Failure> {
        let address = Address::Home(path.clone());
        let place = self.gms.place(&self.snapshot, Some(&address)).await.map_err(Refusal::from)?;
        if let Own::Fronted(fronted) = self.gms.own(&self.snapshot, place) {
            return self.create_fronted(&fronted, path, id, &text).await;
        }
        let response = self.put_new(place, self.stored_writer(command), path, id, &text).await?;
        Ok(Written { before: None, etag: ETag::of(response.headers()), warnings: Vec::new() })
    }

    async fn put_new(
        &self,
        place: Place,
        writer: Sender,
        path: &HomePath,
        id: &WrittenId,
        text: &str,
    ) -> Result<Response<Bytes>, Refusal> {
        let mut request = self.request(writer, Method::PUT, &Address::Home(path.clone()), id)?;
        request.headers.insert(IF_NONE_MATCH, HeaderValue::from_static("*"));
        self.gms.handle(place, with_document(request, text.into())).await
    }

    /// Writes what `edit` makes of a whole group. If the group changes meanwhile, `edit` runs again.
    /// `None` says that there is no such group.
    pub async fn change<E: From<Failure>>(
        &self,
        id: &WrittenId,
        command: Command,
        mut edit: impl FnMut(&Group) -> Result<String, E>,
    ) -> Result<Option<Written>, E> {
        match self.holder_of(id).await? {
            Own::Stored(_) => self.rewrite_stored(id, command, |group| edit(group).map(Rewrite::Put)).await,
            Own::Fronted(fronted) => self.change_fronted(&fronted, id, edit).await,
        }
    }

    /// Deletes a group, if `vet` lets it go. That may be given only a view of the group.
    pub async fn delete<E: From<Failure>>(
        &self,
        id: &WrittenId,
        vet: impl Fn(&Group) -> Result<(), E>,
    ) -> Result<Option<Written>, E> {
        match self.holder_of(id).await? {
            Own::Stored(_) => {
                self.rewrite_stored(id, Command::Edit, |group| vet(group).map(|()| Rewrite::Delete)).await
            }
            Own::Fronted(fronted) => self.delete_fronted(&fronted, id, vet).await,
        }
    }

    async fn holder_of(&self, id: &WrittenId) -> Result<Own<'_>, Failure> {
        let address = Address::Id(id.id.clone());
        let place = self.gms.place(&self.snapshot, Some(&address)).await.map_err(Refusal::from)?;
        Ok(self.gms.own(&self.snapshot, place))
    }

    async fn rewrite_stored<E: From<Failure>>(
        &self,
        id: &WrittenId,
        command: Command,
        mut edit: impl FnMut(&Group) -> Result<Rewrite, E>,
    ) -> Result<Option<Written>, E> {
        let mut attempt = 0;
        loop {
            let Some(found @ Found::Stored(_)) = self.find(id).await.map_err(Failure::from)? else {
                return Ok(None);
            };
            attempt += 1;
            match self.write_stored(&found, command, edit(found.group())?).await {
                Err(Refusal::PreconditionFailed) if attempt < ATTEMPTS => backoff::pause(attempt).await,
                Err(refusal) => return Err(Failure::from(refusal).into()),
                Ok(etag) => return Ok(Some(Written { before: Some(found), etag, warnings: Vec::new() })),
            }
        }
    }

    async fn write_stored(
        &self,
        found: &Found,
        command: Command,
        rewrite: Rewrite,
    ) -> Result<Option<ETag>, Refusal> {
        let group = found.group();
        let request = |method| {
            self.request(
                self.stored_writer(command),
                method,
                &Address::Id(group.id().clone()),
                group.written_id(),
            )
        };
        let mut request = match rewrite {
            Rewrite::Put(text) if text == group.text() => return Ok(Some(found.etag().clone())),
            Rewrite::Put(text) => with_document(request(Method::PUT)?, text),
            Rewrite::Delete => request(Method::DELETE)?,
        };
        request.headers.insert(IF_MATCH, found.etag().to_header());
        Ok(ETag::of(self.gms.handle(Place::Store, request).await?.headers()))
    }

    /// XCAP has no such request, so only a stored group can move.
    pub async fn relocate(&self, id: &WrittenId, path: HomePath) -> Result<Option<ETag>, Refusal> {
        let Own::Stored(stored) = self.gms.own(&self.snapshot, Place::Store) else {
            return Err(Refusal::NO_DOCUMENT);
        };
        let actor = Actor { snapshot: self.snapshot.clone(), sender: self.stored_writer(Command::Move) };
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

    fn stored_writer(&self, command: Command) -> Sender {
        self.sender(&self.snapshot.provider.psi, command)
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
}

fn with_document(mut request: Request, text: String) -> Request {
    request.headers.insert(CONTENT_TYPE, HeaderValue::from_static(GROUPS.media_type));
    request.body = text.into();
    request
}
