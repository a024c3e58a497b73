//! The `[upstream]` table.

use std::time::Duration;

use super::partner_file::{self, Home};
use super::table::Table;
use super::{Auth, Fronted, Provider, certificates, trust};
use crate::identity::{Signer, SigningKey, TokenTerms, USUAL_SCOPES};
use crate::upstream::{Link, LinkSettings};

pub fn read(table: &Table<'_>, provider: Option<&Provider>, home: &Home<'_>) -> Option<Fronted> {
    let roots = partner_file::roots(table);
    let previous = home.previous.and_then(|previous| previous.fronted.as_ref());
    let auth = auth(table, provider, home.own, previous);
    let (directory, check_interval) = (table.get("directory"), trust::check_interval(table));
    let (holds_groups, reads_as) = (table.get("holds_groups").unwrap_or(false), table.get("reads_as"));
    if holds_groups && !home.has_store {
        table.error("holds_groups", "it needs [store], which keeps the temporary groups and the marks");
    }
    if !table.has("cert") && !table.has("token_key") {
        table.warn_if_set(&["passphrase_file"], "without cert or token_key");
    }
    let poll_interval = table.get("poll_interval").unwrap_or(Some(Duration::from_secs(5)));
    let is_polled = home.sip.is_some() && (holds_groups || !home.has_store);
    if !is_polled {
        table.warn_if_set(&["poll_interval"], "unless [sip] serves subscriptions to this server's groups");
    }
    if !holds_groups && !is_polled {
        table.warn_if_set(&["reads_as"], "without holds_groups or subscriptions to this server's groups");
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
        reads_as: reads_as.or(home.psi.cloned())?,
    })
}

fn auth(
    table: &Table<'_>,
    provider: Option<&Provider>,
    own: Option<&certificates::Own>,
    previous: Option<&Fronted>,
) -> Option<Auth> {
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
        table.warn_if_set(
            &["token_key", "token_iss", "token_aud", "token_scopes"],
            "without auth = \"token\"",
        );
        return Some(if let Some(Mode::Passthrough) = word { Auth::Passthrough } else { Auth::Assert });
    };
    let scopes =
        super::trust::scopes(table, "token_scopes", &[USUAL_SCOPES.groups, USUAL_SCOPES.cms].concat());
    let terms = TokenTerms {
        iss: table.get("token_iss").or(provider.map(|provider| provider.xcap_root.to_string())),
        aud: table.get("token_aud"),
        scope: scopes.join(" "),
        user_claim: None,
    };
    let passphrase = certificates::passphrase_for(table, own);
    let key = table
        .binary_file(table.require("token_key"), |file| SigningKey::from_file(file, passphrase.as_deref()))?;
    Some(Auth::Token(Signer::renew(key, terms, previous.and_then(|previous| previous.auth.signer()))))
}
