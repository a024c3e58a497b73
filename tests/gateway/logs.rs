//! Logs say who did what, one line at a time, and hold no token.

use serde_json::{Value, json};

use crate::support::*;

fn records(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn the_access_log_is_off_until_configured_and_then_has_a_line_a_request() {
    let (mut north, _, mock) = with_mock_partner("", "");
    north.user("ana").get(&by_id(EMS)).is(200);
    assert_eq!(north.read("stdout"), "");
    north.reload(|north| {
        north.set("[log]", "access = '-'");
    });

    let response = north.user("ana").get(&by_id(EMS));
    north.user("ana").get("a\"status=200").is(404);
    eventually("both are logged", || north.read("stdout").lines().count() == 2);
    let (log, id) = (north.read("stdout"), response.header("x-request-id").unwrap());
    assert_eq!(mock.last().header("x-request-id"), Some(id));
    for field in [
        &*format!("request_id={id} "),
        &format!("sender={ANA} "),
        &format!("group={EMS} destination=partner partner=south status=200 "),
        "duration_ms=",
        r#"path="/xcap-root/a\"status=200""#,
    ] {
        assert!(log.contains(field), "{field} is missing from {log}");
    }
}

#[test]
fn json_logs_parse_and_no_level_shows_a_token() {
    let mut north = Provider::new("north");
    north.set("[log]", "format = 'json'\nlevel = 'trace'\naccess = 'logs/access.log'").start().create(
        "fire",
        &[],
        "",
    );
    let token = north.token("cy");
    north.client(None).bearer(&token).get(&format!("{}?access_token={token}", by_id(FIRE))).is(403);
    eventually("both are logged", || north.read("logs/access.log").lines().count() == 2);
    let access = records(&north.read("logs/access.log"));
    assert_eq!(
        [&access[0]["group"], &access[0]["status"], &access[1]["refusal"]],
        [&json!(FIRE), &json!(201), &json!("forbidden")]
    );
    assert!(records(&north.log()).iter().any(|record| record["message"] == "listening"));
    assert!(!(north.log() + &north.read("logs/access.log")).contains(token.rsplit('.').next().unwrap()));
}

#[test]
fn the_audit_log_has_every_change_with_who_made_it_and_both_etags() {
    let [mut north, south] = federation(["north", "south"]);
    north.reload(|north| {
        north.set("[log]", "audit = 'audit.log'");
    });
    let fire = north.create("fire", &[], "");
    north.user("cy").delete(&fire).is(403);
    south.create("ems", &[], "");
    south
        .user("dispatch")
        .post(&home(&south.id("dispatch"), "t"), &formation(&south.id("t"), &[FIRE, EMS], ""))
        .is(200);
    south.user("dispatch").delete(&by_id(&south.id("t"))).is(200);
    let last_etag = north.user("ana").get(&fire).etag();
    north.trusted("chief").delete(&fire).is(200);

    let audit = records(&north.read("audit.log"));
    let facts: Vec<_> = audit
        .iter()
        .map(|record| json!([record["group"], record["action"], record["sender"], record["peer"]]))
        .collect();
    let by_south = json!([FIRE, "update", "sip:gms@south.example", "south"]);
    assert_eq!(
        facts,
        [
            json!([FIRE, "create", ANA, null]),
            by_south.clone(),
            by_south,
            json!([FIRE, "delete", "sip:chief@north.example", "mcptt.north.example"])
        ]
    );
    assert!(
        audit
            .windows(2)
            .all(|pair| pair[0]["new_etag"] == pair[1]["old_etag"] && pair[0]["time"].is_string())
    );
    assert_eq!(
        [&audit[0]["old_etag"], &audit[3]["old_etag"], &audit[3]["new_etag"]],
        [&Value::Null, &json!(last_etag.trim_matches('"')), &Value::Null]
    );
}
