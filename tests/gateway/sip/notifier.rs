//! The notifier as a SIP server: dialogs, transports, credentials and limits.

use std::io::{BufReader, Write};
use std::net::TcpListener;

use serde_json::json;

use super::{edit, notifier};
use crate::support::*;

#[test]
fn a_subscription_is_made_refreshed_and_ended_on_every_transport() {
    let (north, fire) = notifier("notify_interval = '50ms'", "");
    let flood = north.create("flood", &[CY], "");
    for phone in [Phone::udp(&north), Phone::tcp(&north), Phone::tls(&north, None)] {
        let mut phone = phone.with("Expires", "4294967295").with("Event", "xcap-diff;id=7");
        assert_eq!(phone.subscribe(&north.token("cy"), &[&fire]).is(200).header("expires"), Some("3600"));
        assert_eq!(
            has_state(phone.notified(), "active;expires=3").has(FIRE).header("event"),
            Some("xcap-diff;id=7")
        );
        phone.notified_of(&new_etag(&edit(&north, "New")));

        phone.refresh(None).is(200);
        phone.notified().has(FIRE).lacks("previous-etag");
        phone.refresh(Some(&[&flood])).is(200);
        phone.notified().has(FLOOD).lacks(FIRE);
        phone.subscribe(&north.token("ana"), &[&fire]).is(403);
        phone.sequence -= 2;
        phone.refresh(None).is(500);
        phone.sequence += 5;

        phone.set("Expires", "0").refresh(None).is(200);
        has_state(phone.notified(), "terminated").has(FLOOD);
        phone.refresh(None).is(481);
    }
}

#[test]
fn a_fetch_gets_the_state_once_and_a_subscription_expires() {
    let (north, fire) = notifier("", "");
    let mut fetch = Phone::udp(&north).with("Expires", "0");
    fetch
        .subscribe_with(&format!("<mcptt-access-token>{}</mcptt-access-token>", north.token("cy")), &[&fire])
        .is(200);
    has_state(fetch.notified(), "terminated;reason=timeout").has(FIRE);

    let mut brief = Phone::udp(&north).with("Expires", "2");
    brief.subscribe(&north.token("cy"), &[]).is(200);
    has_state(brief.notified(), "active");
    has_state(brief.notified(), "terminated;reason=timeout");
    brief.refresh(None).is(481);
}

#[test]
fn changes_within_the_interval_are_merged_and_every_patch_arrives() {
    let (mut north, fire) = notifier("notify_interval = '1h'", "");
    let mut phone = Phone::tcp(&north).with("Event", "xcap-diff;diff-processing=aggregate");
    phone.subscribe(&north.token("ana"), &[&fire]).is(200);
    phone.notified();
    for name in ["One", "Two"] {
        edit(&north, name);
    }
    // Had either been sent, it would be read here in place of the answer to the refresh.
    north.reload(|north| {
        north.with_sip("notify_interval = '50ms'");
    });
    phone.refresh(None).is(200);
    let unanswered = phone.read().lacks("previous-etag");
    let etags = ["Three", "Four", "Five"].map(|name| new_etag(&edit(&north, name)));
    phone.write(sip_response(&unanswered, 200));
    let merged = phone.notified().body;
    assert!(
        etags.iter().all(|etag| merged.contains(etag)) && merged.matches("<replace").count() == 3,
        "{merged}"
    );
}

#[test]
fn a_reload_loses_no_patch_that_is_waiting() {
    let (mut north, fire) = notifier("notify_interval = '50ms'", "");
    let mut phone = Phone::tcp(&north).with("Event", "xcap-diff;diff-processing=aggregate");
    phone.subscribe(&north.token("ana"), &[&fire]).is(200);
    let unanswered = phone.read();
    let etags = ["One", "Two", "Three"].map(|name| new_etag(&edit(&north, name)));
    // The reload makes it a server, which no token may name. Its end shows that subscriptions have heard of that.
    let mut witness = Phone::tcp(&north);
    witness.subscribe(&north.token("cy"), &[&fire]).is(200);
    witness.notified();
    north.reload(|north| _ = north.replace("[policy]", "sip:mcptt@north.example", CY));
    has_state(witness.notified(), "terminated");
    phone.write(sip_response(&unanswered, 200));
    let merged = phone.notified().body;
    assert!(etags.iter().all(|etag| merged.contains(etag)), "{merged}");
}

#[test]
fn retransmissions_are_absorbed_and_made_and_a_failed_notify_ends_the_subscription() {
    let (north, fire) = notifier("", "subscriptions_per_user = 1");
    let mut phone = Phone::udp(&north);
    let request =
        phone.compose("SUBSCRIBE", (MULTIPART, &multipart(&token_info(&north.token("cy")), &[&fire])));
    let accepted = phone.exchange(&request).is(200);
    let (first, again) = (phone.read(), phone.read());
    assert_eq!(phone.exchange(&request).headers, accepted.headers);
    assert_eq!((first.method(), &first.headers), ("NOTIFY", &again.headers));
    Phone::udp(&north).subscribe(&north.token("cy"), &[]).is(403);
    phone.write(sip_response(&first, 481));
    eventually("its place is free", || Phone::udp(&north).subscribe(&north.token("cy"), &[]).status() == 200);
}

#[test]
fn a_notify_follows_record_route_and_goes_by_tcp_when_it_is_large() {
    let (north, fire) = notifier("notify_interval = '50ms'", "");
    let (port, name) = (free_ports(), node(&fire, "display-name"));
    let (listener, mut proxy) =
        (TcpListener::bind(("127.0.0.1", port)).unwrap(), Phone::udp_on(&north, port));
    let routes = [format!("<sip:127.0.0.1:{port};lr>"), "<sip:edge.invalid;lr;x=1>".into()];
    let mut phone = Phone::udp(&north).with("Record-Route", &routes.join(", "));
    assert_eq!(phone.subscribe(&north.token("cy"), &[&name]).is(200).all("record-route"), routes);
    let notification = proxy.notified();
    assert_eq!(notification.all("route"), routes);
    assert!(notification.target().starts_with(&format!("sip:phone@127.0.0.1:{}", phone.port)));

    edit(&north, &"x".repeat(2000));
    let mut stream = BufReader::new(listener.accept().unwrap().0);
    let large = Message::read(&mut stream, true).unwrap().has(&"x".repeat(2000));
    assert!(large.header("via").unwrap().starts_with("SIP/2.0/TCP"));
    stream.get_mut().write_all(sip_response(&large, 200).as_bytes()).unwrap();
    edit(&north, "Small");
    proxy.notified().has("Small");

    let mut udp_only = Phone::udp(&north);
    edit(&north, &"y".repeat(2000));
    udp_only.subscribe(&north.token("cy"), &[&name]).is(200);
    udp_only.notified().has(&"y".repeat(2000));
}

#[test]
fn requests_that_cannot_be_served_get_their_status() {
    let (north, fire) = notifier("", "subscription_entries = 2\nsip_message_bytes = 4000\nsubscriptions = 1");
    let token = north.token("cy");
    let phone = || Phone::udp(&north);
    assert_eq!(phone().send("OPTIONS", ("", "")).is(200).header("allow-events"), Some("xcap-diff"));
    assert_eq!(
        phone().with("Event", "presence").subscribe(&token, &[]).is(489).header("allow-events"),
        Some("xcap-diff")
    );
    for method in ["INVITE", "MESSAGE", "REGISTER"] {
        assert!(phone().send(method, ("", "")).is(405).header("allow").is_some());
    }
    phone().send("NOTIFY", ("", "")).is(481);
    phone().with("Accept", "text/plain").subscribe(&token, &[]).is(406);
    phone().with("Require", "magic").subscribe(&token, &[]).is(420);
    phone().with("Expires", "soon").subscribe(&token, &[]).is(400);
    phone().with("Contact", "*").subscribe(&token, &[]).is(400);
    phone().send("SUBSCRIBE", ("text/plain", "hello")).is(415);
    phone().subscribe(&token, &[&node(&fire, "namespace::*")]).is(400);
    phone().subscribe(&token, &[fire.as_str(); 3]).is(413);
    let mut elsewhere = phone();
    elsewhere.target = north.id("other");
    elsewhere.subscribe(&token, &[]).is(404);
    for mut phone in [phone(), Phone::tcp(&north)] {
        phone.subscribe(&token, &[&"x".repeat(4000)]).is(513);
    }
    let encrypted = "<mcptt-access-token type='Encrypted'><EncryptedData xmlns='http://www.w3.org/2001/04/xmlenc#'/></mcptt-access-token>";
    assert!(
        phone().subscribe_with(encrypted, &[]).is(403).header("warning").unwrap().contains("identity hiding")
    );

    let mut only = phone();
    only.subscribe(
        &token,
        &[
            &format!("org.3gpp.MCPTT-GKTP/global/byGroupID/{FIRE}/~~/a/GKTPs"),
            &by_id("sip:g@nowhere.example"),
        ],
    )
    .is(200);
    has_state(only.notified(), "active").lacks("sel=");
    assert!(phone().subscribe(&north.token("ana"), &[]).is(503).header("retry-after").is_some());
}

#[test]
fn an_unauthenticated_request_gets_its_refusal_and_nothing_else() {
    let (north, fire) = notifier("", "");
    let mut phone = Phone::udp(&north).with("P-Asserted-Identity", "<sip:mcptt@north.example>");
    phone.refresh(Some(&[&fire])).is(403);
    for changes in
        [json!({"exp": 1}), json!({"scope": "other"}), json!({"mcptt_id": "sip:mcptt@north.example"})]
    {
        phone.subscribe(&north.signer.token(CY, &changes), &[&fire]).is(403);
    }
    phone.subscribe(&north.token("cy"), &[]).is(200);
    phone.notified().lacks(FIRE);
}

#[test]
fn an_assertion_counts_from_the_core_or_from_a_peer_within_its_rights() {
    let (mut north, fire) = notifier("", "");
    let (own, stranger) =
        (north.ca.issue("mcptt.north.example"), Ca::new("north").issue("mcptt.north.example"));
    let asserting =
        |phone: Phone, identity: &str| phone.with("P-Asserted-Identity", identity).refresh(Some(&[&fire]));
    let server = "\"MC, server\" <sip:mcptt@north.example>, <tel:+1>";
    asserting(Phone::tls(&north, Some(&own)), server).is(200);
    asserting(Phone::tls(&north, Some(&own)), BO).is(403);
    asserting(Phone::tls(&north, Some(&stranger)), server).is(403);

    north.reload(|north| {
        north.with_sip("trusted_addresses = ['127.0.0.0/8']");
    });
    for refused in [
        "\"<sip:mcptt@north.example>\" <sip:x@north.example>",
        "<sip:x@north.example>, <sip:mcptt@north.example>",
    ] {
        asserting(Phone::udp(&north), refused).is(403);
    }
    let mut core = Phone::udp(&north).with("P-Asserted-Identity", server);
    core.refresh(Some(&[&fire])).is(200);
    core.notified().has(FIRE);
    north.reload(|north| {
        north.with_sip("trusted_addresses = ['127.0.0.2']");
    });
    has_state(core.notified(), "terminated;reason=rejected").lacks(FIRE);
}

#[test]
fn a_subscription_ends_with_its_token_or_its_key_or_the_gateway() {
    let (mut north, fire) = notifier("", "");
    let subscribed = |north: &Provider, token: &str| {
        let mut phone = Phone::tcp(north);
        phone.subscribe(token, &[&fire]).is(200);
        has_state(phone.notified(), "active");
        phone
    };
    let brief = north.signer.token(CY, &json!({"exp": now() - 26}));
    let (mut renewing, mut expiring) = (subscribed(&north, &brief), subscribed(&north, &brief));
    renewing.subscribe(&north.token("cy"), &[&fire]).is(200);
    renewing.notified();
    has_state(expiring.notified(), "terminated;reason=deactivated").lacks(FIRE);
    renewing.refresh(None).is(200);
    renewing.notified();

    north.signer = Signer::new(jsonwebtoken::Algorithm::ES256).into();
    north.write("idms.pem", north.signer.pem());
    has_state(renewing.notified(), "terminated");

    let mut last = subscribed(&north, &north.token("cy"));
    north.signal(rustix::process::Signal::TERM);
    let farewell = has_state(last.notified(), "terminated;reason=probation;retry-after=");
    let seconds = farewell.header("subscription-state").unwrap().rsplit('=').next().unwrap();
    assert!((15..=30).contains(&seconds.parse().unwrap()), "{seconds}");
    assert!(north.process.as_mut().unwrap().0.wait().unwrap().success());
}

#[test]
fn malformed_messages_never_stop_the_server() {
    let (north, fire) = notifier("", "header_timeout = '200ms'");
    let (mut random, mut noise) = (fastrand::Rng::with_seed(3261), Phone::udp(&north));
    for round in 0..1500 {
        // With a bad token, so that no mutation of the Contact is ever sent a notification.
        let mut bytes =
            noise.compose("SUBSCRIBE", (MULTIPART, &multipart(&token_info("bad"), &[&fire]))).into_bytes();
        for _ in 0..random.usize(1..6) {
            let at = random.usize(..bytes.len());
            bytes.splice(
                at..(at + random.usize(..8)).min(bytes.len()),
                random
                    .choice(["", "\r\n", "\"", "<", ";", ":", "é", "\0", "99999999999999999999"])
                    .unwrap()
                    .bytes(),
            );
        }
        noise.write(&bytes);
        if round % 25 == 0 {
            Phone::tcp(&north).write(&bytes);
            Phone::udp(&north).send("OPTIONS", ("", "")).is(200);
        }
    }
    let mut unfinished = Client::plain(north.sip_port(), "").connect();
    unfinished.write("SUBSCRIBE sip:a@b SIP/2.0\r\nContent-Length: 10\r\n\r\n1").unwrap();
    assert!(unfinished.gets_closed());
    Phone::tcp(&north).subscribe(&north.token("cy"), &[&fire]).is(200);
}

#[test]
fn a_refresh_of_an_asserted_subscription_must_come_from_where_assertions_count() {
    let (north, fire) = notifier("", "");
    let mut server = Phone::tls(&north, Some(&north.ca.issue("mcptt.north.example")))
        .with("P-Asserted-Identity", &north.id("mcptt"));
    server.refresh(Some(&[])).is(200);
    let mut onlooker = Phone::udp(&north).with("P-Asserted-Identity", &north.id("mcptt"));
    (onlooker.call_id, onlooker.to_tag, onlooker.sequence) =
        (server.call_id.clone(), server.to_tag.clone(), 1);
    onlooker.refresh(Some(&[&fire])).is(403);
}
