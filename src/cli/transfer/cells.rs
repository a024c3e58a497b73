//! CSV as spreadsheets save it and people type it: from bytes to the rows under a header.

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs::{Encoding, WINDOWS_1252};

use crate::xcap::xml::Excerpt;

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
/// So many rows may stand above the header.
const TITLE_ROWS: usize = 50;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Column {
    Group,
    Name,
    Owner,
    Member,
    MemberName,
    Priority,
}

pub struct Row {
    /// As a spreadsheet numbers it.
    pub number: usize,
    cells: Vec<String>,
}

pub struct Sheet {
    /// What each cell of the header stands for.
    columns: Vec<Option<Column>>,
    pub rows: Vec<Row>,
    /// What the reader should know about how it was read.
    pub notes: Vec<String>,
}

impl Column {
    pub const ALL: [Self; 6] =
        [Self::Group, Self::Name, Self::Owner, Self::Member, Self::MemberName, Self::Priority];

    pub fn header(self) -> &'static str {
        match self {
            Self::Group => "Group",
            Self::Name => "Name",
            Self::Owner => "Owner",
            Self::Member => "Member",
            Self::MemberName => "Member name",
            Self::Priority => "Priority",
        }
    }

    fn named(cell: &str) -> Option<Self> {
        let letters: String =
            cell.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect();
        Some(match letters.as_str() {
            "group" | "groupid" => Self::Group,
            "name" | "groupname" => Self::Name,
            "owner" => Self::Owner,
            "member" | "memberid" => Self::Member,
            "membername" => Self::MemberName,
            "priority" | "memberpriority" => Self::Priority,
            _ => return None,
        })
    }
}

impl Sheet {
    /// `legacy` names the encoding of a file that is not in Unicode.
    pub fn read(bytes: &[u8], legacy: Option<&str>) -> Result<Self> {
        let is_workbook = bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0");
        ensure!(!is_workbook, "it is a workbook; in your spreadsheet program, save it as CSV");
        let (text, note) = decode(bytes, legacy)?;
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        // A title may have a cell that says "Group" too, so the row with the most headers wins.
        let headers = SEPARATORS.iter().flat_map(|separator| {
            let rows = rows(&tidied(&text, *separator).0, *separator).take(TITLE_ROWS).collect::<Vec<_>>();
            rows.into_iter().map(|row| (*separator, row.columns(), row))
        });
        let headers = headers.filter(|(_, columns, _)| columns.contains(&Some(Column::Group)));
        let (separator, columns, header) = headers
            .min_by_key(|(_, columns, row)| (std::cmp::Reverse(columns.iter().flatten().count()), row.number))
            .context("no row has the header Group; the headers are Group, Name, Owner, Member, Member name and Priority")?;
        if let Some(twice) = Column::ALL
            .into_iter()
            .find(|column| columns.iter().filter(|found| **found == Some(*column)).count() > 1)
        {
            bail!("row {}: two columns are headed {}", header.number, twice.header());
        }
        let (text, is_cut_short) = tidied(&text, separator);
        let is_data = |row: &Row| {
            row.number > header.number
                && row.cells.iter().any(|cell| !cell.is_empty())
                && row.columns() != columns
        };
        let rows: Vec<_> = rows(&text, separator).filter(is_data).collect();
        ensure!(
            !is_cut_short,
            "row {}: a quotation mark is opened and never closed",
            rows.last().map_or(header.number, |row| row.number)
        );
        let unknown =
            header.cells.iter().zip(&columns).filter(|(cell, column)| !cell.is_empty() && column.is_none());
        let notes = note
            .into_iter()
            .chain(unknown.map(|(cell, _)| format!("the column {} is not used", Excerpt(cell))))
            .collect();
        Ok(Self { columns, rows, notes })
    }

    pub fn has(&self, column: Column) -> bool {
        self.columns.contains(&Some(column))
    }

    /// `None` if there is no such column.
    pub fn cell<'r>(&self, row: &'r Row, column: Column) -> Option<&'r str> {
        let index = self.columns.iter().position(|found| *found == Some(column))?;
        Some(row.cells.get(index).map_or("", |cell| unguarded(cell)))
    }

    /// Whether a row has text beyond the header, as when a name has a separator in it.
    pub fn overflows(&self, row: &Row) -> bool {
        row.cells.iter().skip(self.columns.len()).any(|cell| !cell.is_empty())
    }
}

impl Row {
    fn columns(&self) -> Vec<Option<Column>> {
        self.cells.iter().map(|cell| Column::named(cell)).collect()
    }
}

fn decode(bytes: &[u8], legacy: Option<&str>) -> Result<(String, Option<String>)> {
    let named = legacy.map(|name| {
        Encoding::for_label_no_replacement(name.as_bytes())
            .with_context(|| format!("the encoding {name:?} is unknown"))
    });
    let is_unicode = Encoding::for_bom(bytes).is_some() || bytes.contains(&0);
    match (crate::text::decode(bytes), named.transpose()?) {
        (Ok(text), None) => Ok((text, None)),
        (decoded, _) if is_unicode => Ok((decoded.map_err(|cause| anyhow!(cause))?, None)),
        (_, named) => {
            let encoding = named.unwrap_or(WINDOWS_1252);
            let text = crate::text::decode_as(encoding, bytes).map_err(|cause| anyhow!(cause))?;
            let sample = text
                .split(|c: char| SEPARATORS.contains(&c) || c.is_control())
                .find(|cell| !cell.is_ascii())
                .unwrap_or_default();
            let note = format!(
                "it is not UTF-8, so it is read as windows-1252; if {} is wrong, name the encoding with --encoding",
                Excerpt(sample)
            );
            Ok((text, named.is_none().then_some(note)))
        }
    }
}

/// The text without the spaces that people type before a quoted cell, and whether it ends inside one.
fn tidied(text: &str, separator: char) -> (String, bool) {
    let (mut result, mut blank_from, mut is_quoted) = (String::with_capacity(text.len()), Some(0), false);
    let mut chars = text.chars().peekable();
    while let Some(c) = chars.next() {
        match (c, is_quoted) {
            ('"', true) if chars.next_if_eq(&'"').is_some() => result.push('"'),
            ('"', true) => is_quoted = false,
            ('"', false) if let Some(start) = blank_from.take() => {
                result.truncate(start);
                is_quoted = true;
            }
            (_, false) if c == separator || c == '\n' => blank_from = Some(result.len() + 1),
            (_, false) if !c.is_whitespace() => blank_from = None,
            _ => {}
        }
        result.push(c);
    }
    (result, is_quoted)
}

fn rows(text: &str, separator: char) -> impl Iterator<Item = Row> {
    let mut reader = csv::ReaderBuilder::new();
    reader.has_headers(false).flexible(true).delimiter(separator.try_into().unwrap_or(b','));
    let mut number = 0;
    reader.from_reader(text.as_bytes()).into_records().map_while(Result::ok).map(move |record| {
        // The reader passes over empty lines, which a spreadsheet counts.
        let start =
            record.position().and_then(|position| usize::try_from(position.byte()).ok()).unwrap_or_default();
        number += 1 + text.bytes().skip(start).take_while(|byte| *byte == b'\n').count();
        Row { number, cells: record.iter().map(|cell| cell.trim_matches(is_blank).into()).collect() }
    })
}

fn is_blank(c: char) -> bool {
    c.is_whitespace() || ['\u{200b}', '\u{feff}', '\u{1a}'].contains(&c)
}

/// A text on one line, as it comes back from a spreadsheet.
pub fn one_line(text: &str) -> String {
    text.trim_matches(is_blank).split_ascii_whitespace().collect::<Vec<_>>().join(" ")
}

fn would_run(text: &str) -> bool {
    text.trim_start_matches('\'').starts_with(['=', '+', '-', '@'])
}

/// A cell that a spreadsheet takes as text. An apostrophe says so.
pub fn guarded(text: &str) -> String {
    let text = one_line(text);
    if would_run(&text) { format!("'{text}") } else { text }
}

fn unguarded(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|rest| would_run(rest)).unwrap_or(cell)
}
