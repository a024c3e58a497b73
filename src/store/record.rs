//! What the store holds.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Note, body};
use crate::format::clock::Timestamp;
use crate::group::gmop::Proposal;
use crate::group::regroup::Mark;
use crate::group::{Group, GroupId, HomePath, Identity, WrittenId};
use crate::mcptt::regroup::Regroup;
use crate::xcap::ETag;

#[derive(Debug, Clone)]
pub enum Record {
    Document(Arc<Document>),
    Pending(Pending),
    Placements(Placements),
    Marks(Marks),
    Key(GroupKey),
    Regroup(KeptRegroup),
}

/// A regroup that is based on a preconfigured group, ours or a partner's.
#[derive(Debug, Clone)]
pub struct KeptRegroup {
    pub id: GroupId,
    pub etag: ETag,
    pub terms: RegroupTerms,
}

/// Stored as JSON, so its field names are part of the store's format.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RegroupTerms {
    #[serde(flatten)]
    pub regroup: Regroup,
    /// Those of its groups that were ours. Each is in no other such regroup.
    pub own: Vec<GroupId>,
    /// The call server that has told us.
    pub server: Identity,
    pub since: Timestamp,
}

/// One version of a group. Both of its addresses name this one record.
#[derive(Debug)]
#[repr(C)] // What every read needs lies together, at the start.
pub struct Document {
    pub path: HomePath,
    pub etag: ETag,
    pub group: Group,
    pub modified: Timestamp,
    /// It changes with each version that lacks a member of the one before, and so retires the group's key.
    pub epoch: Box<str>,
    /// If it is kept with a journal: at most how many edits that has.
    pub(super) edits: Option<usize>,
}

/// The master key of a stored or a fronted group.
#[derive(Debug, Clone)]
pub struct GroupKey {
    pub id: GroupId,
    pub etag: ETag,
    /// The name of the key that it is sealed under.
    pub seal: String,
    pub sealed: String,
    pub terms: KeyTerms,
}

/// Stored as JSON, so its field names are part of the store's format.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct KeyTerms {
    /// The GMK-ID.
    pub id: u32,
    pub made: Timestamp,
    /// In Unix seconds.
    pub activation: u64,
    /// A digest of the epochs of the stored groups that it was made for.
    pub epoch: String,
    /// A hash of each member of a fronted group who may have it, in order.
    pub roster: Vec<u64>,
}

/// A temporary group's ID while marks may exist without its document.
#[derive(Debug, Clone)]
pub struct Pending {
    pub id: GroupId,
    pub etag: ETag,
    pub intent: Intent,
}

/// Stored as JSON, so its field names are part of the store's format.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Intent {
    pub stage: Stage,
    /// The marks to remove, unless the formation completes.
    pub removals: Vec<Removal>,
    pub since: Timestamp,
    /// Until then a node is working on it, and others keep off.
    pub claimed_until: Timestamp,
    pub next_try: Timestamp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    Forming,
    Undoing,
    Dissolving,
    /// No regroup: the ID is reserved while the fronted GMS creates or deletes its group.
    Passing,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Removal {
    #[serde(flatten)]
    pub placement: Placement,
    /// A notification may still be on its way, so finding no mark does not settle the matter.
    pub in_doubt: bool,
    /// When the constituent's GMS first said that there is no mark.
    pub absent_since: Option<Timestamp>,
    pub last_error: Option<String>,
}

/// The marks on a group that the fronted GMS holds. There is at least one.
#[derive(Debug, Clone)]
pub struct Marks {
    pub id: GroupId,
    pub etag: ETag,
    pub placed: Vec<Proposal>,
}

/// Where the marks of one of our temporary groups are. It stands beside that group's document.
#[derive(Debug, Clone)]
pub struct Placements {
    pub id: GroupId,
    pub etag: ETag,
    pub marks: Vec<Placement>,
}

/// Where one mark was put, so that it is removed there whatever the routes say by then.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Placement {
    pub constituent: WrittenId,
    /// Format 1 has neither this nor the site, and spelt every ID in its canonical form.
    pub temporary: Option<WrittenId>,
    pub site: Option<Site>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Site {
    Own,
    /// Either is enough to find it again, so one at a time may change.
    Partner {
        name: Arc<str>,
        psi: Identity,
    },
}

/// Each kind of record has a table of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Document,
    Pending,
    Placements,
    Marks,
    Key,
    Regroup,
}

/// What tells one state of a record from every other.
#[derive(Debug, Clone)]
pub struct Version {
    pub kind: Kind,
    pub etag: ETag,
    /// If it is a document: itself, so that only the difference from the next need be written.
    pub document: Option<Arc<Document>>,
}

/// Replaces the record of `id` if it is still the `old` one. `None` is no record.
#[derive(Debug, Clone)]
pub struct Change {
    pub id: GroupId,
    pub old: Option<Version>,
    pub new: Option<Record>,
    /// For the history, if it writes or deletes a document.
    pub note: Option<Note>,
}

impl Document {
    /// The first version of a group.
    pub fn new(path: HomePath, group: Group) -> Arc<Self> {
        let edits = body::edits_after(None, group.bytes().len());
        Arc::new(Self {
            path,
            etag: ETag::fresh(),
            modified: Timestamp::now(),
            group,
            epoch: fresh_epoch(),
            edits,
        })
    }

    /// The version that follows this one.
    pub fn revised(&self, group: Group) -> Arc<Self> {
        self.revised_at(self.path.clone(), group)
    }

    /// Likewise, with another owner or name.
    pub fn revised_at(&self, path: HomePath, group: Group) -> Arc<Self> {
        let has_all = self.group.members_beyond(Some(&group)).is_empty();
        let epoch = if has_all { self.epoch.clone() } else { fresh_epoch() };
        let edits = body::edits_after(self.edits, group.bytes().len());
        Arc::new(Self { path, etag: ETag::fresh(), modified: Timestamp::now(), group, epoch, edits })
    }

    pub fn id(&self) -> &GroupId {
        self.group.id()
    }

    pub fn version(self: &Arc<Self>) -> Version {
        Version { kind: Kind::Document, etag: self.etag.clone(), document: Some(self.clone()) }
    }
}

fn fresh_epoch() -> Box<str> {
    ETag::fresh().as_str().into()
}

impl GroupKey {
    pub fn version(&self) -> Version {
        Version { kind: Kind::Key, etag: self.etag.clone(), document: None }
    }
}

impl Removal {
    pub fn new(placement: &Placement, in_doubt: bool) -> Self {
        Self { placement: placement.clone(), in_doubt, absent_since: None, last_error: None }
    }

    pub fn constituent(&self) -> &GroupId {
        &self.placement.constituent.id
    }
}

impl Marks {
    pub fn version(&self) -> Version {
        Version { kind: Kind::Marks, etag: self.etag.clone(), document: None }
    }

    /// The change that gives the group `id`, which has the marks `old`, a `new` mark of one temporary group, or none.
    pub fn change(id: &GroupId, old: Option<&Self>, temporary: &GroupId, new: Option<&Proposal>) -> Change {
        let others =
            old.iter().flat_map(|old| &old.placed).filter(|other| other.mark.temporary != *temporary);
        let marks: Vec<_> = others.chain(new).cloned().collect();
        let new = (!marks.is_empty())
            .then(|| Record::Marks(Self { id: id.clone(), etag: ETag::fresh(), placed: marks }));
        Change { id: id.clone(), old: old.map(Self::version), new, note: None }
    }

    pub fn mark_of(&self, temporary: &GroupId) -> Option<&Mark> {
        self.placed.iter().map(|placed| &placed.mark).find(|mark| mark.temporary == *temporary)
    }
}

impl Kind {
    /// Whether such a record keeps every other that does from having its ID.
    pub fn holds_id(self) -> bool {
        !matches!(self, Self::Placements | Self::Key)
    }
}

impl Pending {
    /// A new version, with a new ETag.
    pub fn new(id: GroupId, intent: Intent) -> Self {
        Self { id, etag: ETag::fresh(), intent }
    }

    pub fn version(&self) -> Version {
        Version { kind: Kind::Pending, etag: self.etag.clone(), document: None }
    }
}

impl Record {
    pub fn id(&self) -> &GroupId {
        match self {
            Self::Document(document) => document.id(),
            Self::Pending(pending) => &pending.id,
            Self::Placements(placements) => &placements.id,
            Self::Marks(marks) => &marks.id,
            Self::Key(key) => &key.id,
            Self::Regroup(regroup) => &regroup.id,
        }
    }

    pub fn etag(&self) -> &ETag {
        match self {
            Self::Document(document) => &document.etag,
            Self::Pending(pending) => &pending.etag,
            Self::Placements(placements) => &placements.etag,
            Self::Marks(marks) => &marks.etag,
            Self::Key(key) => &key.etag,
            Self::Regroup(regroup) => &regroup.etag,
        }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Document(_) => Kind::Document,
            Self::Pending(_) => Kind::Pending,
            Self::Placements(_) => Kind::Placements,
            Self::Marks(_) => Kind::Marks,
            Self::Key(_) => Kind::Key,
            Self::Regroup(_) => Kind::Regroup,
        }
    }

    pub fn version(&self) -> Version {
        Version { kind: self.kind(), etag: self.etag().clone(), document: self.document().cloned() }
    }

    pub fn document(&self) -> Option<&Arc<Document>> {
        match self {
            Self::Document(document) => Some(document),
            _ => None,
        }
    }

    pub fn into_document(self) -> Option<Arc<Document>> {
        self.document().cloned()
    }

    pub fn into_regroup(self) -> Option<KeptRegroup> {
        if let Self::Regroup(regroup) = self { Some(regroup) } else { None }
    }

    pub fn into_key(self) -> Option<GroupKey> {
        if let Self::Key(key) = self { Some(key) } else { None }
    }
}

impl Change {
    pub fn put(old: Option<Version>, new: Record) -> Self {
        Self { id: new.id().clone(), old, new: Some(new), note: None }
    }

    pub fn remove(id: &GroupId, old: Version) -> Self {
        Self { id: id.clone(), old: Some(old), new: None, note: None }
    }

    /// The group before it and after it.
    pub fn groups(&self) -> [Option<&Group>; 2] {
        let (old, new) = (
            self.old.as_ref().and_then(|old| old.document.as_ref()),
            self.new.as_ref().and_then(Record::document),
        );
        [old, new].map(|document| Some(&document?.group))
    }

    /// Whether it changes what the ID names.
    pub(super) fn holds_id(&self) -> bool {
        self.kind().is_some_and(Kind::holds_id)
    }

    /// That of the new record, or else of the old one.
    pub(super) fn kind(&self) -> Option<Kind> {
        self.new.as_ref().map(Record::kind).or(self.old.as_ref().map(|old| old.kind))
    }
}
