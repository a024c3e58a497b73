//! The body of a PUBLISH: MCPTT information and settings, alone or in a multipart.

use crate::group::Identity;
use crate::hiding::Flaw;
use crate::mcptt::info::{self, Info, Parameter};
use crate::mcptt::settings::{self, ClientId, Settings};
use crate::sip::message::Reply;
use crate::sip::message::mime::{self, Part};
use crate::xcap::xml::{self, XmlLimits};

/// It has no `Debug`, as it may hold a token.
#[derive(Default)]
pub struct Body {
    pub token: Option<String>,
    pub user: Option<Identity>,
    /// That in the MCPTT information, which Release 13 does not have.
    pub client: Option<ClientId>,
    /// The `id` of the settings, which stands for it then.
    pub entity: Option<ClientId>,
    pub settings: Option<Settings>,
}

impl Body {
    /// Reads parts that are in the clear.
    pub fn of(parts: &[Part], limits: XmlLimits) -> Result<Self, Reply> {
        let mut body = Self::default();
        match (mime::only(parts, &info::MEDIA_TYPES)?, mime::only(parts, &[settings::MEDIA_TYPE])?) {
            (None, None) if !parts.is_empty() => {
                let accepted = [settings::MEDIA_TYPE, info::MEDIA_TYPE, mime::MULTIPART].join(", ");
                Err(Reply::new(415, "the body has neither settings nor MCPTT information")
                    .with("Accept", accepted))
            }
            (info, settings) => {
                if let Some(part) = info {
                    (body.token, body.user, body.client) = part.read(limits, |document| {
                        let info = Info(document);
                        Ok((
                            info.text(Parameter::Token),
                            info.id(Parameter::RequestUri)?,
                            info.id(Parameter::Client)?,
                        ))
                    })?;
                }
                if let Some(part) = settings {
                    let (entity, settings) =
                        part.read(limits, |document| Settings::read(document, body.client.as_ref()))?;
                    (body.entity, body.settings) = (entity, Some(settings));
                }
                Ok(body)
            }
        }
    }
}

/// Looks at parts as they came, before anything is decrypted.
pub fn refuse_half_hidden(parts: &[Part], limits: XmlLimits) -> Result<(), Reply> {
    let text =
        mime::only(parts, &info::MEDIA_TYPES)?.and_then(|part| xml::decode(part.content.trim_ascii()).ok());
    if text
        .is_some_and(|text| xml::parse(&text, limits).is_ok_and(|document| Info(&document).is_half_hidden()))
    {
        return Err(Flaw::decryption(
            "the client's ID must be encrypted if, and only if, the user's token or ID is",
        )
        .into());
    }
    Ok(())
}
