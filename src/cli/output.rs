//! Printing for people and for pipes.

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
    let rows: Vec<[String; N]> = std::iter::once(heading.map(Into::into))
        .chain(rows)
        .map(|row| row.map(|cell| Printable(&cell).to_string()))
        .collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count().min(80))
            .max()
            .unwrap_or(0)
    });
    for row in &rows {
        let cells: Vec<String> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        say!("{}", cells.join("  ").trim_end());
    }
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
