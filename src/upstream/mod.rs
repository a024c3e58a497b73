//! Calls to other servers: partners, the fronted server, and token issuers.
//!
//! Each has its own [`Link`], with its own connections, health and share of requests, so one that
//! is slow takes nothing from the others. Responses are read whole, so a truncated one is an error
//! and never a short success. A write is sent again only if no byte of it left.

mod connection;
mod endpoint;
mod failure;
mod hop_by_hop;
mod link;
mod pool;
pub mod response;
mod wrapped;

pub use connection::{dial, secure};
pub use endpoint::Health;
pub use failure::{Cause, Failure};
pub use hop_by_hop::remove_hop_by_hop;
pub use link::{Call, Link, LinkLimits, LinkSettings};
pub use wrapped::{AnyBody, Wrapped};
