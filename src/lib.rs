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
//!
//! With `default-features = false` you get the layer alone. The features `sqlite` and `postgres` add a
//! `[store]` of that kind. The default feature `cli` adds both, and the binary with SIP and group keys.
#![cfg_attr(
    not(feature = "cli"),
    allow(
        unused,
        unreachable_code,
        clippy::unused_async,
        reason = "much is there only for commands, SIP and the status page"
    )
)]

#[cfg(feature = "cli")]
mod admin;
mod bounds;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod config;
mod format;
#[cfg(all(feature = "cli", any(test, fuzzing)))]
#[doc(hidden)]
pub mod fuzzing;
mod gateway;
mod gms;
mod group;
#[cfg(feature = "cli")]
mod hiding;
mod hop;
mod identity;
mod journal;
#[cfg_attr(not(feature = "cli"), path = "keys/absent.rs")]
mod keys;
mod mcptt;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod mikey;
mod net;
mod node;
mod routing;
#[cfg(feature = "cli")]
mod server;
#[cfg(feature = "cli")]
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
