//! Several nodes of one provider on PostgreSQL.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::scope;

use serde_json::json;

use crate::support::postgres::PASSWORD;
use crate::support::*;

fn add_member(client: &Client, path: &str, member: &str) -> std::io::Result<Message> {
    client.try_send(
        "PUT",
        &entry(path, member),
        Some((ELEMENT, format!("<entry uri='{member}'/>").as_bytes())),
    )
}

fn two_nodes(first: Provider) -> [Provider; 2] {
    let second = first.sibling();
    [first, second].map(|mut node| {
        node.with_sip("notify_interval = '50ms'").with_admin().start();
        node
    })
}

#[test]
fn nodes_that_start_together_make_the_schema_once() {
    let first = Provider::new("north");
    let nodes = [first.sibling(), first.sibling(), first.sibling(), first];
    let nodes = scope(|scope| {
        nodes.map(|node| scope.spawn(|| node.started())).map(|starting| starting.join().unwrap())
    });
    assert_eq!(nodes.iter().filter(|node| node.log().contains("created the store's tables")).count(), 1);
    let fire = nodes[0].create("fire", &[], "");
    assert!(
        nodes.iter().all(|node| node.user("ana").get(&fire).status() == 200 && !node.log().contains("ERROR"))
    );
}

#[test]
fn every_node_sees_every_write_and_racing_edits_all_survive() {
    let nodes = two_nodes(Provider::new("north"));
    let (fire, clients) = (nodes[0].create("fire", &[], ""), nodes.each_ref().map(|node| node.user("ana")));
    for round in 0..20 {
        let etag = add_member(&clients[round % 2], &fire, &format!("sip:{round}@x")).unwrap().is(201).etag();
        assert_eq!(clients[(round + 1) % 2].get(&home(ANA, "fire")).etag(), etag);
    }
    scope(|scope| {
        for writer in 0..8 {
            let (client, fire) = (&clients[writer % 2], &fire);
            scope.spawn(move || {
                (0..10).for_each(|n| {
                    drop(add_member(client, fire, &format!("sip:{writer}-{n}@x")).unwrap().is(201))
                })
            });
        }
    });
    assert_eq!(clients[1].get(&fire).body.matches("<entry").count(), 100);
    clients[0].delete(&fire).is(200);
    clients[1].get(&fire).is(404);
}

#[test]
fn reads_that_share_a_query_each_see_the_write_before_them() {
    let nodes = two_nodes(Provider::new("north"));
    scope(|scope| {
        for number in 0..12 {
            let group = nodes[0].create(&format!("team{number}"), &[], "");
            let [writer, reader] = nodes.each_ref().map(|node| node.user("ana"));
            scope.spawn(move || {
                let mut reader = reader.connect();
                for round in 0..10 {
                    let etag = add_member(&writer, &group, &format!("sip:{round}@x")).unwrap().is(201).etag();
                    (0..5).for_each(|_| assert_eq!(reader.get(&group).is(200).etag(), etag));
                }
            });
        }
    });
}

/// A plan is kept, so one that reads a whole small table would go on doing so as the table grows.
#[test]
fn a_store_that_was_small_when_it_was_analysed_is_still_searched_by_its_indexes() {
    let (database, mut north) = (Postgres::start(), Provider::new("north"));
    let sheet = |numbers: std::ops::Range<usize>| {
        let rows = numbers.map(|number| format!("sip:team{number}@north.example,{ANA},{CY}\n"));
        format!("Group,Owner,Member\n{}", rows.collect::<String>())
    };
    let scans = || {
        let others = "SELECT count(*) FROM pg_stat_activity WHERE datname = 'north'";
        eventually("the sessions have ended", || database.sql("postgres", others).trim() == "0");
        let sum = "SELECT sum(seq_scan) FROM pg_stat_user_tables WHERE relname IN ('documents', 'members', 'versions')";
        database.sql("north", sum).trim().parse::<u32>().unwrap()
    };
    north.set("[store]", &database.store_named("north")).write("groups.csv", sheet(0..3));
    north.does("group import groups.csv").ok();
    database.sql("north", "ANALYZE");
    let before = scans();

    north.write("groups.csv", sheet(3..50));
    north.does("group import groups.csv").ok();
    north.start();
    (0..20).for_each(|_| _ = north.user("cy").get(&by_id("sip:team7@north.example")).is(200));
    north.stop(rustix::process::Signal::TERM);
    assert_eq!(scans(), before);
}

#[test]
fn while_the_database_is_down_partners_are_served_and_afterwards_all_recovers() {
    let (database, mut north, south) = (Postgres::start(), Provider::new("north"), Provider::new("south"));
    let _mock = north.set("[store]", &database.store_named("north")).route_to_mock(&south, "");
    let [first, mut second] = two_nodes(north);
    let (fire, mut phone) = (first.create("fire", &[CY], ""), Phone::tcp(&first));
    phone.subscribe(&first.token("cy"), &[&fire]).is(200);
    phone.notified();
    phone.notified_of(&new_etag(&add_member(&second.user("ana"), &fire, BO).unwrap()));

    database.crash();
    second.start();
    for node in [&first, &second] {
        node.user("ana").get(&by_id(EMS)).is(200);
        node.user("ana").get(&fire).is(503).lacks("127.0.0.1");
        node.user("ana").delete(&fire).is(503);
        node.admin().get("readyz").is(200);
        assert_eq!(node.status()["store"]["up"], false);
    }

    // Stopped, so that the announcement of this change is certainly missed.
    first.signal(rustix::process::Signal::STOP);
    database.resume();
    eventually("the second node recovers", || second.user("ana").get(&fire).status() == 200);
    let etag = new_etag(&add_member(&second.user("ana"), &fire, ANA).unwrap());
    first.signal(rustix::process::Signal::CONT);
    phone.notified_of(&etag);
}

#[test]
fn no_acknowledged_write_is_lost_when_a_node_is_killed_and_the_database_crashes_under_load() {
    let (database, mut north) = (Postgres::start(), Provider::new("north"));
    north.set("[store]", &database.new_store());
    let mut nodes = two_nodes(north);
    let (fire, clients) = (nodes[0].create("fire", &[], ""), nodes.each_ref().map(|node| node.user("ana")));
    let (acknowledged, is_done) = (Mutex::new(Vec::new()), AtomicBool::new(false));
    let more_are_acknowledged = || {
        let target = acknowledged.lock().unwrap().len() + 20;
        eventually("writes are acknowledged", || acknowledged.lock().unwrap().len() >= target);
    };
    scope(|scope| {
        for writer in 0..4 {
            let (client, fire, acknowledged, is_done) =
                (&clients[writer % 2], &fire, &acknowledged, &is_done);
            scope.spawn(move || {
                for member in
                    (0..5000).map(|n| format!("sip:{writer}-{n}@x")).take_while(|_| !is_done.load(SeqCst))
                {
                    match add_member(client, fire, &member).map(|response| response.status()) {
                        Ok(201) => acknowledged.lock().unwrap().push(format!("'{member}'")),
                        Ok(503) | Err(_) => std::thread::sleep(std::time::Duration::from_millis(20)),
                        Ok(other) => panic!("a write got {other}"),
                    }
                }
            });
        }
        for round in 0..3 {
            more_are_acknowledged();
            nodes[round % 2].kill();
            more_are_acknowledged();
            database.crash();
            nodes[round % 2].start();
            database.resume();
        }
        more_are_acknowledged();
        is_done.store(true, SeqCst);
    });
    for client in &clients {
        let document = client.get(&fire).is(200).body;
        assert_eq!(acknowledged.lock().unwrap().iter().find(|member| !document.contains(*member)), None);
    }
}

#[test]
fn one_surviving_node_undoes_a_dead_nodes_formation() {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    let mock = north.set("[limits]", "upstream_timeout = '4s'").route_to_mock(&south, "");
    let mut doomed = north.sibling().started();
    let survivors = two_nodes(north);
    let fire = doomed.create("fire", &[], "");
    mock.script(|request| {
        if request.method() == "DELETE" {
            // Slow, so that both survivors come across the work while it is being done.
            std::thread::sleep(std::time::Duration::from_millis(2100));
        }
        if request.body.contains("notification") { Action::Hang } else { reply(200, &[], "") }
    });
    let (dispatch, request) = (doomed.user("dispatch"), formation(FLOOD, &[FIRE, EMS], ""));
    scope(|scope| {
        scope.spawn(|| {
            dispatch.try_send(
                "POST",
                &home("sip:dispatch@north.example", "t"),
                Some((GMOP, request.as_bytes())),
            )
        });
        eventually("the formation is half done", || {
            mock.count("POST") == 2 && survivors[0].user("ana").get(&fire).body.contains(FLOOD)
        });
        doomed.kill();
    });
    eventually("nothing is owed", || {
        survivors[1].status()["regroups"] == json!({"temporary_groups": [], "marks": [], "owed_removals": []})
    });
    assert_eq!(mock.count("DELETE"), 1);
}

#[test]
fn a_store_moves_from_sqlite_whole() {
    let [mut north, mut south] = federation(["north", "south"]);
    let database = north.read("gateway.toml");
    north.set("[store]", "url = 'groups.db'").start();
    for name in ["fire", "a", "b"] {
        north.create(name, &[], "");
    }
    south.create("ems", &[], "");
    for (name, ids) in [("kept", [FIRE, &north.id("a")]), ("flood", [EMS, &north.id("b")])] {
        north
            .user("dispatch")
            .post(&home(&north.id("dispatch"), name), &formation(&north.id(name), &ids, ""))
            .is(200);
    }
    south.kill();
    north.user("dispatch").delete(&by_id(FLOOD)).is(200);
    north.kill();
    let contents = |north: &Provider| {
        [north.json(&["group", "list", "--json"]), north.json(&["regroup", "list", "--json"])]
    };
    let before = contents(&north);
    assert_eq!(before[1]["owed_removals"][0]["group"], EMS);

    north.write("gateway.toml", database);
    north.run(&["restore", "groups.db"]).ok();
    assert_eq!(contents(&north), before);
    south.start();
    north.start();
    eventually("the owed mark is removed", || !south.user("ana").get(&by_id(EMS)).body.contains(FLOOD));
}

#[test]
fn the_password_may_come_from_the_environment_and_wrong_settings_stop_the_start() {
    let (database, mut north) = (Postgres::start(), Provider::new("north"));
    let store = database.store_named("north");
    let without_password = store.split("password_file").next().unwrap();
    north.set("[store]", without_password);
    Ran::of(north.command(&["serve"]).env_remove("PGPASSWORD")).fails("set store.password_file");
    north.set("[store]", &format!("{without_password}password_env = 'SECRET'"));
    north.run(&["check"]).fails("SECRET is not set");
    let refused = Ran::of(north.command(&["serve"]).env("SECRET", "guess-1234"))
        .fails("password authentication failed");
    assert!(!refused.contains("guess-1234"));
    let mut serve = north.command(&["serve"]);
    serve.env("SECRET", PASSWORD);
    north.launch(serve).create("fire", &[], "");
    let in_the_clear = "SELECT count(*) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'xcap-gateway' AND NOT ssl";
    assert_eq!(database.sql("north", in_the_clear), "0\n");
    north.kill();

    let wrong_authority: Vec<_> =
        store.lines().map(|line| if line.starts_with("ca =") { "ca = 'ca.crt'" } else { line }).collect();
    north.set("[store]", &wrong_authority.join("\n")).run(&["serve"]).fails("store.ca");
    database.sql("north", "UPDATE xcap_gateway_format SET version = 99");
    north.set("[store]", &store).run(&["serve"]).fails("newer");
}

#[test]
fn a_kill_halfway_through_the_migration_loses_nothing_and_two_nodes_then_migrate_once() {
    let (database, mut north) = (Postgres::start(), Provider::new("north"));
    north.set("[store]", &database.store_of_format_1("north"));
    database.sql("north", BALLAST_OF_FORMAT_1);
    // The migration's last step waits at this gate, with everything copied and the old table dropped.
    database.sql(
        "north",
        "CREATE TABLE gate ();
         CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             WHILE NOT EXISTS (SELECT FROM gate) LOOP PERFORM pg_sleep(0.02); END LOOP; RETURN NEW;
         END $$;
         CREATE TRIGGER wait BEFORE UPDATE ON xcap_gateway_format FOR EACH ROW EXECUTE FUNCTION wait()",
    );
    let sessions = |filter: &str| {
        database.sql(
            "north",
            &format!(
                "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'xcap-gateway' {filter}"
            ),
        )
    };
    let doomed = Running(north.command(&["serve"]).spawn().unwrap());
    eventually("the migration is at its last step", || sessions("AND wait_event = 'PgSleep'") == "1\n");
    drop(doomed);
    database.sql("north", "INSERT INTO gate DEFAULT VALUES");
    eventually("the database notices", || sessions("") == "0\n");
    assert_eq!(
        database.sql("north", "SELECT version, (SELECT count(*) FROM groups) FROM xcap_gateway_format"),
        "1|5006\n"
    );

    let mut nodes = [north.sibling(), north];
    std::thread::scope(|scope| {
        for node in &mut nodes {
            scope.spawn(|| node.with_admin().start().has_all_of_format_1());
        }
    });
    assert_eq!(nodes.iter().filter(|node| node.log().contains("migrated the store")).count(), 1);
    assert_eq!(nodes[0].status()["store"]["groups"], 5005);
}

#[test]
fn a_node_with_another_seal_writes_no_key_though_the_store_was_empty_at_its_start() {
    let mut north = Provider::new("north");
    let kms = north.with_kms("");
    let mut other = north.sibling();
    other.under(&kms, "").write("seal.key", "77".repeat(32));
    other.start();
    for name in ["fire", "police"] {
        north.start().create(name, &[CY], "");
    }
    Member::subscribe(&north, "cy", FIRE, [&kms; 2]).key();
    let mut phone = Phone::udp(&other);
    phone.subscribe(&north.token("cy"), &[&keys_of(&north.id("police"))]);
    eventually("its status says so", || other.status()["keys"]["seal_error"].is_string());
    assert_eq!(north.json(&["keys", "list", "--json"]).as_array().unwrap().len(), 1);
}

#[test]
fn nodes_share_bindings_and_hear_of_each_others_profiles() {
    let mut first = Provider::new("north");
    let mut second = first.sibling();
    for node in [&mut first, &mut second] {
        node.with_sip("trusted_addresses = ['127.0.0.1']\nnotify_interval = '10ms'")
            .with_authorisation()
            .set("[cms]", "")
            .start();
    }
    let (mut server, mut phone) = (second.behind_core(&second.id("mcptt")), Phone::udp(&second));
    server.watch(CY).is(200);
    phone.subscribe(&second.token_for("cy", CMS_SCOPE), &[&profiles_of(CY)]).is(200);
    phone.notified();
    phone.notified_of(&new_etag(&first.put_profile(CY, 3, false, &[]).is(201)));

    let made =
        first.behind_core(CY).publish(&authorising(&first.service_token("cy"), &client_id(1), None)).is(200);
    first.kill();
    server.sees_clients(1).has("user-profile-index>3<");
    second.behind_core(CY).with("Expires", "0").republish(&made, &[]).is(200);
    server.sees_clients(0);
}

#[test]
fn writes_to_a_fronted_group_take_turns_across_nodes_and_commands() {
    let gms = StandIn::with(VECTORCORE);
    let first = Provider::new("north");
    let nodes = &[first.sibling(), first].map(|node| node.before(&gms).started());
    let fire = &nodes[0].create("fire", &[], "");
    scope(|scope| {
        for (number, node) in nodes.iter().cycle().take(6).enumerate() {
            scope.spawn(move || node.does(&format!("group add {FIRE} sip:command{number}@h")).ok());
            scope.spawn(move || {
                (0..3).for_each(|turn| node.add_member(fire, &format!("sip:{number}-{turn}@h")))
            });
        }
    });
    assert_eq!(gms.members(FIRE).len(), 24);

    let read = &nodes[0].user("ana").get(fire);
    let statuses = scope(|scope| {
        let racers = [0, 1, 2, 3, 4, 5].map(|number| {
            let (ana, edited) =
                (nodes[number % 2].user("ana"), read.body.replace("A group", &number.to_string()));
            scope.spawn(move || ana.with("If-Match", &read.etag()).put(fire, &edited).status())
        });
        racers.map(|racer| racer.join().unwrap())
    });
    assert_eq!(statuses.iter().filter(|status| **status == 204).count(), 1, "{statuses:?}");
}
