//! Call servers, as far as they ask where a call belongs.

use super::{INFO, Message, Phone, Provider, between};

pub const REGROUP: &str = "application/vnd.3gpp.mcptt-regroup+xml";
pub const PREARRANGED: &str = "<gi:on-network-invite-members>true</gi:on-network-invite-members>";

/// A rule that grants these actions to every member.
pub fn granting(actions: &[&str]) -> String {
    let actions: Vec<_> = actions.iter().map(|name| format!("<{name}>true</{name}>")).collect();
    format!(
        "<cp:ruleset><cp:rule id='r'><cp:conditions><is-list-member/></cp:conditions><cp:actions>{}</cp:actions></cp:rule></cp:ruleset>",
        actions.concat()
    )
}

pub fn chat() -> String {
    granting(&["join-handling"])
}

pub fn prearranged() -> String {
    granting(&["allow-initiate-conference"]) + PREARRANGED
}

pub fn mcptt_info(parameters: &str) -> String {
    format!(
        "<mcpttinfo xmlns='urn:3gpp:ns:mcpttInfo:1.0'><mcptt-Params>{parameters}</mcptt-Params></mcpttinfo>"
    )
}

pub fn uri_parameter(name: &str, uri: &str) -> String {
    format!("<{name} type='Normal'><mcpttURI>{uri}</mcpttURI></{name}>")
}

pub fn call_info(group: &str, caller: &str, more: &str) -> String {
    mcptt_info(
        &(uri_parameter("mcptt-request-uri", group) + &uri_parameter("mcptt-calling-user-id", caller) + more),
    )
}

pub fn associated(group: &str) -> String {
    format!("<associated-group-id>{group}</associated-group-id>")
}

pub fn regroup_notice(action: &str, id: &str, preconfigured: &str, groups: &[&str]) -> String {
    let groups: Vec<_> = groups.iter().map(|id| format!("<group>{id}</group>")).collect();
    format!(
        "<mcpttregroup xmlns='urn:3gpp:ns:preconfiguredRegroup:1.0'><mcpttregroup-Params>\
         <preconfig-group-id><preconfigured-group>{preconfigured}</preconfigured-group></preconfig-group-id>\
         <mcptt-regroup-uri><mcptt-regroup-uri>{id}</mcptt-regroup-uri></mcptt-regroup-uri>\
         <groups-for-regroup>{}</groups-for-regroup><regroup-action>{action}</regroup-action></mcpttregroup-Params></mcpttregroup>",
        groups.concat()
    )
}

impl Provider {
    pub fn with_calls(&mut self, sip: &str) -> &mut Self {
        let keys = format!("psi = '{}'\nserver = '{}'", self.id("lookup"), self.id("mcptt"));
        self.with_sip(sip).set("[calls]", &keys).with_admin()
    }

    /// The keys of a route by which this provider is asked about callers, over TLS.
    pub fn calls_route(&self) -> String {
        format!("{}\ncalls_psi = '{}'", self.sip_hop("tls"), self.id("lookup"))
    }

    /// Our call server, over TLS.
    pub fn call_server(&self) -> Phone {
        Phone::tls(self, Some(&self.ca.issue(&format!("mcptt.{}.example", self.name))))
            .as_server(&self.id("mcptt"), &self.id("lookup"))
    }

    /// A server of a partner's, over TLS.
    pub fn server_of(&self, partner: &Self, name: &str) -> Phone {
        Phone::tls(self, Some(&partner.cert)).as_server(&partner.id(name), &self.id("lookup"))
    }
}

/// Running providers, each of which asks every other about callers.
pub fn calling<const N: usize>(mut providers: [Provider; N], route: &str) -> [Provider; N] {
    for provider in &providers {
        for partner in providers.iter().filter(|partner| partner.name != provider.name) {
            provider.route(partner, &format!("{}\n{route}", partner.calls_route()));
        }
    }
    for provider in &mut providers {
        provider.with_calls("trusted_addresses = ['127.0.0.1']").start();
    }
    providers
}

impl Phone {
    #[expect(clippy::wrong_self_convention, reason = "it acts as a server")]
    pub fn as_server(mut self, identity: &str, target: &str) -> Self {
        self.target = target.into();
        self.with("P-Asserted-Identity", &format!("<{identity}>"))
    }

    /// Sends an INVITE, and acknowledges its final response.
    pub fn invite(&mut self, info: &str) -> Message {
        let request = self.compose("INVITE", (INFO, info));
        let mut response = self.exchange(&request);
        while response.status() == 100 {
            response = self.read();
        }
        self.write(sequel(&request, "ACK"));
        response
    }

    pub fn calls(&mut self, group: &str, caller: &str) -> Message {
        self.invite(&call_info(group, caller, ""))
    }

    pub fn asks(&mut self, group: &str, caller: &str) -> Message {
        self.send("OPTIONS", (INFO, &call_info(group, caller, "")))
    }

    pub fn regroups(&mut self, action: &str, id: &str, preconfigured: &str, groups: &[&str]) -> Message {
        self.send("MESSAGE", (REGROUP, &regroup_notice(action, id, preconfigured, groups)))
    }
}

/// The ACK or the CANCEL of an INVITE.
pub fn sequel(invite: &str, method: &str) -> String {
    format!(
        "{}Content-Length: 0\r\n\r\n",
        invite.split("Content-Type").next().unwrap().replace("INVITE", method)
    )
}

impl Message {
    /// It has this status, and this MCPTT warning or none.
    #[track_caller]
    pub fn warns(self, status: u16, code: impl Into<Option<u16>>) -> Self {
        let found = self.all("warning").first().and_then(|value| between(value, "\"", " ").parse().ok());
        assert_eq!((self.status(), found), (status, code.into()), "{self:#?}");
        self
    }

    #[track_caller]
    pub fn leads_to(self, server: &str, group: &str, session_type: &str) -> Self {
        assert_eq!(
            (self.status(), self.header("contact")),
            (302, Some(&*format!("<{server}>"))),
            "{self:#?}"
        );
        assert_eq!(between(&self.body, "<mcpttURI>", "<"), group);
        self.has(&format!("<session-type>{session_type}<"))
    }
}
