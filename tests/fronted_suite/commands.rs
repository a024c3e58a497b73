//! An operator's commands change a fronted group as they say, or say that they have not.

use serde_json::json;

use super::{in_both_modes, provider};
use crate::support::*;

#[test]
fn a_group_is_made_changed_and_deleted_and_nobody_is_lost() {
    for north in in_both_modes() {
        let mut creation = format!("group create {FIRE} --owner {ANA} --name Fire --member {CY}");
        for administrator in north.administrators() {
            creation = format!("{creation} --administrator {administrator}");
        }
        north.does(&creation).ok();
        north.does(&creation).fails("group set");
        let added = north.json(&["group", "add", FIRE, BO, "sip:di@x", "--json"]);
        assert_eq!(added["added"], json!([BO, "sip:di@x"]));
        assert_eq!(north.json(&["group", "add", FIRE, BO, "--json"])["changed"], false);
        north.run(&["group", "set", FIRE, "--name", "Fire & <Rescue>"]).ok();
        north.does(&format!("group remove {FIRE} sip:di@x")).ok();
        north.does(&format!("group add {FIRE} sip:di@x --as {CY}")).fails("--as");
        assert_eq!(north.gms().members(FIRE), [CY, BO]);
        assert_eq!(north.members(FIRE), [CY, BO]);
        assert!(north.does(&format!("group show {FIRE}")).ok().contains("Fire & <Rescue>"));

        north.does(&format!("group delete {FIRE} --yes")).ok();
        for line in ["show", "delete --yes", "set --name Again"] {
            north.does(&format!("group {line} {FIRE}")).fails("no group");
        }
        north.does(&format!("group add {FIRE} {BO}")).fails("no group");
        assert_eq!(north.gms().document(FIRE), None);
    }
}

#[test]
fn a_setting_is_changed_or_the_command_says_that_it_was_not() {
    let north = provider("north").started();
    north.create("fire", &[CY, BO], "");
    let setting = north.does(&format!("group set {FIRE} --priority 9"));
    if north.keeps_settings() {
        setting.ok();
    } else {
        setting.fails("did not change");
    }
    assert_eq!(north.gms().document(FIRE).unwrap().contains("priority>9<"), north.keeps_settings());
    assert_eq!(north.gms().members(FIRE), [CY, BO]);
}

#[test]
fn commands_and_requests_that_race_lose_no_member() {
    for north in in_both_modes() {
        let north = &north.started();
        let fire = &north.create("fire", &[CY], "");
        std::thread::scope(|scope| {
            for number in 0..3 {
                scope.spawn(move || north.does(&format!("group add {FIRE} sip:command{number}@h")).ok());
                scope.spawn(move || north.add_member(fire, &format!("sip:request{number}@h")));
            }
        });
        assert_eq!(north.gms().members(FIRE).len(), 7);
    }
}

#[test]
fn of_six_writers_with_one_etag_one_wins() {
    for north in in_both_modes() {
        let north = &north.started();
        north.create("fire", &[CY], "");
        let paths = &[by_id(FIRE), north.home_of("fire")];
        let read = &north.user("ana").get(&paths[0]).is(200);
        let put = |number: usize| {
            let edited = read.body.replace("</list>", &format!("<entry uri='sip:{number}@h'/></list>"));
            north.user("ana").with("If-Match", &read.etag()).put(&paths[number % 2], &edited).status()
        };
        let statuses = std::thread::scope(|scope| {
            [0, 1, 2, 3, 4, 5]
                .map(|number| scope.spawn(move || put(number)))
                .map(|racer| racer.join().unwrap())
        });
        let winner = statuses.iter().position(|status| *status == north.done).expect("a winner");
        assert_eq!(statuses.iter().filter(|status| **status == 412).count(), 5, "{statuses:?}");
        assert_eq!(north.gms().members(FIRE), [CY, &format!("sip:{winner}@h")]);
    }
}

#[test]
fn subscribers_hear_of_a_command_and_a_removal_brings_a_new_key() {
    let mut north = provider("north");
    let kms = north.with_kms("");
    let fire = north.add("[upstream]", "poll_interval = '1h'").start().create("fire", &[CY, BO], "");
    let (mut member, mut phone) = (Member::subscribe(&north, "cy", FIRE, [&kms, &kms]), Phone::udp(&north));
    let key = member.key();
    phone.subscribe(&north.token("cy"), &[&fire]).is(200);
    north.does(&format!("group remove {FIRE} {BO}")).ok();
    member.key_after(&key);
    phone.comes_to_know(&truth(&north.user("cy"), &[&fire]));
}
