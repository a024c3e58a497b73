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

    /// The range of the last entry.
    pub fn last_entry(&self) -> Option<Range<usize>> {
        self.0.iter().map(|(_, entry)| entry).max_by_key(|entry| entry.start).cloned()
    }

    /// These members, when the entry at `old` has become a text of `length` bytes that has the members `new`.
    /// Their ranges count from `origin`.
    pub fn spliced(&self, old: &Range<usize>, length: usize, new: &Self, origin: usize) -> Self {
        let moved =
            |entry: &Range<usize>, from: usize, to: usize| entry.start - from + to..entry.end - from + to;
        let mut members = Vec::with_capacity(self.0.len() + new.0.len());
        members.extend(self.0.iter().filter(|(_, entry)| entry != old).map(|(member, entry)| {
            (
                member.clone(),
                if entry.start < old.end { entry.clone() } else { moved(entry, old.end, old.start + length) },
            )
        }));
        for (member, entry) in &new.0 {
            let entry = moved(entry, origin, old.start);
            let place =
                members.partition_point(|(other, range)| (other, range.start) < (member, entry.start));
            members.insert(place, (member.clone(), entry));
        }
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
        let (mut theirs, mut found) = (other.into_iter().flat_map(Self::iter).peekable(), Vec::new());
        let mut previous = None;
        for member in self.iter() {
            // Two versions of a large group share nearly all of their members, which then need not be read.
            if theirs.next_if(|next| std::ptr::eq(next.as_str(), member.as_str())).is_none()
                && previous != Some(member)
            {
                while theirs.next_if(|next| *next < member).is_some() {}
                if theirs.next_if_eq(&member).is_none() {
                    found.push(member.clone());
                }
            }
            previous = Some(member);
        }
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
