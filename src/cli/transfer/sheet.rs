//! Groups as a spreadsheet, with one row for each member.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs;
use std::io::{Read, Write};
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::Import;
use super::cells::{self, Column, Row, Sheet};
use super::outcome::{Outcome, Progress, Replacement};
use crate::cli::output::{Printable, count, plain_text, say};
use crate::config::Snapshot;
use crate::group::amend::{self, Amendment, Membership, Setting};
use crate::group::id::IdError;
use crate::group::summary::Summary;
use crate::group::{Checks, Group, GroupId, HomePath, Identity, WrittenId, rights, value};
use crate::store::{Change, Document, Record, Select, Store};
use crate::xcap::xml::Excerpt;

/// Whether a path is a file that is not meant as XML.
pub fn is_one(path: &Path) -> bool {
    let ends_in = |ending: &str| path.extension().is_some_and(|found| found.eq_ignore_ascii_case(ending));
    let mut head = Vec::new();
    let is_read =
        path.is_file() && fs::File::open(path).and_then(|file| file.take(512).read_to_end(&mut head)).is_ok();
    let is_markup = head.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'<');
    is_read && (ends_in("csv") || !(ends_in("xml") || is_markup))
}

pub async fn export(store: &Store, file: &Path) -> Result<()> {
    let documents: Vec<_> =
        store.records(Select::All).await?.into_iter().filter_map(Record::into_document).collect();
    let (temporary, plain): (Vec<_>, Vec<_>) =
        documents.iter().partition(|it| it.group.regrouping().temporary.is_some());
    let mut writer = csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(Vec::new());
    writer.write_record(Column::ALL.map(Column::header))?;
    for document in &plain {
        let Summary { display_name, members, .. } = Summary::of(&document.group)?;
        let (id, name) =
            (document.group.written_id().as_written(), display_name.as_deref().unwrap_or_default());
        // A group without members has a row too.
        for member in members.iter().map(Some).chain(members.is_empty().then_some(None)) {
            let priority = member
                .and_then(|member| member.priority)
                .map(|priority| priority.to_string())
                .unwrap_or_default();
            let (uri, member_name) = member
                .map(|it| (&*it.uri, it.display_name.as_deref().unwrap_or_default()))
                .unwrap_or_default();
            writer.write_record(
                [id, name, document.path.owner.as_str(), uri, member_name, &priority].map(cells::guarded),
            )?;
        }
    }
    let bytes = writer.into_inner()?;
    // Without the mark, Excel takes UTF-8 for its local code page.
    let mark = if bytes.is_ascii() { "" } else { "\u{feff}" };
    ensure!(
        file.symlink_metadata().is_err(),
        "{} already exists, and nothing is ever overwritten",
        file.display()
    );
    let written = fs::File::create_new(file)
        .and_then(|mut out| out.write_all(mark.as_bytes()).and_then(|()| out.write_all(&bytes)));
    written.with_context(|| format!("cannot write {}", file.display()))?;
    if !temporary.is_empty() {
        eprintln!("note: a sheet leaves out {}", count(temporary.len(), "temporary group"));
    }
    say!("Exported {} to {}", count(plain.len(), "group"), file.display());
    Ok(())
}

/// What the rows of one group say. Each fact comes with the number of its row.
struct Wanted {
    id: WrittenId,
    row: usize,
    name: Option<(String, usize)>,
    owner: Option<(Identity, usize)>,
    members: Vec<Membership>,
    rows_of_members: HashMap<Identity, usize>,
}

pub async fn import(snapshot: &Snapshot, store: &Store, arguments: &Import) -> Result<()> {
    let file = arguments.dir.display();
    ensure!(
        !snapshot.holds_groups(),
        "upstream.holds_groups is set, and XCAP cannot change several groups all or nothing; use `group create` and `group add`"
    );
    let (sheet, rows) =
        Sheet::open(&arguments.dir, arguments.encoding.as_deref()).with_context(|| file.to_string())?;
    let rows = rows.collect::<Result<Vec<_>, _>>()?;
    ensure!(!rows.is_empty(), "{file} has no row under its header");
    for note in &sheet.notes {
        eprintln!("note: {file}: {}", Printable(note));
    }
    let mut stored = Stored::of(store.records(Select::All).await?);
    let (mut groups, mut faults) = (BTreeMap::new(), Vec::new());
    for row in &rows {
        faults.extend(take_row(&sheet, row, &stored, &mut groups).err().map(|cause| (row.number, cause)));
    }
    let (progress, total, mut changes) = (Progress::new(groups.len(), "group"), groups.len(), Vec::new());
    if arguments.owner.is_some()
        && groups.values().all(|wanted| wanted.owner.is_some() || stored.document(&wanted.id.id).is_some())
    {
        eprintln!(
            "warning: --owner has no effect, as every group has an owner; to change one, edit the sheet or run `group move`"
        );
    }
    for wanted in groups.into_values() {
        let row = wanted.row;
        match wanted.plan(&sheet, &mut stored, snapshot, arguments.user().as_ref()) {
            Ok(change) => changes.extend(change),
            Err(cause) => faults.push((row, cause)),
        }
        progress.advance();
    }
    progress.finish();
    faults.sort_by_key(|(row, _)| *row);
    for (row, cause) in &faults {
        eprintln!("{}", Printable(&format!("{file}: row {row}: {cause:#}")));
    }
    faults.dedup_by_key(|(row, _)| *row);
    ensure!(
        faults.is_empty(),
        "{} of {} cannot be imported, so nothing was",
        faults.len(),
        count(rows.len(), "row")
    );
    Outcome { what: count(total, "group"), total, groups: changes, configurations: Vec::new() }
        .commit(snapshot, store, arguments)
        .await
}

fn take_row(sheet: &Sheet, row: &Row, stored: &Stored, groups: &mut BTreeMap<GroupId, Wanted>) -> Result<()> {
    sheet.vet(row)?;
    let id = id_in::<WrittenId>(sheet, row, Column::Group)?
        .context("its Group is empty; fill that in on every row")?;
    let name_in = |column| sheet.cell(row, column).map(cells::one_line);
    let (name, member_name) =
        (name_in(Column::Name).filter(|name| !name.is_empty()), name_in(Column::MemberName));
    // XCAP takes the controls above ASCII, so an export may have them.
    for name in name.iter().chain(&member_name) {
        plain_text(&name.replace(|c| ('\u{7f}'..='\u{9f}').contains(&c), ""))
            .map_err(|cause| anyhow!(cause))?;
    }
    let most = if stored.document(&id.id).is_some_and(|document| document.group.is_of_2016()) {
        u16::MAX
    } else {
        255
    };
    let new = || Wanted {
        id: id.clone(),
        row: row.number,
        name: None,
        owner: None,
        members: Vec::new(),
        rows_of_members: HashMap::new(),
    };
    let wanted = groups.entry(id.id.clone()).or_insert_with(new);
    agree(&mut wanted.owner, id_in(sheet, row, Column::Owner)?, row, "Owner")?;
    agree(&mut wanted.name, name, row, "Name")?;
    let priority = match sheet.cell(row, Column::Priority) {
        None => Setting::Keep,
        Some("") => Setting::Clear,
        Some(text) => Setting::Set(number_in(text).filter(|number| *number <= most).with_context(|| {
            format!("the Priority {} is not a whole number from 0 to {most}", Excerpt(text))
        })?),
    };
    let Some(member) = id_in::<Identity>(sheet, row, Column::Member)? else {
        ensure!(
            member_name.is_none_or(|name| name.is_empty()) && !matches!(priority, Setting::Set(_)),
            "it has a member's name or priority, but no Member"
        );
        return Ok(());
    };
    if let Some(earlier) = wanted.rows_of_members.insert(member.clone(), row.number) {
        bail!("{member} is in {} in row {earlier} too", id.id);
    }
    wanted.members.push(Membership { id: member, name: member_name, priority });
    Ok(())
}

fn id_in<T: FromStr<Err = IdError>>(sheet: &Sheet, row: &Row, column: Column) -> Result<Option<T>> {
    let text = sheet.cell(row, column).filter(|text| !text.is_empty());
    text.map(|text| {
        text.parse().map_err(|cause| anyhow!("the {} {} is no ID: {cause}", column.header(), Excerpt(text)))
    })
    .transpose()
}

/// A spreadsheet may show a whole number with one or two zeros after a point or a comma. Three could be thousands.
fn number_in(text: &str) -> Option<u16> {
    let whole = text
        .split_once(['.', ','])
        .filter(|(_, zeros)| ["0", "00"].contains(zeros))
        .map_or(text, |(whole, _)| whole);
    value::integer(whole)?.try_into().ok()
}

/// One row may state what holds for the whole group, and no other may contradict it.
fn agree<T: PartialEq>(
    known: &mut Option<(T, usize)>,
    stated: Option<T>,
    row: &Row,
    what: &str,
) -> Result<()> {
    match (&known, stated) {
        (Some((earlier, number)), Some(stated)) if *earlier != stated => {
            bail!("its {what} differs from that of the same group in row {number}")
        }
        (None, Some(stated)) => *known = Some((stated, row.number)),
        _ => {}
    }
    Ok(())
}

/// What is in the store, and the paths that the import has given out.
struct Stored {
    records: HashMap<GroupId, Record>,
    paths: HashSet<HomePath>,
}

impl Stored {
    fn of(records: Vec<Record>) -> Self {
        let paths =
            records.iter().filter_map(Record::document).map(|document| document.path.clone()).collect();
        let holding = records.into_iter().filter(|record| record.kind().holds_id());
        Self { records: holding.map(|record| (record.id().clone(), record)).collect(), paths }
    }

    fn document(&self, id: &GroupId) -> Option<&Arc<Document>> {
        self.records.get(id)?.document()
    }

    fn claim_path(&mut self, owner: &Identity, id: &GroupId, usual: Option<&HomePath>) -> Result<HomePath> {
        let mut candidates = usual
            .map(|path| HomePath { owner: owner.clone(), ..path.clone() })
            .into_iter()
            .chain(HomePath::candidates(owner, id));
        candidates.find(|path| self.paths.insert(path.clone())).context("its owner has too many documents")
    }
}

impl Wanted {
    /// `None` if the group is like that already.
    fn plan(
        self,
        sheet: &Sheet,
        stored: &mut Stored,
        snapshot: &Snapshot,
        default_owner: Option<&Identity>,
    ) -> Result<Option<Replacement>> {
        let (id, old) = (&self.id.id, stored.document(&self.id.id).cloned());
        let owner = self
            .owner
            .as_ref()
            .map(|(owner, _)| owner)
            .or(old.as_ref().map(|old| &old.path.owner))
            .or(default_owner);
        let text = match &old {
            Some(old) => self.amendment(sheet, Some(&old.group))?.apply(old.group.text())?,
            None => self.amendment(sheet, None)?.apply(&amend::new_group(&self.id))?,
        };
        if old.as_ref().is_some_and(|old| old.group.text() == text && Some(&old.path.owner) == owner) {
            return Ok(None);
        }
        ensure!(snapshot.routes.is_ours(id), "{id} does not belong to this provider; see provider.groups");
        ensure!(
            old.is_some() || !stored.records.contains_key(id),
            "{id} is reserved by a regroup; see `regroup list`"
        );
        let owner = owner
            .with_context(|| format!("{id} is new, and has no owner; fill in its Owner, or give --owner"))?;
        let before = old.as_ref().map(|old| &old.group);
        let group = Group::checked(
            text,
            Checks { was_2016: before.is_some_and(Group::is_of_2016), ..snapshot.checks() },
        )?;
        ensure!(
            group.bytes().len() - group.regrouping().mark_bytes <= snapshot.limits.body_bytes,
            "{id} would be larger than limits.body_bytes"
        );
        rights::permit(before, Some(&group))?;
        let new = match &old {
            Some(old) if old.path.owner == *owner => old.revised(group),
            Some(old) => old.revised_at(stored.claim_path(owner, id, Some(&old.path))?, group),
            None => Document::new(stored.claim_path(owner, id, None)?, group),
        };
        Ok(Some(Replacement {
            change: Change::put(old.as_ref().map(|old| old.version()), Record::Document(new)),
            old,
        }))
    }

    /// It leaves out what differs only as a sheet would make it differ.
    fn amendment(&self, sheet: &Sheet, old: Option<&Group>) -> Result<Amendment> {
        let (name, members) = old
            .map(Summary::of)
            .transpose()?
            .map(|summary| (summary.display_name, summary.members))
            .unwrap_or_default();
        let is_news = |wanted: &String, stored: Option<&String>| {
            *wanted != stored.map(|text| cells::one_line(text)).unwrap_or_default()
        };
        let listed: HashMap<Identity, _> =
            members.iter().filter_map(|member| Some((member.uri.trim().parse().ok()?, member))).collect();
        let news_of = |wanted: &Membership| {
            let Some(stored) = listed.get(&wanted.id) else { return wanted.clone() };
            let is_same =
                matches!(wanted.priority, Setting::Set(priority) if Some(priority.into()) == stored.priority);
            Membership {
                id: wanted.id.clone(),
                name: wanted.name.clone().filter(|name| is_news(name, stored.display_name.as_ref())),
                priority: if is_same { Setting::Keep } else { wanted.priority },
            }
        };
        let is_gone =
            |member: &&Identity| sheet.has(Column::Member) && !self.rows_of_members.contains_key(*member);
        Ok(Amendment {
            name: self.name.clone().map(|(name, _)| name).filter(|wanted| is_news(wanted, name.as_ref())),
            members: self.members.iter().map(news_of).collect(),
            removals: listed.keys().filter(is_gone).cloned().collect(),
            ..Amendment::default()
        })
    }
}
