//! The keys that say whom we trust: issuers and our own servers.

use std::sync::Arc;

use super::certificates::authority;
use super::table::Table;
use crate::group::{Pattern, PatternSet};
use crate::identity::{GROUP_SCOPES, Issuer, KeySource, Keys, Peer, PeerKind, RemoteKeys};

/// Patterns of the identities that somebody may vouch for.
pub fn identities(table: &Table<'_>, key: &'static str) -> PatternSet {
    let patterns = table.patterns(key);
    if patterns.iter().any(|(pattern, ())| *pattern == Pattern::Any) {
        table.warn(key, "\"*\" covers every user of every provider; name the domains instead");
    }
    patterns
}

pub fn issuer(table: &Table<'_>) -> Option<Issuer> {
    let authority = authority(table);
    let keys = match table.required::<String>("keys") {
        Some(url) if url.contains("://") => RemoteKeys::new(&url, authority)
            .map(Arc::new)
            .map(KeySource::Url)
            .map_err(|cause| table.error("keys", cause))
            .ok(),
        _ => table.text_file("keys", Keys::parse).map(Arc::new).map(KeySource::File),
    };
    let scopes = if table.has("scopes") { table.some("scopes") } else { GROUP_SCOPES.map(Into::into).into() };
    let (users, iss, aud) = (identities(table, table.require("users")), table.get("iss"), table.get("aud"));
    Some(Issuer { keys: keys?, users, iss, aud, scopes })
}

/// One `[[trusted]]` table.
pub fn trusted(table: &Table<'_>) -> Option<Peer> {
    table.require("ca");
    let (cert_name, authority) = (table.required::<String>("cert_name"), authority(table));
    let asserts = identities(table, table.require("asserts"));
    let cert_name = cert_name?;
    Some(Peer {
        name: cert_name.as_str().into(),
        kind: PeerKind::Trusted,
        cert_name,
        authority: authority?,
        asserts,
    })
}

pub fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.parse().is_ok_and(|address: std::net::IpAddr| address.is_loopback())
}
