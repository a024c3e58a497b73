//! Keeping our identity keys fresh, and warning before they run out.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use zeroize::Zeroizing;

use super::{KeyError, require_seal, seal_problem};
use crate::config::{Live, Snapshot};
use crate::keys::{KeySettings, Kms, RemoteKms, Seal, Sealed, Wanted, pool};
use crate::store::Store;

const LONGEST_REFRESH: Duration = Duration::from_mins(10);
const RETRY: Duration = Duration::from_secs(3);
/// How long the store is waited for, where we can do without it.
pub(super) const PATIENCE: Duration = Duration::from_secs(1);
const LABEL: &str = "the answers of the KMS";

/// Runs for as long as it is polled.
pub async fn run(live: Arc<Live>, store: Option<Store>) {
    let (mut reloads, mut warned) = (live.reloads(), [None, None]);
    loop {
        let (snapshot, mut pause) = (live.snapshot(), LONGEST_REFRESH);
        if let Some(keys) = &snapshot.keys {
            if let Kms::Remote(remote) = &keys.kms {
                refresh(remote, keys, &snapshot, store.as_ref()).await;
                let period = remote.keyring().filter(|_| remote.is_up()).map(|keyring| keyring.period());
                pause = period
                    .map_or(RETRY, |period| (period / 40).clamp(Duration::from_secs(1), LONGEST_REFRESH));
            }
            let wrong_seal = match (&store, &keys.seal) {
                (Some(store), Some(seal)) => seal_problem(store, seal).await,
                _ => None,
            };
            for (last, warning) in warned.iter_mut().zip([keys.warning(), wrong_seal]) {
                if let Some(warning) = warning.as_ref().filter(|_| *last != warning) {
                    tracing::warn!("{warning}");
                }
                *last = warning;
            }
            prepare(keys, &snapshot).await;
        }
        drop(snapshot);
        tokio::select! {
            () = sleep(pause) => {}
            _ = reloads.changed() => {}
        }
    }
}

/// Takes in the KMS's last answers from the store, unless it has answered since the start.
pub async fn recall(remote: &RemoteKms, store: &Store, seal: &Seal) {
    if remote.keyring().is_none()
        && let Ok(Ok(Some(kept))) = timeout(PATIENCE, store.kms_answers(remote.url())).await
    {
        match open(&kept, seal) {
            Ok(answers) => remote.import(&answers).await,
            Err(_) => {
                tracing::warn!("the kept answers of the KMS are sealed under another key than keys.seal_key");
            }
        }
    }
}

/// Puts the kept answers under today's seal, if they can be opened.
pub async fn reseal(remote: &RemoteKms, store: &Store, seal: &Seal) -> Result<(), KeyError> {
    match store.kms_answers(remote.url()).await?.and_then(|kept| open(&kept, seal).ok()) {
        Some(answers) => keep(&answers, remote, store, seal).await,
        None => Ok(()),
    }
}

fn open(kept: &str, seal: &Seal) -> Result<Zeroizing<Vec<u8>>, String> {
    seal.open(&serde_json::from_str::<Sealed>(kept).map_err(|cause| cause.to_string())?, LABEL)
}

async fn keep(answers: &[u8], remote: &RemoteKms, store: &Store, seal: &Seal) -> Result<(), KeyError> {
    let sealed = serde_json::json!(seal.seal(answers, LABEL)?).to_string();
    Ok(store.keep_kms_answers(remote.url(), sealed).await?)
}

/// Asks the KMS. The store has its last answers, for a start while it is down.
pub async fn refresh(remote: &RemoteKms, keys: &KeySettings, snapshot: &Snapshot, store: Option<&Store>) {
    let keeping = store.zip(keys.seal.as_ref());
    if let Some((store, seal)) = keeping {
        recall(remote, store, seal).await;
    }
    let wanted = Wanted {
        users: [&keys.gms_uri].into_iter().chain(&keys.recipients).map(String::as_str).collect(),
        others: snapshot.partners.values().filter_map(|partner| partner.keys.kms_uri.as_deref()).collect(),
    };
    if remote.refresh(&wanted).await
        && let Some((store, seal)) = keeping
        && require_seal(store, seal).await.is_ok()
    {
        let _ = keep(&remote.export(), remote, store, seal).await;
    }
}

/// Makes the tables of each KMS that we encrypt under, so that no subscriber waits for them.
async fn prepare(keys: &KeySettings, snapshot: &Snapshot) {
    let partners = snapshot.partners.values().map(|partner| Some((&*partner.name, &partner.keys)));
    for party in [None]
        .into_iter()
        .chain(partners)
        .filter_map(|partner| keys.party("", partner).ok())
        .collect::<Vec<_>>()
    {
        pool::FOR_SUBSCRIBERS.run((), move || party.domain.encryption.prepare()).await;
    }
}
