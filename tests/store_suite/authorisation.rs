//! A phone is bound to its user by a token, with the right profile, for as long as it was told.

use serde_json::{Value, json};

use crate::support::*;

const IMPU: &str = "sip:+15550100@ims.example";
const OTHER: &str = "sip:+15550199@ims.example";
const CORE: &str = "trusted_addresses = ['127.0.0.1']\nnotify_interval = '10ms'\nkeep_subscriptions = true";

fn authoriser(limits: &str) -> (Provider, Phone, [BodyPart; 2]) {
    let mut north = Provider::new("north");
    north.with_sip(CORE).with_authorisation().set("[cms]", "").set("[limits]", limits).with_admin().start();
    let (phone, body) =
        (north.behind_core(IMPU), authorising(&north.service_token("cy"), &client_id(1), None));
    (north, phone, body)
}

fn seconds(response: &Message) -> u64 {
    response.header("expires").unwrap().parse().unwrap()
}

#[test]
fn a_binding_is_made_changed_refreshed_and_removed_and_outlasts_a_crash() {
    let (mut north, mut phone, body) = authoriser("");
    phone.publish(&setting(CY, &client_id(1), None)).is(404);
    let made = phone.publish(&body).is(200).lacks("multiple-devices");
    assert!((7000..7300).contains(&seconds(&made)), "it ends with the token");
    let [listed] = &north.start().bindings()[..] else { panic!() };
    let due = json!({"user": CY, "client": client_id(1), "impu": IMPU, "answer_mode": "manual", "profile_index": null, "expires": listed["expires"]});
    assert_eq!(*listed, due);

    north.behind_core(OTHER).publish(&setting(CY, &client_id(1), None)).is(404);
    north.behind_core(OTHER).republish(&made, &[]).is(412);
    phone.publish(&setting(ANA, &client_id(1), None)).is(404);
    phone.publish(&setting(CY, &client_id(2), None)).is(404);
    let changed = phone.publish(&setting(CY, &client_id(1), None)).is(200);
    phone.republish(&made, &[]).is(412);
    phone.republish(&made, &body).is(412);
    let refreshed = phone.set("Expires", "600").republish(&changed, &[]).is(200);
    assert_eq!((seconds(&refreshed), &north.bindings()[0]["answer_mode"]), (600, &json!("automatic")));
    let bare = phone.republish(&refreshed, &[settings("any", "manual", None)]).is(200);
    assert!(north.run(&["binding", "list", CY]).ok().contains("manual"));
    assert_eq!(north.json(&["binding", "list", ANA, "--json"]), json!([]));
    north
        .admin()
        .get("metrics")
        .has("xcap_gateway_bindings 1")
        .has(r#"authorisation_requests_total{method="PUBLISH",status="412",warning=""} 3"#);

    assert_eq!(seconds(&phone.set("Expires", "0").republish(&bare, &[]).is(200)), 0);
    assert_eq!(north.bindings(), [Value::Null; 0]);
    let brief = phone.set("Expires", "1").publish(&body).is(200);
    eventually("it expires", || north.bindings().is_empty());
    phone.republish(&brief, &[]).is(412);
    phone.publish(&setting(CY, &client_id(1), None)).is(404);
}

#[test]
fn the_active_profile_is_the_selected_else_the_preselected_else_the_only_one() {
    let (north, mut phone, _) = authoriser("");
    let mut active = |selected| {
        phone.publish(&authorising(&north.service_token("cy"), &client_id(1), selected)).is(200);
        north.bindings()[0]["profile_index"].as_u64()
    };
    north.put_profile(CY, 200, false, &[]).is(201);
    north.put_profile(ANA, 1, true, &[]).is(201);
    assert_eq!(active(None), Some(200));
    north.put_profile(CY, 3, false, &[]).is(201);
    assert_eq!(active(None), None);
    north.put_profile(CY, 7, true, &[]).is(201);
    assert_eq!([None, Some(3), Some(9)].map(active), [Some(7), Some(3), Some(7)]);
    phone.publish(&setting(CY, &client_id(1), Some(200))).is(200);
    assert_eq!(north.bindings()[0]["profile_index"], 200);
}

#[test]
fn what_is_refused_says_why_and_binds_nobody() {
    let (mut north, mut phone, body) = authoriser("");
    let expired = north.signer.token(CY, &json!({"scope": SERVICE_SCOPE, "exp": now() - 600}));
    for token in [
        "nonsense",
        &expired,
        &north.token("cy"),
        &Provider::new("north").service_token("cy"),
        &north.service_token("mcptt"),
    ] {
        let refused = phone.publish(&authorising(token, &client_id(1), None)).warns(403, 101);
        assert_eq!(refused.all("warning")[0], "399 north.example \"101 service authorisation failed\"");
    }
    let [info, good] = body.clone();
    let changed = |part: &BodyPart, old: &str, new: &str| (part.0, part.1, part.2.replace(old, new));
    let for_ana = format!("{}<mcptt-client-id", uri_parameter("mcptt-request-uri", ANA));
    phone.publish(&[changed(&info, "<mcptt-client-id", &for_ana), good.clone()]).warns(403, 101);
    for (parts, cause) in [
        (vec![], "neither a body"),
        (vec![info.clone()], "no settings"),
        (vec![info.clone(), changed(&good, "manual", "loud")], "answer-mode"),
        (vec![info.clone(), changed(&settings("x", "manual", Some(1)), ">1<", ">256<")], "0 to 255"),
        (vec![info.clone(), changed(&good, "true", &"x".repeat(5000))], "at most 4096"),
        (vec![info.clone(), changed(&good, "true", "<entity id='x'/>")], "cannot stand"),
        (vec![info.clone(), changed(&good, "true", "<s:selected-user-profile-index/>")], "cannot stand"),
        (
            vec![info.clone(), changed(&good, "true", "<impu xmlns='urn:xcap-gateway:binding'/>")],
            "cannot stand",
        ),
        (vec![info.clone(), changed(&good, "</entity>", "<am-settings/></entity>")], "cannot stand"),
        (vec![info.clone(), changed(&good, "</entity>", "")], "malformed"),
        (vec![changed(&info, "urn:uuid", "two words"), good.clone()], "client's ID"),
        (vec![info.clone(), info.clone(), good.clone()], "two parts"),
    ] {
        assert!(phone.publish(&parts).is(400).header("warning").unwrap().contains(cause), "{cause}");
    }
    phone.send("PUBLISH", ("text/plain", "hello")).is(415);
    north.behind_core(IMPU).with("SIP-If-Match", "a, b").publish(&body).is(400);
    north.behind_core(IMPU).with("Event", "presence").publish(&body).is(489);
    north.behind_core(IMPU).as_server(IMPU, "sip:other@north.example").publish(&body).is(404);

    let south = Provider::new("south");
    north.reload(|north| north.route(&south, ""));
    north
        .server_of(&south, "bo")
        .as_server(BO, &north.id("auth"))
        .with("Event", "poc-settings")
        .publish(&body)
        .warns(403, 101);
    north.reload(|north| _ = north.with_sip("keep_subscriptions = true"));
    phone.publish(&body).warns(403, 101);
    assert_eq!(north.bindings(), [Value::Null; 0]);
    assert!(!north.log().contains(between(&info.2, "<mcpttString>", "<")));
}

#[test]
fn a_user_has_several_clients_up_to_a_limit_however_they_race() {
    let (north, mut phone, first) = authoriser("clients_per_user = 3");
    let made = phone.publish(&first).is(200);
    let join = |number| {
        north.behind_core(&format!("sip:{number}@ims.example")).publish(&authorising(
            &north.service_token("cy"),
            &client_id(number),
            None,
        ))
    };
    let mut responses: Vec<_> = std::thread::scope(|scope| {
        let joiners: Vec<_> = (2..8).map(|number| scope.spawn(move || join(number))).collect();
        joiners.into_iter().map(|joiner| joiner.join().unwrap()).collect()
    });
    responses.sort_by_key(Message::status);
    for (index, response) in responses.into_iter().enumerate() {
        if index < 2 {
            response.is(200).has("multiple-devices-ind")
        } else {
            response.warns(486, 164)
        };
    }
    phone.republish(&made, &first).is(200);

    // The next shift takes the phone over, and cannot speak as the last.
    phone.publish(&authorising(&north.service_token("ana"), &client_id(1), None)).is(200);
    phone.publish(&setting(CY, &client_id(1), None)).is(404);
    join(8).is(200);
    assert_eq!(north.bindings().len(), 4);
}

#[test]
fn a_call_server_hears_of_every_binding_through_a_restart_and_a_stranger_of_none() {
    let (mut north, mut phone, body) = authoriser("");
    north.put_profile(CY, 4, false, &[]).is(201);
    let mut server = north.behind_core(&north.id("mcptt"));
    server.watch(CY).is(200);
    let empty = server.sees_clients(0);
    assert_eq!((empty.header("event"), empty.header("content-type")), (Some("poc-settings"), Some(SETTINGS)));
    north.behind_core(IMPU).watch(CY).is(403);
    let made = phone.publish(&body).is(200);
    server
        .sees_clients(1)
        .has(&client_id(1))
        .has(IMPU)
        .has(">manual<")
        .has("user-profile-index>4<")
        .has("multiplex-support");

    let mut own = north.behind_core(IMPU);
    own.watch(CY).is(200);
    own.sees_clients(1);
    north.behind_core(OTHER).watch(CY).is(403);
    north.behind_core(IMPU).watch(ANA).is(403);
    north.behind_core(IMPU).send("SUBSCRIBE", ("", "")).is(400);
    north
        .behind_core(&north.id("mcptt"))
        .as_server(&north.id("mcptt"), CY)
        .send("SUBSCRIBE", ("", ""))
        .is(200);

    north
        .start()
        .behind_core(OTHER)
        .with("Expires", "3")
        .publish(&authorising(&north.service_token("cy"), &client_id(2), None))
        .is(200);
    server.sees_clients(2);
    server.sees_clients(1);
    server.send("SUBSCRIBE", ("", "")).is(200);
    phone.set("Expires", "0").republish(&made, &[]).is(200);
    has_state(server.sees_clients(0), "active");
    has_state(own.sees_clients(0), "terminated");
}

#[test]
fn a_binding_ends_when_its_issuer_is_no_longer_trusted() {
    let (mut north, mut phone, body) = authoriser("binding_lifetime = '20h'");
    north.reload(|north| _ = north.add("[sip]", "outlive_token = true"));
    let made = phone.publish(&body).is(200);
    assert_eq!(seconds(&made), 72_000);
    north.reload(|north| north.write("idms.pem", Provider::new("north").signer.pem()));
    phone.republish(&made, &[]).is(412);
    phone.publish(&setting(CY, &client_id(1), None)).is(404);
}
