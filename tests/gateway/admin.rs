//! The admin listener tells what is happening, and is nowhere else.

use serde_json::json;

use crate::support::*;

#[test]
fn metrics_and_status_count_what_happened_and_no_label_comes_from_a_client() {
    let (mut north, south, mock) = with_mock_partner("check_interval = '0s'", "");
    let fire = north.with_admin().with_sip("").start().create("fire", &[BO], "");
    assert_eq!(north.status()["partners"][0]["health"], "unknown");
    north.visitor(&south, "bo").get(&fire).is(200);
    north.user("ana").get(&by_id(EMS)).is(200);
    assert_eq!(north.status()["partners"][0]["health"], "up");
    mock.script(|_| Action::Close);
    north.user("ana").get(&by_id(EMS)).is(502);
    north.user("marker").ask("MARKER", &by_id("sip:marker@marker.example")).is(404);
    let mut phone = Phone::udp(&north);
    phone.subscribe(&north.token("ana"), &[]).is(200);
    phone.notified();
    north.write("routes/bad.toml", "=");
    north.awaits_log("reload rejected");

    let metrics = north.admin().get("metrics").is(200).lacks("marker").lacks("MARKER").body;
    for line in [
        r#"requests_total{destination="partner",partner="south",outcome="success"} 1"#,
        r#"requests_total{destination="partner",partner="south",outcome="server_error"} 1"#,
        r#"requests_total{destination="store",partner="south",outcome="success"} 1"#,
        r#"request_duration_seconds_count{destination="store",partner="",outcome="success"} 1"#,
        r#"refusals_total{reason="no_route"} 1"#,
        r#"reloads_total{result="rejected"} 1"#,
        r#"certificate_expiry_timestamp_seconds{kind="partner",name="south"} 7258118400"#,
        &format!("partner_up{{partner=\"south\",root=\"{}\"}} 0", mock.root()),
        "config_in_force 0",
        "store_groups 1",
        "regroup_owed_removals 0",
        "subscriptions 1",
    ] {
        assert!(
            metrics.lines().any(|found| found == format!("xcap_gateway_{line}")),
            "{line} is missing from\n{metrics}"
        );
    }
    let status = north.status();
    let south = &status["partners"][0];
    assert_eq!(
        [&south["health"], &south["outgoing"], &south["incoming"]["requests"]],
        [&json!("down"), &json!({"requests": 2, "server_errors": 1}), &json!(1)]
    );
    assert!(status["reload"]["errors"][0].as_str().unwrap().starts_with("routes/bad.toml:1: "));
    north.admin().get(&format!("route?id={EMS}")).is(200).has("routes/south.toml:3");
    north.admin().get("route?id=tel:+1").is(404).has("tel:+1 goes nowhere");
}

#[test]
fn it_is_read_only_and_never_on_a_public_listener() {
    let mut north = Provider::new("north");
    north.with_admin().start();
    for path in ["", "healthz", "readyz", "metrics", "status"] {
        north.admin().get(path).is(200);
        north.admin().ask("POST", path).is(405);
        Client { root: String::new(), ..north.user("chief") }.get(path).is(404);
    }
    north.admin().bearer(&north.token("chief")).get("xcap-root/xcap-caps/global/index").is(404);
}

#[test]
fn readiness_fails_first_while_requests_are_still_served() {
    let mut north = Provider::new("north");
    north.set("[limits]", "drain_delay = '1h'").with_admin().start().signal(rustix::process::Signal::TERM);
    eventually("readiness fails", || north.admin().get("readyz").status() == 503);
    north.admin().get("healthz").is(200);
    north.user("ana").get(&by_id(FIRE)).is(404);
}
