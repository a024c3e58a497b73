//! A client's service settings: the poc-settings document (RFC 4354) with MCPTT's extension (TS 24.379 7.4).

use std::fmt::{self, Write};
use std::str::FromStr;

use roxmltree::{Document, Node};
use serde::{Deserialize, Serialize};

use crate::group::{Identity, value};
use crate::xcap::xml::{self, DECLARATION, Escaped, Excerpt};

pub const EVENT: &str = "poc-settings";
pub const MEDIA_TYPE: &str = "application/poc-settings+xml";
const NAMESPACE: &str = "urn:oma:params:xml:ns:poc:poc-settings";
const EXTENSION: &str = "urn:3gpp:mcsSettings:1.0";
/// Of our attributes, which give a call server the binding that goes with the settings.
const BINDING: &str = "urn:xcap-gateway:binding";
const SELECTED: &str = "selected-user-profile-index";
const CLIENT_BYTES: usize = 200;
const SETTINGS_BYTES: usize = 4096;

/// An MCPTT client ID. A UUID is held in lower case.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ClientId(String);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AnswerMode {
    Automatic,
    Manual,
}

/// The settings of one client. Its field names are part of the store's format.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub answer_mode: Option<AnswerMode>,
    pub selected_profile: Option<u8>,
    /// Its elements as they came, but for the selected profile. They need no outside namespace binding.
    elements: String,
}

/// One client in a notification.
pub struct Entity<'a> {
    pub client: &'a ClientId,
    pub impu: &'a Identity,
    pub expires: String,
    pub settings: &'a Settings,
    pub active_profile: Option<u8>,
}

impl FromStr for ClientId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !(1..=CLIENT_BYTES).contains(&text.len()) || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(format!(
                "a client's ID is at most {CLIENT_BYTES} characters of ASCII, without spaces"
            ));
        }
        let lower = text.to_ascii_lowercase();
        Ok(Self(if lower.starts_with("urn:uuid:") { lower } else { text.into() }))
    }
}

impl fmt::Display for ClientId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl AnswerMode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Automatic => "automatic",
            Self::Manual => "manual",
        }
    }
}

impl Settings {
    /// The only entity of a document, or else that of this `client`, with the ID that it has.
    pub fn read(
        document: &Document<'_>,
        client: Option<&ClientId>,
    ) -> Result<(Option<ClientId>, Self), String> {
        let root = document.root_element();
        if !root.has_tag_name((NAMESPACE, "poc-settings")) {
            return Err(format!(
                "the root of the settings must be <poc-settings>, in the namespace {NAMESPACE}"
            ));
        }
        let id = |entity| xml::attribute(entity, "id")?.trim().parse::<ClientId>().ok();
        let entity = match xml::children(root, NAMESPACE, "entity").collect::<Vec<_>>()[..] {
            [] => return Ok((None, Self::default())),
            [only] => only,
            ref several => *several
                .iter()
                .find(|entity| client.is_some() && id(**entity).as_ref() == client)
                .ok_or("of several entities, none has the client's ID")?,
        };
        Ok((id(entity), Self::of(entity)?))
    }

    fn of(entity: Node<'_, '_>) -> Result<Self, String> {
        refuse_lookalikes(entity)?;
        let mode = xml::child(entity, NAMESPACE, "am-settings")
            .and_then(|settings| xml::child(settings, NAMESPACE, "answer-mode"));
        let answer_mode = mode.map(xml::text).map(|text| {
            let known =
                [AnswerMode::Automatic, AnswerMode::Manual].into_iter().find(|mode| mode.name() == text);
            known.ok_or_else(|| format!("the answer-mode {} is neither automatic nor manual", Excerpt(&text)))
        });
        // Clients differ on the namespace of the extension.
        let is_selection = |element: &Node<'_, '_>| element.tag_name().name() == SELECTED;
        let selection = xml::elements(entity)
            .find(is_selection)
            .map(|it| xml::text(it.first_element_child().unwrap_or(it)));
        let selected_profile = selection.filter(|text| !text.is_empty()).map(|text| {
            value::integer(&text)
                .and_then(|index| index.try_into().ok())
                .ok_or("user-profile-index must be a number from 0 to 255")
        });
        let mut elements = String::new();
        for element in xml::elements(entity).filter(|element| !is_selection(element)) {
            elements += &xml::standalone(element);
            if elements.len() > SETTINGS_BYTES {
                return Err(format!("a client's settings can have at most {SETTINGS_BYTES} bytes"));
            }
        }
        Ok(Self {
            answer_mode: answer_mode.transpose()?,
            selected_profile: selected_profile.transpose()?,
            elements,
        })
    }
}

/// Settings are passed on, so nothing in them may look like what we write around them.
fn refuse_lookalikes(entity: Node<'_, '_>) -> Result<(), String> {
    let inner = || entity.descendants().skip(1).filter(Node::is_element);
    let is_ours = |element: &Node<'_, '_>| {
        element.tag_name().namespace() == Some(BINDING)
            || element.attributes().any(|it| it.namespace() == Some(BINDING))
    };
    let is_misplaced = |element: &Node<'_, '_>| match element.tag_name().name() {
        "entity" | "poc-settings" => true,
        SELECTED | "am-settings" => element.parent() != Some(entity),
        "user-profile-index" => element.parent().is_none_or(|parent| parent.tag_name().name() != SELECTED),
        _ => false,
    };
    let repeated = ["am-settings", "answer-mode"]
        .into_iter()
        .find_map(|name| inner().filter(|it| it.tag_name().name() == name).nth(1));
    let found = inner().find(|element| is_ours(element) || is_misplaced(element)).or(repeated);
    found.map_or(Ok(()), |element| {
        Err(format!(
            "the element {} cannot stand there in a client's settings",
            Excerpt(element.tag_name().name())
        ))
    })
}

/// The settings of all of a user's clients.
pub fn write<'a>(entities: impl IntoIterator<Item = Entity<'a>>) -> String {
    let mut text = format!(
        "{DECLARATION}<poc-settings xmlns=\"{NAMESPACE}\" xmlns:mcs=\"{EXTENSION}\" xmlns:binding=\"{BINDING}\">"
    );
    for Entity { client, impu, expires, settings, active_profile } in entities {
        let (client, impu, elements) = (Escaped(&client.0), Escaped(impu.as_str()), &settings.elements);
        let _ = write!(
            text,
            "\n<entity id=\"{client}\" binding:impu=\"{impu}\" binding:expires=\"{expires}\">{elements}"
        );
        if let Some(index) = active_profile {
            let _ = write!(
                text,
                "<mcs:{SELECTED}><mcs:user-profile-index>{index}</mcs:user-profile-index></mcs:{SELECTED}>"
            );
        }
        text += "</entity>";
    }
    text + "\n</poc-settings>\n"
}
