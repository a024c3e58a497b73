//! Groups as a spreadsheet, with one row for each member.

use std::collections::HashMap;
use std::fs;
use std::io::{Read, Write};
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures_util::TryStreamExt;

use super::Import;
use super::cells::{self, Column, Row, Sheet};
use super::outcome::{Outcome, Progress};
use crate::cli::output::{Printable, count, plain_text, require_absent, say};
use crate::config::Snapshot;
use crate::group::amend::{self, Amendment, Membership, Setting};
use crate::group::id::IdError;
use crate::group::summary::{Member, Summary};
use crate::group::{Address, Checks, Group, GroupId, HomePath, Identity, WrittenId, rights, value};
use crate::store::{Change, Document, Item, Record, Scratch, Select, Store, StoreError};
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
    require_absent(file)?;
    let (mut items, mut groups) = (store.location().scan(Select::Groups).await?, Scratch::new()?);
    let (mut temporary, mut is_ascii) = (0, true);
    while let Some(item) = items.try_next().await? {
        match item {
            Item::Record(Record::Document(document), _)
                if document.group.regrouping().temporary.is_none() =>
            {
                let rows = rows_of(&document)?;
                is_ascii &= rows.iter().flatten().all(|cell| cell.is_ascii());
                groups.add(document.id().as_str(), &rows)?;
            }
            _ => temporary += 1,
        }
    }
    let failed = || format!("cannot write {}", file.display());
    let mut out = fs::File::create_new(file).with_context(failed)?;
    // Without the mark, Excel takes UTF-8 for its local code page.
    out.write_all(if is_ascii { "" } else { "\u{feff}" }.as_bytes()).with_context(failed)?;
    let mut writer = csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(out);
    let mut write = || {
        writer.write_record(Column::ALL.map(Column::header))?;
        for rows in groups.values() {
            rows?.iter().try_for_each(|row| writer.write_record(row))?;
        }
        anyhow::Ok(writer.flush()?)
    };
    // A sheet that is cut short would remove members if it were imported.
    write().inspect_err(|_| drop(fs::remove_file(file))).with_context(failed)?;
    if temporary > 0 {
        eprintln!("note: a sheet leaves out {}", count(temporary, "temporary group"));
    }
    say!("Exported {} to {}", count(groups.count(), "group"), file.display());
    Ok(())
}

/// A group without members has a row too.
fn rows_of(document: &Document) -> Result<Vec<[String; 6]>> {
    let Summary { display_name, members, .. } = Summary::of(&document.group)?;
    let (id, name) = (document.group.written_id().as_written(), display_name.as_deref().unwrap_or_default());
    let row = |member: Option<&Member>| {
        let priority = member
            .and_then(|member| member.priority)
            .map(|priority| priority.to_string())
            .unwrap_or_default();
        let (uri, member_name) =
            member.map(|it| (&*it.uri, it.display_name.as_deref().unwrap_or_default())).unwrap_or_default();
        [id, name, document.path.owner.as_str(), uri, member_name, &priority].map(cells::guarded)
    };
    Ok(members.iter().map(Some).chain(members.is_empty().then_some(None)).map(row).collect())
}

/// What the rows of one group say. Each fact comes with the number of its row.
struct Wanted {
    id: WrittenId,
    stored: Option<Record>,
    name: Option<(String, usize)>,
    owner: Option<(Identity, usize)>,
    members: Vec<Membership>,
    rows_of_members: HashMap<Identity, usize>,
}

pub async fn import(snapshot: &Snapshot, store: &Store, arguments: &Import) -> Result<()> {
    let file = arguments.dir.display();
    ensure!(
        !snapshot.home().is_fronted(),
        "upstream.holds_groups is set, and XCAP cannot change several groups all or nothing; use `group create` and `group add`"
    );
    let (sheet, rows) =
        Sheet::open(&arguments.dir, arguments.encoding.as_deref()).with_context(|| file.to_string())?;
    for note in &sheet.notes {
        eprintln!("note: {file}: {}", Printable(note));
    }
    let (mut by_group, mut faults) = (Scratch::new()?, Faults(Scratch::new()?));
    for row in rows {
        let row = row.with_context(|| format!("cannot read {file}"))?;
        let id = sheet.vet(&row).and_then(|()| {
            id_in::<WrittenId>(&sheet, &row, Column::Group)?
                .context("its Group is empty; fill that in on every row")
        });
        if let Some(id) = faults.of(row.number, id)? {
            by_group.add(id.id.as_str(), &(id.clone(), row))?;
        }
    }
    let total = by_group.count() + faults.0.count();
    ensure!(total > 0, "{file} has no row under its header");

    let (progress, mut outcome) = (Progress::new(by_group.count(), "row"), Outcome::new(store, arguments)?);
    let (mut rows, mut paths) = (by_group.values().peekable(), Paths { store, claimed: Scratch::new()? });
    let (mut groups, mut is_owner_idle) = (0, arguments.owner.is_some());
    while let Some((id, first)) = rows.next().transpose()? {
        let (stored, row, mut next) = (store.record(&id.id).await?, first.number, Some(first));
        let mut wanted = Wanted {
            id,
            stored,
            name: None,
            owner: None,
            members: Vec::new(),
            rows_of_members: HashMap::new(),
        };
        while let Some(row) = next {
            faults.of(row.number, take_row(&sheet, &row, &mut wanted))?;
            progress.advance();
            next = rows
                .next_if(|row| row.as_ref().is_ok_and(|(id, _)| id.id == wanted.id.id))
                .transpose()?
                .map(|(_, row)| row);
        }
        (groups, is_owner_idle) =
            (groups + 1, is_owner_idle && (wanted.owner.is_some() || wanted.stored.is_some()));
        let planned = wanted.plan(&sheet, &mut paths, snapshot, arguments.user().as_ref()).await;
        faults.of(row, planned)?.flatten().map_or(Ok(()), |change| outcome.add(change))?;
    }
    progress.finish();
    if is_owner_idle {
        eprintln!(
            "warning: --owner has no effect, as every group has an owner; to change one, edit the sheet or run `group move`"
        );
    }
    for fault in faults.0.values() {
        eprintln!("{file}: {}", Printable(&fault?));
    }
    ensure!(
        faults.0.count() == 0,
        "{} of {} cannot be imported, so nothing was",
        faults.0.count(),
        count(total, "row")
    );
    outcome.commit(snapshot, store, &count(groups, "group"), groups).await
}

/// The first fault of each bad row, in their order.
struct Faults(Scratch<String>);

impl Faults {
    /// Notes a failure as a row's fault, unless it is the store's.
    fn of<T>(&mut self, row: usize, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(cause) if !cause.is::<StoreError>() => {
                Ok(self.0.claim(&format!("{row:020}"), &format!("row {row}: {cause:#}")).map(|_| None)?)
            }
            other => other.map(Some),
        }
    }
}

fn take_row(sheet: &Sheet, row: &Row, wanted: &mut Wanted) -> Result<()> {
    let name_in = |column| sheet.cell(row, column).map(cells::one_line);
    let (name, member_name) =
        (name_in(Column::Name).filter(|name| !name.is_empty()), name_in(Column::MemberName));
    // XCAP takes the controls above ASCII, so an export may have them.
    for name in name.iter().chain(&member_name) {
        plain_text(&name.replace(|c| ('\u{7f}'..='\u{9f}').contains(&c), ""))
            .map_err(|cause| anyhow!(cause))?;
    }
    let most = if wanted
        .stored
        .as_ref()
        .and_then(Record::document)
        .is_some_and(|document| document.group.is_of_2016())
    {
        u16::MAX
    } else {
        255
    };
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
        bail!("{member} is in {} in row {earlier} too", wanted.id.id);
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

/// The paths that the import has given out.
struct Paths<'a> {
    store: &'a Store,
    claimed: Scratch<()>,
}

impl Paths<'_> {
    async fn claim(&mut self, owner: &Identity, id: &GroupId, usual: Option<&HomePath>) -> Result<HomePath> {
        for path in usual
            .map(|path| HomePath { owner: owner.clone(), ..path.clone() })
            .into_iter()
            .chain(HomePath::candidates(owner, id))
        {
            if self.claimed.claim(&path.selector(), &())?.is_none()
                && self.store.document(&Address::Home(path.clone())).await?.is_none()
            {
                return Ok(path);
            }
        }
        bail!("its owner has too many documents")
    }
}

impl Wanted {
    /// `None` if the group is like that already.
    async fn plan(
        self,
        sheet: &Sheet,
        paths: &mut Paths<'_>,
        snapshot: &Snapshot,
        default_owner: Option<&Identity>,
    ) -> Result<Option<Change>> {
        let (id, old) = (&self.id.id, self.stored.clone().and_then(Record::into_document));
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
        ensure!(old.is_some() || self.stored.is_none(), "{id} is reserved by a regroup; see `regroup list`");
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
            Some(old) => old.revised_at(paths.claim(owner, id, Some(&old.path)).await?, group),
            None => Document::new(paths.claim(owner, id, None).await?, group),
        };
        Ok(Some(Change::put(old.as_ref().map(Document::version), Record::Document(new))))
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
