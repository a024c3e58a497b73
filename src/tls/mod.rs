//! Certificates, keys and the rustls configurations made from them.

mod authority;
mod certificate;
mod listener;

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;

pub use authority::{Authority, client_config};
pub use certificate::{Credentials, expiry, names, read_certificates};
pub use listener::{ClientFilter, server_config};

/// Named on every use, so that a program that embeds us keeps its own default provider.
static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
