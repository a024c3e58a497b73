//! Each sender gets what the table of rights gives, and no way round it.

use crate::support::*;

const DI: &str = "sip:di@north.example";

#[test]
fn the_table_of_rights_holds_at_both_addresses() {
    let (north, south, _mock) = with_mock_partner("", "");
    let video =
        "<entry uri='sip:v@north.example'><gi:mcvideo-mcvideo-id uri='sip:camera@north.example'/></entry>";
    let members = [CY, DI, BO, video];
    north.create("fire", &members, "");
    let document = group(FIRE, &members, "");
    let without_list = group(FIRE, &[], "").replace("\n    <list>\n    </list>", "");
    for path in [by_id(FIRE), home(ANA, "fire")] {
        for (client, view, may_write) in [
            (north.user("ana"), Some(&document), true),
            (north.user("chief"), Some(&document), true),
            (north.trusted("mcptt"), Some(&document), false),
            (north.user("cy"), Some(&group(FIRE, &[CY], "")), false),
            (north.user("camera"), Some(&group(FIRE, &[video], "")), false),
            (north.visitor(&south, "bo"), Some(&group(FIRE, &[BO], "")), false),
            (north.trusted("gms"), Some(&without_list), false),
            (north.visitor(&south, "gms"), Some(&without_list), false),
            (north.user("stranger"), None, false),
        ] {
            let (read, listless) =
                (client.get(&path), client.post(&path, &gmop("get-excluding-memberlist", "")));
            match view {
                Some(view) => assert_eq!((&read.is(200).body, &listless.is(200).body), (view, &without_list)),
                None => assert_eq!([read.status(), listless.status()], [403, 403]),
            }
            client.put(&path, &document).is(if may_write { 200 } else { 403 });
            client.delete(&entry(&path, "sip:absent@x")).is(if may_write { 404 } else { 403 });
        }
    }
}

#[test]
fn creating_needs_the_tree_and_may_create() {
    let (mut north, south, _mock) = with_mock_partner("", "");
    let document = group(FIRE, &[], "");
    north.user("cy").put(&home(ANA, "fire"), &document).is(403);
    north.visitor(&south, "bo").put(&home(BO, "fire"), &document).is(403);
    north.user("chief").put(&home(CY, "flood"), &group(FLOOD, &[], "")).is(201);
    north.reload(|north| {
        north.add("[policy]", &format!("may_create = ['{ANA}']"));
    });
    north.user("cy").put(&home(CY, "fire"), &document).is(403);
    north.user("cy").put(&home(CY, "flood"), &group(FLOOD, &[CY], "")).is(200);
    north.user("ana").put(&home(ANA, "fire"), &document).is(201);
}

#[test]
fn rules_decide_whether_a_member_sees_the_list() {
    let north = Provider::new("north").started();
    let fire = north.create("fire", &[], "");
    let identity = |content: &str| format!("<cp:identity>{content}</cp:identity>");
    let period = |from: u32, until: u32| {
        format!("<cp:from>{from}-01-01T00:00:00+01:00</cp:from><cp:until>{until}-01-01T00:00:00Z</cp:until>")
    };
    let (one, other) = (
        identity(&format!("<cp:one id='{CY}'/>")),
        "<o:other-identity xmlns:o='urn:oma:xml:xdm:common-policy'/>",
    );
    let denial = list_rule("no", &one).replace(">true<", ">false<");
    for (rules, sees) in [
        (ruleset(""), true),
        (ruleset("<is-list-member/>"), true),
        (ruleset(&one), true),
        (ruleset(&identity(&format!("<cp:one id='{DI}'/>"))), false),
        (ruleset(&identity("<cp:many/>")), true),
        (ruleset(&identity("<cp:many domain='NORTH.example'/>")), true),
        (ruleset(&identity("<cp:many domain='south.example'/>")), false),
        (ruleset(&identity(&format!("<cp:many><cp:except id='{CY}'/></cp:many>"))), false),
        (ruleset(&identity("<cp:many><cp:except domain='north.example'/></cp:many>")), false),
        (ruleset(&format!("<cp:validity>{}{}</cp:validity>", period(2000, 2001), period(2002, 2999))), true),
        (ruleset(&format!("{one}<cp:validity>{}</cp:validity>", period(2000, 2001))), false),
        (ruleset(&format!("{one}<cp:sphere value='work'/>")), false),
        (ruleset("<x:unknown xmlns:x='urn:x'/>"), false),
        (ruleset(other), true),
        (format!("<cp:ruleset>{denial}{}</cp:ruleset>", list_rule("r", other)), false),
        (format!("<cp:ruleset>{denial}{}</cp:ruleset>", list_rule("r", "")), true),
    ] {
        north.user("ana").put(&fire, &group(FIRE, &[CY, DI], &rules)).is(200);
        assert_eq!(north.user("cy").get(&fire).is(200).body.contains(DI), sees, "{rules}");
        north.user("stranger").get(&fire).is(403);
    }
}

#[test]
fn an_untrusted_partner_learns_of_no_member_but_its_own_user() {
    let (mut north, south, _mock) = with_mock_partner("mutual_aid = 'untrusted'", "");
    north.reload(|north| {
        north.replace("[policy]", "sip:chief@north.example", BO);
    });
    let rules = ruleset(&format!("<cp:identity><cp:one id='{CY}'/><cp:one id='{BO}'/></cp:identity>"));
    let extra = format!(
        "{rules}<!-- secret --><gi:owner>ask cy@north.example</gi:owner><x:y xmlns:x='urn:x' lead='{CY}'/>"
    );
    let fire = north.create("fire", &[CY, BO, "<external anchor='secret'/>"], &extra);
    let bo = north.visitor(&south, "bo");
    bo.get(&fire).is(200).has(BO).lacks("cy@").lacks("secret");
    bo.post(&fire, &gmop("get-excluding-memberlist", "")).is(200).lacks("cy@");
    north.visitor(&south, "gms").get(&fire).is(200).lacks("cy@").lacks(BO);
    assert_eq!(bo.get(&entry(&fire, CY)).is(404).body, bo.get(&entry(&fire, DI)).is(404).body);
    bo.get(&node(&fire, "list/entry[2]")).is(404);
    bo.get(&node(&fire, "list/entry[1]/@uri")).has(BO);
    for member in [CY, DI] {
        bo.delete(&entry(&fire, member)).is(403);
    }
}

#[test]
fn gmop_takes_both_media_types_and_refuses_what_it_does_not_know() {
    let north = Provider::new("north").started();
    let (fire, ana, read) =
        (north.create("fire", &[CY], ""), north.user("ana"), gmop("get-excluding-memberlist", ""));
    assert_eq!(
        ana.send("POST", &fire, "Application/G.3gpp.gmop+XML; charset=utf-8", &read)
            .is(200)
            .lacks(CY)
            .header("content-type"),
        Some(GROUP)
    );
    ana.send("POST", &fire, GROUP, &read).is(415);
    ana.post(&by_id(FLOOD), &read).is(404);
    for body in [
        gmop("self-destruct", ""),
        "<document/>".into(),
        "<".into(),
        read.replace("</request>", "<get-excluding-memberlist/></request>"),
    ] {
        ana.post(&fire, &body).is(400);
    }
}

#[test]
fn an_untrusted_partner_cannot_test_guesses_through_its_own_mark() {
    let (north, south, _mock) = with_mock_partner("mutual_aid = 'untrusted'", "");
    let (storm, gms) = ("sip:storm@south.example", north.visitor(&south, "gms"));
    let views = [("fire", CY), ("flood", DI)].map(|(name, member)| {
        let guesses = format!("<gi:anyExt><gi:uri-entry>{CY}</gi:uri-entry><!-- {CY} --><gi:x who='{CY}'/></gi:anyExt></gi:on-network-regrouped>");
        let proposal = mark(storm, "sip:dispatch@south.example").replace(FIRE, CY).replace("</gi:on-network-regrouped>", &guesses);
        let path = north.create(name, &[member], "");
        gms.post(&mark_at(&path, storm), &gmop("group-regroup-notification", &proposal)).is(200);
        gms.get(&path).is(200).body.replace(name, "")
    });
    assert_eq!(views[0], views[1]);
}

#[test]
fn an_attribute_in_a_namespace_never_stands_in_for_the_real_one() {
    let (north, south, _mock) = with_mock_partner("", "");
    let fire = north.create("fire", &[&format!("<entry gi:uri='{CY}' uri='{DI}'/>")], "");
    north.user("cy").get(&fire).is(403);
    north.user("di").get(&fire).is(200);
    let disguised = group(EMS, &[], "").replace("<list-service", &format!("<list-service gi:uri='{FLOOD}'"));
    north.user("ana").put(&home(ANA, "new"), &disguised).conflicts("uniqueness-failure");

    let storm = "sip:storm@south.example";
    let forged = mark(storm, "sip:chief@north.example").replacen(
        ' ',
        " gi:temporary-MCPTT-group-requestor='sip:dispatch@south.example' ",
        1,
    );
    north
        .visitor(&south, "gms")
        .post(&mark_at(&fire, storm), &gmop("group-regroup-notification", &forged))
        .is(403);
}
