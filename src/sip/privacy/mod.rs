//! Identity hiding in a dialog (TS 24.379 6.6, TS 24.481 6.3.13.2.1): taking a client-server key (CSK)
//! from a request, and protecting the dialog's bodies with it.

mod csk;
mod replay;

use std::collections::BTreeMap;

use roxmltree::Node;
use serde::{Deserialize, Serialize};

pub use replay::Replays;

use super::message::mime::{self, Part};
use super::message::{self, Reply, Request};
use crate::config::Snapshot;
use crate::group::Identity;
use crate::hiding::{self, Canonical, Flaw, SignedPart, UriHost, XmlKeys};
use crate::keys::Sealed;
use crate::xcap::xml::XmlLimits;
use crate::xcap::{ETag, xml};
use csk::{candidates, digest_of, parse_message, take_csk};

const BODIES_KEPT: usize = 16;
const LABEL: &str = "the keys of a dialog";

/// How a dialog's bodies are protected. Its field names are part of the store's format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Privacy {
    /// `None` after a restart, until `sealed` has been opened.
    #[serde(skip)]
    xml_keys: Option<XmlKeys>,
    sealed: Option<Sealed>,
    /// Who has signed the CSK.
    signer: String,
    /// The digest of the message that brought it, which a client may repeat in the same dialog.
    message: String,
    signs: Option<Canonical>,
    /// `None` if the client encrypts nothing.
    encrypts: Option<UriHost>,
    /// Each URI that came encrypted, as it came.
    spellings: BTreeMap<String, String>,
    /// Whether the client began by using its CSK for nothing. It then gets both protections.
    began_unused: bool,
    /// A digest of each of the last encrypted bodies, so that an older one cannot undo a newer.
    bodies: Vec<Box<str>>,
}

/// A body in the clear.
pub struct Opened {
    pub parts: Vec<Part>,
    privacy: Option<Box<Privacy>>,
    /// Whether it has brought a new CSK, whose message has yet to be marked as used.
    is_new: bool,
}

/// Verifies and decrypts the body of a request, in a dialog that has this privacy so far.
pub async fn open(
    request: &Request,
    current: Option<&Privacy>,
    replays: &Replays,
    snapshot: &Snapshot,
) -> Result<Opened, Reply> {
    let (ours, mut parts): (Vec<_>, Vec<_>) = mime::parts(&request.headers, &request.body)?
        .into_iter()
        .partition(|part| [hiding::MIKEY, hiding::SIGNATURES].contains(&part.media_type.as_str()));
    let only =
        |media_type: &str| match ours.iter().filter(|part| part.media_type == media_type).collect::<Vec<_>>()
            [..]
        {
            [] => Ok(None),
            [part] => Ok(Some(part.content.as_slice())),
            _ => Err(Flaw::integrity(format!("there is more than one {media_type} part"))),
        };
    let (mikey, signatures) = (only(hiding::MIKEY)?, only(hiding::SIGNATURES)?);
    let message = mikey.filter(|_| snapshot.keys.is_some()).map(parse_message).transpose()?;
    let new = message.filter(|message| current.is_none_or(|current| current.message != digest_of(message)));
    let is_new = new.is_some();
    let mut privacy = match (new, current, &snapshot.keys) {
        (Some(message), _, Some(keys)) => {
            let names = candidates(request, &parts, current, snapshot);
            Box::new(take_csk(message, names, replays, keys).await?)
        }
        (_, Some(current), _) => Box::new(current.clone()),
        (_, None, Some(_)) if signatures.is_some() => {
            return Err(Flaw::integrity("the body is signed, but brings no CSK").into());
        }
        (_, None, _) => return Ok(Opened { parts, privacy: None, is_new }),
    };
    privacy.unlock(snapshot).map_err(Reply::unavailable)?;
    if parts.iter().any(Part::is_xml) {
        privacy.reveal(&mut parts, signatures, current, snapshot)?;
    } else if is_new {
        return Err(Flaw::integrity("a CSK must come with the body that it is for").into());
    }
    if let Some((seal, xml_keys)) =
        snapshot.keys.as_ref().and_then(|keys| keys.seal.as_ref()).zip(privacy.xml_keys.as_ref())
    {
        privacy.sealed = Some(seal.seal(&xml_keys.to_bytes(), LABEL).map_err(Reply::unavailable)?);
    }
    Ok(Opened { parts, privacy: Some(privacy), is_new })
}

/// Whether these parts are encrypted or signed under a CSK that they do not bring.
pub fn needs_earlier_csk(parts: &[Part]) -> bool {
    let is_protected = |part: &Part| {
        part.media_type == hiding::SIGNATURES
            || memchr::memmem::find(&part.content, b"EncryptedData").is_some()
    };
    parts.iter().any(is_protected) && parts.iter().all(|part| part.media_type != hiding::MIKEY)
}

impl Opened {
    pub fn is_protected(&self) -> bool {
        self.privacy.is_some()
    }

    pub fn has_new_csk(&self) -> bool {
        self.is_new
    }

    /// Checks that the CSK, if there is one, is this sender's own.
    pub fn require_signer(&self, sender: &Identity) -> Result<(), Flaw> {
        let Some(Privacy { signer, .. }) = self.privacy.as_deref() else { return Ok(()) };
        let signer = signer.parse().or_else(|_| format!("sip:{signer}").parse::<Identity>());
        (signer.as_ref() == Ok(sender))
            .then_some(())
            .ok_or_else(|| Flaw::integrity("the CSK is signed by somebody else than the sender"))
    }
}

impl Privacy {
    /// A copy with its keys open, unless their seal is gone.
    pub fn unlocked(&self, snapshot: &Snapshot) -> Option<Self> {
        let mut copy = self.clone();
        copy.unlock(snapshot).ok().map(|()| copy)
    }

    /// Opens its keys after a restart.
    pub fn unlock(&mut self, snapshot: &Snapshot) -> Result<(), &'static str> {
        if self.xml_keys.is_none() {
            let seal = snapshot.keys.as_ref().and_then(|keys| keys.seal.as_ref());
            let opened = seal
                .zip(self.sealed.as_ref())
                .and_then(|(seal, sealed)| XmlKeys::from_bytes(&seal.open(sealed, LABEL).ok()?));
            self.xml_keys =
                Some(opened.ok_or(
                    "the keys of a kept subscription are sealed under another key than keys.seal_key",
                )?);
        }
        Ok(())
    }

    /// Puts the XML parts in the clear, and learns from them how to answer. A dialog never becomes less protected.
    fn reveal(
        &mut self,
        parts: &mut [Part],
        signatures: Option<&[u8]>,
        before: Option<&Self>,
        snapshot: &Snapshot,
    ) -> Result<(), Flaw> {
        let (xml_keys, limits) =
            (self.xml_keys.as_ref().ok_or_else(|| Flaw::decryption("there is no CSK"))?, snapshot.limits.xml);
        let signed: Vec<_> = parts
            .iter()
            .filter(|part| part.is_xml())
            .map(|part| SignedPart { id: part.id.as_deref(), content: &part.content })
            .collect();
        let signs = signatures.map(|signatures| xml_keys.verify(signatures, &signed, limits)).transpose()?;
        if signs.is_none() && before.is_some_and(|before| before.signs.is_some()) {
            return Err(Flaw::integrity("the body is not signed, as those before it were"));
        } else if signs.is_none() && snapshot.keys.as_ref().is_some_and(|keys| keys.require_signatures) {
            return Err(Flaw::integrity("the body is not signed"));
        }
        let body = ETag::of_content(&signed.iter().map(|part| part.content).collect::<Vec<_>>().concat());
        let mut is_encrypted = false;
        let (mut encrypts, mut has_clear_uri) = (before.and_then(|before| before.encrypts), false);
        for part in parts.iter_mut().filter(|part| part.is_xml()) {
            let text = xml::decode(part.content.trim_ascii())
                .map_err(|_| Flaw::decryption("a part is not UTF-8"))?;
            let revealed = xml_keys.reveal(&text, limits)?;
            encrypts = revealed.host.or(encrypts).or(revealed.had_hidden_element.then(UriHost::default));
            has_clear_uri |= revealed.had_clear_uri;
            is_encrypted |= revealed.host.is_some() || revealed.had_hidden_element;
            if !revealed.uris.is_empty() {
                self.spellings = revealed.uris.into_iter().collect();
            }
            part.content = revealed.text.into();
        }
        // Somebody may have taken the signatures off, and added to the list.
        if signs.is_none() && encrypts.is_some() && has_clear_uri {
            return Err(Flaw::integrity("an entry is neither signed nor encrypted"));
        }
        (self.signs, self.encrypts) = (signs, encrypts);
        self.began_unused =
            before.map_or(signs.is_none() && encrypts.is_none(), |before| before.began_unused);
        if is_encrypted { self.note_body(body.as_str()) } else { Ok(()) }
    }

    /// The last body may come again. Any other has fresh ciphertext, unless it is replayed.
    fn note_body(&mut self, digest: &str) -> Result<(), Flaw> {
        match self.bodies.iter().rev().position(|earlier| **earlier == *digest) {
            Some(0) => {}
            Some(_) => return Err(Flaw::integrity("the body has been replaced by a later one")),
            None => self.bodies.push(digest.into()),
        }
        self.bodies.drain(..self.bodies.len().saturating_sub(BODIES_KEPT));
        Ok(())
    }

    /// The media type and body that carry an xcap-diff document, protected as the client protects its
    /// own. A client that has sent a CSK and used it for nothing gets both protections.
    pub fn protect(
        &self,
        media_type: &str,
        diff: String,
        is_secret: impl Fn(Node<'_, '_>) -> bool,
    ) -> Option<(String, String)> {
        let (xml_keys, is_unused) = (self.xml_keys.as_ref()?, self.began_unused);
        let diff = match self.encrypts.or(is_unused.then(UriHost::default)) {
            Some(host) => xml_keys.hide_diff(
                &diff,
                |sel| self.spellings.get(sel).cloned().or_else(|| xml_keys.hide_uri(sel, host)),
                is_secret,
            )?,
            None => diff,
        };
        self.sign(media_type, diff)
    }

    /// Likewise for a document in which all below the root is secret.
    pub fn protect_whole(&self, media_type: &str, text: String) -> Option<(String, String)> {
        if self.encrypts.is_none() && !self.began_unused {
            return self.sign(media_type, text);
        }
        let content = xml::content(xml::parse(&text, XmlLimits::NONE).ok()?.root_element())?;
        let hidden = self.xml_keys.as_ref()?.hide_content(xml::slice(&text, content.clone()))?;
        self.sign(media_type, xml::splice(&text, content, &hidden))
    }

    /// Likewise for one that has no secret.
    pub fn sign(&self, media_type: &str, text: String) -> Option<(String, String)> {
        let Some(canonical) = self.signs.or(self.began_unused.then_some(Canonical::Inclusive)) else {
            return Some((media_type.into(), text));
        };
        let id = format!("{}@xcap-gateway", message::token());
        let signatures = self.xml_keys.as_ref()?.sign(&id, text.as_bytes(), canonical);
        Some(mime::mixed(&[(media_type, Some(&id), text), (hiding::SIGNATURES, None, signatures)]))
    }
}
