//! Subscriptions across providers.

use crate::support::*;

/// North and south, with a group each that has cy and bo. North reaches south over `transport`.
fn peered(transport: &str, south_keys: &str) -> [Provider; 2] {
    let [mut north, mut south] = ["north", "south"].map(Provider::new);
    north.route(&south, &format!("directory = 'groupIDs'\n{}", south.sip_hop(transport)));
    south.route(&north, south_keys);
    let core = if transport == "tls" { "" } else { "trusted_addresses = ['127.0.0.1']" };
    north.with_sip("notify_interval = '50ms'").start().create("fire", &[CY, BO], "");
    south.with_sip(&format!("notify_interval = '50ms'\n{core}")).start().create(
        "ems",
        &[CY, BO],
        &ruleset(""),
    );
    [north, south]
}

fn calling(element: &str, id: &str) -> String {
    format!(
        "<mcptt-calling-{element}-id type='Normal'><mcpttURI>{id}</mcpttURI></mcptt-calling-{element}-id>"
    )
}

#[test]
fn a_partners_changes_are_folded_in_under_the_clients_spelling() {
    for transport in ["udp", "tcp", "tls"] {
        let [north, south] = peered(transport, "");
        let (ems, list) =
            (format!("{AUID}/global/byGroup/sip%3Aems%40south.example"), node(&by_id(EMS), "list"));
        let mut phone = Phone::tcp(&north).with("Event", "xcap-diff;diff-processing=xcap-patching");
        phone.subscribe(&north.token("cy"), &[&by_id(FIRE), &ems, &list]).is(200);
        let told = format!("{:?}", phone.notified_of(&format!("sel=\"{ems}\" new-etag")));
        assert!(told.contains(FIRE) && told.contains(BO) && !told.contains("groupIDs"), "{told}");

        let etag = south.touch(&by_id(EMS));
        phone.notified().has(&etag).has(&ems).has("<replace").lacks(FIRE);
        let etag = north.touch(&by_id(FIRE));
        phone.notified().has(&etag).lacks(&ems);
        south.user("ana").delete(&by_id(EMS)).is(200);
        phone
            .notified()
            .has(&format!("sel=\"{ems}\" previous-etag"))
            .has("exists=\"false\"")
            .lacks("new-etag");
    }
}

#[test]
fn the_partners_refusal_is_the_clients_and_unsubscribing_reaches_the_partner() {
    let [north, mut south] = peered("tls", "");
    south.reload(|south| {
        south.set("[limits]", "subscriptions_per_user = 1");
    });
    // If south is slow to answer, north goes ahead without it, so a refusal is awaited.
    eventually("south's refusal is passed on", || {
        Phone::udp(&north).with("Expires", "0").subscribe(&north.token("stranger"), &[&by_id(EMS)]).status()
            == 403
    });

    let mut phone = Phone::udp(&north);
    phone.subscribe(&north.token("cy"), &[&by_id(EMS)]).is(200);
    phone.notified_of(EMS);
    let directly = || {
        Phone::tls(&south, Some(&north.cert))
            .with("P-Asserted-Identity", &north.id("gms"))
            .subscribe_with(&calling("user", CY), &[])
            .status()
    };
    assert_eq!(directly(), 403);
    phone.set("Expires", "0").refresh(None).is(200);
    phone.notified();
    eventually("south has let go", || directly() == 200);
}

#[test]
fn a_partner_that_is_down_holds_up_nothing_and_is_resubscribed_after_each_restart() {
    let [north, mut south] = peered("tls", "");
    south.kill();
    let mut phone = Phone::udp(&north);
    phone.subscribe(&north.token("cy"), &[&by_id(FIRE), &by_id(EMS)]).is(200);
    phone.notified().has(FIRE).lacks(EMS);
    south.start();
    phone.notified().has(EMS);

    for signal in [rustix::process::Signal::TERM, rustix::process::Signal::KILL] {
        south.stop(signal);
        let etag = north.touch(&by_id(FIRE));
        phone.notified().has(&etag).lacks(EMS);
        let etag = south.start().touch(&by_id(EMS));
        phone.notified().has(&etag).has("previous-etag");
    }
}

#[test]
fn a_partner_subscribes_only_for_its_own_users_and_under_mutual_aid() {
    let [north, south] = peered("tls", "mutual_aid = 'untrusted'");
    let mut phone = Phone::tcp(&north).with("Event", "xcap-diff;diff-processing=xcap-patching");
    phone.subscribe(&north.token("cy"), &[&by_id(EMS), &node(&by_id(EMS), "list")]).is(200);
    assert!(!format!("{:?}", phone.notified_of(CY)).contains(BO));
    south.user("ana").put_element(&entry(&by_id(EMS), "sip:hidden@x"), "<entry uri='sip:hidden@x'/>").is(201);
    phone.notified().has("previous-etag").lacks("hidden");

    let gms = || Phone::tls(&south, Some(&north.cert)).with("P-Asserted-Identity", &north.id("gms"));
    for user in [BO, "sip:mcptt@south.example"] {
        gms().subscribe_with(&calling("user", user), &[&by_id(EMS)]).is(403);
    }
    gms().subscribe_with(&calling("user", CY), &[&by_id(FIRE)]).is(403);
}

#[test]
fn a_constituents_gms_subscribes_to_the_temporary_group() {
    let [north, south] = peered("tls", "");
    let formed = north
        .user("dispatch")
        .post(&home(&north.id("dispatch"), "t"), &formation(FLOOD, &[FIRE, EMS], ""))
        .is(200);
    let gms = || Phone::tls(&north, Some(&south.cert)).with("P-Asserted-Identity", &south.id("gms"));
    for group in [FIRE, "sip:other@south.example"] {
        gms().subscribe_with(&calling("group", group), &[&by_id(FLOOD)]).is(403);
    }
    let mut constituent = gms();
    constituent.target = north.id("gms");
    constituent.subscribe_with(&calling("group", EMS), &[&by_id(FLOOD)]).is(200);
    constituent.notified().has(&new_etag(&formed));
    north.user("dispatch").delete(&by_id(FLOOD)).is(200);
    constituent.notified().has("previous-etag").lacks("new-etag");
}

#[test]
fn key_documents_are_asked_of_the_partner_which_can_speak_only_of_what_was_asked() {
    let (mut north, south, port) = (Provider::new("north"), Provider::new("south"), free_ports());
    north.route(&south, &format!("sip = 'sip:127.0.0.1:{port}'"));
    north.with_sip("notify_interval = '50ms'").start();
    let (mut partner, mut phone) = (Phone::udp_on(&north, port), Phone::tcp(&north));
    let keys = format!("org.3gpp.MCPTT-GKTP/global/byGroupID/{EMS}/~~/*/GKTPs");
    phone.subscribe(&north.token("cy"), &[&keys, &by_id(FIRE)]).is(200);
    phone.notified().lacks("sel=");

    let asked = partner
        .read()
        .has(&keys)
        .has(&format!("<mcpttURI>{CY}</mcpttURI>"))
        .lacks(FIRE)
        .lacks("access-token");
    assert_eq!(
        (asked.target(), asked.header("p-asserted-identity")),
        ("sip:gms@south.example", Some("<sip:gms@north.example>"))
    );
    partner.call_id = asked.header("call-id").unwrap().into();
    partner.to_tag = format!(";tag={}", asked.header("from").unwrap().split_once(";tag=").unwrap().1);
    let diff = format!(
        "<xcap-diff xmlns='urn:ietf:params:xml:ns:xcap-diff' xmlns:k='urn:k'><element sel='{keys}'><k:GKTPs>key</k:GKTPs></element><document sel='{}' new-etag='forged'/></xcap-diff>",
        by_id(FIRE)
    );
    let notify =
        partner.set("Subscription-State", "active").compose("NOTIFY", ("application/xcap-diff+xml", &diff));
    partner.write(notify);
    phone.notified().has("<k:GKTPs xmlns:k=\"urn:k\">key</k:GKTPs>").lacks("forged");
}

#[test]
fn a_right_lost_at_a_partner_costs_only_that_group_when_subscribing_again() {
    let [north, mut south] = peered("tls", "");
    let (other, mut phone) = (south.create("other", &[CY], ""), Phone::tcp(&north));
    phone.subscribe(&north.token("cy"), &[&by_id(EMS), &other]).is(200);
    phone.notified_of(&other);
    south.user("ana").delete(&entry(&other, CY)).is(200);
    phone.notified().has(&other).lacks("new-etag");
    let etag = south.start().touch(&by_id(EMS));
    phone.notified().has(&etag);
    phone.set("Expires", "0").subscribe(&north.token("cy"), &[&by_id(EMS), &other]).is(200);
}

#[test]
fn a_constituents_outage_is_not_told_as_the_end_of_the_temporary_group() {
    let [north, mut south] = peered("tls", "");
    north.user("ana").delete(&entry(&by_id(FIRE), CY)).is(200);
    north
        .user("dispatch")
        .post(&home(&north.id("dispatch"), "t"), &formation(FLOOD, &[FIRE, EMS], ""))
        .is(200);
    let mut phone = Phone::tcp(&north);
    eventually("south says that cy is a member", || {
        phone.subscribe(&north.token("cy"), &[&by_id(FLOOD)]).status() == 200
    });
    phone.notified_of("new-etag");
    south.kill();
    phone.refresh(None).is(200);
    phone.notified().has("new-etag").lacks("previous-etag");
}

#[test]
fn a_partner_at_an_address_of_the_core_is_still_a_partner() {
    let [north, south] = peered("tcp", "");
    Phone::tls(&south, Some(&north.cert))
        .with("P-Asserted-Identity", &south.id("mcptt"))
        .refresh(Some(&[&by_id(EMS)]))
        .is(403);
}

#[test]
fn a_refresh_is_refused_only_for_entries_that_are_new() {
    let [north, south] = peered("tls", "");
    let (fire, ems) = (by_id(FIRE), by_id(EMS));
    let (left, secret) = (
        [&north, &south].map(|at| at.create("lost", &[CY], "")),
        [&north, &south].map(|at| at.create("secret", &[], "")),
    );
    let (list, mut phone) = ([fire.as_str(), &ems, &left[0], &left[1]], Phone::tcp(&north));
    phone.subscribe(&north.token("cy"), &list).is(200);
    phone.comes_to_know(&truth(&north.user("cy"), &list));
    for (provider, path) in [&north, &south].into_iter().zip(&left) {
        provider.user("ana").delete(&entry(path, CY)).is(200);
    }
    phone.refresh(Some(&list)).is(200);
    phone.refresh(Some(&[&list[..], &[&secret[0]]].concat())).is(403);

    let added = south.create("added", &[CY], "");
    let longer = [&list[..], &[&added]].concat();
    phone.refresh(Some(&longer)).is(200);
    north.touch(&fire);
    south.touch(&ems);
    phone.comes_to_know(&truth(&north.user("cy"), &longer));
    assert_eq!(phone.known.len(), 3);
}

#[test]
fn with_partial_lists_what_may_not_be_read_is_left_out_here_and_at_a_partner() {
    let [mut north, south] = peered("tls", "");
    north.reload(|north| _ = north.add("[sip]", "partial_lists = true"));
    let secret = [&north, &south].map(|at| at.create("secret", &[], ""));
    let (list, mut phone) =
        ([&*by_id(FIRE), &by_id(EMS), &secret[0], &secret[1]].map(String::from), Phone::tcp(&north));
    let list = list.each_ref().map(String::as_str);
    phone.subscribe(&north.token("cy"), &list).is(200);
    phone.comes_to_know(&truth(&north.user("cy"), &list));
    north.add_member(&secret[0], CY);
    phone.comes_to_know(&truth(&north.user("cy"), &list));
    assert_eq!(phone.known.len(), 3);
}

#[test]
fn one_right_lost_among_many_costs_one_group_though_the_partner_allows_one_dialog() {
    let [north, mut south] = peered("tls", "");
    let groups: Vec<_> = (0..120).map(|number| south.create(&format!("g{number}"), &[CY], "")).collect();
    let (list, mut phone) = (groups.iter().map(String::as_str).collect::<Vec<_>>(), Phone::tcp(&north));
    phone.subscribe(&north.token("cy"), &list).is(200);
    let mut expected = truth(&north.user("cy"), &list);
    phone.comes_to_know(&expected);
    south.user("ana").delete(&entry(list[77], CY)).is(200);
    expected.remove(list[77]);
    phone.comes_to_know(&expected);

    south.set("[limits]", "subscriptions_per_user = 1").start();
    for path in [list[0], list[76], list[119]] {
        let etag = south.touch(path);
        assert_eq!(phone.notified().has(&etag).body.matches("<document").count(), 1);
    }
}

#[test]
fn a_temporary_group_that_cannot_be_judged_stays_pending_beside_the_others() {
    let [north, mut south] = peered("tls", "");
    north.user("ana").delete(&entry(&by_id(FIRE), CY)).is(200);
    form(&north, &[FIRE, EMS], "").is(200);
    let (other, mut phone) = (north.create("other", &[CY], ""), Phone::tcp(&north));
    south.kill();
    phone.subscribe(&north.token("cy"), &[&by_id(FLOOD), &other]).is(200);
    phone.notified().has(&other).lacks(FLOOD);
    south.start();
    phone.notified().has(FLOOD).has("new-etag");
}

#[test]
fn elements_that_do_not_fit_one_notification_follow_in_the_next_across_providers() {
    let [north, south] = peered("tls", "");
    let names: Vec<_> =
        (0..12).map(|number| node(&south.create(&format!("g{number}"), &[CY], ""), "display-name")).collect();
    let mut expected = Knowledge::new();
    for (number, name) in names.iter().enumerate() {
        let text = format!("{number:x}").repeat(10_000);
        south.user("ana").put_element(name, &format!("<display-name>{text}</display-name>")).is(200);
        expected.insert(name.clone(), text);
    }
    let mut phone = Phone::tcp(&north);
    phone.subscribe(&north.token("cy"), &names.iter().map(String::as_str).collect::<Vec<_>>()).is(200);
    phone.comes_to_know(&expected);
}

#[test]
fn a_partner_without_a_hop_is_reached_through_the_outbound_proxy() {
    let [mut north, south] = peered("tcp", "");
    north.route(&south, "");
    north.add("[sip]", &south.sip_hop("tcp").replace("sip = ", "outbound = ")).start();
    let mut phone = Phone::tcp(&north);
    phone.subscribe(&north.token("cy"), &[&by_id(EMS)]).is(200);
    phone.notified_of(EMS);
}
