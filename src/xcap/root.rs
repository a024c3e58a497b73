//! The XCAP root: the URI under which all of a server's documents live (RFC 4825 section 6.1).

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use http::Uri;

use super::escape::Escaped;

/// An `http` or `https` URI with no query. It displays without a last slash.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct XcapRoot {
    uri: Uri,
    text: String,
    path: String,
}

pub fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.parse().is_ok_and(|address: std::net::IpAddr| address.is_loopback())
}

impl XcapRoot {
    pub fn is_https(&self) -> bool {
        self.uri.scheme() == Some(&http::uri::Scheme::HTTPS)
    }

    /// The host, without the brackets of an IPv6 address.
    pub fn host(&self) -> &str {
        self.uri.host().unwrap_or_default().trim_matches(['[', ']'])
    }

    pub fn is_on_loopback(&self) -> bool {
        is_loopback(self.host())
    }

    pub fn port(&self) -> u16 {
        self.uri.port_u16().unwrap_or(if self.is_https() { 443 } else { 80 })
    }

    pub fn authority(&self) -> &str {
        self.uri.authority().map_or("", |authority| authority.as_str())
    }

    /// The path, which is empty or starts with a slash and does not end in one.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// What follows the root in `reference`, an absolute URI or an absolute path under it.
    pub fn strip_from<'a>(&self, reference: &'a str) -> Option<&'a str> {
        let mut path = reference;
        if !reference.starts_with('/') {
            let (_, after_scheme) = reference.split_once("://")?;
            path = after_scheme.get(after_scheme.find('/')?..)?;
            let origin: Self = reference.strip_suffix(path)?.parse().ok()?;
            if !origin.host().eq_ignore_ascii_case(self.host()) || origin.port() != self.port() {
                return None;
            }
        }
        let rest = path.strip_prefix(self.path())?;
        (rest.is_empty() || rest.starts_with('/')).then(|| rest.trim_start_matches('/'))
    }

    /// XML in which every absolute XCAP URI is below this root. A server may know itself by another
    /// name than `theirs`, so where none of those fits, the root ends at the segment before the tree.
    pub fn adopt_uris(&self, xml: &str, theirs: &[Self]) -> String {
        let is_delimiter = |c: char| matches!(c, '"' | '\'' | '<' | '>') || c.is_whitespace();
        let below_root = |uri: &str| {
            let (_, rest) =
                uri.split_once("://").filter(|(scheme, _)| matches!(*scheme, "http" | "https"))?;
            let by_tree = || {
                let tree = ["/users/", "/global/"].iter().filter_map(|tree| rest.find(tree)).min()?;
                rest.get(rest.get(..tree)?.rfind('/')? + 1..)
            };
            Some(format!(
                "{}/{}",
                Escaped(&self.text),
                theirs.iter().find_map(|root| root.strip_from(uri)).or_else(by_tree)?
            ))
        };
        xml.split_inclusive(is_delimiter)
            .map(|word| below_root(word).map_or(Cow::Borrowed(word), Cow::Owned))
            .collect()
    }
}

impl FromStr for XcapRoot {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let uri: Uri = text.parse().map_err(|_| "it is not a URL")?;
        let (Some("http" | "https"), Some(authority)) = (uri.scheme_str(), uri.authority()) else {
            return Err("it must start with http:// or https://");
        };
        if text.contains(['?', '#']) || authority.as_str().contains('@') {
            return Err("it cannot have a query, a fragment or credentials");
        }
        if authority.host().is_empty()
            || (authority.as_str() != authority.host() && authority.port_u16().is_none())
        {
            return Err("its host or port is not valid");
        }
        Ok(Self {
            path: uri.path().trim_end_matches('/').into(),
            uri,
            text: text.trim_end_matches('/').to_owned(),
        })
    }
}

impl fmt::Display for XcapRoot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
