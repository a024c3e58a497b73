//! The role that authorises phones and keeps their service settings (TS 24.379 7.3.3 to 7.3.5, RFC 3903).
//!
//! A binding is one client's publication. It is on disk before the 200 is sent.

pub mod binding;
pub mod body;
mod publication;

use std::sync::Arc;
use std::time::Duration;

use super::message::Reply;
use super::privacy::Replays;
use super::tally::Tally;
use super::transport::Incoming;
use crate::bounds::quota::Quota;
use crate::config::{AuthorisationSettings, Live, Snapshot};
use crate::gms::Gms;
use crate::mcptt::settings;
use crate::store::Store;
use publication::Publication;

const SWEEPING: Duration = Duration::from_mins(1);
/// Between two batches, so that other nodes can follow.
const SWEEP_PAUSE: Duration = Duration::from_millis(100);

pub struct Authorisation {
    gms: Gms,
    replays: Arc<Replays>,
    at_work: Quota,
    pub tally: Tally,
}

impl Authorisation {
    pub fn new(gms: Gms, replays: Arc<Replays>) -> Self {
        Self { gms, replays, at_work: Quota::default(), tally: Tally::default() }
    }

    /// Answers a PUBLISH.
    pub async fn handle(
        &self,
        mut incoming: Incoming,
        snapshot: &Arc<Snapshot>,
        settings: &AuthorisationSettings,
    ) {
        let reply = self.serve(&incoming, snapshot, settings).await.unwrap_or_else(|refusal| refusal);
        if reply.status < 300 {
            incoming.has_counted();
        }
        self.tally.answer(incoming, &settings.psi, reply);
    }

    async fn serve(
        &self,
        incoming: &Incoming,
        snapshot: &Arc<Snapshot>,
        settings: &AuthorisationSettings,
    ) -> Result<Reply, Reply> {
        if !incoming.request.headers.get("Event").is_some_and(|event| event.is(settings::EVENT)) {
            return Err(
                Reply::new(489, "only poc-settings can be published").with("Allow-Events", settings::EVENT)
            );
        }
        let store = self.gms.store().filter(|store| !store.is_down());
        let store =
            store.ok_or_else(|| Reply::unavailable("the store, which has the bindings, is unavailable"))?;
        let publication = Publication::of(self, store, incoming, snapshot, settings)?;
        let place = self.at_work.take(1, snapshot.limits.publications);
        let _place = place.ok_or_else(|| Reply::unavailable("too many phones are being authorised"))?;
        publication.serve().await
    }
}

/// Deletes bindings some time after they have expired, as they hold personal data.
pub async fn sweep(live: Arc<Live>, store: Store) {
    loop {
        let has_more =
            live.snapshot().authorisation.is_some() && store.sweep_bindings().await.unwrap_or(false);
        tokio::time::sleep(if has_more { SWEEP_PAUSE } else { SWEEPING }).await;
    }
}
