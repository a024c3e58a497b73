//! The XML signatures of a body's parts. Each is an HMAC over the digests of parts as they were sent.

use std::fmt::Write;

use aws_lc_rs::{digest, hmac};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::percent_decode_str;
use roxmltree::Node;

use super::{Canonical, Flaw, XmlKeys, from_base64};
use crate::xcap::xml::{self, DECLARATION, Escaped, XmlLimits};

const NAMESPACE: &str = "urn:3gpp:ns:mcpttSignedDoc:1.0";
pub(super) const DSIG: &str = "http://www.w3.org/2000/09/xmldsig#";
const HMAC_SHA_256: &str = "http://www.w3.org/2001/04/xmldsig-more#hmac-sha256";
const SHA_256: &str = "http://www.w3.org/2001/04/xmlenc#sha256";
const MOST_SIGNATURES: usize = 16;
/// A `SignedInfo` is canonicalized before its MAC can be checked, so it is kept small.
const MOST_NODES: usize = 256;
const PREFIX_LIST_BYTES: usize = 128;

pub struct SignedPart<'a> {
    /// Its `Content-ID`, without the brackets.
    pub id: Option<&'a str>,
    pub content: &'a [u8],
}

impl XmlKeys {
    /// Checks that `signatures` cover all of these parts, and says how they were canonicalized.
    pub fn verify(
        &self,
        signatures: &[u8],
        parts: &[SignedPart<'_>],
        limits: XmlLimits,
    ) -> Result<Canonical, Flaw> {
        let malformed = |cause| Flaw::integrity(format!("the signatures are malformed: {cause}"));
        let text = xml::decode(signatures.trim_ascii()).map_err(malformed)?;
        let document = xml::parse(&text, limits).map_err(malformed)?;
        let (mut form, mut signed) = (None, Vec::new());
        let all = document.descendants().filter(|node| node.has_tag_name((DSIG, "Signature")));
        for signature in all.take(MOST_SIGNATURES) {
            let (canonical, info) = self.signed_info(signature)?;
            form = Some(canonical);
            for reference in xml::children(info, DSIG, "Reference") {
                signed.push(digest_in(reference)?);
            }
        }
        for SignedPart { id, content } in parts {
            let mut digests =
                signed.iter().filter(|(signed_id, _)| Some(signed_id.as_str()) == *id).peekable();
            if digests.peek().is_none() {
                return Err(Flaw::integrity("an XML part is not signed"));
            } else if digests.any(|(_, digest)| digest != sha256(content).as_ref()) {
                return Err(Flaw::integrity("a part has been altered"));
            }
        }
        if signed.iter().any(|(id, _)| parts.iter().all(|part| part.id != Some(id))) {
            return Err(Flaw::integrity("a part that is signed is missing"));
        }
        form.ok_or_else(|| Flaw::integrity("there is no signature"))
    }

    /// The `SignedInfo` of a signature, if its MAC is right.
    fn signed_info<'a, 'i>(&self, signature: Node<'a, 'i>) -> Result<(Canonical, Node<'a, 'i>), Flaw> {
        let unsupported =
            || Flaw::integrity("a signature must be a whole HMAC-SHA-256 over Canonical XML 1.0");
        let info = xml::child(signature, DSIG, "SignedInfo").ok_or_else(unsupported)?;
        let (canonicalization, uri) = method(info, "Canonicalization").ok_or_else(unsupported)?;
        let canonical = Canonical::named(uri).ok_or_else(unsupported)?;
        method(info, "Signature").filter(|(_, uri)| *uri == HMAC_SHA_256).ok_or_else(unsupported)?;
        let listed =
            canonicalization.first_element_child().and_then(|list| xml::attribute(list, "PrefixList"));
        if info.descendants().nth(MOST_NODES).is_some()
            || listed.is_some_and(|list| list.len() > PREFIX_LIST_BYTES)
        {
            return Err(Flaw::integrity("a signature is too large"));
        }
        let mac =
            xml::child(signature, DSIG, "SignatureValue").and_then(|value| from_base64(&xml::text(value)));
        let signed = canonical.write(info, listed.unwrap_or_default());
        hmac::verify(&self.mac_key(), signed.as_bytes(), &mac.ok_or_else(unsupported)?)
            .map_err(|_| Flaw::integrity("a signature is not by this key, or has been altered"))?;
        Ok((canonical, info))
    }

    /// The signatures of a body that has one XML part.
    pub fn sign(&self, id: &str, content: &[u8], canonical: Canonical) -> String {
        // Written as both forms would write it, as no other namespace is in scope.
        let mut info = format!("<SignedInfo xmlns=\"{DSIG}\">");
        for (name, uri) in [("CanonicalizationMethod", canonical.uri()), ("SignatureMethod", HMAC_SHA_256)] {
            let _ = write!(info, "<{name} Algorithm=\"{uri}\"></{name}>");
        }
        let _ = write!(
            info,
            "<Reference URI=\"cid:{}\"><DigestMethod Algorithm=\"{SHA_256}\"></DigestMethod>\
             <DigestValue>{}</DigestValue></Reference></SignedInfo>",
            Escaped(id),
            STANDARD.encode(sha256(content))
        );
        format!(
            "{DECLARATION}<signatures xmlns=\"{NAMESPACE}\"><Signature xmlns=\"{DSIG}\">{info}<SignatureValue>{}</SignatureValue>\
             <KeyInfo><KeyName>{}</KeyName></KeyInfo></Signature></signatures>\n",
            STANDARD.encode(hmac::sign(&self.mac_key(), info.as_bytes())),
            self.key_name()
        )
    }

    fn mac_key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, &*self.mac)
    }
}

/// The `Content-ID` that a reference names, and the digest that it gives.
fn digest_in(reference: Node<'_, '_>) -> Result<(String, Vec<u8>), Flaw> {
    let read = || {
        method(reference, "Digest")
            .filter(|(_, uri)| *uri == SHA_256 && xml::child(reference, DSIG, "Transforms").is_none())?;
        let (scheme, id) = xml::attribute(reference, "URI")?.split_once(':')?;
        let id = percent_decode_str(id).decode_utf8().ok().filter(|_| scheme.eq_ignore_ascii_case("cid"))?;
        Some((id.into(), from_base64(&xml::text(xml::child(reference, DSIG, "DigestValue")?))?))
    };
    read().ok_or_else(|| Flaw::integrity("a reference must be the SHA-256 digest of a part, named by cid:"))
}

/// The element that names an algorithm, and that name. The tables of TS 36.579-1 end such an element in `Algorithm`.
fn method<'a, 'i>(parent: Node<'a, 'i>, what: &str) -> Option<(Node<'a, 'i>, &'a str)> {
    let is_it = |child: &Node<'_, '_>| {
        matches!(child.tag_name().name().strip_prefix(what), Some("Method" | "Algorithm"))
    };
    let element = xml::elements(parent).find(is_it)?;
    Some((element, xml::attribute(element, "Algorithm")?))
}

fn sha256(content: &[u8]) -> digest::Digest {
    digest::digest(&digest::SHA256, content)
}
