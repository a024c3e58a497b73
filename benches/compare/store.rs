//! The bundled store: reads beside nginx, and writes beside Kamailio.

use crate::load::{Case, request};
use crate::report::{at_least, at_most, compare};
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
    let [ours, to_one, kamailio, with_wal] = compare(&cases.map(|case| case.with_connections(16)));
    at_least("durable PUTs a second over Kamailio's", ours.over(&kamailio, |sample| sample.per_second), 5.0);
    at_least("to one group over to many", to_one.over(&ours, |sample| sample.per_second), 0.5);
    println!("- over Kamailio's with WAL: {:.2}", ours.over(&with_wal, |sample| sample.per_second));
}

/// The same reads from PostgreSQL, which shares a core with the load, and from the release that `BENCH_BASELINE` names.
pub fn read_beside() {
    let (database, [mut sqlite, mut postgres, mut released]) =
        (Postgres::start(), [(); 3].map(|()| rig::provider()));
    postgres.set("[store]", &database.new_store());
    let (id, members) = (rig::group_id(0, "north"), rig::members());
    let expected = rig::document(&id, &members).replace(FIRST_ID, "######");
    let case = |(name, north, binary): (&str, &mut Provider, String)| {
        let gateway = (rig::start_binary(north, &binary), north.port);
        for id in (0..1000).map(|number| rig::group_id(number, "north")) {
            north.user("ana").put(&home(ANA, &id), &rig::document(&id, &members)).is(201);
        }
        Case::new(name, gateway, &reads(north, "ana", 1000), &expected)
    };
    let stores = [
        ("SQLite", &mut sqlite, gateway_binary()),
        ("PostgreSQL", &mut postgres, gateway_binary()),
        ("the baseline", &mut released, rig::baseline()),
    ];
    let [sqlite, postgres, released] = compare(&stores.map(case));
    at_least(
        "reads a second on PostgreSQL over SQLite",
        postgres.over(&sqlite, |sample| sample.per_second),
        0.7,
    );
    at_most("CPU over the baseline", sqlite.cpu_over(&released), 1.0);
}
