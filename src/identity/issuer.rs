//! One issuer of bearer tokens, which are signed JWTs (TS 33.180 annex B), and why it refuses one.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, Header, Validation};
use serde_json::{Map, Value};

use super::keys::Fingerprint;
use super::{Keys, RemoteKeys, Scopes, UserClaim};
use crate::format::clock::Timestamp;
use crate::group::{Identity, PatternSet};
use crate::xcap::refusal::Refusal;

const CLOCK_SKEW: Duration = Duration::from_secs(30);
/// Of a value from a token, so many characters are logged.
const QUOTED: usize = 300;

pub(super) type Claims = Map<String, Value>;

#[derive(Debug, PartialEq)]
pub struct Issuer {
    pub keys: KeySource,
    /// `None` is never.
    pub check_interval: Option<Duration>,
    pub user: UserClaim,
    pub users: PatternSet,
    pub iss: Option<String>,
    pub aud: Option<String>,
    pub scopes: Scopes<Vec<String>>,
}

#[derive(Debug, PartialEq)]
pub enum KeySource {
    File(Arc<Keys>),
    Url(Arc<RemoteKeys>),
}

/// What a valid token says.
#[derive(Debug, Clone)]
pub struct Grant {
    pub identity: Identity,
    pub scopes: Scopes<bool>,
    pub expires: Timestamp,
    pub(super) signer: Fingerprint,
}

#[derive(Debug)]
pub enum Rejection {
    UnknownSigner,
    /// No key that we have signed it, but some issuer's have never been fetched.
    KeysUnavailable,
    /// It is only its holder's business.
    Invalid(&'static str),
    /// The settings may be at fault: what its holder is told, and what the operator needs besides.
    Mismatch(&'static str, String),
}

impl Rejection {
    pub fn for_operator(&self) -> Option<String> {
        if let Self::Mismatch(reason, values) = self { Some(format!("{reason}: {values}")) } else { None }
    }
}

impl From<Rejection> for Refusal {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::UnknownSigner => Self::InvalidToken("the token is not signed by a known issuer"),
            // The token may well be good, and a 401 would make its holder throw it away.
            Rejection::KeysUnavailable => Self::IssuerUnavailable,
            Rejection::Invalid(reason) | Rejection::Mismatch(reason, _) => Self::InvalidToken(reason),
        }
    }
}

/// One part of a JWT, unverified: 0 is its header and 1 its claims.
pub fn part_of(token: &[u8], index: usize) -> Option<Claims> {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(token.split(|byte| *byte == b'.').nth(index)?).ok()?).ok()
}

pub(super) fn header_of(token: &[u8]) -> Result<Header, Rejection> {
    let is_ours =
        |header: &Header| !matches!(header.alg, Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512);
    jsonwebtoken::decode_header(token).ok().filter(is_ours).ok_or_else(|| {
        let header = part_of(token, 0).unwrap_or_default();
        match header.get("alg") {
            _ if header.contains_key("enc") => {
                Rejection::Invalid("the token is encrypted, and must only be signed")
            }
            Some(Value::String(name))
                if jsonwebtoken::decode_header(token).is_ok() || name.parse::<Algorithm>().is_err() =>
            {
                Rejection::Mismatch(
                    "the token's signature algorithm is not supported",
                    format!(
                        "it is {}, and we take RS256 to RS512, PS256 to PS512, ES256, ES384 and EdDSA",
                        quoted(header.get("alg"))
                    ),
                )
            }
            _ => Rejection::Invalid("the token is not a signed JWT"),
        }
    })
}

pub(super) fn quoted(value: Option<&Value>) -> String {
    value.map_or("absent".into(), |value| value.to_string().chars().take(QUOTED).collect())
}

/// The scopes of a token, in either claim, as a list or with spaces between.
pub fn scopes_in(claims: &Claims) -> impl Iterator<Item = &str> {
    let values = ["scope", "scp"].into_iter().filter_map(|name| claims.get(name));
    let items = values.flat_map(|value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice));
    items.filter_map(Value::as_str).flat_map(|scopes| scopes.split(' '))
}

impl Issuer {
    pub fn remote(&self) -> Option<&Arc<RemoteKeys>> {
        if let KeySource::Url(remote) = &self.keys { Some(remote) } else { None }
    }

    pub(super) fn judge(&self, token: &[u8], header: &Header) -> Result<Grant, Rejection> {
        let (claims, signer) = match &self.keys {
            KeySource::File(keys) => self.claims(token, header, keys, None)?,
            KeySource::Url(remote) => {
                let published = remote.current().ok_or(Rejection::UnknownSigner)?;
                self.claims(token, header, &published.keys, published.iss.as_deref())?
            }
        };
        let identity = self.user.identity_in(&claims)?;
        if !self.users.contains(&identity) {
            return Err(Rejection::Mismatch(
                "the token's issuer may not vouch for its user",
                format!("{identity} is not in users"),
            ));
        }
        let lifetime =
            claims.get("exp").and_then(Value::as_f64).and_then(|exp| Duration::try_from_secs_f64(exp).ok());
        Ok(Grant {
            identity,
            scopes: self.scopes.granted(scopes_in(&claims)),
            expires: Timestamp(0) + lifetime.unwrap_or_default() + CLOCK_SKEW,
            signer,
        })
    }

    /// Whether it takes tokens with these claims from this signer.
    pub(super) fn would_accept(&self, signer: Fingerprint, iss: Option<&Value>, aud: Option<&Value>) -> bool {
        let accepts =
            |keys: &Keys, discovered| keys.has(signer) && self.check_parties(iss, aud, discovered).is_ok();
        match &self.keys {
            KeySource::File(keys) => accepts(keys, None),
            KeySource::Url(remote) => remote
                .current()
                .as_ref()
                .is_some_and(|published| accepts(&published.keys, published.iss.as_deref())),
        }
    }

    fn claims(
        &self,
        token: &[u8],
        header: &Header,
        keys: &Keys,
        discovered: Option<&str>,
    ) -> Result<(Claims, Fingerprint), Rejection> {
        let mut validation = Validation::new(header.alg);
        (validation.leeway, validation.validate_nbf, validation.validate_aud) =
            (CLOCK_SKEW.as_secs(), true, false);
        let decoded = keys.matching(header).map(|(key, signer)| {
            jsonwebtoken::decode::<Claims>(token, key, &validation).map(|decoded| (decoded.claims, signer))
        });
        let mut decoded = decoded.map(|outcome| outcome.map_err(jsonwebtoken::errors::Error::into_kind));
        let (claims, signer) =
            match decoded.find(|outcome| !matches!(outcome, Err(ErrorKind::InvalidSignature))) {
                None => return Err(Rejection::UnknownSigner),
                Some(Ok(signed)) => signed,
                Some(Err(ErrorKind::ExpiredSignature)) => {
                    return Err(Rejection::Invalid("the token has expired"));
                }
                Some(Err(ErrorKind::ImmatureSignature)) => {
                    return Err(Rejection::Invalid("the token is not valid yet"));
                }
                Some(Err(_)) => return Err(Rejection::Invalid("the token is malformed, or lacks exp")),
            };
        self.check_parties(claims.get("iss"), claims.get("aud"), discovered)?;
        Ok((claims, signer))
    }

    /// Tenants of one provider may share its keys, so a `discovered` issuer counts where none is set.
    fn check_parties(
        &self,
        iss: Option<&Value>,
        aud: Option<&Value>,
        discovered: Option<&str>,
    ) -> Result<(), Rejection> {
        for (found, wanted, reason) in [
            (iss, self.iss.as_deref().or(discovered), "the token's iss does not match"),
            (aud, self.aud.as_deref(), "the token's aud does not match"),
        ] {
            let Some(wanted) = wanted else { continue };
            let has_it = |found: &Value| {
                found == wanted || found.as_array().is_some_and(|all| all.iter().any(|one| one == wanted))
            };
            if !found.is_some_and(has_it) {
                return Err(Rejection::Mismatch(
                    reason,
                    format!("it is {}, and we expect {wanted:?}", quoted(found)),
                ));
            }
        }
        Ok(())
    }
}
