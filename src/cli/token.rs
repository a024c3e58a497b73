//! `token`: a bearer token for development, as an identity server would issue it. And `upstream-key`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};

use super::output::say;
use crate::config::Snapshot;
use crate::group::Identity;
use crate::identity::{SigningKey, TokenTerms, USUAL_SCOPES};

#[derive(clap::Args)]
pub struct Arguments {
    /// The user's MC service ID, for example sip:ana@north.example
    #[arg(required_unless_present = "explain")]
    user: Option<Identity>,
    /// Say why this gateway would accept or refuse a token, and exit with 1 if it would refuse it
    ///
    /// Without TOKEN it is read from standard input, which keeps it out of the shell's history.
    #[arg(long, value_name = "TOKEN", num_args = 0..=1, default_missing_value = "-", conflicts_with_all = ["user", "scope", "key"])]
    explain: Option<String>,
    /// How long it is valid
    #[arg(long, default_value = "12h", value_parser = humantime::parse_duration)]
    lifetime: Duration,
    #[expect(clippy::doc_markdown, reason = "it is help text")]
    /// Its scopes, separated by spaces [default: the issuer's first for each service that is on, such as 3gpp:mc:ptt_group_management_service]
    #[arg(long)]
    scope: Option<String>,
    /// The PEM private key to sign with [default: certs/idms.key beside the configuration]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
}

impl Arguments {
    pub fn of(user: Identity) -> Self {
        Self { user: Some(user), explain: None, lifetime: Duration::from_hours(1), scope: None, key: None }
    }
}

pub async fn run(config: &Path, arguments: &Arguments) -> Result<()> {
    let (snapshot, _) = super::load(config)?;
    if let Some(token) = &arguments.explain {
        return super::explain::token(&snapshot, token).await;
    }
    say!("{}", mint(config, &snapshot, arguments)?);
    Ok(())
}

pub fn mint(
    config: &Path,
    snapshot: &Snapshot,
    Arguments { user, lifetime, scope, key, .. }: &Arguments,
) -> Result<String> {
    let user = user.as_ref().context("name a user")?;
    let path = key.clone().unwrap_or_else(|| config.with_file_name("certs/idms.key"));
    let pem = std::fs::read(&path)
        .with_context(|| format!("cannot read the development key {}", path.display()))?;
    let key = SigningKey::from_file(&pem, None).map_err(|cause| anyhow!("{}: {cause}", path.display()))?;

    let issuer = snapshot.trust.issuers.iter().find(|issuer| issuer.users.contains(user));
    if issuer.is_none() {
        eprintln!("warning: no [[issuer]] has {user} among its users, so this gateway will refuse the token");
    }
    let firsts = issuer.map_or_else(
        || USUAL_SCOPES.each().map(|(_, scopes)| scopes.first().copied()),
        |issuer| issuer.scopes.each().map(|(_, scopes)| scopes.first().map(String::as_str)),
    );
    let served = snapshot.services();
    let usual: Vec<_> = firsts
        .into_iter()
        .zip(served.each())
        .filter_map(|(first, (_, is_on))| first.filter(|_| *is_on))
        .collect();
    let terms = TokenTerms {
        iss: issuer.and_then(|issuer| issuer.iss.clone()),
        aud: issuer.and_then(|issuer| issuer.aud.clone()),
        scope: scope.clone().unwrap_or_else(|| usual.join(" ")),
        user_claim: issuer.and_then(|issuer| issuer.user.naming(user)),
    };
    // The issuer's own key set may know this key by any ID.
    Ok(key.sign(user, &terms, *lifetime, false)?)
}

/// Prints the public half of the `token_key` of `[upstream]`, or of a partner.
pub fn upstream_key(config: &Path, partner: Option<&str>, as_jwks: bool) -> Result<()> {
    let (snapshot, _) = super::load(config)?;
    let (signer, table) = match partner {
        Some(name) => (
            snapshot.partners.get(name).and_then(|partner| partner.signer.as_ref()),
            format!("partner {name}"),
        ),
        None => (snapshot.fronted.as_ref().and_then(|fronted| fronted.auth.signer()), "[upstream]".into()),
    };
    let absent = || format!("{} has no {table} with auth = \"token\" and a token_key", config.display());
    let key = &signer.with_context(absent)?.key;
    if as_jwks {
        say!("{}", serde_json::to_string_pretty(&key.public_jwks())?);
    } else {
        say!("{}", key.public_pem().trim_end());
    }
    Ok(())
}
