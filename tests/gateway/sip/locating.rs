//! Servers are found by DNS (RFC 3263), and the next is tried when one fails.

use std::net::{TcpListener, UdpSocket};

use super::{notified_at, notifier};
use crate::support::*;

const A: u16 = 1;
const SRV: u16 = 33;
const NAPTR: u16 = 35;

fn encoded(name: &str) -> Vec<u8> {
    let labels = name.split('.').chain([""]);
    labels.flat_map(|label| [&[u8::try_from(label.len()).unwrap()], label.as_bytes()].concat()).collect()
}

fn server(priority: u16, port: u16) -> Vec<u8> {
    [[priority, 0, port].map(u16::to_be_bytes).concat(), encoded("host.sip.example")].concat()
}

/// The key that names a name server with these records, and an address for the host of [`server`].
fn name_server(mut records: Vec<(&'static str, u16, Vec<u8>)>) -> String {
    records.push(("host.sip.example", A, vec![127, 0, 0, 1]));
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let key = format!("name_servers = ['{}']", socket.local_addr().unwrap());
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    std::thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((_, client)) = socket.recv_from(&mut query) {
            let end = 13 + query[12..].iter().position(|byte| *byte == 0).unwrap();
            let is_asked = |(name, kind, _): &&(&str, u16, Vec<u8>)| {
                query[12..end].eq_ignore_ascii_case(&encoded(name))
                    && query[end..end + 2] == kind.to_be_bytes()
            };
            let count = u8::try_from(records.iter().filter(is_asked).count()).unwrap();
            let mut answer =
                [&query[..2], &[0x85, 0x80, 0, 1, 0, count, 0, 0, 0, 0], &query[12..end + 4]].concat();
            for (_, kind, data) in records.iter().filter(is_asked) {
                // The name of the question, the type, class IN, a minute to live, and the length.
                answer.extend(
                    [0xc00c, *kind, 1, 0, 60, data.len().try_into().unwrap()].map(u16::to_be_bytes).concat(),
                );
                answer.extend(data);
            }
            socket.send_to(&answer, client).unwrap();
        }
    });
    key
}

#[test]
fn a_partner_is_reached_at_the_first_of_its_servers_that_works_under_the_name_in_its_file() {
    let [mut north, mut south] = ["north", "south"].map(Provider::new);
    let servers = [server(20, south.sip_port() + 1), server(10, free_ports())];
    let key = name_server(servers.map(|data| ("_sips._tcp.gms.south.example", SRV, data)).into());
    north.route(&south, "sip = 'sips:gms.south.example'");
    south.route(&north, "");
    let ems = south.with_sip("").start().create("ems", &[CY], "");
    let mut phone = Phone::tcp(north.with_sip(&format!("notify_interval = '50ms'\n{key}")).start());
    phone.subscribe(&north.token("cy"), &[&ems]).is(200);
    phone.notified_of(EMS);
    let probed = north.run(&["probe", "south"]);
    assert!(
        probed.code == Some(1) && probed.out.contains(&format!("connected to port {}", south.sip_port() + 1)),
        "{probed:?}"
    );
}

#[test]
fn a_notify_passes_over_servers_that_are_busy_or_silent() {
    let ports = free_ports();
    let key =
        name_server((0..3).map(|rank| ("_sip._udp.core.example", SRV, server(rank, ports + rank))).collect());
    let (north, fire) = notifier(&format!("notify_interval = '50ms'\n{key}"), "");
    let [mut busy, mut silent, mut working] = [0, 1, 2].map(|rank| Phone::udp_on(&north, ports + rank));
    Phone::udp(&north)
        .with("Record-Route", "<sip:core.example;lr>")
        .subscribe(&north.token("cy"), &[&fire])
        .is(200);
    let attempts = [busy.answers(503, ""), silent.read(), working.notified().has(FIRE)];
    assert!(attempts.iter().all(|attempt| sequence_of(attempt) == 1));
    assert_ne!(attempts[0].header("via"), attempts[2].header("via"));
    working.notified_of(&north.touch(&fire));
    assert_eq!(north.status()["failed_notifications"], 0);
}

#[test]
fn a_naptr_record_chooses_the_transport() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let pointer = [&[0, 10, 0, 10][..], b"\x01s\x07SIP+D2T\x00", &encoded("streams.core.example")].concat();
    let key = name_server(vec![
        ("core.example", NAPTR, pointer),
        ("streams.core.example", SRV, server(0, listener.local_addr().unwrap().port())),
        ("_sip._udp.core.example", SRV, server(0, free_ports())),
    ]);
    let (north, fire) = notifier(&key, "");
    Phone::udp(&north)
        .with("Record-Route", "<sip:core.example;lr>")
        .subscribe(&north.token("cy"), &[&fire])
        .is(200);
    notified_at(&listener).has(FIRE);
}

#[test]
fn the_server_that_a_subscribe_came_from_is_tried_first_and_is_not_the_only_one() {
    let ports = free_ports();
    let key =
        name_server((0..2).map(|rank| ("_sip._udp.core.example", SRV, server(rank, ports + rank))).collect());
    let (north, fire) = notifier(&format!("notify_interval = '50ms'\n{key}"), "");
    let [mut other, mut sender] =
        [0, 1].map(|rank| Phone::udp_on(&north, ports + rank).with("Record-Route", "<sip:core.example;lr>"));
    let request = sender.compose("SUBSCRIBE", (MULTIPART, &super::list_of(&north, &[&fire])));
    sender
        .exchange(&request.replacen(&format!("127.0.0.1:{};", sender.port), "core.example;rport;", 1))
        .is(200);
    sender.answers(503, "");
    other.notified().has(FIRE);
}
