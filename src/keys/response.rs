//! The responses of a KMS (TS 33.180 annex D). Their XML signatures are not checked: we trust TLS, or the folder.

use std::num::NonZeroU64;
use std::time::{SystemTime, UNIX_EPOCH};

use roxmltree::Node;
use zeroize::Zeroizing;

use crate::group::value;
use crate::mikey::NtpTime;
use crate::xcap::xml::{self, Excerpt, XmlLimits};

pub const NAMESPACE: &str = "urn:3gpp:ns:mcsecKMSInterface:1.0";

#[derive(Default)]
pub struct Response {
    pub certificates: Vec<Certificate>,
    pub key_sets: Vec<IssuedKeys>,
}

#[derive(Clone, PartialEq)]
pub struct Certificate {
    pub uri: String,
    /// Whether it is that of the KMS which has answered.
    pub is_root: bool,
    pub validity: Validity,
    pub period: NonZeroU64,
    pub offset: u64,
    pub encryption: Vec<u8>,
    pub authentication: Vec<u8>,
}

pub struct IssuedKeys {
    pub kms_uri: String,
    pub user: String,
    pub period: u64,
    pub validity: Validity,
    pub receiving: Zeroizing<Vec<u8>>,
    pub signing: Zeroizing<Vec<u8>>,
    pub token: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Validity {
    pub from: NtpTime,
    pub to: NtpTime,
    pub is_revoked: bool,
}

impl Validity {
    pub fn covers(self, time: NtpTime) -> bool {
        !self.is_revoked && self.from <= time && time <= self.to
    }
}

impl Response {
    /// No error quotes a key.
    pub fn parse(text: &str) -> Result<Self, String> {
        let document = xml::parse(text, XmlLimits::default()).map_err(|_| "it is not well-formed XML")?;
        let all = |name| document.descendants().filter(move |node| node.has_tag_name((NAMESPACE, name)));
        if let Some(error) = all("KmsError").next() {
            let [code, message] =
                ["ErrorCode", "ErrorMsg"].map(|name| optional(error, name).unwrap_or_default());
            return Err(format!("it is the KMS's error {}: {}", Excerpt(&code), Excerpt(&message)));
        }
        all("KmsResponse").next().ok_or("it is not a KmsResponse")?;
        // A cache has those of many KMSs, and one that we cannot use must not cost us the others.
        let is_one_of_many =
            |element: Node<'_, '_>| element.ancestors().any(|node| node.has_tag_name("KmsCertCache"));
        let certificates = all("KmsCertificate").filter_map(|element| {
            Some(certificate(element)).filter(|read| read.is_ok() || !is_one_of_many(element))
        });
        Ok(Self {
            certificates: certificates.collect::<Result<_, _>>()?,
            key_sets: all("KmsKeySet").map(issued_keys).collect::<Result<_, _>>()?,
        })
    }
}

fn certificate(element: Node<'_, '_>) -> Result<Certificate, String> {
    for (name, known) in [("UserIdFormat", "2"), ("ParameterSet", "1")] {
        if optional(element, name).is_some_and(|stated| stated != known) {
            return Err(format!("a certificate's {name} is not {known}, the only one that is supported"));
        }
    }
    Ok(Certificate {
        uri: required(element, "KmsUri")?,
        is_root: xml::attribute(element, "Role") == Some("Root")
            || (xml::attribute(element, "Role").is_none()
                && element.ancestors().any(|node| node.has_tag_name("KmsInit"))),
        validity: validity(element)?,
        period: number(element, "UserKeyPeriod")?,
        offset: number(element, "UserKeyOffset")?,
        encryption: key(element, "PubEncKey")?.to_vec(),
        authentication: key(element, "PubAuthKey")?.to_vec(),
    })
}

fn issued_keys(element: Node<'_, '_>) -> Result<IssuedKeys, String> {
    Ok(IssuedKeys {
        kms_uri: required(element, "KmsUri")?,
        user: required(element, "UserUri")?,
        period: number(element, "KeyPeriodNo")?,
        validity: validity(element)?,
        receiving: key(element, "UserDecryptKey")?,
        signing: key(element, "UserSigningKeySSK")?,
        token: key(element, "UserPubTokenPVT")?.to_vec(),
    })
}

fn validity(element: Node<'_, '_>) -> Result<Validity, String> {
    let time = |name, otherwise| {
        let Some(text) = optional(element, name) else { return Ok(NtpTime(otherwise)) };
        // Without a zone it is taken to be UTC.
        let time = value::date_time(&text).or_else(|| value::date_time(&format!("{text}Z")));
        let since_1970 = |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        time.map(|time| NtpTime::of_unix(since_1970(time))).ok_or_else(|| format!("{name} is not a time"))
    };
    let is_revoked = optional(element, "Revoked").is_some_and(|text| value::boolean(&text) != Some(false));
    Ok(Validity { from: time("ValidFrom", 0)?, to: time("ValidTo", u64::MAX)?, is_revoked })
}

fn optional(parent: Node<'_, '_>, name: &'static str) -> Option<String> {
    xml::child(parent, NAMESPACE, name).map(xml::text)
}

fn required(parent: Node<'_, '_>, name: &'static str) -> Result<String, String> {
    optional(parent, name).ok_or_else(|| format!("a {} has no {name}", parent.tag_name().name()))
}

fn number<T: std::str::FromStr>(parent: Node<'_, '_>, name: &'static str) -> Result<T, String> {
    required(parent, name)?.parse().map_err(|_| format!("{name} is not a number in its range"))
}

fn key(parent: Node<'_, '_>, name: &'static str) -> Result<Zeroizing<Vec<u8>>, String> {
    if xml::child(parent, NAMESPACE, name).is_some_and(|element| element.first_element_child().is_some()) {
        return Err(format!(
            "{name} is wrapped under a transport key (TrK), which is not supported; have the KMS send it over TLS alone"
        ));
    }
    let mut digits = Zeroizing::new(required(parent, name)?);
    digits.retain(|c| !c.is_ascii_whitespace());
    let even = Zeroizing::new(["0".repeat(digits.len() % 2).as_str(), &digits].concat());
    base16ct::mixed::decode_vec(&*even).map(Into::into).map_err(|_| format!("{name} is not hexadecimal"))
}
