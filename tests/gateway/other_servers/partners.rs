//! A partner that is not an xcap-gateway: what we send to it, and what of its answer reaches a phone.

use std::sync::Arc;

use crate::support::*;

/// A running north whose partner south is the stand-in, with ems in it.
fn with_partner(habits: &'static [Habit]) -> (Provider, Arc<StandIn>) {
    let (north, gms) = (Provider::new("north"), StandIn::with(habits));
    gms.groups.lock().unwrap().write(&format!("users/{BO}/ems"), group(EMS, &[BO, CY], ""));
    let mut route = format!(
        "xcap_root = '{}'\npsi = 'sip:gms@south.example'\ngroups = ['sip:*@south.example']\n",
        gms.mock.root()
    );
    if gms.has(Habit::BearerOnly) {
        north.write("south.key", gms.token_key.private_pem());
        route += "auth = 'token'\ntoken_key = '../south.key'";
    }
    north.write("routes/south.toml", route);
    (north.started(), gms)
}

#[test]
fn a_phones_usual_reads_work_at_a_partner_with_vectorcores_habits() {
    let (north, _gms) = with_partner(VECTORCORE);
    let (cy, ems, without_list) = (north.user("cy"), by_id(EMS), gmop("get-excluding-memberlist", ""));
    let etag = cy.get(&ems).is(200).has(BO).etag();
    for _ in 0..2 {
        assert_eq!(cy.post(&ems, &without_list).is(200).has("A group").lacks(BO).etag(), etag);
    }
    assert_eq!(cy.ask("HEAD", &ems).is(200).etag(), etag);
    let typo = by_id("sip:esm@south.example");
    for answer in [
        cy.get(&typo),
        cy.ask("HEAD", &typo),
        cy.get(&node(&typo, "display-name")),
        cy.post(&typo, &without_list),
    ] {
        answer.is(404);
    }
    north.does(&format!("group show sip:esm@south.example --as {CY}")).fails("404");
}

#[test]
fn a_partner_that_takes_only_tokens_gets_ours_for_each_sender() {
    let (mut north, gms) = with_partner(&[Habit::BearerOnly, Habit::BareAttributes]);
    assert_eq!(north.does("upstream-key --partner south").ok(), gms.token_key.pem());
    let token = north.token("cy");
    north.client(None).bearer(&token).get(&by_id(EMS)).is(200).has(BO);
    let sent = gms.mock.last();
    assert!(sent.header(ASSERTED).is_none() && !sent.header("Authorization").unwrap().contains(&token));
    north.user("stranger").get(&by_id(EMS)).is(403);
    assert_eq!(north.user("cy").get(&node(&by_id(EMS), "@uri")).body, format!("\"{EMS}\""));
    north.does(&format!("group show {EMS} --as {CY}")).ok();

    north.reload(|north| {
        north.write("routes/south.toml", north.read("routes/south.toml").replace("'token'", "'assert'"));
    });
    assert!(north.user("cy").get(&by_id(EMS)).is(502).header("WWW-Authenticate").is_none());
    assert!(north.does("probe south").out.contains("set auth = \"token\""));
}

#[test]
fn a_refusal_of_the_gateway_does_not_reach_a_phone_as_its_own() {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    let mock = north.route_to_mock(&south, "check_interval = '100ms'").with_scripted_checks();
    let ana = north.with_admin().start().user("ana");
    for status in [401, 407, 511] {
        mock.script(move |_| reply(status, &[("WWW-Authenticate", "Bearer error=\"invalid_token\"")], ""));
        ana.get(&by_id(EMS)).is(502).lacks("invalid_token");
        ana.delete(&by_id(EMS)).is(502);
    }
    mock.script(|_| reply(403, &[("Content-Type", "text/html")], "<html>no certificate of ours</html>"));
    eventually("a proxy's page is known for a refusal of us", || ana.get(&by_id(EMS)).status() == 502);
    mock.script(|request| {
        reply(if request.target().ends_with(EMS) { 403 } else { 404 }, &[], "not a member")
    });
    ana.get(&by_id(EMS)).is(403);
}

#[test]
fn a_partner_redirects_a_client_only_to_its_own_groups() {
    let (north, _, mock) = with_mock_partner("", "");
    let (fire, ana, root) = (north.create("fire", &[], ""), north.user("ana"), mock.root());
    let other = by_id("sip:other@south.example");
    for location in [
        format!("{root}/{fire}"),
        format!("/mock/{fire}"),
        format!("{root}/{}", home(ANA, "fire")),
        format!("{root}/{other}/../{FIRE}"),
        format!("./{FIRE}"),
        format!("{}/{fire}", north.root()),
        format!("/xcap-root/{fire}"),
        "https://elsewhere.example/".into(),
    ] {
        let given = location.clone();
        mock.script(move |_| reply(307, &[("Location", &given)], ""));
        assert_eq!(ana.delete(&by_id(EMS)).status(), 502, "{location}");
        mock.script(move |_| reply(201, &[("Location", &location), ("Content-Location", &location)], ""));
        ana.put(&by_id(EMS), &group(EMS, &[], "")).is(201).lacks("location");
    }
    let location = format!("{root}/{other}");
    mock.script(move |_| reply(307, &[("Location", &location)], ""));
    assert_eq!(
        ana.delete(&by_id(EMS)).is(307).header("Location").unwrap(),
        format!("{}/{other}", north.root())
    );
}

#[test]
fn one_clients_bad_request_does_not_turn_gmop_off_for_the_others() {
    let (north, _, mock) = with_mock_partner("", "");
    mock.script(|request| match (request.method(), request.header("Content-Type")) {
        ("POST", Some(GMOP)) => reply(200, &[], &group(EMS, &[], "")),
        ("POST", _) => reply(415, &[], ""),
        _ => reply(403, &[], ""),
    });
    let (ana, request) = (north.user("ana"), gmop("get-excluding-memberlist", ""));
    ana.send("POST", &by_id(EMS), "text/xml", &request);
    ana.post(&by_id(EMS), &request).is(200);
}

#[test]
fn a_node_is_picked_out_for_a_partner_that_ignores_selectors() {
    let (north, _, mock) = with_mock_partner("", "");
    mock.script(|_| reply(200, &[("Content-Type", GROUP)], &group(EMS, &[BO], "")));
    north.user("ana").get(&node(&by_id(EMS), "display-name")).is(200).has("A group").lacks(BO);
    north.user("ana").get(&entry(&by_id(EMS), CY)).is(404);
}
