//! SIPp subscribes at north to a local and a partner's group, with the default interval.

use std::process::{Command, Stdio};

use crate::support::*;

fn subscribe(transport: &str, through_kamailio: bool) {
    let [mut north, mut south] = ["north", "south"].map(Provider::new);
    north.route(&south, &south.sip_hop("tls"));
    south.route(&north, "");
    let groups = [(north.with_sip("").start(), "fire"), (south.with_sip("").start(), "ems")]
        .map(|(provider, name)| provider.create(name, &[CY], ""));
    let proxy = through_kamailio.then(|| Kamailio::sip_proxy(north.sip_port()));

    let (port, target) = (free_ports(), proxy.as_ref().map_or(north.sip_port(), |proxy| proxy.port));
    let options = format!(
        "127.0.0.1:{target} -t {transport} -i 127.0.0.1 -ci 127.0.0.1 -p {port} -cp {} -mp {} -m 1 -nostdin -timeout 90s -timeout_error",
        port + 1,
        port + 2
    );
    let mut command = Command::new("sipp");
    command.args(options.split(' ')).args([
        "-sf",
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers/subscriber.xml"),
        "-key",
        "token",
        &north.token("cy"),
    ]);
    command
        .args(["-trace_msg", "-message_file", "messages"])
        .current_dir(north.path(""))
        .stdout(Stdio::null());
    let mut sipp = Running(command.spawn().expect("sip-tester is installed"));

    let hears =
        |etag: &str| eventually(&format!("SIPp hears of {etag}"), || north.read("messages").contains(etag));
    let providers = [&north, &south].into_iter().zip(&groups);
    for (provider, path) in providers.clone() {
        hears(&new_etag(&provider.user("ana").get(path)));
    }
    for (provider, path) in providers {
        hears(&new_etag(
            &provider
                .user("ana")
                .put_element(&node(path, "display-name"), "<display-name>New</display-name>"),
        ));
    }
    assert!(sipp.0.wait().unwrap().success(), "{}", north.read("messages"));
    assert_eq!(north.read("messages").contains("X-Relayed-By: kamailio"), through_kamailio);
}

#[test]
fn over_udp() {
    subscribe("u1", false);
}

#[test]
fn over_tcp() {
    subscribe("t1", false);
}

#[test]
fn over_udp_through_a_record_routing_kamailio() {
    subscribe("u1", true);
}

#[test]
fn over_tcp_through_a_record_routing_kamailio() {
    subscribe("t1", true);
}
