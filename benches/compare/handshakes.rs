//! A new connection for each read, as when a fleet comes back after an outage.

use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::aws_lc_rs::kx_group::{SECP256R1, SECP384R1, X25519};
use rustls::{ClientConfig, HandshakeKind};

use crate::load::Case;
use crate::report::{at_least, at_most, compare, setting};
use crate::rig::{self, MEASURED_CORE, Rival};
use crate::store;
use crate::support::*;

/// As a phone's library does, it sends a share for X25519 and lists two more.
fn phone(north: &Provider, resumption: Resumption) -> Arc<ClientConfig> {
    let mut config = north.ca.client_with_groups(vec![X25519, SECP256R1, SECP384R1]);
    config.resumption = resumption;
    config.into()
}

pub fn run() {
    let mut north = rig::provider();
    store::fill(&north, 1);
    let (gateway, id) = ((rig::start(&mut north), north.port), rig::group_id(0, "north"));
    let (path, document) = (by_id(&id), rig::document(&id, &rig::members()));
    north.write(&format!("www/xcap-root/{path}"), &document);
    let nginx = Rival::nginx(&north, MEASURED_CORE, "root www;", 1);
    for (kind, resumption) in
        [("a full handshake", Resumption::disabled as fn() -> _), ("resumed", Resumption::default)]
    {
        let case = |(name, (pid, port))| {
            let client = Client { port, tls: Some(phone(&north, resumption())), ..north.user("ana") };
            Case::connecting(&format!("{name}, {kind}"), pid, client, &path, &document)
        };
        let [ours, nginx] =
            compare(&[("xcap-gateway", gateway), ("nginx", (nginx.pid(), nginx.port))].map(case));
        at_most("CPU over nginx", ours.cpu_over(&nginx), 0.7);
    }

    // Every phone takes a ticket, and one in a hundred is kept to come back with it.
    let (usual, fleet) = (phone(&north, Resumption::default()), setting("BENCH_FLEET", 100_000));
    let new_phone = || {
        Arc::new({
            let mut config = (*usual).clone();
            config.resumption = Resumption::in_memory_sessions(16);
            config
        })
    };
    let connected = (0..fleet).map(|_| new_phone()).inspect(|phone| _ = handshake(north.port, phone));
    let kept: Vec<_> = connected.enumerate().filter(|(number, _)| number % 100 == 0).collect();
    let resumed =
        kept.iter().filter(|(_, phone)| handshake(north.port, phone) == HandshakeKind::Resumed).count();
    at_least(
        &format!("the share of a fleet of {fleet} that resumes"),
        resumed as f64 / kept.len() as f64,
        1.0,
    );
}
