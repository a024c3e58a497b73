//! Every change of a fronted group reaches a subscriber, and never more than a GET would show.

use super::{in_both_modes, provider};
use crate::support::*;

const QUICK: &str = "notify_interval = '50ms'";
const DI: &str = "sip:di@north.example";

fn with_fire(mut north: Provider, poll_interval: &str) -> Provider {
    north.add("[upstream]", &format!("poll_interval = '{poll_interval}'")).with_sip(QUICK).start();
    north.create("fire", &[CY, DI, BO], "");
    north
}

fn write_behind_our_back(north: &Provider, members: &[&str]) {
    north.gms().edit(FIRE, |_| north.document("fire", members, ""));
}

#[test]
fn a_write_through_us_is_notified_at_both_addresses_without_a_poll() {
    for north in in_both_modes() {
        let north = with_fire(north, "1h");
        let (by_id, home, later) = (by_id(FIRE), north.address_of("fire"), by_id(&north.id("later")));
        let (list, mut phone) = ([by_id.as_str(), &home, &later], Phone::tcp(&north));
        phone.subscribe(&north.token("cy"), &list).is(200);
        let mut is_told = || phone.comes_to_know(&truth(&north.user("cy"), &list));
        is_told();
        for (path, member) in [(&by_id, "sip:a@x"), (&home, "sip:b@x")] {
            north.add_member(path, member);
            is_told();
        }
        north.create("later", &[CY], "");
        is_told();
        north.user("ana").delete(&home).is(north.done);
        is_told();
        assert_eq!(phone.known.keys().collect::<Vec<_>>(), [&later]);
    }
}

#[test]
fn changes_behind_our_back_are_heard_across_refreshes_and_a_deletion_as_one() {
    for north in in_both_modes() {
        let north = with_fire(north, "100ms");
        let (fire, mut phone) = (by_id(FIRE), Phone::tcp(&north));
        phone.subscribe(&north.token("cy"), &[&fire]).is(200);
        for member in ["sip:a@x", "sip:b@x", "sip:c@x"] {
            write_behind_our_back(&north, &[CY, member]);
            phone.comes_to_know(&truth(&north.user("cy"), &[&fire]));
            assert_eq!(phone.known.len(), 1);
            phone.refresh(None).is(200);
        }
        north.gms().groups.lock().unwrap().documents.clear();
        phone.comes_to_know(&Knowledge::new());
    }
}

#[test]
fn our_phones_and_a_partners_hear_of_both_providers_groups_within_their_views() {
    for north in in_both_modes() {
        let (mut north, mut south) = (with_fire(north, "100ms"), Provider::new("south"));
        north.route(&south, &format!("mutual_aid = 'untrusted'\n{}", south.sip_hop("tls")));
        south.route(&north, &north.sip_hop("tls"));
        north.start();
        let (ems, fire) = (south.with_sip(QUICK).start().create("ems", &[CY, BO], ""), by_id(FIRE));
        let (mut ours, mut theirs) = (Phone::tcp(&north), Phone::tcp(&south));
        ours.subscribe(&north.token("cy"), &[&fire, &ems, &home(ANA, "")]).is(200);
        theirs
            .subscribe(&south.token("bo"), &[&fire, &node(&fire, "display-name"), &node(&fire, "list")])
            .is(200);
        let renamed = north.document("fire", &[CY, BO, "sip:hidden@x"], "").replace("A group", "Renamed");
        north.gms().edit(FIRE, |_| renamed);
        ours.comes_to_know(&truth(&north.user("cy"), &[&fire, &ems]));
        let told = format!("{:?}", theirs.notified_of(&new_etag(&south.user("bo").get(&fire))));
        assert!(told.contains("<element") && !told.contains("hidden") && !told.contains(CY), "{told}");
    }
}

#[test]
fn marks_and_the_members_of_a_fronted_constituent_are_followed() {
    let north = with_fire(provider("north"), "100ms");
    north.create("boats", &[], "");
    let (fire, flood, mut phone) = (by_id(FIRE), by_id(FLOOD), Phone::tcp(&north));
    phone.subscribe(&north.token("cy"), &[&fire, &flood]).is(200);
    form(&north, &[FIRE, &north.id("boats")], "").is(200);
    phone.comes_to_know(&truth(&north.user("cy"), &[&fire, &flood]));
    assert_eq!(phone.known.len(), 2);
    phone.refresh(Some(&[&flood])).is(200);
    phone.known.remove(&fire);
    write_behind_our_back(&north, &[DI]);
    phone.comes_to_know(&Knowledge::new());
}
