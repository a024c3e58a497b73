//! Tests against real peers, which must be installed: `cargo test --test peers`.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::return_self_not_must_use,
    reason = "a test should panic"
)]

#[path = "../support/mod.rs"]
mod support;

mod kamailio;
mod sipp;

/// The keys of `[store]` for a new, empty store.
fn new_store() -> String {
    "url = 'data/groups.db'".into()
}
