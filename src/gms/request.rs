//! A request for a group: who makes it, and what it asks for.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method};

use crate::bounds::offload::offload;
use crate::bounds::quota::Shares;
use crate::config::Snapshot;
use crate::group::gmop::{GmopMediaType, Operation, Phase, Proposal};
use crate::group::regroup::Mark;
use crate::group::rights::{Principal, Role};
use crate::group::{Address, GROUPS, Identity, WrittenId};
use crate::identity::Sender;
use crate::xcap::media::MediaType;
use crate::xcap::refusal::Refusal;
use crate::xcap::selector::Terminal;
use crate::xcap::{Conditions, NodeSelector, XcapUri, xml};

/// Who acts, under which configuration.
#[derive(Debug, Clone)]
pub struct Actor {
    pub snapshot: Arc<Snapshot>,
    pub sender: Sender,
}

/// A request for a group, or for a node of one.
#[derive(Debug)]
pub struct Request {
    pub snapshot: Arc<Snapshot>,
    /// `None` only if the fronted server checks credentials, or anyone may make this request.
    pub sender: Option<Sender>,
    pub method: Method,
    pub uri: XcapUri,
    /// `None` is a path at which only a fronted server could keep a group.
    pub address: Option<Address>,
    pub selector: Option<NodeSelector>,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// Held here, because a write goes on when its client hangs up.
    pub _shares: Shares,
}

/// What a request other than GET or HEAD asks for.
pub enum Action {
    ReadWithoutList,
    /// PUT or DELETE.
    Write,
    /// Form the temporary group that has this document, and answer in this media type.
    Form(String, GmopMediaType),
    Propose(Phase, Proposal),
    /// Remove the mark of this temporary group.
    Unmark(WrittenId),
}

impl Actor {
    /// Our own GMS.
    pub fn ourselves(snapshot: Arc<Snapshot>) -> Self {
        Self { sender: Sender::vouched(snapshot.provider.psi.clone(), Role::Gms, None), snapshot }
    }

    /// Whether this is our own GMS at work. One that sends us a request comes through a peer.
    pub fn is_ourselves(&self) -> bool {
        self.sender.role == Role::Gms && self.sender.via.is_none()
    }

    pub fn principal(&self) -> Principal<'_> {
        self.snapshot.principal(&self.sender)
    }

    pub fn may_create(&self) -> bool {
        let allowed = self.snapshot.policy.may_create.as_ref();
        self.sender.is_operator()
            || allowed.map_or(self.sender.partner().is_none(), |users| users.contains(&self.sender.identity))
    }
}

impl Request {
    /// The sender, for whatever we decide ourselves.
    pub fn actor(&self) -> Result<Actor, Refusal> {
        let sender = self.sender.clone().ok_or(Refusal::NoCredentials)?;
        // A request that was taken to be for a fronted server with checks of its own has not had this one.
        sender
            .scopes
            .groups
            .then(|| Actor { snapshot: self.snapshot.clone(), sender })
            .ok_or(Refusal::InsufficientScope)
    }

    /// Its address, where the store could keep a group.
    pub fn address(&self) -> Result<&Address, Refusal> {
        self.address.as_ref().ok_or(Refusal::NO_GROUP_ADDRESS)
    }

    pub fn conditions(&self) -> Conditions {
        Conditions::of(&self.headers)
    }

    pub fn identity(&self) -> Option<&Identity> {
        self.sender.as_ref().map(|sender| &sender.identity)
    }

    pub fn is_untrusted(&self) -> bool {
        self.sender.as_ref().is_some_and(Sender::is_untrusted)
    }

    pub fn is_from_gms(&self) -> bool {
        self.sender.as_ref().is_some_and(|sender| sender.role == Role::Gms)
    }

    pub(super) async fn action(&self) -> Result<Action, Refusal> {
        let terminal = self.selector.as_ref().map(|selector| &selector.terminal);
        match (&self.method, self.selector.as_ref().and_then(Mark::addressed_by)) {
            _ if terminal == Some(&Terminal::Namespaces) => Err(Refusal::MethodNotAllowed("GET, HEAD")),
            (&Method::DELETE, Some(temporary)) => Ok(Action::Unmark(temporary)),
            (&Method::PUT, Some(temporary)) if self.is_from_gms() => {
                let proposal = Proposal::parse(&xml::decode(&self.body)?, self.snapshot.limits.xml)?;
                proposal_at(Some(&temporary), Phase::Notification, proposal)
            }
            (&Method::PUT | &Method::DELETE, _) => Ok(Action::Write),
            (&Method::POST, mark) if mark.is_some() || terminal.is_none() => {
                self.operation(mark.as_ref()).await
            }
            _ if terminal.is_some() => Err(Refusal::MethodNotAllowed("GET, HEAD, PUT, DELETE")),
            _ => Err(Refusal::MethodNotAllowed("GET, HEAD, PUT, DELETE, POST")),
        }
    }

    /// The GMOP operation in the body of a POST, which was sent to a document or to a `mark`.
    async fn operation(&self, mark: Option<&WrittenId>) -> Result<Action, Refusal> {
        let media_type =
            GmopMediaType::of(MediaType::of(&self.headers)).ok_or(Refusal::UnsupportedMediaType(
                "application/vnd.3gpp.GMOP+xml in a POST; a group document is sent with PUT",
            ))?;
        let (body, limits) = (self.body.clone(), self.snapshot.limits.xml);
        match offload(body.len(), move || Operation::parse(&body, limits)).await?? {
            Operation::Mark(phase, proposal) => proposal_at(mark, phase, proposal),
            _ if mark.is_some() => {
                Err(Refusal::bad_request("this operation is sent to a document, not to a node"))
            }
            Operation::GetExcludingMemberList => Ok(Action::ReadWithoutList),
            Operation::Form(document) => Ok(Action::Form(document, media_type)),
        }
    }
}

fn proposal_at(addressed: Option<&WrittenId>, phase: Phase, proposal: Proposal) -> Result<Action, Refusal> {
    if addressed.is_some_and(|temporary| temporary.id != proposal.mark.temporary) {
        return Err(Refusal::bad_request("the URI and the body name different temporary groups"));
    }
    Ok(Action::Propose(phase, proposal))
}

/// The node selector of a URI in the group application usage.
pub fn selector_of(uri: &XcapUri, snapshot: &Snapshot) -> Result<Option<NodeSelector>, Refusal> {
    Ok(NodeSelector::of(uri, GROUPS.namespaces, snapshot.limits.selector_steps)?)
}
