//! The ways in which another group server departs from XCAP, as far as we have found them out.
//!
//! A finding comes from a harmless read, or from the answer to a request that was sent anyway. Most
//! are forgotten after a while, as the server may be upgraded.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use http::{Response, StatusCode};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::is_outage;
use crate::group::Address;
use crate::group::blank::Blank;
use crate::xcap::XcapUri;

const FINDING_LIFETIME: Duration = Duration::from_hours(1);
/// Shorter, because a blank that is new, or has changed, would pass for a real group.
const ABSENCE_LIFETIME: Duration = Duration::from_mins(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Habit {
    /// It does not take `get-excluding-memberlist`.
    NoGmop,
    /// It takes only whole documents.
    NoNodeWrites,
    /// It makes a write whose `If-Match` does not hold.
    IgnoresConditions,
    /// Its ETags are weak, at least for a moment after a write.
    WeakTags,
    /// Waiting does not make them strong.
    TagsStayWeak,
    /// A group is written only in the users tree.
    NoWritesById,
}

/// One of the two trees in which a group has an address.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Tree {
    ById,
    Users,
}

impl Tree {
    pub fn of(address: &Address) -> Self {
        match address {
            Address::Id(_) => Self::ById,
            Address::Home(_) => Self::Users,
        }
    }
}

/// How a server answers for a group that it does not have.
#[derive(Debug, Clone)]
pub enum Absence {
    Refusal,
    Blank(Arc<Blank>),
}

#[derive(Default)]
pub struct Habits {
    findings: Mutex<HashMap<Habit, (bool, Instant)>>,
    absences: Mutex<HashMap<Tree, (Absence, Instant)>>,
}

impl Habits {
    /// Whether the server has a habit, if that is known.
    pub fn finding(&self, habit: Habit) -> Option<bool> {
        let (has_it, found) = *self.findings.lock().get(&habit)?;
        // To forget weak ETags would change the ETag that we give to each of its groups.
        let is_permanent = habit == Habit::WeakTags && has_it;
        (is_permanent || found.elapsed() < FINDING_LIFETIME).then_some(has_it)
    }

    pub fn has(&self, habit: Habit) -> bool {
        self.finding(habit) == Some(true)
    }

    pub fn lacks(&self, habit: Habit) -> bool {
        self.finding(habit) == Some(false)
    }

    pub fn note(&self, habit: Habit, has_it: bool) {
        self.findings.lock().insert(habit, (has_it, Instant::now()));
    }

    /// How the server answers for an absent group, if that is known.
    pub fn absence(&self, tree: Tree) -> Option<Absence> {
        let (absence, found) = self.absences.lock().get(&tree)?.clone();
        (found.elapsed() < ABSENCE_LIFETIME).then_some(absence)
    }

    /// Takes in the answer to a GET of a `made_up` address. An outage tells nothing.
    pub fn note_absence(&self, tree: Tree, made_up: &str, response: &Response<Bytes>) -> Option<Absence> {
        if is_outage(response) || response.status() == StatusCode::TOO_MANY_REQUESTS {
            return None;
        }
        let blank = match XcapUri::parse(made_up) {
            Ok(uri) if response.status().is_success() => Blank::of(&uri, response.body()),
            _ => None,
        };
        let absence = blank.map_or(Absence::Refusal, |blank| Absence::Blank(blank.into()));
        let mut absences = self.absences.lock();
        // Then it was out of order, or has been replaced, and what it said of the other tree is void too.
        if absences.get(&tree).is_some_and(|(before, _)| before.is_blank() != absence.is_blank()) {
            absences.clear();
        }
        absences.insert(tree, (absence.clone(), Instant::now()));
        Some(absence)
    }
}

impl Absence {
    pub fn is_blank(&self) -> bool {
        matches!(self, Self::Blank(_))
    }

    /// Whether a document that was served at `uri` says no more than that there is none.
    pub fn explains(&self, uri: &XcapUri, document: &[u8]) -> bool {
        matches!(self, Self::Blank(blank) if blank.matches(uri, document))
    }
}
