//! Kept subscriptions among several nodes on PostgreSQL.

use std::collections::{BTreeMap, BTreeSet};
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::*;

fn nodes<const N: usize>(first: &Provider) -> [Provider; N] {
    [(); N].map(|()| {
        let mut node = first.sibling();
        node.with_sip("notify_interval = '50ms'\nkeep_subscriptions = true").with_admin().start();
        node
    })
}

fn count(node: &Provider) -> u64 {
    node.status()["subscriptions"].as_u64().unwrap()
}

/// A proxy that all NOTIFYs go to, whichever node sends them.
struct Core {
    socket: UdpSocket,
    /// For each Call-ID, the last `CSeq`, the node's port and the body.
    last: BTreeMap<String, (u32, u16, String)>,
    /// A node that was frozen before it read our answer sends the same bytes again. A retransmission
    /// is answered and goes no further (RFC 3261 section 17.2.2).
    answered: BTreeSet<Vec<u8>>,
}

impl Core {
    fn new() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { socket, last: BTreeMap::new(), answered: BTreeSet::new() }
    }

    fn subscribe(&self, node: &Provider, path: &str) -> Phone {
        let route = format!("<sip:{};lr>", self.socket.local_addr().unwrap());
        let mut phone = Phone::udp(node).with("Record-Route", &route);
        phone.subscribe(&node.token("cy"), &[path]).is(200);
        phone
    }

    /// Acknowledges until so many dialogs have been told `text`, each in rising order and by one node at a time.
    fn hears(&mut self, dialogs: usize, text: &str) {
        let mut buffer = vec![0; 1 << 16];
        while self.last.values().filter(|(.., body)| body.contains(text)).count() < dialogs {
            let (length, node) = self.socket.recv_from(&mut buffer).unwrap();
            let notification = has_state(Message::read(&mut &buffer[..length], true).unwrap(), "active");
            self.socket.send_to(sip_response(&notification, 200).as_bytes(), node).unwrap();
            if !self.answered.insert(buffer[..length].to_vec()) {
                continue;
            }
            let new = (sequence_of(&notification), node.port(), notification.body.clone());
            let old = self.last.insert(notification.header("call-id").unwrap().into(), new.clone());
            assert!(old.as_ref().is_none_or(|old| old.0 < new.0), "{old:?} came before {new:?}");
        }
    }
}

#[test]
fn any_node_takes_a_refresh_and_the_other_falls_silent() {
    let [first, second] = nodes(&Provider::new("north"));
    let (fire, mut core) = (first.create("fire", &[CY], ""), Core::new());
    let mut phone = core.subscribe(&first, &fire);
    core.hears(1, FIRE);
    for (taking, giving) in [(&second, &first), (&first, &second), (&second, &first)] {
        phone.turn_to(taking.sip_port()).refresh(None).is(200);
        core.hears(1, &giving.touch(&fire));
        assert_eq!(core.last[&phone.call_id].1, taking.sip_port());
    }
    eventually("one node has it", || (count(&first), count(&second)) == (0, 1));

    let own = std::mem::replace(&mut phone.call_id, "another".into());
    phone.turn_to(first.sip_port()).refresh(None).is(481);
    phone.call_id = own;
    phone.set("Expires", "0").refresh(None).is(200);
    eventually("no node has it", || count(&first) + count(&second) == 0);
    phone.turn_to(second.sip_port()).refresh(None).is(481);
}

#[test]
fn a_dead_nodes_subscriptions_go_to_exactly_one_other_each() {
    for signal in [Signal::TERM, Signal::STOP] {
        let [first, second, third] = nodes(&Provider::new("north"));
        let (fire, mut core) = (first.create("fire", &[CY], ""), Core::new());
        let _phones = [(); 40].map(|()| core.subscribe(&first, &fire));
        core.hears(40, FIRE);
        first.signal(signal);
        let stopped = Instant::now();
        core.hears(40, &second.touch(&fire));
        eventually("all are taken over", || count(&second) + count(&third) == 40);
        // The lease runs by the database's clock, whatever this machine is doing.
        assert!(signal == Signal::TERM || stopped.elapsed() > Duration::from_secs(10));
        if signal == Signal::STOP {
            first.signal(Signal::CONT);
            core.hears(40, &first.touch(&fire));
            eventually("the node that slept lets go", || count(&first) == 0);
            assert!(core.last.values().all(|(_, port, _)| *port != first.sip_port()));
        }
    }
}

#[test]
fn while_the_database_is_down_subscriptions_are_taken_and_afterwards_kept() {
    let (database, mut north) = (Postgres::start(), Provider::new("north"));
    let [mut node] = nodes(north.set("[store]", &database.store_named("north")));
    let (fire, mut core) = (node.create("fire", &[CY], ""), Core::new());
    database.crash();
    let _phone = core.subscribe(&node, &fire);
    node.awaits_log("subscriptions cannot be kept for now");
    database.resume();
    core.hears(1, FIRE);
    node.awaits_log("subscriptions are kept again");
    core.hears(1, &node.start().touch(&fire));
}

#[test]
fn a_write_to_a_fronted_group_through_one_node_is_notified_by_another() {
    let gms = StandIn::start();
    let mut nodes =
        nodes(&Provider::new("north")).map(|node| node.in_front_of(gms.clone(), &gms.mock.root()));
    let [first, second] = nodes.each_mut().map(|node| node.add("[upstream]", "poll_interval = '0s'").start());
    let (fire, mut core) = (first.create("fire", &[CY], ""), Core::new());
    let _phone = core.subscribe(first, &fire);
    core.hears(1, FIRE);
    let added =
        second.user("ana").put_element(&entry(&home(ANA, "fire"), BO), &format!("<entry uri='{BO}'/>"));
    core.hears(1, &new_etag(&added.is(201)));
}

#[test]
fn all_nodes_serve_the_same_key_and_a_message_is_used_once_among_them() {
    let mut first = Provider::new("north");
    let (kms, mut second) = (first.with_kms(""), first.sibling());
    let nodes = [&*first.start(), second.under(&kms, "").start()];
    let fire = nodes[0].create("fire", &[CY, BO], "");
    let mut members = nodes.map(|node| Member::subscribe(node, "cy", FIRE, [&kms; 2]));
    let old = members[0].key();
    assert_eq!(members[1].key(), old);
    nodes[1].user("ana").delete(&entry(&fire, BO)).is(200);
    assert_eq!(members[0].key_after(&old), members[1].key_after(&old));

    let body = body_of(&Hider::new(&kms, CY).subscription(&nodes[0].token("cy"), &[&fire]));
    assert_eq!(nodes.map(|node| Phone::udp(node).send("SUBSCRIBE", (MULTIPART, &body)).status()), [200, 403]);
}
