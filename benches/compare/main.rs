//! The benchmark: `cargo bench`, or `cargo bench -- forward read` for some of its parts.
//! docs/performance.md has the method and the figures.

#![allow(
    clippy::disallowed_methods,
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::return_self_not_must_use,
    reason = "a benchmark should panic"
)]
#![allow(clippy::wildcard_imports, reason = "the support module is a prelude, as in the tests")]
#![allow(clippy::cast_precision_loss, reason = "counts are far below 2^52")]

#[path = "../../tests/support/mod.rs"]
mod support;

mod forward;
mod handshakes;
mod keys;
mod large;
mod load;
mod memory;
mod million;
mod report;
mod rig;
mod roles;
mod store;
mod subscribers;

const PARTS: [(&str, fn()); 15] = [
    ("forward", forward::run),
    ("http2", forward::http2),
    ("threads", forward::two_threads),
    ("tls", handshakes::run),
    ("stale", forward::stale),
    ("read", store::read),
    ("postgres", store::read_beside),
    ("write", store::write),
    ("large", large::run),
    ("million", million::run),
    ("memory", memory::run),
    ("sip", subscribers::run),
    ("keys", keys::run),
    ("roles", roles::run),
    ("soak", memory::soak),
];

fn new_store() -> String {
    "url = 'data/groups.db'".into()
}

fn main() {
    let chosen: Vec<String> =
        std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let names = PARTS.map(|(name, _)| name);
    assert!(chosen.iter().all(|name| names.contains(&name.as_str())), "the parts are {names:?}");
    rig::prepare();
    for (name, run) in
        PARTS.into_iter().filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|wanted| wanted == name))
    {
        println!("\n## {name}\n");
        run();
    }
}
