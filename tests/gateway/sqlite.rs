//! What is particular to a store in a file.

use crate::support::*;

#[test]
fn a_second_server_of_the_same_file_is_refused_by_any_path() {
    let north = Provider::new("north").started();
    let mut second = north.sibling();
    std::os::unix::fs::symlink(north.path("data/groups.db"), second.path("link.db")).unwrap();
    second.set("[store]", "url = 'link.db'").run(&["serve"]).fails("already serving this store");
    north.create("fire", &[], "");
}

#[test]
fn a_newer_format_or_a_foreign_database_is_refused_and_left_alone() {
    for (sql, why) in [
        ("PRAGMA application_id = 1480802640; PRAGMA user_version = 99", "newer"),
        ("CREATE TABLE other (x)", "not an xcap-gateway store"),
    ] {
        let mut north = Provider::new("north");
        rusqlite::Connection::open(north.path("given.db")).unwrap().execute_batch(sql).unwrap();
        let before = std::fs::read(north.path("given.db")).unwrap();
        north.set("[store]", "url = 'given.db'");
        for words in [&["serve"][..], &["check"], &["group", "list"]] {
            north.run(words).fails(why);
        }
        assert_eq!(std::fs::read(north.path("given.db")).unwrap(), before);
    }
}

/// Format 1, written out, so that a change to the code cannot change what it means.
#[test]
fn a_store_of_format_1_opens_whole() {
    let mut north = Provider::new("north");
    let document = group(FIRE, &[CY], "");
    let intent = r#"{"stage":"dissolving","removals":[{"constituent":"sip:ems@south.example","in_doubt":true,"absent_since":null,"last_error":null}],"since":1,"claimed_until":0,"next_try":0}"#;
    let sql = format!(
        "PRAGMA application_id = 1480802640; PRAGMA user_version = 1;
         CREATE TABLE groups (id TEXT NOT NULL PRIMARY KEY, etag TEXT NOT NULL, owner TEXT, name TEXT, modified BIGINT NOT NULL,
             regrouping BIGINT NOT NULL, content TEXT NOT NULL, UNIQUE (owner, name));
         INSERT INTO groups VALUES ('{FIRE}', 'e1', '{ANA}', 'fire.xml', 1, 0, '{document}'), ('{FLOOD}', 'e2', NULL, NULL, 1, 1, '{intent}');"
    );
    rusqlite::Connection::open(north.path("old.db")).unwrap().execute_batch(&sql).unwrap();
    let read = north.set("[store]", "url = 'old.db'").start().user("ana").get(&home(ANA, "fire.xml"));
    assert_eq!((read.etag(), read.body), ("\"e1\"".into(), document));
    assert_eq!(north.json(&["regroup", "list", "--json"])["owed_removals"][0]["group"], EMS);
}

fn format_of(provider: &Provider) -> i32 {
    let store = rusqlite::Connection::open(provider.path("data/groups.db")).unwrap();
    store.query_row("PRAGMA user_version", [], |row| row.get(0)).unwrap()
}

#[test]
fn a_kill_halfway_through_the_migration_loses_nothing() {
    let mut north = Provider::new("north");
    crate::store_of_format_1(&north);
    rusqlite::Connection::open(north.path("data/groups.db"))
        .unwrap()
        .execute_batch(BALLAST_OF_FORMAT_1)
        .unwrap();
    // The kernel kills a command with SIGXFSZ at the write that takes the log past this size.
    let mut limited = std::process::Command::new("sh");
    limited.args(["-c", "ulimit -c 0 && ulimit -f 2048 && exec \"$0\" regroup list", &gateway_binary()]);
    assert_eq!(Ran::of(limited.current_dir(north.path(""))).code, None);
    assert!(north.path("data/groups.db-wal").metadata().unwrap().len() >= 1 << 20);
    assert_eq!(format_of(&north), 1);

    north.with_admin().start().has_all_of_format_1();
    assert_eq!((format_of(&north), &north.status()["store"]["groups"]), (2, &5005.into()));
}

#[test]
fn a_command_does_not_migrate_the_store_under_an_earlier_release() {
    let north = Provider::new("north");
    crate::store_of_format_1(&north);
    let lock = std::fs::File::create(north.path("data/groups.db.lock")).unwrap();
    lock.lock().unwrap();
    north.run(&["group", "list"]).fails("an earlier release is serving");
    north.run(&["check"]).ok();
    assert!(north.run(&["backup", "backup.db"]).ok().contains("5 groups and 1 unfinished regroup"));
    assert_eq!(format_of(&north), 1);
}

#[test]
fn a_store_that_does_not_exist_is_not_backed_up_as_empty() {
    let north = Provider::new("north");
    north.run(&["backup", "backup.db"]).fails("does not exist");
    assert!(!north.path("backup.db").exists() && !north.path("data").exists());
}

#[test]
fn a_full_disk_is_507_and_reads_go_on() {
    let mut north = Provider::new("north");
    let fire = north.start_with_ulimit("-f 2048").create("fire", &[CY], "");
    let padding = format!("<!--{}-->", "x".repeat(100_000));
    let put = |north: &Provider, number: usize| {
        north
            .user("ana")
            .put(&home(ANA, &number.to_string()), &group(&north.id(&number.to_string()), &[], &padding))
    };
    let refused = (0..100).find(|number| put(&north, *number).status() != 201).unwrap();
    put(&north, refused).is(507);
    north.user("cy").get(&fire).is(200);
    north.user("ana").get(&home(ANA, &refused.to_string())).is(404);

    north.start();
    assert_eq!(north.json(&["group", "list", "--json"]).as_array().unwrap().len(), refused + 1);
    put(&north, refused).is(201);
}

#[test]
fn reads_and_forwarding_go_on_while_a_write_waits_for_the_disk() {
    let (north, _, _mock) = with_mock_partner("", "");
    let (fire, ana) = (north.create("fire", &[], ""), north.user("ana"));
    let blocker = rusqlite::Connection::open(north.path("data/groups.db")).unwrap();
    blocker.execute_batch("BEGIN IMMEDIATE").unwrap();
    let mut writers: Vec<_> = (0..8).map(|_| ana.connect()).collect();
    for (number, writer) in writers.iter_mut().enumerate() {
        let document = group(&north.id(&number.to_string()), &[], "");
        writer
            .write(
                ana.head("PUT", &home(ANA, &number.to_string()))
                    + &format!(
                        "Content-Type: {GROUP}\r\nContent-Length: {}\r\n\r\n{document}",
                        document.len()
                    ),
            )
            .unwrap();
    }
    ana.get(&fire).is(200);
    ana.get(&by_id(EMS)).is(200);
    ana.get(&home(ANA, "0")).is(404);
    blocker.execute_batch("ROLLBACK").unwrap();
    for writer in &mut writers {
        writer.read().is(201);
    }
}

#[test]
fn half_an_export_is_never_taken_for_a_whole_one() {
    let mut north = Provider::new("north").started();
    for name in ["a", "b", "c"] {
        north.create(name, &[], "");
    }
    north.kill();
    rusqlite::Connection::open(north.path("data/groups.db"))
        .unwrap()
        .execute("UPDATE documents SET content = '<' WHERE name = 'c'", [])
        .unwrap();
    north.does("group export out").fails("damaged");
    assert_eq!(north.path("out").read_dir().unwrap().count(), 0);
    north.write("out/.unfinished", "");
    north.does("group import out").fails("interrupted");
}
