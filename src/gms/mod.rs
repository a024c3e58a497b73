//! Group management: rights, views, regroups and membership, written once for wherever a group lives.

pub mod audit;
pub mod calls;
pub mod configuration;
pub mod describe;
mod edit;
mod guard;
pub mod holder;
#[cfg(feature = "cli")]
pub mod keys;
mod membership;
mod naming;
#[cfg(feature = "cli")]
pub mod operator;
pub mod profile;
mod read;
pub mod regroup;
pub mod represent;
mod request;
pub mod stranded;
mod write;

use std::sync::Arc;

use http::Method;
use tokio_util::task::TaskTracker;

pub use read::{get_fronted, view};
pub use request::{Actor, Request, selector_of};

use crate::store::Store;
use crate::upstream::{Habits, Wrapped, is_read};
use crate::xcap::refusal::{Outcome, Refusal};
use holder::fronted::{Bans, Examinations, Queues, Watches, announcing};
use holder::{Place, Stored};
use request::Action;

/// A handle on our group management server. Clones share everything.
#[derive(Clone)]
pub struct Gms {
    stored: Option<Arc<Stored>>,
    /// A service in this process that takes the place of `[upstream]`.
    wrapped: Option<Arc<Wrapped>>,
    habits_of_wrapped: Arc<Habits>,
    write_queues: Arc<Queues>,
    examinations: Arc<Examinations>,
    answers: Arc<membership::Answers>,
    watches: Arc<Watches>,
    #[cfg(feature = "cli")]
    key_readings: Arc<keys::Readings>,
    /// Work that must reach its end even if its client hangs up.
    tasks: TaskTracker,
}

impl Gms {
    pub fn new(store: Option<Store>, tasks: TaskTracker) -> Self {
        Self {
            stored: store.map(|store| Arc::new(Stored::new(store))),
            wrapped: None,
            habits_of_wrapped: Arc::default(),
            write_queues: Arc::default(),
            examinations: Arc::default(),
            answers: Arc::default(),
            watches: Arc::default(),
            #[cfg(feature = "cli")]
            key_readings: Arc::default(),
            tasks,
        }
    }

    /// The same server, with `service` as the one that it fronts.
    pub fn in_front_of(&self, service: Arc<Wrapped>) -> Self {
        Self { wrapped: Some(service), ..self.clone() }
    }

    pub fn store(&self) -> Option<&Store> {
        self.stored.as_ref().map(|stored| &stored.store)
    }

    pub fn watches(&self) -> &Watches {
        &self.watches
    }

    /// Notes that any group may have changed, also at the fronted GMS.
    pub fn note_any_change(&self) {
        self.answers.forget();
        self.watches.note_any_change();
    }

    /// Serves a request for one of our groups, which is in this place.
    pub async fn handle(&self, place: Place, mut request: Request) -> Outcome {
        if matches!(request.method, Method::GET | Method::HEAD) {
            return read::serve(self, place, &mut request, false).await;
        }
        let gms = self.clone();
        self.tasks
            .spawn(Box::pin(async move { gms.act(place, request).await }))
            .await
            .unwrap_or(Err(Refusal::Internal))
    }

    /// Passes a request for a group on to the fronted GMS, which alone judges it. We only make up for its
    /// habits. A change is seen to its end, and audited, even if its client hangs up.
    pub async fn relay(&self, mut request: Request) -> Outcome {
        // The GMS may understand a selector that we do not.
        request.selector = selector_of(&request.uri, &request.snapshot).unwrap_or_default();
        let is_understood = request.selector.is_some() == request.uri.node_selector().is_some();
        if is_understood && is_read(&request.method, &request.body) {
            let without_list = request.method == Method::POST;
            return read::serve(self, Place::Fronted { may_be_marked: false }, &mut request, without_list)
                .await;
        } else if request.method.is_safe() {
            return self.fronted(&request.snapshot).pass_on(&request).await;
        }
        let gms = self.clone();
        let is_write = is_understood && matches!(request.method, Method::PUT | Method::DELETE);
        let changing = async move {
            announcing(&gms, request, async |request| {
                let snapshot = request.snapshot.clone();
                let fronted = gms.fronted(&snapshot);
                if is_write {
                    fronted.write(request.into(), Bans::LeftToGms).await
                } else {
                    fronted.pass_on(&request).await
                }
            })
            .await
        };
        self.tasks.spawn(Box::pin(changing)).await.unwrap_or(Err(Refusal::Internal))
    }

    async fn act(&self, place: Place, request: Request) -> Outcome {
        match (request.action().await?, place) {
            (action @ Action::ReadWithoutList, _) | (action, Place::Store) => {
                self.perform(action, place, request).await
            }
            (action, Place::Fronted { .. }) => {
                Box::pin(announcing(self, request, async move |request| {
                    self.perform(action, place, request).await
                }))
                .await
            }
        }
    }

    async fn perform(&self, action: Action, place: Place, mut request: Request) -> Outcome {
        match action {
            Action::ReadWithoutList => read::serve(self, place, &mut request, true).await,
            Action::Write => write::serve(self, place, request).await,
            Action::Form(document, media_type) => {
                Box::pin(regroup::form(self, &request, document, media_type)).await
            }
            Action::Propose(phase, proposal) => {
                Box::pin(regroup::answer_proposal(self, place, &request, phase, proposal)).await
            }
            Action::Unmark(temporary) => {
                Box::pin(regroup::answer_removal(self, place, &request, &temporary)).await
            }
        }
    }
}
