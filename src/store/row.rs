//! The one shape in which both databases give every kind of record.

use std::sync::Arc;

use super::record::{Document, GroupKey, KeptRegroup, Marks, Pending, Placements, Record};
use super::{StoreError, body};
use crate::format::clock::Timestamp;
use crate::group::gmop::Proposal;
use crate::group::{Group, HomePath};
use crate::xcap::ETag;

/// A statement selects these columns in this order, and leaves empty those that it has no use for.
#[derive(Debug)]
pub(super) struct Row {
    pub table: String,
    pub id: String,
    pub etag: String,
    pub owner: Option<String>,
    pub name: Option<String>,
    /// A time, a count or a `CSeq`.
    pub number: i64,
    pub content: String,
    /// What else its table has, such as a key's seal or a document's epoch. In a backup, a space and the note of
    /// the document's version follow the epoch. A statement may leave this column out.
    pub extra: String,
}

impl Row {
    pub fn decode(self) -> Result<Record, StoreError> {
        let Self { table, id, etag, owner, name, number, content, extra } = self;
        let decoded = || -> Result<Record, Box<dyn std::error::Error>> {
            let etag = ETag::parse(&etag).ok_or("its ETag is not valid")?;
            Ok(match table.as_str() {
                "intents" => Record::Pending(Pending {
                    id: id.parse()?,
                    etag,
                    intent: serde_json::from_str(&content)?,
                }),
                "placements" => Record::Placements(Placements {
                    id: id.parse()?,
                    etag,
                    marks: serde_json::from_str(&content)?,
                }),
                "regroups" => Record::Regroup(KeptRegroup {
                    id: id.parse()?,
                    etag,
                    terms: serde_json::from_str(&content)?,
                }),
                "marks" => {
                    let elements: Vec<String> = serde_json::from_str(&content)?;
                    Record::Marks(Marks {
                        id: id.parse()?,
                        etag,
                        placed: elements.into_iter().map(Proposal::stored).collect::<Result<_, _>>()?,
                    })
                }
                "group_keys" => {
                    let (sealed, terms) = serde_json::from_str(&content)?;
                    Record::Key(GroupKey { id: id.parse()?, etag, seal: extra, sealed, terms })
                }
                "documents" => {
                    let (owner, name) = owner.zip(name).ok_or("it has no owner")?;
                    let path = HomePath { owner: owner.parse()?, name: name.into() };
                    let (text, edits) = body::unfold(content).ok_or("its journal does not fit its text")?;
                    let (modified, group) = (Timestamp(number), Group::stored(text)?);
                    Record::Document(Arc::new(Document {
                        path,
                        etag,
                        modified,
                        group,
                        epoch: extra.into(),
                        edits,
                    }))
                }
                _ => return Err("its kind is unknown".into()),
            })
        };
        decoded().map_err(|cause| {
            tracing::error!(id, %cause, "a stored record is damaged");
            StoreError::Unavailable(format!("the record of {id} is damaged: {cause}"))
        })
    }
}
