//! An operator's commands change a group as a request would, beside a running gateway.

use serde_json::json;

use crate::support::*;

#[test]
fn a_group_is_made_changed_moved_and_deleted_without_xml() {
    let mut north = Provider::new("north");
    north.add("[policy]", "strict_schema = true").with_calls("").start();
    north
        .run(&[
            "group",
            "create",
            FIRE,
            "--owner",
            ANA,
            "--name",
            "Fire & <Rescue>",
            "--member",
            CY,
            "--priority",
            "9",
        ])
        .ok();
    north.call_server().asks(FIRE, CY).warns(200, 147);
    let added = north.json(&["group", "add", FIRE, BO, "--name", "Bo \"B\"", "--priority", "7", "--json"]);
    let read = north.user("cy").get(&by_id(FIRE)).is(200).has("Fire &amp; &lt;Rescue").lacks(BO);
    assert_eq!(
        (&added["added"], added["etag"].as_str()),
        (&json!([BO]), Some(read.etag().trim_matches('"')))
    );
    assert_eq!(north.json(&["group", "add", FIRE, BO, "--json"])["changed"], false);

    north.does(&format!("group set {FIRE} --members-see-list --disable")).ok();
    north.user("cy").get(&by_id(FIRE)).has(BO);
    let shown = north.does(&format!("group show {FIRE}")).ok();
    assert!(
        shown.contains("every member") && shown.contains("could not use this group: it is disabled"),
        "{shown}"
    );
    north.does(&format!("group set {FIRE} --enable")).ok();
    assert_eq!(north.json(&["group", "show", FIRE, "--json"])["warnings"], json!([]));
    let plain = north.create("plain", &[CY], "");
    assert!(north.does(&format!("group show {}", north.id("plain"))).ok().contains("no rule grants"));
    assert_eq!(north.json(&["group", "list", "--member", BO, "--json"]).as_array().unwrap().len(), 1);

    let before = north.user("ana").get(&plain).body;
    north.does(&format!("group add {} {BO}", north.id("plain"))).ok();
    north.does(&format!("group remove {} {BO}", north.id("plain"))).ok();
    assert_eq!(north.user("ana").get(&plain).body, before);

    north.does(&format!("group move {FIRE} --owner {CY}")).ok();
    north.user("ana").get(&by_id(FIRE)).is(403);
    north.user("ana").get(&home(ANA, "fire.xml")).is(404);
    north.user("cy").get(&home(CY, "fire.xml")).is(200);
    for (line, advice) in [
        (format!("group create {FIRE} --owner {ANA}"), "group set"),
        (format!("group create {EMS} --owner {ANA}"), "provider.groups"),
        (format!("group remove {FIRE} {BO} {ANA}"), "not a member"),
        (format!("group add {FIRE} {ANA} --priority 256"), "255"),
        (format!("group add {FLOOD} {ANA}"), "group list"),
        (format!("group set {FIRE}"), "what to change"),
        (format!("group delete {FIRE}"), "--yes"),
    ] {
        north.does(&line).fails(advice);
    }
    assert_eq!(north.members(FIRE), [CY, BO]);
    north.does(&format!("group delete {FIRE} --yes")).ok();
    north.user("cy").get(&by_id(FIRE)).is(404);
}

#[test]
fn commands_and_requests_that_race_lose_no_member() {
    let north = &Provider::new("north").started();
    let fire = &north.create("fire", &[], "");
    std::thread::scope(|scope| {
        for number in 0..6 {
            scope.spawn(move || north.does(&format!("group add {FIRE} sip:command{number}@h")).ok());
            scope.spawn(move || {
                (0..5).for_each(|turn| north.add_member(fire, &format!("sip:request{number}-{turn}@h")));
            });
        }
    });
    assert_eq!(north.members(FIRE).len(), 36);
    assert_eq!(north.json(&["group", "history", FIRE, "--json"]).as_array().unwrap().len(), 37);
}

#[test]
fn subscribers_hear_of_a_command_and_a_removal_brings_a_new_key() {
    let mut north = Provider::new("north");
    let kms = north.with_kms("");
    let fire = north.start().create("fire", &[CY, ANA], "");
    let (mut member, mut phone) = (Member::subscribe(&north, "cy", FIRE, [&kms, &kms]), Phone::udp(&north));
    let mut key = member.key();
    phone.subscribe(&north.token("cy"), &[&fire]).is(200);
    north.write("sheet.csv", format!("Group,Member\n{FIRE},{CY}\n"));
    north.does(&format!("group remove {FIRE} {ANA}")).ok();
    key = member.key_after(&key);
    let without = north.user("ana").get(&fire).etag();
    for removal in [format!("group revert {FIRE} {without}"), "group import sheet.csv".into()] {
        north.does(&format!("group add {FIRE} {ANA}")).ok();
        north.does(&removal).ok();
        key = member.key_after(&key);
    }
    phone.comes_to_know(&truth(&north.user("cy"), &[&fire]));
}
