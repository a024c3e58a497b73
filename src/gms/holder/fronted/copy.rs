//! The fronted GMS's copy of a group, and how far it can be believed.
//!
//! A 200 may be only the reader's view, even under the ETag of the whole document. Written back, a view
//! would remove every member that it leaves out. So a copy says who read it and how much of the list it
//! has, and only a [`Whole`] one can be the basis of a write.

use std::sync::Arc;

use bytes::Bytes;
use http::header::ETAG;
use http::{HeaderMap, HeaderValue, Response};

use crate::group::{Group, Identity, View};
use crate::store::Marks;
use crate::xcap::condition::Unmet;
use crate::xcap::{Conditions, ETag};

/// Ends each ETag that we make from a document's bytes, so that we know one when a client sends it.
pub const OF_BYTES: &str = "bytes";

#[derive(Clone)]
pub struct GroupCopy {
    /// As the GMS gave it, without our marks.
    pub group: Arc<Group>,
    /// `None` is somebody whose credentials only the GMS has checked.
    pub reader: Option<Identity>,
    pub extent: Extent,
    pub tag: Tag,
    pub body: Bytes,
}

/// How much of the member list a copy has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// It names somebody else than its reader, so the GMS shows this reader the list.
    Whole,
    /// The group has no members, or the GMS hides them so.
    EmptyList,
    /// The reader is the only member, or is shown no other.
    OwnEntry,
    NoList,
}

/// The GMS's own ETag, as it sent it.
#[derive(Debug, Clone)]
pub enum Tag {
    Strong(HeaderValue),
    /// Two versions may have the same, and a write cannot be held to it (RFC 9110 section 13.1.1).
    Weak(HeaderValue),
    Absent,
}

/// A group of the fronted GMS as it shows through us.
#[derive(Clone)]
pub struct Current {
    pub copy: GroupCopy,
    /// With our marks.
    pub group: Arc<Group>,
    pub marks: Option<Marks>,
    /// The ETag that our clients get.
    pub etag: ETag,
}

/// A group that is known to have all of its members.
pub struct Whole(Arc<Current>);

impl GroupCopy {
    pub fn new(group: Group, reader: Option<&Identity>, response: &Response<Bytes>) -> Self {
        Self {
            extent: Extent::of(&group, reader),
            group: group.into(),
            reader: reader.cloned(),
            tag: Tag::of(response.headers()),
            body: response.body().clone(),
        }
    }

    /// Our ETag for it with these marks, made from the GMS's if that is strong.
    pub fn tag_by_version(&self, marks: Option<&Marks>) -> Option<ETag> {
        Some(with_marks(self.tag.strong()?, marks))
    }

    /// Likewise, made from its bytes. It is the same whether the GMS's is weak at the moment or strong.
    pub fn tag_by_bytes(&self, marks: Option<&Marks>) -> ETag {
        with_marks(ETag::of_content(&self.body), marks).of_view(OF_BYTES)
    }
}

/// An ETag that changes with the document and with the marks.
pub fn with_marks(version: ETag, marks: Option<&Marks>) -> ETag {
    match marks {
        Some(marks) => {
            ETag::of_content(&[marks.etag.as_str().as_bytes(), version.to_header().as_bytes()].concat())
        }
        None => version,
    }
}

impl Extent {
    fn of(group: &Group, reader: Option<&Identity>) -> Self {
        // Every reader is shown the entries that name a temporary group's constituents.
        let constituents = group.regrouping().constituents();
        let is_constituent = |id: &&Identity| constituents.iter().any(|other| other.as_str() == id.as_str());
        let members: Vec<_> = group.entries().filter(|ids| !ids.iter().any(is_constituent)).collect();
        match members.as_slice() {
            [] if group.has_list() => Self::EmptyList,
            [] => Self::NoList,
            _ if reader.is_none() && members.len() == 1 => Self::OwnEntry,
            _ if members.iter().all(|ids| ids.iter().any(|id| may_pass_for(reader, id))) => Self::OwnEntry,
            _ => Self::Whole,
        }
    }

    /// Whether it has the look of a view, so that somebody's absence from it means nothing.
    pub fn is_view(self) -> bool {
        matches!(self, Self::OwnEntry | Self::NoList)
    }
}

/// Some servers compare identities without their domain.
fn may_pass_for(reader: Option<&Identity>, member: &Identity) -> bool {
    let user = |id: &Identity| id.sip_parts().map(|(_, user, _)| user.to_ascii_lowercase());
    reader.is_some_and(|reader| reader == member || (user(reader).is_some() && user(reader) == user(member)))
}

impl Tag {
    pub fn of(headers: &HeaderMap) -> Self {
        match headers.get(ETAG) {
            Some(tag) if tag.as_bytes().starts_with(b"W/") => Self::Weak(tag.clone()),
            Some(tag) if ETag::of(headers).is_some() => Self::Strong(tag.clone()),
            _ => Self::Absent,
        }
    }

    pub fn strong(&self) -> Option<ETag> {
        let Self::Strong(tag) = self else { return None };
        ETag::parse(tag.to_str().ok()?)
    }

    pub fn is_weak(&self) -> bool {
        matches!(self, Self::Weak(_))
    }

    pub fn as_sent(&self) -> Option<&HeaderValue> {
        match self {
            Self::Strong(tag) | Self::Weak(tag) => Some(tag),
            Self::Absent => None,
        }
    }
}

impl Current {
    /// The ETag of a view that we have cut. That of the GMS may be a hash of the whole document, against
    /// which the hidden members could be guessed, so this one is made from what the view shows.
    pub fn tag_of_view(&self, view: &View) -> ETag {
        if *view == View::WHOLE { self.etag.clone() } else { ETag::of_content(&self.group.render(view)) }
    }

    /// Judges a client's conditions. It may have its ETag from a node that has not yet seen the GMS give
    /// a weak one, or from one that has, so both kinds count.
    pub fn check(&self, conditions: &Conditions) -> Result<(), Unmet> {
        if conditions.is_empty() {
            return Ok(());
        }
        let marks = self.marks.as_ref();
        let tags = self.copy.tag_by_version(marks).into_iter().chain([self.copy.tag_by_bytes(marks)]);
        let verdicts: Vec<_> = tags.map(|tag| conditions.check(Some(&tag))).collect();
        if verdicts.contains(&Err(Unmet::IfNoneMatch)) {
            Err(Unmet::IfNoneMatch)
        } else if verdicts.contains(&Ok(())) {
            Ok(())
        } else {
            Err(Unmet::IfMatch)
        }
    }
}

impl Whole {
    /// A copy that shows by itself that it is whole.
    pub fn of(current: &Arc<Current>) -> Option<Self> {
        (current.copy.extent == Extent::Whole).then(|| Self(current.clone()))
    }

    /// The writer's copy, if the one that we have read for ourselves bears it out. `sees_all` says that
    /// there is reason to believe an empty list in ours.
    pub fn borne_out(writers: &Arc<Current>, ours: &Arc<Current>, sees_all: bool) -> Option<Self> {
        if !ours.group.members_beyond(Some(&writers.group)).is_empty() {
            return None;
        }
        match (writers.copy.extent, ours.copy.extent) {
            // The writer is the only member. Ours may have rules that the writer's view lacks.
            (Extent::OwnEntry, Extent::Whole) => Some(Self(ours.clone())),
            // In the second case the GMS hides a list by leaving it out, and has not done that to the writer.
            (Extent::Whole, _) | (Extent::EmptyList, Extent::NoList) => Some(Self(writers.clone())),
            (Extent::EmptyList, Extent::EmptyList) if sees_all => Some(Self(writers.clone())),
            _ => None,
        }
    }

    pub fn current(&self) -> &Arc<Current> {
        &self.0
    }
}
