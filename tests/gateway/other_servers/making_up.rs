//! What a fronted GMS lacks, the gateway makes up for, and a plain GMS does not pay for that.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::{DI, cost, fronting, fronting_a_gateway, regroup};
use crate::support::*;

fn without_list() -> String {
    gmop("get-excluding-memberlist", "")
}

/// The same counts hold for the release 96c343e, which `XCAP_GATEWAY` can name.
#[test]
fn a_plain_gms_gets_one_request_for_each_of_a_clients() {
    for north in [fronting(&[]), fronting(&[]).relaying()].map(Provider::started) {
        let (fire, ana) = (north.create("fire", &[CY], ""), north.user("ana"));
        let document = group(FIRE, &[CY], "");
        let put_if_unchanged = |path: &str| {
            let etag = ana.get(path).etag();
            cost(&north, || ana.with("If-Match", &etag).put(path, &document).is(200))
        };
        // The first conditional write shows that the GMS heeds conditions.
        put_if_unchanged(&fire);
        assert_eq!(cost(&north, || ana.get(&fire).is(200)), ["GET"]);
        assert_eq!(cost(&north, || ana.get(&home(ANA, "fire")).is(200)), ["GET"]);
        assert_eq!(cost(&north, || ana.get(&node(&fire, "list")).is(200)), ["GET"]);
        assert_eq!(cost(&north, || ana.ask("HEAD", &fire).is(200)), ["HEAD"]);
        assert_eq!(cost(&north, || ana.get(&by_id(FLOOD)).is(404)), ["GET"]);
        let etag = ana.get(&fire).etag();
        assert_eq!(cost(&north, || ana.with("If-None-Match", &etag).get(&fire).is(304)), ["GET"]);
        assert_eq!(cost(&north, || north.add_member(&fire, DI)), ["PUT"]);
        assert_eq!(cost(&north, || ana.delete(&entry(&fire, DI)).is(200)), ["DELETE"]);

        // With a store, a write of a whole document is first judged against the bans.
        let reads = usize::from(north.read("gateway.toml").contains("[store]"));
        assert_eq!(put_if_unchanged(&fire).len(), reads + 1);
        assert_eq!(cost(&north, || ana.put(&fire, &document).is(200)).len(), reads + 1);
        assert_eq!(cost(&north, || ana.delete(&fire).is(200)).len(), reads + 1);
    }
}

#[test]
fn a_phones_usual_reads_work_without_gmop_head_or_quotes() {
    let habits = &[Habit::NoHead, Habit::BareAttributes];
    for north in [fronting(habits), fronting(habits).relaying()].map(Provider::started) {
        let (fire, cy) = (north.create("fire", &[CY, DI], ""), north.user("cy"));
        let etag = cy.get(&fire).etag();
        assert_eq!(cy.post(&fire, &without_list()).is(200).has("A group").lacks(DI).etag(), etag);
        assert_eq!(cost(&north, || cy.post(&fire, &without_list()).is(200)), ["GET"]);
        north.user("stranger").post(&fire, &without_list()).is(403);
        assert_eq!(cy.ask("HEAD", &fire).is(200).etag(), etag);
        assert_eq!(cy.get(&node(&fire, "@uri")).is(200).body, format!("\"{FIRE}\""));
    }
}

#[test]
fn a_node_is_written_as_its_sender_at_a_gms_that_takes_whole_documents() {
    for north in [fronting(VECTORCORE), fronting(VECTORCORE).relaying()].map(Provider::started) {
        let (fire, ana) = (north.create("fire", &[CY], ""), north.user("ana"));
        let add = |client: &Client, member: &str| {
            client.put_element(&entry(&fire, member), &format!("<entry uri='{member}'/>"))
        };
        let etag = add(&ana, DI).is(201).etag();
        assert_eq!(ana.get(&fire).etag(), etag);
        add(&north.user("cy"), BO).conflicts("constraint-failure").has("only an administrator");
        add(&ana.with("If-Match", "\"old\""), BO).is(412);
        add(&ana.with("If-Match", &etag), BO).is(201);
        ana.delete(&entry(&fire, CY)).is(200);
        ana.delete(&entry(&fire, CY)).is(404);
        ana.put_element(&node(&fire, "display-name"), "<display-name>Renamed</display-name>").is(200);
        ana.get(&fire).has("Renamed");
        assert_eq!(north.gms().members(FIRE), [DI, BO]);
    }
}

#[test]
fn a_request_gets_its_own_answer_and_not_that_of_our_read() {
    let north = fronting(&[Habit::Negotiates]).started();
    let (fire, ana) = (north.create("fire", &[CY], ""), north.user("ana"));
    regroup(&north);
    let name = node(&fire, "display-name");
    ana.with("Accept", ELEMENT).get(&name).is(200).has("A group");

    let document = group(FIRE, &[CY], "");
    north.gms().mock.script(move |request| {
        let (is_node, is_cy) =
            (request.target().contains("/~~/"), request.header(ASSERTED).unwrap().contains(CY));
        match request.method() {
            "GET" if is_node => reply(200, &[("ETag", "\"1\"")], "<display-name>Only this</display-name>"),
            "GET" if is_cy => reply(403, &[], ""),
            "GET" => reply(203, &[("ETag", "\"1\"")], &document),
            _ => reply(200, &[("ETag", "\"2\"")], ""),
        }
    });
    north.user("cy").get(&name).is(200).has("Only this");
    let read = ana.get(&fire).is(200).has(FLOOD).body;
    assert!(cost(&north, || ana.put(&fire, &read).is(200)).contains(&"PUT".into()));
}

#[test]
fn the_same_bytes_have_the_same_etag_whether_that_of_the_gms_is_weak_strong_or_suffixed() {
    let north = fronting(&[Habit::WeakTags, Habit::TagSuffix]).started();
    let (fire, ana) = (north.create("fire", &[CY], ""), north.user("ana"));
    regroup(&north);
    let written = ana.put(&fire, &ana.get(&fire).body.replace("A group", "Renamed")).is(200).etag();
    let directly = Client::plain(north.gms().mock.port, "/mock").asserting(ANA);
    eventually("the GMS's ETag is strong", || !directly.get(&fire).etag().starts_with("W/"));
    let read = ana.with("Accept-Encoding", "gzip").get(&fire).is(200);
    assert_eq!(read.etag(), written);
    ana.with("If-Match", &written).put(&fire, &read.body).is(200);
}

#[test]
fn a_command_shows_the_reason_of_the_gms_and_says_only_what_we_know() {
    let north = fronting(VECTORCORE).started();
    north.create("fire", &[CY], "");
    north
        .does(&format!("group add {FIRE} {BO} --as {CY}"))
        .fails("only an administrator may change this group");
    assert!(north.json(&["group", "show", FIRE, "--json"])["list_seen_by"].is_null());
    assert!(!north.does(&format!("group show {FIRE}")).ok().contains("its owner, administrators"));
}

#[test]
fn a_formation_asks_a_gms_that_answers_for_every_name_only_a_few_times() {
    let north = fronting(VECTORCORE).started();
    north.create("fire", &[CY], "");
    north.create("boats", &[], "");
    let forming = format!("regroup form {FLOOD} {FIRE} {} --as {}", north.id("boats"), north.id("dispatch"));
    let requests = cost(&north, || north.does(&forming).ok());
    assert!(requests.len() < 20, "{requests:?}");
}

#[test]
fn a_command_finds_the_address_of_a_group_that_is_written_only_in_the_users_tree() {
    for habits in [&[Habit::NoWritesById, Habit::NamedById][..], &[Habit::Redirects]] {
        let north = fronting(habits).relaying().started();
        north.user("ana").put(&north.home_of("fire"), &group(FIRE, &[CY], "")).is(201);
        if north.has_habit(Habit::NoWritesById) {
            north.does(&format!("group add {FIRE} {BO}")).fails("name the group's owner with --as");
        }
        north.does(&format!("group add {FIRE} {BO} --as {ANA}")).ok();
        assert_eq!(north.gms().members(FIRE), [CY, BO]);
        north.does(&format!("group delete {FIRE} --yes --as {ANA}")).ok();
        assert_eq!(north.gms().document(FIRE), None);
    }
}

#[test]
fn a_gateway_as_the_gms_serves_a_partners_member_through_the_guard() {
    let ((mut north, gms), south) = (fronting_a_gateway(), Provider::new("south"));
    north.add("[upstream]", "guard = true");
    let [_north, south] = peered([north, south]);
    let fire = gms.create("fire", &[CY, BO], "");
    south.user("bo").get(&fire).is(200).has(BO).lacks(CY);
    south.user("stranger").get(&fire).is(403);
}

#[test]
fn what_a_gms_said_while_it_refused_us_is_forgotten_when_it_recovers() {
    let is_refusing = Arc::new(AtomicBool::new(true));
    let switch = is_refusing.clone();
    let gms = StandIn::new(VECTORCORE, Signer::new(jsonwebtoken::Algorithm::ES256), move |request| {
        asserted_sender(request).filter(|_| !switch.load(SeqCst))
    });
    let mut north = Provider::new("north").before(&gms);
    north.add("[upstream]", "check_interval = '100ms'").with_admin().start();
    eventually("it has been examined", || north.status()["upstream_habits"][0]["step"] == "absent groups");
    is_refusing.store(false, SeqCst);
    let checks = gms.mock.checks().len();
    eventually("it is checked again", || gms.mock.checks().len() > checks + 1);
    north.create("fire", &[CY], "");
    regroup(&north);
}
