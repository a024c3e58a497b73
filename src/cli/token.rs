//! `token`: a bearer token for development, as an identity server would issue it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::json;

use super::output::say;
use crate::clock::Timestamp;
use crate::config::Snapshot;
use crate::group::Identity;
use crate::identity::GROUP_SCOPES;

#[derive(clap::Args)]
pub struct Arguments {
    /// The user's MC service ID, for example sip:ana@north.example
    user: Identity,
    /// How long it is valid
    #[arg(long, default_value = "12h", value_parser = humantime::parse_duration)]
    lifetime: Duration,
    #[expect(clippy::doc_markdown, reason = "it is help text")]
    /// Its scopes, separated by spaces [default: the issuer's first, usually 3gpp:mc:ptt_group_management_service]
    #[arg(long)]
    scope: Option<String>,
    /// The PEM private key to sign with [default: certs/idms.key beside the configuration]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
}

impl Arguments {
    pub fn of(user: Identity) -> Self {
        Self { user, lifetime: Duration::from_hours(1), scope: None, key: None }
    }
}

pub fn run(config: &Path, arguments: &Arguments) -> Result<()> {
    let (snapshot, _) = super::load(config)?;
    say!("{}", mint(config, &snapshot, arguments)?);
    Ok(())
}

pub fn mint(
    config: &Path,
    snapshot: &Snapshot,
    Arguments { user, lifetime, scope, key }: &Arguments,
) -> Result<String> {
    let path = key.clone().unwrap_or_else(|| config.with_file_name("certs/idms.key"));
    let pem = std::fs::read(&path)
        .with_context(|| format!("cannot read the development key {}", path.display()))?;
    let pem = crate::text::decode(&pem).unwrap_or_default().into_bytes();
    let (algorithm, key) = (EncodingKey::from_ec_pem(&pem).map(|key| (Algorithm::ES256, key)))
        .or_else(|_| EncodingKey::from_rsa_pem(&pem).map(|key| (Algorithm::RS256, key)))
        .or_else(|_| EncodingKey::from_ed_pem(&pem).map(|key| (Algorithm::EdDSA, key)))
        .map_err(|_| anyhow!("{} is not a P-256, RSA or Ed25519 private key in PEM", path.display()))?;

    let issuer = snapshot.trust.issuers.iter().find(|issuer| issuer.users.contains(user));
    if issuer.is_none() {
        eprintln!("warning: no [[issuer]] has {user} among its users, so this gateway will refuse the token");
    }
    let usual_scope =
        issuer.map_or(GROUP_SCOPES.first().copied(), |issuer| issuer.scopes.first().map(String::as_str));
    let now = Timestamp::now();
    let claims = [
        ("mcptt_id", json!(user)),
        ("scope", json!(scope.as_deref().or(usual_scope))),
        ("client_id", json!("xcap-gateway")),
        ("iss", json!(issuer.and_then(|issuer| issuer.iss.as_ref()))),
        ("aud", json!(issuer.and_then(|issuer| issuer.aud.as_ref()))),
        ("iat", json!(now.seconds())),
        ("exp", json!((now + *lifetime).seconds())),
    ];
    let claims: serde_json::Value = claims.into_iter().filter(|(_, value)| !value.is_null()).collect();
    Ok(jsonwebtoken::encode(&Header::new(algorithm), &claims, &key)?)
}
