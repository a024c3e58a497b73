//! Every kind of change reaches a subscriber, and never more than a GET would show.

use crate::support::*;

fn notifier() -> Provider {
    let mut north = Provider::new("north");
    north.with_sip("notify_interval = '50ms'").start();
    north
}

fn rename(provider: &Provider, path: &str, name: &str) -> Message {
    provider
        .user("ana")
        .put_element(&node(path, "display-name"), &format!("<display-name>{name}</display-name>"))
        .is(200)
}

#[test]
fn a_document_is_followed_under_every_spelling_from_creation_to_removal() {
    let north = notifier();
    let spellings = [
        by_id(FIRE),
        format!("{AUID}/global/byGroup/sip%3afire%40NORTH.example"),
        home(ANA, "fire"),
        format!("{}/{}", north.root(), by_id(FIRE)),
    ];
    let mut phone = Phone::tcp(&north);
    phone.subscribe(&north.token("cy"), &spellings.each_ref().map(String::as_str)).is(200);
    let first = phone.notified().lacks("<document").has(&format!("xcap-root=\"{}/\"", north.root()));
    assert_eq!(
        [first.header("event"), first.header("content-type")],
        [Some("xcap-diff"), Some("application/xcap-diff+xml")]
    );

    let mut told = |attributes: String| {
        let mut bodies = String::new();
        while !spellings.iter().all(|sel| bodies.contains(&format!("<document sel=\"{sel}\" {attributes}/>")))
        {
            bodies += &phone.notified().body;
        }
    };
    let fire = north.create("fire", &[CY], "");
    let created = north.user("ana").get(&fire);
    told(new_etag(&created));
    let renamed = rename(&north, &fire, "New");
    told(format!("previous-etag={} {}", created.etag(), new_etag(&renamed)));
    north.user("ana").delete(&fire).is(200);
    told(format!("previous-etag={}", renamed.etag()));
}

#[test]
fn imports_and_regroup_marks_are_changes_too() {
    let north = notifier();
    let [fire, _] = ["fire", "other"].map(|name| north.create(name, &[CY], ""));
    let mut phone = Phone::udp(&north);
    phone.subscribe(&north.token("cy"), &[&fire, &by_id(FLOOD)]).is(200);
    phone.notified();
    north.write(&format!("in/{ANA}/fire"), group(FIRE, &[CY, BO], ""));
    north.run(&["group", "import", "in"]).ok();
    phone.notified_of(&new_etag(&north.user("ana").get(&fire)));

    let formed = north
        .user("dispatch")
        .post(&home(&north.id("dispatch"), "t"), &formation(FLOOD, &[FIRE, &north.id("other")], ""))
        .is(200);
    let bodies = format!("{:?}", phone.notified_of(&new_etag(&formed)));
    assert!(bodies.contains(north.user("ana").get(&fire).etag().trim_matches('"')));
    north.user("dispatch").delete(&by_id(FLOOD)).is(200);
    phone.notified_of(&new_etag(&north.user("ana").get(&fire)));
}

#[test]
fn a_collection_holds_what_the_subscriber_may_read() {
    let mut north = notifier();
    north.create("fire", &[CY], "");
    north.create("secret", &[], "");
    let mut phone = Phone::tcp(&north);
    phone.subscribe(&north.token("cy"), &[&home(ANA, ""), &format!("{AUID}/global/groupIDs/")]).is(200);
    phone
        .notified()
        .has(&format!("sel=\"{}\"", home(ANA, "fire")))
        .has(&format!("groupIDs/{FIRE}\""))
        .lacks("secret");
    north.create("flood", &[CY], "");
    phone.notified().has(&home(ANA, "flood")).lacks("fire");

    north.reload(|north| {
        north.set("[limits]", "collection_groups = 2");
    });
    Phone::tcp(&north).subscribe(&north.token("cy"), &[&format!("{AUID}/")]).is(403);
}

#[test]
fn elements_and_attributes_come_with_their_content_from_the_subscribers_view() {
    let north = notifier();
    let fire = north.create("fire", &[CY, BO], "");
    let (name, uri) = (node(&fire, "display-name"), node(&fire, "list/entry%5B1%5D/@uri"));
    let mut phone = Phone::tcp(&north).with("Event", "xcap-diff;diff-processing=xcap-patching");
    phone
        .subscribe(
            &north.token("cy"),
            &[&name, &uri, &node(&fire, "list"), &node(&fire, "list/entry%5B2%5D"), &fire],
        )
        .is(200);
    phone
        .notified()
        .has("<display-name xmlns=\"urn:oma:xml:poc:list-service\">A group</display-name></element>")
        .has(&format!("<attribute sel=\"{uri}\">{CY}</attribute>"))
        .lacks(BO);

    north.user("ana").put_element(&entry(&fire, "sip:hidden@x"), "<entry uri='sip:hidden@x'/>").is(201);
    phone.notified().has("previous-etag").lacks("hidden").lacks("<element");
    north.user("ana").delete(&name).is(200);
    phone
        .notified()
        .has(&format!("<element sel=\"{name}\" exists=\"false\"/>"))
        .lacks("<attribute")
        .lacks("<remove");
}

#[test]
fn a_subscriber_that_sees_everything_can_have_patches() {
    let north = notifier();
    let fire = north.create("fire", &[CY], "");
    let mut phones = [";diff-processing=xcap-patching", ""]
        .map(|mode| Phone::tcp(&north).with("Event", &format!("xcap-diff{mode}")));
    for phone in &mut phones {
        phone.subscribe(&north.token("ana"), &[&fire]).is(200);
        phone.notified();
    }
    rename(&north, &fire, "New");
    phones[0].notified().has("<replace sel=\"*/*[1]/*[1]\"><display-name xmlns=\"urn:oma:xml:poc:list-service\">New</display-name></replace>");
    phones[1].notified().has("previous-etag").lacks("New");
}

#[test]
fn rights_are_judged_again_when_the_document_changes() {
    let north = notifier();
    let [fire, other] = ["fire", "other"].map(|name| north.create(name, &[CY], ""));
    let (secret, mut phone) = (north.create("secret", &[], ""), Phone::udp(&north));
    phone.subscribe(&north.token("cy"), &[&fire, &secret]).is(403);
    phone.subscribe(&north.token("cy"), &[&fire, &other]).is(200);
    phone.notified();
    north.user("ana").delete(&entry(&fire, CY)).is(200);
    phone.notified().has("previous-etag").lacks("new-etag");
    rename(&north, &fire, "Unseen");
    let seen = rename(&north, &other, "Seen");
    phone.notified().has(&new_etag(&seen)).lacks(FIRE);
}

#[test]
fn the_right_to_a_temporary_group_follows_membership_of_its_constituents() {
    let north = notifier();
    let (fire, _) = (north.create("fire", &[CY], ""), north.create("other", &[], ""));
    north
        .user("dispatch")
        .post(&home(&north.id("dispatch"), "t"), &formation(FLOOD, &[FIRE, &north.id("other")], ""))
        .is(200);
    let mut phone = Phone::tcp(&north);
    phone.subscribe(&north.token("cy"), &[&by_id(FLOOD)]).is(200);
    phone.notified().has("new-etag");
    north.user("ana").delete(&entry(&fire, CY)).is(200);
    phone.notified().has(FLOOD).lacks("new-etag");
    north.user("ana").put_element(&entry(&fire, CY), &format!("<entry uri='{CY}'/>")).is(201);
    phone.notified().has("new-etag");
}

#[test]
fn a_rule_that_begins_is_notified_under_the_etag_of_the_new_view() {
    let north = notifier();
    let begins = humantime::format_rfc3339(std::time::SystemTime::now() + std::time::Duration::from_secs(2));
    let period = format!(
        "<cp:validity><cp:from>{begins}</cp:from><cp:until>2999-01-01T00:00:00Z</cp:until></cp:validity>"
    );
    let fire = north.create("fire", &[CY, BO], &ruleset(&period));
    let mut phone = Phone::tcp(&north);
    phone.subscribe(&north.token("cy"), &[&fire]).is(200);
    let first = phone.notified();
    eventually("the rule begins", || north.user("cy").get(&fire).body.contains(BO));
    let told = format!("new-etag={}", north.user("cy").get(&fire).etag());
    // On a busy machine it has begun before the first notification.
    if !first.body.contains(&told) {
        phone.notified().has(&told);
    }
}
