//! `group import` and `group export`: documents as folders of XML files. A group is at `DIR/OWNER/NAME`.

mod cells;
mod configurations;
mod groups;
mod outcome;
pub mod sheet;

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::TryStreamExt;
use percent_encoding::percent_decode_str;
use tokio_util::task::TaskTracker;

pub use outcome::Log;

use super::output::{Printable, count, say};
use crate::config::Snapshot;
use crate::gms::{Gms, stranded};
use crate::group::id::IdError;
use crate::group::{Checks, Group, GroupId, HomePath, Identity};
use crate::mcptt::place::Kind;
use crate::store::{Change, Item, Record, Scratch, Select, Store, StoreError, StoredConfiguration};
use outcome::{Outcome, Progress};

const MAX_FOLDER_DEPTH: usize = 16;
/// In an export, the IDs of its stranded groups, one to a line. They must not keep the rest from being imported.
const STRANDED: &str = ".stranded";
/// It is in an export until that is whole.
const UNFINISHED: &str = ".unfinished";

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
    let marker = dir.join(UNFINISHED);
    fs::create_dir_all(dir)
        .and_then(|()| fs::write(&marker, ""))
        .with_context(|| format!("cannot create {}", dir.display()))?;
    let written = write_all(snapshot, store, dir).await.inspect_err(|_| {
        // The folder was empty, so all of its subfolders are ours.
        let mut folders = fs::read_dir(dir)
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path())
            .filter(|path| path.is_dir());
        let _ = folders.try_for_each(fs::remove_dir_all).and_then(|()| fs::remove_file(&marker));
    })?;
    fs::remove_file(&marker)?;
    say!("Exported {written} to {}", dir.display());
    Ok(())
}

/// It says in words what it has written.
async fn write_all(snapshot: &Snapshot, store: &Store, dir: &Path) -> Result<String> {
    let (mut documents, mut ids, mut groups, mut configurations) =
        (store.location().scan(Select::Documents).await?, Vec::new(), 0, 0);
    while let Some(item) = documents.try_next().await? {
        match item {
            Item::Record(Record::Document(document), _) => {
                write(
                    &dir.join(file_name(document.path.owner.as_str())),
                    &document.path.name,
                    document.group.bytes(),
                )?;
                ids.extend(Some(document.id().clone()).filter(|id| !snapshot.routes.is_ours(id)));
                groups += 1;
            }
            Item::Configuration(StoredConfiguration { path, content, .. }) => {
                write(&dir.join(configurations::folder(&path)), &path.name, content.text.as_bytes())?;
                configurations += 1;
            }
            _ => {}
        }
    }
    ids.sort();
    if let Some(warning) = stranded::warning(&ids) {
        let lines: Vec<_> = ids.iter().map(|id| id.as_str()).collect();
        fs::write(dir.join(STRANDED), lines.join("\n") + "\n")
            .with_context(|| format!("cannot write to {}", dir.display()))?;
        eprintln!("warning: {warning}");
    }
    Ok(counted(groups, configurations))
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
    ensure!(!snapshot.home().is_fronted() || snapshot.cms.is_some(), HELD_ELSEWHERE);
    ensure!(
        !arguments.dir.join(UNFINISHED).exists(),
        "{} is an export that was interrupted, so it lacks groups",
        arguments.dir.display()
    );
    let mut files = Scratch::new()?;
    find_files(&arguments.dir, MAX_FOLDER_DEPTH, &mut files)
        .with_context(|| format!("cannot read {}", arguments.dir.display()))?;
    ensure!(files.count() > 0, "there are no XML files in {}", arguments.dir.display());
    warn_of_idle_owner(&files, arguments.user().as_ref());

    let (mut groups, mut beside, mut outcome) =
        (groups::Plan::new()?, configurations::Plan::new()?, Outcome::new(store, arguments)?);
    let progress = Progress::new(files.count(), "file");
    let stranded = fs::read_to_string(arguments.dir.join(STRANDED)).unwrap_or_default();
    let stranded: HashSet<GroupId> = stranded.lines().filter_map(|line| line.trim().parse().ok()).collect();
    let (mut bad, mut left_out) = (0, HashSet::new());
    for file in files.values() {
        let file = &PathBuf::from(file?);
        let taking = async {
            let text = text_of(snapshot, file)?;
            if let Some(path) = configurations::path_of(snapshot, file, &text, arguments.owner.as_deref())? {
                return beside
                    .add((snapshot, store), file, path, text)
                    .await?
                    .map_or(Ok(()), |change| outcome.add_configuration(change));
            }
            let (path, group) = read(snapshot, file, text, arguments.user().as_ref())?;
            let id = group.id();
            if snapshot.routes.is_ours(id) {
                return groups
                    .add(store, file, path, group)
                    .await?
                    .map_or(Ok(()), |change| outcome.add(change));
            }
            ensure!(stranded.contains(id), "{id} does not belong to this provider; see provider.groups");
            progress.say(format_args!("warning: {id} was exported as stranded and is still not in provider.groups, so it is left out"));
            left_out.insert(id.clone());
            Ok(())
        };
        match taking.await {
            Err(failure) if failure.is::<StoreError>() => return Err(failure),
            Err(cause) => {
                progress.say(complaint(file, &cause));
                bad += 1;
            }
            Ok(()) => {}
        }
        progress.advance();
    }
    progress.finish();
    groups.untie_from(&mut left_out)?;
    let loose = groups.loose_ties(&Gms::new(Some(store.clone()), TaskTracker::new()), snapshot).await;
    for (file, cause) in loose.into_iter().chain(beside.second_preselections(store).await?) {
        eprintln!("{}", Printable(&complaint(&file, &cause)));
        bad += 1;
    }
    ensure!(bad == 0, "{bad} of {} cannot be imported, so nothing was", count(files.count(), "file"));
    groups.tied.into_iter().try_for_each(|(_, new)| outcome.add(Change::put(None, Record::Document(new))))?;
    let total = files.count() - left_out.len();
    outcome.commit(snapshot, store, &counted(total - beside.files(), beside.files()), total).await
}

fn complaint(file: &Path, cause: &anyhow::Error) -> String {
    format!("{}: {cause:#}", file.display())
}

fn warn_of_idle_owner(files: &Scratch<OsString>, given: Option<&Identity>) {
    let owners = || files.values().flatten().map(|file| owner_of(file.as_ref()));
    if given.is_some()
        && owners().all(|owner| owner.is_some())
        && owners().any(|owner| owner.as_ref() != given)
    {
        eprintln!(
            "warning: --owner has no effect, as each file's folder names its owner; to change a group's owner, run `group move`"
        );
    }
}

/// Every `*.xml`, and in an owner's folder every file, as a document's name need not end so.
fn find_files(path: &Path, depth: usize, files: &mut Scratch<OsString>) -> Result<()> {
    if !path.metadata()?.is_dir() {
        return Ok(files.add("", &path.into())?);
    }
    let depth = depth.checked_sub(1).context("its folders are nested too deeply, or in a loop")?;
    for entry in fs::read_dir(path)? {
        let entry = entry?.path();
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
            files.add(&entry.to_string_lossy(), &entry.as_os_str().into())?;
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
    crate::format::text::decode_xml(&fs::read(file)?).map_err(|cause| anyhow!(cause))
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
    ensure!(!snapshot.home().is_fronted(), HELD_ELSEWHERE);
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
