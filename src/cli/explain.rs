//! `token --explain`: why a token would be accepted or refused. The token itself is never printed.

use anyhow::{Context, Result, bail, ensure};

use super::output::{Printable, say};
use crate::config::Snapshot;
use crate::format::clock::Timestamp;
use crate::identity::{part_of, scopes_in};
use crate::xcap::refusal::Refusal;

/// `given` is a token, or `-` for standard input.
pub async fn token(snapshot: &Snapshot, given: &str) -> Result<()> {
    let text = match given {
        "-" => std::io::read_to_string(std::io::stdin()).context("cannot read the token")?,
        _ => given.into(),
    };
    // It may have been copied with its header's name or scheme.
    let token = text
        .split_whitespace()
        .last()
        .context("the token is empty")?
        .trim_matches(['"', '\u{feff}'])
        .as_bytes();
    let (header, claims) = (part_of(token, 0).unwrap_or_default(), part_of(token, 1).unwrap_or_default());
    for (name, value) in
        header.iter().filter(|(name, _)| ["alg", "kid"].contains(&name.as_str())).chain(&claims)
    {
        let time = value
            .as_i64()
            .filter(|_| ["exp", "nbf", "iat"].contains(&name.as_str()))
            .map(Timestamp::from_seconds);
        say!(
            "{}",
            Printable(&format!(
                "  {name:<12} {}",
                time.map_or_else(|| value.to_string(), |time| time.to_string())
            ))
        );
    }
    ensure!(
        token.len() <= snapshot.limits.token_bytes,
        "refused with 401: the token is larger than limits.token_bytes"
    );

    let issuers = &snapshot.trust.issuers;
    let verdict = issuers.examine(token).await;
    for remote in issuers.remotes() {
        if let Some(cause) = &remote.health().last_error {
            say!("{}", Printable(&format!("The issuer at {remote}: {cause}")));
        }
    }
    let grant = match verdict {
        Ok(grant) => grant,
        Err(rejection) => return refused(rejection.for_operator(), &rejection.into()),
    };
    let expires = grant.expires;
    let sender = match snapshot.trust.bearer(grant, None) {
        Ok(sender) => sender,
        Err(refusal) => return refused(None, &refusal),
    };
    let served = snapshot.services();
    let uses =
        sender.scopes.each().into_iter().zip(served.each()).filter(|((_, has), (_, is_on))| **has && **is_on);
    let uses: Vec<_> = uses.map(|((what, _), _)| what).collect();
    if uses.is_empty() {
        let issuers = issuers.iter().filter(|issuer| issuer.users.contains(&sender.identity));
        let (found, wanted): (Vec<_>, Vec<_>) =
            (scopes_in(&claims).collect(), issuers.flat_map(|issuer| &issuer.scopes.groups).collect());
        let cause = format!(
            "it is a valid token of {}, but has the scopes {found:?}, and groups need one of {wanted:?}",
            sender.identity
        );
        return refused(Some(cause), &Refusal::InsufficientScope);
    }
    say!(
        "It is accepted as {} until {expires}: its issuer's key signed it, and it has a scope for {}.",
        sender.identity,
        uses.join(" and for ")
    );
    Ok(())
}

fn refused(cause: Option<String>, refusal: &Refusal) -> Result<()> {
    bail!(
        "refused with {}: {}",
        refusal.status().as_u16(),
        Printable(&cause.unwrap_or_else(|| refusal.to_string()))
    )
}
