//! The groups of an import of XML files.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, anyhow, bail};

use crate::config::Snapshot;
use crate::gms::{Gms, regroup};
use crate::group::{Address, Group, GroupId, HomePath, rights};
use crate::store::{Change, Document, Record, Scratch, Store};

pub struct Plan {
    /// The file that each ID and each path was taken by.
    claimed: Scratch<String>,
    /// New groups that are in a regroup. They are judged together at the end.
    pub tied: Vec<(PathBuf, Arc<Document>)>,
}

impl Plan {
    pub fn new() -> Result<Self> {
        Ok(Self { claimed: Scratch::new()?, tied: Vec::new() })
    }

    /// `None` if the store has it as it is, or it is [`Self::tied`].
    pub async fn add(
        &mut self,
        store: &Store,
        file: &Path,
        path: HomePath,
        new: Group,
    ) -> Result<Option<Change>> {
        let id = new.id();
        for (key, what) in [(id.as_str(), id.as_str()), (&path.selector(), "this owner and name")] {
            if let Some(other) = self.claimed.claim(key, &file.display().to_string())? {
                bail!("{other} has {what} too");
            }
        }
        let old = match store.record(id).await? {
            None if let Some(other) = store.document(&Address::Home(path.clone())).await? => {
                bail!("its owner and name are those of the stored group {}", other.id())
            }
            None if new.regrouping().temporary.is_some() || !new.regrouping().marks.is_empty() => {
                self.tied.push((file.into(), Document::new(path, new)));
                return Ok(None);
            }
            None => return Ok(Some(Change::put(None, Record::Document(Document::new(path, new))))),
            Some(Record::Document(old)) if old.path == path => old,
            Some(Record::Document(old)) => {
                bail!(
                    "{id} is already stored as {:?} of {}; `group move` changes its owner",
                    old.path.name,
                    old.path.owner
                )
            }
            Some(_) => bail!("{id} is reserved by a regroup; see `regroup list`"),
        };
        let new = new.with_marks_of(Some(&old.group))?;
        rights::permit(Some(&old.group), Some(&new))
            .map_err(|ban| anyhow!("it cannot replace the stored group: {ban}"))?;
        Ok((old.group.bytes() != new.bytes())
            .then(|| Change::put(Some(old.version()), Record::Document(old.revised(new)))))
    }

    /// Keeps out the regroups that the groups which are `left_out` take part in.
    pub fn untie_from(&mut self, left_out: &mut HashSet<GroupId>) -> Result<()> {
        self.tied.retain(|(_, new)| {
            let is_broken = new.group.regrouping().constituents().iter().any(|id| left_out.contains(id));
            if is_broken {
                eprintln!(
                    "warning: the temporary group {} is left out, as one of its constituents is",
                    new.id()
                );
                left_out.insert(new.id().clone());
            }
            !is_broken
        });
        for (_, new) in &mut self.tied {
            for mark in new.group.regrouping().marks.clone() {
                if left_out.contains(&mark.temporary) {
                    eprintln!("warning: {} comes without its mark of {}", new.id(), mark.temporary);
                    *new = new.revised(new.group.unmarked(&mark.temporary)?);
                }
            }
        }
        Ok(())
    }

    /// The files that would bring in half of a regroup: a temporary group without its marks, or a
    /// mark without its temporary group.
    pub async fn loose_ties(&self, gms: &Gms, snapshot: &Snapshot) -> Vec<(PathBuf, anyhow::Error)> {
        let created: HashMap<_, _> = self.tied.iter().map(|(_, new)| (new.id(), &new.group)).collect();
        let mut loose = Vec::new();
        for (file, new) in &self.tied {
            if let Err(cause) =
                regroup::require_ties(gms, snapshot, &new.group, |id| created.get(id).copied()).await
            {
                loose.push((
                    file.clone(),
                    anyhow!("{cause}; an import makes no regroup, but `restore` brings back a backup whole"),
                ));
            }
        }
        loose
    }
}
