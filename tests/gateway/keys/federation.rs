//! Keys of fronted groups, of partners' groups and of temporary groups.

use super::{DI, partners, running_partners};
use crate::support::*;

#[test]
fn a_partners_user_gets_the_key_under_its_own_kms_until_it_is_removed() {
    let ([mut north, south], [of_north, of_south]) = running_partners();
    north.create("fire", &[CY, BO], "");
    let (mut cy, mut bo) = (
        Member::subscribe(&north, "cy", FIRE, [&of_north; 2]),
        Member::subscribe(&south, "bo", FIRE, [&of_south, &of_north]),
    );
    let first = cy.key();
    assert_eq!(bo.key(), first);
    Phone::udp(&south).subscribe(&south.token("stranger"), &[&keys_of(FIRE)]).is(403);

    north.start().run(&["keys", "rotate", FIRE]).ok();
    let second = cy.key_after(&first);
    assert_eq!(bo.key_after(&first), second);
    north.user("ana").delete(&entry(&by_id(FIRE), BO)).is(200);
    cy.key_after(&second);
    bo.is_cut_off(&second);
}

#[test]
fn a_key_is_encrypted_to_the_id_as_the_token_spells_it() {
    let ([north, south], [of_north, of_south]) = running_partners();
    north.create("fire", &[CY, BO], "");
    let [of_cy, of_bo] =
        [(&north, &of_north, "sip:cy@North.Example"), (&south, &of_south, "sip:bo@SOUTH.example")].map(
            |(home, kms, user)| {
                let mut member = Member::new(Phone::udp(home), user, [kms, &of_north]);
                member
                    .phone
                    .subscribe(&home.signer.token(user, &serde_json::Value::Null), &[&keys_of(FIRE)])
                    .is(200);
                member.key()
            },
        );
    assert_eq!(of_cy, of_bo);
}

#[test]
fn without_a_partners_kms_its_users_wait_and_the_log_says_why() {
    let ([mut north, south], [of_north, of_south]) = running_partners();
    north.reload(|north| north.route(&south, ""));
    north.create("fire", &[BO], "");
    let mut bo = Member::subscribe(&south, "bo", FIRE, [&of_south, &of_north]);
    north.awaits_log("partner south has no kms_uri");
    north.route_with_keys(&south, &of_south, "uid_form = 'base64'");
    bo.key();
}

/// North, not yet started, in front of a GMS.
fn fronting(poll_interval: &str) -> (Provider, std::sync::Arc<StandIn>, std::sync::Arc<Kms>) {
    let gms = StandIn::start();
    let mut north = Provider::new("north").in_front_of(gms.clone(), &gms.mock.root());
    let kms = north.add("[upstream]", &format!("poll_interval = '{poll_interval}'")).with_kms("");
    (north, gms, kms)
}

#[test]
fn a_fronted_group_gets_a_new_key_whichever_way_a_member_is_removed() {
    let (mut north, gms, kms) = fronting("100ms");
    let ed = north.id("ed");
    let fire = north.start().create("fire", &[CY, DI], "");
    let [mut cy, mut di] = ["cy", "di"].map(|user| Member::subscribe(&north, user, FIRE, [&kms; 2]));
    let first = cy.key();
    assert_eq!(di.key(), first);
    Phone::udp(&north).subscribe(&north.token("ana"), &[&keys_of(FIRE)]).is(403);

    north.add_member(&fire, &ed);
    let mut of_ed = Member::subscribe(&north, "ed", FIRE, [&kms; 2]);
    assert_eq!(of_ed.key(), first);
    north.user("ana").put(&fire, &group(FIRE, &[CY, DI], "")).is(200);
    let second = cy.key_after(&first);
    of_ed.is_cut_off(&first);
    assert_eq!(di.key_after(&first), second);

    north.kill();
    gms.groups.lock().unwrap().write(&format!("users/{ANA}/fire"), group(FIRE, &[CY, &ed], ""));
    north.start();
    let third = cy.key_after(&second);
    di.is_cut_off(&second);
    gms.groups.lock().unwrap().write(&format!("users/{ANA}/fire"), group(FIRE, &[CY], ""));
    cy.key_after(&third);
}

#[test]
fn the_key_of_a_fronted_group_that_no_poll_has_seen_goes_with_the_group() {
    let (mut north, gms, kms) = fronting("3s");
    let (path, mut early) = (format!("users/{ANA}/fire"), Phone::tcp(north.start()));
    early.subscribe(&north.token("cy"), &[&by_id(FIRE)]).is(200);
    eventually("it is polled", || {
        gms.mock.seen().iter().any(|get| get.header(ASSERTED).unwrap().contains("mcptt@"))
    });
    // Storing a key brings on a poll. The second time, the key is there already.
    for _ in 0..2 {
        gms.groups.lock().unwrap().write(&path, group(FIRE, &[CY], ""));
        let mut cy = Member::subscribe(&north, "cy", FIRE, [&kms; 2]);
        let key = cy.key();
        // It is read again once it is watched, which must be over.
        for _ in 0..2 {
            cy.phone.refresh(None).is(200);
            assert_eq!(cy.key(), key);
        }
        gms.groups.lock().unwrap().documents.remove(&path);
        cy.is_cut_off(&key);
    }
}

fn is_poll(get: &Message) -> bool {
    get.header("If-None-Match").is_some()
}

fn only_polls_follow(gms: &StandIn) {
    eventually("only polls are made", || {
        gms.mock.seen().iter().rev().take_while(|get| is_poll(get)).count() > 15
    });
}

#[test]
fn a_key_returns_with_a_fronted_group_that_no_poll_has_missed() {
    let (mut north, gms, kms) = fronting("3s");
    north.start().create("fire", &[CY], "");
    let mut cy = Member::subscribe(&north, "cy", FIRE, [&kms; 2]);
    let key = cy.key();
    eventually("only polls are made", || is_poll(&gms.mock.last()));
    let away = std::mem::take(&mut gms.groups.lock().unwrap().documents);
    cy.phone.refresh(None).is(200);
    cy.is_cut_off(&key);
    gms.groups.lock().unwrap().documents = away;
    cy.key();
}

#[test]
fn a_fronted_group_is_polled_under_the_spelling_that_its_key_was_found_by() {
    let (mut north, gms, kms) = fronting("100ms");
    north.start().create("fire", &[CY, DI], "");
    let mut cy = Member::subscribe(&north, "cy", "sip:fire@North.example", [&kms; 2]);
    let key = cy.key();
    only_polls_follow(&gms);
    gms.groups.lock().unwrap().write(&format!("users/{ANA}/fire"), group(FIRE, &[CY], ""));
    cy.key_after(&key);
}

#[test]
fn a_spelling_that_the_fronted_gms_does_not_know_causes_no_endless_reading() {
    let (mut north, gms, kms) = fronting("100ms");
    let known = "sip:fire@North.example";
    gms.groups.lock().unwrap().write(&format!("users/{ANA}/fire"), group(known, &[CY], ""));
    let mut cy = Member::subscribe(north.start(), "cy", known, [&kms; 2]);
    cy.key();
    only_polls_follow(&gms);
    let mut di = Member::subscribe(&north, "di", "sip:fire@NORTH.example", [&kms; 2]);
    di.phone.notified().lacks("<GKTP ");
    only_polls_follow(&gms);
    let readings = gms.mock.seen().into_iter().filter(|get| get.target().contains("NORTH") && !is_poll(get));
    assert_eq!(readings.count(), 2, "one for the SUBSCRIBE, and one after the next poll");
}

#[test]
fn a_temporary_groups_key_reaches_every_constituent_and_goes_with_the_mark() {
    for is_fronted in [false, true] {
        let provider = |name| {
            let gms = StandIn::start();
            if is_fronted {
                Provider::new(name).in_front_of(gms.clone(), &gms.mock.root())
            } else {
                Provider::new(name)
            }
        };
        let (providers, [of_north, of_south]) = partners(["north", "south"].map(provider));
        let [north, south] = providers.map(Provider::started);
        let fire = north.create("fire", &[CY, DI], "");
        south.create("ems", &[BO], "");
        let (mut cy, mut bo) = (
            Member::subscribe(&north, "cy", FIRE, [&of_north; 2]),
            Member::subscribe(&south, "bo", EMS, [&of_south; 2]),
        );
        let (of_fire, of_ems) = (cy.key(), bo.key());

        assert!(form(&north, &[FIRE, EMS], "").status() < 300);
        let (at_north, at_south) = (cy.keys(2), bo.keys(2));
        let first = &at_north[FLOOD];
        assert_eq!((&at_north[FIRE], &at_south[EMS], &at_south[FLOOD]), (&of_fire, &of_ems, first));
        assert!(first.key != of_fire.key);
        assert_eq!(&Member::subscribe(&south, "bo", FLOOD, [&of_south, &of_north]).key(), first);
        Phone::udp(&north).subscribe(&north.token("dispatch"), &[&keys_of(FLOOD)]).is(403);

        let without_di = north.user("ana").get(&fire).body.replace(&format!("<entry uri=\"{DI}\"/>"), "");
        north.user("ana").put(&fire, &without_di).is(200);
        let next = |member: &mut Member| {
            std::iter::repeat_with(|| member.keys(2).remove(FLOOD).unwrap()).find(|key| key != first)
        };
        assert_eq!(next(&mut cy), next(&mut bo));

        north.user("dispatch").delete(&by_id(FLOOD)).is(200);
        assert_eq!((cy.keys(1).contains_key(FIRE), bo.key()), (true, of_ems));
        assert_eq!(north.json(&["keys", "list", "--json"]).as_array().unwrap().len(), 1);
    }
}

#[test]
fn a_partners_gms_gets_only_the_key_of_a_temporary_group_that_its_group_is_in() {
    let ([north, south], _) = running_partners();
    north.create("fire", &[CY], "");
    south.create("ems", &[BO], "");
    assert!(form(&north, &[FIRE, EMS], "").status() < 300);
    let ask = |group: Option<&str>, id: &str| {
        let info = group.map(|group| {
            format!("<mcptt-calling-group-id><mcpttURI>{group}</mcpttURI></mcptt-calling-group-id>")
        });
        let mut gms = Phone::tls(&north, Some(&south.cert)).with("P-Asserted-Identity", &south.id("gms"));
        gms.subscribe_with(&info.unwrap_or_default(), &[&keys_of(id)]).status()
    };
    let asked = [
        (Some(EMS), FLOOD),
        (None, FLOOD),
        (Some("sip:other@south.example"), FLOOD),
        (Some(FIRE), FLOOD),
        (Some(EMS), FIRE),
    ];
    assert_eq!(asked.map(|(group, id)| ask(group, id)), [200, 403, 403, 403, 403]);
}

#[test]
fn a_key_that_is_rotated_after_a_removal_at_a_partner_never_reaches_that_member() {
    let ([north, south], [of_north, _]) = running_partners();
    north.create("fire", &[CY], "");
    let ems = south.create("ems", &[DI], "");
    form(&north, &[FIRE, EMS], "").is(200);
    let mut di = Member::subscribe(&north, "di", FLOOD, [&of_north; 2]);
    let first = di.key();
    south.user("ana").delete(&entry(&ems, DI)).is(200);
    north.run(&["keys", "rotate", FLOOD]).ok();
    di.is_cut_off(&first);
}
