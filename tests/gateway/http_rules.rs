//! What RFC 9110, RFC 9112 and RFC 6750 demand of a server and a proxy, and what stands in front of us.

use std::process::Stdio;

use crate::support::*;

#[test]
fn a_refusal_before_the_body_says_that_the_connection_ends() {
    let north = Provider::new("north").started();
    let expired = north.client(None).bearer(&north.signer.token(ANA, &serde_json::json!({"exp": 1})));
    let refusal =
        expired.connect().raw(expired.head("PUT", &by_id(FIRE)) + "Content-Length: 5\r\n\r\n").is(401);
    assert_eq!(refusal.header("connection"), Some("close"));
    assert_eq!(expired.get(&by_id(FIRE)).is(401).header("connection"), None);
    assert!(
        north
            .client(None)
            .get(&by_id(FIRE))
            .is(403)
            .header("www-authenticate")
            .unwrap()
            .starts_with("Bearer realm=")
    );
}

#[test]
fn a_request_whose_host_or_framing_is_in_doubt_goes_no_further() {
    let (north, _, mock) = with_mock_partner("", "");
    let ana = north.user("ana");
    let head = ana.head("PUT", &by_id(EMS));
    for (request, status) in [
        (head.replace("Host: gms\r\n", ""), 400),
        (head.replace("Host: gms", "Host: a@b/c"), 400),
        (head.replace("Host: gms", "Host: gms:x"), 400),
        (head.replace("Host: gms", "Host: ]a["), 400),
        (head.clone() + "Transfer-Encoding: gzip, chunked\r\n", 501),
        (head.clone() + "Transfer-Encoding: gzip\r\nTransfer-Encoding: chunked\r\n", 501),
        (head.clone() + "Transfer-Encoding: chunked, gzip\r\n", 400),
        (head.replace("HTTP/1.1", "HTTP/1.0") + "Transfer-Encoding: chunked\r\n", 400),
        (head.clone() + "Content-Length: 5\r\nContent-Length: 4\r\n", 400),
        (head.clone() + "Content-Length : 5\r\n", 400),
        (head.clone() + "A: b\r\n c\r\n", 400),
    ] {
        assert_eq!(ana.connect().raw(format!("{request}\r\n0\r\n\r\n")).status(), status, "{request}");
    }
    assert!(mock.seen().is_empty());
    let mut connection = ana.connect();
    let both = connection.raw(
        head.replace("gms", "[::1]:8") + "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
    );
    assert!(both.header("connection") == Some("close") && connection.gets_closed());
}

#[test]
fn cookies_are_joined_and_hops_are_counted() {
    let (mut north, fronted) = (Provider::new("north"), Mock::start(None));
    let ana = north.set("[upstream]", &format!("xcap_root = '{}'", fronted.root())).start().user("ana");
    ana.with("Cookie", "a=1").with("Cookie", "b=2").with("Max-Forwards", "3").ask("OPTIONS", "other").is(200);
    assert_eq!(
        (fronted.last().all("cookie"), fronted.last().header("max-forwards")),
        (vec!["a=1; b=2"], Some("2"))
    );
    ana.with("Max-Forwards", "0").ask("OPTIONS", "other").is(405);
    assert_eq!(fronted.seen().len(), 1);
}

#[test]
fn both_wildcard_addresses_can_share_a_port() {
    if std::net::TcpListener::bind("[::1]:0").is_err() {
        return eprintln!("skipped, as this machine has no IPv6");
    }
    let mut north = Provider::new("north");
    let (port, sip) = (north.port, north.port + 1);
    north.set("[[listen]]", &format!("address = '0.0.0.0:{port}'\n[[listen]]\naddress = '[::]:{port}'"));
    north.set(
        "[sip]",
        &format!("proxy_psi = 'sip:proxy@north.example'\nlisten = ['udp:[::]:{sip}', 'udp:0.0.0.0:{sip}', 'tcp:[::]:{sip}', 'tcp:0.0.0.0:{sip}']"),
    );
    north.start().user("ana").get(&by_id(FIRE)).is(404);
    std::net::TcpStream::connect(("::1", port)).unwrap();
}

#[test]
fn a_log_that_nobody_reads_holds_up_no_request_and_its_losses_are_counted() {
    let mut north = Provider::new("north");
    north.set("[log]", "audit = '-'\naccess = '-'").with_admin();
    let _process =
        Running(north.command(&["serve"]).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    eventually("it listens", || {
        north.admin().try_connect().is_ok() && north.client(None).try_connect().is_ok()
    });
    let (mut connection, long) = (north.user("ana").connect(), "x".repeat(8000));
    eventually("lines are dropped", || {
        (0..100).for_each(|_| drop(connection.get(&long).is(404)));
        north.status()["dropped_log_lines"]["access"] != 0
    });
    for name in ["a", "b", "c"] {
        north.create(name, &[], "");
    }
}

#[test]
fn only_a_listed_balancer_is_believed_and_it_must_say_who_is_calling() {
    let mut north = Provider::new("north");
    let listen = format!("address = '127.0.0.1:{}'\ntls = false\nproxy_from = ['127.0.0.0/31']", north.port);
    north
        .set("[[listen]]", &listen)
        .set("[limits]", "connections_per_address = 1")
        .set("[log]", "access = 'access.log'")
        .start();
    let ana = Client { tls: None, ..north.user("ana") };
    let request = ana.head("GET", &by_id(FIRE)) + "\r\n";
    let after = |header: &[u8]| {
        let mut connection = ana.connect();
        connection.write([header, request.as_bytes()].concat()).unwrap();
        (Message::read(&mut connection.stream, true).ok().map(|response| response.status()), connection)
    };
    let v2 = |command: u8| {
        [b"\r\n\r\n\0\r\nQUIT\n".as_slice(), &[command, 0x11, 0, 12, 192, 0, 2, 2, 127, 0, 0, 1, 0, 9, 0, 1]]
            .concat()
    };
    let headers = [
        b"PROXY TCP4 192.0.2.1 127.0.0.1 9 1\r\n".to_vec(),
        b"PROXY TCP6 2001:db8::1 ::1 9 1\r\n".to_vec(),
        v2(0x21),
        v2(0x20),
    ];
    let open = headers.each_ref().map(|header| after(header));
    assert!(open.iter().all(|(status, _)| *status == Some(404)));
    for client in ["192.0.2.1:9", "[2001:db8::1]:9", "192.0.2.2:9", "127.0.0.1:"] {
        eventually("the client is logged", || north.read("access.log").contains(&format!("client={client}")));
    }
    assert_eq!(after(&headers[0]).0, Some(503));
    for header in ["", "PROXY TCP4 nobody\r\n", &"PROXY ".repeat(30)] {
        assert_eq!(after(header.as_bytes()).0, None);
    }
    north.replace("[[listen]]", "127.0.0.0/31", "192.0.2.0/28").start();
    assert_eq!(after(&headers[0]).0, Some(400));
}
