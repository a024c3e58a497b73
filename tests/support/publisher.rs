//! A phone's side of service authorisation.

use super::{
    BodyPart, INFO, MULTIPART, Message, Phone, Provider, body_of, mcptt_info, token_info, uri_parameter,
};

pub const SETTINGS: &str = "application/poc-settings+xml";
pub const SERVICE_SCOPE: &str = "3gpp:mc:ptt_service";

pub fn client_id(number: usize) -> String {
    format!("urn:uuid:7d1c0e52-3b0a-4c55-9e11-{number:012}")
}

pub fn client_info(client: &str) -> String {
    format!("<mcptt-client-id type='Normal'><mcpttString>{client}</mcpttString></mcptt-client-id>")
}

pub fn settings(client: &str, mode: &str, profile: Option<u8>) -> BodyPart {
    let selected = profile.map(|index| {
        format!("<s:selected-user-profile-index><s:user-profile-index>{index}</s:user-profile-index></s:selected-user-profile-index>")
    });
    let text = format!(
        "<poc-settings xmlns='urn:oma:params:xml:ns:poc:poc-settings' xmlns:s='urn:3gpp:mcsSettings:1.0'><entity id='{client}'>\
         <am-settings><answer-mode>{mode}</answer-mode></am-settings>{}<s:multiplex-support>true</s:multiplex-support></entity></poc-settings>",
        selected.unwrap_or_default()
    );
    (SETTINGS, "settings@ue.example", text)
}

/// The body that authorises a client.
pub fn authorising(token: &str, client: &str, profile: Option<u8>) -> [BodyPart; 2] {
    [
        (INFO, "info", mcptt_info(&(token_info(token) + &client_info(client)))),
        settings(client, "manual", profile),
    ]
}

/// The body that changes only its settings.
pub fn setting(user: &str, client: &str, profile: Option<u8>) -> [BodyPart; 2] {
    [
        (INFO, "info", mcptt_info(&uri_parameter("mcptt-request-uri", user))),
        settings(client, "automatic", profile),
    ]
}

impl Provider {
    /// It needs `[sip]`, with loopback as the core.
    pub fn with_authorisation(&mut self) -> &mut Self {
        self.set("[authorisation]", &format!("psi = '{}'", self.id("auth")))
    }

    pub fn service_token(&self, user: &str) -> String {
        self.token_for(user, SERVICE_SCOPE)
    }

    /// Somebody behind the SIP core who publishes or subscribes to settings.
    pub fn behind_core(&self, impu: &str) -> Phone {
        Phone::udp(self)
            .as_server(impu, &self.id("auth"))
            .with("Event", "poc-settings")
            .with("Expires", "4294967295")
    }

    pub fn bindings(&self) -> Vec<serde_json::Value> {
        serde_json::from_value(self.json(&["binding", "list", "--json"])).unwrap()
    }
}

impl Phone {
    pub fn publish(&mut self, parts: &[BodyPart]) -> Message {
        self.send("PUBLISH", (MULTIPART, &if parts.is_empty() { String::new() } else { body_of(parts) }))
    }

    /// Publishes on condition of the tag in an earlier response.
    pub fn republish(&mut self, earlier: &Message, parts: &[BodyPart]) -> Message {
        let response = self.set("SIP-If-Match", earlier.header("sip-etag").unwrap()).publish(parts);
        self.headers.retain(|(name, _)| name != "SIP-If-Match");
        response
    }

    pub fn watch(&mut self, user: &str) -> Message {
        self.send("SUBSCRIBE", (INFO, &mcptt_info(&uri_parameter("mcptt-request-uri", user))))
    }

    /// The next notification of settings that has so many clients.
    pub fn sees_clients(&mut self, count: usize) -> Message {
        std::iter::repeat_with(|| self.answers(200, ""))
            .find(|it| it.body.matches("<entity ").count() == count)
            .unwrap()
    }
}
