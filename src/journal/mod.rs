//! Logs with one record a line: the access log, the audit log and the main log.
//!
//! The file is opened for each batch of lines, so it can be rotated by renaming it, with no signal.

mod queue;

use std::fmt::Write as _;
use std::fs::{self, OpenOptions};
use std::io::{self, Write as _};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use serde_json::Value;

pub use queue::{ACCESS, ALL, AUDIT, MainLog, flush};

use crate::format::clock::Timestamp;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    Text,
    Json,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Sink {
    Stdout,
    Stderr,
    File(Arc<Path>),
}

impl Format {
    /// A line with the time and these fields. Whatever the values hold, it is one line.
    pub fn line<'a>(self, fields: impl IntoIterator<Item = (&'a str, Value)>) -> String {
        let mut line = match self {
            Self::Text => Timestamp::now().to_string(),
            Self::Json => format!("{{\"time\":\"{}\"", Timestamp::now()),
        };
        let is_plain = |text: &str| {
            !text.is_empty()
                && text.bytes().all(|byte| byte.is_ascii_graphic() && !matches!(byte, b'"' | b'='))
        };
        for (name, value) in fields {
            let _ = match (self, value) {
                (Self::Json, value) => write!(line, ",\"{name}\":{value}"),
                (Self::Text, Value::Null) => write!(line, " {name}=-"),
                (Self::Text, Value::String(text)) if is_plain(&text) => write!(line, " {name}={text}"),
                (Self::Text, value) => write!(line, " {name}={value}"),
            };
        }
        line + if self == Self::Json { "}\n" } else { "\n" }
    }
}

impl Sink {
    fn write(&self, lines: &[u8]) -> io::Result<()> {
        let path = match self {
            Self::Stdout => return io::stdout().lock().write_all(lines),
            Self::Stderr => return io::stderr().lock().write_all(lines),
            Self::File(path) => path,
        };
        let open = || OpenOptions::new().append(true).create(true).mode(0o640).open(path);
        open()
            .or_else(|_| fs::create_dir_all(path.parent().unwrap_or(path)).and_then(|()| open()))?
            .write_all(lines)
    }
}
