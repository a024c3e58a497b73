//! Cut-down views of a group. A view is the stored text with ranges left out, found when the
//! document is read, so making one costs a copy and no parsing.

use std::ops::Range;

use bytes::Bytes;

use super::Identity;

/// What a reader may see of a group.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct View {
    /// The one member that the reader may know of. `None` shows them all.
    pub only: Option<Identity>,
    /// Whether to leave out the `list` element altogether.
    pub without_list: bool,
    /// For an untrusted partner: keep only what is known to name nobody else.
    pub sealed: bool,
}

impl View {
    pub const WHOLE: Self = Self { only: None, without_list: false, sealed: false };

    /// Its name in an ETag.
    pub fn label(&self) -> &'static str {
        if self.sealed {
            "sealed"
        } else if self.only.is_none() {
            "whole"
        } else {
            "own"
        }
    }
}

#[derive(Debug)]
pub(super) struct Redactions {
    /// In document order, an outer cut before those inside it.
    pub cuts: Box<[Cut]>,
    /// The entries of a temporary group that name its constituents, which are no secret.
    pub public_entries: Box<[Range<usize>]>,
}

#[derive(Debug)]
pub(super) struct Cut {
    pub range: Range<usize>,
    pub kind: Kind,
}

#[derive(Debug)]
pub(super) enum Kind {
    List,
    ListContent,
    /// It stays only for a reader who is one of these.
    About(Box<[Identity]>),
    /// Likewise, a rule that is for these alone, and so says nothing of any other reader.
    RuleFor(Box<[Identity]>),
    /// It goes from a sealed view, unless the reader is this one.
    Sensitive(Option<Identity>),
}

impl Redactions {
    /// `own_entries` are those of the one member that the view shows.
    pub fn apply(&self, text: &Bytes, view: &View, own_entries: impl Iterator<Item = Range<usize>>) -> Bytes {
        if *view == View::WHOLE {
            return text.clone();
        }
        let mut entries: Vec<_> = own_entries.chain(self.public_entries.iter().cloned()).collect();
        entries.sort_by_key(|entry| entry.start);
        entries.dedup();
        let mut shown = Vec::with_capacity(text.len().min(4096));
        Copier { text, view, entries: &entries }.copy(0..text.len(), &self.cuts, &mut shown);
        shown.into()
    }

    pub fn footprint(&self) -> usize {
        let names = |cut: &Cut| {
            if let Kind::About(names) | Kind::RuleFor(names) = &cut.kind {
                names.iter().map(|name| name.as_str().len() + 32).sum()
            } else {
                0
            }
        };
        self.cuts.iter().map(|cut| size_of::<Cut>() + names(cut)).sum::<usize>()
            + size_of_val(&*self.public_entries)
    }
}

struct Copier<'a> {
    text: &'a [u8],
    view: &'a View,
    entries: &'a [Range<usize>],
}

impl Copier<'_> {
    /// Copies a range without those of `cuts` that apply, none of which starts before it.
    fn copy(&self, range: Range<usize>, mut cuts: &[Cut], shown: &mut Vec<u8>) {
        let part = |range: Range<usize>| self.text.get(range).unwrap_or_default();
        let mut position = range.start;
        while let Some((cut, later)) = cuts.split_first().filter(|(cut, _)| cut.range.start < range.end) {
            cuts = later;
            if !cut.kind.applies(self.view) {
                continue;
            }
            shown.extend_from_slice(part(position..cut.range.start));
            position = cut.range.end;
            // What follows must not complete a `]]>`.
            if shown.ends_with(b"]") {
                shown.push(b' ');
            }
            if matches!(cut.kind, Kind::ListContent) {
                for entry in self.entries {
                    shown.extend_from_slice(part(indentation_start(self.text, entry.start)..entry.start));
                    self.copy(entry.clone(), starting_from(cuts, entry.start), shown);
                }
                position = indentation_start(self.text, position);
            }
            cuts = starting_from(cuts, cut.range.end);
        }
        shown.extend_from_slice(part(position..range.end));
    }
}

fn starting_from(cuts: &[Cut], offset: usize) -> &[Cut] {
    cuts.split_at(cuts.partition_point(|cut| cut.range.start < offset)).1
}

/// Where the white space before `offset` begins. It is cut too, so that blank lines count nothing.
pub(super) fn indentation_start(text: &[u8], offset: usize) -> usize {
    text.get(..offset).unwrap_or_default().trim_ascii_end().len()
}

impl Kind {
    fn applies(&self, view: &View) -> bool {
        match self {
            Self::List => view.without_list,
            Self::ListContent => view.only.is_some(),
            Self::About(names) | Self::RuleFor(names) => {
                view.only.as_ref().is_some_and(|reader| !names.contains(reader))
            }
            Self::Sensitive(name) => view.sealed && *name != view.only,
        }
    }
}
