//! Reading TOML tables key by key, noting every mistake with its line instead of stopping at one.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::setting::Setting;
use super::{Problem, Problems, Sources};
use crate::group::{Pattern, PatternSet};

/// What one load has read and found.
#[derive(Default)]
pub struct Reader {
    sources: RefCell<Sources>,
    problems: RefCell<Vec<Problem>>,
}

struct File<'a> {
    reader: &'a Reader,
    path: Arc<Path>,
    line_starts: Vec<usize>,
}

/// When it is dropped, every key that nobody asked for is reported as unknown.
pub struct Table<'a> {
    file: &'a File<'a>,
    /// Its name and a dot, or nothing at the top of a file.
    prefix: String,
    entries: &'a DeTable<'a>,
    offset: usize,
    known: RefCell<Vec<&'static str>>,
    is_refused: Cell<bool>,
}

impl Reader {
    /// Parses a TOML file and hands its top table to `read`.
    pub fn file<T>(&self, path: &Path, read: impl FnOnce(&Table<'_>) -> Option<T>) -> Option<T> {
        let bytes = self.sources.borrow_mut().read(path).map_err(|error| format!("cannot read it: {error}"));
        let text = bytes
            .and_then(|bytes| crate::format::text::decode(&bytes))
            .map_err(|cause| self.report(path, None, false, cause))
            .ok()?;
        let line_starts = text.match_indices('\n').map(|(offset, _)| offset + 1).collect();
        let file = File { reader: self, path: path.into(), line_starts };

        let (top, errors) = DeTable::parse_recoverable(&text);
        let mut errors: Vec<_> = errors
            .iter()
            .map(|error| (error.span().map(|span| file.line(span.start)), error.message()))
            .collect();
        errors.sort_by_key(|(line, _)| *line);
        errors.dedup_by_key(|(line, _)| *line);
        for (line, message) in &errors {
            let source = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
            let advice = source.chars().find_map(|c| Some((c, crate::format::text::typographic(c)?.0))).map(
                |(c, name)| {
                    format!(
                        "; the line has {name} (U+{:04X}), as text from an e-mail does, so type it again",
                        u32::from(c)
                    )
                },
            );
            self.report(path, *line, false, format!("invalid TOML: {message}{}", advice.unwrap_or_default()));
        }
        // What is read past broken syntax would be reported as further, imagined mistakes.
        errors.is_empty().then(|| read(&Table::new(&file, String::new(), top.get_ref(), 0)))?
    }

    pub fn list(&self, folder: &Path, extension: &'static str) -> std::io::Result<Vec<PathBuf>> {
        self.sources.borrow_mut().list(folder, extension)
    }

    pub fn finish(self) -> (Sources, Problems) {
        let mut problems = self.problems.into_inner();
        problems.sort();
        problems.dedup();
        (self.sources.into_inner(), Problems(problems))
    }

    fn report(&self, file: &Path, line: Option<usize>, is_warning: bool, message: String) {
        self.problems.borrow_mut().push(Problem { file: file.to_owned(), line, is_warning, message });
    }
}

impl File<'_> {
    fn line(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|start| *start <= offset) + 1
    }
}

impl<'a> Table<'a> {
    fn new(file: &'a File<'a>, prefix: String, entries: &'a DeTable<'a>, offset: usize) -> Self {
        Self { file, prefix, entries, offset, known: RefCell::default(), is_refused: Cell::new(false) }
    }

    pub fn reader(&self) -> &Reader {
        self.file.reader
    }

    pub fn file_path(&self) -> &Arc<Path> {
        &self.file.path
    }

    pub fn has(&self, key: &'static str) -> bool {
        self.value(key).is_some()
    }

    /// Refuses this table at `key`, and passes over its other keys.
    #[cfg(not(feature = "cli"))]
    pub fn lacks_feature(&self, key: &'static str, feature: &str) {
        self.error(key, format_args!("this program is built without xcap-gateway's feature {feature:?}"));
        self.is_refused.set(true);
    }

    /// Reports `key` if it is absent. Returns it, so that it can be read in the same expression.
    pub fn require(&self, key: &'static str) -> &'static str {
        if !self.has(key) {
            self.error(key, "it is required");
        }
        key
    }

    pub fn get<T: Setting>(&self, key: &'static str) -> Option<T> {
        T::read(self.value(key)?.get_ref()).map_err(|cause| self.error(key, cause)).ok()
    }

    pub fn required<T: Setting>(&self, key: &'static str) -> Option<T> {
        self.get(self.require(key))
    }

    /// Overwrites a default, if the key is there.
    pub fn update<T: Setting>(&self, key: &'static str, value: &mut T) {
        if let Some(configured) = self.get(key) {
            *value = configured;
        }
    }

    /// The value that one of a few words stands for.
    pub fn choice<T: Copy>(&self, key: &'static str, choices: &[(&str, T)]) -> Option<T> {
        let word: String = self.get(key)?;
        let chosen = choices.iter().find(|(name, _)| *name == word).map(|(_, value)| *value);
        if chosen.is_none() {
            let names: Vec<_> = choices.iter().map(|(name, _)| format!("{name:?}")).collect();
            self.error(key, format_args!("expected {}, found {word:?}", names.join(" or ")));
        }
        chosen
    }

    /// The good items of a list, each with its line. One value counts as a list of one.
    pub fn located<T: Setting>(&self, key: &'static str) -> Vec<(T, usize)> {
        let read = |item: &Spanned<DeValue<'_>>| {
            let line = self.file.line(item.span().start);
            T::read(item.get_ref())
                .map(|value| (value, line))
                .map_err(|cause| self.error_at(line, key, cause))
                .ok()
        };
        self.items(key).iter().filter_map(read).collect()
    }

    pub fn list<T: Setting>(&self, key: &'static str) -> Vec<T> {
        self.located(key).into_iter().map(|(value, _)| value).collect()
    }

    /// A list that is required and cannot be empty.
    pub fn some<T: Setting>(&self, key: &'static str) -> Vec<T> {
        if self.has(self.require(key)) && self.items(key).is_empty() {
            self.error(key, "the list cannot be empty");
        }
        self.list(key)
    }

    pub fn patterns(&self, key: &'static str) -> PatternSet {
        self.list::<Pattern>(key).into_iter().collect()
    }

    pub fn table(&self, key: &'static str) -> Option<Table<'a>> {
        self.as_table(key, self.value(key)?, "[", "]")
    }

    pub fn tables(&self, key: &'static str) -> Vec<Table<'a>> {
        self.items(key).iter().filter_map(|item| self.as_table(key, item, "[[", "]]")).collect()
    }

    /// A path, taken as relative to the file that names it.
    pub fn path(&self, key: &'static str) -> Option<PathBuf> {
        Some(self.resolve(&self.get::<String>(key)?))
    }

    pub fn resolve(&self, path: &str) -> PathBuf {
        self.file.path.parent().unwrap_or(Path::new("")).join(path)
    }

    /// Reads the file that `key` names.
    pub fn binary_file<T>(
        &self,
        key: &'static str,
        parse: impl FnOnce(&[u8]) -> Result<T, String>,
    ) -> Option<T> {
        self.file_at(key, &self.path(key)?, parse)
    }

    /// Reads a file whose name is a part of the value of `key`.
    pub fn file_at<T>(
        &self,
        key: &'static str,
        path: &Path,
        parse: impl FnOnce(&[u8]) -> Result<T, String>,
    ) -> Option<T> {
        let bytes =
            self.reader().sources.borrow_mut().read(path).map_err(|error| format!("cannot read it: {error}"));
        bytes
            .and_then(|bytes| parse(&bytes))
            .map_err(|cause| self.error(key, format_args!("{}: {cause}", path.display())))
            .ok()
    }

    pub fn text_file<T>(
        &self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        self.binary_file(key, |bytes| parse(&crate::format::text::decode(bytes)?))
    }

    pub fn error(&self, key: &'static str, cause: impl Display) {
        self.error_at(self.line_of(key), key, cause);
    }

    pub fn error_at(&self, line: usize, key: &str, cause: impl Display) {
        self.reader().report(&self.file.path, Some(line), false, format!("{}{key}: {cause}", self.prefix));
    }

    pub fn warn(&self, key: &'static str, risk: impl Display) {
        self.reader().report(
            &self.file.path,
            Some(self.line_of(key)),
            true,
            format!("{}{key}: {risk}", self.prefix),
        );
    }

    /// Warns of those of `keys` that are set, as they have no effect `when` this is so.
    pub fn warn_if_set(&self, keys: &[&'static str], when: &str) {
        for key in keys.iter().filter(|key| self.has(key)) {
            self.warn(key, format_args!("it has no effect {when}"));
        }
    }

    fn line_of(&self, key: &'static str) -> usize {
        self.file.line(self.value(key).map_or(self.offset, |value| value.span().start))
    }

    fn value(&self, key: &'static str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.known.borrow_mut().push(key);
        self.entries.get(key)
    }

    fn items(&self, key: &'static str) -> &'a [Spanned<DeValue<'a>>] {
        self.value(key).map_or(&[], |value| {
            value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| items)
        })
    }

    fn as_table(
        &self,
        key: &'static str,
        value: &'a Spanned<DeValue<'a>>,
        open: &str,
        close: &str,
    ) -> Option<Table<'a>> {
        let entries = value.get_ref().as_table();
        if entries.is_none() {
            self.error(key, format_args!("expected a table, written {open}{key}{close}"));
        }
        Some(Table::new(self.file, format!("{key}."), entries?, value.span().start))
    }
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        let known = self.known.take();
        for key in self
            .entries
            .keys()
            .filter(|key| !self.is_refused.get() && !known.contains(&key.get_ref().as_ref()))
        {
            let similarity = |candidate: &str| strsim::jaro(candidate, key.get_ref());
            let closest = known
                .iter()
                .filter(|candidate| similarity(candidate) > 0.8)
                .max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
            let hint = closest.map(|name| format!("; did you mean {name}?")).unwrap_or_default();
            self.error_at(
                self.file.line(key.span().start),
                &key.get_ref().escape_debug().to_string(),
                format_args!("unknown key{hint}"),
            );
        }
    }
}
