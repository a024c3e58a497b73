//! MIKEY-SAKKE, as TS 33.180 uses it to send a key to somebody known only by name. It has no I/O.
//!
//! The field arithmetic is that of the `crypto-bigint` and `p256` crates. No branch or index here
//! depends on a secret. Types that hold one are zeroed when dropped and have no `Debug`, though
//! copies that the compiler leaves on the stack are beyond our reach.
//!
//! It is public for the tests and the benchmark, and is not part of the library's interface.

#![allow(missing_docs, clippy::missing_errors_doc, clippy::must_use_candidate, reason = "not an interface")]

mod comb;
mod curve;
pub mod derive;
pub mod eccsi;
#[cfg(test)]
mod examples;
mod identity;
mod message;
mod pairing;
mod parameters;
mod reader;
pub mod sakke;

use zeroize::Zeroizing;

pub use identity::{Domain, KeySet, NtpTime, Party, UidForm};
pub use message::{Draft, KeyMaterial, Message, Name};
pub use parameters::{Dialect, Parameters};

/// A GMK or a CSK.
pub type Key = Zeroizing<[u8; 16]>;

/// What a key is for. It is the top four bits of the key's ID.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// A group master key.
    Gmk = 0,
    /// A client-server key.
    Csk = 2,
}

impl Purpose {
    pub fn new_id(self) -> Result<u32, Error> {
        Ok((self as u32) << 28 | u32::from_be_bytes(*random()?) >> 4)
    }

    pub fn is_of(self, id: u32) -> bool {
        id >> 28 == self as u32
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the MIKEY message is malformed: {0}")]
    Malformed(&'static str),
    #[error("{0} is not a valid point or number")]
    Invalid(&'static str),
    #[error("the signature is not that of its sender")]
    BadSignature,
    #[error("it was not encrypted to us, or has been altered")]
    Unopenable,
    #[error("the system gave no random numbers")]
    NoRandomness,
}

pub fn random<const N: usize>() -> Result<Zeroizing<[u8; N]>, Error> {
    let mut bytes = Zeroizing::new([0; N]);
    getrandom::fill(&mut *bytes).map_err(|_| Error::NoRandomness)?;
    Ok(bytes)
}

fn sha256(pieces: &[&[u8]]) -> [u8; 32] {
    use sha2::Digest;
    pieces.iter().fold(sha2::Sha256::new(), Digest::chain_update).finalize().into()
}
