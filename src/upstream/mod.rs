//! Calls to other servers: partners, the fronted server, and token issuers.
//!
//! Each has its own [`Link`], with its own connections, health and share of requests, so one that
//! is slow takes nothing from the others. Responses are read whole, so a truncated one is an error
//! and never a short success. A write is sent again only if no byte of it left.

mod check;
mod connection;
mod endpoint;
mod failover;
mod failure;
mod habits;
mod health;
mod hop_by_hop;
mod link;
mod pool;
pub mod response;
mod wrapped;

pub use check::{CHECK_AGENT, Check, is_check};
pub use connection::secure;
pub use failure::{Cause, Failure, may_have_written};
pub use habits::{Absence, Habit, Habits, Tree};
pub use health::{Health, Monitor, State, is_outage};
pub use hop_by_hop::remove_hop_by_hop;
pub use link::{Answer, Call, Link, LinkLimits, LinkSettings, is_read};
pub use wrapped::{AnyBody, Wrapped};
