//! One running gateway: its configuration, its store and its background work, wired together.

pub mod checks;
pub mod reload;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config::{self, Live, Snapshot, Sources};
use crate::gateway::{GatewayLayer, GatewayService, Shared};
use crate::gms::Gms;
#[cfg(feature = "cli")]
use crate::gms::keys;
use crate::gms::regroup::Settler;
use crate::gms::stranded::Stranded;
use crate::journal;
use crate::store::{Access, Store};
use crate::upstream::Link;
use reload::Reloader;

/// A gateway, without listeners.
///
/// Its background work (watching the files, fetching keys, finishing regroups) goes on for as long
/// as it, or any layer or service made from it, exists.
#[derive(Clone)]
pub struct Gateway {
    shared: Arc<Shared>,
    reloader: Arc<Reloader>,
    stranded: Arc<Stranded>,
    tasks: TaskTracker,
    stop: CancellationToken,
}

/// Why a gateway could not be opened. For a bad configuration it displays one mistake to a line.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct OpenError(String);

impl Gateway {
    /// Loads a configuration file, opens its store, and starts watching for edits.
    /// The listeners that the file names are left to the caller.
    ///
    /// # Errors
    ///
    /// If the configuration has a mistake, or the store cannot be opened.
    pub async fn open(config: impl AsRef<Path>) -> Result<Self, OpenError> {
        let path = config.as_ref().to_owned();
        let loading = tokio::task::spawn_blocking(move || (config::load(&path, None), path));
        let (loaded, path) = loading.await.map_err(OpenError::new)?;
        Self::start(&path, loaded.snapshot.map_err(OpenError::new)?, loaded.sources).await
    }

    pub(crate) async fn start(path: &Path, snapshot: Snapshot, sources: Sources) -> Result<Self, OpenError> {
        for warning in &snapshot.warnings.0 {
            tracing::warn!("{warning}");
        }
        let (tasks, stop) = (TaskTracker::new(), CancellationToken::new());
        let store = match &snapshot.startup.store {
            Some(settings) => Some(Store::open(settings, Access::Server).await.map_err(OpenError::new)?),
            None => None,
        };
        #[cfg(feature = "cli")]
        if let Some((store, seal)) =
            store.as_ref().zip(snapshot.keys.as_ref().and_then(|keys| keys.seal.as_ref()))
            && let Some(problem) = keys::seal_problem(store, seal).await
        {
            return Err(OpenError::new(problem));
        }
        let gms = Gms::new(store.clone(), tasks.clone());
        let live = Live::new(snapshot);
        let shared = Shared::new(live.clone(), gms, stop.clone());
        tasks.spawn(stop.clone().run_until_cancelled_owned(checks::run(live.clone())));
        #[cfg(feature = "cli")]
        tasks.spawn(stop.clone().run_until_cancelled_owned(keys::provision::run(live.clone(), store)));
        let stranded = Arc::<Stranded>::default();
        if let Some(store) = shared.gms.store() {
            tasks.spawn(
                stop.clone().run_until_cancelled_owned(stranded.clone().follow(store.clone(), live.clone())),
            );
            Settler::new(&shared.gms, store).start(live.clone(), stop.clone()).await;
        }
        Ok(Self {
            reloader: Reloader::start(path.to_owned(), sources, live, stop.clone()),
            shared,
            stranded,
            tasks,
            stop,
        })
    }

    /// A tower layer that puts this gateway in front of another service.
    #[must_use]
    pub fn layer(&self) -> GatewayLayer {
        GatewayLayer(self.shared.clone())
    }

    /// This gateway as a tower service, in front of the configured `[upstream]` if there is one.
    #[must_use]
    pub fn service(&self) -> GatewayService {
        GatewayService::new(self.shared.clone())
    }

    /// Ends the background work, and waits for writes in progress and for the logs.
    pub async fn shutdown(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        self.shared.live.snapshot().links().for_each(Link::close_idle);
        self.shared.gms.store().into_iter().for_each(Store::close);
        let _ = tokio::task::spawn_blocking(journal::flush).await;
    }

    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    pub(crate) fn stranded(&self) -> &Stranded {
        &self.stranded
    }

    pub(crate) fn reloader(&self) -> &Reloader {
        &self.reloader
    }
}

impl OpenError {
    fn new(cause: impl fmt::Display) -> Self {
        Self(cause.to_string())
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway")
            .field("provider", &self.shared.live.snapshot().provider.name)
            .finish_non_exhaustive()
    }
}
