//! Nobody can speak as somebody else.

use crate::support::*;

#[test]
fn a_request_without_credentials_is_refused_and_learns_nothing_of_the_routes() {
    let (north, _, mock) = with_mock_partner("", "");
    let stranger = north.client(None);
    for client in [
        stranger.clone(),
        stranger.with("X-3GPP-Intended-Identity", ANA),
        stranger.with("Authorization", "Basic YW5hOmFuYQ=="),
    ] {
        for id in [EMS, FIRE, "sip:x@nowhere.example"] {
            client.get(&by_id(id)).is(403).has("neither");
        }
    }
    assert!(mock.seen().is_empty());
}

#[test]
fn an_assertion_without_a_known_certificate_is_refused_even_beside_a_good_token() {
    let (north, south, mock) = with_mock_partner("", "");
    let impostors = [
        None,
        Some(Ca::new("north").issue("mcptt.north.example")),
        Some(south.ca.issue("mcptt.north.example")),
        Some(north.ca.issue("gms.south.example")),
        Some(north.ca.issue("*.north.example")),
        Some(north.ca.issue_until(&["mcptt.north.example"], rcgen::date_time_ymd(2020, 1, 1))),
    ];
    for cert in impostors {
        let client = north.client(cert.as_ref());
        for identity in [CY, BO] {
            client.asserting(identity).get(&by_id(EMS)).is(403);
            client.asserting(identity).bearer(&north.token("ana")).get(&by_id(EMS)).is(403);
        }
        assert!(mock.seen().iter().all(|request| request.all(ASSERTED) == [format!("\"{ANA}\"")]));
        client.bearer(&north.token("ana")).get(&by_id(EMS)).is(200);
    }
}

#[test]
fn a_server_identity_is_asserted_only_by_its_own_peer_whatever_the_wildcards_say() {
    let [mut north, south, east] = ["north", "south", "east"].map(Provider::new);
    north.route(&south, "");
    north.route(&east, "");
    north.write(
        "routes/south.toml",
        north.read("routes/south.toml").replace("asserts = ['sip:*@south.example']", "asserts = ['*']"),
    );
    north.replace("[[trusted]]", "['sip:*@north.example']", "['*']").start();
    let fire = north.create("fire", &[CY], "");

    let (partner, own) =
        (north.client(Some(&south.cert)), north.client(Some(&north.ca.issue("mcptt.north.example"))));
    for server in [
        "sip:gms@north.example",
        "sip:mcptt@north.example",
        "sip:gms@east.example",
        "SIP:gms@EAST.example;lr",
    ] {
        partner.asserting(server).get(&fire).is(403).has("may not assert");
    }
    partner.asserting("sip:%67ms@east.example").get(&fire).is(400);
    own.asserting("sip:gms@south.example").get(&fire).is(403);
    partner.asserting("sip:gms@south.example").get(&fire).is(200).lacks(CY);
    own.asserting("sip:mcptt@north.example").get(&fire).is(200).has(CY);
    north.client(Some(&east.cert)).asserting(CY).get(&fire).is(403).has("may not assert");
    for server in ["gms", "mcptt"] {
        north.user(server).get(&fire).is(401);
    }
}

#[test]
fn an_assertion_is_one_identity_quoted_or_bare() {
    let (north, _, mock) = with_mock_partner("", "");
    let peer = north.client(Some(&north.ca.issue("mcptt.north.example")));
    peer.with(ASSERTED, CY).get(&by_id(EMS)).is(200);
    assert_eq!(mock.last().all(ASSERTED), [format!("\"{CY}\"")]);
    for value in [format!("\"{CY}\", \"{ANA}\""), format!("{CY},{ANA}"), format!("\"{CY}"), String::new()] {
        peer.with(ASSERTED, &value).get(&by_id(EMS)).is(400);
    }
    peer.asserting(CY).asserting(CY).get(&by_id(EMS)).is(400);
    assert_eq!(mock.seen().len(), 1);
}

#[test]
fn a_token_beside_a_good_assertion_names_the_sender_and_the_header_is_what_is_forwarded() {
    let (north, _, mock) = with_mock_partner("", "");
    let fire = north.create("fire", &[CY], "");
    let both = north.trusted("mcptt").bearer(&north.token("stranger"));
    both.get(&fire).is(403);
    both.get(&by_id(EMS)).is(200);
    assert_eq!(mock.last().all(ASSERTED), ["\"sip:mcptt@north.example\""]);
    north.trusted("mcptt").bearer("rubbish").get(&fire).is(401);
}

#[test]
fn a_peer_may_be_known_by_a_uri_name() {
    let mut north = Provider::new("north");
    north.replace("[[trusted]]", "mcptt.north.example", "spiffe://north/mcptt").start();
    let cert = north.ca.issue_until(&["spiffe://north/mcptt"], rcgen::date_time_ymd(2200, 1, 1));
    north.client(Some(&cert)).asserting(CY).get(&by_id(FIRE)).is(404);
}

#[test]
fn a_partner_reaches_nothing_but_our_groups() {
    let [mut north, south, east] = ["north", "south", "east"].map(Provider::new);
    let (fronted, third) = (Mock::start(None), north.route_to_mock(&east, ""));
    north.route(&south, "");
    north.set("[upstream]", &format!("xcap_root = '{}'\nauth = 'passthrough'", fronted.root())).start();
    let with_our_token = north.client(Some(&south.cert)).bearer(&north.token("ana"));
    for client in [north.visitor(&south, "bo"), with_our_token, north.client(Some(&south.cert))] {
        for path in [
            &by_id("sip:g@east.example"),
            "resource-lists/users/sip:bo@south.example/index",
            "xcap-caps/global/index",
            &format!("{AUID}/global/index"),
        ] {
            client.get(path).is(403);
        }
    }
    assert!(fronted.seen().is_empty() && third.seen().is_empty());
}

#[test]
fn removing_or_revoking_a_peer_reaches_open_and_resumed_connections() {
    let (mut north, south, _mock) = with_mock_partner("", "");
    let fire = north.create("fire", &[BO], "");
    let bo = north.visitor(&south, "bo");
    let mut open = bo.connect();
    open.get(&fire).is(200);

    north.write("south.crl", south.ca.revoke(&south.cert));
    north.reload(|north| {
        north.write("routes/south.toml", north.read("routes/south.toml") + "crl = '../south.crl'");
    });
    open.get(&fire).is(403);
    bo.get(&fire).is(403);
    north.user("ana").get(&by_id(EMS)).is(502);

    let mut renewed = north.client(Some(&south.ca.issue("gms.south.example"))).asserting(BO).connect();
    renewed.get(&fire).is(200);
    north.reload(|north| std::fs::remove_file(north.path("routes/south.toml")).unwrap());
    renewed.get(&fire).is(403);
}

#[test]
fn a_peering_listener_shakes_hands_only_with_peers() {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    north.route(&south, "");
    north.add("[[listen]]", "require_client_cert = true").start();
    for cert in
        [None, Some(south.ca.issue("other.south.example")), Some(Ca::new("south").issue("gms.south.example"))]
    {
        assert!(
            north
                .client(cert.as_ref())
                .bearer(&north.token("ana"))
                .try_send("GET", &by_id(FIRE), None)
                .is_err()
        );
    }
    north.visitor(&south, "bo").get(&by_id(FIRE)).is(404);
}
