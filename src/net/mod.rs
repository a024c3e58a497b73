//! TCP and UDP sockets: listening, connecting, and looking names up.

#[cfg(feature = "cli")]
pub mod accept;
pub mod dial;
pub mod socket;
