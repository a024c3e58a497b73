//! The types that a key can have.

use std::fmt::Display;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use toml::de::DeValue;

use crate::group::gmop::GmopMediaType;
use crate::group::{Directory, Identity, Pattern};
use crate::hop::Hop;
use crate::mcptt::server::ServerUri;
use crate::xcap::XcapRoot;
use crate::xcap::xml::Excerpt;

pub trait Setting: Sized {
    fn read(value: &DeValue<'_>) -> Result<Self, String>;
}

pub fn text<'v>(value: &'v DeValue<'_>) -> Result<&'v str, String> {
    value.as_str().ok_or_else(|| format!("expected text in quotes, found {}", value.type_str()))
}

pub fn parsed<T: FromStr<Err: Display>>(value: &DeValue<'_>, what: &str) -> Result<T, String> {
    let text = text(value)?;
    text.trim().parse().map_err(|cause| format!("{} is not {what}: {cause}", Excerpt(text)))
}

macro_rules! from_text {
    ($($type:ty => $what:literal),*) => {
        $(impl Setting for $type {
            fn read(value: &DeValue<'_>) -> Result<Self, String> {
                parsed(value, $what)
            }
        })*
    };
}

from_text!(
    Identity => "an identity",
    ServerUri => "an identity",
    Pattern => "a pattern",
    Hop => "a SIP next hop",
    Directory => "a known directory",
    GmopMediaType => "a GMOP media type",
    tracing::Level => "a log level"
);

impl Setting for XcapRoot {
    /// The value is not repeated in the error, as it may hold a password.
    fn read(value: &DeValue<'_>) -> Result<Self, String> {
        text(value)?.trim().parse().map_err(|cause| format!("not an XCAP root: {cause}"))
    }
}

impl Setting for String {
    fn read(value: &DeValue<'_>) -> Result<Self, String> {
        Some(text(value)?)
            .filter(|text| !text.trim().is_empty())
            .map(Into::into)
            .ok_or_else(|| "it cannot be empty".into())
    }
}

impl Setting for bool {
    fn read(value: &DeValue<'_>) -> Result<Self, String> {
        value.as_bool().ok_or_else(|| format!("expected true or false, found {}", value.type_str()))
    }
}

impl Setting for usize {
    fn read(value: &DeValue<'_>) -> Result<Self, String> {
        let integer = value
            .as_integer()
            .ok_or_else(|| format!("expected a whole number, found {}", value.type_str()))?;
        let number = Self::from_str_radix(integer.as_str(), integer.radix()).ok();
        number
            .filter(|number| (1..=Self::MAX / 16).contains(number))
            .ok_or_else(|| "it must be at least 1, and not absurdly large".into())
    }
}

/// Bytes, as a number or with a unit.
pub struct Size(pub usize);

impl Setting for Size {
    fn read(value: &DeValue<'_>) -> Result<Self, String> {
        let Some(text) = value.as_str() else { return usize::read(value).map(Self) };
        let bytes =
            text.trim().parse::<bytesize::ByteSize>().ok().and_then(|size| size.as_u64().try_into().ok());
        let bytes = bytes.filter(|bytes| (1..=usize::MAX / 16).contains(bytes));
        bytes
            .map(Self)
            .ok_or_else(|| format!("{} is not a size, such as 65536, \"8MB\" or \"8MiB\"", Excerpt(text)))
    }
}

/// A whole number that may be zero.
pub struct Count(pub usize);

impl Setting for Count {
    fn read(value: &DeValue<'_>) -> Result<Self, String> {
        if value.as_integer().is_some_and(|integer| integer.as_str() == "0") {
            Ok(Self(0))
        } else {
            usize::read(value).map(Self)
        }
    }
}

impl Setting for Duration {
    fn read(value: &DeValue<'_>) -> Result<Self, String> {
        let duration = value.as_str().and_then(|text| humantime::parse_duration(text).ok());
        let sensible = Self::from_millis(1)..=Self::from_hours(24);
        duration
            .filter(|duration| sensible.contains(duration))
            .ok_or_else(|| "expected a time from \"1ms\" to \"24h\", such as \"10s\"".into())
    }
}

/// A time, or `"0s"` for never.
impl Setting for Option<Duration> {
    fn read(value: &DeValue<'_>) -> Result<Self, String> {
        match value.as_str().map(humantime::parse_duration) {
            Some(Ok(Duration::ZERO)) => Ok(None),
            _ => Duration::read(value).map(Some).map_err(|expected| expected + ", or \"0s\""),
        }
    }
}

impl Setting for SocketAddr {
    fn read(value: &DeValue<'_>) -> Result<Self, String> {
        socket_address(text(value)?)
    }
}

pub fn socket_address(text: &str) -> Result<SocketAddr, String> {
    let address = text.trim().to_socket_addrs().ok().and_then(Iterator::min);
    address.ok_or_else(|| {
        format!("{} is not an address and port, such as \"127.0.0.1:8443\" or \"[::]:8443\"", Excerpt(text))
    })
}
