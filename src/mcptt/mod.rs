//! The bodies of MCPTT's SIP requests (TS 24.379), without I/O.

pub mod info;

/// The identifier of the MCPTT service.
pub const ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
