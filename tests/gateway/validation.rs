//! Only valid groups are stored, and an error says where and why.

use crate::support::*;

const ARC: &str =
    "<gi:Radius>5</gi:Radius><gi:OffsetAngle>0</gi:OffsetAngle><gi:IncludedAngle>9</gi:IncludedAngle>";

fn point(name: &str, longitude: u32) -> String {
    format!("<gi:{name}><gi:Longitude>{longitude}</gi:Longitude><gi:Latitude>0</gi:Latitude></gi:{name}>")
}

#[test]
fn every_value_type_takes_good_values_and_refuses_bad_ones() {
    let polygon = |corners: usize, longitude| {
        format!("<gi:PolygonArea>{}</gi:PolygonArea>", point("Corner", longitude).repeat(corners))
    };
    let arc =
        |parts: &str| format!("<gi:EllipsoidArcArea>{}{parts}</gi:EllipsoidArcArea>", point("Center", 1));
    let status = "<gi:status><gi:id>1</gi:id><gi:shortText><gi:langText>On scene</gi:langText></gi:shortText><gi:description/></gi:status>";
    let cases: [(&str, &[&str], &[&str]); 15] = [
        ("protect-media", &["true", " 0 ", "fa<!-- -->lse"], &["", "TRUE", "yes", "<gi:x/>"]),
        ("on-network-group-priority", &["0", "+255", "007"], &["256", "-1", "1.0", ""]),
        ("group-priority", &["65535"], &["65536"]),
        ("mcdata-max-data-in-single-request", &["4294967295"], &["4294967296"]),
        ("max-number-simultaneous-talkers", &["1", "99999999999999999999999"], &["0"]),
        ("mcvideo-off-network-maximum-simultaneous-transmissions", &["0", "-0"], &["-1"]),
        (
            "on-network-hang-timer",
            &["PT1.5S", "P1Y2M3DT4H5M6S", "-P1D"],
            &["P", "PT", "P1DT", "P1S", "PT1S2M", "P1.5D", "30"],
        ),
        ("off-network-ProSe-layer-2-group-id", &["0aFF", ""], &["abc", "0x12"]),
        ("on-network-disabled", &["", " "], &["true", "<gi:x/>"]),
        ("owner", &["anything &amp; more"], &["<gi:x/>"]),
        (
            "mcvideo-video-media",
            &["", "<x:y xmlns:x='urn:x'/>"],
            &["<gi:protect-media>maybe</gi:protect-media>"],
        ),
        ("preferred-voice-encodings", &["<gi:encoding name='AMR-WB'/><gi:anyExt/>"], &["", "<gi:encoding/>"]),
        (
            "forbidden-deaffiliation-FAs",
            &["<gi:entry><gi:uri-entry>sip:a@b</gi:uri-entry></gi:entry>"],
            &["", "<gi:entry/>"],
        ),
        ("mcdata-enhanced-status-operational-values", &[status], &["<gi:status/>"]),
        (
            "permitted-geographic-area",
            &["", &polygon(3, 16_777_215), &polygon(15, 0), &arc(ARC)],
            &[
                &arc(""),
                &arc("<gi:Radius>5</gi:Radius>"),
                &polygon(2, 0),
                &polygon(16, 0),
                &polygon(3, 16_777_216),
            ],
        ),
    ];
    let north = Provider::new("north").started();
    let (fire, mut ana) = (north.create("fire", &[], ""), north.user("ana").connect());
    for (name, good, bad) in cases {
        let mut put = |value: &str| {
            ana.try_send(
                "PUT",
                &fire,
                Some((GROUP, group(FIRE, &[], &format!("<gi:{name}>{value}</gi:{name}>")).as_bytes())),
            )
            .unwrap()
        };
        for value in good {
            put(value).is(200);
        }
        for value in bad {
            put(value)
                .conflicts("schema-validation-error")
                .has(&format!("group/list-service/gi:{name}"))
                .has("(line 6)");
        }
    }
}

#[test]
fn a_user_priority_has_the_range_of_its_generation() {
    let north = Provider::new("north").started();
    let (fire, member) = (
        north.create("fire", &[], ""),
        format!("<entry uri='{CY}'><gi:user-priority>300</gi:user-priority></entry>"),
    );
    north
        .user("ana")
        .put(&fire, &group(FIRE, &[&member], ""))
        .conflicts("schema-validation-error")
        .has("0 to 255");
    north
        .user("ana")
        .put(&fire, &group(FIRE, &[&member], "<gi:group-priority>5</gi:group-priority>"))
        .is(200);
}

#[test]
fn structure_and_constraints_are_enforced_and_a_refusal_changes_nothing() {
    let north = Provider::new("north").started();
    let (fire, ana, plain) = (north.create("fire", &[CY], ""), north.user("ana"), group(FIRE, &[CY], ""));
    let (schema, constraint) = ("schema-validation-error", "constraint-failure");
    let rule = list_rule("r", "");
    for (document, element, why) in [
        ("<group/>".into(), schema, "the root must be"),
        ("<group xmlns='urn:oma:xml:poc:list-service'/>".into(), schema, "list-service"),
        (plain.replace(&format!("uri=\"{FIRE}\""), ""), schema, "uri is missing"),
        (group(FIRE, &["<entry/>"], ""), schema, "list/entry (line 5)"),
        (group(FIRE, &[], "<list/>"), schema, "at most 1"),
        (group(FIRE, &[], "<colour/>"), schema, "not allowed"),
        (group(FIRE, &[], "<on-network-regrouped/>"), schema, "not allowed"),
        (
            group(FIRE, &[], &format!("<gi:anyExt>{}</gi:anyExt>", temporary(&[EMS]))),
            constraint,
            "belongs directly",
        ),
        (group(FIRE, &[], "<gi:owner xmlns:p=''/>"), "not-well-formed", "empty name"),
        (group(FIRE, &[], "<gi:owner>&#xD800;</gi:owner>"), "not-well-formed", "no character"),
        (format!("<?xml version='2.0'?>{plain}"), "not-well-formed", "declaration"),
        (group(FIRE, &[], "text"), schema, "cannot hold text"),
        (
            group(FIRE, &[], &format!("<cp:ruleset>{rule}{rule}</cp:ruleset>")),
            schema,
            "another rule has this id",
        ),
        (group(FIRE, &[], &ruleset("<cp:identity/>")), schema, "cannot be empty"),
        (
            group(FIRE, &[], &ruleset("<cp:validity><cp:from>soon</cp:from></cp:validity>")),
            schema,
            "is not a time",
        ),
        (
            group(FIRE, &[CY, "SIP:cy@NORTH.example"], ""),
            constraint,
            "entry[2] (line 6): sip:cy@north.example is in the list twice",
        ),
        (group(FIRE, &["cy &lt;/phrase&gt;&quot;"], ""), constraint, "not a valid ID"),
        (
            group(FIRE, &[&format!("<entry uri='{CY}'><gi:mcdata-mcdata-id uri='x'/></entry>")], ""),
            constraint,
            "not a valid ID",
        ),
        (
            plain.replace("</group>", "<list-service uri='sip:b@north.example'/></group>"),
            constraint,
            "one group",
        ),
        (group("sip:other@north.example", &[], ""), constraint, "cannot change"),
        (group(FIRE, &[], "<x:y xmlns:x='urn:x' must-understand='true'/>"), constraint, "must be understood"),
    ] {
        ana.put(&fire, &document).conflicts(element).has(why);
    }
    assert_eq!(ana.get(&fire).body, plain);
}

#[test]
fn unknown_extensions_are_kept_and_invented_names_are_refused_only_when_strict() {
    let mut north = Provider::new("north").started();
    let foreign = format!(
        "<x:y xmlns:x='urn:x' x:a='1' must-understand='false'>text<z/></x:y><gi:owner/>{}",
        ruleset("")
    );
    let (fire, invented) =
        (north.create("fire", &[], &foreign), group(FIRE, &[], "<gi:invented>1</gi:invented>"));
    north.user("ana").get(&fire).has(&foreign);
    north.user("ana").put(&fire, &invented).is(200);
    north.reload(|north| {
        north.add("[policy]", "strict_schema = true");
    });
    assert_eq!(north.user("ana").get(&fire).body, invented);
    north.user("ana").put(&fire, &invented).conflicts("schema-validation-error").has("gi:invented");
    north.user("ana").put(&fire, &group(FIRE, &[], &foreign)).is(200);
}

#[test]
fn what_other_implementations_write_is_stored_and_refused_only_when_strict_and_against_the_schemas() {
    let mut north = Provider::new("north").started();
    let (fire, ana) = (north.create("fire", &[], ""), north.user("ana"));
    let extension = "<x:y xmlns:x='urn:x'/><gi:anyExt/><gi:anyExt/>";
    let status = "<gi:status><gi:id>1</gi:id><gi:shortText/></gi:status>";
    let arc = format!("<gi:EllipsoidArcArea>{}{extension}{ARC}</gi:EllipsoidArcArea>", point("Center", 1));
    let valid = [
        group(FIRE, &[&format!("<entry uri='{CY}'><participant-type>Chief</participant-type></entry>")], ""),
        group(
            FIRE,
            &[],
            &format!(
                "<gi:mandatory-geographic-area>{extension}{arc}{extension}</gi:mandatory-geographic-area>"
            ),
        ),
        group(
            FIRE,
            &[],
            &format!(
                "<gi:mcdata-enhanced-status-operational-values>{status}{extension}{status}</gi:mcdata-enhanced-status-operational-values>"
            ),
        ),
    ];
    let services = "<o:supported-services xmlns:o='urn:oma:xml:xdm:extensions'/>";
    let stray_action = ruleset("").replace("gi:on-network", "cp:on-network");
    let plain_in_meaning = [
        (
            group(FIRE, &[], &format!("{services}<max-participant-count>9</max-participant-count>")),
            "out of order",
        ),
        (group(FIRE, &[], "<gi:owner/><invite-members>true</invite-members>"), "out of order"),
        (group(FIRE, &["<external anchor='x'/>", CY], ""), "out of order"),
        (group(FIRE, &[], "<on-network-invite-members>true</on-network-invite-members>"), "not allowed"),
        (group(FIRE, &[CY, BO], &stray_action), "not allowed"),
    ];
    for document in valid.iter().chain(plain_in_meaning.iter().map(|(document, _)| document)) {
        ana.put(&fire, document).is(200);
        assert_eq!(&ana.get(&fire).body, document);
    }
    north.user("cy").get(&fire).is(200).lacks(BO);
    ana.put(
        &fire,
        &group(FIRE, &[], &format!("{services}<max-participant-count>many</max-participant-count>")),
    )
    .is(409);

    north.reload(|north| {
        north.add("[policy]", "strict_schema = true");
    });
    for document in &valid {
        ana.put(&fire, document).is(200);
    }
    for (document, why) in &plain_in_meaning {
        ana.put(&fire, document).conflicts("schema-validation-error").has(why);
    }
}

#[test]
fn an_edit_is_judged_by_the_generation_that_the_document_had() {
    let north = Provider::new("north").started();
    let member = |id: &str| format!("<entry uri='{id}'><gi:user-priority>1000</gi:user-priority></entry>");
    let ana = north.user("ana");
    for (name, extra) in [("fire", "<invite-members>true</invite-members>"), ("flood", "<gi:disabled/>")] {
        let path = north.create(name, &[&member(CY)], extra);
        ana.delete(&node(&path, "*[3]")).is(200);
    }
    north.run(&["group", "export", "out"]).ok();
    Provider::new("north").run(&["group", "import", north.path("out").to_str().unwrap()]).ok();
    ana.put_element(&entry(&by_id(FIRE), BO), &member(BO)).is(201);
    ana.put(&by_id(FIRE), &group(FIRE, &[], "")).is(200);
    ana.put_element(&entry(&by_id(FIRE), BO), &member(BO)).conflicts("schema-validation-error");
}

#[test]
fn an_exception_that_cannot_be_read_is_refused() {
    let north = Provider::new("north").started();
    let fire = north.create("fire", &[], "");
    for (except, why) in [
        ("<cp:except id='sip:%63y@north.example'/>", "not a valid ID"),
        ("<cp:except id='cy'/>", "not a valid ID"),
        ("<cp:except/>", "an id or a domain"),
        ("<cp:except gi:id='sip:cy@north.example'/>", "an id or a domain"),
        ("<cp:except domain='@north.example'/>", "not a domain"),
        ("<cp:except domain='n%6Frth.example'/>", "not a domain"),
        ("<cp:except domain=''/>", "not a domain"),
        ("<except id='sip:cy@north.example'/>", "must be in"),
    ] {
        let rules = ruleset(&format!("<cp:identity><cp:many>{except}</cp:many></cp:identity>"));
        north.user("ana").put(&fire, &group(FIRE, &[CY], &rules)).conflicts("constraint-failure").has(why);
    }
}

#[test]
fn a_tel_id_that_is_no_number_is_stored_and_routed() {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    let mock = north.route_to_mock(&south, "");
    north
        .write("routes/south.toml", north.read("routes/south.toml").replace("groups = [", "groups = ['*', "));
    let ana = north.replace("[provider]", "groups = [", "groups = ['tel:g*', ").start().user("ana");
    for (name, id) in [("a", "tel:g101"), ("b", "tel:g1-01")] {
        ana.put(&home(ANA, name), &group(id, &[], "")).is(201);
        ana.get(&by_id(id)).is(200).has(id);
    }
    ana.get(&by_id("tel:h1.01")).is(200).has("mock");
    assert!(mock.last().target().ends_with("/tel:h1.01"));
}
