//! Where responses and notifications go.

use std::net::{TcpListener, UdpSocket};

use super::{list_of, notified_at, notifier};
use crate::support::*;

/// Subscribes with a request in which `old` is replaced.
fn subscribe_as(north: &Provider, phone: &mut Phone, old: &str, new: &str) -> Message {
    let request = phone.compose("SUBSCRIBE", (MULTIPART, &list_of(north, &[&by_id(FIRE)])));
    assert!(request.contains(old));
    phone.exchange(&request.replacen(old, new, 1)).is(200)
}

#[test]
fn a_notify_goes_to_the_first_route_and_not_to_a_proxy_that_left_none() {
    let (north, _) = notifier("", "");
    let edge = TcpListener::bind("127.0.0.1:0").unwrap();
    let route = format!("<sip:{};transport=tcp;lr>", edge.local_addr().unwrap());
    let below = "Via: SIP/2.0/TCP 192.0.2.1;branch=z9hG4bK1\r\nMax-Forwards";
    let mut proxy = Phone::tcp(&north).with("Record-Route", &route);
    assert_eq!(subscribe_as(&north, &mut proxy, "Max-Forwards", below).all("via").len(), 2);
    assert_eq!(notified_at(&edge).all("route"), [&route]);

    // A proxy that is the first route gets it on its own connection.
    let mut routing = Phone::tcp(&north).with("Record-Route", "<sip:127.0.0.1:9;transport=tcp;lr>");
    subscribe_as(&north, &mut routing, "Max-Forwards", below);
    routing.notified().has(FIRE);
}

#[test]
fn a_strict_route_is_the_request_uri_and_without_a_route_the_outbound_proxy_is_next() {
    let outbound = TcpListener::bind("127.0.0.1:0").unwrap();
    let hop = format!("sip:{};transport=tcp", outbound.local_addr().unwrap());
    let (north, _) = notifier(&format!("outbound = '{hop}'"), "");
    let mut behind = Phone::tcp(&north).with("Contact", "<sip:ana@phone.invalid>");
    subscribe_as(
        &north,
        &mut behind,
        "Max-Forwards",
        "Via: SIP/2.0/UDP phone.invalid;branch=z9hG4bK1\r\nMax-Forwards",
    );
    assert_eq!(notified_at(&outbound).target(), "sip:ana@phone.invalid");

    let strict = TcpListener::bind("127.0.0.1:0").unwrap();
    let route = format!("sip:{};transport=tcp", strict.local_addr().unwrap());
    let mut phone = Phone::udp(&north)
        .with("Contact", "<sip:ana@phone.invalid>")
        .with("Record-Route", &format!("<{route}>"));
    phone.subscribe(&north.token("cy"), &[]).is(200);
    let notification = notified_at(&strict);
    assert_eq!(
        (notification.target(), notification.all("route")),
        (&*route, vec!["<sip:ana@phone.invalid>"])
    );
}

#[test]
fn over_udp_a_notify_goes_the_way_that_the_subscribe_came() {
    let (mut north, _) = notifier("", "");
    let second = north.port + 5;
    north.replace("[sip]", "'tcp:", &format!("'udp:127.0.0.1:{second}', 'tcp:")).start();
    let mut phone = Phone::udp(&north);
    phone.turn_to(second).subscribe(&north.token("cy"), &[]).is(200);
    assert!(phone.notified().header("contact").unwrap().contains(&second.to_string()));

    let mut natted = Phone::udp(&north).with("Contact", "<sip:ana@127.0.0.77:5060>");
    let (port, accepted) = (natted.port, format!(";received=127.0.0.1;rport={}", natted.port));
    let response =
        subscribe_as(&north, natted.turn_to(second), &format!("127.0.0.1:{port};"), "127.0.0.77;rport;");
    assert!(response.header("via").unwrap().ends_with(&accepted), "{response:#?}");
    natted.notified().has(FIRE);
}

#[test]
fn without_rport_a_response_goes_to_the_port_in_via() {
    let (north, _) = notifier("", "");
    let (mut sender, mut receiver) = (Phone::udp(&north), Phone::udp(&north));
    sender.write(receiver.compose("OPTIONS", ("", "")));
    receiver.read().is(200);
    sender.write(receiver.compose("OPTIONS", ("", "")).replace("CSeq: 2", "CSeq: two"));
    assert!(receiver.read().is(400).header("to").unwrap().contains(";tag="));
}

#[test]
fn a_target_goes_back_as_it_came() {
    let (north, _) = notifier("", "");
    for user in ["ana%40north.example", "+1;phone-context=x?y", "A%2fb:pw"] {
        let phone = Phone::udp(&north);
        let target = format!("SIP:{user}@127.000.0.1:{};Ob;x=%5B;transport=UDP", phone.port);
        let mut phone =
            phone.with("Contact", &format!("\"A, <b>\" <{target}?Subject=x>;+sip.instance=\"<urn:a>\""));
        phone.subscribe(&north.token("cy"), &[]).is(200);
        assert_eq!(phone.notified().target(), target);
    }
}

#[test]
fn ipv6_addresses_are_written_by_the_grammar() {
    let Ok(socket) = UdpSocket::bind("[::1]:0") else {
        return eprintln!("skipped: this machine has no IPv6");
    };
    let (mut north, fire) = notifier("", "");
    let (port, own) = (north.sip_port(), socket.local_addr().unwrap());
    north.replace("[sip]", "'tcp:", &format!("'udp:[::1]:{port}', 'tcp:")).start();
    let mut phone = Phone::udp(&north).with("Contact", &format!("<sip:ana@{own}>"));
    let request = phone.compose("SUBSCRIBE", (MULTIPART, &list_of(&north, &[&fire])));
    socket
        .send_to(
            request.replace(&format!("127.0.0.1:{};", phone.port), &format!("{own};rport;")).as_bytes(),
            ("::1", port),
        )
        .unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let [response, notification] = [(); 2].map(|()| {
        let mut buffer = [0; 4096];
        let length = socket.recv(&mut buffer).unwrap();
        Message::read(&mut &buffer[..length], true).unwrap()
    });
    assert!(response.is(200).header("via").unwrap().contains(";received=::1;"));
    assert!(notification.has(FIRE).header("via").unwrap().starts_with(&format!("SIP/2.0/UDP [::1]:{port};")));
}

#[test]
fn what_was_asked_over_tls_is_not_sent_in_the_clear_to_a_route() {
    let (north, fire) = notifier("", "");
    let mut proxy =
        Phone::tls(&north, None).with("Record-Route", &format!("<sip:127.0.0.1:{};lr>", free_ports()));
    proxy.subscribe(&north.token("cy"), &[&fire]).is(200);
    proxy.notified().has(FIRE);
}
