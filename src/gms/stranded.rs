//! Stranded groups: those in our store whose IDs the routes no longer give to us.
//!
//! A request by ID does not reach such a group, so an edit would never show there. It can be read at
//! its owner's address, exported and deleted, and its marks can go.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use tokio::sync::Mutex;

use crate::config::{Live, Snapshot};
use crate::group::{Address, GroupId};
use crate::routing::{Owner, Routes};
use crate::store::{Store, StoreError};
use crate::xcap::Conflict;
use crate::xcap::refusal::Refusal;

/// How many are named at once.
const LISTED: usize = 20;

pub fn refusal(id: &GroupId) -> Refusal {
    Conflict::Constraint(format!("{id} is stranded: the routes no longer give its ID to this provider, so it can be read and deleted but not changed")).into()
}

pub async fn find(store: &Store, routes: &Routes) -> Result<Vec<GroupId>, StoreError> {
    store.ids(|id| !routes.is_ours(id)).await
}

/// What to tell an operator of them, if there are any.
pub fn warning(ids: &[GroupId]) -> Option<String> {
    let listed: Vec<_> = ids.iter().take(LISTED).map(|id| id.as_str()).collect();
    let more = if ids.len() > LISTED { format!(" and {} more", ids.len() - LISTED) } else { String::new() };
    (!ids.is_empty()).then(|| {
        format!(
            "stranded in the store, as the routes no longer give their IDs to this provider: {}{more}; add them to provider.groups again, or delete them",
            listed.join(", ")
        )
    })
}

/// The stranded groups of a running gateway. The store is searched only when the routes have changed.
#[derive(Default)]
pub struct Stranded(Mutex<Option<(u64, Vec<GroupId>)>>);

impl Stranded {
    /// Logs them now, and after each reload that changes the routes.
    pub async fn follow(self: Arc<Self>, store: Store, live: Arc<Live>) {
        let mut reloads = live.reloads();
        loop {
            // A store that is down is searched when somebody next asks for the status.
            let _ = self.now(&store, &live.snapshot()).await;
            if reloads.changed().await.is_err() {
                return;
            }
        }
    }

    pub async fn now(&self, store: &Store, snapshot: &Snapshot) -> Result<Vec<GroupId>, StoreError> {
        let (mut known, routes) = (self.0.lock().await, fingerprint(&snapshot.routes));
        if let Some((_, ids)) = known.as_ref().filter(|(searched, _)| *searched == routes) {
            // So that one that is deleted leaves the list.
            let mut are_all_there = true;
            for id in ids.iter().take(LISTED) {
                are_all_there &= store.document(&Address::Id(id.clone())).await?.is_some();
            }
            if are_all_there {
                return Ok(ids.clone());
            }
        }
        let ids = find(store, &snapshot.routes).await?;
        if let Some(warning) = warning(&ids) {
            tracing::warn!("{warning}");
        }
        *known = Some((routes, ids.clone()));
        Ok(ids)
    }
}

fn fingerprint(routes: &Routes) -> u64 {
    let mut hasher = DefaultHasher::new();
    routes.iter().for_each(|(pattern, route)| (pattern, matches!(route.owner, Owner::Us)).hash(&mut hasher));
    hasher.finish()
}
