//! Bearer tokens: signed JWTs from the issuers that we trust (TS 33.180 annex B).
//!
//! A verified token is remembered until it expires or any issuer's keys or settings change, so a
//! signature is checked once and not on every request.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Header, Validation};
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use serde::Deserialize;

use super::{Keys, RemoteKeys};
use crate::clock::Timestamp;
use crate::group::{Identity, PatternSet};
use crate::refusal::Refusal;

/// The scopes of which a token needs one to reach groups, unless its issuer has its own list.
pub const GROUP_SCOPES: [&str; 4] = [
    "3gpp:mc:ptt_group_management_service",
    "3gpp:mc:video_group_management_service",
    "3gpp:mc:data_group_management_service",
    "3gpp:mcptt:group_management_server",
];

const CLOCK_SKEW: Duration = Duration::from_secs(30);
const UNKNOWN_SIGNER: &str = "the token is not signed by a known issuer";

#[derive(Debug, PartialEq)]
pub struct Issuer {
    pub keys: KeySource,
    pub users: PatternSet,
    pub iss: Option<String>,
    pub aud: Option<String>,
    pub scopes: Vec<String>,
}

#[derive(Debug, PartialEq)]
pub enum KeySource {
    File(Arc<Keys>),
    Url(Arc<RemoteKeys>),
}

/// What a valid token says.
#[derive(Debug, Clone)]
pub struct Grant {
    pub(super) identity: Identity,
    pub(super) has_group_scope: bool,
    pub(super) expires: Timestamp,
}

pub struct Issuers {
    list: Vec<Issuer>,
    cache_bytes: usize,
    /// Each grant with the generation of the keys that it was verified against.
    verified: Cache<Box<[u8]>, (Grant, u64), TokenWeight>,
}

#[derive(Clone)]
struct TokenWeight;

impl Weighter<Box<[u8]>, (Grant, u64)> for TokenWeight {
    fn weight(&self, token: &Box<[u8]>, (grant, _): &(Grant, u64)) -> u64 {
        (token.len() + grant.identity.as_str().len() + 160) as u64
    }
}

impl Issuers {
    /// Takes over what still holds of `previous`: fetched keys, and if nothing changed, its cache.
    pub fn renew(mut issuers: Vec<Issuer>, cache_bytes: usize, previous: Option<&Arc<Self>>) -> Arc<Self> {
        if let Some(previous) = previous {
            if previous.list == issuers && previous.cache_bytes == cache_bytes {
                return previous.clone();
            }
            for issuer in &mut issuers {
                if let KeySource::Url(remote) = &mut issuer.keys
                    && let Some(same) = previous.remotes().find(|earlier| *earlier == remote)
                {
                    *remote = same.clone();
                }
            }
        }
        Arc::new(Self {
            list: issuers,
            cache_bytes,
            verified: Cache::with_weighter(cache_bytes / 1024 + 1, cache_bytes as u64, TokenWeight),
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = &Issuer> {
        self.list.iter()
    }

    /// Starts fetching the keys that are published at URLs.
    pub fn start(&self) {
        self.remotes().for_each(RemoteKeys::keep_fresh);
    }

    /// A number that changes whenever fetched keys do.
    pub fn generation(&self) -> u64 {
        self.remotes().map(|remote| remote.generation()).sum()
    }

    /// What a token says, if it was verified earlier and still holds.
    pub fn recall(&self, token: &[u8]) -> Option<Grant> {
        let (grant, generation) = self.verified.get(token)?;
        (generation == self.generation() && Timestamp::now() < grant.expires).then_some(grant)
    }

    pub async fn verify(&self, token: &[u8]) -> Result<Grant, Refusal> {
        match self.recall(token) {
            Some(grant) => Ok(grant),
            None => Box::pin(self.verify_anew(token)).await,
        }
    }

    async fn verify_anew(&self, token: &[u8]) -> Result<Grant, Refusal> {
        let header = jsonwebtoken::decode_header(token)
            .map_err(|_| Refusal::InvalidToken("the token is not a signed JWT"))?;
        let seen: Vec<u64> = self.remotes().map(|remote| remote.generation()).collect();
        let mut verdict = self.judge(token, &header);
        if matches!(verdict, Err(UNKNOWN_SIGNER)) {
            let lacks_key = |(remote, _): &(&Arc<RemoteKeys>, u64)| {
                header.kid.as_ref().is_none_or(|id| !remote.current().has_id(id))
            };
            join_all(
                self.remotes()
                    .zip(seen.iter().copied())
                    .filter(lacks_key)
                    .map(|(remote, seen)| remote.look_again(seen)),
            )
            .await;
            if self.generation() != seen.iter().sum::<u64>() {
                verdict = self.judge(token, &header);
            }
        }
        verdict.map_err(|reason| match reason {
            // The token may well be good, and a 401 would make its holder throw it away.
            UNKNOWN_SIGNER if self.remotes().any(|remote| remote.current().is_empty()) => {
                Refusal::Overloaded("the keys of a token issuer cannot be fetched")
            }
            reason => Refusal::InvalidToken(reason),
        })
    }

    fn judge(&self, token: &[u8], header: &Header) -> Result<Grant, &'static str> {
        let generation = self.generation();
        let mut reason = UNKNOWN_SIGNER;
        for issuer in &self.list {
            match issuer.judge(token, header) {
                Ok(grant) => {
                    self.verified.insert(token.into(), (grant.clone(), generation));
                    return Ok(grant);
                }
                Err(UNKNOWN_SIGNER) => {}
                Err(specific) => reason = specific,
            }
        }
        Err(reason)
    }

    fn remotes(&self) -> impl Iterator<Item = &Arc<RemoteKeys>> {
        self.list.iter().filter_map(|issuer| match &issuer.keys {
            KeySource::Url(remote) => Some(remote),
            KeySource::File(_) => None,
        })
    }
}

impl fmt::Debug for Issuers {
    /// Leaves out the cache, which holds tokens.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(&self.list).finish()
    }
}

#[derive(Deserialize)]
struct Claims {
    exp: f64,
    mcptt_id: Option<String>,
    mcvideo_id: Option<String>,
    mcdata_id: Option<String>,
    scope: Option<Scope>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Scope {
    Spaced(String),
    Listed(Vec<String>),
}

impl Issuer {
    fn judge(&self, token: &[u8], header: &Header) -> Result<Grant, &'static str> {
        let claims = self.claims(token, header)?;
        let user = claims
            .mcptt_id
            .or(claims.mcvideo_id)
            .or(claims.mcdata_id)
            .ok_or("the token has no mcptt_id, mcvideo_id or mcdata_id")?;
        let identity: Identity = user.parse().map_err(|_| "the token's user is not a valid URI")?;
        if !self.users.contains(&identity) {
            return Err("the token's issuer may not vouch for its user");
        }
        let scopes = match claims.scope {
            Some(Scope::Spaced(scopes)) => scopes.split(' ').map(Into::into).collect(),
            Some(Scope::Listed(scopes)) => scopes,
            None => Vec::new(),
        };
        let expires = Timestamp(0) + Duration::try_from_secs_f64(claims.exp).unwrap_or_default() + CLOCK_SKEW;
        Ok(Grant {
            identity,
            has_group_scope: scopes.iter().any(|scope| self.scopes.contains(scope)),
            expires,
        })
    }

    fn claims(&self, token: &[u8], header: &Header) -> Result<Claims, &'static str> {
        let keys = match &self.keys {
            KeySource::File(keys) => keys.clone(),
            KeySource::Url(remote) => remote.current(),
        };
        let validation = self.validation(header);
        for key in keys.matching(header) {
            return match jsonwebtoken::decode(token, key, &validation)
                .map_err(jsonwebtoken::errors::Error::into_kind)
            {
                Ok(decoded) => Ok(decoded.claims),
                Err(ErrorKind::InvalidSignature) => continue,
                Err(ErrorKind::ExpiredSignature) => Err("the token has expired"),
                Err(ErrorKind::ImmatureSignature) => Err("the token is not valid yet"),
                Err(ErrorKind::InvalidIssuer) => Err("the token's iss does not match"),
                Err(ErrorKind::InvalidAudience) => Err("the token's aud does not match"),
                Err(_) => Err("the token is malformed, or lacks exp, iss or aud"),
            };
        }
        Err(UNKNOWN_SIGNER)
    }

    /// The library checks `iss` and `aud` only when present unless told that they are required.
    fn validation(&self, header: &Header) -> Validation {
        let mut validation = Validation::new(header.alg);
        validation.leeway = CLOCK_SKEW.as_secs();
        validation.validate_nbf = true;
        validation.validate_aud = self.aud.is_some();
        if let Some(iss) = &self.iss {
            validation.set_issuer(&[iss]);
            validation.required_spec_claims.insert("iss".into());
        }
        if let Some(aud) = &self.aud {
            validation.set_audience(&[aud]);
            validation.required_spec_claims.insert("aud".into());
        }
        validation
    }
}
