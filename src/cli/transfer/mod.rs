//! `group import` and `group export`: documents as folders of XML files. A group is at `DIR/OWNER/NAME`.

mod cells;
mod configurations;
mod outcome;
pub mod sheet;

use std::collections::{HashMap, HashSet};
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use percent_encoding::percent_decode_str;
use tokio_util::task::TaskTracker;

use super::output::{Printable, count, say};
use crate::config::Snapshot;
use crate::gms::{Gms, regroup, stranded};
use crate::group::id::IdError;
use crate::group::{Address, Checks, Group, GroupId, HomePath, Identity, rights};
use crate::mcptt::place::Kind;
use crate::store::{Change, Contents, Document, Record, Store, StoredConfiguration};
use outcome::{Outcome, Progress, Replacement};

const MAX_FOLDER_DEPTH: usize = 16;
/// In an export, the IDs of its stranded groups, one to a line. They must not keep the rest from being imported.
const STRANDED: &str = ".stranded";

#[derive(clap::Args)]
pub struct Import {
    /// A CSV file, an XML file, or a folder of XML files with its subfolders
    #[arg(value_name = "PATH")]
    dir: PathBuf,
    /// The owner of new groups for which the sheet, or the name of the folder, gives none
    #[arg(long, value_name = "USER", value_parser = owner)]
    owner: Option<String>,
    /// Check everything and say what would be added and removed, but change nothing
    #[arg(long)]
    dry_run: bool,
    /// The encoding of a sheet that is not in Unicode, such as windows-1250 [default: windows-1252]
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Import {
    fn user(&self) -> Option<Identity> {
        self.owner.as_ref()?.parse().ok()
    }
}

/// A user, or a phone.
fn owner(text: &str) -> Result<String, IdError> {
    if Kind::UeInitial.owner(text).is_none() {
        text.parse::<Identity>()?;
    }
    Ok(text.into())
}

pub async fn export(snapshot: &Snapshot, store: &Store, dir: &Path) -> Result<()> {
    ensure!(
        !fs::read_dir(dir).is_ok_and(|mut entries| entries.next().is_some()),
        "{} is not empty, and nothing is ever overwritten",
        dir.display()
    );
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    let Contents { records, configurations, .. } = store.contents().await?;
    let documents: Vec<_> = records.into_iter().filter_map(Record::into_document).collect();
    for document in &documents {
        write(
            &dir.join(file_name(document.path.owner.as_str())),
            &document.path.name,
            document.group.bytes(),
        )?;
    }
    for StoredConfiguration { path, content, .. } in &configurations {
        write(&dir.join(configurations::folder(path)), &path.name, content.text.as_bytes())?;
    }
    let ids: Vec<_> = documents
        .iter()
        .map(|document| document.id().clone())
        .filter(|id| !snapshot.routes.is_ours(id))
        .collect();
    if let Some(warning) = stranded::warning(&ids) {
        let lines: Vec<_> = ids.iter().map(|id| id.as_str()).collect();
        fs::write(dir.join(STRANDED), lines.join("\n") + "\n")
            .with_context(|| format!("cannot write to {}", dir.display()))?;
        eprintln!("warning: {warning}");
    }
    say!("Exported {} to {}", counted(documents.len(), configurations.len()), dir.display());
    Ok(())
}

fn counted(groups: usize, configurations: usize) -> String {
    match configurations {
        0 => count(groups, "group"),
        _ => format!("{} and {}", count(groups, "group"), count(configurations, "configuration document")),
    }
}

fn write(folder: &Path, name: &str, content: &[u8]) -> Result<()> {
    let path = folder.join(file_name(name));
    let written = fs::create_dir_all(folder).and_then(|()| fs::File::create_new(&path)?.write_all(content));
    written.with_context(|| format!("cannot write {}", path.display()))
}

/// Escapes what Windows or Unix would not take in a name, and what `import` would pass over.
fn file_name(text: &str) -> String {
    let escape = |(offset, c): (usize, char)| {
        let is_at_edge =
            (offset == 0 && c == '.') || (offset + 1 == text.len() && matches!(c, '.' | ' ' | '~'));
        if is_at_edge || "%/\\:*?\"<>|".contains(c) {
            format!("%{:02X}", u32::from(c))
        } else {
            c.to_string()
        }
    };
    text.char_indices().map(escape).collect()
}

pub async fn import(snapshot: &Snapshot, store: &Store, arguments: &Import) -> Result<()> {
    if sheet::is_one(&arguments.dir) {
        return sheet::import(snapshot, store, arguments).await;
    }
    ensure!(!snapshot.holds_groups() || snapshot.cms.is_some(), HELD_ELSEWHERE);
    let mut files = Vec::new();
    find_files(&arguments.dir, MAX_FOLDER_DEPTH, &mut files)
        .with_context(|| format!("cannot read {}", arguments.dir.display()))?;
    ensure!(!files.is_empty(), "there are no XML files in {}", arguments.dir.display());

    let Contents { records, configurations, .. } = store.contents().await?;
    let (mut plan, mut beside) = (Plan::new(records), configurations::Plan::new(configurations));
    warn_of_idle_owner(&files, arguments.user().as_ref());
    let progress = Progress::new(files.len(), "file");
    let stranded = fs::read_to_string(arguments.dir.join(STRANDED)).unwrap_or_default();
    let stranded: HashSet<GroupId> = stranded.lines().filter_map(|line| line.trim().parse().ok()).collect();
    let (mut bad, mut left_out) = (0, HashSet::new());
    for file in &files {
        let mut take = || {
            let text = text_of(snapshot, file)?;
            if let Some(path) = configurations::path_of(snapshot, file, &text, arguments.owner.as_deref())? {
                return beside.add(snapshot, file, path, text);
            }
            let (path, group) = read(snapshot, file, text, arguments.user().as_ref())?;
            let id = group.id();
            if snapshot.routes.is_ours(id) {
                return plan.add(file, path, group);
            }
            ensure!(stranded.contains(id), "{id} does not belong to this provider; see provider.groups");
            progress.say(format_args!("warning: {id} was exported as stranded and is still not in provider.groups, so it is left out"));
            left_out.insert(id.clone());
            Ok(())
        };
        let planned = take();
        if let Err(cause) = planned {
            progress.say(complaint(file, &cause));
            bad += 1;
        }
        progress.advance();
    }
    progress.finish();
    plan.untie_from(&mut left_out)?;
    let left_out = left_out.len();
    let loose = plan.loose_ties(&Gms::new(Some(store.clone()), TaskTracker::new()), snapshot).await;
    for (file, cause) in loose.into_iter().chain(beside.second_preselections()) {
        eprintln!("{}", Printable(&complaint(file, &cause)));
        bad += 1;
    }
    ensure!(bad == 0, "{bad} of {} cannot be imported, so nothing was", count(files.len(), "file"));

    let what = counted(files.len() - left_out - beside.files(), beside.files());
    let outcome = Outcome {
        what,
        total: files.len() - left_out,
        groups: plan.into_changes(),
        configurations: beside.changes,
    };
    outcome.commit(snapshot, store, arguments).await
}

fn complaint(file: &Path, cause: &anyhow::Error) -> String {
    format!("{}: {cause:#}", file.display())
}

fn warn_of_idle_owner(files: &[PathBuf], given: Option<&Identity>) {
    let owners: Option<Vec<_>> = files.iter().map(|file| owner_of(file)).collect();
    if owners.zip(given).is_some_and(|(owners, given)| owners.iter().any(|owner| owner != given)) {
        eprintln!(
            "warning: --owner has no effect, as each file's folder names its owner; to change a group's owner, run `group move`"
        );
    }
}

/// Every `*.xml`, and in an owner's folder every file, as a document's name need not end so.
fn find_files(path: &Path, depth: usize, files: &mut Vec<PathBuf>) -> Result<()> {
    if !path.metadata()?.is_dir() {
        files.push(path.to_owned());
        return Ok(());
    }
    let depth = depth.checked_sub(1).context("its folders are nested too deeply, or in a loop")?;
    let mut entries = fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    entries.sort();
    for entry in entries {
        let name = entry.file_name().unwrap_or_default().to_string_lossy();
        if name.starts_with('.') || name.ends_with('~') || name == "__MACOSX" {
            continue;
        }
        if entry.is_dir() {
            find_files(&entry, depth, files)?;
        } else if entry.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("xml"))
            || owner_of(&entry).is_some()
            || folder_name(&entry).is_some_and(|name| name.starts_with("sip:"))
        {
            files.push(entry);
        } else {
            // Notepad adds the ending, and Explorer hides it.
            ensure!(
                !name.to_lowercase().ends_with(".xml.txt"),
                "{} would be left out; take the .txt off its name",
                entry.display()
            );
            eprintln!(
                "warning: {} is left out, as its name does not end in .xml",
                Printable(&entry.to_string_lossy())
            );
        }
    }
    Ok(())
}

fn owner_of(file: &Path) -> Option<Identity> {
    folder_name(file)?.parse().ok()
}

fn folder_name(file: &Path) -> Option<String> {
    unescaped_name(std::path::absolute(file).ok()?.parent()?)
}

fn unescaped_name(path: &Path) -> Option<String> {
    percent_decode_str(path.file_name()?.to_str()?).decode_utf8().ok().map(Into::into)
}

fn too_large(snapshot: &Snapshot) -> anyhow::Error {
    anyhow!("it is larger than limits.body_bytes, which is {}", snapshot.limits.body_bytes)
}

fn text_of(snapshot: &Snapshot, file: &Path) -> Result<String> {
    let with_marks = snapshot.limits.body_bytes + snapshot.limits.mark_bytes;
    // UTF-16 can be twice the size of what is stored.
    ensure!(file.metadata()?.len() <= 2 * with_marks as u64 + 2, too_large(snapshot));
    crate::text::decode_xml(&fs::read(file)?).map_err(|cause| anyhow!(cause))
}

const HELD_ELSEWHERE: &str =
    "upstream.holds_groups is set, so groups belong in the fronted GMS and not in the store";
const NO_OWNER: &str = "it has no owner: give --owner, or put it in a folder named after one";

fn read(
    snapshot: &Snapshot,
    file: &Path,
    text: String,
    default_owner: Option<&Identity>,
) -> Result<(HomePath, Group)> {
    ensure!(!snapshot.holds_groups(), HELD_ELSEWHERE);
    // An export may hold a group of 2016 that has since lost its last name of that generation.
    let group = Group::checked(text, Checks { was_2016: true, ..snapshot.checks() })?;
    ensure!(
        group.bytes().len() - group.regrouping().mark_bytes <= snapshot.limits.body_bytes,
        too_large(snapshot)
    );
    let owner = owner_of(file).or_else(|| default_owner.cloned()).context(NO_OWNER)?;
    Ok((HomePath { owner, name: document_name(file)? }, group))
}

fn document_name(file: &Path) -> Result<Box<str>> {
    let is_usable = |name: &String| {
        name.len() <= HomePath::MAX_NAME
            && !name.contains(char::is_control)
            && !["~~", ".", ".."].contains(&name.as_str())
    };
    Ok(unescaped_name(file).filter(is_usable).context("its name cannot be a document's")?.into())
}

/// The changes that an import would make.
struct Plan {
    stored: HashMap<Address, Record>,
    /// The file that each address was taken by.
    claimed: HashMap<Address, PathBuf>,
    changes: Vec<Change>,
}

impl Plan {
    fn new(records: Vec<Record>) -> Self {
        let mut stored = HashMap::new();
        for record in records.into_iter().filter(|record| record.kind().holds_id()) {
            stored.extend(
                record.document().map(|document| (Address::Home(document.path.clone()), record.clone())),
            );
            stored.insert(Address::Id(record.id().clone()), record);
        }
        Self { stored, claimed: HashMap::new(), changes: Vec::new() }
    }

    fn add(&mut self, file: &Path, path: HomePath, new: Group) -> Result<()> {
        let (id, by_id, by_path) = (new.id(), Address::Id(new.id().clone()), Address::Home(path.clone()));
        for (address, what) in [(&by_id, id.as_str()), (&by_path, "this owner and name")] {
            if let Some(other) = self.claimed.insert(address.clone(), file.to_owned()) {
                bail!("{} has {what} too", other.display());
            }
        }
        let old = match (self.stored.get(&by_id), self.stored.get(&by_path)) {
            (None, None) => None,
            (None, Some(other)) => bail!("its owner and name are those of the stored group {}", other.id()),
            (Some(Record::Document(old)), _) if old.path != path => {
                bail!(
                    "{id} is already stored as {:?} of {}; `group move` changes its owner",
                    old.path.name,
                    old.path.owner
                )
            }
            (Some(Record::Document(old)), _) => Some(old),
            (Some(_), _) => bail!("{id} is reserved by a regroup; see `regroup list`"),
        };
        let new = if let Some(old) = old { new.with_marks_of(Some(&old.group))? } else { new };
        if old.is_some_and(|old| old.group.bytes() == new.bytes()) {
            return Ok(());
        } else if let Some(Err(ban)) = old.map(|old| rights::permit(Some(&old.group), Some(&new))) {
            bail!("it cannot replace the stored group: {ban}");
        }
        let new = match old {
            Some(old) => old.revised(new),
            None => Document::new(path, new),
        };
        self.changes.push(Change::put(old.map(|old| old.version()), Record::Document(new)));
        Ok(())
    }

    fn into_changes(self) -> Vec<Replacement> {
        let before = |change: &Change| self.stored.get(&Address::Id(change.id.clone()))?.document().cloned();
        self.changes.into_iter().map(|change| Replacement { old: before(&change), change }).collect()
    }

    /// Keeps out the regroups that the groups which are `left_out` take part in.
    fn untie_from(&mut self, left_out: &mut HashSet<GroupId>) -> Result<()> {
        let created =
            |change: &Change| change.new.as_ref()?.document().filter(|_| change.old.is_none()).cloned();
        self.changes.retain(|change| {
            let lacks_one = |new: Arc<Document>| {
                new.group.regrouping().constituents().iter().any(|id| left_out.contains(id))
            };
            let is_broken = created(change).is_some_and(lacks_one);
            if is_broken {
                eprintln!(
                    "warning: the temporary group {} is left out, as one of its constituents is",
                    change.id
                );
                left_out.insert(change.id.clone());
            }
            !is_broken
        });
        for change in &mut self.changes {
            let Some(mut document) = created(change) else { continue };
            for mark in document.group.regrouping().marks.clone() {
                if left_out.contains(&mark.temporary) {
                    eprintln!("warning: {} comes without its mark of {}", change.id, mark.temporary);
                    document = document.revised(document.group.unmarked(&mark.temporary)?);
                }
            }
            change.new = Some(Record::Document(document));
        }
        Ok(())
    }

    /// The files that would bring in half of a regroup: a temporary group without its marks, or a
    /// mark without its temporary group.
    async fn loose_ties(&self, gms: &Gms, snapshot: &Snapshot) -> Vec<(&Path, anyhow::Error)> {
        let created = self
            .changes
            .iter()
            .filter(|change| change.old.is_none())
            .filter_map(|change| change.new.as_ref()?.document());
        let created: HashMap<_, _> = created.map(|document| (document.id(), &document.group)).collect();
        let mut loose = Vec::new();
        for (id, group) in &created {
            if let Err(cause) =
                regroup::require_ties(gms, snapshot, group, |id| created.get(id).copied()).await
                && let Some(file) = self.claimed.get(&Address::Id((*id).clone()))
            {
                loose.push((
                    file.as_path(),
                    anyhow!("{cause}; an import makes no regroup, but `restore` brings back a backup whole"),
                ));
            }
        }
        loose.sort_by_key(|(file, _)| *file);
        loose
    }
}
