//! HTTP/1.1, HTTP/2, and stopping without dropping a request.

use std::sync::{Arc, Barrier};
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustix::process::Signal;

use crate::support::*;

async fn http2(
    provider: &Provider,
) -> (http2::SendRequest<Full<Bytes>>, tokio::task::JoinHandle<hyper::Result<()>>) {
    let mut tls = provider.ca.client(None);
    tls.alpn_protocols = vec![b"h2".to_vec()];
    let socket = tokio::net::TcpStream::connect(("127.0.0.1", provider.port)).await.unwrap();
    let stream = tokio_rustls::TlsConnector::from(Arc::new(tls))
        .connect("127.0.0.1".try_into().unwrap(), socket)
        .await
        .unwrap();
    let (sender, connection) = http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
    (sender, tokio::spawn(connection))
}

#[tokio::test]
async fn http2_is_served_and_forwarded_and_closed_when_idle() {
    let (north, _, mock) = with_mock_partner("", "idle_timeout = '2s'");
    let (mut sender, connection) = http2(&north).await;
    let document = group(FIRE, &[CY], "");
    for (method, path, body, status, expected, length) in [
        ("PUT", home(ANA, "fire"), &*document, 201, "", 0),
        ("GET", by_id(FIRE), "", 200, &*document, document.len()),
        ("HEAD", by_id(FIRE), "", 200, "", document.len()),
        ("PUT", by_id(EMS), "body", 200, "mock", 4),
    ] {
        let request = Request::builder()
            .method(method)
            .uri(format!("{}/{path}", north.root()))
            .header("authorization", format!("Bearer {}", north.token("ana")));
        let response = sender
            .send_request(request.header("content-type", GROUP).body(Full::from(body.to_owned())).unwrap())
            .await
            .unwrap();
        assert_eq!(
            (response.status().as_u16(), response.headers()["content-length"].to_str().unwrap()),
            (status, &*length.to_string())
        );
        assert_eq!(response.into_body().collect().await.unwrap().to_bytes(), expected);
    }
    assert_eq!(
        (mock.last().line, mock.last().body),
        (format!("PUT /mock/{} HTTP/1.1", by_id(EMS)), "body".into())
    );
    tokio::time::timeout(PATIENCE, connection).await.unwrap().unwrap().unwrap();
}

#[tokio::test]
async fn streams_side_by_side_each_get_their_whole_answer_at_once() {
    let north = Provider::new("north").started();
    let (mut sender, _connection) = http2(&north).await;
    let padding = |number: usize| format!("<!--{}-->", "x".repeat(number * number * 40));
    let paths: Vec<_> =
        (0..30).map(|number| north.create(&format!("g{number}"), &[], &padding(number))).collect();
    for count in [30, 1, 2, 9] {
        let reads = paths.iter().take(count).map(|path| {
            let request = Request::get(format!("{}/{path}", north.root()))
                .header("authorization", format!("Bearer {}", north.token("ana")));
            let sending = sender.send_request(request.body(Full::default()).unwrap());
            async { sending.await.unwrap().into_body().collect().await.unwrap().to_bytes() }
        });
        let bodies = tokio::time::timeout(PATIENCE, futures_util::future::join_all(reads)).await.unwrap();
        for (number, body) in bodies.iter().enumerate() {
            assert_eq!(*body, group(&north.id(&format!("g{number}")), &[], &padding(number)));
        }
    }
}

#[test]
fn http2_announces_its_stream_limit() {
    let mut north = Provider::new("north");
    north.set("[limits]", "http2_streams = 7").start();
    let mut tls = north.ca.client(None);
    tls.alpn_protocols = vec![b"h2".to_vec()];
    let mut connection = Client { tls: Some(tls.into()), ..north.client(None) }.connect();
    connection.write(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").unwrap();
    let mut head = [0; 9];
    std::io::Read::read_exact(&mut connection.stream, &mut head).unwrap();
    let mut settings = vec![0; head[2].into()];
    std::io::Read::read_exact(&mut connection.stream, &mut settings).unwrap();
    assert!(settings.chunks(6).any(|setting| setting == [0, 3, 0, 0, 0, 7]), "{settings:?}");
}

#[test]
fn plain_http_is_served_only_where_it_is_configured() {
    let mut north = Provider::new("north");
    let plain_port = north.port + 1;
    north.add("[[listen]]", &format!("[[listen]]\naddress = '127.0.0.1:{plain_port}'\ntls = false")).start();
    let ana = |port| Client::plain(port, "/xcap-root").bearer(&north.token("ana"));
    ana(plain_port).get(&by_id(FIRE)).is(404);
    ana(plain_port).asserting(CY).get(&by_id(FIRE)).is(403);
    assert!(ana(north.port).try_send("GET", &by_id(FIRE), None).is_err());
}

#[test]
fn a_connection_keeps_its_place_in_the_byte_stream_across_rests() {
    let north = Provider::new("north").started();
    let (fire, ana) = (north.create("fire", &[], ""), north.user("ana"));
    let request = ana.head("GET", &fire) + "\r\n";
    let (first_half, second_half) = request.split_at(20);
    let mut connection = ana.connect();
    // The pauses are the input here: each is longer than a connection keeps its buffers.
    let rest = || std::thread::sleep(Duration::from_millis(2200));
    connection.raw(format!("{request}{request}{first_half}")).is(200);
    connection.read().is(200);
    rest();
    connection.raw(second_half).is(200);
    rest();
    connection.get(&fire).is(200);
}

#[test]
fn a_large_response_reaches_a_client_that_pauses_before_reading() {
    let (north, _, mock) = with_mock_partner("", "");
    mock.script(|_| reply(200, &[], &"x".repeat(12 << 20)));
    let ana = north.user("ana");
    let mut connection = ana.connect();
    connection.write(ana.head("GET", &by_id(EMS)) + "\r\n").unwrap();
    std::thread::sleep(Duration::from_secs(3));
    assert_eq!(connection.read().body.len(), 12 << 20);
}

#[test]
fn sigterm_lets_requests_finish_and_then_exits() {
    let (mut north, _, mock) = with_mock_partner("", "upstream_timeout = '1m'");
    let gate = Arc::new(Barrier::new(2));
    let held = gate.clone();
    mock.script(move |_| {
        held.wait();
        reply(200, &[], "late")
    });
    let ana = north.user("ana");
    let (mut idle, mut waiting) = (ana.connect(), ana.connect());
    idle.get(&by_id(FIRE)).is(404);
    waiting.write(ana.head("GET", &by_id(EMS)) + "\r\n").unwrap();
    eventually("the request is at the partner", || mock.seen().len() == 1);

    north.signal(Signal::TERM);
    eventually("new connections are refused", || ana.try_connect().is_err());
    assert!(idle.gets_closed());
    gate.wait();
    assert_eq!(waiting.read().is(200).has("late").header("connection"), Some("close"));
    drop(waiting);
    assert!(north.process.as_mut().unwrap().0.wait().unwrap().success());
}

#[test]
fn a_drain_has_a_deadline() {
    let (mut north, _, mock) = with_mock_partner("", "upstream_timeout = '1h'\ndrain_timeout = '200ms'");
    mock.script(|_| Action::Hang);
    let mut waiting = north.user("ana").connect();
    waiting.write(north.user("ana").head("GET", &by_id(EMS)) + "\r\n").unwrap();
    eventually("the request is at the partner", || mock.seen().len() == 1);
    north.signal(Signal::TERM);
    assert!(north.process.as_mut().unwrap().0.wait().unwrap().success());
    assert!(north.log().contains("drain_timeout has passed"));
}

#[test]
fn any_share_that_we_support_takes_one_round_trip() {
    use rustls::crypto::aws_lc_rs::kx_group::{SECP256R1, SECP384R1, X25519, X25519MLKEM768};
    let north = Provider::new("north").started();
    for first in [X25519, SECP256R1, SECP384R1, X25519MLKEM768] {
        let others =
            [SECP384R1, X25519MLKEM768, SECP256R1].into_iter().filter(|other| other.name() != first.name());
        let config = north.ca.client_with_groups([first].into_iter().chain(others).collect());
        assert_eq!(handshake(north.port, &config.into()), rustls::HandshakeKind::Full, "{first:?}");
    }
}

#[test]
fn a_session_outlasts_a_crowd_and_a_reload_but_not_our_certificate_or_its_peers_trust() {
    use rustls::HandshakeKind::{Full, Resumed};
    let [mut north, south] = federation(["north", "south"]);
    let (fire, visitor) = (north.create("fire", &[BO], ""), north.visitor(&south, "bo"));
    let (session, port) = (visitor.tls.clone().unwrap(), north.port);
    assert_eq!(handshake(port, &session), Full);
    (0..300).for_each(|_| _ = handshake(port, &north.ca.client(None).into()));
    north.reload(|north| north.signal(rustix::process::Signal::HUP));
    assert_eq!(handshake(port, &session), Resumed);
    visitor.get(&fire).is(200);
    north.reload(|north| north.write("routes/south.crt", south.ca.pem() + &south.ca.revoke(&south.cert)));
    visitor.get(&fire).is(403);
    assert_eq!(handshake(port, &session), Resumed);
    let renewed = north.ca.issue("gms.north.example");
    north.write("new.pem", renewed.pem + &renewed.key);
    north.reload(|north| _ = north.set("[tls]", "cert = 'new.pem'"));
    assert_eq!(handshake(port, &session), Full);
}

#[test]
fn a_hello_that_is_refused_gets_an_alert_and_is_closed_without_waiting() {
    let mut north = Provider::new("north");
    north.set("[limits]", "handshake_timeout = '10m'").start();
    for first in
        [&b"GET / HTTP/1.1\r\n\r\n"[..], b"\x16\x03\x01\xff\xff", b"\x16\x03\x01\x00\x05\x01\x00\x00\x01\x03"]
    {
        let (mut connection, mut answer) = (Client::plain(north.port, "").connect(), Vec::new());
        connection.write(first).unwrap();
        std::io::Read::read_to_end(&mut connection.stream, &mut answer).unwrap();
        assert_eq!(answer.first(), Some(&21), "{first:?}");
    }
}
