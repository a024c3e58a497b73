//! All the issuers that we trust, and the tokens that they have been found to vouch for.
//!
//! A verified token is remembered until it expires or any issuer's keys or settings change, so a
//! signature is checked once and not on every request.

use std::fmt;
use std::sync::Arc;

use futures_util::future::join_all;
use jsonwebtoken::Header;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::issuer::{self, Rejection};
use super::{Grant, Issuer, KeySource, RemoteKeys};
use crate::bounds::throttle::Throttle;
use crate::format::clock::Timestamp;
use crate::xcap::refusal::Refusal;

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

    /// Fetches the keys that are published at URLs, for as long as it is polled.
    pub async fn keep_fresh(&self) {
        let mut fetching = Vec::new();
        for issuer in &self.list {
            fetching.extend(issuer.remote().map(|remote| remote.keep_fresh(issuer.check_interval)));
        }
        join_all(fetching).await;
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
        static THROTTLE: Throttle = Throttle::new(10);
        self.examine(token).await.map_err(|rejection| {
            if let Some(cause) = rejection.for_operator().filter(|cause| THROTTLE.allows(cause)) {
                tracing::warn!(cause, "refused a token");
            }
            rejection.into()
        })
    }

    /// Judges a token by its signature, whether or not it is remembered.
    pub async fn examine(&self, token: &[u8]) -> Result<Grant, Rejection> {
        let header = issuer::header_of(token)?;
        let seen: Vec<u64> = self.remotes().map(|remote| remote.generation()).collect();
        let mut verdict = self.judge(token, &header);
        if matches!(verdict, Err(Rejection::UnknownSigner)) {
            let lacks_key = |(remote, _): &(&Arc<RemoteKeys>, u64)| {
                header
                    .kid
                    .as_ref()
                    .zip(remote.current())
                    .is_none_or(|(id, published)| !published.keys.has_id(id))
            };
            let lacking = self.remotes().zip(seen.iter().copied()).filter(lacks_key);
            join_all(lacking.map(|(remote, seen)| remote.look_again(seen))).await;
            if self.generation() != seen.iter().sum::<u64>() {
                verdict = self.judge(token, &header);
            }
        }
        match verdict {
            Err(Rejection::UnknownSigner) if self.remotes().any(|remote| remote.current().is_none()) => {
                Err(Rejection::KeysUnavailable)
            }
            other => other,
        }
    }

    fn judge(&self, token: &[u8], header: &Header) -> Result<Grant, Rejection> {
        let generation = self.generation();
        let mut rejection = Rejection::UnknownSigner;
        for issuer in &self.list {
            match issuer.judge(token, header) {
                Ok(grant) => {
                    self.verified.insert(token.into(), (grant.clone(), generation));
                    return Ok(grant);
                }
                Err(Rejection::UnknownSigner) => {}
                Err(specific) => rejection = specific,
            }
        }
        Err(rejection)
    }

    pub fn remotes(&self) -> impl Iterator<Item = &Arc<RemoteKeys>> {
        self.list.iter().filter_map(Issuer::remote)
    }
}

impl fmt::Debug for Issuers {
    /// Leaves out the cache, which holds tokens.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(&self.list).finish()
    }
}
