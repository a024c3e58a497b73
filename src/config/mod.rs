//! The configuration files, turned by one loader into one immutable [`Snapshot`].
//!
//! The loader goes on after a mistake, so one run reports them all, each with its file and line.

mod certificates;
mod gateway_file;
#[cfg_attr(not(feature = "cli"), path = "keys_absent.rs")]
mod keys;
#[cfg(feature = "postgres")]
mod libpq;
mod limits;
mod live;
mod partner_file;
#[cfg(feature = "postgres")]
mod postgres;
mod problem;
mod roles;
mod setting;
mod sip;
mod snapshot;
mod sources;
mod store;
mod table;
mod trust;
mod upstream;

use std::path::Path;

pub use limits::Limits;
pub use live::Live;
pub use problem::{Problem, Problems};
pub use roles::{AuthorisationSettings, CallSettings};
pub use snapshot::{Auth, Fronted, Listener, Logs, Policy, Provider, Snapshot, Startup};
pub use sources::Sources;

/// The result of reading the configuration.
pub struct Loaded {
    pub snapshot: Result<Snapshot, Problems>,
    /// What was read, whether or not it was good.
    pub sources: Sources,
}

/// Reads `path` and every file that it names. Connections and caches of `previous` are kept
/// where their settings have not changed.
pub fn load(path: &Path, previous: Option<&Snapshot>) -> Loaded {
    crate::identity::choose_crypto();
    let reader = table::Reader::default();
    let snapshot = reader.file(path, |root| gateway_file::read(root, previous));
    let (sources, problems) = reader.finish();
    let snapshot = match snapshot {
        Some(snapshot) if problems.errors() == 0 => Ok(Snapshot { warnings: problems, ..snapshot }),
        _ => Err(problems),
    };
    Loaded { snapshot, sources }
}
