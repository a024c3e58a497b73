//! Who is in a group's list, and where.

use std::ops::Range;

use foldhash::HashMap;
use roxmltree::Node;

use super::Identity;
use super::markup::{entries, names_of};
use crate::xcap::xml;

/// Each member's IDs with the range of its entry, sorted.
#[derive(Debug)]
pub struct Members(Box<[(Identity, Range<usize>)]>);

impl Members {
    pub fn read(service: Node<'_, '_>) -> Self {
        let mut members: Vec<(Identity, Range<usize>)> = entries(service)
            .flat_map(|entry| {
                names_of(entry).filter_map(move |name| {
                    Some((xml::attribute(name, "uri")?.trim().parse().ok()?, entry.range()))
                })
            })
            .collect();
        members.sort_by(|(a, _), (b, _)| a.cmp(b));
        members.dedup();
        Self(members.into())
    }

    /// Roughly the bytes of memory that they take.
    pub fn footprint(&self) -> usize {
        self.0.iter().map(|(id, _)| id.as_str().len() + 56).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Identity> {
        self.0.iter().map(|(member, _)| member)
    }

    /// Those that `other` does not have, in order and once each.
    pub fn beyond(&self, other: Option<&Self>) -> Vec<Identity> {
        let mut theirs = other.into_iter().flat_map(Self::iter).peekable();
        let is_only_ours = |member: &&Identity| {
            while theirs.next_if(|next| next < member).is_some() {}
            theirs.peek() != Some(member)
        };
        let mut found: Vec<_> = self.iter().filter(is_only_ours).cloned().collect();
        found.dedup();
        found
    }

    /// The IDs in each entry, by the offset at which it starts.
    pub fn by_entry(&self) -> HashMap<usize, Vec<&Identity>> {
        let mut entries: HashMap<_, Vec<_>> = HashMap::default();
        for (member, entry) in &self.0 {
            entries.entry(entry.start).or_default().push(member);
        }
        entries
    }

    /// The entries that name `identity`, in document order.
    pub fn entries_of(&self, identity: &Identity) -> impl Iterator<Item = Range<usize>> {
        let first = self.0.partition_point(|(member, _)| member < identity);
        self.0
            .iter()
            .skip(first)
            .take_while(move |(member, _)| member == identity)
            .map(|(_, entry)| entry.clone())
    }
}
