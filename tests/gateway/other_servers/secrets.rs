//! Nobody gets into a fronted group through us, or learns who its members are.

use jsonwebtoken::Algorithm;

use super::{DI, cost, fronting, regroup};
use crate::support::*;

#[test]
fn the_guard_keeps_a_partners_strangers_out_of_a_trusting_gms() {
    for mut north in [fronting(VECTORCORE), fronting(VECTORCORE).relaying()] {
        let mut south = Provider::new("south");
        north.with_sip("");
        south.with_sip("").route(&north, &north.sip_hop("tls"));
        north.route(&south, &south.sip_hop("tls"));
        south.start();
        let fire = north.start().create("fire", &[CY, BO], "");
        south.user("bo").get(&fire).is(200).has(BO).lacks(CY);

        let (stranger, theirs) = (north.visitor(&south, "stranger"), north.document("theirs", &[], ""));
        for answer in [
            stranger.get(&fire),
            stranger.ask("HEAD", &fire),
            stranger.get(&entry(&fire, CY)),
            stranger.get(&entry(&fire, DI)),
            stranger.post(&fire, &gmop("get-excluding-memberlist", "")),
        ] {
            answer.is(403).lacks(CY);
        }
        let writes = cost(&north, || {
            stranger.put(&by_id(&north.id("theirs")), &theirs).is(403);
            stranger.put(&home(&south.id("stranger"), "theirs"), &theirs).is(403);
            south.user("bo").put(&fire, &north.document("fire", &[BO], "")).is(403);
            south.user("bo").delete(&fire).is(403);
        });
        assert!(writes.is_empty(), "{writes:?}");

        let mut phone = Phone::tcp(&south);
        if phone.subscribe(&south.token("stranger"), &[&fire, &node(&fire, "list")]).status() == 200 {
            phone.notified().lacks("new-etag").lacks(CY);
        }
        north.user("stranger").get(&fire).is(200).has(CY);
    }
}

#[test]
fn the_guard_tells_a_partners_user_from_a_member_of_the_same_name() {
    let [north, south] = peered([fronting(&[Habit::IgnoresDomains]), Provider::new("south")]);
    let fire = north.create("fire", &[CY], "");
    south.user("cy").get(&fire).is(403);
    south.user("ana").put(&fire, &group(FIRE, &[], "")).is(403);
    north.visitor(&south, "ana").delete(&home(ANA, "fire")).is(403);
    assert_eq!(north.gms().members(FIRE), [CY]);
}

#[test]
fn a_sender_whom_the_gms_refuses_learns_nothing_from_our_refusals() {
    let gms =
        StandIn::new(&[], Signer::new(Algorithm::ES256), |request| match request.header("Authorization") {
            Some("Basic ZXZl") => Some("sip:eve@north.example".into()),
            Some(_) => None,
            None => asserted_sender(request),
        });
    let mut north = Provider::new("north").before(&gms).started();
    let fire = north.create("fire", &[CY], "");
    regroup(&north);
    north.reload(|north| _ = north.add("[upstream]", "auth = 'passthrough'"));
    for (credentials, status) in [("Basic d3Jvbmc=", 401), ("Digest wrong", 401), ("Basic ZXZl", 403)] {
        let stranger = north.client(None).with("Authorization", credentials);
        for path in [fire.clone(), home(ANA, "fire")] {
            for guess in [CY, DI] {
                let attribute = format!("{}/@uri", entry(&path, guess));
                stranger.send("PUT", &attribute, ATTRIBUTE, "'<regrouped").is(status);
                stranger.delete(&entry(&path, guess)).is(status);
            }
            stranger.delete(&path).is(status).lacks(FLOOD);
            stranger.with("If-Match", "\"guess\"").put(&path, &group(FIRE, &[], "")).is(status).lacks(FLOOD);
        }
    }
}

#[test]
fn the_etag_of_a_cut_view_tells_nothing_of_the_hidden_members() {
    let (north, south) = (fronting(&[Habit::HashTags]), Provider::new("south"));
    north.route(&south, "mutual_aid = 'untrusted'");
    let north = north.started();
    let (fire, bo) = (north.create("fire", &[BO, CY], ""), north.visitor(&south, "bo"));
    let (whole, cut) = (north.user("ana").get(&fire).etag(), bo.get(&fire).is(200).lacks(CY).etag());
    assert!(!cut.contains(whole.trim_matches('"')));
    bo.with("If-None-Match", &whole).get(&fire).is(200);
    north.gms().edit(FIRE, |text| text.replace(CY, DI));
    assert_eq!(bo.get(&fire).etag(), cut);
    north.gms().edit(FIRE, |text| text.replace("A group", "Renamed"));
    assert_ne!(bo.get(&fire).etag(), cut);
}

#[test]
fn a_partners_user_who_may_create_groups_owns_no_other_by_naming_it_in_her_tree() {
    let (mut north, south) = (fronting(&[Habit::Trusting, Habit::Blanks]), Provider::new("south"));
    north.add("[policy]", "may_create = ['*']").route(&south, "");
    north.start().create("fire", &[CY], "");
    let (eve, hers) = (north.visitor(&south, "eve"), |name: &str| home(&south.id("eve"), name));
    eve.put(&hers("x"), &group(FIRE, &[], "")).is(403);
    eve.put(&hers("y"), &group(FLOOD, &[CY], "")).is(201);
    assert_eq!(north.gms().members(FIRE), [CY]);

    north.gms().mock.script(|_| reply(200, &[("ETag", "\"1\"")], &group(FIRE, &[CY], "")));
    eve.get(&hers(FIRE)).is(403).lacks(CY);
    eve.delete(&hers(FIRE)).is(403);
}

#[test]
fn a_gms_that_takes_a_post_for_a_get_shows_a_guarded_partner_no_list() {
    let (north, south) = (fronting(&[Habit::Trusting]).relaying(), Provider::new("south"));
    north.route(&south, "");
    north.gms().mock.script(|_| reply(200, &[], &group(FIRE, &[CY], "")));
    let storm = south.id("storm");
    let check = gmop("group-regroup-check", &mark(&storm, &south.id("dispatch")));
    north.started().visitor(&south, "gms").post(&mark_at(&by_id(FIRE), &storm), &check).is(200).lacks(CY);
}

#[test]
fn check_asks_for_the_guard_and_a_command_shows_what_a_partners_user_gets() {
    let mut north = fronting(VECTORCORE);
    north.route(&Provider::new("south"), "");
    north.start().create("fire", &[CY, BO], "");
    north.does(&format!("group show {FIRE} --as sip:eve@south.example")).fails("may not read");
    let seen = north.does(&format!("group show {FIRE} --as {BO}")).ok();
    assert!(seen.contains(BO) && !seen.contains(CY), "{seen}");
    for (setting, warns) in [("guard = false", false), ("", true)] {
        north.set(
            "[upstream]",
            &format!("xcap_root = '{}'\nholds_groups = true\n{setting}", north.gms().mock.root()),
        );
        assert_eq!(north.does("check").err.contains("set guard = true"), warns);
    }
}
