//! A group's key reaches its members and nobody else, and is replaced when one of them leaves.

use std::sync::Arc;

use crate::support::*;

const DI: &str = "sip:di@north.example";

fn keyed(keys: &str) -> (Provider, Arc<Kms>) {
    let mut north = Provider::new("north");
    let kms = north.with_kms(keys);
    north.start().create("fire", &[CY, DI], "");
    (north, kms)
}

fn member(north: &Provider, kms: &Arc<Kms>, user: &str) -> Member {
    Member::subscribe(north, user, FIRE, [kms, kms])
}

#[test]
fn members_share_a_key_that_only_a_removal_replaces() {
    let (north, kms) = keyed("");
    assert_eq!(north.json(&["keys", "list", "--json"]), serde_json::json!([]));
    let [mut cy, mut di] = ["cy", "di"].map(|user| member(&north, &kms, user));
    let first = cy.key();
    assert_eq!(di.key(), first);

    north.touch(&by_id(FIRE));
    north.add_member(&by_id(FIRE), &north.id("ed"));
    assert_eq!(member(&north, &kms, "ed").key(), first);

    north.user("ana").delete(&entry(&by_id(FIRE), DI)).is(200);
    let second = cy.key_after(&first);
    di.is_cut_off(&first);
    north.add_member(&by_id(FIRE), DI);
    assert_eq!(di.key(), second);

    let listed = north.run(&["keys", "list"]).ok();
    assert!(listed.contains(&format!("{:08x}", second.id)) && listed.contains("current"), "{listed}");
    assert!([listed, north.log()].iter().all(|text| !text.to_lowercase().contains(&hex(&second.key))));

    north.user("ana").delete(&by_id(FIRE)).is(200);
    cy.is_cut_off(&second);
    assert_eq!(north.json(&["keys", "list", "--json"]), serde_json::json!([]));
}

#[test]
fn rights_to_the_document_give_no_key() {
    let (north, _) = keyed("");
    for user in ["ana", "chief", "stranger"] {
        Phone::udp(&north).subscribe(&north.token(user), &[&keys_of(FIRE)]).is(403);
    }
    let mut server = Phone::tls(&north, Some(&north.ca.issue("mcptt.north.example")))
        .with("P-Asserted-Identity", &north.id("mcptt"));
    server.refresh(Some(&[&keys_of(FIRE), &by_id(FIRE)])).is(200);
    server.notified().has("<document").lacks("GKTP");
    assert_ne!(north.user("cy").get(&keys_of(FIRE)).status(), 200);
    assert_eq!(north.json(&["keys", "list", "--json"]), serde_json::json!([]));
}

#[test]
fn a_removal_retires_the_key_though_nothing_runs_that_could_make_the_next() {
    let (mut north, kms) = keyed("");
    let mut cy = member(&north, &kms, "cy");
    let first = cy.key();
    assert_eq!(member(north.start(), &kms, "di").key(), first);

    // Di is a member again by the time that keys are served, and so only the store can know.
    north.kill();
    north.remove("[keys]").remove("[sip]").start().user("ana").delete(&entry(&by_id(FIRE), DI)).is(200);
    north.add_member(&by_id(FIRE), DI);
    north.kill();
    assert!(north.under(&kms, "").run(&["keys", "list"]).ok().contains("a member has left"));
    north.start();
    let second = cy.key_after(&first);

    north.write(&format!("import/{ANA}/fire"), group(FIRE, &[CY], ""));
    north.run(&["group", "import", "import"]).ok();
    cy.key_after(&second);
}

#[test]
fn age_and_a_command_bring_a_new_key() {
    let (mut north, kms) = keyed("");
    let mut cy = member(&north, &kms, "cy");
    let first = cy.key();
    let printed = north.run(&["keys", "rotate", FIRE]).ok();
    let second = cy.key_after(&first);
    assert!(printed.contains(&format!("{:08x}", second.id)));
    north.run(&["keys", "rotate", FLOOD]).fails("no group");

    north.reload(|north| _ = north.add("[keys]", "max_age = '1s'"));
    let third = cy.key_after(&second);
    cy.key_after(&third);
}

#[test]
fn a_group_that_protects_nothing_has_no_key() {
    let (north, kms) = keyed("");
    let open = "<gi:protect-media>false</gi:protect-media><gi:protect-floor-control-signalling>false</gi:protect-floor-control-signalling>";
    let path = north.create("open", &[CY], open);
    let mut cy = Member::subscribe(&north, "cy", &north.id("open"), [&kms, &kms]);
    cy.keys(0);
    north.run(&["keys", "rotate", &north.id("open")]).fails("no key");
    north.user("ana").put(&path, &group(&north.id("open"), &[CY], "")).is(200);
    cy.key();
}

#[test]
fn a_wrong_seal_is_named_and_destroys_nothing_and_a_seal_can_be_replaced() {
    let (mut north, kms) = keyed("");
    let first = member(&north, &kms, "cy").key();
    north.write("old.key", north.read("seal.key"));
    north.reload(|north| north.write("seal.key", "77".repeat(32)));
    eventually("the status says so", || north.status()["keys"]["seal_error"].is_string());
    north.admin().get("metrics").has("xcap_gateway_seal_key_wrong 1");
    north.kill();
    for command in [&["serve"][..], &["check"], &["keys", "rotate", FIRE], &["keys", "reseal"]] {
        north.run(command).fails("keys.seal_key");
    }

    north.add("[keys]", "previous_seal_key = 'old.key'");
    assert!(north.run(&["keys", "reseal"]).ok().contains("1 key"));
    north.replace("[keys]", "previous_seal_key = 'old.key'", "").start();
    assert_eq!(member(&north, &kms, "di").key(), first);

    north.kill();
    north.write("seal.key", "88".repeat(32));
    north.run(&["keys", "reseal", "--discard-unreadable"]).ok();
    assert_ne!(member(north.start(), &kms, "di").key().key, first.key);
}

#[test]
fn a_backup_has_the_keys_sealed() {
    let (north, kms) = keyed("");
    let first = member(&north, &kms, "cy").key();
    north.run(&["backup", "copy.db"]).ok();
    let copy = std::fs::read(north.path("copy.db")).unwrap();
    for form in [first.key.to_vec(), hex(&first.key).into(), hex(&first.key).to_uppercase().into()] {
        assert!(memchr::memmem::find(&copy, &form).is_none());
    }
    let mut other = Provider::new("north");
    other.under(&kms, "").run(&["restore", north.path("copy.db").to_str().unwrap()]).ok();
    assert_eq!(member(other.start(), &kms, "di").key(), first);
}

#[test]
fn a_run_of_removals_ends_with_a_key_that_is_active() {
    let (north, kms) = keyed("");
    let leavers: Vec<_> = (0..15).map(|number| north.id(&format!("user{number}"))).collect();
    for user in &leavers {
        north.add_member(&by_id(FIRE), user);
    }
    let mut cy = member(&north, &kms, "cy");
    let first = cy.key();
    for user in &leavers {
        north.user("ana").delete(&entry(&by_id(FIRE), user)).is(200);
    }
    cy.key_after(&first);
    assert!(member(&north, &kms, "di").key().activation <= now());
}
