//! Configuration documents, and the tokens that reach them.

use super::{Client, Message, Provider};

pub const PROFILE: &str = "application/vnd.3gpp.mcptt-user-profile+xml";
pub const CMS_SCOPE: &str = "3gpp:mc:ptt_config_management_service";
pub const SERVICE_CONFIG: &str = "org.3gpp.mcptt.service-config/global/service-config.xml";
pub const UE: &str = "urn:gsma:imei:90420156-025763-0";

pub fn profiles_of(user: &str) -> String {
    format!("org.3gpp.mcptt.user-profile/users/{user}/")
}

pub fn profile_path(user: &str, index: u8) -> String {
    format!("{}mcptt-user-profile-{index}.xml", profiles_of(user))
}

pub fn profile(user: &str, index: u8, is_preselected: bool, groups: &[&str]) -> String {
    let entries: Vec<_> =
        groups.iter().map(|id| format!("<entry><uri-entry>{id}</uri-entry></entry>")).collect();
    format!(
        "<mcptt-user-profile xmlns='urn:3gpp:mcptt:user-profile:1.0' XUI-URI='{user}' user-profile-index='{index}'>\
         <Name>Duty</Name>{}<OnNetwork><MCPTTGroupInfo>{}</MCPTTGroupInfo></OnNetwork></mcptt-user-profile>",
        if is_preselected { "<Pre-selected-indication/>" } else { "" },
        entries.concat()
    )
}

/// The path, the media type and the text of a user's UE initial configuration, UE configuration and service configuration.
pub fn other_configurations(user: &str) -> [(String, String, String); 3] {
    [
        (
            "ue-init-config",
            format!("users/sip:{UE}/{UE}"),
            "mcptt-UE-initial-configuration",
            "mcptt:mcpttUEinitConfig",
        ),
        ("ue-config", format!("users/{user}/{UE}"), "mcptt-UE-configuration", "mcptt:mcpttUEConfig"),
        (
            "service-config",
            "global/service-config.xml".into(),
            "service-configuration-info",
            "ns:mcpttServiceConfig",
        ),
    ]
    .map(|(name, path, root, namespace)| {
        (
            format!("org.3gpp.mcptt.{name}/{path}"),
            format!("application/vnd.3gpp.mcptt-{name}+xml"),
            format!(
                "<{root} xmlns='urn:3gpp:{namespace}:1.0' domain='north.example'><name>{name}</name></{root}>"
            ),
        )
    })
}

impl Provider {
    pub fn token_for(&self, user: &str, scope: &str) -> String {
        self.signer.token(&self.id(user), &serde_json::json!({ "scope": scope }))
    }

    /// A user whose token is for the configuration documents.
    pub fn cms_user(&self, user: &str) -> Client {
        self.client(None).bearer(&self.token_for(user, CMS_SCOPE))
    }

    pub fn put_profile(&self, user: &str, index: u8, is_preselected: bool, groups: &[&str]) -> Message {
        self.cms_user("chief").send(
            "PUT",
            &profile_path(user, index),
            PROFILE,
            profile(user, index, is_preselected, groups),
        )
    }

    pub fn put_other_configurations(&self, user: &str) -> [String; 3] {
        other_configurations(user).map(|(path, media_type, text)| {
            self.cms_user("chief").send("PUT", &path, &media_type, text).is(201);
            path
        })
    }
}
