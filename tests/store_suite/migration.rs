//! What a released gateway stored opens whole. The files in `tests/stores` were written by those releases.

use std::fs;

use serde_json::json;

use crate::support::*;

#[test]
fn a_store_of_format_1_is_migrated_whole_and_its_regroups_go_on() {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    let mock = north.route_to_mock(&south, "");
    mock.script(|_| reply(503, &[], ""));
    let store = crate::store_of_format_1(&north);
    north.set("[store]", &store).start().awaits_log("migrated the store");
    north.has_all_of_format_1();
    // Its rule has an exception that cannot be read, and so grants nothing.
    north.user("cy").get(&by_id(&north.id("odd"))).is(200).lacks("sip:di@");
    north
        .user("ana")
        .put(&home(ANA, "storm"), &group(&north.id("storm"), &[], ""))
        .conflicts("uniqueness-failure");

    mock.script(|_| reply(200, &[], ""));
    // So old a removal is tried again only every few minutes, and at a start.
    assert!(!north.start().log().contains("migrated"));
    north.user("dispatch").delete(&by_id(FLOOD)).is(200);
    north.user("ana").get(&by_id(FIRE)).is(200).lacks(FLOOD);
    eventually("nothing is owed", || {
        north.json(&["regroup", "list", "--json"])["owed_removals"] == json!([])
    });
    for constituent in [EMS, "sip:rescue@south.example"] {
        assert!(
            mock.seen()
                .iter()
                .any(|request| request.method() == "DELETE" && request.target().contains(constituent))
        );
    }
    north.create("storm", &[], "");
}

#[test]
fn a_backup_of_format_1_is_restored_and_stays_as_it_is() {
    let mut north = Provider::new("north");
    let backup = include_bytes!("../stores/format-1-backup.db");
    north.write("old?#%/backup.db", backup);
    let read_only = std::os::unix::fs::PermissionsExt::from_mode(0o444);
    fs::set_permissions(north.path("old?#%/backup.db"), read_only).unwrap();
    assert!(north.run(&["restore", "old?#%/backup.db"]).ok().contains("5 groups and 1 unfinished regroup"));
    assert_eq!(fs::read(north.path("old?#%/backup.db")).unwrap(), backup);
    assert_eq!(fs::read_dir(north.path("old?#%")).unwrap().count(), 1);
    north.start().has_all_of_format_1();
}

#[test]
fn a_backup_leaves_a_store_of_format_1_as_it_is() {
    let mut north = Provider::new("north");
    let store = crate::store_of_format_1(&north);
    assert!(north.set("[store]", &store).run(&["backup", "b.db"]).ok().contains("5 groups"));
    let listed = north.run(&["group", "list"]);
    assert!(listed.err.contains("migrated the store") && listed.ok().contains(FIRE));
}

#[test]
fn the_marks_of_a_migrated_temporary_group_are_found_after_a_route_edit() {
    let (mut north, south, west) = (Provider::new("north"), Provider::new("south"), Provider::new("west"));
    let (mock, _other) = (north.route_to_mock(&south, ""), north.route_to_mock(&west, ""));
    let store = crate::store_of_format_1(&north);
    north.set("[store]", &store).start().reload(|north| {
        let file = north.read("routes/west.toml").replace("groups = [", &format!("groups = ['{EMS}', "));
        north.write("routes/west.toml", file);
    });
    north.user("dispatch").delete(&by_id(FLOOD)).is(200);
    eventually("south is asked", || {
        mock.seen().iter().any(|seen| seen.method() == "DELETE" && seen.target().contains(EMS))
    });
}
