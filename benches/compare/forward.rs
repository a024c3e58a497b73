//! Forwarding to a partner, beside nginx and HAProxy.

use crate::load::{Case, request};
use crate::report::{at_most, compare};
use crate::rig::{self, LOAD_CORE, MEASURED_CORE, Rival};
use crate::support::*;

const ASSERT: &str = r#"http-request set-header X-3GPP-Asserted-Identity '"sip:user0@north.example"'"#;

/// North, with a route to an nginx that answers for south with the returned document.
pub fn north_and_origin() -> (Provider, Provider, Rival, String) {
    let (north, south) = (rig::provider(), Provider::new("south"));
    let document = rig::document(&rig::group_id(0, "south"), &rig::members());
    south.write("north-ca.crt", north.ca.pem());
    let origin =
        Rival::nginx(&south, LOAD_CORE, &include_str!("nginx-origin.conf").replace("DOCUMENT", &document), 1);
    north.route_at(&south, &format!("https://127.0.0.1:{}/origin", origin.port), "");
    (north, south, origin, document)
}

/// Requests for `count` of south's groups, each by another user.
pub fn requests(north: &Provider, count: usize) -> Vec<String> {
    let client = north.client(None);
    (0..count)
        .map(|n| {
            request(
                &client.bearer(&north.token(&format!("user{n}"))),
                "GET",
                &by_id(&rig::group_id(n, "south")),
                None,
            )
        })
        .collect()
}

/// Adds patterns of every kind, until there are `total`.
fn pad_routes(north: &Provider, total: usize) {
    let pattern = |n: usize| match n % 5 {
        0 => format!("'sip:exact{n}@south.example'"),
        1 => format!("'sip:team{n}-*@south.example'"),
        2 => format!("'sip:*@host{n}.example'"),
        3 => format!("'sip:*@*.zone{n}.example'"),
        _ => format!("'tel:+{n}*'"),
    };
    let patterns: Vec<String> = (2..total).map(pattern).collect();
    north.write(
        "routes/east.toml",
        format!(
            "xcap_root = 'http://127.0.0.1:1'\npsi = 'sip:gms@east.example'\ngroups = [\n{}]",
            patterns.join(",\n")
        ),
    );
}

pub fn run() {
    let (mut north, _south, origin, document) = north_and_origin();
    let mut crowded = north.sibling();
    pad_routes(&north, 10);
    pad_routes(&crowded, 100_000);
    let (gateway, big_gateway) =
        ((rig::start(&mut north), north.port), (rig::start(&mut crowded), crowded.port));
    let rivals = [
        Rival::nginx(&north, MEASURED_CORE, include_str!("nginx-proxy.conf"), origin.port),
        Rival::haproxy(&north, ASSERT, origin.port),
        Rival::haproxy(&north, include_str!("haproxy-jwt.cfg"), origin.port),
    ];
    let [nginx, haproxy, haproxy_jwt] = rivals.each_ref().map(|rival| (rival.pid(), rival.port));

    let (one, many) = (requests(&north, 1), requests(&north, 10_000));
    let cases = [
        Case::new("xcap-gateway, token checked", gateway, &one, &document),
        Case::new("xcap-gateway, 10,000 tokens and group IDs", gateway, &many, &document),
        Case::new("xcap-gateway, 100,000 patterns", big_gateway, &one, &document),
        Case::new("nginx, no token check", nginx, &one, &document),
        Case::new("HAProxy, no token check", haproxy, &one, &document),
        Case::new("HAProxy with jwt_verify", haproxy_jwt, &one, &document),
    ];
    let [ours, tokens, patterns, nginx, haproxy, jwt] = compare(&cases);
    at_most(
        "CPU over the better of nginx and HAProxy",
        ours.cpu_over(&nginx).max(ours.cpu_over(&haproxy)),
        0.9,
    );
    at_most("CPU over HAProxy with jwt_verify", ours.cpu_over(&jwt), 0.5);
    at_most("10,000 tokens over one", tokens.cpu_over(&ours), 1.1);
    at_most("100,000 patterns over ten", patterns.cpu_over(&ours), 1.05);

    std::thread::scope(|scope| {
        let load = scope.spawn(|| cases[2].run(10));
        let mut reloads = 0;
        while !load.is_finished() {
            reloads += 1;
            crowded.reload(|crowded| pad_routes(crowded, 100_000 + reloads));
        }
        println!(
            "- {reloads} reloads of 100,000 patterns under load: no request failed, p99 {:.1} ms",
            load.join().unwrap().p99_millis
        );
    });
}

/// What `stale_for` costs on a good day, and what we cost beside the release that `BENCH_BASELINE` names.
pub fn stale() {
    let (mut north, _south, _origin, document) = north_and_origin();
    let (mut keeping, mut released) = (north.sibling(), north.sibling());
    keeping.write("routes/south.toml", north.read("routes/south.toml") + "stale_for = '1h'");
    let baseline = rig::baseline();
    let (off, on) = ((rig::start(&mut north), north.port), (rig::start(&mut keeping), keeping.port));
    let before = (rig::start_binary(&mut released, &baseline), released.port);
    let (one, many) = (requests(&north, 1), requests(&north, 10_000));
    let [before, off, on, many_off, many_on] = compare(&[
        Case::new("the baseline", before, &one, &document),
        Case::new("stale_for off", off, &one, &document),
        Case::new("stale_for on", on, &one, &document),
        Case::new("off, 10,000 readers and groups", off, &many, &document),
        Case::new("on, 10,000 readers and groups", on, &many, &document),
    ]);
    at_most("CPU over the baseline", off.cpu_over(&before), 1.0);
    at_most("CPU with stale_for over without", on.cpu_over(&off), 1.1);
    at_most("The same for 10,000 readers", many_on.cpu_over(&many_off), 1.1);
}

pub fn http2() {
    let (mut north, _south, origin, document) = north_and_origin();
    let config = include_str!("nginx.conf")
        .replace(" ssl backlog", " ssl http2 backlog")
        .replace("SERVER", include_str!("nginx-proxy.conf"));
    let rivals = [
        Rival::nginx_with(&north, MEASURED_CORE, &config, origin.port),
        Rival::haproxy(&north, ASSERT, origin.port),
    ];
    let [nginx, haproxy] = rivals.each_ref().map(|rival| (rival.pid(), rival.port));
    let servers =
        [("xcap-gateway", (rig::start(&mut north), north.port)), ("nginx", nginx), ("HAProxy", haproxy)];
    let (path, token) = (by_id(&rig::group_id(0, "south")), north.token("user0"));
    for streams in [1, 8] {
        let case = |(name, server)| {
            Case::http2(&format!("{name}, {} connections", 64 / streams), server, &path, &token, &document)
                .with_streams(streams)
        };
        let [ours, nginx, haproxy] = compare(&servers.map(case));
        at_most(
            "CPU over the better of nginx and HAProxy",
            ours.cpu_over(&nginx).max(ours.cpu_over(&haproxy)),
            0.75,
        );
    }
}

/// Each has both cores, which it shares with the load and the origin.
pub fn two_threads() {
    let (mut north, _south, origin, document) = north_and_origin();
    let config = include_str!("nginx.conf")
        .replace("master_process off;", "worker_processes 2;")
        .replace(" ssl backlog", " ssl reuseport backlog")
        .replace("SERVER", include_str!("nginx-proxy.conf"));
    let nginx = Rival::nginx_with(&north, "0,1", &config, origin.port);
    let (gateway, one) =
        ((rig::start_on(&mut north, &gateway_binary(), "0,1"), north.port), requests(&north, 1));
    let [ours, nginx] = compare(&[
        Case::new("xcap-gateway, two threads", gateway, &one, &document),
        Case::new("nginx, two workers", (nginx.pid(), nginx.port), &one, &document),
    ]);
    at_most("CPU over nginx", ours.cpu_over(&nginx), 1.0);
    println!("- requests a second over nginx: {:.2}", ours.over(&nginx, |sample| sample.per_second));
}
