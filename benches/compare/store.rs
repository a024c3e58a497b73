//! The bundled store: reads beside nginx, writes beside Kamailio, and large groups.

use std::time::Instant;

use crate::load::{Case, request};
use crate::report::{at_least, at_most, compare, median};
use crate::rig::{self, FIRST_ID, MEASURED_CORE, Rival};
use crate::support::*;

/// Imports `count` groups of ana's.
pub fn fill(north: &Provider, count: usize) {
    let (folder, members) = (north.path("groups"), rig::members());
    std::fs::create_dir(&folder).unwrap();
    for number in 0..count {
        std::fs::write(
            folder.join(format!("{number}.xml")),
            rig::document(&rig::group_id(number, "north"), &members),
        )
        .unwrap();
    }
    north.run(&["group", "import", "groups", "--owner", ANA]).ok();
    std::fs::remove_dir_all(folder).unwrap();
}

/// Requests by `user` for the first `count` groups.
pub fn reads(north: &Provider, user: &str, count: usize) -> Vec<String> {
    let client = north.user(user);
    (0..count).map(|number| request(&client, "GET", &by_id(&rig::group_id(number, "north")), None)).collect()
}

/// Requests that replace the first `count` groups.
pub fn writes(north: &Provider, count: usize) -> Vec<String> {
    let (ana, members) = (north.user("ana"), rig::members());
    let put = |id: String| request(&ana, "PUT", &by_id(&id), Some((GROUP, &rig::document(&id, &members))));
    (0..count).map(|number| put(rig::group_id(number, "north"))).collect()
}

pub fn read() {
    let mut north = rig::provider();
    fill(&north, 100_000);
    let gateway = (rig::start(&mut north), north.port);
    let (id, members) = (rig::group_id(0, "north"), rig::members());
    let (whole, cut_down) = (rig::document(&id, &members), rig::document(&id, &members[7..8]));
    north.write(&format!("www/xcap-root/{}", by_id(&id)), &whole);
    let nginx = Rival::nginx(&north, MEASURED_CORE, "root www;", 1);

    let everything = Case::new(
        "xcap-gateway, the owner, each of 100,000 groups in turn",
        gateway,
        &reads(&north, "ana", 100_000),
        &whole.replace(FIRST_ID, "######"),
    );
    println!(
        "The first reads of all groups, from the file: {:.1} µs of CPU each.\n",
        everything.run(3).cpu_micros
    );
    everything.run(20);
    let cases = [
        Case::new("xcap-gateway, the owner", gateway, &reads(&north, "ana", 1), &whole),
        Case::new("xcap-gateway, a member's cut-down view", gateway, &reads(&north, "user7", 1), &cut_down),
        Case::new("nginx, one static file", (nginx.pid(), nginx.port), &reads(&north, "ana", 1), &whole),
        everything,
    ];
    let [owner, member, nginx, _] = compare(&cases);
    at_most("CPU over nginx", owner.cpu_over(&nginx), 0.8);
    at_most("a member's view over the owner's", member.cpu_over(&owner), 1.1);
}

pub fn write() {
    let mut north = rig::provider();
    fill(&north, 1000);
    let gateway = (rig::start(&mut north), north.port);
    let uris: Vec<String> = (0..35).map(|n| north.id(&format!("user{n}"))).collect();
    let list = resource_list(&uris.iter().map(String::as_str).collect::<Vec<_>>());
    let put = |n: usize| {
        request(
            &Client::plain(0, "/xcap").asserting(ANA),
            "PUT",
            &format!("resource-lists/users/{ANA}/{n}"),
            Some((RESOURCE_LISTS, &list)),
        )
    };
    let servers = ["DELETE", "WAL"].map(Kamailio::xcap_server);
    let kamailio = |name, server: &Kamailio| {
        let pid = server.daemon.0.0.id();
        for process in rig::family(pid) {
            rig::pin(process, MEASURED_CORE);
        }
        Case::new(name, (pid, server.port), &(0..1000).map(put).collect::<Vec<_>>(), "").without_tls()
    };
    let cases = [
        Case::new("xcap-gateway: TLS, token, validation", gateway, &writes(&north, 1000), ""),
        Case::new("xcap-gateway, all to one group", gateway, &writes(&north, 1), ""),
        kamailio("Kamailio: plain HTTP", &servers[0]),
        kamailio("Kamailio, its database switched to WAL", &servers[1]),
    ];
    let [ours, _, kamailio, with_wal] = compare(&cases.map(|case| case.with_connections(16)));
    at_least("durable PUTs a second over Kamailio's", ours.over(&kamailio, |sample| sample.per_second), 5.0);
    println!("- over Kamailio's with WAL: {:.2}", ours.over(&with_wal, |sample| sample.per_second));
}

pub fn large() {
    let mut north = rig::provider();
    rig::start(&mut north);
    let millis = |request: &dyn Fn() -> Message| {
        median((0..7).map(|_| {
            let start = Instant::now();
            assert!(request().status() < 300);
            start.elapsed().as_secs_f64() * 1e3
        }))
    };
    println!("| Members | PUT ms | GET ms | A member's GET ms | One entry's PUT ms |\n|--:|--:|--:|--:|--:|");
    for count in [5000, 10_000, 25_000, 50_000] {
        let (name, members) =
            (format!("of{count}"), (0..count).map(|n| north.id(&format!("user{n}"))).collect::<Vec<_>>());
        let members: Vec<&str> = members.iter().map(String::as_str).collect();
        let (path, document) = (north.create(&name, &members, ""), group(&north.id(&name), &members, ""));
        let (ana, member) = (north.user("ana"), north.user("user7"));
        let times = [
            millis(&|| ana.put(&path, &document)),
            millis(&|| ana.get(&path)),
            millis(&|| member.get(&path)),
            millis(&|| ana.put_element(&entry(&path, CY), &format!("<entry uri='{CY}'/>"))),
        ];
        println!("| {count} | {} |", times.map(|time| format!("{time:.0}")).join(" | "));
    }
}
