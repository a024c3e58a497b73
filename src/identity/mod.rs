//! Who sent a request (TS 24.482 annex A): by a bearer token, or by the word of a known peer.

mod caller;
mod discovery;
mod endorsement;
pub mod header;
mod issuer;
mod issuers;
mod jwks;
mod keys;
mod peer;
mod scopes;
mod sender;
mod signer;
mod user_claim;

pub use caller::Caller;
pub use endorsement::Endorsement;
pub use issuer::{Grant, Issuer, KeySource, part_of, scopes_in};
pub use issuers::Issuers;
pub use jwks::RemoteKeys;
pub use keys::Keys;
pub use peer::{Peer, PeerKind, Peers, log_refusal};
pub use scopes::{Scopes, USUAL_SCOPES};
pub(crate) use sender::Command;
pub use sender::{Sender, Trust};
pub use signer::{Signer, SigningKey, TokenTerms};
pub use user_claim::UserClaim;

/// Names our backend to the token library, unless the program has named its own. Left to choose, the
/// library panics if the program has enabled a second one.
pub fn choose_crypto() {
    let _ = jsonwebtoken::crypto::aws_lc::DEFAULT_PROVIDER.install_default();
}
