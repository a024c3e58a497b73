//! File events for the configuration. Folders are watched rather than files, because editors save
//! by renaming and Kubernetes swaps a symbolic link.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use notify::{Config, Event, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use tokio::sync::Notify;

use crate::config::Sources;

/// The most symbolic links that are followed from one path.
const MAX_LINKS: usize = 16;

/// Gives a hint whenever `sources` may have changed, for as long as the result is kept.
pub fn watch(sources: &Sources, hint: Arc<Notify>) -> Option<RecommendedWatcher> {
    let mut names = HashSet::new();
    for path in sources.files().chain(sources.folders()) {
        trace(&std::path::absolute(path).ok()?, &mut names, &mut { MAX_LINKS });
    }
    let listed: HashSet<PathBuf> =
        sources.folders().filter_map(|folder| folder.canonicalize().ok()).collect();
    let folders: BTreeSet<PathBuf> = names
        .iter()
        .filter_map(|name| name.parent())
        .map(Path::to_owned)
        .chain(listed.iter().cloned())
        .collect();

    // The store and the logs may share these folders, and they change all the time.
    let matters = move |path: &PathBuf| {
        names.contains(path) || path.parent().is_some_and(|folder| listed.contains(folder))
    };
    let on_event = move |event: notify::Result<Event>| {
        if event.map_or(true, |event| event.need_rescan() || event.paths.iter().any(&matters)) {
            hint.notify_one();
        }
    };
    // Reading a file is an event too, and must not cause the next reading. Where a file's closing after a write
    // is told, we wait for that, as each write to a store or a log in one of these folders would wake us.
    // An edit by a program that keeps the file open is found by the poll.
    let unwanted =
        if cfg!(target_os = "linux") { EventKindMask::MODIFY_DATA } else { EventKindMask::empty() };
    let kinds = (EventKindMask::CORE | EventKindMask::ACCESS_CLOSE).difference(unwanted);
    let watcher = RecommendedWatcher::new(on_event, Config::default().with_event_kinds(kinds));
    let mut watcher = watcher
        .inspect_err(|cause| tracing::warn!(%cause, "cannot watch files; edits are found by polling"))
        .ok()?;
    for folder in folders {
        if let Err(cause) = watcher.watch(&folder, RecursiveMode::NonRecursive) {
            tracing::debug!(folder = %folder.display(), %cause, "cannot watch a folder; it is polled");
        }
    }
    Some(watcher)
}

/// Collects the directory entries whose change would change what `path` leads to: the file, its
/// folder, any link on the way, and whatever is missing.
fn trace(path: &Path, names: &mut HashSet<PathBuf>, links_left: &mut usize) {
    for (height, step) in path.ancestors().enumerate() {
        let Some((folder, name)) =
            step.parent().and_then(|parent| parent.canonicalize().ok()).zip(step.file_name())
        else {
            continue;
        };
        let entry = folder.join(name);
        let target = entry.read_link().ok();
        if height <= 1 || target.is_some() || !entry.exists() {
            names.insert(entry);
        }
        if let Some(target) = target.filter(|_| *links_left > 0) {
            *links_left -= 1;
            trace(
                &folder
                    .join(target)
                    .join(path.strip_prefix(step).unwrap_or(path))
                    .components()
                    .collect::<PathBuf>(),
                names,
                links_left,
            );
        }
    }
}
