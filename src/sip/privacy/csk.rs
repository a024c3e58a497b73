//! Taking a client-server key (CSK) from a request's MIKEY message.
//!
//! The cheap checks come first. Verifying the signature and opening the key are costly, and run on a
//! pool of their own, so a flood of such requests holds up only others like them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Privacy;
use super::replay::{Replays, SKEW, replayed};
use crate::config::Snapshot;
use crate::hiding::{self, Flaw, XmlKeys};
use crate::identity::part_of;
use crate::keys::pool::FOR_STRANGERS;
use crate::keys::{self, KeySettings};
use crate::mikey::{Message, Name, Party, Purpose};
use crate::sip::message::mime::Part;
use crate::sip::message::{Reply, Request};
use crate::xcap::xml;

const MOST_CANDIDATES: usize = 32;

/// The part is binary or Base64, and its first octet tells which.
pub fn parse_message(content: &[u8]) -> Result<Message, Flaw> {
    let decoded =
        str::from_utf8(content).ok().filter(|_| content.first() != Some(&1)).and_then(hiding::from_base64);
    Message::parse(decoded.as_deref().unwrap_or(content)).map_err(|cause| Flaw::decryption(cause.to_string()))
}

pub fn digest_of(message: &Message) -> String {
    base16ct::lower::encode_string(&message.digest())
}

/// The names that a request shows in the clear, of which one may be behind the UID of a message.
pub fn candidates(
    request: &Request,
    parts: &[Part],
    current: Option<&Privacy>,
    snapshot: &Snapshot,
) -> Vec<String> {
    let headers = ["P-Asserted-Identity", "P-Preferred-Identity", "From"]
        .into_iter()
        .flat_map(|name| request.headers.values(name));
    let mut names: Vec<String> = current.map(|current| current.signer.clone()).into_iter().collect();
    names.extend(headers.take(MOST_CANDIDATES).map(|value| value.uri().into()));
    for text in parts
        .iter()
        .filter(|part| part.is_xml())
        .filter_map(|part| xml::decode(part.content.trim_ascii()).ok())
    {
        let Ok(document) = xml::parse(&text, snapshot.limits.xml) else { continue };
        let holders = document.descendants().filter(|node| node.has_tag_name("mcptt-access-token")).take(1);
        let claims = holders
            .filter_map(|node| part_of(xml::text(node.first_element_child().unwrap_or(node)).as_bytes(), 1));
        names.extend(claims.flatten().filter_map(|(_, value)| value.as_str().map(Into::into)));
    }
    names.truncate(MOST_CANDIDATES);
    names
}

pub async fn take_csk(
    message: Message,
    names: Vec<String>,
    replays: &Replays,
    keys: &KeySettings,
) -> Result<Privacy, Reply> {
    let (keyring, time, digest) =
        (keys.keyring().map_err(Reply::unavailable)?, message.time, digest_of(&message));
    if time.0.abs_diff(keys::now().0) > SKEW.as_secs() {
        return Err(
            Flaw::integrity("the time of the MIKEY message is more than five minutes from ours").into()
        );
    } else if replays.has_seen(&digest) {
        return Err(replayed().into());
    } else if !Purpose::Csk.is_of(message.csb_id) {
        return Err(Flaw::decryption("the MIKEY message does not carry a CSK").into());
    } else if message.senders_kms.as_ref().is_some_and(|uri| uri != keyring.home_uri()) {
        return Err(Flaw::integrity("the MIKEY message is signed under another KMS than ours").into());
    }
    let own = keyring
        .key_sets(time)
        .filter(|set| message.is_for(set))
        .max_by_key(|set| set.party.uri == keys.gms_uri)
        .cloned();
    let own = own
        .ok_or_else(|| Flaw::decryption("we have no keys for the recipient and time of the MIKEY message"))?;
    let signer = match &message.sender {
        Some(Name::Uri(uri)) => Some(uri.clone()),
        Some(uid) => names.into_iter().find(|name| uid.is(name, &own.party.domain, time)),
        None => None,
    };
    let signer = signer
        .ok_or_else(|| Flaw::integrity("the request does not show who has signed the MIKEY message"))?;

    let busy = || Reply::unavailable("too many keys are waiting to be opened");
    let _opening = replays.begin_opening(&digest).ok_or_else(busy)?;
    let (message, party) = (Arc::new(message), Party { uri: signer.clone(), ..own.party.clone() });
    let verifying = message.clone();
    let verified = FOR_STRANGERS
        .try_run(None, move || verifying.verify(&party.domain, &party.identifier_at(time)))
        .await;
    verified.ok_or_else(busy)?.map_err(|cause| Flaw::integrity(cause.to_string()))?;
    let opened = FOR_STRANGERS.try_run(Some(&signer), move || message.open(&own)).await;
    let csk = opened.ok_or_else(busy)?.map_err(|cause| Flaw::decryption(cause.to_string()))?;
    let xml_keys = Some(XmlKeys::derive(&csk.key, csk.id, &signer));
    Ok(Privacy {
        xml_keys,
        sealed: None,
        signer,
        message: digest,
        signs: None,
        encrypts: None,
        spellings: BTreeMap::new(),
        began_unused: false,
        bodies: Vec::new(),
    })
}
