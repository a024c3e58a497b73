//! How a large document is kept, so that a small edit is a small write.
//!
//! Its text is in `bodies`. Its row in `documents` has a journal in place of the content: the
//! differences since that text was written, as JSON. They are read as one value, the journal first.

use serde::{Deserialize, Serialize};

use super::record::{Change, Document, Record};
use super::sql::{Parameter, Statement, text};
use crate::xcap::xml;

const LARGE: usize = 64 << 10;
/// Each difference costs a copy of the text when the document is read from the database.
const MOST_EDITS: usize = 32;
const MOST_EDIT_BYTES: usize = 4 << 10;
/// A journal without edits. No XML begins so.
pub(super) const EMPTY_JOURNAL: &str = "[]";

const WRITE: &str = "INSERT INTO bodies VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET body = excluded.body";
const DELETE: &str = "DELETE FROM bodies WHERE id = $1";

/// The content of a row of `documents`, for [`unfold`].
macro_rules! content {
    () => {
        "content || COALESCE((SELECT body FROM bodies WHERE bodies.id = documents.id), '')"
    };
}
pub(super) use content;

/// A text, as the first `head` bytes of another, then `middle`, then the last `tail` bytes of that other.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Difference {
    pub head: usize,
    pub middle: String,
    pub tail: usize,
}

impl Difference {
    pub fn of(text: &str, other: &str) -> Self {
        const STRIDE: usize = 256;
        let (ours, theirs) = (text.as_bytes(), other.as_bytes());
        let equal_bytes = |pairs: &mut dyn Iterator<Item = (&[u8], &[u8])>| -> usize {
            pairs.take_while(|(a, b)| a == b).map(|(a, _)| a.len()).sum()
        };
        let head = text.floor_char_boundary(equal_bytes(&mut ours.chunks(STRIDE).zip(theirs.chunks(STRIDE))));
        let tail = equal_bytes(&mut ours.rchunks(STRIDE).zip(theirs.rchunks(STRIDE)))
            .min(ours.len().min(theirs.len()) - head);
        let end = text.ceil_char_boundary(text.len() - tail);
        Self { head, middle: xml::slice(text, head..end).into(), tail: text.len() - end }
    }

    pub fn apply(&self, other: &str) -> Option<String> {
        Some(
            [other.get(..self.head)?, &self.middle, other.get(other.len().checked_sub(self.tail)?..)?]
                .concat(),
        )
    }
}

/// At most how many edits the journal of a new version has, if it has a journal.
pub(super) fn edits_after(earlier: Option<usize>, bytes: usize) -> Option<usize> {
    (bytes >= LARGE).then(|| earlier.map_or(0, |edits| (edits + 1) % MOST_EDITS))
}

/// The text of a document, and the number of edits in its journal if it has one.
pub(super) fn unfold(content: String) -> Option<(String, Option<usize>)> {
    let Some(mut rest) = content.strip_prefix(EMPTY_JOURNAL) else { return Some((content, None)) };
    let mut edits = Vec::new();
    while rest.starts_with('{') {
        let mut journal = serde_json::Deserializer::from_str(rest).into_iter::<Difference>();
        edits.push(journal.next()?.ok()?);
        rest = rest.get(journal.byte_offset()..)?;
    }
    Some((edits.iter().try_fold(rest.to_owned(), |text, edit| edit.apply(&text))?, Some(edits.len())))
}

/// What a change adds to its document's journal, if it need not write the text.
pub(super) fn edit(change: &Change) -> Option<String> {
    let (old, new) = (change.old.as_ref()?.document.as_ref()?, change.new.as_ref()?.document()?);
    old.edits.and(new.edits.filter(|edits| *edits > 0))?;
    let difference = Difference::of(new.group.text(), old.group.text());
    (difference.middle.len() <= MOST_EDIT_BYTES).then(|| serde_json::json!(difference).to_string())
}

/// What stands in a document's row when its text is written.
pub(super) fn column(document: &Document) -> &str {
    if document.edits.is_some() { EMPTY_JOURNAL } else { document.group.text() }
}

/// What keeps `bodies` right after a change that is no [`edit`].
pub(super) fn statement(change: &Change) -> Option<Statement<'_>> {
    let had_body =
        change.old.as_ref().and_then(|old| old.document.as_ref()).is_some_and(|old| old.edits.is_some());
    let new = change.new.as_ref().and_then(Record::document).filter(|new| new.edits.is_some());
    new.map(|new| write(new)).or(had_body.then(|| (DELETE, vec![text(change.id.as_str())])))
}

pub(super) fn write(document: &Document) -> Statement<'_> {
    (WRITE, vec![text(document.id().as_str()), Parameter::Text(document.group.text().into())])
}

#[cfg(test)]
mod tests {
    use super::Difference;

    #[test]
    fn a_difference_gives_the_text_back_and_is_small_for_a_small_edit() {
        let mut random = fastrand::Rng::with_seed(7);
        let mut some = |most| {
            (0..random.usize(..=most))
                .map(|_| ["a", "ä", "å", "€"][random.usize(..=(most % 4))])
                .collect::<String>()
        };
        for most in 0..600 {
            let (head, tail) = (some(most), some(most));
            let [text, other] = [some(3), some(3)].map(|middle| [&*head, &middle, &tail].concat());
            let difference = Difference::of(&text, &other);
            assert!(difference.middle.len() < 530);
            assert_eq!(difference.apply(&other), Some(text));
        }
    }
}
