//! CSV as spreadsheets save it and people type it: from bytes to the rows under a header.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::{Deserialize, Serialize};

use crate::xcap::xml::Excerpt;

const SEPARATORS: [u8; 4] = *b",;\t|";
/// So many rows may stand above the header.
const TITLE_ROWS: usize = 50;
const ROW_BYTES: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Column {
    Group,
    Name,
    Owner,
    Member,
    MemberName,
    Priority,
}

#[derive(Serialize, Deserialize)]
pub struct Row {
    /// As a spreadsheet numbers it.
    pub number: usize,
    cells: Vec<String>,
    /// Whether a quotation mark in it closes no cell, or is never closed.
    has_stray_quote: bool,
}

pub struct Sheet {
    /// What each cell of the header stands for.
    columns: Vec<Option<Column>>,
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
    /// Its header, and its rows one at a time. `legacy` names the encoding of a file that is not in Unicode.
    pub fn open(
        file: &Path,
        legacy: Option<&str>,
    ) -> Result<(Self, impl Iterator<Item = io::Result<Row>> + use<>)> {
        let (encoding, note) = encoding_of(file, legacy)?;
        let mut candidates = Vec::new();
        for separator in SEPARATORS {
            let top = Rows::of(file, encoding, separator)?.take(TITLE_ROWS).map_while(Result::ok);
            candidates.extend(top.map(|row| (separator, row.columns(), row)));
        }
        // A title may have a cell that says "Group" too, so the row with the most headers wins.
        let headers = candidates.into_iter().filter(|(_, columns, _)| columns.contains(&Some(Column::Group)));
        let (separator, columns, header) = headers
            .min_by_key(|(_, columns, row)| (std::cmp::Reverse(columns.iter().flatten().count()), row.number))
            .context("no row has the header Group; the headers are Group, Name, Owner, Member, Member name and Priority")?;
        if let Some(twice) = Column::ALL
            .into_iter()
            .find(|column| columns.iter().filter(|found| **found == Some(*column)).count() > 1)
        {
            bail!("row {}: two columns are headed {}", header.number, twice.header());
        }
        let unknown =
            header.cells.iter().zip(&columns).filter(|(cell, column)| !cell.is_empty() && column.is_none());
        let notes = note
            .into_iter()
            .chain(unknown.map(|(cell, _)| format!("the column {} is not used", Excerpt(cell))))
            .collect();
        let (start, repeated) = (header.number, columns.clone());
        let is_data = move |row: &Row| {
            row.number > start && row.cells.iter().any(|cell| !cell.is_empty()) && row.columns() != repeated
        };
        let rows =
            Rows::of(file, encoding, separator)?.filter(move |row| row.as_ref().map_or(true, &is_data));
        let width = header.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1);
        Ok((Self { columns: columns.into_iter().take(width).collect(), notes }, rows))
    }

    pub fn has(&self, column: Column) -> bool {
        self.columns.contains(&Some(column))
    }

    /// `None` if there is no such column.
    pub fn cell<'r>(&self, row: &'r Row, column: Column) -> Option<&'r str> {
        let index = self.columns.iter().position(|found| *found == Some(column))?;
        Some(row.cells.get(index).map_or("", |cell| unguarded(cell)))
    }

    /// Refuses a row whose cells may not be under the headers that were meant.
    pub fn vet(&self, row: &Row) -> Result<()> {
        ensure!(
            !row.has_stray_quote,
            "a quotation mark in it is not closed at the end of its cell; inside a quoted cell, write it twice"
        );
        ensure!(
            !row.cells.iter().any(|cell| cell.contains('\u{fffd}')),
            "it has bytes that are not valid in the file's encoding; save the file as UTF-8"
        );
        ensure!(
            row.cells.iter().skip(self.columns.len()).all(String::is_empty),
            "it has more cells than the header; put a name that has a separator in it in quotation marks"
        );
        let member = self.columns.iter().position(|column| *column == Some(Column::Member));
        ensure!(
            member.is_none_or(|index| index < row.cells.len()),
            "it ends before its Member, as if the file were cut short"
        );
        Ok(())
    }
}

impl Row {
    fn columns(&self) -> Vec<Option<Column>> {
        self.cells.iter().map(|cell| Column::named(cell)).collect()
    }
}

/// With a note if it is a guess.
fn encoding_of(file: &Path, legacy: Option<&str>) -> Result<(&'static Encoding, Option<String>)> {
    let named = legacy.map(|name| {
        Encoding::for_label_no_replacement(name.as_bytes())
            .with_context(|| format!("the encoding {name:?} is unknown"))
    });
    let (named, mut reader) = (named.transpose()?, BufReader::new(File::open(file)?));
    let head = reader.fill_buf()?;
    let is_workbook = head.starts_with(b"PK\x03\x04") || head.starts_with(b"\xd0\xcf\x11\xe0");
    ensure!(!is_workbook, "it is a workbook; in your spreadsheet program, save it as CSV");
    if let Some((encoding, _)) = crate::format::text::detect(head) {
        return Ok((encoding, None));
    }
    let mut word = Vec::new();
    for byte in reader.bytes().chain([Ok(b' ')]) {
        let byte = byte?;
        if byte > b' ' && !SEPARATORS.contains(&byte) {
            word.push(byte);
        } else if str::from_utf8(&word).is_ok() {
            word.clear();
        } else {
            let note = format!(
                "it is not UTF-8, so it is read as windows-1252; if {} is wrong, name the encoding with --encoding",
                Excerpt(&WINDOWS_1252.decode(&word).0)
            );
            return Ok((named.unwrap_or(WINDOWS_1252), named.is_none().then_some(note)));
        }
    }
    Ok((UTF_8, None))
}

/// The rows of a file. The usual readers pass over empty lines, which a spreadsheet counts, and over a stray
/// quotation mark, which joins two rows and so drops a member.
struct Rows {
    text: std::iter::Peekable<io::Bytes<BufReader<Box<dyn Read>>>>,
    separator: u8,
    number: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Quote {
    None,
    Open,
    Closed,
}

impl Rows {
    fn of(file: &Path, encoding: &'static Encoding, separator: u8) -> io::Result<Self> {
        let decoded: Box<dyn Read> =
            Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(File::open(file)?));
        Ok(Self { text: BufReader::new(decoded).bytes().peekable(), separator, number: 0 })
    }

    fn take_if(&mut self, wanted: u8) -> bool {
        self.text.next_if(|byte| byte.as_ref().is_ok_and(|byte| *byte == wanted)).is_some()
    }

    /// Reads the next cell into a row, and says whether that row goes on.
    fn cell(&mut self, row: &mut Row) -> io::Result<bool> {
        let trimmed = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim_matches(is_blank).to_owned();
        let (mut cell, mut after, mut quote) = (Vec::new(), Vec::new(), Quote::None);
        let goes_on = loop {
            let Some(byte) = self.text.next().transpose()?.filter(|_| cell.len() + after.len() < ROW_BYTES)
            else {
                break false;
            };
            match (byte, quote) {
                (b'"', Quote::Open) if !self.take_if(b'"') => quote = Quote::Closed,
                (_, Quote::Open) => cell.push(byte),
                (b'\r', _) => {
                    self.take_if(b'\n');
                    break false;
                }
                (b'\n', _) => break false,
                _ if byte == self.separator => break true,
                (b'"', Quote::None) if trimmed(&cell).is_empty() => quote = Quote::Open,
                (_, Quote::None) => cell.push(byte),
                (_, Quote::Closed) => after.push(byte),
            }
        };
        let cell = trimmed(&cell);
        let has_row_inside = cell
            .split(['\r', '\n'])
            .skip(1)
            .any(|line| line.contains(char::from(self.separator)) && line.contains(':'));
        row.has_stray_quote |= quote == Quote::Open || has_row_inside || !trimmed(&after).is_empty();
        row.cells.push(cell);
        Ok(goes_on)
    }
}

impl Iterator for Rows {
    type Item = io::Result<Row>;

    fn next(&mut self) -> Option<io::Result<Row>> {
        self.text.peek()?;
        self.number += 1;
        let mut row = Row { number: self.number, cells: Vec::new(), has_stray_quote: false };
        loop {
            match self.cell(&mut row) {
                Ok(true) => {}
                outcome => return Some(outcome.map(|_| row)),
            }
        }
    }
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
