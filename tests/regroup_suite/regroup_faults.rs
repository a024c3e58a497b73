//! Whatever fails, a regroup settles with the document and all its marks, or with neither.
//!
//! North reaches south through a relay, which injects one fault at one step of the exchange.

use std::sync::{Arc, Mutex};

use serde_json::json;

use super::{federation, provider, with_mock_partner};
use crate::support::*;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Step {
    Check,
    Notification,
    Removal,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    Refuse,
    ServerError,
    Timeout,
    LoseRequest,
    LoseResponse,
    /// The request arrives only after the owner has given up and asked for the mark's removal.
    ArriveLate,
    KillOwnerBefore,
    KillOwnerAfter,
    KillPartnerBefore,
    KillPartnerAfter,
}

const FAULTS: [Fault; 10] = [
    Fault::Refuse,
    Fault::ServerError,
    Fault::Timeout,
    Fault::LoseRequest,
    Fault::LoseResponse,
    Fault::ArriveLate,
    Fault::KillOwnerBefore,
    Fault::KillOwnerAfter,
    Fault::KillPartnerBefore,
    Fault::KillPartnerAfter,
];

struct World {
    north: Provider,
    south: Provider,
    armed: Option<(Step, Fault)>,
    late: Option<Message>,
}

impl World {
    fn deliver(&self, request: &Message) -> Action {
        let path = request.target().strip_prefix("/mock/").unwrap();
        let answer = self.south.visitor(&self.north, "gms").try_send(
            request.method(),
            path,
            Some((GMOP, request.body.as_bytes())),
        );
        answer.map_or(Action::Close, |answer| reply(answer.status(), &[], &answer.body))
    }

    fn relay(&mut self, request: &Message) -> Action {
        let step = match request.method() {
            "DELETE" => Step::Removal,
            "POST" if request.body.contains("group-regroup-check") => Step::Check,
            "POST" => Step::Notification,
            _ => return self.deliver(request),
        };
        let Some((_, fault)) = self.armed.take_if(|(at, _)| *at == step) else {
            let answer = self.deliver(request);
            if let Some(late) = self.late.take_if(|_| step == Step::Removal) {
                self.deliver(&late);
            }
            return answer;
        };
        if matches!(
            fault,
            Fault::LoseResponse | Fault::ServerError | Fault::KillOwnerAfter | Fault::KillPartnerAfter
        ) {
            self.deliver(request);
        }
        match fault {
            Fault::Refuse => return reply(403, &[], ""),
            Fault::ServerError => return reply(504, &[], ""),
            Fault::Timeout => return Action::Hang,
            Fault::ArriveLate => self.late = Some(request.clone()).filter(|_| step == Step::Notification),
            Fault::KillOwnerBefore | Fault::KillOwnerAfter => self.north.kill(),
            Fault::KillPartnerBefore | Fault::KillPartnerAfter => self.south.kill(),
            Fault::LoseRequest | Fault::LoseResponse => {}
        }
        Action::Close
    }
}

/// Restarts whoever was killed, waits until nothing is owed, and says whether the group exists.
fn settle(world: &Mutex<World>, context: &str) -> bool {
    eventually(&format!("nothing is owed after {context}"), || {
        let World { north, south, .. } = &mut *world.lock().unwrap();
        for provider in [&mut *north, south].into_iter().filter(|provider| provider.process.is_none()) {
            provider.start();
        }
        north.json(&["regroup", "list", "--json"])["owed_removals"] == json!([])
    });
    let World { north, south, .. } = &*world.lock().unwrap();
    let exists = north.user("dispatch").get(&by_id(FLOOD)).status() == 200;
    let marks = [(north, FIRE), (south, EMS)]
        .map(|(provider, id)| provider.user("ana").get(&by_id(id)).is(200).body.contains(FLOOD));
    assert_eq!(marks, [exists; 2], "after {context}");
    exists
}

/// Runs every fault at `step`, in an order that the seed decides, against one pair of providers.
fn inject_at(step: Step, seed: u64) {
    let (mut north, mut south) = (provider("north"), provider("south"));
    let relay = north.route_to_mock(&south, "");
    south.route(&north, "");
    north.set("[limits]", "upstream_timeout = '3s'\nlate_notification = '500ms'").start().create(
        "fire",
        &[],
        "",
    );
    south.start().create("ems", &[], "");
    let dispatch = north.user("dispatch");
    let world = Arc::new(Mutex::new(World { north, south, armed: None, late: None }));
    let relayed = Arc::downgrade(&world);
    relay.script(move |request| {
        relayed.upgrade().map_or(Action::Close, |world| world.lock().unwrap().relay(request))
    });

    let mut faults = FAULTS;
    fastrand::Rng::with_seed(seed).shuffle(&mut faults);
    for fault in faults {
        let context = format!("{fault:?} at {step:?}");
        world.lock().unwrap().armed = Some((step, fault));
        let request = formation(FLOOD, &[FIRE, EMS], "");
        let formed = dispatch.try_send(
            "POST",
            &home("sip:dispatch@north.example", "t"),
            Some((GMOP, request.as_bytes())),
        );
        assert_eq!(settle(&world, &context), step == Step::Removal, "{context}: {formed:?}");
        let answer = match step {
            Step::Removal => dispatch.try_send("DELETE", &by_id(FLOOD), None).map(|answer| answer.is(200)),
            _ => formed.map(|answer| answer.is(403).has(EMS)),
        };
        assert_eq!(
            answer.is_err(),
            matches!(fault, Fault::KillOwnerBefore | Fault::KillOwnerAfter),
            "{context}"
        );
        assert!(!settle(&world, &context), "{context}");
        let world = world.lock().unwrap();
        assert!(world.armed.is_none() && world.late.is_none(), "{context} did not happen");
    }
}

#[test]
fn every_fault_at_the_check_leaves_nothing() {
    inject_at(Step::Check, 1);
}

#[test]
fn every_fault_at_the_notification_leaves_nothing() {
    inject_at(Step::Notification, 2);
}

#[test]
fn every_fault_at_the_removal_leaves_nothing() {
    inject_at(Step::Removal, 3);
}

#[test]
fn a_kill_at_a_random_moment_leaves_all_or_nothing() {
    let [north, south] = federation(["north", "south"]).map(|mut provider| {
        provider.set("[limits]", "upstream_timeout = '1s'\nlate_notification = '500ms'").start();
        provider
    });
    north.create("fire", &[], "");
    south.create("ems", &[], "");
    let (dispatch, mut random) = (north.user("dispatch"), fastrand::Rng::with_seed(4));
    let (world, mut exists) = (Mutex::new(World { north, south, armed: None, late: None }), false);
    for round in 0..12 {
        let mut connection = dispatch.connect();
        connection.get(&by_id(FLOOD));
        let request = formation(FLOOD, &[FIRE, EMS], "");
        let answer = std::thread::scope(|scope| {
            let answer = scope.spawn(|| {
                connection.try_send(
                    if exists { "DELETE" } else { "POST" },
                    &home("sip:dispatch@north.example", "t"),
                    Some((GMOP, request.as_bytes())),
                )
            });
            std::thread::sleep(std::time::Duration::from_micros(random.u64(..60_000)));
            let World { north, south, .. } = &mut *world.lock().unwrap();
            if random.bool() { north } else { south }.kill();
            answer.join().unwrap()
        });
        let existed = std::mem::replace(&mut exists, settle(&world, &format!("round {round}")));
        if let Ok(answer) = answer {
            assert_eq!(answer.status() == 200, exists != existed, "round {round}: {answer:?}");
        }
    }
}

#[test]
fn a_formation_holds_no_lock_while_it_waits_and_outlives_its_client() {
    let (north, _, mock) = with_mock_partner("", "upstream_timeout = '1m'");
    let (fire, gate) = (north.create("fire", &[], ""), Arc::new(std::sync::Barrier::new(2)));
    let held = gate.clone();
    mock.script(move |request| {
        if request.body.contains("notification") {
            held.wait();
        }
        reply(200, &[], "")
    });
    let (dispatch, request) = (north.user("dispatch"), formation(FLOOD, &[FIRE, EMS], ""));
    let mut connection = dispatch.connect();
    let framing = format!("Content-Type: {GMOP}\r\nContent-Length: {}\r\n\r\n", request.len());
    connection
        .write(dispatch.head("POST", &home("sip:dispatch@north.example", "t")) + &framing + &request)
        .unwrap();
    eventually("the notification is out", || mock.count("POST") == 2);
    drop(connection);
    assert_eq!(north.json(&["regroup", "list", "--json"])["owed_removals"].as_array().unwrap().len(), 2);
    north.add_member(&fire, CY);
    gate.wait();
    eventually("the group is formed", || north.user("cy").get(&by_id(FLOOD)).status() == 200);
}
