//! The derivations of TS 33.180 annex F.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use super::Key;

/// A function code, and then each parameter followed by its length.
pub(super) fn input(code: u8, parameters: &[&[u8]]) -> Vec<u8> {
    let mut input = vec![code];
    for parameter in parameters {
        input.extend_from_slice(parameter);
        input.extend(u16::try_from(parameter.len()).unwrap_or(u16::MAX).to_be_bytes());
    }
    input
}

/// The last octets of the key derivation function.
fn kdf<const N: usize>(key: &Key, code: u8, parameters: &[&[u8]]) -> Zeroizing<[u8; N]> {
    // HMAC pads a short key with zeros to its block.
    let mut block = Zeroizing::new([0; 64]);
    block.iter_mut().zip(key.iter()).for_each(|(place, byte)| *place = *byte);
    let output = Hmac::<Sha256>::new((&*block).into()).chain_update(input(code, parameters)).finalize();
    Zeroizing::new(output.as_bytes().last_chunk().copied().unwrap_or([0; N]))
}

/// Turns a GMK-ID into the GUK-ID by which one user knows it, or back.
pub fn salted(id: u32, gmk: &Key, user: &str) -> u32 {
    id ^ (u32::from_be_bytes(*kdf(gmk, 0x50, &[user.as_bytes()])) & 0x0FFF_FFFF)
}

/// The key that encrypts XML under a CSK, and the key that signs it.
pub fn xml_keys(csk: &Key, id: u32, user: &str) -> (Key, Key) {
    let derived = |code| kdf(csk, code, &[user.as_bytes(), &id.to_be_bytes()]);
    (derived(0x51), derived(0x52))
}

/// The key that encrypts the parameters of the key that a message carries.
pub fn dpck(carried: &Key, csb_id: u32) -> Key {
    kdf(carried, 0x53, &[&csb_id.to_be_bytes()])
}
