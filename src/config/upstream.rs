//! The `[upstream]` table.

use std::sync::Arc;
use std::time::Duration;

use super::partner_file::{self, Home};
use super::table::Table;
use super::{Auth, Fronted, Provider, certificates, trust};
use crate::group::{GroupId, Identity, Pattern};
use crate::identity::{Signer, SigningKey, TokenTerms, USUAL_SCOPES};
use crate::upstream::{Link, LinkSettings};

pub fn read(table: &Table<'_>, provider: Option<&Provider>, home: &Home<'_>) -> Option<Fronted> {
    let roots = partner_file::roots(table);
    let previous = home.previous.and_then(|previous| previous.fronted.as_ref());
    let auth = auth(table, home, previous);
    let (directory, check_interval) = (table.get("directory"), trust::check_interval(table));
    let holds_groups = table.get("holds_groups").unwrap_or(false);
    let has_groups = holds_groups || !home.has_store;
    let reads_as: Option<Identity> = table.get("reads_as");
    let guard = table.get("guard").unwrap_or(false);
    if holds_groups && !home.has_store {
        table.error("holds_groups", "it needs [store], which keeps the temporary groups and the marks");
    }
    if !table.has("cert") && !table.has("token_key") {
        table.warn_if_set(&["passphrase_file"], "without cert or token_key");
    }
    let poll_interval = table.get("poll_interval").unwrap_or(Some(Duration::from_secs(5)));
    let is_polled = home.sip.is_some() && has_groups;
    if !is_polled {
        table.warn_if_set(&["poll_interval"], "unless [sip] serves subscriptions to this server's groups");
    }
    if !has_groups {
        table.warn_if_set(
            &["guard"],
            "without holds_groups, as the store then has the groups and judges every user",
        );
    }
    if matches!(auth, Some(Auth::Passthrough))
        && provider.is_some_and(|provider| roots.iter().any(|root| root.path() != provider.xcap_root.path()))
    {
        table.warn("xcap_root", "its path differs from that of provider.xcap_root, and HTTP Digest covers the path, so Digest will fail");
    }
    let credentials = certificates::client(table, home.own);
    let settings = LinkSettings {
        name: "upstream".into(),
        roots,
        authority: certificates::authority(table),
        credentials,
    };
    let link = Link::renew(settings, previous.map(|fronted| &fronted.link))
        .map_err(|cause| table.error("xcap_root", cause))
        .ok()?;
    Some(Fronted {
        link,
        check_interval,
        auth: auth?,
        directory,
        holds_groups,
        poll_interval,
        is_reads_as_stated: reads_as.is_some(),
        reads_as: reads_as.or(home.psi.cloned())?,
        guard,
        made_up_id: made_up_id(provider?)?,
        file: table.file_path().clone(),
    })
}

/// It is drawn at random, so that nobody can create it.
fn made_up_id(provider: &Provider) -> Option<GroupId> {
    let wildcard = provider.groups.iter().find(|pattern| !matches!(pattern, Pattern::Exact(_)));
    let serial = fastrand::u32(1_000_000_000..);
    wildcard
        .and_then(|pattern| pattern.example("probe", serial))
        .or_else(|| Pattern::Any.example("probe", serial))
}

fn auth(table: &Table<'_>, home: &Home<'_>, previous: Option<&Fronted>) -> Option<Auth> {
    #[derive(Clone, Copy)]
    enum Mode {
        Assert,
        Passthrough,
        Token,
    }
    let word = table.choice(
        "auth",
        &[("assert", Mode::Assert), ("passthrough", Mode::Passthrough), ("token", Mode::Token)],
    );
    let Some(Mode::Token) = word else {
        warn_of_token_keys(table);
        return Some(if let Some(Mode::Passthrough) = word { Auth::Passthrough } else { Auth::Assert });
    };
    let scopes = [USUAL_SCOPES.groups, USUAL_SCOPES.cms].concat();
    signer(table, &scopes, home, previous.and_then(|previous| previous.auth.signer())).map(Auth::Token)
}

/// For a table without `auth = "token"`.
pub fn warn_of_token_keys(table: &Table<'_>) {
    table.warn_if_set(&["token_key", "token_iss", "token_aud", "token_scopes"], "without auth = \"token\"");
}

/// The keys that go with `auth = "token"`, here and in a partner's file.
pub fn signer(
    table: &Table<'_>,
    usual_scopes: &[&str],
    home: &Home<'_>,
    previous: Option<&Arc<Signer>>,
) -> Option<Arc<Signer>> {
    let terms = TokenTerms {
        iss: table.get("token_iss").or(home.xcap_root.map(ToString::to_string)),
        aud: table.get("token_aud"),
        scope: trust::scopes(table, "token_scopes", usual_scopes).join(" "),
        user_claim: None,
    };
    let passphrase = certificates::passphrase_for(table, home.own);
    let key = table
        .binary_file(table.require("token_key"), |file| SigningKey::from_file(file, passphrase.as_deref()))?;
    Some(Signer::renew(key, terms, previous))
}
