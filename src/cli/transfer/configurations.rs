//! The configuration documents of an import or an export. They are told from groups by their root element.

use std::collections::BTreeMap;
use std::path::{Path as File, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::{NO_OWNER, document_name, file_name, folder_name, too_large};
use crate::config::Snapshot;
use crate::mcptt::configuration::{self, Configuration, usage};
use crate::mcptt::place::{Kind, Path};
use crate::store::{ConfigurationChange, StoredConfiguration};
use crate::xcap::xml;

/// Where a document is in an export, which is where it is under the XCAP root.
pub fn folder(path: &Path) -> PathBuf {
    match path.owner.as_str() {
        "" => [path.kind.auid(), "global"].iter().collect(),
        owner => [path.kind.auid(), "users", &file_name(owner)].iter().collect(),
    }
}

/// Where a file belongs, if it is a configuration document. A profile says that itself.
pub fn path_of(
    snapshot: &Snapshot,
    file: &File,
    text: &str,
    default_owner: Option<&str>,
) -> Result<Option<Path>> {
    // So that a group is parsed only once.
    if !Kind::ALL.iter().any(|kind| text.contains(usage(*kind).namespaces.default)) {
        return Ok(None);
    }
    let document = xml::parse(text, snapshot.limits.xml)?;
    let Some(kind) = configuration::kind_of(document.root_element()) else { return Ok(None) };
    ensure!(snapshot.cms.is_some(), "it is a configuration document, and the configuration has no [cms]");
    let owner = folder_name(file).and_then(|name| kind.owner(&name));
    Ok(Some(match kind {
        Kind::Service => Path::of_service(),
        Kind::Profile => {
            let (user, index) = configuration::profile_of(document.root_element())?;
            let stated = Path::of_profile(&user, index);
            Path { owner: owner.unwrap_or(stated.owner), ..stated }
        }
        Kind::Ue | Kind::UeInitial => Path {
            kind,
            owner: owner.or(default_owner.and_then(|owner| kind.owner(owner))).context(NO_OWNER)?,
            name: document_name(file)?,
        },
    }))
}

/// The changes that an import would make.
pub struct Plan {
    /// What the store would then have.
    documents: BTreeMap<Path, StoredConfiguration>,
    claimed: BTreeMap<Path, PathBuf>,
    pub changes: Vec<ConfigurationChange>,
}

impl Plan {
    pub fn new(stored: Vec<StoredConfiguration>) -> Self {
        let documents = stored.into_iter().map(|document| (document.path.clone(), document)).collect();
        Self { documents, claimed: BTreeMap::new(), changes: Vec::new() }
    }

    pub fn files(&self) -> usize {
        self.claimed.len()
    }

    pub fn add(&mut self, snapshot: &Snapshot, file: &File, path: Path, text: String) -> Result<()> {
        ensure!(text.len() <= snapshot.limits.body_bytes, too_large(snapshot));
        let content = Configuration::checked(text, &path, snapshot.limits.xml)?;
        if let Some(other) = self.claimed.insert(path.clone(), file.to_owned()) {
            bail!("{} is the same document, {}", other.display(), path.selector());
        }
        if self.documents.get(&path).is_none_or(|old| old.content != content) {
            let new = StoredConfiguration::new(path.clone(), content);
            let old = self.documents.insert(path, new.clone());
            self.changes.push(ConfigurationChange::put(old.map(|old| old.etag), new));
        }
        Ok(())
    }

    /// The files that would give a user a second pre-selected profile.
    pub fn second_preselections(&self) -> Vec<(&File, anyhow::Error)> {
        let clash = |change: &ConfigurationChange| {
            let first = Path { name: "".into(), ..change.path.clone() };
            let beside = self
                .documents
                .range(first..)
                .take_while(|(path, _)| (path.kind, &path.owner) == (Kind::Profile, &change.path.owner));
            let (other, _) = beside
                .filter(|(path, _)| **path != change.path)
                .find(|(_, other)| other.content.is_preselected)?;
            Some((
                self.claimed.get(&change.path)?.as_path(),
                anyhow!(configuration::second_preselected(other)),
            ))
        };
        self.changes.iter().filter(|change| change.preselects()).filter_map(clash).collect()
    }
}
