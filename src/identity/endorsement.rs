//! What a token said, in a form that can be stored and judged again, and that nobody can present.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::keys::Fingerprint;
use super::{Grant, Issuers, part_of, scopes_in};
use crate::format::clock::Timestamp;
use crate::group::Identity;
use crate::xcap::ETag;
use crate::xcap::refusal::Refusal;

/// Its field names are part of the store's format.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Endorsement {
    pub user: Identity,
    signer: Fingerprint,
    iss: Option<Value>,
    aud: Option<Value>,
    scopes: Box<str>,
    pub expires: Timestamp,
    /// Enough of a hash to know the token when a client repeats it.
    digest: Box<str>,
}

impl Endorsement {
    pub async fn of(token: &str, issuers: &Issuers) -> Result<Self, Refusal> {
        let Grant { identity, signer, expires, .. } = issuers.verify(token.as_bytes()).await?;
        let mut claims = part_of(token.as_bytes(), 1).unwrap_or_default();
        let scopes = scopes_in(&claims).collect::<Vec<_>>().join(" ").into();
        let (iss, aud) = (claims.remove("iss"), claims.remove("aud"));
        Ok(Self { user: identity, signer, iss, aud, scopes, expires, digest: digest(token) })
    }

    pub fn is_of(&self, token: &str) -> bool {
        self.digest == digest(token)
    }

    /// What its token would be granted by today's issuers, whether or not it has expired.
    pub fn grant(&self, issuers: &Issuers) -> Result<Grant, Refusal> {
        let stands = |issuer: &&super::Issuer| {
            issuer.users.contains(&self.user)
                && issuer.would_accept(self.signer, self.iss.as_ref(), self.aud.as_ref())
        };
        match issuers.iter().find(stands) {
            Some(issuer) => Ok(Grant {
                identity: self.user.clone(),
                scopes: issuer.scopes.granted(self.scopes.split(' ')),
                expires: self.expires,
                signer: self.signer,
            }),
            None if issuers.remotes().any(|remote| remote.current().is_none()) => {
                Err(Refusal::IssuerUnavailable)
            }
            None => Err(Refusal::InvalidToken("the token's key or issuer is no longer trusted")),
        }
    }
}

fn digest(token: &str) -> Box<str> {
    ETag::of_content(token.as_bytes()).as_str().into()
}
