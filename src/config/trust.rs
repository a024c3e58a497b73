//! The keys that say whom we trust: our certificate, authorities, issuers and our own servers.

use std::sync::Arc;
use std::time::Duration;

use super::table::Table;
use crate::clock::Timestamp;
use crate::group::{Pattern, PatternSet};
use crate::identity::{GROUP_SCOPES, Issuer, KeySource, Keys, Peer, PeerKind, RemoteKeys};
use crate::tls::{self, Authority, Credentials};

const EXPIRY_NOTICE: Duration = Duration::from_hours(30 * 24);

/// `cert` and `key`.
pub fn credentials(table: &Table<'_>) -> Option<Credentials> {
    table.require("key");
    let chain = table.text_file(table.require("cert"), tls::read_certificates);
    let Some(chain) = chain else {
        // Read anyway, so that its absence is reported too and its arrival is noticed.
        return table.binary_file("key", |_| Ok(None))?;
    };
    let credentials = table.text_file("key", |key| Credentials::new(chain, key))?;
    warn_of_expiry(table, "cert", credentials.expiry());
    if !credentials.suits_clients() {
        table.warn(
            "cert",
            "its extended key usage lacks clientAuth, so partners will refuse it as a client certificate",
        );
    }
    Some(credentials)
}

/// `ca`, and `crl` beside it.
pub fn authority(table: &Table<'_>) -> Option<Authority> {
    if table.has("crl") && !table.has("ca") {
        table.error("crl", "it needs a ca");
    }
    let authority = table.text_file("ca", Authority::from_pem)?;
    warn_of_expiry(table, "ca", authority.expiry());
    table.binary_file("crl", |list| authority.with_revocations(list)).or(Some(authority))
}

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

fn warn_of_expiry(table: &Table<'_>, key: &'static str, expiry: Option<Timestamp>) {
    match expiry {
        Some(expiry) if expiry < Timestamp::now() => {
            table.warn(key, format_args!("the certificate expired at {expiry}"));
        }
        Some(expiry) if expiry < Timestamp::now() + EXPIRY_NOTICE => {
            table.warn(key, format_args!("the certificate expires soon, at {expiry}"));
        }
        _ => {}
    }
}
