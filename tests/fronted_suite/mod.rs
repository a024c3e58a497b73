//! The promises of subscriptions and commands for the groups of the stand-in GMS, with a store and without.
//! Each module that includes this one says what a provider is, and so what habits its GMS has.

mod commands;
mod subscriptions;

use super::provider;
use crate::support::Provider;

/// North, not yet started, with a store and without.
fn in_both_modes() -> [Provider; 2] {
    [provider("north"), provider("north").relaying()]
}
