//! SIPp gets each outcome of the two change requests to TS 24.379. Kamailio is the core between it and three gateways,
//! and between those.

use std::process::Command;

use rustix::process::Signal;

use crate::support::*;

const POLICE: &str = "sip:police@east.example";
const ED: &str = "sip:ed@east.example";
const GONE: &str = "sip:gone@south.example";
const IMPU: &str = "sip:+15550100@ims.example";

struct Network {
    providers: [Provider; 3],
    core: Kamailio,
    port: u16,
}

impl Network {
    fn start() -> Self {
        let mut providers = ["north", "south", "east"].map(Provider::new);
        let core = Kamailio::sip_core(
            &providers.each_ref().map(|it| (format!("{}.example", it.name), it.sip_port())),
        );
        for provider in &providers {
            for partner in providers.iter().filter(|partner| partner.name != provider.name) {
                provider.route(
                    partner,
                    &format!("mutual_aid = 'untrusted'\ncalls_psi = '{}'", partner.id("lookup")),
                );
            }
        }
        for provider in &mut providers {
            let sip = format!(
                "trusted_addresses = ['127.0.0.1']\noutbound = 'sip:127.0.0.1:{};transport=udp'",
                core.port
            );
            provider
                .with_calls(&sip)
                .with_authorisation()
                .set("[cms]", "")
                .set("[limits]", "clients_per_user = 1")
                .start();
        }
        Self { providers, core, port: free_ports() }
    }

    /// Has SIPp send a request and expect a status, and gives the response that it has logged.
    #[track_caller]
    fn sipp(
        &self,
        (method, sender, target): (&str, &str, &str),
        headers: &str,
        body: &str,
        status: u16,
    ) -> Message {
        let (north, port) = (&self.providers[0], self.port);
        let mut scenario = include_str!("request.xml").to_owned();
        if method == "INVITE" {
            scenario = scenario.replace("<!--ACK", "").replace("ACK-->", "");
        }
        let words = [
            ("METHOD", method),
            ("TARGET", target),
            ("SENDER", sender),
            ("STATUS", &status.to_string()),
            ("HEADERS", headers),
            ("CONTENT", &body.replace('\r', "")),
        ];
        north.write(
            "scenario.xml",
            words.iter().fold(scenario, |text, (word, value)| text.replace(word, value)),
        );
        north.write("messages", "");
        let options = format!(
            "127.0.0.1:{} -sf scenario.xml -i 127.0.0.1 -ci 127.0.0.1 -p {port} -cp {} -mp {} -m 1 -nostdin -timeout 60s -timeout_error -trace_msg -message_file messages",
            self.core.port,
            port + 1,
            port + 2
        );
        let ran = Ran::of(Command::new("sipp").args(options.split(' ')).current_dir(north.path("")));
        let log = north.read("messages");
        assert_eq!(ran.code, Some(0), "{log}\n{}", ran.err);
        let response = log.get(log.find(&format!("SIP/2.0 {status} ")).unwrap()..).unwrap();
        let response = Message::read(&mut response.as_bytes(), true).unwrap();
        assert_eq!(response.header("x-relayed-by"), Some("kamailio"));
        response
    }

    #[track_caller]
    fn call(&self, group: &str, caller: &str, more: &str, status: u16) -> Message {
        let route = ("INVITE", "sip:mcptt@north.example", "sip:lookup@north.example");
        self.sipp(route, &format!("Content-Type: {INFO}"), &call_info(group, caller, more), status)
    }

    fn regroup(&self, provider: &Provider, id: &str, groups: &[&str]) {
        let notice = regroup_notice("create", id, "sip:spare@north.example", groups);
        self.sipp(
            ("MESSAGE", &provider.id("mcptt"), &provider.id("lookup")),
            &format!("Content-Type: {REGROUP}"),
            &notice,
            200,
        );
    }

    #[track_caller]
    fn publish(&self, headers: &str, parts: &[BodyPart], status: u16) -> Message {
        let headers = format!("Event: poc-settings\n{headers}\nContent-Type: {MULTIPART}");
        let body = if parts.is_empty() { String::new() } else { body_of(parts) };
        self.sipp(("PUBLISH", IMPU, "sip:auth@north.example"), &headers, &body, status)
    }
}

#[test]
fn a_temporary_group_call_has_each_outcome() {
    let network = Network::start();
    let [north, south, east] = &network.providers;
    north.create("fire", &[CY], &chat());
    north.create("spare", &[], "");
    south.create("ems", &[BO], &chat());
    south.create("air", &[BO], &chat());
    east.create("police", &[ED], &prearranged());
    form(north, &[FIRE, EMS, POLICE], "").is(200);

    network.call(FLOOD, BO, "", 302).leads_to(&south.id("mcptt"), EMS, "chat");
    network.call(FLOOD, ED, &associated(POLICE), 302).leads_to(&east.id("mcptt"), POLICE, "prearranged");
    network.call(FLOOD, CY, "", 302).leads_to(&north.id("mcptt"), FLOOD, "chat");
    network.call(FLOOD, ED, &associated(EMS), 403).warns(403, 106);
    network.call(FLOOD, BO, &associated(POLICE), 403).warns(403, 109);
    assert!(["106", "109"].contains(&between(
        network.call(FLOOD, ANA, "", 403).header("warning").unwrap(),
        "\"",
        " "
    )));

    let (storm, air) = (north.id("storm"), south.id("air"));
    network.regroup(north, &storm, &[&air, GONE, POLICE]);
    network.regroup(south, &storm, &[&air, POLICE]);
    network.call(&storm, BO, "", 302).leads_to(&south.id("mcptt"), &air, "chat");
    network.call(&storm, ANA, "", 404).warns(404, 113);
    network.call(&storm, ANA, &associated(GONE), 404).warns(404, 113);

    east.signal(Signal::STOP);
    network.call(FLOOD, BO, "", 302).leads_to(&south.id("mcptt"), EMS, "chat");
    network.call(FLOOD, ED, "", 403).warns(403, None);
    network.call(&storm, ED, "", 404).warns(404, 113);
    assert_eq!(north.status()["calls"]["lookups"]["east"]["timeout"], 2);
}

#[test]
fn service_authorisation_has_each_outcome() {
    let (network, client, lasting) = (Network::start(), client_id(1), "Expires: 4294967295");
    let (north, tag) = (&network.providers[0], |response: Message| {
        format!("SIP-If-Match: {}", response.header("sip-etag").unwrap())
    });
    let (token, active) = (north.service_token("cy"), || north.bindings()[0]["profile_index"].take());
    north.put_profile(CY, 1, false, &[]).is(201);

    network.publish(lasting, &setting(CY, &client, None), 404);
    network.publish(lasting, &authorising("forged", &client, None), 403).warns(403, 101);
    let first = tag(network.publish(lasting, &authorising(&token, &client, None), 200));
    assert_eq!(active(), 1);
    network.publish(lasting, &authorising(&token, &client_id(2), None), 486).warns(486, 164);

    north.put_profile(CY, 2, true, &[]).is(201);
    network.publish(lasting, &setting(CY, &client, None), 200);
    assert_eq!((active(), &north.bindings()[0]["answer_mode"]), (2.into(), &"automatic".into()));
    network.publish(&first, &authorising(&token, &client, None), 412);
    let selected = tag(network.publish(lasting, &setting(CY, &client, Some(1)), 200));
    assert_eq!(active(), 1);

    let refreshed = tag(network.publish(&selected, &[], 200));
    network.publish(&format!("{refreshed}\nExpires: 0"), &[], 200);
    network.publish("Expires: 1", &authorising(&token, &client, None), 200);
    eventually("the binding expires", || north.bindings().is_empty());
    network.publish(lasting, &setting(CY, &client, None), 404);
}
