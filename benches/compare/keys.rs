//! SAKKE beside wolfSSL's, and the time for a new key to reach every member.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use xcap_gateway::mikey;

use crate::report::{at_most, median};
use crate::rig::{self, LOAD_CORE, MEASURED_CORE};
use crate::support::*;

pub fn run() {
    arithmetic();
    println!(
        "\n| Subscribers | Until the last has the new key, s | Forwarded meanwhile | Their p99, ms |\n|--:|--:|--:|--:|"
    );
    let [_, thousand, more] = [500, 1000, 2000].map(rekey);
    println!();
    at_most("seconds to reach 1,000", thousand, 5.0);
    at_most("the time for 2,000 over that", more / thousand, 2.2);
}

fn millis_each(count: u8, work: impl FnMut(u8)) -> f64 {
    let start = Instant::now();
    (0..count).for_each(work);
    start.elapsed().as_secs_f64() * 1e3 / f64::from(count)
}

fn arithmetic() {
    let (kms, program) = (Kms::new("north", DECADE), compile("wolfssl_peer", "-lwolfssl"));
    let (public, keys, key) = (&kms.domain.encryption, kms.issue(CY, 1), mikey::random().unwrap());
    let data = public.encapsulate(&key, &keys.identifier()).unwrap();
    let values =
        [&public.to_bytes()[..], &keys.identifier(), &*keys.receiving.to_bytes(), &data.to_bytes()].map(hex);
    rig::pin(std::process::id(), MEASURED_CORE);
    let round = |_| {
        let theirs = Ran::of(std::process::Command::new(&program).arg("time").args(&values)).ok();
        let theirs: Vec<f64> = theirs.split_whitespace().map(|number| number.parse().unwrap()).collect();
        let sealing = millis_each(30, |number| {
            std::hint::black_box(public.encapsulate(&key, &[number + 1; 32]).unwrap());
        });
        let opening = millis_each(6, |_| {
            assert!(keys.receiving.decapsulate(&data, public, &keys.identifier()).is_ok());
        });
        [[sealing, theirs[0]], [opening, theirs[1]]]
    };
    let rounds: Vec<_> = (0..9).map(round).collect();
    rig::pin(std::process::id(), LOAD_CORE);
    for (index, (what, target)) in [("encapsulating", 0.5), ("decapsulating", 1.0)].into_iter().enumerate() {
        let [ours, theirs] = [0, 1].map(|whose| median(rounds.iter().map(|round| round[index][whose])));
        let ratio = median(rounds.iter().map(|round| round[index][0] / round[index][1]));
        at_most(&format!("{what}, {ours:.1} ms over wolfSSL's {theirs:.1} ms"), ratio, target);
    }
}

/// A member is removed, while one client has a request forwarded every 5 ms.
fn rekey(count: usize) -> f64 {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    let _origin = north.route_to_mock(&south, "");
    north.with_kms("");
    rig::start(&mut north);
    let members: Vec<String> = (0..count + 3).map(|n| north.id(&format!("user{n}"))).collect();
    let fire = north.create("fire", &members.iter().map(String::as_str).collect::<Vec<_>>(), "");
    let mut phone = Phone::tcp(&north);
    for number in 0..count {
        (phone.call_id, phone.to_tag) = (number.to_string(), String::new());
        phone.subscribe(&north.token(&format!("user{number}")), &[&keys_of(FIRE)]).is(200);
        phone.notified_of("<GKTP ");
    }
    let (is_done, reader) = (AtomicBool::new(false), north.user("ana"));
    let forward = || {
        let (mut connection, mut latencies) = (reader.connect(), Vec::new());
        while !is_done.load(Relaxed) {
            latencies.push(millis_each(1, |_| drop(connection.get(&by_id(EMS)).is(200))));
            std::thread::sleep(Duration::from_millis(5));
        }
        latencies
    };
    let remove = |member: &String| {
        let (start, mut reached) = (Instant::now(), HashSet::new());
        north.user("ana").delete(&entry(&fire, member)).is(200);
        while reached.len() < count {
            reached.insert(phone.notified().has("<GKTP ").header("call-id").unwrap().to_owned());
        }
        start.elapsed().as_secs_f64()
    };
    let (seconds, mut latencies) = std::thread::scope(|scope| {
        let (forwarding, seconds) = (scope.spawn(forward), median(members[count..].iter().map(remove)));
        is_done.store(true, Relaxed);
        (seconds, forwarding.join().unwrap())
    });
    latencies.sort_by(f64::total_cmp);
    println!(
        "| {count} | {seconds:.1} | {} | {:.1} |",
        latencies.len(),
        latencies[latencies.len() * 99 / 100]
    );
    seconds
}
