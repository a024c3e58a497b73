//! Every limit refuses quickly with the right status, and the gateway goes on.

use std::net::TcpStream;

use crate::support::*;

fn limited(keys: &str) -> Provider {
    let mut north = Provider::new("north");
    north.set("[limits]", keys).start();
    north
}

#[test]
fn sizes_are_limited() {
    let north = limited(
        "body_bytes = 2000\nuri_bytes = 300\nheader_bytes = 2000\ntoken_bytes = 600\nselector_steps = 4",
    );
    let (fire, ana) = (north.create("fire", &[], ""), north.user("ana"));
    ana.put(&fire, &"x".repeat(1 << 20)).is(413).has("2000");
    let chunked = ana.with("Transfer-Encoding", "chunked");
    chunked
        .connect()
        .raw(chunked.head("PUT", &fire) + &format!("\r\n800\r\n{}\r\n", "x".repeat(0x800)))
        .is(413);
    ana.put_element(
        &node(&fire, "display-name"),
        &format!("<display-name>{}</display-name>", "x".repeat(1900)),
    )
    .conflicts("constraint-failure");
    ana.get(&format!("{fire}?{}", "x".repeat(300))).is(414);
    for size in [1700, 100_000] {
        ana.with("X-Padding", &"x".repeat(size)).get(&fire).is(431);
    }
    north
        .client(None)
        .bearer(&north.signer.token(ANA, &serde_json::json!({"padding": "x".repeat(400)})))
        .get(&fire)
        .is(401)
        .has("too large");
    ana.get(&node(&fire, "a/b/c")).is(400).has("4 steps");
    ana.get(&fire).is(200).has("A group");
}

#[test]
fn the_shape_of_xml_is_limited() {
    let north = limited("xml_nodes = 5000");
    let path = home(ANA, "fire");
    let attributes = |count: usize, name: &str| {
        (0..count).map(|n| format!(" {name}{n}='urn:{n}'")).collect::<Vec<_>>().concat()
    };
    let spread = format!("<gi:x{}><gi:x{}/></gi:x>", attributes(100, "xmlns:a"), attributes(100, "xmlns:b"));
    for (document, why) in [
        (group(FIRE, &[], &"<gi:x>".repeat(100_000)), "64 levels"),
        (group(FIRE, &[], &"<gi:x/>".repeat(5000)), "5000 nodes"),
        (group(FIRE, &[], &format!("<gi:x{}/>", attributes(129, "a"))), "128 attributes"),
        (group(FIRE, &[], &format!("<x xmlns='urn:{}'/>", "x".repeat(600))), "name of a namespace"),
        (group(FIRE, &[], &spread), "128 attributes or namespaces"),
        (format!("<!DOCTYPE group [<!ENTITY e SYSTEM 'gateway.toml'>]>{}", group(FIRE, &[], "&e;")), "DTD"),
    ] {
        north.user("ana").put(&path, &document).conflicts("constraint-failure").has(why);
    }
    north
        .user("ana")
        .put(&path, &group(FIRE, &[], "<!-- <!DOCTYPE <a><a> --><gi:x a='>'><![CDATA[<!DOCTYPE]]></gi:x>"))
        .is(201);
}

#[test]
fn a_request_is_judged_before_its_body_is_asked_for() {
    let north = Provider::new("north").started();
    let document = group(FIRE, &[], "");
    let announce = |client: &Client, length: usize| {
        client.head("PUT", &home(ANA, "fire"))
            + &format!("Expect: 100-continue\r\nContent-Type: {GROUP}\r\nContent-Length: {length}\r\n\r\n")
    };
    let (stranger, ana) = (north.client(None), north.user("ana"));
    stranger.connect().raw(announce(&stranger, 10)).is(403);
    ana.connect().raw(announce(&ana, (4 << 20) + 1)).is(413);
    let mut connection = ana.connect();
    connection.raw(announce(&ana, document.len())).is(100);
    connection.raw(document).is(201);
}

#[test]
fn slow_and_silent_clients_are_cut_off() {
    let north = limited(
        "handshake_timeout = '2s'\nheader_timeout = '500ms'\nbody_timeout = '500ms'\nidle_timeout = '3s'",
    );
    let ana = north.user("ana");
    let (mut mute, mut idle, mut slow_body) =
        (Client::plain(north.port, "").connect(), ana.connect(), ana.connect());
    idle.get(&by_id(FIRE)).is(404);
    slow_body.raw(ana.head("PUT", &home(ANA, "fire")) + "Content-Length: 9\r\n\r\n<").is(408);

    let mut drip = ana.connect();
    drip.write("GET / HTTP/1.1\r\nX: ").unwrap();
    eventually("a dripping header is cut off", || drip.write("x").is_err());
    assert!(mute.gets_closed() && idle.gets_closed() && slow_body.gets_closed());
}

#[test]
fn rates_are_limited_for_each_sender_and_each_partner() {
    let (north, south, _mock) = with_mock_partner("", "sender_rate = 3\npartner_rate = 5");
    let is_throttled =
        |response: Message| response.status() == 429 && response.header("retry-after") == Some("1");
    let mut ana = north.user("ana").connect();
    eventually("ana is throttled", || is_throttled(ana.get(&by_id(FIRE))));
    north.user("cy").get(&by_id(FIRE)).is(404);
    eventually("ana is served again", || ana.get(&by_id(FIRE)).status() == 404);

    let (peer, mut users) = (north.client(Some(&south.cert)), 0..);
    let mut link = peer.connect();
    eventually("south is throttled", || {
        is_throttled(link.raw(
            peer.asserting(&south.id(&format!("u{}", users.next().unwrap()))).head("GET", &by_id(FIRE))
                + "\r\n",
        ))
    });
}

#[test]
fn connections_over_a_limit_get_503_until_others_close() {
    for limit in ["connections = 3", "connections_per_address = 3"] {
        let north = limited(limit);
        let ana = north.user("ana");
        let mut held: Vec<_> = (0..3).map(|_| ana.connect()).collect();
        for connection in &mut held {
            connection.get(&by_id(FIRE)).is(404);
        }
        eventually("one more is turned away", || {
            ana.try_send("GET", &by_id(FIRE), None)
                .is_ok_and(|response| response.is(503).body.contains("connections"))
        });
        drop(held);
        eventually("there is room again", || {
            ana.try_send("GET", &by_id(FIRE), None).is_ok_and(|response| response.status() == 404)
        });
    }
}

#[test]
fn overload_is_shed_and_passes() {
    for limits in ["requests_in_flight = 1", "body_bytes = 1000\nbuffered_bytes = 1000"] {
        let north = limited(limits);
        let ana = north.user("ana");
        let mut upload = ana.with("Expect", "100-continue").connect();
        upload
            .raw(ana.head("PUT", &by_id(FIRE)) + "Expect: 100-continue\r\nContent-Length: 1000\r\n\r\n")
            .is(100);
        upload.write("x".repeat(999)).unwrap();
        eventually("load is shed", || ana.put(&by_id(FIRE), "xx").status() == 503);
        upload.raw("x").is(404);
        ana.put(&by_id(FIRE), "xx").is(404);
    }
}

#[test]
fn running_out_of_file_descriptors_does_not_end_the_accept_loop() {
    let mut north = Provider::new("north");
    let fire = north.start_with_ulimit("-n 64").create("fire", &[], "");
    let mut earlier = north.user("ana").connect();
    earlier.get(&fire).is(200);
    let crowd: Vec<_> = (0..80).map(|_| TcpStream::connect(("127.0.0.1", north.port)).unwrap()).collect();
    north.awaits_log("cannot accept");
    earlier.get(&fire).is(200);
    drop(crowd);
    north.user("ana").get(&fire).is(200);
}

#[test]
fn responses_that_nobody_reads_count_as_buffered() {
    let (north, _, mock) = with_mock_partner("", "buffered_bytes = 20000000\nidle_timeout = '5m'");
    mock.script(|_| reply(200, &[], &"x".repeat(15_000_000)));
    let ana = north.user("ana");
    let mut stalled = ana.connect();
    stalled.write(ana.head("GET", &by_id(EMS)) + "\r\n").unwrap();
    std::io::BufRead::fill_buf(&mut stalled.stream).unwrap();
    ana.get(&by_id(EMS)).is(503);
    drop(stalled);
    eventually("the memory is given back", || ana.get(&by_id(EMS)).status() == 200);
}
