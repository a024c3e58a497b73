//! The redirect server, against partners that are slow, silent or wrong, and over a lossy transport.

use std::net::{SocketAddr, UdpSocket};

use crate::support::*;

const POLICE: &str = "sip:police@south.example";
const YES: &str =
    "P-Asserted-Identity: <sip:mcptt@south.example>\r\nWarning: 399 south.example \"147 yes\"\r\n";

/// A call server of another vendor.
struct Partner(UdpSocket);

impl Partner {
    /// The next OPTIONS about a group, and where it came from.
    fn asked(&self, group: &str, call: &str) -> (Message, SocketAddr) {
        loop {
            let mut buffer = vec![0; 4096];
            let (length, source) = self.0.recv_from(&mut buffer).unwrap();
            let request = Message::read(&mut &buffer[..length], true).unwrap();
            if request.body.contains(group) && request.body.contains(call) {
                return (request, source);
            }
        }
    }

    fn answer(&self, (request, source): &(Message, SocketAddr), status: u16, headers: &str, info: &str) {
        let rest = format!(
            "{headers}Content-Type: application/vnd.3gpp.mcptt.info+xml\r\nContent-Length: {}\r\n\r\n{info}",
            info.len()
        );
        self.0
            .send_to(
                sip_response(request, status).replace("Content-Length: 0\r\n\r\n", &rest).as_bytes(),
                source,
            )
            .unwrap();
    }
}

/// North with a regroup of two groups of south's, and north's call server over UDP.
fn regrouped(limits: &str) -> (Provider, Partner, Phone) {
    let ([mut north, south], socket) =
        (["north", "south"].map(Provider::new), UdpSocket::bind("127.0.0.1:0").unwrap());
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    north.route(
        &south,
        &format!(
            "calls_psi = 'sip:ncf@south.example'\nsip = 'sip:{};transport=udp'",
            socket.local_addr().unwrap()
        ),
    );
    north.with_calls("trusted_addresses = ['127.0.0.1']").set("[limits]", limits).start().create(
        "fire",
        &[CY],
        &chat(),
    );
    let mut server = Phone::udp(&north).as_server(&north.id("mcptt"), &north.id("lookup"));
    server.regroups("create", FLOOD, FIRE, &[EMS, POLICE]).is(200);
    (north, Partner(socket), server)
}

/// Begins a call by a caller that no other has had, and gives the INVITE and that caller.
fn begin(server: &mut Phone) -> (String, String) {
    let caller = format!("sip:user{}@South.example", server.sequence);
    let invite = server.compose("INVITE", (INFO, &call_info(FLOOD, &caller, "")));
    server.write(&invite);
    (invite, caller)
}

fn outcome(server: &mut Phone, invite: &str) -> Message {
    let sequence = between(invite, "CSeq: ", "\r");
    let is_it = |response: &Message| response.status() != 100 && response.header("cseq") == Some(sequence);
    let response = std::iter::repeat_with(|| server.read()).find(is_it).unwrap();
    server.write(sequel(invite, "ACK"));
    response
}

#[test]
fn a_call_on_a_plain_group_is_judged_and_goes_to_our_server() {
    let (north, _, mut server) = regrouped("");
    let (ours, session) = (north.id("mcptt"), |name| format!("<session-type>{name}</session-type>"));
    north.create("drill", &[CY], PREARRANGED);
    north.create("old", &[CY], "<gi:on-network-disabled/>");
    server.set("Require", "timer").calls(FIRE, CY).leads_to(&ours, FIRE, "chat");
    server.headers.retain(|(name, _)| name != "Require");
    server.calls(FIRE, BO).warns(403, 116);
    server.calls(&north.id("old"), CY).warns(403, 115);
    server.calls(EMS, BO).warns(404, 113);
    server.invite(&call_info(FIRE, CY, &session("prearranged"))).warns(404, 118);
    server.invite(&call_info(&north.id("drill"), CY, &session("chat"))).warns(404, 117);
    server.asks(&north.id("drill"), CY).warns(403, 109);
    server.send("OPTIONS", ("", "")).warns(200, None);

    let offer = [("application/sdp", "sdp", "v=0".into()), (INFO, "info", call_info(FIRE, CY, ""))];
    let invite = server.compose("INVITE", (MULTIPART, &body_of(&offer)));
    server.write(&invite);
    outcome(&mut server, &invite).leads_to(&ours, FIRE, "chat");

    for (body, cause) in [
        (String::new(), "has no application"),
        ("<mcpttinfo".into(), "malformed"),
        (mcptt_info(&uri_parameter("mcptt-request-uri", FIRE)), "mcptt-calling-user-id"),
        (call_info("no id", CY, ""), "mcptt-request-uri"),
    ] {
        assert!(server.invite(&body).is(400).header("warning").unwrap().contains(cause), "{cause}");
    }
    server.send("MESSAGE", ("text/plain", "hello")).is(415);
    server.regroups("rename", FLOOD, FIRE, &[EMS]).is(400);
    server.regroups("create", &north.id("storm"), FIRE, &[]).is(400);

    let mut user = Phone::udp(&north).as_server(CY, &north.id("lookup"));
    user.calls(FIRE, CY).is(302);
    user.calls(FIRE, ANA).warns(403, None);
    let mut north = north;
    north.reload(|north| _ = north.with_sip(""));
    server.calls(FIRE, CY).warns(403, None);
    north.reload(|north| _ = north.remove("[calls]"));
    server.calls(FIRE, CY).is(405);
}

#[test]
fn both_constituents_are_asked_at_once_and_the_first_yes_wins() {
    let (_north, south, mut server) = regrouped("lookup_timeout = '50s'");
    let (invite, caller) = begin(&mut server);
    let (ems, police) = (south.asked(EMS, &caller), south.asked(POLICE, &caller));
    assert_eq!(ems.0.target(), "sip:ncf@south.example");
    assert_eq!(ems.0.header("p-asserted-identity"), Some("<sip:lookup@north.example>"));
    assert_eq!(ems.0.header("p-asserted-service"), Some("urn:urn-7:3gpp-service.ims.icsi.mcptt"));
    assert!(ems.0.header("contact").unwrap().contains(";+g.3gpp.mcptt;+g.3gpp.icsi-ref="));
    let info = mcptt_info(&format!(
        "<session-type>prearranged</session-type>{}",
        uri_parameter("mcptt-request-uri", "sip:a&amp;b@south.example")
    ));
    south.answer(&police, 200, YES, &info);
    outcome(&mut server, &invite).leads_to(
        "sip:mcptt@south.example",
        "sip:a&amp;b@south.example",
        "prearranged",
    );

    let (invite, caller) = begin(&mut server);
    let by_tcp = YES.replace('>', ";maddr=192.0.2.1;transport=tcp>");
    south.answer(&south.asked(EMS, &caller), 200, &by_tcp, "");
    let moved = outcome(&mut server, &invite).is(302).has(EMS);
    assert_eq!(moved.header("contact"), Some("<sip:mcptt@south.example;transport=tcp>"));
}

#[test]
fn refusals_are_ranked_and_a_partner_redirects_only_to_its_own() {
    let (north, south, mut server) = regrouped("lookup_timeout = '2s'");
    let warning =
        |code| format!("Warning: 301 proxy \"other\", 399 south.example \"{code} in its words\"\r\n");
    let (missing, barred, no_info) = ((404, warning(113)), (403, warning(106)), String::new());
    let mut call = |first: &(u16, String), last: Option<&(u16, String)>, info: &String| {
        let (invite, caller) = begin(&mut server);
        for (group, (status, headers)) in [(EMS, first)].into_iter().chain(last.map(|last| (POLICE, last))) {
            south.answer(&south.asked(group, &caller), *status, headers, info);
        }
        outcome(&mut server, &invite)
    };
    let relayed = call(&missing, Some(&barred), &no_info).is(404);
    assert_eq!(relayed.header("warning"), Some("399 south.example \"113 in its words\""));
    call(&barred, Some(&barred), &no_info).warns(403, 106);
    call(&missing, None, &no_info).warns(404, 113);
    call(&barred, None, &no_info).warns(403, None);
    north.admin().get("metrics").has(r#"call_lookups_total{partner="south",outcome="timeout"} 2"#);

    for identity in ["sip:mcptt@north.example", "sip:lookup@north.example", "sip:mcptt@east.example"] {
        let yes = (200, YES.replace("sip:mcptt@south.example", identity));
        call(&yes, Some(&yes), &no_info).warns(403, None);
    }
    let (yes, bare) = ((200, YES.to_owned()), (200, YES.replace("147", "148")));
    call(&yes, Some(&yes), &mcptt_info(&uri_parameter("mcptt-request-uri", FLOOD))).warns(403, None);
    call(&bare, Some(&(403, warning(119))), &no_info).warns(403, None);
    north.awaits_log("outside its asserts");
}

#[test]
fn an_invite_is_served_once_can_be_cancelled_and_is_answered_until_its_ack() {
    let (north, south, mut server) = regrouped("lookup_timeout = '50s'\nlookups = 1");
    let (invite, caller) = begin(&mut server);
    south.asked(EMS, &caller);
    server.read().is(100);
    server.exchange(&invite).is(100);
    let mut other = Phone::udp(&north).as_server(&north.id("mcptt"), &north.id("lookup"));
    other.calls(FLOOD, BO).is(503);
    other.calls(FIRE, CY).is(302);

    server.write(sequel(&invite, "CANCEL"));
    let mut answers = [server.read(), server.read()];
    answers.sort_by_key(Message::status);
    assert_eq!(answers.each_ref().map(Message::status), [200, 487]);
    assert_eq!(answers[0].header("to"), answers[1].header("to"));
    server.read().is(487);
    server.write(sequel(&invite, "ACK"));
    eventually("the transaction has ended", || {
        server.write(sequel(&invite, "CANCEL"));
        server.read().status() == 481
    });
    north.admin().get("metrics").has(r#"{method="INVITE",status="487",warning=""} 1"#);
}

#[test]
fn through_the_core_only_a_partners_call_servers_call_for_its_other_users() {
    let (mut north, _south, _) = regrouped("");
    north.create("aid", &[BO], &chat());
    let call = |north: &Provider, sender| {
        Phone::udp(north).as_server(sender, &north.id("lookup")).calls(&north.id("aid"), BO)
    };
    call(&north, BO).is(302);
    call(&north, "sip:mcptt@south.example").warns(403, None);
    let route = north.read("routes/south.toml") + "\ncall_servers = ['sip:mcptt@south.example']";
    north.reload(|north| north.write("routes/south.toml", route));
    call(&north, "sip:mcptt@south.example").is(302);
    call(&north, "sip:colleague@south.example").warns(403, None);
}
