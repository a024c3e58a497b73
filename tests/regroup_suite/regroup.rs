//! Temporary groups across providers.

use serde_json::json;

use super::{federation, provider, with_mock_partner};
use crate::support::*;

const DISPATCH: &str = "sip:dispatch@north.example";
const POLICE: &str = "sip:police@east.example";

fn terms(priority: u8, media: bool) -> String {
    format!(
        "<gi:on-network-group-priority>{priority}</gi:on-network-group-priority><gi:protect-media>{media}</gi:protect-media>"
    )
}

#[test]
fn three_providers_form_and_dissolve_a_group() {
    let providers = federation(["north", "south", "east"]);
    let [north, south, east] = &providers;
    let paths = [
        north.create("fire", &[CY], &terms(10, true)),
        south.create("ems", &[BO], &terms(200, true)),
        east.create("police", &[ANA], &terms(50, false)),
    ];
    let documents = || [0, 1, 2].map(|n| providers[n].user("ana").get(&paths[n]).body);
    let before = documents();

    for address in [by_id(FLOOD), home(DISPATCH, "t")] {
        let formed = form(north, &[FIRE, EMS, POLICE], "").is(200);
        let stored = north
            .user("dispatch")
            .get(&by_id(FLOOD))
            .is(200)
            .has(">200</mcpttgi:on-network-group-priority>")
            .has(">false</mcpttgi:protect-media>")
            .has(">true</mcpttgi:protect-floor");
        formed.has(&format!("<temporary-group-document-ETag>{}<", stored.etag()));
        for document in documents() {
            assert!(
                [FLOOD, DISPATCH, POLICE, ">200</mcpttgi:"].iter().all(|part| document.contains(part)),
                "{document}"
            );
        }
        assert_eq!(
            north.json(&["regroup", "list", "--json"])["temporary_groups"],
            json!([{"id": FLOOD, "owner": DISPATCH, "constituents": [FIRE, EMS, POLICE]}])
        );
        assert!(south.run(&["regroup", "list"]).ok().contains(&format!("{EMS}  {FLOOD}  {DISPATCH}")));

        for member in [north.user("cy"), south.user("bo"), north.user("ana")] {
            member.get(&by_id(FLOOD)).is(200).has(POLICE);
            member.delete(&by_id(FLOOD)).is(403);
        }
        for provider in &providers {
            provider.user("stranger").get(&by_id(FLOOD)).is(403);
        }
        north.user("dispatch").delete(&address).is(200);
        north.user("dispatch").get(&by_id(FLOOD)).is(404);
        eventually("all is as it was", || {
            documents() == before && north.json(&["regroup", "list", "--json"])["owed_removals"] == json!([])
        });
    }
}

#[test]
fn a_partner_gets_the_exchange_of_the_standard_in_its_own_dialect() {
    let (north, _, mock) =
        with_mock_partner("directory = 'groupIDs'\ngmop_media_type = 'application/g.3gpp.GMOP+xml'", "");
    north.create("fire", &[], &terms(250, false));
    let stated = terms(7, true)
        + "<gi:protect-floor-control-signalling>false</gi:protect-floor-control-signalling><gi:require-multicast-floor-control-signalling/>";
    let formed = north
        .user("dispatch")
        .send(
            "POST",
            &home(DISPATCH, "t"),
            "application/g.3gpp.GMOP+xml",
            formation(FLOOD, &[FIRE, EMS], &stated),
        )
        .is(200);
    assert_eq!(formed.header("content-type"), Some("application/g.3gpp.GMOP+xml"));
    north.user("dispatch").get(&by_id(FLOOD)).has(&stated).lacks_number("250");
    north.user("dispatch").delete(&by_id(FLOOD)).is(200);

    let seen = mock.seen();
    let target = format!(
        "/mock/{}?xmlns(mcpttgi={GROUP_INFO})",
        mark_at(&format!("{AUID}/global/groupIDs/{EMS}"), FLOOD)
    );
    assert_eq!(seen.iter().map(Message::method).collect::<Vec<_>>(), ["POST", "POST", "DELETE"]);
    assert!(
        seen.iter()
            .all(|request| request.target() == target
                && request.all(ASSERTED) == ["\"sip:gms@north.example\""])
    );
    for (request, operation) in
        seen.into_iter().zip(["<group-regroup-check>", "<group-regroup-notification>"])
    {
        assert_eq!(request.header("content-type"), Some("application/g.3gpp.GMOP+xml"));
        request
            .has(operation)
            .has(DISPATCH)
            .has(FIRE)
            .has("priority>7<")
            .has("protect-media>true<")
            .has("signalling>false<")
            .has("require-multicast");
    }
}

#[test]
fn bad_formations_are_refused_before_anything_is_sent() {
    let (north, _, mock) = with_mock_partner("", "constituents = 3");
    north.create("fire", &[], "");
    for (ids, why) in [
        (&[EMS][..], "at least two"),
        (&[EMS, "SIP:ems@SOUTH.example"], "named twice"),
        (&[EMS, "sip:x@nowhere.example"], "no route"),
        (&[EMS, FLOOD], "its own constituent"),
        (&[EMS, FIRE, "sip:a@south.example", "sip:b@south.example"], "at most 3"),
    ] {
        form(&north, ids, "").conflicts("constraint-failure").has(why);
    }
    let (good, dispatch) = (formation(FLOOD, &[FIRE, EMS], ""), north.user("dispatch"));
    north.user("ana").post(&home(ANA, "t"), &good).is(403);
    dispatch.post(&home(ANA, "t"), &good).is(403);
    for id in [FIRE, "sip:t@south.example"] {
        dispatch
            .post(&home(DISPATCH, "t"), &formation(id, &[FIRE, EMS], ""))
            .conflicts("uniqueness-failure")
            .has("<alt-value>");
    }
    dispatch.put(&home(DISPATCH, "t"), &group(FLOOD, &[], &temporary(&[FIRE, EMS]))).is(403);
    let taken = home(DISPATCH, "sip:plain@north.example");
    dispatch.put(&taken, &group("sip:plain@north.example", &[], "")).is(201);
    // A GMS without a users tree has nothing at that address.
    if !north.has_habit(Habit::Blanks) {
        dispatch.post(&taken, &good).is(409);
    }
    assert!(mock.seen().is_empty());
}

#[test]
fn a_constituents_gms_checks_marks_and_unmarks_only_for_the_owner() {
    let [mut north, south, east] = ["north", "south", "east"].map(provider);
    north.route(&south, "");
    north.route(&east, "");
    let fire = north.start().create("fire", &[CY], "");
    let (gms, ana, storm, requestor) = (
        north.visitor(&south, "gms"),
        north.user("ana"),
        "sip:storm@south.example",
        "sip:dispatch@south.example",
    );
    let propose = |client: &Client, phase: &str, path: &str, id: &str, requestor: &str| {
        client.post(&mark_at(path, id), &gmop(&format!("group-regroup-{phase}"), &mark(id, requestor)))
    };
    let unmarked = ana.get(&fire);
    for phase in ["check", "notification"] {
        propose(&gms, phase, &by_id(FLOOD), storm, requestor).is(404);
        propose(&gms, phase, &fire, storm, BO).is(403);
        for other in [north.visitor(&east, "gms"), north.visitor(&south, "dispatch"), north.user("chief")] {
            propose(&other, phase, &fire, storm, requestor).is(403);
        }
    }
    propose(&gms, "check", &fire, storm, requestor).is(200);
    assert_eq!(ana.get(&fire).etag(), unmarked.etag());
    let etags = [0, 1].map(|_| propose(&gms, "notification", &fire, storm, requestor).is(200).etag());
    assert_eq!(etags[0], etags[1]);

    let second = "sip:second@south.example";
    propose(&gms, "check", &fire, second, requestor).is(403).has("already in another");
    north.reload(|north| {
        north.add("[policy]", "multiple_regroups = true");
    });
    gms.put_element(&mark_at(&fire, second), &mark(second, requestor).replace("gi:", "mcpttgi:")).is(201);
    north.visitor(&east, "gms").delete(&mark_at(&fire, storm)).is(403);
    for id in [storm, second] {
        gms.delete(&mark_at(&fire, id)).is(200);
        gms.delete(&mark_at(&fire, id)).is(404);
    }
    assert_eq!(ana.get(&fire).body, unmarked.body);
}

#[test]
fn no_kind_of_edit_gets_round_the_bans() {
    let north = provider("north").started();
    let (fire, plain) = (north.create("fire", &[], ""), north.create("plain", &[], ""));
    north.create("other", &[], "");
    form(&north, &[FIRE, &north.id("other")], "").is(200);
    let (chief, flood) = (north.user("chief"), by_id(FLOOD));
    let marked = chief.get(&fire).body;
    for refused in [
        chief.delete(&fire),
        chief.delete(&mark_at(&fire, FLOOD)),
        chief.delete(&node(&fire, "*[3]")),
        chief.put(&fire, &group(FIRE, &[], "")),
        chief.put(&fire, &marked.replace("sip:other@", "sip:else@")),
        chief.send("PUT", &node(&fire, "*[3]/@temporary-MCPTT-group-ID"), ATTRIBUTE, "'sip:x@y'"),
        chief.put_element(&mark_at(&plain, FLOOD), &mark(FLOOD, DISPATCH)),
        chief.put_element(&node(&plain, "mcpttgi:temporary"), &temporary(&[FIRE]).replace("on-network-", "")),
        chief.put(&home(ANA, "new"), &group("sip:new@north.example", &[], &mark(FLOOD, DISPATCH))),
        chief.delete(&node(&flood, "mcpttgi:on-network-temporary")),
        chief.delete(&node(&flood, "mcpttgi:on-network-temporary/*/*[2]")),
        north
            .user("dispatch")
            .post(&home(DISPATCH, "u"), &formation("sip:u@north.example", &[FLOOD, &north.id("plain")], "")),
    ] {
        refused.is(403);
    }
    chief
        .put(
            &fire,
            &marked
                .replace("mcpttgi:", "m:")
                .replace("xmlns:mcpttgi", "\n xmlns:m")
                .replace("A group", "Renamed"),
        )
        .is(north.done);
    chief
        .put_element(
            &node(&flood, "*[1][@xml:lang='en']"),
            "<display-name xml:lang='en'>Flood</display-name>",
        )
        .is(201);
    north.run(&["regroup", "release", FIRE]).fails("still exists");
}

#[test]
fn membership_that_cannot_be_established_gives_no_right_to_read() {
    let [north, mut south] = federation(["north", "south"]);
    north.create("fire", &[], "");
    let ems = south.create("ems", &[BO, CY], "");
    let question = south.visitor(&north, "gms").with("Xcap-Gateway-Asking-For", BO);
    question.get(&ems).is(200).lacks(BO);
    form(&north, &[FIRE, EMS], "").is(200);
    question.get(&ems).is(200).has(BO).lacks(CY);
    south.user("bo").get(&by_id(FLOOD)).is(200);

    south.reload(|south| south.route(&north, "mutual_aid = 'untrusted'"));
    question.get(&ems).is(200).lacks(BO);
    eventually("north forgets the earlier answer", || south.user("bo").get(&by_id(FLOOD)).status() == 403);
    // Her own copy is now all that north can go by.
    let expected = if south.has_habit(Habit::Views) { 403 } else { 200 };
    north.user("cy").get(&by_id(FLOOD)).is(expected);
    south.kill();
    eventually("north cannot find out", || north.user("cy").get(&by_id(FLOOD)).status() == 503);
}

#[test]
fn of_formations_racing_for_a_constituent_at_most_one_wins_and_the_loser_leaves_nothing() {
    let providers = federation(["north", "south"]);
    let paths = [providers[0].create("fire", &[], ""), providers[1].create("ems", &[], "")];
    for round in 0..10 {
        let name = format!("t{round}");
        let attempt = |owner: &Provider| {
            owner
                .user("dispatch")
                .post(&home(&owner.id("dispatch"), "t"), &formation(&owner.id(&name), &[FIRE, EMS], ""))
                .status()
        };
        let statuses = std::thread::scope(|scope| {
            providers
                .each_ref()
                .map(|owner| scope.spawn(|| attempt(owner)))
                .map(|racer| racer.join().unwrap())
        });
        assert!(matches!(statuses, [200 | 403, 403] | [403, 200]), "{statuses:?}");
        for (owner, status) in providers.iter().zip(statuses) {
            let marks =
                || [0, 1].map(|n| providers[n].user("ana").get(&paths[n]).body.contains(&owner.id(&name)));
            eventually("the marks match the outcome", || marks() == [status == 200; 2]);
            owner.user("dispatch").delete(&by_id(&owner.id(&name))).is(if status == 200 { 200 } else { 404 });
            eventually("the marks are gone", || marks() == [false; 2]);
        }
    }
}

#[test]
fn a_tear_down_owes_its_removal_across_restarts_and_keeps_the_id_reserved() {
    let [mut north, mut south] = federation(["north", "south"]);
    let (fire, ems) = (north.create("fire", &[], ""), south.create("ems", &[], ""));
    form(&north, &[FIRE, EMS], "").is(200);
    south.kill();
    north.user("dispatch").delete(&by_id(FLOOD)).is(200);
    north.user("ana").get(&fire).lacks(FLOOD);
    assert!(north.run(&["regroup", "list"]).ok().contains("retrying: cannot connect"));
    north.start();
    form(&north, &[FIRE, EMS], "").conflicts("uniqueness-failure");
    north.user("ana").put(&home(ANA, "flood"), &group(FLOOD, &[], "")).conflicts("uniqueness-failure");

    south.start();
    eventually("the mark is removed", || !south.user("ana").get(&ems).body.contains(FLOOD));
    eventually("the ID is free again", || form(&north, &[FIRE, EMS], "").status() == 200);
}

#[test]
fn an_operator_releases_what_a_vanished_partner_left() {
    let [north, mut south] = federation(["north", "south"]);
    let fire = north.create("fire", &[], "");
    south.create("ems", &[], "");
    form(&north, &[FIRE, EMS], "").is(200);
    south.kill();
    north.user("dispatch").delete(&by_id(FLOOD)).is(200);
    north.run(&["regroup", "release", EMS]).ok();
    north.create("flood", &[], "");

    let storm = "sip:storm@south.example";
    north
        .visitor(&south, "gms")
        .post(
            &mark_at(&fire, storm),
            &gmop("group-regroup-notification", &mark(storm, "sip:dispatch@south.example")),
        )
        .is(200);
    north.user("ana").delete(&fire).is(403);
    let released = north.run(&["regroup", "release", FIRE, storm]);
    assert!(released.code == Some(0) && released.err.contains("an operator released"), "{released:?}");
    north.run(&["regroup", "release", FIRE]).fails("no such mark");
    north.user("ana").delete(&fire).is(north.done);
}

#[test]
fn a_removal_stays_owed_while_the_partner_has_lost_its_own_route() {
    let [north, mut south] = federation(["north", "south"]);
    let (_, ems) = (north.create("fire", &[], ""), south.create("ems", &[], ""));
    form(&north, &[FIRE, EMS], "").is(200);
    south.reload(|south| {
        south.replace("[provider]", "sip:*@", "sip:x*@");
    });
    north.user("dispatch").delete(&by_id(FLOOD)).is(200);
    south.reload(|south| {
        south.replace("[provider]", "sip:x*@", "sip:*@");
    });
    eventually("the mark is removed", || !south.user("ana").get(&ems).is(200).body.contains(FLOOD));
}

#[test]
fn a_mark_is_removed_where_it_was_put_whatever_the_routes_say_by_then() {
    type Move = fn(&mut Provider, &mut Provider, &Provider);
    fn give(provider: &mut Provider, partner: &Provider, id: &str) {
        let file = format!("routes/{}.toml", partner.name);
        provider.reload(|provider| {
            provider.write(&file, provider.read(&file).replace("groups = [", &format!("groups = ['{id}', ")));
        });
    }
    let moves: [Move; 7] = [
        |north, _, east| give(north, east, EMS),
        |north, _, east| give(north, east, FIRE),
        |north, _, east| give(north, east, FLOOD),
        |_, south, east| give(south, east, EMS),
        |_, south, east| give(south, east, FLOOD),
        |north, _, _| {
            north.reload(|north| {
                north.replace("[provider]", "sip:*@", "sip:x*@");
            });
        },
        |north, _, _| {
            north.reload(|north| {
                std::fs::rename(north.path("routes/south.toml"), north.path("routes/renamed.toml")).unwrap();
            });
        },
    ];
    for (number, edit) in moves.into_iter().enumerate() {
        let [mut north, mut south, east] = federation(["north", "south", "east"]);
        north.create("fire", &[], "");
        south.create("ems", &[], "");
        form(&north, &[FIRE, EMS], "").is(200);
        edit(&mut north, &mut south, &east);
        north.user("dispatch").delete(&home(DISPATCH, "t")).is(200);
        eventually(&format!("nothing is left after move {number}"), || {
            [&north, &south].iter().all(|provider| {
                provider.json(&["regroup", "list", "--json"])
                    == json!({"temporary_groups": [], "marks": [], "owed_removals": []})
            })
        });
        // A GMS without a users tree has it only by ID, which some of the moves route elsewhere.
        let listed = if north.has_habit(Habit::Blanks) {
            north.gms().document(FIRE).unwrap()
        } else {
            north.user("ana").get(&north.home_of("fire")).is(200).body
        };
        assert!(!listed.contains(FLOOD));
    }
}

#[test]
fn a_mark_left_from_an_earlier_formation_is_replaced() {
    let [north, mut south] = federation(["north", "south"]);
    let ems = south.create("ems", &[], "");
    north.create("fire", &[], "");
    north.create("boats", &[], "");
    form(&north, &[FIRE, EMS], &terms(1, false)).is(200);
    south.kill();
    north.user("dispatch").delete(&by_id(FLOOD)).is(200);
    north.run(&["regroup", "release", EMS]).ok();
    south.start();
    form(&north, &[&north.id("boats"), EMS], &terms(2, true)).is(200);
    let marked = south.user("ana").get(&ems).has("boats").has("protect-media>true<").lacks(FIRE);
    assert_eq!(marked.body.matches("temporary-MCPTT-group-ID").count(), 1);
}

#[test]
fn what_the_marks_say_of_a_temporary_group_is_stated_once_and_never_changes() {
    let (north, _, mock) = with_mock_partner("", "");
    north.create("fire", &[], "");
    let more = temporary(&["sip:more@south.example"]);
    for twice in [more.clone(), more.replace("on-network-", ""), terms(1, true) + &terms(1, false)] {
        form(&north, &[FIRE, EMS], &twice).conflicts("constraint-failure");
    }
    assert!(mock.seen().is_empty());

    form(&north, &[FIRE, EMS], &terms(1, true)).is(200);
    let (dispatch, flood) = (north.user("dispatch"), by_id(FLOOD));
    let formed = dispatch.get(&flood).body;
    let with = |extra: &str| formed.replace("</list-service>", &format!("{extra}</list-service>"));
    for edited in [
        with(&more),
        with(&more.replace("on-network-", "")),
        with("<gi:protect-media>false</gi:protect-media>"),
        with("<gi:require-multicast-floor-control-signalling/>"),
        formed.replace("media>true<", "media>false<"),
        formed.replace("priority>1<", "priority>2<"),
    ] {
        dispatch.put(&flood, &edited).is(403);
    }
    dispatch.delete(&node(&flood, "mcpttgi:on-network-group-priority")).is(403);
    dispatch.put(&flood, &with("<gi:on-network-disabled/>")).is(200);
}

#[test]
fn a_partner_is_notified_of_what_it_approved_in_todays_names_and_with_ids_as_written() {
    let (north, _, mock) = with_mock_partner("", "");
    north.create(
        "fire",
        &[],
        "<gi:group-priority>5</gi:group-priority><gi:protect-media>false</gi:protect-media>",
    );
    mock.script(|_| reply(200, &[], &group(EMS, &["sip:medic@north.example"], &terms(200, true))));
    let (ems, flood) = ("sip:ems@South.Example", "SIP:flood@North.Example");
    north.user("dispatch").post(&home(DISPATCH, "t"), &formation(flood, &[FIRE, ems], "")).is(200);
    north
        .user("medic")
        .get(&by_id(FLOOD))
        .is(200)
        .has(">250</mcpttgi:on-network-group-priority>")
        .lacks(":group-priority");
    north.user("dispatch").delete(&by_id(FLOOD)).is(200);

    let seen = mock.seen();
    assert_eq!(
        seen.iter().map(Message::method).collect::<Vec<_>>(),
        ["GET", "POST", "POST", "GET", "DELETE"]
    );
    assert!(seen.iter().all(|request| request.target().contains(ems)
        && (request.method() == "GET" || request.target().contains(flood))));
    assert_eq!(seen[1].body.replace("regroup-check", "regroup-notification"), seen[2].body);
    seen[1].clone().has(ems).has(flood).has("priority>250<").has("protect-media>false<");

    form(&north, &[FIRE, EMS], "<gi:group-priority>9</gi:group-priority>").is(200);
    north.user("dispatch").get(&by_id(FLOOD)).has(">246</mcpttgi:on-network-group-priority>");
}

#[test]
fn a_mark_is_bounded_and_never_makes_the_owners_edit_fail() {
    let (mut north, south, _mock) =
        with_mock_partner("", "body_bytes = 3000\nmark_bytes = 2500\nxml_nodes = 120");
    north.reload(|north| {
        north.add("[policy]", "strict_schema = true");
    });
    let fire = north.create("fire", &[], &format!("<!--{}-->{}", "x".repeat(1500), "<gi:owner/>".repeat(60)));
    let (storm, ana) = ("sip:storm@south.example", north.user("ana"));
    let notify = |padding: &str| {
        let mark = mark(storm, "sip:dispatch@south.example")
            .replace("</gi:on-network-regrouped>", &format!("{padding}</gi:on-network-regrouped>"));
        north.visitor(&south, "gms").post(&mark_at(&fire, storm), &gmop("group-regroup-notification", &mark))
    };
    notify(&format!("<!--{}-->", "x".repeat(2200))).conflicts("constraint-failure").has("at most 2500 bytes");
    notify("<gi:protect-media>maybe</gi:protect-media>").conflicts("schema-validation-error");
    notify(&"<gi:invented/>".repeat(100)).is(200);
    north.add_member(&fire, CY);
    let read = ana.get(&fire).is(200).has(storm).has(CY).body;
    assert!(read.len() > 3000 || !north.keeps_settings());
    ana.put(&fire, &read.replace("A group", "Renamed")).is(north.done);
}

#[test]
fn a_mark_of_2016_has_no_requestor_and_needs_may_regroup_for_everybody() {
    let (mut north, south, _mock) = with_mock_partner("", "");
    let (fire, gms, storm) =
        (north.create("fire", &[], ""), north.visitor(&south, "gms"), "sip:storm@south.example");
    let mark = format!(
        "<gi:regrouped temporary-MCPTT-group-ID='{storm}'><gi:group-priority>5</gi:group-priority>{}</gi:regrouped>",
        constituents(&[FIRE, EMS])
    );
    let (address, request) =
        (mark_at(&fire, storm).replace("on-network-", ""), gmop("group-regroup-notification", &mark));
    gms.post(&address, &request).is(403).has("no requestor");
    north.reload(|north| {
        north.write(
            "routes/south.toml",
            north.read("routes/south.toml").replace("sip:dispatch*@south.example", "*"),
        );
    });
    gms.post(&address, &request).is(200);
    north.user("ana").get(&fire).has(storm);
    gms.delete(&address).is(200);
}
