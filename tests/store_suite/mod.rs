//! The promises of the bundled store. The `gateway` tests run them on SQLite, and the `peers` tests
//! run the same on PostgreSQL.

mod durability;
mod membership;
mod migration;
mod operators;
mod regroup;
mod regroup_faults;
mod rights;
mod subscriptions;
mod views;
mod xcap;
