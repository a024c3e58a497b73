//! Who sent a request (TS 24.482 annex A): by a bearer token, or by the word of a known peer.

mod caller;
pub mod header;
mod issuer;
mod jwks;
mod keys;
mod peer;
mod sender;
mod signer;

pub use caller::Caller;
pub use issuer::{GROUP_SCOPES, Grant, Issuer, Issuers, KeySource};
pub use jwks::RemoteKeys;
pub use keys::Keys;
pub use peer::{Peer, PeerKind, Peers, log_refusal};
pub use sender::{Sender, Trust};
pub use signer::{Signer, SigningKey, TokenTerms};
