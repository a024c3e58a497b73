//! A client's side of identity hiding, written apart from the gateway's.

use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::{digest, hmac};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use xcap_gateway::mikey::{self, Dialect, Draft, KeyMaterial, NtpTime, Purpose};

use super::{Kms, Message, RESOURCE_LISTS, now, resource_list};

pub const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";
pub const MIKEY: &str = "application/mikey";
pub const SIGNATURES: &str = "application/vnd.3gpp.mcptt-signed+xml";

pub struct Hider {
    pub cipher: [u8; 16],
    pub mac: [u8; 16],
    pub id: u32,
    /// The MIKEY message with its CSK.
    pub message: Vec<u8>,
}

/// A media type, a `Content-ID` and the content.
pub type BodyPart = (&'static str, &'static str, String);

pub fn body_of(parts: &[BodyPart]) -> String {
    let each = parts.iter().map(|(media_type, id, text)| {
        format!("--part\r\nContent-Type: {media_type}\r\nContent-ID: <{id}>\r\n\r\n{text}\r\n")
    });
    each.collect::<Vec<_>>().concat() + "--part--\r\n"
}

/// The headers and the content of each part of a message.
pub fn parts_of(message: &Message) -> Vec<(&str, &str)> {
    let boundary = message.header("content-type").unwrap().split_once("boundary=").expect("a multipart").1;
    let pieces = message.body.split(boundary).filter_map(|piece| piece.strip_suffix("\r\n--"));
    pieces.map(|piece| piece.split_once("\r\n\r\n").unwrap()).collect()
}

pub fn between<'a>(text: &'a str, before: &str, after: &str) -> &'a str {
    text.split_once(before)
        .unwrap_or_else(|| panic!("{before} is not in {text}"))
        .1
        .split(after)
        .next()
        .unwrap()
}

impl Hider {
    /// Makes a CSK of a user for the GMS under the same KMS.
    pub fn new(kms: &Kms, user: &str) -> Self {
        Self::at(kms, user, &kms.domain.uri.replace("kms.", "sip:gms@"), now())
    }

    pub fn at(kms: &Kms, user: &str, recipient: &str, seconds: u64) -> Self {
        let (time, recipient) = (NtpTime::of_unix(seconds), kms.party(recipient));
        let material = KeyMaterial {
            key: mikey::random().unwrap(),
            id: Purpose::Csk.new_id().unwrap(),
            rand: vec![1; 16],
            parameters: None,
        };
        let encapsulated =
            kms.domain.encryption.encapsulate(&material.key, &recipient.identifier_at(time)).unwrap();
        let draft = Draft {
            material: &material,
            recipient: &recipient,
            encapsulated: &encapsulated,
            time,
            iv: [0; 16],
            dialect: Dialect::default(),
        };
        let (cipher, mac) = mikey::derive::xml_keys(&material.key, material.id, user);
        Self {
            cipher: *cipher,
            mac: *mac,
            id: material.id,
            message: draft.sign(&kms.issue(user, kms.domain.period_at(time))).unwrap(),
        }
    }

    pub fn key_name(&self) -> String {
        STANDARD.encode(self.id.to_be_bytes())
    }

    fn key(&self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &self.cipher).unwrap())
    }

    fn encrypt(&self, text: &str) -> ([u8; 12], Vec<u8>) {
        let (iv, mut sealed) = (*mikey::random().unwrap(), text.as_bytes().to_vec());
        self.key().seal_in_place_append_tag(Nonce::from(&iv), Aad::empty(), &mut sealed).unwrap();
        (iv, sealed)
    }

    fn decrypt(&self, mut bytes: Vec<u8>) -> String {
        let (iv, sealed) = bytes.split_first_chunk_mut::<12>().unwrap();
        String::from_utf8(self.key().open_in_place(Nonce::from(&*iv), Aad::empty(), sealed).unwrap().into())
            .unwrap()
    }

    pub fn uri(&self, uri: &str) -> String {
        let (iv, sealed) = self.encrypt(uri);
        format!(
            "sip:{};iv={};key-id={};alg=128-aes-gcm@mc1-encrypted.3gppnetwork.org",
            STANDARD.encode(sealed),
            STANDARD.encode(iv),
            self.key_name()
        )
    }

    pub fn element(&self, name: &str, content: &str) -> String {
        let (iv, sealed) = self.encrypt(content);
        format!(
            "<{name} type='Encrypted'><EncryptedData xmlns='http://www.w3.org/2001/04/xmlenc#'><CipherData><CipherValue>{}</CipherValue></CipherData></EncryptedData></{name}>",
            STANDARD.encode([&iv[..], &sealed].concat())
        )
    }

    pub fn info(&self, token: &str) -> BodyPart {
        let token = self.element("mcptt-access-token", &format!("<mcpttString>{token}</mcpttString>"));
        (
            INFO,
            "info@ue.example",
            format!(
                "<mcpttinfo xmlns='urn:3gpp:ns:mcpttInfo:1.0'><mcptt-Params>{token}</mcptt-Params></mcpttinfo>"
            ),
        )
    }

    pub fn list(&self, uris: &[&str]) -> BodyPart {
        let hidden: Vec<_> = uris.iter().map(|uri| self.uri(uri)).collect();
        (
            RESOURCE_LISTS,
            "list@ue.example",
            resource_list(&hidden.iter().map(String::as_str).collect::<Vec<_>>()),
        )
    }

    pub fn csk(&self) -> BodyPart {
        (MIKEY, "csk", STANDARD.encode(&self.message))
    }

    fn mac_of(&self, signed_info: &str) -> String {
        STANDARD.encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.mac), signed_info.as_bytes()))
    }

    pub fn signature(&self, (_, id, text): &BodyPart) -> String {
        let info = format!(
            "<SignedInfo xmlns=\"http://www.w3.org/2000/09/xmldsig#\">\
             <CanonicalizationMethod Algorithm=\"http://www.w3.org/2001/10/xml-exc-c14n#\"></CanonicalizationMethod>\
             <SignatureMethod Algorithm=\"http://www.w3.org/2001/04/xmldsig-more#hmac-sha256\"></SignatureMethod><Reference URI=\"cid:{id}\">\
             <DigestMethod Algorithm=\"http://www.w3.org/2001/04/xmlenc#sha256\"></DigestMethod><DigestValue>{}</DigestValue></Reference></SignedInfo>",
            STANDARD.encode(digest::digest(&digest::SHA256, text.as_bytes()))
        );
        format!(
            "<Signature xmlns='http://www.w3.org/2000/09/xmldsig#'>{info}<SignatureValue>{}</SignatureValue></Signature>",
            self.mac_of(&info)
        )
    }

    pub fn signatures(&self, parts: &[BodyPart]) -> BodyPart {
        let all: String = parts.iter().map(|part| self.signature(part)).collect();
        (
            SIGNATURES,
            "signatures",
            format!("<signatures xmlns='urn:3gpp:ns:mcpttSignedDoc:1.0'>{all}</signatures>"),
        )
    }

    /// The parts of a first SUBSCRIBE: information, list, CSK and signatures.
    pub fn subscription(&self, token: &str, uris: &[&str]) -> [BodyPart; 4] {
        let xml = [self.info(token), self.list(uris)];
        let (signatures, [info, list]) = (self.signatures(&xml), xml);
        [info, list, self.csk(), signatures]
    }

    /// The diff of a NOTIFY in the clear. It must be signed, and must show no name.
    #[track_caller]
    pub fn reveal(&self, notification: &Message) -> String {
        let [(headers, diff), (_, signatures)] = parts_of(notification)[..] else {
            panic!("{notification:#?}")
        };
        let info = format!("<SignedInfo{}</SignedInfo>", between(signatures, "<SignedInfo", "</SignedInfo>"));
        assert_eq!(between(signatures, "<SignatureValue>", "<"), self.mac_of(&info));
        assert_eq!(
            between(&info, "<DigestValue>", "<"),
            STANDARD.encode(digest::digest(&digest::SHA256, diff.as_bytes()))
        );
        assert_eq!(between(&info, "cid:", "\""), between(headers, "Content-ID: <", ">"));
        assert!(!diff.contains(".example"), "{diff}");
        let (mut clear, decode) = (diff.to_owned(), |text: &str| STANDARD.decode(text).unwrap());
        for uri in diff.split("sel=\"").skip(1).map(|rest| rest.split('"').next().unwrap()) {
            clear = clear.replace(
                uri,
                &self.decrypt([decode(between(uri, "iv=", ";")), decode(between(uri, "sip:", ";"))].concat()),
            );
        }
        for data in
            diff.split("<EncryptedData").skip(1).map(|rest| rest.split("</EncryptedData>").next().unwrap())
        {
            clear = clear.replace(
                &format!("<EncryptedData{data}</EncryptedData>"),
                &self.decrypt(decode(between(data, "<CipherValue>", "<"))),
            );
        }
        clear
    }
}
