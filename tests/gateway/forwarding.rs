//! A partner gets the request that the client sent, with our word for who sent it.

use crate::support::*;

#[test]
fn a_member_reads_a_partners_group_under_every_spelling_and_sees_an_edit_at_once() {
    let [north, south] = federation(["north", "south"]);
    let fire = north.create("fire", &[ANA, BO], "");
    for directory in ["byGroupID", "groupIDs", "byGroup"] {
        for id in [FIRE, "sip%3Afire%40north.example", "SIP:fire@NORTH.example"] {
            south.user("bo").get(&format!("{AUID}/global/{directory}/{id}")).is(200).has(BO);
        }
    }
    let etag = north
        .user("ana")
        .put_element(&node(&fire, "display-name"), "<display-name>New</display-name>")
        .is(200)
        .etag();
    assert_eq!(south.user("bo").get(&fire).has(">New<").etag(), etag);
    south.user("bo").with("If-None-Match", &etag).get(&fire).is(304);
    south.user("stranger").get(&fire).is(403);
    south.user("bo").get(&by_id("sip:Fire@north.example")).is(404);
}

#[test]
fn a_user_with_the_right_edits_a_partners_group_under_conditions() {
    let [mut north, south] = federation(["north", "south"]);
    north.create("fire", &[], "");
    north.reload(|north| {
        north.replace("[policy]", "sip:chief@north.example", BO);
    });
    let etag = south.user("bo").get(&by_id(FIRE)).etag();
    let bo = south.user("bo").with("If-Match", &etag);
    bo.put_element(&entry(&by_id(FIRE), CY), &format!("<entry uri='{CY}'/>")).is(201);
    bo.delete(&by_id(FIRE)).is(412);
    north.user("cy").get(&by_id(FIRE)).is(200);
}

#[test]
fn the_partner_sees_one_identity_no_credentials_and_the_bytes_of_the_path() {
    let (north, _, mock) = with_mock_partner("check_interval = '0s'\ndirectory = 'groupIDs'", "");
    let rest = "sip%3aems%40south.example/%7E%7e/group/*[@a=\"x/../y//+%2F%25\"]/%41?xmlns(a=urn:%41+b)";
    let sly = north
        .user("ana")
        .with("Connection", "X-3GPP-Asserted-Identity, X-Hop")
        .with("Connection", "keep-alive, Via")
        .with("X-Hop", "1")
        .with("X_3GPP_Asserted_Identity", CY)
        .with("X-3GPP_Asserted.Identity", CY)
        .with("X-XCAP-Asserted-Identity", CY)
        .with("X-3GPP-Intended-Identity", CY)
        .with("Proxy-Authorization", "Basic eA==")
        .with("Cookie", "a=b")
        .with("Upgrade", "websocket")
        .with("Accept-Encoding", "gzip")
        .with("If-Match", "W/\"1\", \"2\"");
    for method in ["GET", "PUT", "POST", "DELETE", "PATCH"] {
        sly.send(method, &format!("/{AUID}/global/byGroup/{rest}"), "text/x", "body").is(200);
        let seen = mock.last();
        assert_eq!(seen.line, format!("{method} /mock/{AUID}/global/groupIDs/{rest} HTTP/1.1"));
        let mut names: Vec<_> = seen.headers.iter().map(|(name, _)| name.as_str()).collect();
        names.sort_unstable();
        assert_eq!(
            names,
            [
                "content-length",
                "content-type",
                "host",
                "if-match",
                "via",
                "x-3gpp-asserted-identity",
                "x-request-id"
            ]
        );
        assert_eq!(seen.header(ASSERTED), Some("\"sip:ana@north.example\""));
        assert_eq!(
            (seen.header("via"), seen.header("if-match"), &*seen.body),
            (Some("1.1 north"), Some("W/\"1\", \"2\""), "body")
        );
        assert_eq!(seen.header("host").unwrap(), format!("127.0.0.1:{}", mock.port));
    }
    assert_eq!(mock.connections(), 1);
}

#[test]
fn a_chunked_body_goes_on_with_a_length_and_without_its_trailers() {
    let (north, _, mock) = with_mock_partner("", "");
    let ana = north.user("ana").with("Transfer-Encoding", "chunked").with("Trailer", ASSERTED);
    ana.connect()
        .raw(
            ana.head("PUT", &by_id(EMS)) + &format!("\r\n2\r\nab\r\n1\r\nc\r\n0\r\n{ASSERTED}: {CY}\r\n\r\n"),
        )
        .is(200);
    let seen = mock.last().lacks(CY).lacks("chunked").lacks("trailer");
    assert_eq!((seen.header("content-length"), &*seen.body), (Some("3"), "abc"));
}

#[test]
fn a_response_comes_back_with_a_length_our_root_and_nothing_of_its_hop() {
    let (north, _, mock) = with_mock_partner("", "");
    let location = format!("{}/{}?c", mock.root(), by_id("sip:a%2Fb@south.example"));
    mock.script(move |_| {
        let headers = format!("Location: {location}\r\nETag: \"e\"\r\nConnection: X-Hop\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\nSet-Cookie: a=b");
        Action::Send(format!("HTTP/1.1 302 Found\r\n{headers}\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n"))
    });
    let response = north
        .user("ana")
        .get(&by_id(EMS))
        .is(302)
        .lacks("x-hop")
        .lacks("keep-alive")
        .lacks("set-cookie")
        .lacks("chunked");
    assert_eq!(
        response.header("location").unwrap(),
        format!("{}/{}?c", north.root(), by_id("sip:a%2Fb@south.example"))
    );
    assert_eq!((response.etag().as_str(), &*response.body, mock.seen().len()), ("\"e\"", "hi", 1));

    mock.script(|_| Action::Send("HTTP/1.1 200 OK\r\nContent-Length: 1500\r\n\r\n".into()));
    assert_eq!(north.user("ana").ask("HEAD", &by_id(EMS)).is(200).header("content-length"), Some("1500"));
}

#[test]
fn a_path_or_header_that_could_be_read_two_ways_is_refused() {
    let (north, _, mock) = with_mock_partner("", "");
    let ana = north.user("ana");
    for path in ["/../x", "/%2e%2E/x", "%2F..%2Fx", "%zz", "%0d%0a", "/~~/../../x"] {
        ana.get(&(by_id(EMS) + path)).is(400);
    }
    for path in [
        by_id(EMS) + "/x",
        by_id("sip%253Aems@south.example"),
        by_id("sip:ems@south.example@north.example"),
        by_id("sip:x@nowhere.example"),
    ] {
        ana.get(&path).is(404);
    }
    for name in ["Host", "Authorization", "Content-Type"] {
        ana.with(name, "a").with(name, "a").get(&by_id(EMS)).is(400).has("repeated");
    }
    Client { root: "/xcap-rootless".into(), ..ana.clone() }.get(&by_id(EMS)).is(404);
    ana.get("org.3gpp.MCPTT-GKTP/global/byGroupID/sip:ems@south.example").is(403);
    assert!(mock.seen().is_empty());
}

#[test]
fn the_authority_of_an_absolute_target_never_chooses_where_we_connect() {
    let (north, _, mock) = with_mock_partner("", "");
    let elsewhere = Mock::start(None);
    Client { root: format!("http://127.0.0.1:{}/xcap-root", elsewhere.port), ..north.user("ana") }
        .get(&by_id(EMS))
        .is(200);
    assert_eq!((mock.seen().len(), elsewhere.connections()), (1, 0));
}

#[test]
fn roots_join_with_one_slash_and_numbers_keep_their_plus() {
    let (mut north, mock) = (Provider::new("north"), Mock::start(None));
    let origin = format!("http://127.0.0.1:{}", mock.port);
    for (name, path, prefix) in [("a", "", "+1"), ("b", "/", "+2"), ("c", "/x/y/", "3")] {
        north.write(
            &format!("routes/{name}.toml"),
            format!("xcap_root = '{origin}{path}'\npsi = 'sip:{name}@x'\ngroups = ['tel:{prefix}*']"),
        );
    }
    north.replace("[provider]", "/xcap-root", "").start();
    let ana = Client { root: String::new(), ..north.user("ana") };
    for (id, root) in [("tel:+15", ""), ("tel%3A%2B25", ""), ("tel:35", "/x/y")] {
        ana.get(&by_id(id)).is(200);
        assert_eq!(mock.last().target(), format!("{root}/{}", by_id(id)));
    }
}

#[test]
fn our_own_name_in_via_is_a_loop() {
    let (north, _, mock) = with_mock_partner("", "");
    north.user("ana").with("Via", "1.0 proxy, 1.1 north (comment)").get(&by_id(EMS)).is(508);
    north.user("ana").with("Via", "1.1 northern").get(&by_id(EMS)).is(200);
    assert_eq!(mock.last().all("via"), ["1.1 northern", "1.1 north"]);
}

#[test]
fn nothing_that_could_change_the_sender_or_the_method_reaches_another_server() {
    let (mut north, _, partner) = with_mock_partner("", "");
    let fronted = Mock::start(None);
    north.set("[upstream]", &format!("xcap_root = '{}'", fronted.root())).start();
    let mut sly = north.user("ana").with("X-Custom", "kept").with("X-Forwarded-For", "192.0.2.7");
    for name in [
        "X-Forwarded-User",
        "X_Forwarded_User",
        "Remote-User",
        "X-Auth-Request-Email",
        "X-SSL-Client-S-DN",
        "X-HTTP-Method-Override",
        "X-Method-Override",
        "X-Original-URL",
    ] {
        sly = sly.with(name, "forged");
    }
    for (server, path) in [(&partner, by_id(EMS)), (&fronted, "resource-lists/global/index".into())] {
        for (query, kept) in [
            ("?access_token=forged", ""),
            ("?a=1&Access%5Ftoken=forged&_method=forged&xmlns(b=urn:c)", "?a=1&xmlns(b=urn:c)"),
        ] {
            sly.get(&format!("{path}{query}")).is(200);
            let seen = server.last().lacks("forged");
            assert_eq!(seen.target(), format!("/mock/{path}{kept}"));
            assert_eq!(seen.header("x-custom"), Some("kept"));
        }
    }
    assert_eq!(partner.last().header("x-forwarded-for"), None);
    assert_eq!(fronted.last().header("x-forwarded-for"), Some("192.0.2.7"));
}
