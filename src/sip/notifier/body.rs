//! The body of a SUBSCRIBE: a resource list and MCPTT information, alone or in a multipart.

use std::fmt::Write;

use roxmltree::Document;

use crate::group::ns;
use crate::group::{GroupId, Identity, WrittenId};
use crate::mcptt::info::{self, Info, MEDIA_TYPE as INFO, Parameter};
use crate::sip::message::Reply;
use crate::sip::message::mime::{self, Part};
use crate::xcap::xml::{self, DECLARATION, Escaped, XmlLimits};

pub const RESOURCE_LISTS: &str = "application/resource-lists+xml";

/// It has no `Debug`, as it may hold a token.
#[derive(Default)]
pub struct Body {
    /// `None` if there is no list, which in a refresh keeps the one that there was.
    pub uris: Option<Vec<String>>,
    pub token: Option<String>,
    pub calling_user: Option<Identity>,
    /// The same as it is written.
    pub calling_user_text: Option<String>,
    pub calling_group: Option<GroupId>,
    /// The user whose bindings it is for, as it is written.
    pub request_uri: Option<String>,
}

/// For whom our GMS subscribes at a partner.
pub enum Behalf {
    /// A user, and its ID as its KMS has it.
    User(Identity, Box<str>),
    /// One of our groups, which is a constituent of the partner's temporary group.
    Constituent(WrittenId),
}

impl Body {
    /// Reads parts that are in the clear.
    pub fn of(parts: &[Part], limits: XmlLimits) -> Result<Self, Reply> {
        let (mut body, mut has_unknown_part) = (Self::default(), false);
        for part in parts {
            let read = match part.media_type.as_str() {
                RESOURCE_LISTS => Self::read_list,
                INFO => Self::read_info,
                _ => {
                    has_unknown_part = true;
                    continue;
                }
            };
            part.read(limits, |document| read(&mut body, document))?;
        }
        // That part may be meant as the list, and a subscription to nothing would never say so.
        if has_unknown_part && body.uris.is_none() {
            return Err(Reply::new(415, "the body must have a resource list")
                .with("Accept", [RESOURCE_LISTS, INFO, mime::MULTIPART].join(", ")));
        }
        Ok(body)
    }

    fn read_list(&mut self, document: &Document<'_>) -> Result<(), String> {
        if !document.root_element().has_tag_name((ns::RESOURCE_LISTS, "resource-lists")) {
            return Err("the root of the list must be <resource-lists>".into());
        }
        for entry in document.descendants().filter(|node| node.has_tag_name((ns::RESOURCE_LISTS, "entry"))) {
            self.uris
                .get_or_insert_default()
                .push(xml::attribute(entry, "uri").ok_or("an entry has no uri")?.into());
        }
        self.uris.get_or_insert_default();
        Ok(())
    }

    fn read_info(&mut self, document: &Document<'_>) -> Result<(), String> {
        let info = Info(document);
        self.request_uri = info.text(Parameter::RequestUri);
        self.token = info.text(Parameter::Token);
        self.calling_user_text = info.text(Parameter::CallingUser);
        self.calling_user =
            self.calling_user_text.as_ref().map(|_| info.required(Parameter::CallingUser)).transpose()?;
        self.calling_group =
            info.text(Parameter::CallingGroup).map(|_| info.required(Parameter::CallingGroup)).transpose()?;
        Ok(())
    }
}

/// The media type and the body with which our GMS subscribes at a partner.
pub fn on_behalf_of(behalf: &Behalf, uris: &[&str]) -> (String, String) {
    match behalf {
        Behalf::User(_, id) => write(Parameter::CallingUser, id, uris),
        Behalf::Constituent(id) => write(Parameter::CallingGroup, id.as_written(), uris),
    }
}

/// Those with which a client subscribes.
pub fn with_token(token: &str, uris: &[&str]) -> (String, String) {
    write(Parameter::Token, token, uris)
}

fn write(parameter: Parameter, value: &str, uris: &[&str]) -> (String, String) {
    let mut entries = String::new();
    for uri in uris {
        let _ = write!(entries, "<entry uri=\"{}\"/>", Escaped(uri));
    }
    let (lists, info) = (ns::RESOURCE_LISTS, info::write([(parameter, value)]));
    let list =
        format!("{DECLARATION}<resource-lists xmlns=\"{lists}\"><list>{entries}</list></resource-lists>");
    mime::mixed(&[(INFO, None, info), (RESOURCE_LISTS, None, list)])
}
