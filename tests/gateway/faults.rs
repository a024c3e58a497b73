//! A partner that fails gets the right answer, no write twice, and no hold on anybody else.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::support::*;

#[test]
fn each_way_of_failing_gets_its_status_and_names_no_address() {
    let (north, _, mock) = with_mock_partner("", "upstream_timeout = '2s'\nupstream_response_bytes = 1000");
    let cases: [(fn() -> Action, u16); 8] = [
        (|| Action::Hang, 504),
        (|| Action::Reset, 502),
        (|| Action::Close, 502),
        (|| Action::SendAndClose("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nhalf".into()), 502),
        (
            || {
                Action::SendAndClose(
                    "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n".into(),
                )
            },
            502,
        ),
        (|| Action::Send("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nhalf".into()), 504),
        (|| Action::Send("this is not HTTP\r\n\r\n".into()), 502),
        (|| reply(200, &[], &"half".repeat(300)), 502),
    ];
    for (number, (action, status)) in cases.into_iter().enumerate() {
        mock.script(move |_| action());
        north.user("ana").put(&by_id(EMS), "x").is(status).lacks("half").lacks("127.0.0.1");
        assert_eq!(mock.count("PUT"), number + 1);
    }
    mock.script(|_| reply(200, &[], ""));
    north.user("ana").get(&by_id(EMS)).is(200);
}

#[test]
fn a_wrong_or_expired_certificate_gets_no_request() {
    let (mut north, south) = (Provider::new("north").started(), Provider::new("south"));
    for cert in [
        north.cert.clone(),
        south.ca.issue_until(&["elsewhere.example"], rcgen::date_time_ymd(2200, 1, 1)),
        south.ca.issue_until(&["127.0.0.1"], rcgen::date_time_ymd(2020, 1, 1)),
    ] {
        let mock = Mock::start(Some(cert.server(None)));
        north.reload(|north| north.route_at(&south, &mock.root(), ""));
        eventually("the mock is tried", || {
            north.user("ana").get(&by_id(EMS)).is(502).status() == 502 && mock.connections() > 0
        });
        assert!(mock.seen().is_empty());
    }
}

#[test]
fn a_connection_that_closes_as_it_is_reused_repeats_a_read_and_never_a_write() {
    let (north, _, mock) = with_mock_partner("", "");
    let requests = AtomicUsize::new(0);
    mock.script(move |_| {
        if requests.fetch_add(1, SeqCst).is_multiple_of(2) { reply(200, &[], "") } else { Action::Close }
    });
    let ana = north.user("ana");
    ana.get(&by_id(EMS)).is(200);
    ana.get(&by_id(EMS)).is(200);
    ana.put(&by_id(EMS), "x").is(502);
    assert_eq!((mock.count("GET"), mock.count("PUT")), (3, 1));
}

#[test]
fn a_write_does_not_use_a_connection_that_closed_in_the_pool() {
    let [north, mut south] = federation(["north", "south"]);
    north.user("ana").get(&by_id(EMS)).is(404);
    south.start();
    north.user("ana").put(&by_id(EMS), "x").is(404);
}

#[test]
fn roots_fail_over_in_order_and_one_that_is_down_is_skipped_until_it_recovers() {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    let (port, second) = (free_ports(), Mock::start(None));
    north.route_at(&south, &format!("['http://127.0.0.1:{port}/first', '{}']", second.root()), "");
    north.set("[limits]", "upstream_timeout = '4s'").start();
    let ana = north.user("ana");
    ana.put(&by_id(EMS), "x").is(200);
    assert_eq!(second.count("PUT"), 1);

    let first = Mock::on_port(port, None).with_scripted_checks();
    first.script(|_| reply(200, &[], "first"));
    eventually("the first root is used again", || ana.get(&by_id(EMS)).is(200).body == "first");

    first.script(|_| Action::Hang);
    let reads = first.count("GET");
    for _ in 0..5 {
        ana.get(&by_id(EMS)).is(200).has("mock");
    }
    assert_eq!(first.count("GET"), reads + 1);

    first.script(|request| if request.method() == "PUT" { Action::Close } else { reply(200, &[], "first") });
    eventually("the first root is used again", || ana.get(&by_id(EMS)).body == "first");
    ana.put(&by_id(EMS), "x").is(502);
    assert_eq!((first.count("PUT"), second.count("PUT")), (1, 1));
}

#[test]
fn a_partner_that_hangs_uses_up_only_its_own_share() {
    let [mut north, south, east] = ["north", "south", "east"].map(Provider::new);
    let (hanging, _healthy) = (north.route_to_mock(&south, ""), north.route_to_mock(&east, ""));
    hanging.script(|_| Action::Hang);
    let fire = north.set("[limits]", "upstream_in_flight = 4\nupstream_timeout = '5m'").start().create(
        "fire",
        &[],
        "",
    );
    let ana = north.user("ana");
    let mut waiting: Vec<_> = (0..4).map(|_| ana.connect()).collect();
    for connection in &mut waiting {
        connection.write(ana.head("GET", &by_id(EMS)) + "\r\n").unwrap();
    }
    eventually("all are waiting", || hanging.seen().len() == 4);
    assert_eq!(ana.get(&by_id(EMS)).is(503).header("retry-after"), Some("1"));
    ana.get(&by_id("sip:g@east.example")).is(200);
    ana.get(&fire).is(200);

    hanging.script(|_| reply(200, &[], ""));
    drop(waiting);
    eventually("clients that hung up give their share back", || ana.get(&by_id(EMS)).status() == 200);
}
