//! Who changed a group can be seen, and what they did can be undone.

use serde_json::{Value, json};

use crate::support::*;

fn history(north: &Provider) -> Vec<Value> {
    serde_json::from_value(north.json(&["group", "history", FIRE, "--json"])).unwrap()
}

#[test]
fn each_version_says_who_came_and_went_and_comes_back_even_after_a_deletion() {
    let mut north = Provider::new("north");
    let fire = north.set("[log]", "audit = 'audit.log'").start().create("fire", &[CY, BO], "");
    let first = north.user("ana").get(&fire);
    north.user("chief").delete(&entry(&fire, BO)).is(200);
    north.user("ana").delete(&fire).is(200);
    let told: Vec<_> = history(&north)
        .iter()
        .map(|it| json!([it["action"], it["sender"], it["added"], it["removed"]]))
        .collect();
    let due = [
        json!(["delete", ANA, [], [CY]]),
        json!(["update", north.id("chief"), [], [BO]]),
        json!(["create", ANA, [BO, CY], []]),
    ];
    assert_eq!(told, due);
    assert!(
        north
            .read("audit.log")
            .lines()
            .nth(1)
            .unwrap()
            .contains(&format!(r#""added":[],"removed":["{BO}"]"#))
    );

    north.does("backup copy.db").ok();
    let copy = Provider::new("north");
    copy.run(&["restore", north.path("copy.db").to_str().unwrap()]).ok();
    assert_eq!(history(&copy), history(&north));

    north.does(&format!("group revert {FIRE} nonsense")).fails("group history");
    north.does(&format!("group revert {FIRE} {}", first.etag())).ok();
    assert_eq!(north.user("ana").get(&home(ANA, "fire")).is(200).body, first.body);
    assert_eq!(history(&north)[0]["action"], "revert");

    north.does(&format!("group remove {FIRE} {BO}")).ok();
    north.does(&format!("group purge {FIRE}")).fails("--yes");
    north.does(&format!("group purge {FIRE} --yes")).ok();
    assert_eq!(history(&north).len(), 1);
    for file in ["data/groups.db", "data/groups.db-wal"] {
        assert!(!String::from_utf8_lossy(&std::fs::read(north.path(file)).unwrap_or_default()).contains(BO));
    }
    north.does("backup purged.db").ok();
    assert!(!String::from_utf8_lossy(&std::fs::read(north.path("purged.db")).unwrap()).contains(BO));
}

#[test]
fn a_revert_and_an_import_keep_the_marks_of_today() {
    let north = Provider::new("north").started();
    let (fire, _) = (north.create("fire", &[CY], ""), north.create("coast", &[], ""));
    let unmarked = north.user("ana").get(&fire).etag();
    north.does("group export before").ok();
    form(&north, &[FIRE, &north.id("coast")], "").is(200);
    let marked = north.user("ana").get(&fire).etag();
    for undo in [format!("group revert {FIRE} {unmarked}"), "group import before".into()] {
        north.does(&format!("group remove {FIRE} {CY}")).ok();
        north.does(&undo).ok();
        north.user("ana").get(&fire).has(CY).has(FLOOD);
    }
    let formed = north.user("dispatch").get(&by_id(FLOOD)).etag();
    north.does(&format!("regroup dissolve {FLOOD}")).ok();
    north.does(&format!("group revert {FIRE} {marked}")).ok();
    north.user("ana").get(&fire).has(CY).lacks(FLOOD);
    north.does(&format!("group revert {FLOOD} {formed}")).fails("regroup form");
}

#[test]
fn history_is_bounded_in_versions_and_in_bytes() {
    for (keys, kept) in [("history = 3", 3), ("history_bytes = '5kB'", 3), ("history = 0", 1), ("", 7)] {
        let mut north = Provider::new("north");
        let fire =
            north.add("[store]", keys).start().create("fire", &[], &format!("<!--{}-->", "x".repeat(2000)));
        for letter in "abcdef".chars() {
            north
                .user("ana")
                .put(&fire, &group(FIRE, &[], &format!("<!--{}-->", letter.to_string().repeat(2000))))
                .is(200);
        }
        assert_eq!(history(&north).len(), kept, "{keys}");
    }
}

#[test]
fn a_version_of_2016_comes_back_and_an_id_for_video_takes_no_entry_with_it() {
    let north = Provider::new("north").started();
    let member = format!(
        "<entry uri='{CY}'><gi:user-priority>1000</gi:user-priority><gi:mcvideo-mcvideo-id uri='{BO}'/></entry>"
    );
    let fire = north.create("fire", &[&member, BO], "<gi:disabled/>");
    north.does(&format!("group remove {FIRE} {BO}")).fails("for video");
    north.does(&format!("group set {FIRE} --enable")).ok();
    let last = north.user("ana").get(&fire).etag();
    north.does(&format!("group remove {FIRE} {CY}")).ok();
    north.does(&format!("group revert {FIRE} {last}")).ok();
}
