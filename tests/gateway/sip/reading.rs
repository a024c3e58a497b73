//! Every legal spelling of a request is read, and one that is not legal costs only itself.

use std::io::Read;

use base64::Engine;

use super::{list_of, notifier};
use crate::support::*;

#[test]
fn headers_are_read_in_any_legal_form() {
    let (north, fire) = notifier("", "");
    for (old, new) in [
        (">;tag=phone", "> ; TAG = phone"),
        ("From: <", "f\t:\r\n \"A;tag=x\\\"\"\r\n\t<"),
        ("Via: SIP/2.0/TCP 127.0.0.1:9;", "v: SIP / 2.0 / tcp  127.0.0.1 : 9 ; "),
        ("Call-ID", "I"),
        ("CSeq: 1 ", "cseq : 0001\t"),
        ("Event: xcap-diff", "o: xcap-diff ; x = 1"),
        ("Content-Type: multipart/mixed", "c: Multipart/Related"),
        ("Content-Length", "X-Empty:\r\nl"),
    ] {
        let mut phone = Phone::tcp(&north);
        let request = phone.compose("SUBSCRIBE", (MULTIPART, &list_of(&north, &[&fire])));
        assert!(request.contains(old));
        phone.exchange(&request.replacen(old, new, 1)).is(200);
        phone.notified().has(FIRE);
        phone.refresh(None).is(200);
    }
}

#[test]
fn on_a_shared_connection_an_odd_request_is_answered_and_costs_nobody_else() {
    let (north, fire) = notifier("notify_interval = '50ms'", "sip_message_bytes = 20000");
    let mut core = Phone::tcp(&north);
    core.subscribe(&north.token("cy"), &[&fire]).is(200);
    let (in_flight, long) = (core.read(), format!("X: {}\r\nMax-Forwards", "x".repeat(17_000)));
    for (old, new, status) in [
        ("Max-Forwards", "No colon\r\nMax-Forwards", 400),
        ("Max-Forwards", "X: a\nY: b\r\nMax-Forwards", 400),
        ("Max-Forwards", "X: a\0b\rc\r\nMax-Forwards", 200),
        ("Max-Forwards", "P-Asserted-Identity\u{a0}: <sip:a@b>\r\nMax-Forwards", 400),
        ("Max-Forwards", "P-Asserted-Identity\x0b: <sip:a@b>\r\nMax-Forwards", 400),
        ("Max-Forwards", &long, 513),
        ("Call-ID", "Call-Me", 400),
        (" OPTIONS\r\n", " INVITE\r\n", 400),
        (" SIP/2.0\r\n", " SIP/3.0\r\n", 505),
        ("OPTIONS ", "OPTIONS a ", 400),
        ("Length: 0\r\n\r\n", &format!("Length: 30000\r\n\r\n{}", "x".repeat(30_000)), 513),
    ] {
        let request = Phone::tcp(&north).compose("OPTIONS", ("", "")).replacen(old, new, 1);
        assert!(core.exchange(&request).is(status).header("to").unwrap().contains(";tag="));
    }
    core.write("SIP/2.0 odd\r\nContent-Length: 2\r\n\r\nxx\r\n");
    core.write(sip_response(&in_flight, 200));
    core.notified_of(&north.touch(&fire));
    assert_eq!(north.status()["failed_notifications"], 0);
}

#[test]
fn a_name_in_latin_1_is_served_and_comes_back_byte_for_byte() {
    let (north, fire) = notifier("", "");
    let request = Phone::tcp(&north).compose("SUBSCRIBE", (MULTIPART, &list_of(&north, &[&fire])));
    let (before, after) = request.split_once("From: ").unwrap();
    let mut connection = Client::plain(north.sip_port(), "").connect();
    connection.write([before.as_bytes(), b"From: \"J\xf6rg\" ", after.as_bytes()].concat()).unwrap();
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.extend((&mut connection.stream).bytes().next().unwrap());
    }
    assert!(
        head.starts_with(b"SIP/2.0 200") && head.windows(12).any(|window| window == b"From: \"J\xf6rg\"")
    );
    connection.read().has(FIRE);
}

#[test]
fn a_request_hidden_where_proxies_disagree_on_the_end_of_a_message_is_never_served() {
    let (north, fire) = notifier("trusted_addresses = ['127.0.0.1']", "");
    let hidden = Phone::tcp(&north)
        .with("P-Asserted-Identity", &north.id("mcptt"))
        .compose("SUBSCRIBE", (RESOURCE_LISTS, &resource_list(&[&fire])));
    for ending in [
        "X: a\n\nContent-Length: 0",
        "X: a\nContent-Length: 0",
        "Content-Length: 0\r\nl: 900",
        "Content-Length: -1",
        "Content-Length\u{a0}: 0",
    ] {
        let mut connection = Client::plain(north.sip_port(), "").connect();
        connection
            .raw(
                Phone::tcp(&north).compose("OPTIONS", ("", "")).replace("Content-Length: 0", ending)
                    + &hidden,
            )
            .is(400);
        assert!(Message::read(&mut connection.stream, true).is_err());
    }
}

#[test]
fn a_tel_uri_alone_is_the_asserted_identity() {
    let (mut north, _) = notifier("trusted_addresses = ['127.0.0.1']", "");
    let boats = north.replace("[[issuer]]", "users = [", "users = ['tel:+4712345', ").start().create(
        "boats",
        &["tel:+4712345"],
        "",
    );
    let asserting =
        |identity: &str| Phone::udp(&north).with("P-Asserted-Identity", identity).refresh(Some(&[&boats]));
    asserting("<tel:+4712345>").is(200);
    asserting("tel:+47-123-45").is(200);
    asserting("<tel:+4712345>, <tel:+4799999>").is(403);
    asserting("<tel:+4712345>, <sip:x@north.example>").is(403);
}

#[test]
fn legal_mime_is_read_and_an_encoding_that_we_do_not_take_is_415() {
    let (north, fire) = notifier("", "");
    let (plain, list) = (list_of(&north, &[&fire]), resource_list(&[&fire]));
    let with_list =
        |part: &str| plain.replace(&format!("content-type: {RESOURCE_LISTS}\r\n\r\n{list}"), part);
    let encoded = |encoding: &str, content: &str| {
        with_list(&format!(
            "Content-Type:\r\n {RESOURCE_LISTS}\r\nContent-Transfer-Encoding: {encoding}\r\n\r\n{content}"
        ))
    };
    let nested = format!(
        "Content-Type: multipart/alternative; boundary=\"in;ner\"\r\n\r\n--in;ner\r\n\r\ntext\r\n--in;ner \r\nContent-Type: {RESOURCE_LISTS}\r\n\r\n{list}\r\n--in;ner--"
    );
    let base64 = base64::engine::general_purpose::STANDARD.encode(&list);
    for body in [
        with_list(&nested),
        encoded("BASE64", &base64),
        encoded("quoted-printable", &list.replace('=', "=3D=\r\n")),
        plain.replace("\r\n", "\n"),
    ] {
        let mut phone = Phone::tcp(&north);
        phone.send("SUBSCRIBE", (MULTIPART, &body)).is(200);
        phone.notified().has(FIRE);
    }
    let subscribing = |body: &str| Phone::tcp(&north).send("SUBSCRIBE", (MULTIPART, body));
    subscribing(&encoded("x-uuencode", &list)).is(415);
    subscribing(&with_list(&format!("Content-Type: application/xml\r\n\r\n{list}"))).is(415);
    subscribing(&plain.replace("--part--", "")).is(400);
    subscribing(&with_list(&format!("Content-Type: x/y{}\r\n\r\n", ";a*0*=\r\n ".repeat(100)))).is(400);
    let zipped = Phone::tcp(&north).with("Content-Encoding", "gzip").send("SUBSCRIBE", (MULTIPART, &plain));
    assert_eq!(zipped.is(415).header("accept-encoding"), Some("identity"));
}
