//! Federates 3GPP MCPTT groups between providers.
//!
//! The gateway identifies the sender of an XCAP request, looks its group ID up in a routing
//! database, and serves the group itself or forwards to the partner that owns it. The
//! `xcap-gateway` binary runs it from a configuration file. This library offers the same stack as
//! a [tower] layer, to put in front of an XCAP server in your own process:
//!
//! ```no_run
#![doc = include_str!("../examples/wrap.rs")]
//! ```

mod admin;
mod bounds;
#[doc(hidden)]
pub mod cli;
mod config;
mod format;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod gateway;
mod gms;
mod group;
mod hiding;
mod hop;
mod identity;
mod journal;
mod keys;
mod mcptt;
#[doc(hidden)]
pub mod mikey;
mod net;
mod node;
mod routing;
mod server;
mod sip;
mod stale;
mod store;
mod tls;
mod upstream;
mod xcap;

pub use gateway::{GatewayLayer, GatewayService};
pub use group::id::{CanonicalUri, IdError, Identity};
pub use group::rights::Role;
pub use identity::{Caller, Sender};
pub use node::{Gateway, OpenError};
