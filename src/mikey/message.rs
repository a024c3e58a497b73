//! The `I_MESSAGE` (RFC 3830, RFC 6043, RFC 6509, TS 33.180 annex E).
//!
//! We send the one layout that every known client reads, and read the payloads in any order.

use super::reader::{self, Reader};
use super::sakke::Encapsulated;
use super::{
    Dialect, Domain, Error, Key, KeySet, NtpTime, Parameters, Party, Purpose, derive, eccsi, sha256,
};

const VERSION: u8 = 1;
const SAKKE_MESSAGE: u8 = 26;
const PRF_HMAC_SHA_256: u8 = 1;
const EMPTY_MAP: u8 = 1;

// The types of payloads.
const SIGN: u8 = 4;
const TIMESTAMP: u8 = 5;
const ID: u8 = 6;
const POLICY: u8 = 10;
const RAND: u8 = 11;
const ID_WITH_ROLE: u8 = 14;
const EXTENSION: u8 = 21;
const SAKKE: u8 = 26;

// The roles of identities.
const SENDER: u8 = 1;
const RECIPIENT: u8 = 2;
const SENDERS_KMS: u8 = 6;
const RECIPIENTS_KMS: u8 = 7;
const SENDERS_UID: u8 = 8;
const RECIPIENTS_UID: u8 = 9;

const NTP_UTC: u8 = 0;
const URI: u8 = 1;
const PARAMETER_SET: u8 = 1;
const UID_SCHEME: u8 = 2;
const KEY_PARAMETERS: u8 = 7;
/// The type of signature, 2, and its length, 129.
const ECCSI: [u8; 2] = [0x20, 0x81];

/// What a message carries.
#[derive(Clone)]
pub struct KeyMaterial {
    pub key: Key,
    /// The GMK-ID or the CSK-ID.
    pub id: u32,
    /// Media keys derive from it, so all members must get the same with a GMK.
    pub rand: Vec<u8>,
    pub parameters: Option<Parameters>,
}

/// A message that has yet to be signed.
pub struct Draft<'a> {
    pub material: &'a KeyMaterial,
    pub recipient: &'a Party,
    /// The material's key, encapsulated for the recipient in the period of `time`.
    pub encapsulated: &'a Encapsulated,
    pub time: NtpTime,
    /// For the parameters. It must be random.
    pub iv: [u8; 16],
    pub dialect: Dialect,
}

/// How a message names a party.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Name {
    Uri(String),
    Uid([u8; 32]),
}

/// A message whose points are on their curves. Nothing else about it is known yet.
pub struct Message {
    pub time: NtpTime,
    pub sender: Option<Name>,
    pub recipient: Option<Name>,
    pub senders_kms: Option<String>,
    /// The key's ID, or for a GMK its recipient's GUK-ID.
    pub csb_id: u32,
    rand: Vec<u8>,
    encapsulated: Encapsulated,
    parameters: Option<Vec<u8>>,
    /// All before the signature, with the type and length of that.
    signed: Vec<u8>,
    signature: eccsi::Signature,
}

impl Draft<'_> {
    pub fn sign(&self, sender: &KeySet) -> Result<Vec<u8>, Error> {
        let Self {
            material: KeyMaterial { key, id, rand, parameters },
            recipient,
            encapsulated,
            time,
            iv,
            dialect,
        } = *self;
        let csb_id = if Purpose::Gmk.is_of(*id) { derive::salted(*id, key, &recipient.uri) } else { *id };
        let rand_length = u8::try_from(rand.len()).map_err(|_| Error::Malformed("RAND is too long"))?;
        let mut payloads = vec![
            (TIMESTAMP, [&[NTP_UTC][..], &time.to_wire().to_be_bytes(), &[0; 4]].concat()),
            (RAND, [&[rand_length][..], rand].concat()),
        ];
        let (from, to) = (&sender.party, recipient);
        for (role, uri) in [
            (SENDER, &from.uri),
            (RECIPIENT, &to.uri),
            (SENDERS_KMS, &from.domain.uri),
            (RECIPIENTS_KMS, &to.domain.uri),
        ] {
            payloads.push((ID_WITH_ROLE, [vec![role, URI], reader::long(uri.as_bytes())?].concat()));
        }
        payloads.push((
            SAKKE,
            [vec![PARAMETER_SET, UID_SCHEME], reader::long(&encapsulated.to_bytes())?].concat(),
        ));
        if let Some(parameters) = parameters {
            let envelope = parameters.seal(key, csb_id, time, iv, dialect)?;
            payloads.push((EXTENSION, [vec![KEY_PARAMETERS], reader::long(&envelope)?].concat()));
        }

        let mut bytes = [
            &[VERSION, SAKKE_MESSAGE, TIMESTAMP, PRF_HMAC_SHA_256][..],
            &csb_id.to_be_bytes(),
            &[0, EMPTY_MAP],
        ]
        .concat();
        for ((_, payload), next) in
            payloads.iter().zip(payloads.iter().skip(1).map(|(kind, _)| *kind).chain([SIGN]))
        {
            bytes.push(next);
            bytes.extend(payload);
        }
        bytes.extend(ECCSI);
        let signature = sender.signing.sign(&from.domain.authentication, &sender.identifier(), &bytes)?;
        bytes.extend(signature);
        Ok(bytes)
    }
}

impl Name {
    /// Whether it names this URI in a message of this time.
    pub fn is(&self, uri: &str, domain: &Domain, time: NtpTime) -> bool {
        match self {
            Self::Uri(named) => named == uri,
            Self::Uid(uid) => *uid == domain.uid(uri, domain.period_at(time)),
        }
    }
}

#[derive(Default)]
struct Payloads<'a> {
    time: Option<NtpTime>,
    rand: Option<&'a [u8]>,
    sender: Option<Name>,
    recipient: Option<Name>,
    senders_kms: Option<&'a str>,
    sakke: Option<&'a [u8]>,
    parameters: Option<&'a [u8]>,
}

impl<'a> Payloads<'a> {
    /// Reads one payload, from after the type of the next.
    fn read(&mut self, kind: u8, fields: &mut Reader<'a>) -> Result<(), Error> {
        match kind {
            TIMESTAMP if fields.octet()? <= 1 => {
                let (seconds, _) = (u32::from_be_bytes(fields.array()?), fields.bytes(4)?);
                once(&mut self.time, NtpTime::of_wire(seconds))
            }
            RAND => once(&mut self.rand, fields.short()?),
            ID_WITH_ROLE => {
                let (role, _, value) = (fields.octet()?, fields.octet()?, fields.long()?);
                let uid = || {
                    value.try_into().map(Name::Uid).map_err(|_| Error::Malformed("a UID is not 32 octets"))
                };
                match role {
                    SENDER => once(&mut self.sender, Name::Uri(reader::text(value)?.into())),
                    RECIPIENT => once(&mut self.recipient, Name::Uri(reader::text(value)?.into())),
                    SENDERS_UID => once(&mut self.sender, uid()?),
                    RECIPIENTS_UID => once(&mut self.recipient, uid()?),
                    SENDERS_KMS => once(&mut self.senders_kms, reader::text(value)?),
                    _ => Ok(()),
                }
            }
            SAKKE if fields.array()? == [PARAMETER_SET, UID_SCHEME] => once(&mut self.sakke, fields.long()?),
            EXTENSION => match (fields.octet()?, fields.long()?) {
                (KEY_PARAMETERS, envelope) => once(&mut self.parameters, envelope),
                _ => Ok(()),
            },
            POLICY => fields.bytes(2).and_then(|_| fields.long()).map(drop),
            ID => fields.octet().and_then(|_| fields.long()).map(drop),
            TIMESTAMP => Err(Error::Malformed("its timestamp is not an NTP time")),
            SAKKE => Err(Error::Malformed("it is not for SAKKE's parameter set 1 with UIDs")),
            _ => Err(Error::Malformed("it is unsigned, or has a payload of an unknown type")),
        }
    }
}

fn once<T>(slot: &mut Option<T>, value: T) -> Result<(), Error> {
    slot.replace(value).map_or(Ok(()), |_| Err(Error::Malformed("a payload is repeated")))
}

/// Passes over the crypto sessions of a header, which are about media.
fn skip_sessions(fields: &mut Reader<'_>) -> Result<(), Error> {
    let (sessions, map) = (fields.octet()?, fields.octet()?);
    for _ in 0..sessions {
        match map {
            0 => _ = fields.bytes(9)?,
            EMPTY_MAP => {}
            2 => {
                let [_, _, policies] = fields.array()?;
                _ = (fields.bytes((policies & 0x7F).into())?, fields.long()?, fields.short()?);
            }
            _ => return Err(Error::Malformed("its map of crypto sessions is of an unknown type")),
        }
    }
    Ok(())
}

impl Message {
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let (mut fields, mut payloads) = (Reader(bytes), Payloads::default());
        let [VERSION, SAKKE_MESSAGE, mut next, _] = fields.array()? else {
            return Err(Error::Malformed("it is not a SAKKE message of MIKEY version 1"));
        };
        let csb_id = u32::from_be_bytes(fields.array()?);
        skip_sessions(&mut fields)?;
        while next != SIGN {
            let kind = std::mem::replace(&mut next, fields.octet()?);
            payloads.read(kind, &mut fields)?;
        }
        // TS 33.180 gives the length as 32, and clients as 129, so only the type is read.
        if fields.array::<2>()?[0] >> 4 != ECCSI[0] >> 4 {
            return Err(Error::Malformed("its signature is not ECCSI"));
        }
        let Payloads {
            time: Some(time),
            rand: Some(rand),
            sakke: Some(sakke),
            sender,
            recipient,
            senders_kms,
            parameters,
        } = payloads
        else {
            return Err(Error::Malformed("it lacks its timestamp, RAND or SAKKE data"));
        };
        Ok(Self {
            time,
            sender,
            recipient,
            senders_kms: senders_kms.map(Into::into),
            csb_id,
            rand: rand.into(),
            encapsulated: Encapsulated::from_bytes(sakke)?,
            parameters: parameters.map(Into::into),
            signature: eccsi::Signature::from_bytes(fields.0)?,
            signed: Reader(bytes).bytes(bytes.len() - fields.0.len())?.into(),
        })
    }

    /// What every signer signs. One maker leaves out the two octets that follow it.
    fn payloads(&self) -> &[u8] {
        self.signed.split_last_chunk::<2>().map_or(&[], |(payloads, _)| payloads)
    }

    /// It is the same for every copy of a message that verifies, though a signature can be altered.
    pub fn digest(&self) -> [u8; 32] {
        sha256(&[self.payloads()])
    }

    /// Checks that it is signed by the party with this identifier.
    pub fn verify(&self, domain: &Domain, identifier: &[u8]) -> Result<(), Error> {
        let verify = |signed| domain.authentication.verify(identifier, signed, &self.signature);
        verify(&self.signed).or_else(|_| verify(self.payloads()))
    }

    /// Whether it names the owner of these keys, in their period.
    pub fn is_for(&self, keys: &KeySet) -> bool {
        keys.is_for(self.time)
            && self
                .recipient
                .as_ref()
                .is_none_or(|name| name.is(&keys.party.uri, &keys.party.domain, self.time))
    }

    /// What it carries. Verify it first: anybody can encrypt to anybody.
    pub fn open(&self, keys: &KeySet) -> Result<KeyMaterial, Error> {
        let key = keys.receiving.decapsulate(
            &self.encapsulated,
            &keys.party.domain.encryption,
            &keys.identifier(),
        )?;
        let parameters = self
            .parameters
            .as_ref()
            .map_or(Ok(None), |envelope| Parameters::open(envelope, &key, self.csb_id))?;
        let id = if Purpose::Gmk.is_of(self.csb_id) {
            derive::salted(self.csb_id, &key, &keys.party.uri)
        } else {
            self.csb_id
        };
        Ok(KeyMaterial { key, id, rand: self.rand.clone(), parameters })
    }
}
