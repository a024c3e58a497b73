//! The bundled group management server: XCAP and GMOP over the store.

pub mod audit;
mod describe;
mod edit;
mod naming;
pub mod partner;
mod read;
pub mod regroup;
pub mod represent;
mod update;
mod write;

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method};
use tokio_util::task::TaskTracker;

use crate::config::Snapshot;
use crate::group::gmop::{GmopMediaType, Operation, Phase, Proposal};
use crate::group::regroup::Mark;
use crate::group::rights::Role;
use crate::group::{Address, GROUPS};
use crate::identity::Sender;
use crate::offload::offload;
use crate::quota::Shares;
use crate::refusal::{Outcome, Refusal};
use crate::store::Store;
use crate::xcap::media::MediaType;
use crate::xcap::selector::Terminal;
use crate::xcap::{Conditions, NodeSelector, XcapUri, xml};

/// A handle on the server. Clones share everything.
#[derive(Clone)]
pub struct Gms {
    store: Store,
    turns: Arc<update::Turns>,
    /// Work that must reach its end even if its client hangs up.
    tasks: TaskTracker,
}

/// Who acts, under which configuration.
#[derive(Debug, Clone)]
pub struct Actor {
    pub snapshot: Arc<Snapshot>,
    pub sender: Sender,
}

/// A request for a group, or for a node of one.
#[derive(Debug)]
pub struct Request {
    pub actor: Actor,
    pub method: Method,
    pub address: Address,
    pub selector: Option<NodeSelector>,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// Held here, because a write goes on when its client hangs up.
    pub _shares: Shares,
}

impl Gms {
    pub fn new(store: Store, tasks: TaskTracker) -> Self {
        Self { store, turns: Arc::default(), tasks }
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub async fn handle(&self, request: Request) -> Outcome {
        let terminal = request.selector.as_ref().map(|selector| &selector.terminal);
        match request.method {
            Method::GET | Method::HEAD => self.read(request, false).await,
            _ if terminal == Some(&Terminal::Namespaces) => Err(Refusal::MethodNotAllowed("GET, HEAD")),
            Method::PUT | Method::DELETE | Method::POST => {
                let gms = self.clone();
                self.tasks
                    .spawn(Box::pin(async move { gms.change(request).await }))
                    .await
                    .unwrap_or(Err(Refusal::Internal))
            }
            _ if terminal.is_some() => Err(Refusal::MethodNotAllowed("GET, HEAD, PUT, DELETE")),
            _ => Err(Refusal::MethodNotAllowed("GET, HEAD, PUT, DELETE, POST")),
        }
    }

    async fn change(&self, request: Request) -> Outcome {
        let mark = request.selector.as_ref().and_then(Mark::addressed_by);
        match (&request.method, mark) {
            (&Method::POST, None) if request.selector.is_some() => {
                Err(Refusal::MethodNotAllowed("GET, HEAD, PUT, DELETE"))
            }
            (&Method::POST, _) => Box::pin(self.operate(request)).await,
            (&Method::DELETE, Some(temporary)) => {
                let updated = self
                    .unmark(&request.actor, &request.address, temporary, Conditions::of(&request.headers))
                    .await?;
                Ok(updated.to_response())
            }
            (&Method::PUT, Some(_)) if request.actor.sender.role == Role::Gms => {
                let proposal =
                    Proposal::parse(xml::decode(&request.body)?, request.actor.snapshot.limits.xml)?;
                self.answer_proposal(&request, Phase::Notification, proposal).await
            }
            _ => self.write(request).await,
        }
    }

    /// Carries out a GMOP request.
    async fn operate(&self, request: Request) -> Outcome {
        let (media_type, operation) =
            read_operation(&request.headers, &request.body, &request.actor.snapshot).await?;
        match operation {
            Operation::Mark(phase, proposal) => self.answer_proposal(&request, phase, proposal).await,
            _ if request.selector.is_some() => {
                Err(Refusal::bad_request("this operation is sent to a document, not to a node"))
            }
            Operation::GetExcludingMemberList => self.read(request, true).await,
            Operation::Form(document) => self.form(request, document, media_type).await,
        }
    }
}

impl Actor {
    /// Our own GMS.
    pub fn ourselves(snapshot: Arc<Snapshot>) -> Self {
        Self { sender: Sender::vouched(snapshot.provider.psi.clone(), Role::Gms, None), snapshot }
    }

    pub fn may_create(&self) -> bool {
        let allowed = self.snapshot.policy.may_create.as_ref();
        allowed.map_or(self.sender.partner().is_none(), |users| users.contains(&self.sender.identity))
    }
}

/// The node selector of a URI in the group application usage.
pub fn selector_of(uri: &XcapUri, snapshot: &Snapshot) -> Result<Option<NodeSelector>, Refusal> {
    Ok(NodeSelector::of(uri, GROUPS.namespaces, snapshot.limits.selector_steps)?)
}

/// The GMOP operation in the body of a POST.
pub async fn read_operation(
    headers: &HeaderMap,
    body: &Bytes,
    snapshot: &Snapshot,
) -> Result<(GmopMediaType, Operation), Refusal> {
    let media_type = GmopMediaType::of(MediaType::of(headers)).ok_or(Refusal::UnsupportedMediaType(
        "application/vnd.3gpp.GMOP+xml in a POST; a group document is sent with PUT",
    ))?;
    let (body, limits) = (body.clone(), snapshot.limits.xml);
    Ok((media_type, offload(body.len(), move || Operation::parse(&body, limits)).await??))
}
