//! The headers of a message, and the grammar that their values share (RFC 3261 sections 7.3 and 25.1).

use std::borrow::Cow;
use std::time::Duration;

use crate::mcptt::warning;

const COMPACT_FORMS: [(&str, &str); 9] = [
    ("c", "Content-Type"),
    ("e", "Content-Encoding"),
    ("f", "From"),
    ("i", "Call-ID"),
    ("l", "Content-Length"),
    ("m", "Contact"),
    ("o", "Event"),
    ("t", "To"),
    ("v", "Via"),
];

#[derive(Debug, Clone, Default)]
pub struct Headers(Vec<Header>);

#[derive(Debug, Clone)]
struct Header {
    name: Cow<'static, str>,
    text: String,
    /// The bytes that came, if they are not UTF-8. The text then reads them as Latin-1.
    raw: Option<Box<[u8]>>,
}

/// One value of a header: a word or an address, and its parameters.
#[derive(Debug, Clone, Copy)]
pub struct Value<'a>(pub &'a str);

impl Headers {
    /// Adds a header as it came, with its lines joined.
    pub(super) fn receive(&mut self, name: &str, value: &[u8]) {
        let long = COMPACT_FORMS.iter().find(|(short, _)| name.eq_ignore_ascii_case(short));
        let name = long.map_or_else(|| name.to_owned().into(), |(_, long)| (*long).into());
        let blanked = value.iter().map(|byte| if byte.is_ascii_control() { b' ' } else { *byte });
        self.0.push(match String::from_utf8(blanked.collect::<Vec<_>>().trim_ascii().to_vec()) {
            Ok(text) => Header { name, text, raw: None },
            Err(error) => {
                let text = error.as_bytes().iter().copied().map(char::from).collect();
                Header { name, text, raw: Some(error.into_bytes().into()) }
            }
        });
    }

    pub fn with(mut self, name: &'static str, text: impl Into<String>) -> Self {
        self.add(name, text);
        self
    }

    pub fn add(&mut self, name: &'static str, text: impl Into<String>) {
        self.0.push(Header { name: name.into(), text: text.into(), raw: None });
    }

    pub fn append(&mut self, mut more: Self) {
        self.0.append(&mut more.0);
    }

    /// Adds the first header of this name from `other`, byte for byte and then `suffix`.
    pub(super) fn echo(&mut self, other: &Self, name: &'static str, suffix: &str) {
        self.0.extend(other.named(name).next().map(|header| Header {
            name: name.into(),
            text: format!("{}{suffix}", header.text),
            raw: header.raw.as_ref().map(|raw| [raw, suffix.as_bytes()].concat().into()),
        }));
    }

    fn named<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Header> {
        self.0.iter().filter(move |header| header.name.eq_ignore_ascii_case(name))
    }

    /// The first header of this name, whole.
    pub fn get(&self, name: &str) -> Option<Value<'_>> {
        self.named(name).next().map(|header| Value(&header.text))
    }

    /// The comma-separated values of all headers of this name.
    pub fn values<'a>(&'a self, name: &str) -> impl Iterator<Item = Value<'a>> {
        let values = self.named(name).flat_map(|header| split_outside(&header.text, ','));
        values.map(str::trim).filter(|value| !value.is_empty()).map(Value)
    }

    /// The tag of `From` or `To`.
    pub fn tag(&self, name: &str) -> Option<&str> {
        self.get(name)?.parameter("tag").filter(|tag| !tag.is_empty())
    }

    pub fn number(&self, name: &str) -> Option<u32> {
        self.get(name)?.number()
    }

    /// Each MCPTT warning, with its code.
    pub fn warnings(&self) -> impl Iterator<Item = (u16, Value<'_>)> {
        self.values("Warning")
            .filter_map(|value| Some((warning::code_in(value.0.split_once('"')?.1)?, value)))
    }

    pub fn retry_after(&self) -> Option<Duration> {
        self.number("Retry-After").map(|seconds| Duration::from_secs(seconds.into()))
    }

    pub(super) fn write(&self, bytes: &mut Vec<u8>) {
        for Header { name, text, raw } in &self.0 {
            for piece in [name.as_bytes(), b": ", raw.as_deref().unwrap_or(text.as_bytes()), b"\r\n"] {
                bytes.extend_from_slice(piece);
            }
        }
    }
}

impl<'a> Value<'a> {
    /// What stands before the parameters.
    pub fn essence(self) -> &'a str {
        split_outside(self.0, ';').next().unwrap_or_default().trim()
    }

    pub fn is(self, word: &str) -> bool {
        self.essence().eq_ignore_ascii_case(word)
    }

    /// Each parameter as it is written, with its name.
    pub(super) fn parameters(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        split_outside(self.0, ';').skip(1).map(|pair| (pair.split('=').next().unwrap_or(pair).trim(), pair))
    }

    /// A parameter's value, which is empty if it has none.
    pub fn parameter(self, name: &str) -> Option<&'a str> {
        let (_, pair) = self.parameters().find(|(key, _)| key.eq_ignore_ascii_case(name))?;
        Some(pair.split_once('=').map_or("", |(_, value)| value.trim().trim_matches('"')))
    }

    /// The URI in a value such as `"Ana" <sip:ana@host>;tag=1`. A display name cannot pass for it.
    pub fn uri(self) -> &'a str {
        let bracketed = self.essence().strip_suffix('>').and_then(|rest| rest.rsplit_once('<'));
        bracketed.map_or(self.essence(), |(_, uri)| uri.trim())
    }

    /// Its leading number. One too large to hold reads as the largest.
    pub fn number(self) -> Option<u32> {
        let digits = self.0.split([' ', ';', '(']).next()?;
        (!digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()))
            .then(|| digits.parse().unwrap_or(u32::MAX))
    }
}

/// Splits where `separator` stands outside quotes and angle brackets.
fn split_outside(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut closer, mut is_escaped) = (None, false);
    text.split(move |c| {
        match (closer, c) {
            _ if std::mem::take(&mut is_escaped) => {}
            (Some('"'), '\\') => is_escaped = true,
            (None, '"') => closer = Some('"'),
            (None, '<') => closer = Some('>'),
            (Some(end), c) if end == c => closer = None,
            (None, c) => return c == separator,
            _ => {}
        }
        false
    })
}

#[cfg(test)]
mod tests {
    use super::Value;

    #[test]
    fn a_display_name_cannot_pass_for_the_address() {
        for value in
            ["sip:a@h;tag=1", "<sip:a@h>", "Ana <sip:a@h> ;x=\"<sip:b@h>\"", r#""<sip:b@h>;\"" <sip:a@h>"#]
        {
            assert_eq!(Value(value).uri(), "sip:a@h");
        }
    }
}
