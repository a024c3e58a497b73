//! The simple types of XML Schema that group documents use.

use std::fmt;
use std::time::SystemTime;

use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::xcap::xml;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Value {
    String,
    Boolean,
    Integer {
        min: u64,
        max: Option<u64>,
    },
    /// One name with a different range in each generation.
    UserPriority,
    Duration,
    DateTime,
    Hex,
    Name,
}

pub const BYTE: Value = Value::Integer { min: 0, max: Some(255) };
pub const SHORT: Value = Value::Integer { min: 0, max: Some(65_535) };
pub const INT: Value = Value::Integer { min: 0, max: Some(4_294_967_295) };
pub const COORDINATE: Value = Value::Integer { min: 0, max: Some(16_777_215) };
pub const NATURAL: Value = Value::Integer { min: 0, max: None };
pub const POSITIVE: Value = Value::Integer { min: 1, max: None };

impl Value {
    /// Whether trimmed text is a value of this type.
    pub fn accepts(self, text: &str) -> bool {
        match self {
            Self::String => true,
            Self::Boolean => boolean(text).is_some(),
            Self::Integer { min, max } => {
                integer(text).is_some_and(|value| value >= min && max.is_none_or(|max| value <= max))
            }
            Self::UserPriority => BYTE.accepts(text),
            Self::Duration => is_duration(text),
            Self::DateTime => date_time(text).is_some(),
            Self::Hex => text.len().is_multiple_of(2) && text.bytes().all(|byte| byte.is_ascii_hexdigit()),
            Self::Name => xml::is_ncname(text),
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::String => f.write_str("text"),
            Self::Boolean => f.write_str("true or false"),
            Self::Integer { min, max: Some(max) } => write!(f, "an integer from {min} to {max}"),
            Self::Integer { min, max: None } => write!(f, "an integer of {min} or more"),
            Self::UserPriority => BYTE.fmt(f),
            Self::Duration => f.write_str("a duration such as PT30S"),
            Self::DateTime => f.write_str("a time such as 2030-01-31T12:00:00Z"),
            Self::Hex => f.write_str("pairs of hexadecimal digits"),
            Self::Name => f.write_str("an XML name"),
        }
    }
}

pub fn boolean(text: &str) -> Option<bool> {
    match text {
        "true" | "1" => Some(true),
        "false" | "0" => Some(false),
        _ => None,
    }
}

/// A non-negative integer. One too large to hold reads as the largest.
pub fn integer(text: &str) -> Option<u64> {
    let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
    let value = is_digits(digits).then(|| digits.parse().unwrap_or(u64::MAX))?;
    (value == 0 || !text.starts_with('-')).then_some(value)
}

/// An `xs:dateTime`. One without a zone is taken as UTC.
pub fn date_time(text: &str) -> Option<SystemTime> {
    let parse = |text: &str| OffsetDateTime::parse(text, &Rfc3339).ok();
    parse(text).or_else(|| parse(&format!("{text}Z"))).filter(|_| text.contains('T')).map(SystemTime::from)
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_duration(text: &str) -> bool {
    let in_order = |mut rest: &str, units: [char; 3]| {
        for unit in units {
            let Some((number, after)) = rest.split_once(unit) else { continue };
            let fraction = number.split_once('.').filter(|_| unit == 'S');
            if !fraction.map_or(is_digits(number), |(whole, part)| is_digits(whole) && is_digits(part)) {
                return false;
            }
            rest = after;
        }
        rest.is_empty()
    };
    let Some(fields) = text.strip_prefix('-').unwrap_or(text).strip_prefix('P') else { return false };
    let (date, time) = fields.split_once('T').unwrap_or((fields, ""));
    !fields.is_empty()
        && !fields.ends_with('T')
        && in_order(date, ['Y', 'M', 'D'])
        && in_order(time, ['H', 'M', 'S'])
}
