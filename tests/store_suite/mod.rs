//! The promises of the bundled store. The `gateway` tests run them on SQLite, and the `peers` tests
//! run the same on PostgreSQL.

mod authorisation;
mod cms;
mod commands;
mod durability;
mod history;
mod kept;
mod keys;
mod large;
mod migration;
mod operators;
#[path = "../regroup_suite/mod.rs"]
mod regroups;
mod rights;
mod sheets;
mod subscriptions;
mod views;
mod xcap;

fn provider(name: &str) -> crate::support::Provider {
    crate::support::Provider::new(name)
}
