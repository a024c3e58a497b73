//! Health is checked on a timer and told truly, and a spare root never makes a call worse.

use std::io::{BufRead, BufReader, Write};
use std::thread::sleep;
use std::time::Duration;

use serde_json::json;

use crate::support::*;

const OFTEN: &str = "check_interval = '100ms'";

fn with_roots(roots: [&str; 2], limits: &str) -> Provider {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    north.route_at(&south, &format!("{roots:?}"), "check_interval = '0s'");
    north.set("[limits]", limits).with_admin().start();
    north
}

#[test]
fn an_idle_link_goes_through_each_state_and_each_change_is_logged_once() {
    let [mut north, mut south] = ["north", "south"].map(Provider::new);
    north.route(&south, OFTEN);
    north.with_admin().start();
    assert!(north.awaits_state(0, "down")["cause"].as_str().unwrap().contains("refused"));

    south.with_admin().start();
    let refusing = north.awaits_state(0, "refusing");
    assert!(refusing["cause"].as_str().unwrap().contains("certificate") && refusing["up"] == false);
    north.user("ana").get(&by_id(EMS)).is(502).lacks("certificate");
    north
        .admin()
        .get("metrics")
        .has(&format!("partner_state{{partner=\"south\",root=\"{}\",state=\"refusing\"}} 1", south.root()));
    assert_eq!(north.status()["partners"][0]["health"], "refusing");
    sleep(Duration::from_millis(500));
    assert_eq!(north.awaits_state(0, "refusing")["since"], refusing["since"]);
    assert_eq!(south.log().matches("no peer's cert_name").count(), 1, "{}", south.log());

    south.reload(|south| south.route(&north, "check_interval = '0s'"));
    assert_eq!(north.awaits_state(0, "up")["cause"], json!(null));
    for line in ["unreachable", "refusing us", "reachable again"] {
        assert_eq!(north.log().matches(line).count(), 1, "{}", north.log());
    }
    assert_eq!(south.status()["partners"][0]["incoming"]["requests"], 0);
}

#[test]
fn a_check_speaks_as_our_gms_and_the_fronted_server_is_checked_too() {
    let (mut north, _, mock) = with_mock_partner(OFTEN, "");
    let fronted = Mock::start(None).with_scripted_checks();
    fronted.script(|_| reply(401, &[], ""));
    north.set("[upstream]", &format!("xcap_root = '{}'\n{OFTEN}", fronted.root())).with_admin().start();
    north.awaits_state(0, "up");
    assert_eq!(mock.checks()[0].header(ASSERTED), Some("\"sip:gms@north.example\""));
    eventually("it is up", || north.status()["upstream"]["health"] == "up");
    fronted.script(|_| reply(503, &[], ""));
    eventually("it is down", || {
        north.status()["upstream"]["roots"][0]["cause"] == "it answers 503 Service Unavailable"
    });
}

#[test]
fn a_server_that_refuses_made_up_groups_is_up_once_it_has_served_a_real_one() {
    let (mut north, _, mock) = with_mock_partner(OFTEN, "");
    let mock = mock.with_scripted_checks();
    mock.script(|request| reply(if request.target().contains(EMS) { 200 } else { 403 }, &[], ""));
    north.with_admin().start().awaits_state(0, "refusing");
    north.user("ana").get(&by_id("sip:other@south.example")).is(403);
    north.user("ana").get(&by_id(EMS)).is(200);
    let checks = mock.checks().len();
    eventually("it is checked again", || mock.checks().len() > checks + 1);
    assert_eq!(north.status()["partners"][0]["health"], "up");
    mock.script(|_| reply(403, &[], ""));
    (0..3).for_each(|_| drop(north.user("ana").get(&by_id(EMS)).is(403)));
    north.awaits_state(0, "refusing");
}

#[test]
fn a_read_moves_on_after_an_outage_status_and_a_write_does_not() {
    for status in [502, 503, 504] {
        let (first, second) = (Mock::start(None).with_scripted_checks(), Mock::start(None));
        first.script(move |_| reply(status, &[], ""));
        let north = with_roots([&first.root(), &second.root()], "");
        north.user("ana").get(&by_id(EMS)).is(200);
        north.awaits_state(0, "down");
        first.script(move |request| reply(if request.method() == "PUT" { status } else { 404 }, &[], ""));
        north.awaits_state(0, "up");
        north.user("ana").put(&by_id(EMS), "x").is(status);
        assert_eq!(second.count("PUT"), 0);
    }
}

#[test]
fn a_slow_root_is_not_given_up_for_a_spare() {
    let spares: [fn() -> Action; 2] = [|| Action::Hang, || reply(403, &[], "")];
    for spare in spares {
        let [first, second] = [(); 2].map(|()| Mock::start(None));
        second.script(move |_| spare());
        first.script(|_| {
            sleep(Duration::from_millis(3300));
            reply(200, &[], "slow")
        });
        with_roots([&first.root(), &second.root()], "upstream_timeout = '6s'")
            .user("ana")
            .get(&by_id(EMS))
            .is(200)
            .has("slow");
        assert_eq!(second.count("GET"), 1);
    }
}

#[test]
fn a_root_that_refuses_the_check_is_left_for_one_that_does_not() {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    let (first, second) = (Mock::start(None).with_scripted_checks(), Mock::start(None));
    first.script(|_| reply(403, &[], ""));
    north.route_at(&south, &format!("{:?}", [first.root(), second.root()]), "");
    north.with_admin().start().awaits_state(0, "refusing");
    north.user("ana").put(&by_id(EMS), "x").is(200);
    second.script(|_| reply(503, &[], ""));
    first.script(|_| reply(200, &[], ""));
    north.user("ana").post(&by_id(EMS), &gmop("get-excluding-memberlist", "")).is(200);
}

#[test]
fn a_write_moves_on_from_a_root_that_refuses_our_certificate_or_never_shakes_hands() {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    let (refusing, second) = (Mock::start(Some(south.cert.server(Some(&south.ca)))), Mock::start(None));
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let roots = [refusing.root(), format!("https://{}", silent.local_addr().unwrap()), second.root()];
    north.route_at(&south, &format!("{roots:?}"), "check_interval = '0s'");
    north.set("[limits]", "connect_timeout = '1s'\nupstream_timeout = '1m'").with_admin().start();
    north.user("ana").put(&by_id(EMS), "x").is(200);
    assert_eq!((refusing.seen().len(), second.count("PUT")), (0, 1));
    north.awaits_state(0, "refusing");
    north.awaits_state(1, "down");
}

#[test]
fn a_connection_is_not_used_near_the_end_of_its_keep_alive_time() {
    let (north, _, mock) = with_mock_partner("check_interval = '0s'", "");
    mock.script(|_| reply(200, &[("Keep-Alive", "max=9, timeout=2")], ""));
    north.user("ana").get(&by_id(EMS)).is(200).lacks("timeout");
    sleep(Duration::from_millis(1100));
    north.user("ana").put(&by_id(EMS), "x").is(200);
    assert_eq!(mock.connections(), 2);
}

#[test]
fn a_refusal_is_heard_from_a_server_that_reads_no_more_of_the_body() {
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let root = format!("http://{}", server.local_addr().unwrap());
    let north = with_roots([&root, "http://127.0.0.1:1"], "body_bytes = 40000000\nupstream_timeout = '50s'");
    let serving = std::thread::spawn(move || {
        let mut stream = BufReader::new(server.accept().unwrap().0);
        stream.read_line(&mut String::new()).unwrap();
        stream.get_mut().write_all(b"HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n").unwrap();
        stream
    });
    north.user("ana").put(&by_id(EMS), &"x".repeat(32 << 20)).is(413);
    serving.join().unwrap();
}

#[test]
fn a_fronted_change_is_audited_though_its_client_hangs_up() {
    let (mut north, fronted) = (Provider::new("north"), Mock::start(None));
    fronted.script(|_| {
        sleep(Duration::from_millis(500));
        reply(200, &[], "")
    });
    north
        .remove("[store]")
        .set("[upstream]", &format!("xcap_root = '{}'", fronted.root()))
        .set("[log]", "audit = 'audit.log'")
        .start();
    let mut connection = north.user("ana").connect();
    connection.write(north.user("ana").head("DELETE", &by_id(FIRE)) + "\r\n").unwrap();
    eventually("the GMS has it", || fronted.count("DELETE") == 1);
    drop(connection);
    eventually("it is audited", || north.read("audit.log").contains(r#""action":"delete""#));
}
