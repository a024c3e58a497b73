//! TCP and UDP sockets: listening, connecting, and looking names up.

pub mod accept;
pub mod dial;
pub mod socket;
