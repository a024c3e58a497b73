//! Subscriptions over SIP.

mod addressing;
mod back_ends;
mod calls;
mod delivery;
mod fronted;
mod locating;
mod login;
mod notifier;
mod order;
mod proxy;
mod reading;

use crate::support::*;

/// A provider with cy's group, and that group's path.
fn notifier(sip: &str, limits: &str) -> (Provider, String) {
    let mut north = Provider::new("north");
    let fire = north.with_sip(sip).set("[limits]", limits).with_admin().start().create("fire", &[CY], "");
    (north, fire)
}

fn edit(north: &Provider, name: &str) -> Message {
    north
        .user("ana")
        .put_element(&node(&by_id(FIRE), "display-name"), &format!("<display-name>{name}</display-name>"))
        .is(200)
}

/// The body of a SUBSCRIBE by cy.
fn list_of(north: &Provider, uris: &[&str]) -> String {
    multipart(&token_info(&north.token("cy")), uris)
}

/// The next message on the next connection to a listener, which is answered with 200.
fn notified_at(listener: &std::net::TcpListener) -> Message {
    listener.set_nonblocking(true).unwrap();
    let mut accepted = None;
    eventually("the gateway connects", || {
        accepted = listener.accept().ok();
        accepted.is_some()
    });
    let mut stream = accepted.unwrap().0;
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let notification = Message::read(&mut std::io::BufReader::new(&stream), true).unwrap();
    std::io::Write::write_all(&mut stream, sip_response(&notification, 200).as_bytes()).unwrap();
    notification
}
