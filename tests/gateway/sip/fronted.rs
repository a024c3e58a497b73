//! How a fronted GMS is polled for its subscribers. What they hear is in `fronted_suite`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::support::*;

const QUICK: &str = "notify_interval = '50ms'";
const DI: &str = "sip:di@north.example";

fn fronting(has_store: bool, poll_interval: &str) -> (Provider, Arc<StandIn>) {
    let gms = StandIn::start();
    let mut north = Provider::new("north").before(&gms);
    if !has_store {
        north = north.relaying();
    }
    north.add("[upstream]", &format!("poll_interval = '{poll_interval}'")).with_sip(QUICK).start();
    north.create("fire", &[CY, DI, BO], "");
    (north, gms)
}

/// In front of a GMS that has no groups until it is given a script.
fn fronting_a_mock(poll_interval: &str) -> (Provider, Mock) {
    let (mut north, gms) = (Provider::new("north"), Mock::start(None));
    gms.script(|_| reply(404, &[], ""));
    let upstream = format!(
        "xcap_root = '{}'\npoll_interval = '{poll_interval}'\nreads_as = 'sip:mcptt@north.example'",
        gms.root()
    );
    north.remove("[store]").set("[upstream]", &upstream).with_sip(QUICK).start();
    (north, gms)
}

fn is_ours(request: &Message) -> bool {
    request.header(ASSERTED).unwrap().contains("mcptt@")
}

fn fire_as(etag: &str) -> Action {
    reply(200, &[("ETag", etag)], &group(FIRE, &[CY], ""))
}

fn write_behind_our_back(gms: &StandIn, members: &[&str]) {
    gms.groups.lock().unwrap().write(&format!("users/{ANA}/fire"), group(FIRE, members, ""));
}

#[test]
fn a_write_behind_our_back_is_found_by_one_conditional_get_for_all_subscribers() {
    let (north, gms) = fronting(false, "100ms");
    let (fire, members) = (by_id(FIRE), node(&by_id(FIRE), "list"));
    let mut phones = ["cy", "cy", "cy", "di"].map(|user| {
        let mut phone = Phone::tcp(&north);
        phone.subscribe(&north.token(user), &[&fire, &members]).is(200);
        phone.notified_of(BO);
        phone
    });
    let polls = |seen: &[Message]| {
        seen.iter().rev().take_while(|get| get.header("If-None-Match") == Some("\"v1\"")).count()
    };
    let began = std::time::Instant::now();
    let before = polls(&gms.mock.seen());
    eventually("only polls are made", || polls(&gms.mock.seen()) >= before + 10);
    assert!(
        began.elapsed().as_millis() >= 800 && gms.mock.last().header(ASSERTED).unwrap().contains("mcptt@")
    );

    write_behind_our_back(&gms, &[CY, "sip:new@x"]);
    let [first, .., di] = &mut phones;
    first.notified().has("new-etag=\"v2\"").has("sip:new@x");
    di.notified().has("exists=\"false\"").lacks("new-etag").lacks("sip:new@x");
    write_behind_our_back(&gms, &[CY, DI]);
    di.notified().has("new-etag=\"v3\"");
}

#[test]
fn a_gms_that_refuses_reads_as_is_polled_as_a_subscriber() {
    let (mut north, gms) = fronting(false, "100ms");
    let mut phone = Phone::tcp(north.replace("[upstream]", "sip:mcptt@", "sip:nobody@").start());
    phone.subscribe(&north.token("cy"), &[&by_id(FIRE)]).is(200);
    north.awaits_log("upstream.reads_as");
    write_behind_our_back(&gms, &[CY]);
    phone.notified_of("new-etag=\"v2\"");
    eventually("a stranger is refused", || {
        Phone::tcp(&north).subscribe(&north.token("x"), &[&by_id(FIRE)]).status() == 403
    });
}

#[test]
fn a_gms_that_is_down_leaves_its_entries_as_they_were() {
    let (mut north, gms) = (Provider::new("north"), Mock::start(None));
    let serving =
        |etag: &'static str| gms.script(move |_| reply(200, &[("ETag", etag)], &group(FIRE, &[CY], "")));
    serving("\"1\"");
    north
        .remove("[store]")
        .set("[upstream]", &format!("xcap_root = '{}'\npoll_interval = '100ms'", gms.root()));
    let mut phone = Phone::tcp(north.with_sip(QUICK).start());
    phone.subscribe(&north.token("cy"), &[&by_id(FIRE)]).is(200);
    phone.notified_of("new-etag=\"1\"");

    gms.script(|_| reply(500, &[], ""));
    phone.refresh(None).is(200);
    phone.notified().has("new-etag=\"1\"");
    north.awaits_log("cannot be read for its subscribers");
    phone.refresh(None).is(200);
    phone.notified().has("new-etag=\"1\"");
    let mut late = Phone::tcp(&north);
    late.subscribe(&north.token("cy"), &[&by_id(FIRE)]).is(200);
    late.notified().lacks(FIRE);
    serving("\"2\"");
    phone.notified().has("previous-etag=\"1\" new-etag=\"2\"");
    late.notified().has("new-etag=\"2\"");
    Phone::tcp(&north).subscribe(&north.token("cy"), &[&home(ANA, "")]).is(501);
}

#[test]
fn a_gms_that_checks_tokens_itself_is_shown_the_subscribers() {
    let mut north = Provider::new("north");
    let token = north.token("cy");
    let expected = format!("Bearer {token}");
    let gms = StandIn::knowing_senders_by(move |request| {
        (request.header("Authorization")? == expected).then(|| CY.into())
    });
    write_behind_our_back(&gms, &[CY]);
    north.remove("[store]").set(
        "[upstream]",
        &format!("xcap_root = '{}'\nauth = 'passthrough'\npoll_interval = '100ms'", gms.mock.root()),
    );
    let mut phone = Phone::tcp(north.with_sip(QUICK).start());
    phone.subscribe(&token, &[&by_id(FIRE)]).is(200);
    phone.notified_of("new-etag=\"v1\"");
    for version in 2..4 {
        write_behind_our_back(&gms, &[CY]);
        phone.notified_of(&format!("new-etag=\"v{version}\""));
    }
    eventually("another token is refused", || {
        Phone::tcp(&north).subscribe(&north.token("di"), &[&by_id(FIRE)]).status() == 403
    });
}

#[test]
fn a_version_that_no_poll_has_seen_is_not_left_standing() {
    for is_read_twice in [false, true] {
        let (north, gms) = fronting(false, "2s");
        let (flood, path, mut first, mut second) =
            (by_id(FLOOD), format!("users/{ANA}/flood"), Phone::tcp(&north), Phone::tcp(&north));
        first.subscribe(&north.token("cy"), &[&flood]).is(200);
        eventually("it is polled", || gms.mock.seen().iter().any(is_ours));
        gms.groups.lock().unwrap().write(&path, group(FLOOD, &[CY], ""));
        second.subscribe(&north.token("cy"), &[&flood]).is(200);
        second.notified_of("new-etag");
        if is_read_twice {
            second.refresh(None).is(200);
            second.notified_of("new-etag");
        }
        gms.groups.lock().unwrap().documents.remove(&path);
        second.comes_to_know(&Knowledge::new());
    }
}

#[test]
fn an_element_goes_with_a_group_that_was_back_for_a_moment() {
    let (north, gms) = fronting_a_mock("100ms");
    gms.script(|_| fire_as("\"1\""));
    let mut phone = Phone::tcp(&north);
    phone.subscribe(&north.token("cy"), &[&node(&by_id(FIRE), "display-name")]).is(200);
    phone.notified_of("A group");
    eventually("only polls are made", || gms.seen().iter().rev().take_while(|get| is_ours(get)).count() > 2);
    // A poll that misses the group tries as cy, in case it is hidden. The next GET as cy is for the subscription.
    let readings = AtomicUsize::new(0);
    gms.script(move |get| {
        if !is_ours(get) && readings.fetch_add(1, SeqCst) == 1 {
            fire_as("\"2\"")
        } else {
            reply(404, &[], "")
        }
    });
    phone.notified_of("exists=\"false\"");
}

#[test]
fn with_polling_off_a_creation_is_notified_although_the_look_at_it_fails() {
    let (north, gms) = fronting_a_mock("0s");
    let (fire, mut phone) = (home(ANA, "fire"), Phone::tcp(&north));
    phone.subscribe(&north.token("cy"), &[&fire]).is(200);
    phone.notified().lacks("new-etag");
    eventually("it is read after the first poll", || {
        gms.seen().iter().skip_while(|get| !is_ours(get)).any(|get| !is_ours(get))
    });
    // Our first GET asks which group was written, and the second is the poll.
    let ours = AtomicUsize::new(0);
    gms.script(move |request| {
        if is_ours(request) && ours.fetch_add(1, SeqCst) == 1 {
            reply(500, &[], "")
        } else {
            fire_as("\"1\"")
        }
    });
    north.user("ana").put(&fire, &group(FIRE, &[CY], "")).is(200);
    phone.notified_of("new-etag=\"1\"");
}

#[test]
fn other_subscribers_spellings_do_not_hide_a_change() {
    let (north, gms) = fronting(false, "100ms");
    let spellings =
        ["North", "nOrth", "noRth", "norTh", "nortH"].map(|host| by_id(&FIRE.replace("north", host)));
    let (mut odd, mut phone) = (Phone::tcp(&north), Phone::tcp(&north));
    odd.subscribe(&north.token("x"), &spellings.each_ref().map(String::as_str)).is(200);
    phone.subscribe(&north.token("cy"), &[&by_id(FIRE)]).is(200);
    for version in 2..5 {
        write_behind_our_back(&gms, &[CY]);
        phone.notified_of(&format!("new-etag=\"v{version}\""));
    }
}

#[test]
fn after_a_restart_a_full_state_still_lists_the_groups_of_a_gms_that_is_down() {
    let (mut north, gms) = fronting(true, "100ms");
    let other = north.add("[sip]", "keep_subscriptions = true").start().create("other", &[CY], "");
    let mut phone = Phone::udp(&north);
    phone.subscribe(&north.token("cy"), &[&by_id(FIRE), &other]).is(200);
    phone.comes_to_know(&truth(&north.user("cy"), &[&by_id(FIRE), &other]));
    phone.refresh(Some(&[&by_id(FIRE)])).is(200);
    let before = sequence_of(&phone.notified());
    gms.mock.script(|_| reply(503, &[], ""));
    north.start();
    while sequence_of(&phone.notified().lacks("previous-etag")) <= before {}
    phone.refresh(None).is(200);
    phone.notified().has("new-etag=\"v1\"").lacks(&other);
}

#[test]
fn a_constituent_that_is_slow_to_answer_does_not_hide_its_temporary_group() {
    let (north, gms) = fronting(true, "1h");
    north.create("boats", &[], "");
    form(&north, &[FIRE, &north.id("boats")], "").is(200);
    gms.mock.script(|_| {
        std::thread::sleep(std::time::Duration::from_millis(1300));
        reply(200, &[("ETag", "\"slow\"")], &group(FIRE, &[CY], ""))
    });
    let mut phone = Phone::tcp(&north);
    phone.subscribe(&north.token("cy"), &[&by_id(FLOOD)]).is(200);
    phone.notified_of("new-etag");
}
