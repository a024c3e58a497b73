//! Tests against real peers, which must be installed: `cargo test --test peers`.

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

mod apache;
mod browser;
mod change_requests;
mod cluster;
mod deploy;
mod failover;
mod haproxy;
mod kamailio;
mod manual;
mod nginx;
mod oidc;
mod openssl;
mod sipp;
mod sofia;
mod takeover;
mod vectors;
mod webdav;
mod wolfssl;
mod xmllint;
mod xmlsec;

static SHARED: std::sync::LazyLock<support::Postgres> = std::sync::LazyLock::new(support::Postgres::start);

/// The keys of `[store]` for a new, empty store.
fn new_store() -> String {
    SHARED.new_store()
}

/// The keys of `[store]` for a store as the release with format 1 left it.
fn store_of_format_1(_: &support::Provider) -> String {
    SHARED.store_of_format_1(&format!("released{}", fastrand::u64(..)))
}
