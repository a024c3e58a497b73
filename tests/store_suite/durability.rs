//! No acknowledged write is ever lost.

use std::sync::Mutex;
use std::thread::scope;

use crate::support::*;

fn add_member(connection: &mut Connection, path: &str, member: &str) -> std::io::Result<Message> {
    connection.try_send(
        "PUT",
        &entry(path, member),
        Some((ELEMENT, format!("<entry uri='{member}'/>").as_bytes())),
    )
}

/// The sorted statuses of requests that are made at the same time.
fn race(count: usize, request: impl Fn(usize) -> Message + Sync) -> Vec<u16> {
    let request = &request;
    let mut statuses: Vec<u16> = scope(|scope| {
        let racers: Vec<_> = (0..count).map(|racer| scope.spawn(move || request(racer).status())).collect();
        racers.into_iter().map(|racer| racer.join().unwrap()).collect()
    });
    statuses.sort_unstable();
    statuses
}

#[test]
fn racing_edits_through_both_addresses_all_survive() {
    let north = Provider::new("north").started();
    let paths = [north.create("fire", &[], ""), home(ANA, "fire")];
    race(8, |writer| {
        let mut connection = north.user("ana").connect();
        (0..10)
            .map(|n| {
                add_member(&mut connection, &paths[writer % 2], &format!("sip:{writer}-{n}@x"))
                    .unwrap()
                    .is(201)
            })
            .fold(Message::default(), |_, last| last)
    });
    assert_eq!(north.user("ana").get(&paths[0]).body.matches("<entry").count(), 80);
}

#[test]
fn of_racing_conditional_writes_or_creations_exactly_one_wins() {
    let north = Provider::new("north").started();
    let (fire, ana) = (north.create("fire", &[], ""), north.user("ana"));
    let conditional = ana.with("If-Match", &ana.get(&fire).etag());
    assert_eq!(race(6, |_| conditional.put(&fire, &group(FIRE, &[CY], ""))), [200, 412, 412, 412, 412, 412]);
    assert_eq!(
        race(6, |n| ana.put(&home(ANA, &n.to_string()), &group(FLOOD, &[], ""))),
        [201, 409, 409, 409, 409, 409]
    );
    assert_eq!(
        race(6, |n| ana
            .with("If-None-Match", "*")
            .put(&home(ANA, "one"), &group(&north.id(&n.to_string()), &[], ""))),
        [201, 412, 412, 412, 412, 412]
    );
}

#[test]
fn every_acknowledged_write_survives_sigkill() {
    let mut north = Provider::new("north").started();
    let paths = [north.create("fire", &[], ""), north.create("flood", &[], "")];
    let (acknowledged, mut random) = (Mutex::new(Vec::new()), fastrand::Rng::with_seed(1));
    for round in 0..20 {
        let (ana, target) = (north.user("ana"), acknowledged.lock().unwrap().len() + random.usize(1..30));
        scope(|scope| {
            for writer in 0..4 {
                let (mut connection, path, acknowledged) = (ana.connect(), &paths[writer % 2], &acknowledged);
                scope.spawn(move || {
                    for member in (0..1000).map(|n| format!("sip:{round}-{writer}-{n}@x")) {
                        let Ok(response) = add_member(&mut connection, path, &member) else { return };
                        response.is(201);
                        acknowledged.lock().unwrap().push((writer % 2, format!("'{member}'")));
                    }
                });
            }
            eventually("enough is acknowledged", || acknowledged.lock().unwrap().len() >= target);
            north.kill();
        });
        north.start();
        let documents = paths.each_ref().map(|path| ana.get(path).is(200).body);
        for (document, member) in acknowledged.lock().unwrap().iter() {
            assert!(documents[*document].contains(member), "{member} was lost in round {round}");
        }
    }
    let etag = north.user("ana").put(&paths[0], &group(FIRE, &[], "")).etag();
    assert_eq!(north.start().user("ana").get(&paths[0]).etag(), etag);
}

#[test]
fn a_group_of_50_000_members_is_stored_read_and_edited() {
    let north = Provider::new("north").started();
    let members: Vec<String> = (0..50_000).map(|n| north.id(&format!("user{n}"))).collect();
    let members: Vec<&str> = members.iter().map(String::as_str).collect();
    let (fire, ana) = (north.create("fire", &members, ""), north.user("ana"));
    assert!(ana.get(&fire).body == group(FIRE, &members, ""));
    assert_eq!(north.user("user49999").get(&fire).body, group(FIRE, &members[49_999..], ""));
    add_member(&mut ana.connect(), &fire, CY).unwrap().is(201);
    ana.delete(&entry(&fire, members[25_000])).is(200);
    north.user("cy").get(&fire).is(200);
    north.user("user25000").get(&fire).is(403);
}
