//! Telling those who watch a fronted group of a write that went through us.

use http::{Method, Response};

use crate::config::Snapshot;
use crate::gms::{Gms, Request};
use crate::group::{Address, GroupId};
use crate::xcap::refusal::{Outcome, Refusal};

/// Makes a change to a fronted group by `writing`, and tells those who watch it, on every node.
pub(in crate::gms) async fn announcing(
    gms: &Gms,
    request: Request,
    writing: impl AsyncFnOnce(Request) -> Outcome,
) -> Outcome {
    let has_other_nodes = gms.store().is_some_and(crate::store::Store::is_shared);
    let (snapshot, document) = (request.snapshot.clone(), request.uri.document().to_owned());
    let Some(address) = request.address.clone().filter(|_| snapshot.sip.is_some()) else {
        return writing(request).await;
    };
    let is_watched = move |gms: &Gms| has_other_nodes || !gms.watches.by_address.lock().is_empty();
    let mut id = None;
    // Afterwards there would be nobody to ask which group it was.
    if request.method == Method::DELETE && request.uri.node_selector().is_none() && is_watched(gms) {
        id = id_of(gms, &snapshot, &address, &document).await;
    }
    let outcome = writing(request).await;
    let status = outcome.as_ref().map_or_else(Refusal::status, Response::status);
    if (status.is_success() || status.is_server_error()) && is_watched(gms) {
        let gms = gms.clone();
        tokio::spawn(async move {
            let id = if id.is_some() { id } else { id_of(&gms, &snapshot, &address, &document).await };
            announce(&gms, &address, id).await;
        });
    }
    outcome
}

async fn id_of(gms: &Gms, snapshot: &Snapshot, address: &Address, document: &str) -> Option<GroupId> {
    if let Address::Id(id) = address {
        return Some(id.clone());
    }
    let fronted = gms.fronted(snapshot);
    fronted.id_in(&fronted.get_as_ourselves(document).await.ok()?).await
}

async fn announce(gms: &Gms, address: &Address, id: Option<GroupId>) {
    match (id, gms.store().filter(|store| store.is_shared())) {
        // This node hears of it too.
        (Some(id), Some(store)) if !store.is_down() && store.announce(&id).await.is_ok() => {}
        (Some(id), _) => gms.watches.note_change(&id),
        (None, _) => {
            for (watched, watch) in gms.watches.by_address.lock().iter() {
                if watched == address { watch.note_change() } else { watch.hurry.notify_one() }
            }
        }
    }
}
