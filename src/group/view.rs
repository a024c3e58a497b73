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
    runs: Box<[Run]>,
    /// The texts in which members were looked for. `None` if the list has one, or they are many.
    pub searched: Option<Box<[Box<str>]>>,
}

/// Many cuts about single readers that lie end to end, as rules for one member each do. A view passes
/// over all that are not about its reader in one step.
#[derive(Debug)]
struct Run {
    range: Range<usize>,
    /// Where each of the cuts starts, which is also where the one before it ends.
    starts: Box<[usize]>,
    /// The starts of the cuts that each reader is spared, sorted.
    spared: Box<[(Identity, usize)]>,
}

impl Run {
    /// With fewer cuts, it is as quick to look at each.
    const LEAST: usize = if cfg!(test) { 2 } else { 16 };

    fn find(mut cuts: &[Cut]) -> Box<[Self]> {
        let mut runs = Vec::new();
        while let Some((first, later)) = cuts.split_first() {
            let (mut end, mut starts, mut spared, mut rest) =
                (first.range.start, Vec::new(), Vec::new(), cuts);
            while let Some((cut, names)) = rest
                .first()
                .filter(|cut| cut.range.start == end)
                .and_then(|cut| Some((cut, cut.kind.names()?)))
            {
                starts.push(end);
                spared.extend(names.iter().map(|name| (name.clone(), end)));
                (end, rest) = (cut.range.end, starting_from(rest, cut.range.end));
            }
            cuts = if starts.len() < Self::LEAST { later } else { rest };
            if starts.len() >= Self::LEAST {
                spared.sort_unstable();
                runs.push(Self {
                    range: first.range.start..end,
                    starts: starts.into(),
                    spared: spared.into(),
                });
            }
        }
        runs.into()
    }

    /// Where a reader's view goes on after a cut that ends at `position`, if one of ours starts there.
    fn skip(&self, position: usize, reader: &Identity) -> Option<usize> {
        self.starts.binary_search(&position).ok()?;
        let next =
            self.spared.get(self.spared.partition_point(|(name, start)| (name, *start) < (reader, position)));
        Some(next.filter(|(name, _)| name == reader).map_or(self.range.end, |(_, start)| *start))
    }
}

#[derive(Debug, Clone)]
pub(super) struct Cut {
    pub range: Range<usize>,
    pub kind: Kind,
}

#[derive(Debug, Clone)]
pub(super) enum Kind {
    List,
    ListContent,
    /// It stays only for a reader who is one of these, which are sorted.
    About(Box<[Identity]>),
    /// Likewise, a rule that is for these alone, and so says nothing of any other reader.
    RuleFor(Box<[Identity]>),
    /// It goes from a sealed view, unless the reader is this one.
    Sensitive(Option<Identity>),
}

impl Redactions {
    pub fn new(
        cuts: Vec<Cut>,
        public_entries: Box<[Range<usize>]>,
        searched: Option<Box<[Box<str>]>>,
    ) -> Self {
        Self { runs: Run::find(&cuts), cuts: cuts.into(), public_entries, searched }
    }

    /// Whether nothing within the `content` of the list is cut by itself.
    pub fn spares(&self, content: &Range<usize>) -> bool {
        let mut inner =
            starting_from(&self.cuts, content.start).iter().take_while(|cut| cut.range.start < content.end);
        inner.all(|cut| matches!(cut.kind, Kind::ListContent))
    }

    /// Whether any cut is about particular readers.
    pub fn names_anybody(&self) -> bool {
        self.cuts.iter().any(|cut| cut.kind.names().is_some())
    }

    /// For the same document, when the content of its list ends at `new` and no longer at `old`.
    pub fn shifted(&self, old: usize, new: usize) -> Self {
        let shift = |offset: usize| if offset < old { offset } else { offset - old + new };
        let cuts = self
            .cuts
            .iter()
            .map(|cut| Cut { range: shift(cut.range.start)..shift(cut.range.end), ..cut.clone() });
        Self::new(cuts.collect(), Box::default(), self.searched.clone())
    }

    #[cfg(test)]
    pub fn without_runs(&self) -> Self {
        Self { runs: Box::default(), ..Self::new(self.cuts.to_vec(), self.public_entries.clone(), None) }
    }

    /// `own_entries` are those of the one member that the view shows.
    pub fn apply(&self, text: &Bytes, view: &View, own_entries: impl Iterator<Item = Range<usize>>) -> Bytes {
        if *view == View::WHOLE {
            return text.clone();
        }
        let mut entries: Vec<_> = own_entries.chain(self.public_entries.iter().cloned()).collect();
        entries.sort_by_key(|entry| entry.start);
        entries.dedup();
        let mut shown = Vec::with_capacity(text.len().min(4096));
        Copier { text, view, entries: &entries, runs: &self.runs }.copy(
            0..text.len(),
            &self.cuts,
            &mut shown,
        );
        shown.into()
    }

    pub fn footprint(&self) -> usize {
        let names = |cut: &Cut| {
            cut.kind.names().into_iter().flatten().map(|name| name.as_str().len() + 64).sum::<usize>()
        };
        self.cuts.iter().map(|cut| size_of::<Cut>() + names(cut)).sum::<usize>()
            + size_of_val(&*self.public_entries)
    }
}

struct Copier<'a> {
    text: &'a [u8],
    view: &'a View,
    entries: &'a [Range<usize>],
    runs: &'a [Run],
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
            } else if let Some(reader) = &self.view.only {
                let run = self.runs.get(self.runs.partition_point(|run| run.range.end <= position));
                position = run.and_then(|run| run.skip(position, reader)).unwrap_or(position);
            }
            cuts = starting_from(cuts, cut.range.end.max(position));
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
    /// If it applies to every reader of a cut-down view but some: those.
    fn names(&self) -> Option<&[Identity]> {
        if let Self::About(names) | Self::RuleFor(names) = self { Some(names) } else { None }
    }

    fn applies(&self, view: &View) -> bool {
        match self {
            Self::List => view.without_list,
            Self::ListContent => view.only.is_some(),
            Self::About(names) | Self::RuleFor(names) => {
                view.only.as_ref().is_some_and(|reader| names.binary_search(reader).is_err())
            }
            Self::Sensitive(name) => view.sealed && *name != view.only,
        }
    }
}
