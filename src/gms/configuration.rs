//! Serving the configuration documents from the store (TS 24.484), by the same edits as groups.

use std::sync::Arc;

use http::Method;

use super::edit::{Edit, Revision};
use super::represent::{Receipt, Shown};
use super::{Actor, Gms, Request, audit};
use crate::bounds::backoff::{self, ATTEMPTS};
use crate::bounds::offload::offload;
use crate::mcptt::configuration::{self, usage};
use crate::mcptt::place::{Folder, Kind, Path};
use crate::store::{ConfigurationChange, Store, StoreError, StoredConfiguration};
use crate::xcap::refusal::{Outcome, Refusal};
use crate::xcap::selector::Terminal;
use crate::xcap::{Conflict, NodeSelector};

/// An index is one octet.
pub const MOST_PROFILES: usize = 256;

impl Actor {
    /// Refuses a sender who may reach no configuration document.
    pub fn require_cms(&self) -> Result<(), Refusal> {
        if self.sender.partner().is_some() {
            return Err(Refusal::ONLY_OUR_GROUPS);
        }
        self.sender.scopes.cms.then_some(()).ok_or(Refusal::NoConfigurationScope)
    }
}

/// A request without a sender has been admitted as the read of an initial configuration.
pub async fn serve(gms: &Gms, kind: Kind, mut request: Request) -> Outcome {
    let store = gms.store().ok_or(Refusal::StoreUnavailable)?.clone();
    let actor = request.sender.clone().map(|sender| Actor { snapshot: request.snapshot.clone(), sender });
    actor.as_ref().map(Actor::require_cms).transpose()?;
    let path = Path::of(&request.uri).ok_or_else(|| misplaced(kind, &request.method))?;
    request.selector =
        NodeSelector::of(&request.uri, usage(kind).namespaces, request.snapshot.limits.selector_steps)?;
    let is_of_namespaces =
        request.selector.as_ref().is_some_and(|selector| selector.terminal == Terminal::Namespaces);
    match request.method {
        Method::GET | Method::HEAD => {
            actor.map(|actor| path.require_reader(&actor.principal())).transpose()?;
            let StoredConfiguration { etag, content, .. } =
                store.configuration(&path).await?.ok_or(Refusal::NO_DOCUMENT)?;
            let shown =
                Shown { content: content.text.into(), media_type: usage(kind).media_type, etag: Some(&etag) };
            shown.respond(request.selector.take(), &request.conditions()).await
        }
        _ if is_of_namespaces => Err(Refusal::MethodNotAllowed("GET, HEAD")),
        Method::PUT | Method::DELETE => {
            let writing = write(store, Arc::new((actor.ok_or(Refusal::NoCredentials)?, request, path)));
            gms.tasks.spawn(writing).await.unwrap_or(Err(Refusal::Internal))
        }
        _ => Err(Refusal::MethodNotAllowed("GET, HEAD, PUT, DELETE")),
    }
}

fn misplaced(kind: Kind, method: &Method) -> Refusal {
    let place = if kind == Kind::Service {
        "global/service-config.xml"
    } else {
        "users/OWNER/NAME, where OWNER is a URI"
    };
    let phrase = format!("a document of {} is at {place}", kind.auid());
    if method == Method::PUT {
        Conflict::NoParent { phrase, ancestor: None }.into()
    } else {
        Refusal::NotFound(phrase.into())
    }
}

async fn write(store: Store, asked: Arc<(Actor, Request, Path)>) -> Outcome {
    let (actor, request, path) = &*asked;
    (usage(path.kind).rules.authorise)(&actor.principal(), path)?;
    for attempt in 0..ATTEMPTS {
        let (current, asked) = (store.configuration(path).await?, asked.clone());
        let old = current.as_ref().map(|current| current.etag.clone());
        let bytes = request.body.len() + current.as_ref().map_or(0, |current| current.content.text.len());
        let editing = offload(bytes, move || {
            let ((actor, request, path), current) =
                (&*asked, current.as_ref().map(|old| (&old.content, &old.etag)));
            Edit { usage: usage(path.kind), actor, request, path, may_create: true, current }.apply()
        });
        let (new, created) = editing
            .await??
            .map(|Revision { content, created }| (StoredConfiguration::new(path.clone(), content), created))
            .unzip();
        let change = ConfigurationChange { path: path.clone(), old, new };
        if change.preselects() {
            let profiles = profiles_beside(&store, path).await?;
            if let Some(other) =
                profiles.iter().find(|other| other.content.is_preselected && other.path != *path)
            {
                return Err(configuration::second_preselected(&other.path).into());
            }
        }
        let entry = audit::Entry::of_configuration(&change);
        match store.change_configuration(change).await {
            Err(StoreError::Raced) => backoff::pause(attempt).await,
            Err(failure) => return Err(failure.into()),
            Ok(()) => {
                let receipt =
                    Receipt { id: None, etag: entry.new_etag.clone(), created: created == Some(true) };
                audit::record(&actor.snapshot, audit::By::Sender(&actor.sender), [entry]).await;
                return Ok(receipt.into_response());
            }
        }
    }
    Err(StoreError::Raced.into())
}

async fn profiles_beside(store: &Store, path: &Path) -> Result<Vec<StoredConfiguration>, StoreError> {
    store
        .configurations_in(&Folder { kind: Kind::Profile, owner: Some(path.owner.clone()) }, MOST_PROFILES)
        .await
}
