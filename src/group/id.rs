//! Identities and group IDs. One parser serves routing, rights and storage, so they cannot disagree
//! on what a URI names.
//!
//! A URI is held in a canonical form: scheme and host in lower case, SIP parameters and the visual
//! separators of a number left out. A spelling that another server might take for a different
//! identity than we do is refused.

use std::fmt;
use std::ops::Deref;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::xcap::uri::split_once;

/// A canonical URI. It is printable ASCII without quotes, so it is safe in any header.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CanonicalUri(Arc<str>);

/// Why some text is not an identity or a group ID.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct IdError(pub(super) &'static str);

const MAX_LENGTH: usize = 512;

impl CanonicalUri {
    /// The canonical text.
    #[must_use]
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The scheme, the user part and the host of a SIP URI that has a user part.
    pub(crate) fn sip_parts(&self) -> Option<(&str, &str, &str)> {
        let (scheme, rest) =
            split_once(&self.0, b':').filter(|(scheme, _)| matches!(*scheme, "sip" | "sips"))?;
        let (user, host) = split_once(rest, b'@')?;
        Some((scheme, user, host))
    }

    fn parse(text: &str) -> Result<Self, IdError> {
        if text.len() > MAX_LENGTH {
            return Err(IdError("it is longer than 512 bytes"));
        }
        let has_scheme = |(scheme, rest): &(&str, &str)| {
            let in_scheme = |byte: u8| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte);
            scheme.starts_with(|c: char| c.is_ascii_alphabetic())
                && scheme.bytes().all(in_scheme)
                && !rest.is_empty()
        };
        let (scheme, rest) = split_once(text, b':')
            .filter(has_scheme)
            .ok_or(IdError("it is not a URI such as sip:name@host or tel:+123"))?;
        check_characters(rest)?;

        let mut canonical = String::with_capacity(text.len());
        canonical.extend([scheme, ":"]);
        canonical.make_ascii_lowercase();
        match canonical.as_str() {
            "sip:" | "sips:" => push_sip(&mut canonical, rest)?,
            "tel:" => push_number(&mut canonical, rest)?,
            _ => canonical.push_str(rest),
        }
        Ok(Self(canonical.into()))
    }
}

fn check_characters(text: &str) -> Result<(), IdError> {
    let allowed = |byte: u8| {
        byte.is_ascii_graphic()
            && !matches!(byte, b'"' | b'<' | b'>' | b'\\' | b'^' | b'`' | b'{' | b'|' | b'}' | b'#')
    };
    if !text.bytes().all(allowed) {
        return Err(IdError("it has a character that a URI cannot have"));
    }
    let mut rest = text;
    while let Some((_, escape)) = split_once(rest, b'%') {
        rest = escape;
        let hex = escape.get(..2).filter(|hex| !hex.starts_with('+'));
        match hex.and_then(|hex| u8::from_str_radix(hex, 16).ok()) {
            None => return Err(IdError("it has a broken percent-escape")),
            // SIP reads `%61` as `a` and XCAP servers do not, so it could name two users at once.
            Some(byte)
                if byte.is_ascii_alphanumeric()
                    || b"-_.!~*'()".contains(&byte)
                    || byte.is_ascii_control() =>
            {
                return Err(IdError("it escapes a character that must not be escaped"));
            }
            Some(_) => {}
        }
    }
    Ok(())
}

fn push_sip(canonical: &mut String, rest: &str) -> Result<(), IdError> {
    let mut host = rest;
    if let Some((user, after)) = split_once(rest, b'@') {
        if user.is_empty() || user.contains([':', '[', ']']) {
            return Err(IdError("its user part is empty or has a colon or a bracket"));
        }
        canonical.extend([user, "@"]);
        host = after;
    }
    let (host, parameters) = split_once(host, b';').unwrap_or((host, ""));
    if !is_host(host) || parameters.contains(['@', '?', ',']) {
        return Err(IdError("its host is not valid"));
    }
    let start = canonical.len();
    canonical.push_str(host);
    canonical.get_mut(start..).unwrap_or_default().make_ascii_lowercase();
    Ok(())
}

/// Whether `text` is a host name or an address, perhaps with a port.
fn is_host(text: &str) -> bool {
    let is_port = |port: &str| port.starts_with(|c: char| c.is_ascii_digit()) && port.parse::<u16>().is_ok();
    let host = text.rsplit_once(':').filter(|(_, port)| is_port(port)).map_or(text, |(host, _)| host);
    if let Some(address) = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        return address.parse::<std::net::Ipv6Addr>().is_ok();
    }
    let in_label = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    host.as_bytes().split(|byte| *byte == b'.').all(|label| !label.is_empty() && label.iter().all(in_label))
}

fn push_number(canonical: &mut String, rest: &str) -> Result<(), IdError> {
    let (number, parameters) = rest.split_at(rest.find(';').unwrap_or(rest.len()));
    let is_separator = |c: char| matches!(c, '-' | '.' | '(' | ')');
    let name = number.trim_start_matches(is_separator);
    let name = name.strip_prefix('+').unwrap_or(name);
    let in_name = |c: char| c.is_ascii_alphanumeric() || is_separator(c) || matches!(c, '_' | '~');
    if !name.contains(|c: char| c.is_ascii_alphanumeric())
        || !name.chars().all(in_name)
        || parameters.contains([',', '@'])
    {
        return Err(IdError("it is neither a telephone number nor a name of letters and digits"));
    }
    // Some servers number their groups `tel:g101`. There a separator is part of the name.
    let is_number = name.chars().all(|c| c.is_ascii_digit() || is_separator(c));
    canonical.extend(number.chars().filter(|c| !(is_number && is_separator(*c))));
    canonical.push_str(&parameters.to_ascii_lowercase());
    Ok(())
}

macro_rules! uri_type {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(CanonicalUri);

        impl FromStr for $name {
            type Err = IdError;

            fn from_str(text: &str) -> Result<Self, IdError> {
                CanonicalUri::parse(text).map(Self)
            }
        }

        impl TryFrom<String> for $name {
            type Error = IdError;

            fn try_from(text: String) -> Result<Self, IdError> {
                text.parse()
            }
        }

        impl Deref for $name {
            type Target = CanonicalUri;

            fn deref(&self) -> &CanonicalUri {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.as_str())
            }
        }
    };
}

uri_type! {
    /// Who a user or a server is: an MC service ID or a public service identity.
    Identity
}

uri_type! {
    /// The ID of a group, such as `sip:fire@north.example`.
    GroupId
}

/// A group ID with the spelling that it came in. Another GMS may compare IDs as strings, so that is
/// the spelling that it is sent in.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct WrittenId {
    pub id: GroupId,
    text: Arc<str>,
}

impl WrittenId {
    pub fn as_written(&self) -> &str {
        &self.text
    }
}

impl FromStr for WrittenId {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        Ok(Self { id: text.parse()?, text: text.into() })
    }
}

impl TryFrom<String> for WrittenId {
    type Error = IdError;

    fn try_from(text: String) -> Result<Self, IdError> {
        text.parse()
    }
}

/// For patterns, which are over both.
impl From<&Identity> for GroupId {
    fn from(identity: &Identity) -> Self {
        Self(identity.0.clone())
    }
}

impl From<GroupId> for WrittenId {
    fn from(id: GroupId) -> Self {
        Self { text: id.0.0.clone(), id }
    }
}

impl From<WrittenId> for String {
    fn from(id: WrittenId) -> Self {
        id.as_written().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equivalent_spellings_are_one_identity() {
        for (text, canonical) in [
            ("SIP:Ana@North.Example", "sip:Ana@north.example"),
            ("sip:gms@north.example;user=phone", "sip:gms@north.example"),
            ("sip:a@[::1]:5060", "sip:a@[::1]:5060"),
            ("sip:gms.north.example", "sip:gms.north.example"),
            ("tel:+44-20-(7946).0000", "tel:+442079460000"),
            ("tel:(+44)20", "tel:+4420"),
            ("TEL:G-1.01", "tel:G-1.01"),
            ("tel:112;Phone-Context=North.example", "tel:112;phone-context=north.example"),
        ] {
            assert_eq!(text.parse::<Identity>().unwrap().as_str(), canonical);
        }
    }

    #[test]
    fn ambiguous_spellings_are_refused() {
        for text in [
            "",
            "ana@north.example",
            "sip:",
            "sip:@h",
            "sip:a@",
            "sip:a@b@c",
            "sip:a@h;x=@y",
            "sip:a@h.",
            "sip:a@h?x=y",
            "sip:a:pw@h",
            "sip:%67ms@h",
            "sip:a%@h",
            "sip:a%00@h",
            "sip:a\"@h",
            "sip:a b@h",
            "sip:a@h\r\n",
            "sip:a@h,sip:b@h",
            "tel:+",
            "tel:-",
            "tel:%2B1",
            "tel:1+1",
        ] {
            assert!(text.parse::<Identity>().is_err(), "{text:?}");
        }
    }
}
