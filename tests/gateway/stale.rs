//! With `stale_for`, a reader gets its own last answer while a partner cannot be reached, and nothing more.

use crate::support::*;

/// South answers each reader with that reader's name.
fn world(stale_for: &str, limits: &str) -> (Provider, Mock) {
    let (mut north, _, mock) = with_mock_partner(&format!("stale_for = '{stale_for}'"), limits);
    north.with_admin().start();
    serve(&mock);
    (north, mock)
}

fn serve(mock: &Mock) {
    mock.script(|request| {
        reply(200, &[("ETag", "\"v1\""), ("Content-Type", GROUP)], request.header(ASSERTED).unwrap())
    });
}

fn fail(mock: &Mock) {
    mock.script(|_| reply(503, &[], ""));
}

#[test]
fn each_reader_gets_only_its_own_answer_to_the_same_request_and_writes_fail() {
    let ([mut north, mut south], ems) = (federation(["north", "south"]), by_id(EMS));
    north.route(&south, "stale_for = '1h'");
    north.with_admin().start();
    south.create("ems", &[ANA, CY, "sip:di@north.example"], "");
    let (ana, cy, without_list) = (north.user("ana"), north.user("cy"), gmop("get-excluding-memberlist", ""));
    let fresh = [ana.get(&ems), cy.get(&ems), cy.post(&ems, &without_list)];
    assert!(fresh.iter().all(|answer| answer.status() == 200 && answer.header("age").is_none()));

    south.kill();
    ana.put(&ems, "x").is(502);
    for (stale, fresh) in [ana.get(&ems), cy.get(&ems), cy.post(&ems, &without_list)].into_iter().zip(&fresh)
    {
        assert!(stale.header("age").is_some() && stale.header("content-type") == Some(GROUP));
        assert_eq!((stale.etag(), stale.body), (fresh.etag(), fresh.body.clone()));
    }
    ana.with("If-None-Match", &fresh[0].etag()).get(&ems).is(304);
    ana.with("If-Match", "\"other\"").get(&ems).is(502);
    ana.get(&node(&ems, "display-name")).is(502);
    north.user("di").get(&ems).is(502);
    north.admin().get("metrics").has(r#"stale_reads_total{destination="partner",partner="south"} 4"#);

    south.start();
    eventually("answers are fresh again", || ana.get(&ems).is(200).header("age").is_none());
}

#[test]
fn nothing_is_stale_unless_it_is_asked_for_or_after_its_time() {
    for stale_for in ["0s", "50ms"] {
        let (north, mock) = world(stale_for, "");
        north.user("ana").get(&by_id(EMS)).is(200);
        fail(&mock);
        std::thread::sleep(std::time::Duration::from_millis(60));
        north.user("ana").get(&by_id(EMS)).is(503);
    }
}

#[test]
fn a_refusal_a_removal_or_a_write_withdraws_an_answer() {
    let (mut north, mock) = world("1h", "");
    let (ana, cy, ems) = (north.user("ana"), north.user("cy"), by_id(EMS));
    let name = node(&ems, "display-name");
    // What ana then does, what south answers, and what ana and cy get in the outage.
    for (method, path, answer, expected) in [
        ("GET", &name, 403, [503, 200]),
        ("GET", &ems, 404, [503, 503]),
        ("DELETE", &name, 200, [503, 503]),
        ("DELETE", &name, 504, [503, 503]),
        ("DELETE", &name, 503, [503, 503]),
        ("DELETE", &name, 403, [200, 200]),
    ] {
        serve(&mock);
        ana.get(&ems).is(200);
        cy.get(&ems).is(200);
        mock.script(move |_| reply(answer, &[], ""));
        ana.ask(method, path).is(answer);
        fail(&mock);
        assert_eq!([ana.get(&ems).status(), cy.get(&ems).status()], expected, "{method} {answer}");
    }
    mock.script(|_| reply(403, &[("Xcap-Gateway-Refusal", "unknown-peer")], ""));
    ana.get(&ems).is(502);
    fail(&mock);
    cy.get(&ems).is(503);
    north.reload(|north| north.write("routes/south.crt", north.read("routes/south.crt") + &north.ca.pem()));
    cy.get(&ems).is(503);
}

#[test]
fn an_answer_that_arrives_after_a_write_that_overtook_it_is_not_kept() {
    let (north, mock) = world("1h", "");
    let gate = std::sync::Arc::new(std::sync::Barrier::new(2));
    let held = gate.clone();
    mock.script(move |request| {
        if request.method() == "GET" && request.target().contains(EMS) {
            held.wait();
        }
        reply(200, &[], "before")
    });
    std::thread::scope(|scope| {
        scope.spawn(|| north.user("cy").get(&by_id(EMS)).is(200));
        eventually("the read has left", || mock.count("GET") == 1);
        north.user("ana").delete(&by_id(EMS)).is(200);
        gate.wait();
    });
    fail(&mock);
    north.user("cy").get(&by_id(EMS)).is(503);
}

#[test]
fn a_partner_that_is_known_to_be_silent_is_not_waited_for() {
    let (north, mock) = world("1h", "upstream_timeout = '2s'");
    north.user("ana").get(&by_id(EMS)).is(200);
    let mock = mock.with_scripted_checks();
    mock.script(|_| Action::Hang);
    let is_stale = || north.user("ana").get(&by_id(EMS)).is(200).has(ANA).header("age").is_some();
    assert!((0..20).all(|_| is_stale()) && mock.count("GET") < 12);
    // Its checks still hang.
    mock.script(|request| if request.target().contains(EMS) { reply(200, &[], ANA) } else { Action::Hang });
    eventually("its return is noticed", || !is_stale());
}

#[test]
fn the_oldest_answers_make_room_and_no_store_is_honoured() {
    let (north, mock) = world("1h", "stale_bytes = 8000");
    let read =
        |number: usize| north.user("ana").get(&by_id(&format!("sip:g{number}@south.example"))).status();
    assert!((0..40).all(|number| read(number) == 200));
    mock.script(|_| reply(200, &[("Cache-Control", "private, no-store")], ""));
    assert_eq!(read(38), 200);
    fail(&mock);
    assert_eq!([read(0), read(38), read(39)], [503, 503, 200]);
    assert!((1..=8000).contains(&north.status()["partners"][0]["stale"]["bytes"].as_u64().unwrap()));
}

#[test]
fn a_removal_that_a_subscription_tells_of_withdraws_an_answer() {
    let [mut north, mut south] = ["north", "south"].map(Provider::new);
    north.route(&south, &format!("stale_for = '1h'\n{}", south.sip_hop("tls")));
    south.route(&north, "");
    let ems = south.with_sip("notify_interval = '50ms'").start().create("ems", &[ANA], "");
    north.with_sip("notify_interval = '50ms'").start().user("ana").get(&ems).is(200);
    let mut phone = Phone::tcp(&north);
    phone.subscribe(&north.token("ana"), &[&ems]).is(200);
    while !phone.notified().body.contains("new-etag") {}
    south.user("ana").delete(&ems).is(200);
    phone.notified();
    south.kill();
    north.user("ana").get(&ems).is(502);
}
