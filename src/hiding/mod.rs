//! Identity hiding (TS 24.379 6.6): encrypting and signing the XML in a SIP body under a key that
//! the client has chosen. It has no I/O.

mod canonical;
mod cipher;
mod signature;

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use zeroize::Zeroizing;

pub use canonical::Canonical;
pub use cipher::{UriHost, is_hidden};
pub use signature::SignedPart;

use crate::mikey::{Key, derive};

pub const MIKEY: &str = "application/mikey";
pub const SIGNATURES: &str = "application/vnd.3gpp.mcptt-signed+xml";

/// The keys that protect one client's bodies.
#[derive(Clone)]
pub struct XmlKeys {
    cipher: Key,
    mac: Key,
    id: u32,
}

/// Why a body is refused. It displays as the warning that TS 24.379 gives for it.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Flaw {
    #[error("{code} integrity protection check failed: {0}", code = self.code())]
    Integrity(Cow<'static, str>),
    #[error("{code} unable to decrypt XML content: {0}", code = self.code())]
    Decryption(Cow<'static, str>),
}

impl Flaw {
    pub fn code(&self) -> u16 {
        match self {
            Self::Integrity(_) => 139,
            Self::Decryption(_) => 140,
        }
    }

    pub fn integrity(why: impl Into<Cow<'static, str>>) -> Self {
        Self::Integrity(why.into())
    }

    pub fn decryption(why: impl Into<Cow<'static, str>>) -> Self {
        Self::Decryption(why.into())
    }
}

impl XmlKeys {
    pub fn derive(csk: &Key, id: u32, user: &str) -> Self {
        let (cipher, mac) = derive::xml_keys(csk, id, user);
        Self { cipher, mac, id }
    }

    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        [&self.cipher[..], &self.mac[..], &self.id.to_be_bytes()].concat().into()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let ([cipher, mac], id) = bytes.as_chunks() else { return None };
        Some(Self {
            cipher: (*cipher).into(),
            mac: (*mac).into(),
            id: u32::from_be_bytes(id.try_into().ok()?),
        })
    }

    fn key_name(&self) -> String {
        STANDARD.encode(self.id.to_be_bytes())
    }

    fn is_named(&self, name: &str) -> bool {
        from_base64(name).is_some_and(|id| id == self.id.to_be_bytes())
    }
}

/// Base64 as XML has it, with white space anywhere.
pub fn from_base64(text: &str) -> Option<Vec<u8>> {
    let packed: String = text.split_ascii_whitespace().collect();
    base64::engine::general_purpose::STANDARD_NO_PAD.decode(packed.trim_end_matches('=')).ok()
}
