//! A view hides every other member, means what the document means, and has an ETag that follows it.

use std::time::{Duration, SystemTime};

use crate::support::*;

const SECRET: &str = "sip:secret@north.example";
const NUMBER: &str = "tel:+442079460000";

#[test]
fn a_hidden_member_is_hidden_whatever_stands_beside_its_id() {
    let (north, south, _mock) = with_mock_partner("mutual_aid = 'untrusted'", "");
    let fire = north.create("fire", &[], "");
    for mention in [
        "<x:map href='https://gis.example/?unit=sip:secret@north.example&amp;zoom=3'/>",
        "<x:map href='https://gis.example/?to=https%3A%2F%2Fh%2Fsip%253Asecret%2540North.Example%23top'/>",
        "<x:a>radio_secret@north.example_7</x:a>",
        "<x:a>sip:secret<!-- -->@north.example</x:a>",
        "<gi:owner>{SECRET@NORTH.EXAMPLE}</gi:owner>",
        "<y:a xmlns:y='urn:lead:secret@north.example'/>",
        "<gi:owner>call +44 (20) 7946-0000</gi:owner>",
        "<x:a dial='tel:+44-20-7946-0000&amp;x'/>",
    ] {
        let extra = format!("<gi:anyExt xmlns:x='urn:x'>{mention}<x:kept>{CY}</x:kept></gi:anyExt>");
        north.user("ana").put(&fire, &group(FIRE, &[CY, BO, SECRET, NUMBER], &extra)).is(200);
        north.user("cy").get(&fire).has("<x:kept>");
        for reader in [north.user("cy"), north.visitor(&south, "bo"), north.visitor(&south, "gms")] {
            let view = reader.get(&fire).is(200).body;
            roxmltree::Document::parse(&view).unwrap();
            assert!(!view.to_lowercase().contains("secret") && !view.contains("7946"), "{view}");
        }
    }
}

#[test]
fn an_untrusted_partner_sees_only_what_is_known_to_be_safe() {
    let (north, south, _mock) = with_mock_partner("mutual_aid = 'untrusted'", "");
    let own = format!(
        "<entry uri='{BO}' note='veiled'><gi:user-priority>7</gi:user-priority><buddy>veiled</buddy></entry>"
    );
    let safe = format!(
        "{}<o:supported-services xmlns:o='urn:oma:xml:xdm:extensions'><o:service enabler='urn:urn-7:3gpp-service.ims.icsi.mcptt'>\
         <o:group-media><gi:mcptt-speech/></o:group-media></o:service></o:supported-services>\
         <gi:preferred-voice-encodings><gi:encoding name='AMR-WB'/></gi:preferred-voice-encodings>\
         <gi:anyExt><gi:protect-media>false</gi:protect-media></gi:anyExt>",
        ruleset("<is-list-member/>")
    );
    let unknown = "<x:a xmlns:x='urn:x'>veiled</x:a><gi:veiled/><gi:on-network-disabled xmlns:v='urn:veiled' v:by='1'/><gi:mcptt-speech>veiled</gi:mcptt-speech>";
    let fire = north.create("fire", &[&own, CY], &format!("{safe}{unknown}"));
    let view = north.visitor(&south, "bo").get(&fire).is(200).lacks("veiled");
    view.has(&safe).has("<gi:user-priority>7<").has("<gi:on-network-disabled/>").has("A group");
}

#[test]
fn a_rule_never_loses_a_condition() {
    let (north, south, _mock) = with_mock_partner("mutual_aid = 'untrusted'", "");
    let rules = [
        list_rule("named", &format!("<x:near xmlns:x='urn:x' whom='{SECRET}'/>")),
        list_rule("sphere", &format!("<is-list-member/><cp:sphere value='{SECRET}'/>")),
        list_rule(
            "both",
            &format!(
                "<cp:identity><cp:many><cp:except id='{SECRET}' domain='north.example'/></cp:many></cp:identity>"
            ),
        ),
        list_rule("unknown", "<x:daylight xmlns:x='urn:x'/>"),
    ];
    let fire =
        north.create("fire", &[CY, BO, SECRET], &format!("<cp:ruleset>{}</cp:ruleset>", rules.concat()));
    north.user("cy").get(&fire).is(200).has(&format!("<cp:ruleset>{}</cp:ruleset>", rules[3]));
    north.visitor(&south, "bo").get(&fire).is(200).lacks("cp:rule ");
}

#[test]
fn a_conditional_get_notices_when_a_rule_begins_and_ends() {
    let north = Provider::new("north").started();
    let time = |seconds| humantime::format_rfc3339_millis(SystemTime::now() + Duration::from_secs(seconds));
    let cy = north.user("cy");
    // On a busy machine the rule may begin before it is first read, or end before it is seen.
    let has_seen_both_turns = (1..6).any(|round| {
        let period = format!(
            "<cp:validity><cp:from>{}</cp:from><cp:until>{}</cp:until></cp:validity>",
            time(round),
            time(2 * round)
        );
        let path = north.create(&round.to_string(), &[CY, SECRET], &ruleset(&period));
        let (mut copy, mut turns) = (cy.get(&path).is(200), 0);
        let end = SystemTime::now() + Duration::from_secs(2 * round + 1);
        while turns < 2 && SystemTime::now() < end {
            std::thread::sleep(Duration::from_millis(20));
            let answer = cy.with("If-None-Match", &copy.etag()).get(&path);
            if answer.status() != 304 {
                assert_ne!(answer.body.contains(SECRET), copy.body.contains(SECRET));
                (copy, turns) = (answer.is(200), turns + 1);
            }
        }
        turns == 2
    });
    assert!(has_seen_both_turns);
}

#[test]
fn a_conditional_get_notices_when_the_configuration_changes_the_view() {
    let (mut north, south, _mock) = with_mock_partner("", "");
    let fire = north.create(
        "fire",
        &[CY, BO, SECRET],
        &ruleset(&format!("<cp:identity><cp:one id='{BO}'/></cp:identity>")),
    );
    let (cy, bo) = (north.user("cy"), north.visitor(&south, "bo"));
    let before = [cy.get(&fire).lacks(SECRET).etag(), bo.get(&fire).has(SECRET).etag()];
    north.reload(|north| north.route(&south, "mutual_aid = 'untrusted'"));
    north.reload(|north| {
        north.replace("[policy]", "sip:chief@north.example", CY);
    });
    let sealed = bo.with("If-None-Match", &before[1]).get(&fire).is(200).lacks(SECRET).etag();
    bo.with("If-None-Match", &sealed).get(&fire).is(304);
    let whole = cy.with("If-None-Match", &before[0]).get(&fire).is(200).has(SECRET).etag();
    cy.with("If-Match", &whole).delete(&entry(&fire, SECRET)).is(200);
    cy.with("If-Match", &whole).delete(&entry(&fire, BO)).is(412);
}

#[test]
fn a_partner_cannot_find_members_by_writing_guesses_into_its_mark() {
    for keys in ["", "mutual_aid = 'untrusted'"] {
        let (north, south, _mock) = with_mock_partner(keys, "");
        let fire = north.create("fire", &[&south.id("dispatch"), SECRET], "");
        let (gms, storm) = (north.visitor(&south, "gms"), south.id("storm"));
        let seen = |guess: &str| {
            let text = format!(
                "<x:a xmlns:x='u:{guess}' b='{guess}'>{guess}<!--{guess}--></x:a></gi:on-network-regrouped>"
            );
            let mark = mark(&storm, &south.id("dispatch")).replace("</gi:on-network-regrouped>", &text);
            gms.post(&mark_at(&fire, &storm), &gmop("group-regroup-notification", &mark)).is(200);
            [&gms, &north.visitor(&south, "dispatch")].map(|reader| {
                let view = reader.get(&fire).is(200);
                (view.body.replace(guess, ""), view.etag().len())
            })
        };
        assert_eq!(seen(SECRET), seen("sip:nobody@north.example"));
    }
}

#[test]
fn what_is_cut_from_a_view_neither_grants_nor_breaks_anything() {
    let (north, south, _mock) = with_mock_partner("mutual_aid = 'untrusted'", "");
    let (fire, cy, bo) = (north.create("fire", &[], ""), north.user("cy"), north.visitor(&south, "bo"));
    let own = format!("<entry uri='{CY}'><gi:mcdata-mcdata-id uri='sip:cy-data@north.example'/></entry>");
    let view = |reader: &Client, extra: &str| {
        let members = [&own, BO, SECRET, "sip:+447700900123@north.example"];
        north.user("ana").put(&fire, &group(FIRE, &members, extra)).is(200);
        let view = reader.get(&fire).is(200);
        roxmltree::Document::parse(&view.body).unwrap();
        view.lacks(SECRET)
    };
    let rules = |conditions: &[&str]| {
        let rule = |(number, conditions)| {
            format!("<cp:rule id='r{number}'><cp:conditions>{conditions}</cp:conditions></cp:rule>")
        };
        format!(
            "<cp:ruleset xmlns:x='urn:x'>{}</cp:ruleset>",
            conditions.iter().enumerate().map(rule).collect::<String>()
        )
    };
    let others = "<o:other-identity xmlns:o='urn:oma:xml:xdm:common-policy'/>";
    let named = |id: &str| format!("<cp:identity><cp:one id='{id}'/></cp:identity>");
    view(&cy, &rules(&[&format!("{}<x:near whom='{SECRET}'/>", named(CY)), others])).lacks("other-identity");
    view(&cy, &rules(&[&named(SECRET), others])).has("other-identity");
    view(
        &cy,
        &rules(&[
            "<cp:identity><cp:many><cp:except id='sip:cy-data@north.example'/></cp:many></cp:identity>",
        ]),
    )
    .has("cp:except");
    view(&bo, &rules(&["<cp:identity><cp:many x:only='officers'/></cp:identity>"])).lacks("cp:rule ");
    for many in ["<cp:many><gi:exclude/></cp:many>", "<cp:many xmlns:x='urn:x' x:domain='south.example'/>"] {
        view(&cy, &ruleset(&format!("<cp:identity>{many}</cp:identity>")));
    }
    view(&cy, "<gi:owner>sip:top-secret@north.example</gi:owner>").has("top-secret");
    view(&bo, "<gi:audio-mixing-entity>tel:+447700900123</gi:audio-mixing-entity>").lacks_number("7700");
    view(&cy, &format!("<gi:owner>a]]<!-- {SECRET} -->>b</gi:owner>")).has("a]]");
    north
        .user("ana")
        .put(&fire, &group(FIRE, &[], "<protect-media>maybe</protect-media>"))
        .conflicts("schema-validation-error");
}
