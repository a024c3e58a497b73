//! The public keys of a token issuer. The algorithm follows from the key, never from the token alone.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm::{self, ES256, ES384, EdDSA, PS256, PS384, PS512, RS256, RS384, RS512};
use jsonwebtoken::{DecodingKey, DecodingKeyKind, Header};
use serde::{Deserialize, Serialize};
use x509_parser::oid_registry::{
    OID_KEY_TYPE_EC_PUBLIC_KEY, OID_PKCS1_RSAENCRYPTION, OID_PKCS1_RSASSAPSS, OID_SIG_ED25519,
};
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo, X509Certificate};

use x509_parser::public_key::RSAPublicKey;

use crate::tls::Contents;

const RSA: &[Algorithm] = &[RS256, RS384, RS512, PS256, PS384, PS512];

#[derive(Debug, Default)]
pub struct Keys {
    keys: Vec<Key>,
    source: Vec<u8>,
}

#[derive(Debug)]
struct Key {
    id: Option<String>,
    algorithms: Vec<Algorithm>,
    material: DecodingKey,
    fingerprint: Fingerprint,
}

/// It names a public key, whatever form the key was given in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint([u32; 4]);

impl Fingerprint {
    fn of(key: &DecodingKey) -> Self {
        let bytes: &[u8] = match key.kind() {
            DecodingKeyKind::RsaModulusExponent { n, .. } => n,
            DecodingKeyKind::SecretOrDer(der) => {
                RSAPublicKey::from_der(der).map_or(der, |(_, key)| key.modulus)
            }
        };
        let digest =
            aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes.strip_prefix(&[0]).unwrap_or(bytes));
        let mut words = digest.as_ref().as_chunks().0.iter().map(|word| u32::from_be_bytes(*word));
        Self(std::array::from_fn(|_| words.next().unwrap_or_default()))
    }
}

impl Keys {
    pub const NONE: &str = "it holds no RSA, P-256, P-384 or Ed25519 public key for signatures";

    /// Reads a JWKS, or any number of public keys and certificates. A JWKS may have none that we can use:
    /// that is how an issuer withdraws its last.
    pub fn parse(file: &[u8]) -> Result<Self, String> {
        let text = crate::format::text::decode(file).unwrap_or_default();
        let keys =
            if text.trim_start().starts_with('{') { from_jwks(&text)? } else { from_certificates(file)? };
        Ok(Self { keys, source: file.to_owned() })
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// The keys that could have signed a token with this header.
    pub(super) fn matching(&self, header: &Header) -> impl Iterator<Item = (&DecodingKey, Fingerprint)> {
        let fits = |key: &&Key| {
            key.algorithms.contains(&header.alg)
                && (key.id.is_none() || header.kid.is_none() || key.id == header.kid)
        };
        self.keys.iter().filter(fits).map(|key| (&key.material, key.fingerprint))
    }

    pub(super) fn has(&self, fingerprint: Fingerprint) -> bool {
        self.keys.iter().any(|key| key.fingerprint == fingerprint)
    }

    pub(super) fn has_id(&self, id: &str) -> bool {
        self.keys.iter().any(|key| key.id.as_deref() == Some(id))
    }
}

impl PartialEq for Keys {
    fn eq(&self, other: &Self) -> bool {
        self.source == other.source
    }
}

fn from_certificates(file: &[u8]) -> Result<Vec<Key>, String> {
    let bare = |der| SubjectPublicKeyInfo::from_der(der).ok().and_then(|(_, info)| Key::from_info(&info));
    if let Some(key) = bare(file) {
        return Ok(vec![key]);
    }
    let is_pem = memchr::memmem::find(file, b"-----").is_some();
    let contents = Contents::read(file, None).map_err(|cause| {
        if is_pem { cause } else { "it is not JSON, and neither a certificate nor a public key".into() }
    })?;
    if !contents.keys.is_empty() {
        return Err("it holds a private key; give the issuer's public key".into());
    }
    let certified = contents
        .certificates
        .iter()
        .map(|der| Key::from_info(X509Certificate::from_der(der).ok()?.1.public_key()));
    let others = contents.others.iter().map(|(label, der)| match label.as_str() {
        "RSA PUBLIC KEY" => Some(Key::new(RSA, DecodingKey::from_rsa_der(der))),
        _ => SubjectPublicKeyInfo::from_der(der).ok().and_then(|(_, info)| Key::from_info(&info)),
    });
    let keys: Vec<_> = certified.chain(others).flatten().collect();
    if keys.is_empty() { Err(Keys::NONE.into()) } else { Ok(keys) }
}

fn from_jwks(text: &str) -> Result<Vec<Key>, String> {
    let set: serde_json::Value =
        serde_json::from_str(text).map_err(|error| format!("it is not JSON (line {})", error.line()))?;
    let keys = set
        .get("keys")
        .and_then(serde_json::Value::as_array)
        .ok_or("it is not a JWKS: it has no list of keys")?;
    // RFC 7517 section 5: a key that is not understood is ignored, and the others stay usable.
    Ok(keys.iter().filter_map(Key::from_jwk).collect())
}

impl Key {
    fn new(algorithms: &[Algorithm], key: DecodingKey) -> Self {
        Self { id: None, algorithms: algorithms.to_vec(), fingerprint: Fingerprint::of(&key), material: key }
    }

    fn from_info(info: &SubjectPublicKeyInfo<'_>) -> Option<Self> {
        let (kind, bytes) = (&info.algorithm.algorithm, info.subject_public_key.as_ref());
        if *kind == OID_PKCS1_RSAENCRYPTION || *kind == OID_PKCS1_RSASSAPSS {
            Some(Self::new(RSA, DecodingKey::from_rsa_der(bytes)))
        } else if *kind == OID_SIG_ED25519 {
            Some(Self::new(&[EdDSA], DecodingKey::from_ed_der(bytes)))
        } else {
            Self::from_point(bytes).filter(|_| *kind == OID_KEY_TYPE_EC_PUBLIC_KEY)
        }
    }

    /// An uncompressed point, whose length tells the curve.
    fn from_point(point: &[u8]) -> Option<Self> {
        let algorithm = match point.len() {
            65 => ES256,
            97 => ES384,
            _ => return None,
        };
        Some(Self::new(&[algorithm], DecodingKey::from_ec_der(point)))
    }

    fn from_jwk(jwk: &serde_json::Value) -> Option<Self> {
        let text = |name: &str| jwk.get(name)?.as_str();
        let bytes = |name: &str| URL_SAFE_NO_PAD.decode(text(name)?.trim_end_matches('=')).ok();
        // Some issuers write a sign byte before the modulus.
        let number =
            |name: &str| Some(bytes(name)?.into_iter().skip_while(|byte| *byte == 0).collect::<Vec<u8>>());
        let mut key = match (text("kty")?, text("crv")) {
            ("RSA", _) => Self::new(RSA, DecodingKey::from_rsa_raw_components(&number("n")?, &number("e")?)),
            ("EC", Some("P-256" | "P-384")) => {
                Self::from_point(&[vec![4], bytes("x")?, bytes("y")?].concat())?
            }
            ("OKP", Some("Ed25519")) => Self::new(&[EdDSA], DecodingKey::from_ed_der(&bytes("x")?)),
            _ => return None,
        };
        key.id = text("kid").map(Into::into);
        if let Some(stated) = text("alg") {
            key.algorithms.retain(|algorithm| stated.parse().ok() == Some(*algorithm));
        }
        (text("use").is_none_or(|usage| usage == "sig") && !key.algorithms.is_empty()).then_some(key)
    }
}
