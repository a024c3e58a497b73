//! The configuration documents of an import or an export. They are told from groups by their root element.

use std::path::{Path as File, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::{NO_OWNER, document_name, file_name, folder_name, too_large};
use crate::config::Snapshot;
use crate::mcptt::configuration::{self, Configuration, usage};
use crate::mcptt::place::{Folder, Kind, Owner, Path};
use crate::store::{ConfigurationChange, Scratch, Store, StoredConfiguration};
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

/// The configuration documents of an import.
pub struct Plan {
    /// The file of each, by its selector.
    claimed: Scratch<String>,
    /// The name and the file of each pre-selected profile, by its user.
    preselected: Scratch<(Box<str>, String)>,
}

impl Plan {
    pub fn new() -> Result<Self> {
        Ok(Self { claimed: Scratch::new()?, preselected: Scratch::new()? })
    }

    pub fn files(&self) -> usize {
        self.claimed.count()
    }

    /// `None` if the store has it as it is.
    pub async fn add(
        &mut self,
        (snapshot, store): (&Snapshot, &Store),
        file: &File,
        path: Path,
        text: String,
    ) -> Result<Option<ConfigurationChange>> {
        ensure!(text.len() <= snapshot.limits.body_bytes, too_large(snapshot));
        let (content, file) =
            (Configuration::checked(text, &path, snapshot.limits.xml)?, file.display().to_string());
        if let Some(other) = self.claimed.claim(&path.selector(), &file)? {
            bail!("{other} is the same document, {}", path.selector());
        }
        if content.is_preselected
            && let Some((name, _)) =
                self.preselected.claim(path.owner.as_str(), &(path.name.clone(), file))?
        {
            bail!(configuration::second_preselected(&Path { name, ..path }));
        }
        let old = store.configuration(&path).await?;
        let is_news = old.as_ref().is_none_or(|old| old.content != content);
        Ok(is_news.then(|| {
            ConfigurationChange::put(old.map(|old| old.etag), StoredConfiguration::new(path, content))
        }))
    }

    /// The files whose user has another pre-selected profile in the store, which the import leaves as it is.
    pub async fn second_preselections(&self, store: &Store) -> Result<Vec<(PathBuf, anyhow::Error)>> {
        let mut found = Vec::new();
        for preselected in self.preselected.sorted() {
            let (owner, (_, file)) = preselected?;
            for other in store
                .configurations_in(
                    &Folder { kind: Kind::Profile, owner: Some(Owner::stored(&owner)) },
                    usize::MAX,
                )
                .await?
            {
                if other.content.is_preselected && self.claimed.first(&other.path.selector())?.is_none() {
                    found
                        .push((file.clone().into(), anyhow!(configuration::second_preselected(&other.path))));
                }
            }
        }
        Ok(found)
    }
}
