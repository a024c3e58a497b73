//! What a SUBSCRIBE asks for.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::Package;
use super::entry::{Entry, Target};
use super::registry::Topic;
use crate::config::Snapshot;
use crate::group::Identity;
use crate::sip::message::{Reply, Request, Value};

/// The default and the longest life of a subscription, in seconds.
const EXPIRES: u32 = 3600;

#[derive(Clone, Default)]
pub struct ResourceList {
    pub entries: Vec<Arc<Entry>>,
    pub wants_patches: bool,
}

/// For how many seconds a request subscribes.
pub fn lifetime(request: &Request) -> Result<u32, Reply> {
    Ok(request.expires()?.unwrap_or(EXPIRES).min(EXPIRES))
}

impl ResourceList {
    /// What stands for a list in a subscription to a user's bindings.
    pub fn of_bindings(user: Identity) -> Self {
        Self { entries: vec![Entry::of_bindings(user).into()], wants_patches: false }
    }

    pub fn bound_user(&self) -> Option<&Identity> {
        if let Target::Bindings(user) = &self.entries.first()?.target { Some(user) } else { None }
    }

    pub fn package(&self) -> Package {
        if self.bound_user().is_some() { Package::PocSettings } else { Package::XcapDiff }
    }

    /// This list as a request changes it, and the entries that are new in it. Without `uris` the
    /// entries stay. Only new ones can be a reason to refuse, or a client that repeats its list
    /// would lose all of it over one entry.
    pub fn revised(
        &self,
        request: &Request,
        uris: Option<&[String]>,
        snapshot: &Snapshot,
    ) -> Result<(Self, Vec<Arc<Entry>>), Reply> {
        self.package().require_accepted(request)?;
        if self.bound_user().is_some() {
            return Ok((self.clone(), Vec::new()));
        }
        // Patching is the simpler mode, so it may answer a request for either.
        let mode =
            request.headers.get("Event").and_then(|event| event.parameter("diff-processing")).map(Value);
        let wants_patches = mode.is_some_and(|mode| mode.is("xcap-patching") || mode.is("aggregate"));
        let Some(uris) = uris else { return Ok((Self { wants_patches, ..self.clone() }, Vec::new())) };

        let old: HashMap<&str, _> = self.entries.iter().map(|entry| (&*entry.sel, entry)).collect();
        let limit = snapshot.limits.subscription_entries;
        if uris.len() > limit && !uris.iter().all(|uri| old.contains_key(uri.as_str())) {
            return Err(Reply::new(413, format!("a list can have at most {limit} entries")));
        }
        let (mut entries, mut new, mut seen) =
            (Vec::with_capacity(uris.len()), Vec::new(), HashSet::default());
        for uri in uris.iter().filter(|uri| seen.insert(uri.as_str())) {
            entries.push(match old.get(uri.as_str()) {
                Some(entry) => Arc::clone(entry),
                None => new.push_mut(Arc::new(Entry::parse(uri, snapshot)?)).clone(),
            });
        }
        Ok((Self { entries, wants_patches }, new))
    }

    pub fn topics(&self) -> impl Iterator<Item = Topic> {
        self.entries.iter().flat_map(|entry| entry.topics())
    }

    pub fn names(&self, sel: &str) -> bool {
        self.entries.iter().any(|entry| *entry.sel == *sel)
    }

    /// Whether what was notified as `sel` under an `earlier` list is still subscribed to.
    pub fn still_covers(&self, sel: &str, earlier: &Self) -> bool {
        self.names(sel) || (!earlier.names(sel) && self.entries.iter().any(|entry| entry.holds(sel)))
    }
}
