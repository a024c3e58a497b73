//! Only valid groups are stored, and an error says where and why.

use crate::support::*;

fn point(name: &str, longitude: u32) -> String {
    format!("<gi:{name}><gi:Longitude>{longitude}</gi:Longitude><gi:Latitude>0</gi:Latitude></gi:{name}>")
}

#[test]
fn every_value_type_takes_good_values_and_refuses_bad_ones() {
    let polygon = |corners: usize, longitude| {
        format!("<gi:PolygonArea>{}</gi:PolygonArea>", point("Corner", longitude).repeat(corners))
    };
    let arc =
        format!("<gi:EllipsoidArcArea>{}<gi:Radius>5</gi:Radius></gi:EllipsoidArcArea>", point("Center", 1));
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
            &[&polygon(3, 16_777_215), &polygon(15, 0), &arc],
            &["", &polygon(2, 0), &polygon(16, 0), &polygon(3, 16_777_216)],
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
        (group(FIRE, &["<external anchor='x'/>", CY], ""), schema, "out of order"),
        (group(FIRE, &[], "<gi:owner/><invite-members>true</invite-members>"), schema, "out of order"),
        (group(FIRE, &[], "<list/>"), schema, "at most 1"),
        (group(FIRE, &[], "<colour/>"), schema, "not allowed"),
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
