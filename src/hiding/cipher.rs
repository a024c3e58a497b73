//! Encrypted elements and encrypted URIs, both by AES-128-GCM.

use std::ops::Range;

use aws_lc_rs::aead::{AES_128_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::percent_decode_str;
use roxmltree::Node;
use serde::{Deserialize, Serialize};

use super::signature::DSIG;
use super::{Flaw, XmlKeys, from_base64};
use crate::xcap::splices::Splices;
use crate::xcap::xml::{self, Escaped, XmlLimits};

const XMLENC: &str = "http://www.w3.org/2001/04/xmlenc#";
const ALGORITHM: &str = "http://www.w3.org/2009/xmlenc11#aes128-gcm";
const URI_ALGORITHM: &str = "128-aes-gcm";

/// The host of an encrypted URI.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum UriHost {
    /// That of TS 23.003.
    #[default]
    Encrypted,
    /// That of one family of clients.
    Encryption,
}

impl UriHost {
    fn name(self) -> &'static str {
        match self {
            Self::Encrypted => "mc1-encrypted.3gppnetwork.org",
            Self::Encryption => "mc1-encryption.3gppnetwork.org",
        }
    }
}

/// A document in the clear, and how it had been hidden. It has no `Debug`, as it may hold a token.
#[derive(Default)]
pub struct Revealed {
    pub text: String,
    pub had_hidden_element: bool,
    /// Whether somebody without the key could have chosen what a URI in it names.
    pub had_clear_uri: bool,
    /// Each URI that was encrypted, in the clear and as it came.
    pub uris: Vec<(String, String)>,
    pub host: Option<UriHost>,
}

/// Whether an element is encrypted, or has an encrypted URI.
pub fn is_hidden(node: Node<'_, '_>) -> bool {
    node.tag_name().namespace() == Some(XMLENC) || xml::attribute(node, "uri").is_some_and(is_hidden_uri)
}

fn is_hidden_uri(uri: &str) -> bool {
    percent_decode_str(uri).decode_utf8_lossy().contains(";key-id=")
}

/// Whether more follows the encrypted part of a URI than the end of a folder, or the way to a group's keys.
fn has_clear_ending(uri: &str, host: UriHost) -> bool {
    let uri = percent_decode_str(uri).decode_utf8_lossy().to_ascii_lowercase();
    let ending = uri.split_once(host.name()).map_or("", |(_, ending)| ending);
    let steps = ending.split('?').next().unwrap_or(ending).split('/').skip(1);
    let names: Vec<_> = steps
        .map(|step| step.rsplit_once(':').filter(|_| !step.contains('[')).map_or(step, |(_, name)| name))
        .collect();
    !matches!(names.as_slice(), [] | [""] | ["~~", "group", "list-service", "gktps"])
}

impl XmlKeys {
    pub fn reveal(&self, text: &str, limits: XmlLimits) -> Result<Revealed, Flaw> {
        let mut revealed = Revealed::default();
        let text = self.reveal_elements(text, limits, &mut revealed)?;
        let (document, mut edits) = (parse(&text, limits)?, Vec::new());
        let attributes = document.descendants().flat_map(|node| node.attributes());
        for attribute in attributes.filter(|attribute| attribute.name() == "uri") {
            if is_hidden_uri(attribute.value()) {
                let (clear, host) = self.reveal_uri(attribute.value())?;
                // The quotes are the client's, and may be of either kind.
                edits.push((attribute.range_value(), Escaped(&clear).to_string().replace('\'', "&apos;")));
                revealed.uris.push((clear, attribute.value().into()));
                revealed.host = Some(host);
                revealed.had_clear_uri |= has_clear_ending(attribute.value(), host);
            }
        }
        Ok(Revealed { text: edited(&text, edits), ..revealed })
    }

    fn reveal_elements(
        &self,
        text: &str,
        limits: XmlLimits,
        revealed: &mut Revealed,
    ) -> Result<String, Flaw> {
        let (document, mut edits) = (parse(text, limits)?, Vec::<(Range<usize>, String)>::new());
        let mut attributes = document.descendants().flat_map(|node| node.attributes());
        revealed.had_clear_uri =
            attributes.any(|attribute| attribute.name() == "uri" && !is_hidden_uri(attribute.value()));
        for element in document.descendants().filter(|node| node.has_tag_name((XMLENC, "EncryptedData"))) {
            revealed.had_hidden_element = true;
            if element == document.root_element() {
                return self.decrypt_element(element);
            } else if edits.last().is_none_or(|(last, _)| last.end <= element.range().start) {
                edits.push((element.range(), self.decrypt_element(element)?));
            }
        }
        Ok(edited(text, edits))
    }

    fn decrypt_element(&self, element: Node<'_, '_>) -> Result<String, Flaw> {
        let find = |namespace, name| element.descendants().find(|node| node.has_tag_name((namespace, name)));
        if find(XMLENC, "EncryptionMethod")
            .is_some_and(|method| xml::attribute(method, "Algorithm") != Some(ALGORITHM))
        {
            return Err(Flaw::decryption("the only cipher is AES-128-GCM"));
        }
        let value =
            find(XMLENC, "CipherValue").and_then(|value| from_base64(&xml::text(value))).unwrap_or_default();
        let (iv, sealed) = value.split_at_checked(NONCE_LEN).unwrap_or_default();
        self.decrypt(find(DSIG, "KeyName").map(xml::text).as_deref(), iv, sealed.into())
    }

    /// The whole URI is encrypted, or only the ID in an XCAP path.
    fn reveal_uri(&self, uri: &str) -> Result<(String, UriHost), Flaw> {
        let (path, node) = uri.split_at_checked(uri.find("/~~/").unwrap_or(uri.len())).unwrap_or((uri, ""));
        let start = path.find("sip:").or_else(|| path.to_ascii_lowercase().find("sip%3a"));
        let read = || {
            let (before, hidden) = path.split_at_checked(start?)?;
            (before.is_empty() || (before.ends_with('/') && !before.contains(['?', '#']))).then_some(())?;
            let hidden = percent_decode_str(hidden).decode_utf8().ok()?;
            let (user, after) = hidden.strip_prefix("sip:")?.split_once('@')?;
            let (host, rest) = after.split_at_checked(after.find('/').unwrap_or(after.len()))?;
            let host = [UriHost::Encrypted, UriHost::Encryption]
                .into_iter()
                .find(|known| host.eq_ignore_ascii_case(known.name()))?;
            let parameter =
                |name| user.split(';').skip(1).find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
            parameter("alg").filter(|name| name.eq_ignore_ascii_case(URI_ALGORITHM))?;
            let clear = self.decrypt(
                parameter("key-id"),
                &from_base64(parameter("iv")?)?,
                from_base64(user.split(';').next()?)?,
            );
            let in_place = |clear: String| {
                if before.is_empty() { clear } else { crate::xcap::uri::encode(&clear).into() }
            };
            Some(clear.map(|clear| ([before, &in_place(clear), rest, node].concat(), host)))
        };
        read().unwrap_or_else(|| Err(Flaw::decryption("an encrypted URI is malformed")))
    }

    fn decrypt(&self, key_name: Option<&str>, iv: &[u8], mut sealed: Vec<u8>) -> Result<String, Flaw> {
        if key_name.is_some_and(|name| !self.is_named(name)) {
            return Err(Flaw::decryption("it is encrypted under another key than the CSK"));
        }
        let opened = Nonce::try_assume_unique_for_key(iv)
            .and_then(|iv| self.cipher()?.open_in_place(iv, Aad::empty(), &mut sealed));
        let clear =
            opened.map_err(|_| Flaw::decryption("it is not encrypted under the CSK, or has been altered"))?;
        String::from_utf8(clear.into()).map_err(|_| Flaw::decryption("what was encrypted is not UTF-8"))
    }

    /// A random IV, and the ciphertext with its tag.
    fn encrypt(&self, clear: &str) -> Option<([u8; NONCE_LEN], Vec<u8>)> {
        let mut sealed = clear.as_bytes().to_vec();
        let iv = self.cipher().ok()?.seal_in_place_append_tag(Aad::empty(), &mut sealed).ok()?;
        Some((*iv.as_ref(), sealed))
    }

    fn cipher(&self) -> Result<RandomizedNonceKey, aws_lc_rs::error::Unspecified> {
        RandomizedNonceKey::new(&AES_128_GCM, &*self.cipher)
    }

    pub fn hide_uri(&self, uri: &str, host: UriHost) -> Option<String> {
        let (iv, sealed) = self.encrypt(uri)?;
        let (sealed, iv, key) = (STANDARD.encode(sealed), STANDARD.encode(iv), self.key_name());
        Some(format!("sip:{sealed};iv={iv};key-id={key};alg={URI_ALGORITHM}@{}", host.name()))
    }

    /// What stands for the content of an element.
    pub fn hide_content(&self, content: &str) -> Option<String> {
        let (iv, sealed) = self.encrypt(content)?;
        Some(format!(
            "<EncryptedData xmlns=\"{XMLENC}\" Type=\"{XMLENC}Content\"><EncryptionMethod Algorithm=\"{ALGORITHM}\"/>\
             <KeyInfo xmlns=\"{DSIG}\"><KeyName>{}</KeyName></KeyInfo>\
             <CipherData><CipherValue>{}</CipherValue></CipherData></EncryptedData>",
            self.key_name(),
            STANDARD.encode([&iv[..], &sealed].concat())
        ))
    }

    /// An xcap-diff document with each `sel` as `hide_sel` has it, and each content that `is_secret` encrypted.
    pub fn hide_diff(
        &self,
        diff: &str,
        hide_sel: impl Fn(&str) -> Option<String>,
        is_secret: impl Fn(Node<'_, '_>) -> bool,
    ) -> Option<String> {
        let (document, mut edits) = (xml::parse(diff, XmlLimits::NONE).ok()?, Vec::new());
        for item in xml::elements(document.root_element()) {
            let sel = item.attributes().find(|attribute| attribute.name() == "sel")?;
            edits.push((sel.range_value(), Escaped(&hide_sel(sel.value())?).to_string()));
            if let Some(content) = xml::content(item).filter(|_| is_secret(item)) {
                edits.push((content.clone(), self.hide_content(xml::slice(diff, content))?));
            }
        }
        Some(edited(diff, edits))
    }
}

/// The error does not quote the text, which may have been secret.
fn parse(text: &str, limits: XmlLimits) -> Result<roxmltree::Document<'_>, Flaw> {
    xml::parse(text, limits).map_err(|_| Flaw::decryption("a part is not well-formed XML within the limits"))
}

fn edited(text: &str, edits: Vec<(Range<usize>, String)>) -> String {
    Splices::from_iter(edits).apply(text)
}
