//! The gateway's promises, tested on real processes over real TLS. A module for each promise.

#![allow(
    clippy::disallowed_methods,
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::return_self_not_must_use,
    reason = "a test should panic"
)]

#[path = "../store_suite/mod.rs"]
mod store_suite;
#[path = "../support/mod.rs"]
mod support;

mod admin;
mod architecture;
mod certificates;
mod commands;
mod faults;
mod forwarding;
mod fronting;
mod health;
mod holds_groups;
mod http_rules;
mod identity;
mod issuers;
mod keys;
mod library;
mod limits;
mod listeners;
mod logs;
mod other_servers;
mod peer_cards;
mod probe;
mod reload;
mod sip;
mod sqlite;
mod stale;
mod tokens;
mod validation;

/// The keys of `[store]` for a new, empty store.
fn new_store() -> String {
    "url = 'data/groups.db'".into()
}

/// The keys of `[store]` for a store as the release with format 1 left it.
fn store_of_format_1(provider: &support::Provider) -> String {
    provider.write("data/groups.db", support::FORMAT_1);
    new_store()
}
