//! Tokens that we sign ourselves, for a fronted GMS that takes nothing else.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair,
    RsaKeyPair,
};
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use jsonwebtoken::jwk::{Jwk, JwkSet, PublicKeyUse, ThumbprintHash};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use quick_cache::sync::Cache;
use rcgen::{KeyPair, PKCS_ECDSA_P256_SHA256, PKCS_ECDSA_P384_SHA384, PKCS_ED25519};
use rustls::pki_types::PrivateKeyDer;
use serde::Serialize;

use super::header::ASSERTED_IDENTITY;
use crate::format::clock::Timestamp;
use crate::group::Identity;
use crate::tls::Contents;

const LIFETIME: Duration = Duration::from_mins(5);
/// A token is used again for this long. The rest of its life is for a slow call, and for clocks that differ.
const REUSE: Duration = Duration::from_mins(4);
/// A server whose clock is behind ours must not find a token issued in its future.
const BACKDATING: i64 = 30;
const TOKENS_KEPT: usize = 20_000;

/// A private key for tokens. Two are equal if their public halves are.
#[derive(Clone)]
pub struct SigningKey {
    algorithm: Algorithm,
    private: EncodingKey,
    public: Jwk,
    public_pem: String,
}

/// What a token says beside who and when.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct TokenTerms {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub iss: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aud: Option<String>,
    pub scope: String,
    /// A claim that names the user in an issuer's own way.
    #[serde(skip)]
    pub user_claim: Option<(String, serde_json::Value)>,
}

#[derive(Serialize)]
struct Claims<'a> {
    mcptt_id: &'a Identity,
    sub: &'a Identity,
    client_id: &'static str,
    iat: i64,
    exp: i64,
    #[serde(flatten)]
    terms: &'a TokenTerms,
}

impl SigningKey {
    pub fn from_file(file: &[u8], passphrase: Option<&str>) -> Result<Self, String> {
        Contents::read(file, passphrase)?.keys.first().and_then(Self::of).ok_or_else(|| {
            "it is not a P-256, P-384 or Ed25519 private key, nor an RSA key of 2048 bits or more".into()
        })
    }

    fn of(key: &PrivateKeyDer<'_>) -> Option<Self> {
        let pair = KeyPair::try_from(plain_pkcs8(key)?).ok()?;
        let pem = pair.serialize_pem();
        let (algorithm, private) = match pair.algorithm() {
            kind if *kind == PKCS_ECDSA_P256_SHA256 => {
                (Algorithm::ES256, EncodingKey::from_ec_pem(pem.as_bytes()))
            }
            kind if *kind == PKCS_ECDSA_P384_SHA384 => {
                (Algorithm::ES384, EncodingKey::from_ec_pem(pem.as_bytes()))
            }
            kind if *kind == PKCS_ED25519 => (Algorithm::EdDSA, EncodingKey::from_ed_pem(pem.as_bytes())),
            _ => (Algorithm::RS256, EncodingKey::from_rsa_pem(pem.as_bytes())),
        };
        let private = private.ok()?;
        let mut public = Jwk::from_encoding_key(&private, algorithm).ok()?;
        public.common.key_id = public.thumbprint(ThumbprintHash::SHA256).ok();
        public.common.public_key_use = Some(PublicKeyUse::Signature);
        Some(Self { algorithm, private, public, public_pem: pair.public_key_pem() })
    }

    pub fn public_pem(&self) -> &str {
        &self.public_pem
    }

    pub fn public_jwks(&self) -> JwkSet {
        JwkSet { keys: vec![self.public.clone()] }
    }

    /// A token for `user`. With `names_key`, its header has the key's ID.
    pub fn sign(
        &self,
        user: &Identity,
        terms: &TokenTerms,
        lifetime: Duration,
        names_key: bool,
    ) -> jsonwebtoken::errors::Result<String> {
        let now = Timestamp::now();
        let header = Header {
            kid: self.public.common.key_id.clone().filter(|_| names_key),
            ..Header::new(self.algorithm)
        };
        let (iat, exp) = (now.seconds() - BACKDATING, (now + lifetime).seconds());
        let mut claims = serde_json::json!(Claims {
            mcptt_id: user,
            sub: user,
            client_id: "xcap-gateway",
            iat,
            exp,
            terms
        });
        if let Some(claims) = claims.as_object_mut() {
            claims.extend(terms.user_claim.clone());
        }
        jsonwebtoken::encode(&header, &claims, &self.private)
    }
}

/// A key in any of the forms that OpenSSL writes, in the one that the token library reads.
fn plain_pkcs8(key: &PrivateKeyDer<'_>) -> Option<Vec<u8>> {
    let der = key.secret_der();
    let on_curve = |curve| EcdsaKeyPair::from_private_key_der(curve, der).ok()?.to_pkcs8v1().ok();
    let elliptic = on_curve(&ECDSA_P256_SHA256_FIXED_SIGNING)
        .or_else(|| on_curve(&ECDSA_P384_SHA384_FIXED_SIGNING))
        .or_else(|| Ed25519KeyPair::from_pkcs8(der).ok()?.to_pkcs8v1().ok());
    let rsa = || RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der)).ok()?.as_der().ok();
    elliptic.map(|key| key.as_ref().to_vec()).or_else(|| Some(rsa()?.as_ref().to_vec()))
}

impl PartialEq for SigningKey {
    fn eq(&self, other: &Self) -> bool {
        self.public_pem == other.public_pem
    }
}

/// Signs a short-lived token for each sender, and uses it again while it lasts.
pub struct Signer {
    pub key: SigningKey,
    terms: TokenTerms,
    /// Each sender's `Authorization`, and until when it is used.
    issued: Cache<Identity, (HeaderValue, Timestamp)>,
}

impl Signer {
    /// Puts a token for `user` in place of our word for that user. Without a token, nothing changes.
    pub fn authorize(&self, headers: &mut HeaderMap, user: &Identity) -> Option<()> {
        headers.insert(AUTHORIZATION, self.authorization(user)?);
        headers.remove(ASSERTED_IDENTITY);
        Some(())
    }

    /// The `previous` signer, with its tokens, if nothing has changed.
    pub fn renew(key: SigningKey, terms: TokenTerms, previous: Option<&Arc<Self>>) -> Arc<Self> {
        match previous.filter(|previous| previous.key == key && previous.terms == terms) {
            Some(previous) => previous.clone(),
            None => Arc::new(Self { key, terms, issued: Cache::new(TOKENS_KEPT) }),
        }
    }

    fn authorization(&self, sender: &Identity) -> Option<HeaderValue> {
        let now = Timestamp::now();
        if let Some((value, _)) = self.issued.get(sender).filter(|(_, until)| now < *until) {
            return Some(value);
        }
        let mut value = HeaderValue::try_from(format!(
            "Bearer {}",
            self.key.sign(sender, &self.terms, LIFETIME, true).ok()?
        ))
        .ok()?;
        value.set_sensitive(true);
        self.issued.insert(sender.clone(), (value.clone(), now + REUSE));
        Some(value)
    }
}

impl fmt::Debug for Signer {
    /// Leaves out the key and the tokens.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Signer").field(&self.terms).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_replaced_before_it_expires() {
        let key = SigningKey::from_file(&KeyPair::generate().unwrap().serialize_der(), None).unwrap();
        let signer = Signer::renew(
            key,
            TokenTerms { user_claim: None, iss: None, aud: None, scope: "s".into() },
            None,
        );
        let ana: Identity = "sip:ana@north.example".parse().unwrap();
        let first = signer.authorization(&ana).unwrap();
        assert_eq!(signer.authorization(&ana).unwrap(), first);
        signer.issued.insert(ana.clone(), (first.clone(), Timestamp::now()));
        assert_ne!(signer.authorization(&ana).unwrap(), first);
    }
}
