//! Output for people, for pipes and to files.

use std::fmt;

use anyhow::{Result, ensure};

/// Like `println!`, but a closed pipe is an error and not a panic.
macro_rules! say {
    ($($argument:tt)*) => {
        std::io::Write::write_all(&mut std::io::stdout(), (format!($($argument)*) + "\n").as_bytes())?
    };
}
pub(super) use say;

/// Somebody's text on a terminal, where a control character would be a command.
pub struct Printable<'a>(pub &'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.bytes().all(|byte| (b' '..=b'~').contains(&byte)) {
            return f.pad(self.0);
        }
        let shown = |c: char| {
            if c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
                c.escape_default().to_string()
            } else {
                c.to_string()
            }
        };
        f.pad(&self.0.chars().map(shown).collect::<String>())
    }
}

/// Prints rows in aligned columns, under a heading.
pub fn print_table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let rows: Vec<_> = rows.into_iter().collect();
    print_long_table(heading, || rows.iter().cloned().map(Ok))
}

/// Likewise, for rows that are not in memory. It goes through them twice.
pub fn print_long_table<const N: usize, R: Iterator<Item = Result<[String; N]>>>(
    heading: [&str; N],
    rows: impl Fn() -> R,
) -> Result<()> {
    let rows = || {
        std::iter::once(Ok(heading.map(Into::into)))
            .chain(rows())
            .map(|row| anyhow::Ok(row?.map(|cell| Printable(&cell).to_string())))
    };
    let mut widths = [0; N];
    for row in rows() {
        widths.iter_mut().zip(row?).for_each(|(width, cell)| *width = cell.chars().count().clamp(*width, 80));
    }
    for row in rows() {
        let cells: Vec<String> =
            row?.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        say!("{}", cells.join("  ").trim_end());
    }
    Ok(())
}

/// Prints a JSON array of values that are not in memory, and are written already.
pub fn print_long_array(values: impl Iterator<Item = Result<String>>) -> Result<()> {
    let mut values = values.peekable();
    say!("[");
    while let Some(value) = values.next() {
        let comma = if values.peek().is_some() { "," } else { "" };
        say!("  {}{comma}", value?.replace('\n', "\n  "));
    }
    say!("]");
    Ok(())
}

/// Asks a question, unless `--yes` has answered it, and fails unless the answer is yes.
pub fn confirm(is_answered: bool, question: &str) -> Result<()> {
    if is_answered {
        return Ok(());
    }
    eprint!("{question} [y/N] ");
    let mut answer = String::new();
    ensure!(
        std::io::stdin().read_line(&mut answer)? > 0,
        "nobody answered, so nothing was changed; in a script, add --yes"
    );
    ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "nothing was changed");
    Ok(())
}

/// A name as it is typed, which must be one line that XML can hold.
pub fn plain_text(text: &str) -> Result<String, String> {
    match text.trim().chars().find(|c| c.is_control() || ['\u{fffe}', '\u{ffff}'].contains(c)) {
        Some(c) => Err(format!("a name cannot have the control character {}", c.escape_default())),
        None => Ok(text.trim().into()),
    }
}

/// A number with its noun, as in "1 group" and "2 groups".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A path as one word of a shell command.
pub fn shell_word(path: &std::path::Path) -> String {
    let text = path.to_string_lossy();
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    if is_plain { text.into_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

pub fn require_absent(file: &std::path::Path) -> anyhow::Result<()> {
    let is_absent = file.symlink_metadata().is_err();
    anyhow::ensure!(is_absent, "{} already exists, and nothing is ever overwritten", file.display());
    Ok(())
}
