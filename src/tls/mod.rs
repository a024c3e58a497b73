//! Certificates, keys and the rustls configurations made from them.

mod authority;
mod certificate;
mod file;
mod flaw;
pub mod hello;
mod listener;
mod revocation;

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{default_provider, kx_group};

pub use authority::{Authority, client_config};
pub use certificate::{Credentials, Purpose, expiry, hosts, issuer, names, names_as_issuer};
pub use file::Contents;
pub use flaw::{Flaw, in_words, refusal_in};
pub use listener::{Acceptor, ClientFilter};

/// Named on every use, so that a program that embeds us keeps its own default provider.
static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    // By default a server without the post-quantum group gets P-384, at the price of a round trip.
    let kx_groups =
        vec![kx_group::X25519MLKEM768, kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    Arc::new(CryptoProvider { kx_groups, ..default_provider() })
});
