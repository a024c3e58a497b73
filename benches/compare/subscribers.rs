//! The time for one change to reach every subscriber, and the memory of a subscription.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::report::{at_most, median};
use crate::rig::{self, megabytes};
use crate::support::*;

pub fn run() {
    println!(
        "| Subscribers | Transport | Until the last is notified, ms | kB a subscription |\n|--:|---|--:|--:|"
    );
    let mut worst = (0.0_f64, 0.0_f64);
    for (transport, connect) in [("UDP", Phone::udp as fn(&Provider) -> Phone), ("TCP", Phone::tcp)] {
        for count in [1000, 5000, 10_000] {
            let (millis, kilobytes) = measure(count, connect);
            println!("| {count} | {transport} | {millis:.0} | {kilobytes:.1} |");
            if count == 10_000 {
                worst = (worst.0.max(millis), worst.1.max(kilobytes));
            }
        }
    }
    println!();
    at_most("seconds to reach 10,000", worst.0 / 1e3, 2.0);
    at_most("kB a subscription", worst.1, 10.0);
}

/// Each member subscribes with its own token. They share one socket, as behind a SIP core.
fn measure(count: usize, connect: fn(&Provider) -> Phone) -> (f64, f64) {
    let mut north = Provider::new("north");
    let gateway = rig::start(north.with_sip("keep_subscriptions = true"));
    let members: Vec<String> = (0..count).map(|n| north.id(&format!("user{n}"))).collect();
    let fire = north.create("fire", &members.iter().map(String::as_str).collect::<Vec<_>>(), "");
    let rest = || std::thread::sleep(Duration::from_millis(5200));
    rest();

    let (mut phone, before) = (connect(&north), megabytes(gateway));
    for number in 0..count {
        (phone.call_id, phone.to_tag) = (number.to_string(), String::new());
        phone.subscribe(&north.token(&format!("user{number}")), &[&fire]).is(200);
        phone.notified().has(FIRE);
    }
    rest();
    let kilobytes = (megabytes(gateway) - before) * 1e3 / count as f64;

    let mut change = |round: usize| {
        let start = Instant::now();
        let etag = new_etag(
            &north
                .user("ana")
                .put_element(&node(&fire, "display-name"), &format!("<display-name>{round}</display-name>")),
        );
        let mut reached = HashSet::new();
        while reached.len() < count {
            reached.insert(phone.notified().has(&etag).header("call-id").unwrap().to_owned());
        }
        let millis = start.elapsed().as_secs_f64() * 1e3;
        rest();
        millis
    };
    (median((0..3).map(&mut change)), kilobytes)
}
