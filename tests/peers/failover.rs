//! PostgreSQL on a bad day: standbys, failover, silence, and stale reads.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{scope, sleep, spawn};
use std::time::Duration;

use crate::support::postgres::PASSWORD;
use crate::support::*;

const MOMENT: Duration = Duration::from_millis(20);

fn add_member(client: &Client, path: &str, member: &str) -> u16 {
    client.put_element(&entry(path, member), &format!("<entry uri='{member}'/>")).status()
}

/// The keys of a store of `database`, whose URL has these ports of loopback instead.
fn at_ports(store: &str, database: &Postgres, ports: &[u16]) -> String {
    let hosts: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
    store.replace(&format!("127.0.0.1:{}", database.port), &hosts.join(","))
}

/// Passes connections on, except that it holds back the bytes of those whose number is below `silent`.
struct Relay {
    port: u16,
    accepted: AtomicUsize,
    silent: AtomicUsize,
}

impl Relay {
    fn to(port: u16) -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Arc::new(Self {
            port: listener.local_addr().unwrap().port(),
            accepted: 0.into(),
            silent: 0.into(),
        });
        let shared = relay.clone();
        spawn(move || {
            for near in listener.incoming().flatten() {
                let (number, Ok(far)) =
                    (shared.accepted.fetch_add(1, SeqCst), TcpStream::connect(("127.0.0.1", port)))
                else {
                    continue;
                };
                for (from, to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
                    let relay = shared.clone();
                    spawn(move || relay.pass(number, from, to));
                }
            }
        });
        relay
    }

    fn pass(&self, number: usize, mut from: TcpStream, mut to: TcpStream) -> std::io::Result<()> {
        let mut bytes = [0; 8192];
        to.set_nodelay(true)?;
        while let length @ 1.. = from.read(&mut bytes)? {
            while number < self.silent.load(SeqCst) {
                sleep(MOMENT);
            }
            to.write_all(&bytes[..length])?;
        }
        to.shutdown(std::net::Shutdown::Write)
    }
}

#[test]
fn a_failover_under_load_loses_no_acknowledged_write_and_gives_no_stale_read() {
    let (primary, mut first) = (Postgres::start(), Provider::new("north"));
    let (store, standby) = (primary.new_store(), primary.synchronous_standby());
    first.set("[store]", &at_ports(&store, &primary, &[standby.port, primary.port]));
    first.with_admin();
    let nodes = [first.sibling(), first].map(Provider::started);
    let groups = ["fire", "boats"].map(|name| nodes[0].create(name, &[], ""));
    let (acknowledged, is_done, reads) =
        (Mutex::new(Vec::new()), AtomicBool::new(false), AtomicUsize::new(0));
    let start = std::time::Instant::now();
    let both_go_on = || {
        let (writes, read) = (acknowledged.lock().unwrap().len() + 40, reads.load(SeqCst) + 40);
        eventually("both go on", || {
            acknowledged.lock().unwrap().len() >= writes && reads.load(SeqCst) >= read
        });
    };
    let read_all = |client: &Client, group: &String| {
        let before: Vec<(&String, String)> = acknowledged.lock().unwrap().clone();
        let read = client.get(group);
        if read.status() != 503 {
            assert_eq!((read.status(), read.header("age")), (200, None));
            assert_eq!(before.iter().find(|(of, member)| *of == group && !read.body.contains(member)), None);
            reads.fetch_add(1, SeqCst);
        }
        read.status()
    };
    scope(|scope| {
        for worker in 0..4 {
            let (clients, group) = (nodes.each_ref().map(|node| node.user("ana")), &groups[worker / 2]);
            let (acknowledged, is_done, read_all) = (&acknowledged, &is_done, &read_all);
            scope.spawn(move || {
                for member in (0..2000)
                    .map(|n| format!("sip:{worker}-{n}@x"))
                    .take_while(|_| !is_done.load(SeqCst) && start.elapsed() < 2 * PATIENCE)
                {
                    match add_member(&clients[worker % 2], group, &member) {
                        201 => acknowledged.lock().unwrap().push((group, format!("'{member}'"))),
                        503 => sleep(MOMENT),
                        other => panic!("a write got {other}"),
                    }
                    read_all(&clients[(worker + 1) % 2], group);
                }
            });
        }
        both_go_on();
        primary.crash();
        eventually("the standby is passed over", || {
            nodes[1].status()["store"]["error"].to_string().contains("only a primary is used")
        });
        standby.promote();
        both_go_on();
        is_done.store(true, SeqCst);
    });
    for (node, group) in nodes.iter().zip(&groups) {
        assert_eq!(read_all(&node.user("ana"), group), 200);
    }
}

#[test]
fn commits_wait_for_a_standby_side_by_side_and_its_loss_leaks_no_session() {
    let (primary, mut north) = (Postgres::start(), Provider::new("north"));
    let (store, standby) = (primary.store_named("north"), primary.synchronous_standby());
    north.set("[store]", &store).start();
    let groups: Vec<_> = (0..8).map(|number| north.create(&format!("g{number}"), &[], "")).collect();
    let waiting =
        || primary.sql("north", "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
    standby.crash();
    // On a busy machine a write may run out of time before it is seen to wait, so each is tried until it is.
    let while_writing = |groups: &[String], is_seen: &dyn Fn() -> bool| {
        eventually("the commits are seen waiting", || {
            let member = format!("sip:{}@x", fastrand::u64(..));
            scope(|scope| {
                let (north, member) = (&north, &member);
                let write = |group| {
                    scope.spawn(move || assert_eq!(add_member(&north.user("ana"), group, member), 503))
                };
                let writers: Vec<_> = groups.iter().map(String::as_str).map(write).collect();
                writers.iter().cycle().take_while(|writer| !writer.is_finished()).any(|_| is_seen())
            })
        });
    };
    while_writing(&groups, &|| waiting() == "8\n" && north.user("ana").get(&groups[0]).status() == 200);
    eventually("none is left", || waiting() == "0\n");

    // PostgreSQL reports success for a wait that an administrator ends.
    let cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    while_writing(&groups[..1], &|| primary.sql("north", cancel) == "t\n");
}

#[test]
fn silent_hosts_and_connections_are_passed_over_and_abandoned_writes_never_land() {
    let (mut north, silent) = (Provider::new("north"), TcpListener::bind("127.0.0.1:0").unwrap());
    let relay = Relay::to(crate::SHARED.port);
    let store =
        at_ports(&crate::new_store(), &crate::SHARED, &[silent.local_addr().unwrap().port(), relay.port]);
    let (fire, ana) = (north.set("[store]", &store).start().create("fire", &[], ""), north.user("ana"));
    let at_once = |work: &(dyn Fn(usize) + Sync)| {
        scope(|scope| (0..5).for_each(|number| drop(scope.spawn(move || work(number)))))
    };
    eventually("the pool has grown", || {
        at_once(&|_| drop(ana.get(&by_id(FLOOD)).is(404)));
        relay.accepted.load(SeqCst) > 4
    });
    relay.silent.store(relay.accepted.load(SeqCst), SeqCst);
    assert!((0..4).filter(|_| ana.get(&fire).status() != 200).count() <= 1);

    relay.silent.store(usize::MAX, SeqCst);
    at_once(&|number| assert_eq!(add_member(&ana, &fire, &format!("sip:{number}@x")), 503));
    relay.silent.store(0, SeqCst);
    eventually("it recovers", || add_member(&ana, &fire, CY) == 201);
    ana.get(&fire).is(200).lacks("@x");
}

#[test]
fn with_stale_for_cached_groups_are_read_by_their_members_while_the_database_is_down() {
    let (database, mut north) = (Postgres::start(), Provider::new("north"));
    let other = north.set("[store]", &database.new_store()).sibling().started();
    north.add("[store]", "stale_for = '1h'").with_sip("notify_interval = '50ms'").with_admin().start();
    let [fire, boats, gone] =
        ["fire", "boats", "gone"].map(|name| north.create(name, &[CY, "sip:di@north.example"], ""));
    let (cy, mut phone) = (north.user("cy"), Phone::tcp(&north));
    form(&north, &[FIRE, &north.id("boats")], "").is(200);
    phone.subscribe(&north.token("ana"), &[&boats]).is(200);
    phone.notified();
    other.user("ana").delete(&gone).is(200);
    phone.notified_of(&new_etag(&other.user("ana").delete(&entry(&boats, CY)).is(200)));
    let fresh = cy.get(&fire).is(200);

    database.crash();
    let stale = cy.get(&fire).is(200).lacks("sip:di@");
    assert!(stale.body == fresh.body && stale.header("age").is_some() && fresh.header("age").is_none());
    north.user("stranger").get(&fire).is(403);
    cy.get(&by_id(FLOOD)).is(200);
    cy.get(&gone).is(503);
    assert!([403, 503].contains(&cy.get(&boats).status()));
    assert_eq!(add_member(&north.user("ana"), &fire, BO), 503);
    other.user("cy").get(&fire).is(503);
    assert_eq!(north.status()["store"]["stale"]["reads"], 2);

    database.resume();
    eventually("answers are fresh again", || cy.get(&fire).is(200).header("age").is_none());
}

#[test]
fn a_url_that_libpq_takes_works_and_one_that_never_can_stops_the_start() {
    let (database, mut north) = (&*crate::SHARED, Provider::new("north"));
    let (name, dir, port) =
        (format!("url{}", fastrand::u32(..)), database.dir.display().to_string(), database.port);
    database.store_named(&name);
    for url in [
        format!("postgres:///{name}"),
        format!(
            "postgresql://gateway@{}:{port}/{name}?sslmode=require&client_encoding=UTF8",
            dir.replace('/', "%2F")
        ),
        format!(
            "postgres://[::1]:1,127.0.0.1/?dbname={name}&port=1,{port}&sslmode=verify-ca&sslrootcert={dir}/ca.crt&keepalives_count=3"
        ),
        format!("postgres:///{name}?host=127.0.0.1&port={port}&host=127.0.0.1&port=1&application_name=a@b"),
        format!(
            "postgres://gateway@/{name}?hostaddr=127.0.0.1&host=db.example&sslrootcert={dir}/ca.crt&target_session_attrs=primary"
        ),
    ] {
        let mut list = north.set("[store]", &format!("url = '{url}'")).command(&["group", "list"]);
        Ran::of(list.envs([
            ("PGHOST", &*dir),
            ("PGPORT", &port.to_string()),
            ("PGUSER", "gateway"),
            ("PGPASSWORD", PASSWORD),
        ]))
        .ok();
    }
    for (url, cause) in [
        ("h:0/db", "port"),
        ("h/db?target_session_attrs=standby", "primary"),
        ("a,b,c/db?port=1,2", "pair up"),
        ("h/db?colour=1", "colour"),
    ] {
        north.set("[store]", &format!("url = 'postgres://{url}'")).run(&["serve"]).fails(cause);
    }
}

#[test]
fn a_former_primary_that_is_kept_read_only_is_passed_over() {
    let (former, mut north) = (Postgres::start(), Provider::new("north"));
    let name = format!("moved{}", fastrand::u32(..));
    north.set("[store]", &former.store_named(&name)).start().create("fire", &[], "");
    former.sql("postgres", &format!("ALTER DATABASE {name} SET default_transaction_read_only = on"));
    let store =
        at_ports(&crate::SHARED.store_named(&name), &crate::SHARED, &[former.port, crate::SHARED.port]);
    let in_the_clear: Vec<_> = store.lines().filter(|line| !line.starts_with("ca =")).collect();
    north
        .set("[store]", &in_the_clear.join("\n").replace("verify-full", "disable"))
        .start()
        .user("ana")
        .get(&by_id(FIRE))
        .is(404);
}
