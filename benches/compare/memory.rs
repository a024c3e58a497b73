//! Memory: at rest, with idle connections, and over a long run.

use std::time::{Duration, Instant};

use serde_json::json;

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

/// Phones that log in, subscribe, hear of a change and leave again, each with a new token.
fn come_and_go(north: &Provider, path: &str) {
    let mut phone = Phone::tcp(north);
    let (round, count) = (fastrand::u64(..), 500);
    let dialogs: Vec<_> = (0..count)
        .map(|number| {
            let token =
                north.signer.token(&north.id(&format!("user{number}")), &json!({"jti": round.to_string()}));
            (phone.call_id, phone.to_tag) = (format!("{round}-{number}"), String::new());
            phone.subscribe(&token, &[path]).is(200);
            phone.notified().has(FIRE);
            (phone.call_id.clone(), phone.to_tag.clone())
        })
        .collect();
    let etag = north.touch(path);
    (0..count).for_each(|_| _ = phone.notified().has(&etag));
    phone.set("Expires", "0");
    for (number, dialog) in dialogs.into_iter().enumerate() {
        (phone.call_id, phone.to_tag) = dialog;
        phone.refresh(None).is(200);
        has_state(phone.notified(), "terminated");
        let token = north.service_token(&format!("user{number}"));
        north
            .behind_core(&format!("sip:{number}@ims.example"))
            .publish(&authorising(&token, &client_id(number), None))
            .is(200);
    }
}

/// Forwarding, reads, writes and SIP in turn, with a reload each minute.
pub fn soak() {
    let (mut north, _south, _origin, document) = forward::north_and_origin();
    store::fill(&north, 5000);
    north
        .with_sip("keep_subscriptions = true\ntrusted_addresses = ['127.0.0.1']")
        .with_authorisation()
        .set("[cms]", "")
        // Each round has new tokens. This fills early, so that it cannot hide a leak.
        .set("[limits]", "token_cache_bytes = '16MiB'");
    let gateway = (rig::start(north.add("[store]", "history = 5")), north.port);
    let members: Vec<String> = (0..500).map(|number| north.id(&format!("user{number}"))).collect();
    let fire = north.create("fire", &members.iter().map(String::as_str).collect::<Vec<_>>(), "");
    let local = rig::document(&rig::group_id(0, "north"), &rig::members()).replace(FIRST_ID, "######");
    let cases = [
        Case::new("forwarding", gateway, &forward::requests(&north, 10_000), &document),
        Case::new("reads", gateway, &store::reads(&north, "ana", 5000), &local),
        Case::new("writes", gateway, &store::writes(&north, 5000), ""),
    ];
    let mut minute = || {
        north.reload(|north| north.signal(rustix::process::Signal::HUP));
        let peak = cases.iter().map(|case| case.run(18).megabytes).fold(0.0, f64::max);
        come_and_go(&north, &fire);
        let peak = peak.max(megabytes(gateway.0));
        eprintln!("{peak:.1} MB");
        peak
    };
    let end = Instant::now() + Duration::from_mins(setting("BENCH_SOAK_MINUTES", 10).into());
    let peaks: Vec<f64> = std::iter::from_fn(|| (Instant::now() < end).then(&mut minute)).collect();
    println!("MB in each round: {peaks:.1?}\n");
    let (first, second) = peaks.split_at(peaks.len() / 2);
    let [first, second] = [first, second].map(|half| half.iter().copied().fold(0.0, f64::max));
    at_most("the second half's peak over the first's", second / first, 1.05);
}
