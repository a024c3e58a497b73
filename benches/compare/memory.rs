//! Memory: at rest, with idle connections, and over a long run.

use std::time::Duration;

use crate::load::Case;
use crate::report::{at_most, setting};
use crate::rig::{self, FIRST_ID, MEASURED_CORE, Rival, megabytes};
use crate::support::*;
use crate::{forward, store};

const CONNECTIONS: usize = 10_000;

pub fn run() {
    let mut north = rig::provider();
    store::fill(&north, 1);
    let (gateway, path) =
        (rig::start(north.set("[limits]", "idle_timeout = '10m'")), by_id(&rig::group_id(0, "north")));
    north.write(&format!("www/xcap-root/{path}"), rig::document(&rig::group_id(0, "north"), &rig::members()));
    let nginx = Rival::nginx(&north, MEASURED_CORE, "root www;", 1);

    println!("| | Idle MB | With 10,000 idle TLS connections MB |\n|---|--:|--:|");
    let [(idle, ours), (_, theirs)] =
        [("xcap-gateway", gateway, north.port), ("nginx", nginx.pid(), nginx.port)].map(
            |(name, pid, port)| {
                let (idle, client) = (megabytes(pid), Client { port, ..north.user("ana") });
                let mut connections: Vec<Connection> = (0..CONNECTIONS)
                    .map(|_| client.connect())
                    .map(|mut connection| (connection.get(&path).is(200), connection).1)
                    .collect();
                std::thread::sleep(Duration::from_secs(5));
                let loaded = megabytes(pid);
                for connection in &mut connections {
                    connection.get(&path).is(200);
                }
                println!("| {name} | {idle:.1} | {loaded:.1} |");
                (idle, loaded)
            },
        );
    println!();
    at_most("idle MB", idle, 20.0);
    at_most("with idle connections, over nginx", ours / theirs, 1.0);
}

/// Forwarding, reads and writes in turn, with a reload each minute.
pub fn soak() {
    let (mut north, _south, _origin, document) = forward::north_and_origin();
    store::fill(&north, 5000);
    let gateway = (rig::start(&mut north), north.port);
    let local = rig::document(&rig::group_id(0, "north"), &rig::members()).replace(FIRST_ID, "######");
    let cases = [
        Case::new("forwarding", gateway, &forward::requests(&north, 10_000), &document),
        Case::new("reads", gateway, &store::reads(&north, "ana", 5000), &local),
        Case::new("writes", gateway, &store::writes(&north, 5000), ""),
    ];
    let mut minute = || {
        north.reload(|north| north.signal(rustix::process::Signal::HUP));
        cases.iter().map(|case| case.run(20).megabytes).fold(0.0, f64::max)
    };
    let peaks: Vec<f64> = (0..setting("BENCH_SOAK_MINUTES", 10)).map(|_| minute()).collect();
    println!("MB in each minute: {peaks:.1?}\n");
    let (first, second) = peaks.split_at(peaks.len() / 2);
    let [first, second] = [first, second].map(|half| half.iter().copied().fold(0.0, f64::max));
    at_most("the second half's peak over the first's", second / first, 1.05);
}
