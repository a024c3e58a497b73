//! The files and folders that a load read, so that a reload can tell whether anything has changed.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::path::{Path, PathBuf};
use std::{fs, io};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Sources {
    /// A hash of each file's bytes, or `None` if it could not be read.
    files: BTreeMap<PathBuf, Option<u64>>,
    /// By path, and the extension of the files that count.
    folders: BTreeMap<(PathBuf, &'static str), Option<Vec<PathBuf>>>,
}

impl Sources {
    pub(super) fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        let content = fs::read(path);
        // The first reading counts: if a later one differs, the load saw two states.
        self.files.entry(path.to_owned()).or_insert_with(|| content.as_deref().ok().map(hash));
        content
    }

    /// The files in a folder that have an extension, sorted.
    pub(super) fn list(&mut self, folder: &Path, extension: &'static str) -> io::Result<Vec<PathBuf>> {
        let files = files_in(folder, extension);
        self.folders.insert((folder.to_owned(), extension), files.as_ref().ok().cloned());
        files
    }

    /// The same files and folders as they are now.
    pub fn reread(&self) -> Self {
        Self {
            files: self
                .files
                .keys()
                .map(|path| (path.clone(), fs::read(path).as_deref().ok().map(hash)))
                .collect(),
            folders: self.folders.keys().map(|key| (key.clone(), files_in(&key.0, key.1).ok())).collect(),
        }
    }

    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.files.keys().map(PathBuf::as_path)
    }

    pub fn folders(&self) -> impl Iterator<Item = &Path> {
        self.folders.keys().map(|(folder, _)| folder.as_path())
    }
}

fn hash(content: &[u8]) -> u64 {
    foldhash::quality::FixedState::default().hash_one(content)
}

fn files_in(folder: &Path, wanted: &str) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let is_editors =
            path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(['.', '#', '~']));
        if !is_editors && path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case(wanted)) {
            files.push(path);
        }
    }
    files.sort();
    Ok(files)
}
