//! The bodies of MCPTT's SIP requests (TS 24.379) and its configuration documents (TS 24.484), without I/O.

pub mod configuration;
pub mod info;
pub mod place;
pub mod regroup;
pub mod server;
pub mod settings;
pub mod warning;

/// The identifier of the MCPTT service.
pub const ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
