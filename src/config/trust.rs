//! The keys that say whom we trust: issuers and our own servers.

use std::sync::Arc;
use std::time::Duration;

use super::certificates::{self, Own, authority};
use super::table::Table;
use crate::group::{Identity, Pattern, PatternSet};
use crate::identity::{Issuer, KeySource, Keys, Peer, PeerKind, RemoteKeys, Scopes, USUAL_SCOPES, UserClaim};

/// Patterns of the identities that somebody may vouch for.
pub fn identities(table: &Table<'_>, key: &'static str) -> PatternSet {
    let patterns = table.patterns(key);
    if patterns.iter().any(|(pattern, ())| *pattern == Pattern::Any) {
        table.warn(key, "\"*\" covers every user of every provider; name the domains instead");
    }
    patterns
}

/// While we serve, a file may withdraw an issuer's last key. At a start that is a mistake.
pub fn issuer(table: &Table<'_>, own: Option<&Own>, is_reload: bool) -> Option<Issuer> {
    let authority = authority(table);
    let keys = match table.required::<String>("keys") {
        Some(url) if url.contains("://") => {
            RemoteKeys::new(&url, authority, certificates::client(table, own))
                .map(Arc::new)
                .map(KeySource::Url)
                .map_err(|cause| table.error("keys", cause))
                .ok()
        }
        _ => {
            table.warn_if_set(&["check_interval", "cert", "key"], "with keys in a file");
            table.binary_file("keys", Keys::parse).map(Arc::new).map(KeySource::File)
        }
    };
    match &keys {
        Some(KeySource::File(keys)) if keys.is_empty() && is_reload => table.warn("keys", Keys::NONE),
        Some(KeySource::File(keys)) if keys.is_empty() => table.error("keys", Keys::NONE),
        _ => {}
    }
    let scopes = Scopes {
        groups: scopes(table, "scopes", USUAL_SCOPES.groups),
        cms: scopes(table, "cms_scopes", USUAL_SCOPES.cms),
        service: scopes(table, "service_scopes", USUAL_SCOPES.service),
    };
    let (users, iss, aud) = (identities(table, table.require("users")), table.get("iss"), table.get("aud"));
    let (user, check_interval) =
        (UserClaim { name: table.get("user_claim"), template: template(table) }, check_interval(table));
    Some(Issuer { keys: keys?, check_interval, user, users, iss, aud, scopes })
}

pub fn scopes(table: &Table<'_>, key: &'static str, usual: &[&str]) -> Vec<String> {
    if table.has(key) { table.some(key) } else { usual.iter().copied().map(Into::into).collect() }
}

fn template(table: &Table<'_>) -> Option<(String, String)> {
    let template = table.get::<String>("user_template").filter(|template| template != "{}")?;
    let makes_identity = ["a", "a@b.example", "+1", "1"]
        .iter()
        .any(|value| template.replace("{}", value).parse::<Identity>().is_ok());
    let parts = template.split_once("{}").filter(|(_, after)| makes_identity && !after.contains("{}"));
    if parts.is_none() {
        table.error(
            "user_template",
            "expected a URI with one {} in it, such as \"sip:{}\" or \"sip:{}@north.example\"",
        );
    }
    parts.map(|(before, after)| (before.into(), after.into()))
}

pub fn check_interval(table: &Table<'_>) -> Option<Duration> {
    table.get("check_interval").unwrap_or(Some(Duration::from_secs(10)))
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
