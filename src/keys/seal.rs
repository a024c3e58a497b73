//! Encrypting what we store, under a key that is not in the store.

use std::str::FromStr;

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub struct SealKey {
    cipher: RandomizedNonceKey,
    /// It tells keys apart, and nothing about them.
    name: String,
}

pub struct Seal {
    pub current: SealKey,
    /// It only opens, while what it sealed is sealed again.
    pub previous: Option<SealKey>,
    /// Whether the store has only what these keys open, once that has been looked into.
    pub verdict: Mutex<Option<Result<(), String>>>,
}

/// Its field names are part of the store's format.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sealed {
    /// The name of the key.
    pub seal: String,
    /// The nonce and the ciphertext, in Base64.
    pub content: String,
}

impl FromStr for SealKey {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let expected = "expected 64 hexadecimal digits, such as `openssl rand -hex 32` prints";
        let bytes = Zeroizing::new(base16ct::mixed::decode_vec(text.trim()).map_err(|_| expected)?);
        let name = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &bytes), b"xcap-gateway seal");
        Ok(Self {
            cipher: RandomizedNonceKey::new(&AES_256_GCM, &bytes).map_err(|_| expected)?,
            name: base16ct::lower::encode_string(name.as_ref().get(..8).unwrap_or_default()),
        })
    }
}

impl Seal {
    pub const WRONG: &str = "the store has keys that were sealed under another key than keys.seal_key. Put that key back, \
        or name it in keys.previous_seal_key and run `xcap-gateway keys reseal`; nothing has been changed";

    /// The names of the keys that it opens with.
    pub fn names(&self) -> [&str; 2] {
        [&self.current.name, &self.previous.as_ref().unwrap_or(&self.current).name]
    }

    /// It opens only under the same `label`, so it cannot be moved to another record.
    pub fn seal(&self, secret: &[u8], label: &str) -> Result<Sealed, String> {
        // With room for the tag, so that no copy is left behind as it grows.
        let mut content = Vec::with_capacity(secret.len() + AES_256_GCM.tag_len());
        content.extend_from_slice(secret);
        let nonce = self
            .current
            .cipher
            .seal_in_place_append_tag(Aad::from(label), &mut content)
            .map_err(|_| "sealing has failed")?;
        Ok(Sealed {
            seal: self.current.name.clone(),
            content: STANDARD.encode([&nonce.as_ref()[..], &content].concat()),
        })
    }

    pub fn open(&self, sealed: &Sealed, label: &str) -> Result<Zeroizing<Vec<u8>>, String> {
        let key = [&self.current]
            .into_iter()
            .chain(&self.previous)
            .find(|key| key.name == sealed.seal)
            .ok_or(Self::WRONG)?;
        let mut bytes = Zeroizing::new(STANDARD.decode(&sealed.content).unwrap_or_default());
        let opened = bytes.split_first_chunk_mut::<NONCE_LEN>().and_then(|(nonce, content)| {
            key.cipher.open_in_place(Nonce::from(&*nonce), Aad::from(label), content).ok()
        });
        opened
            .map(|secret| secret.to_vec().into())
            .ok_or_else(|| format!("what is sealed for {label} is damaged"))
    }
}
