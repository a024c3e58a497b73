//! Hot reload. File events, SIGHUP and a slow poll are all only hints: the files are read and
//! compared, a whole new snapshot is built, and only a good one replaces the one in force.

mod watch;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::config::{self, Live, Problems, Snapshot, Sources, Startup};
use crate::format::clock::Timestamp;

/// For file systems that raise no events.
const POLL: Duration = Duration::from_secs(2);
/// An in-place save shows an empty or half-written file first, so files must hold still this long.
const SETTLE: Duration = Duration::from_millis(40);
/// Files that never hold still are read all the same after this many looks.
const SETTLE_TRIES: usize = 10;
const REMOVALS_LISTED: usize = 20;

#[derive(Debug, Default)]
pub struct Reloader {
    hint: Arc<Notify>,
    demand: Notify,
    status: Mutex<Status>,
}

#[derive(Debug, Clone, Default)]
pub struct Status {
    pub applied: u64,
    pub rejected: u64,
    pub last_attempt: Option<Timestamp>,
    /// Why the files on disk are not in force. Empty if they are.
    pub errors: Vec<String>,
    pub rejected_since: Option<Timestamp>,
    pub needs_restart: Vec<&'static str>,
    pub needs_restart_since: Option<Timestamp>,
}

impl Reloader {
    pub fn start(path: PathBuf, sources: Sources, live: Arc<Live>, stop: CancellationToken) -> Arc<Self> {
        let reloader = Arc::new(Self::default());
        tokio::spawn(stop.run_until_cancelled_owned(reloader.clone().run(path, sources, live)));
        reloader
    }

    /// Reloads whether or not anything has changed.
    pub fn demand(&self) {
        self.demand.notify_one();
    }

    pub fn status(&self) -> Status {
        self.status.lock().clone()
    }

    async fn run(self: Arc<Self>, path: PathBuf, mut sources: Sources, live: Arc<Live>) {
        let running = live.snapshot().startup.clone();
        loop {
            let _watcher = watch::watch(&sources, self.hint.clone());
            self.wait_for_change(&sources).await;
            let (path, previous) = (path.clone(), live.snapshot());
            let load = move || {
                let loaded = config::load(&path, Some(&previous));
                let removed =
                    loaded.snapshot.as_ref().map(|next| removed_routes(&previous, next)).unwrap_or_default();
                (loaded, removed)
            };
            let Ok((loaded, removed)) = spawn_blocking(load).await else { continue };
            sources = loaded.sources;
            match loaded.snapshot {
                Ok(next) => self.apply(&live, next, &running, &removed),
                Err(problems) => self.reject(&problems),
            }
        }
    }

    async fn wait_for_change(&self, loaded: &Sources) {
        // The first look covers what changed before the watcher was in place.
        let mut seen = reread(loaded).await;
        while seen == *loaded {
            tokio::select! {
                _ = timeout(POLL, self.hint.notified()) => seen = reread(loaded).await,
                () = self.demand.notified() => return,
            }
        }
        for _ in 0..SETTLE_TRIES {
            sleep(SETTLE).await;
            if std::mem::replace(&mut seen, reread(loaded).await) == seen {
                break;
            }
        }
    }

    fn apply(&self, live: &Live, mut next: Snapshot, running: &Startup, removed: &[String]) {
        let previous = live.snapshot();
        let needs_restart = running.differences(&next.startup);
        next.startup = running.clone();
        // A TLS listener that is still running needs a certificate, even if the file has dropped both.
        next.tls = next.tls.or_else(|| previous.tls.clone());
        for warning in next.warnings.0.iter().filter(|warning| !previous.warnings.0.contains(warning)) {
            tracing::warn!("{warning}");
        }
        let (partners, patterns) = (next.partners.len(), next.routes.iter().len());
        live.replace(next);
        // Freeing a large routing database takes long enough to be felt on a request thread.
        spawn_blocking(move || drop(previous));

        if !removed.is_empty() {
            let listed = removed.iter().take(REMOVALS_LISTED).cloned().collect::<Vec<_>>().join(", ");
            tracing::warn!(count = removed.len(), "the reload removed routes: {listed}");
        }
        for setting in &needs_restart {
            tracing::warn!("{setting} has changed, and needs a restart to take effect");
        }
        let mut status = self.status.lock();
        *status = Status {
            applied: status.applied + 1,
            last_attempt: Some(Timestamp::now()),
            errors: Vec::new(),
            rejected_since: None,
            needs_restart_since: status
                .needs_restart_since
                .or(Some(Timestamp::now()))
                .filter(|_| !needs_restart.is_empty()),
            needs_restart,
            ..*status
        };
        tracing::info!(partners, patterns, "configuration reloaded");
    }

    fn reject(&self, problems: &Problems) {
        let errors: Vec<String> = problems
            .0
            .iter()
            .filter(|problem| !problem.is_warning)
            .take(100)
            .map(ToString::to_string)
            .collect();
        for error in &errors {
            tracing::error!("{error}");
        }
        let mut status = self.status.lock();
        status.rejected_since.get_or_insert_with(Timestamp::now);
        (status.rejected, status.last_attempt, status.errors) =
            (status.rejected + 1, Some(Timestamp::now()), errors);
        tracing::error!("reload rejected; the running configuration stays in place");
    }
}

async fn reread(sources: &Sources) -> Sources {
    let sources = sources.clone();
    spawn_blocking(move || sources.reread()).await.unwrap_or_default()
}

fn removed_routes(previous: &Snapshot, next: &Snapshot) -> Vec<String> {
    let kept: HashSet<_> = next.routes.iter().map(|(pattern, _)| pattern).collect();
    let removed = previous.routes.iter().filter(|(pattern, _)| !kept.contains(pattern));
    removed.map(|(pattern, route)| format!("{pattern} ({})", route.owner)).collect()
}
