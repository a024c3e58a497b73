//! The parameters that travel with a key, encrypted under it (TS 33.180 E.6).

use aes_gcm::aead::consts::U16;
use aes_gcm::aead::{Aead, Payload};
use aes_gcm::aes::Aes128;
use aes_gcm::{AesGcm, KeyInit};

use super::reader::{self, Reader};
use super::{Error, Key, NtpTime, derive};

const AES_128_GCM: u8 = 1;
/// So much of the envelope is authenticated, but not encrypted.
const HEAD_BYTES: usize = 32;
const GROUP_ID: u8 = 0x7B;
/// A content begins with its key's purpose, and anything higher is a wrapper.
const LAST_PURPOSE: u8 = 6;

/// The standard assigns no numbers to these elements, and clients have chosen different ones.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Dialect {
    #[default]
    Streamwide,
    OpenMcx,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Parameters {
    pub purpose: u8,
    /// Its lowest bit should say that the key is valid, but one maker sends 0 for a key in use.
    pub status: u32,
    /// In Unix seconds. Zero is the time of the message.
    pub activation: u64,
    /// In Unix seconds. Zero is never.
    pub expiry: u64,
    pub text: String,
    pub groups: Vec<String>,
}

fn cipher(key: &Key, csb_id: u32) -> AesGcm<Aes128, U16> {
    AesGcm::new((&*derive::dpck(key, csb_id)).into())
}

impl Parameters {
    pub(super) fn seal(
        &self,
        key: &Key,
        csb_id: u32,
        time: NtpTime,
        iv: [u8; 16],
        dialect: Dialect,
    ) -> Result<Vec<u8>, Error> {
        let (message_type, element, content) = match dialect {
            Dialect::Streamwide => (0x43, 0, self.to_bytes()?),
            Dialect::OpenMcx => (0x0A, 0x78, [vec![0x79], reader::long(&self.to_bytes()?)?].concat()),
        };
        let head = [
            &[message_type][..],
            &reader::time(time.to_unix()),
            &[0; 5],
            &[AES_128_GCM],
            &iv,
            &csb_id.to_be_bytes(),
        ]
        .concat();
        let sealed = cipher(key, csb_id).encrypt(&iv.into(), Payload { msg: &content, aad: &head });
        Ok([
            head,
            vec![element],
            reader::long(&sealed.map_err(|_| Error::Malformed("a field is too long"))?)?,
        ]
        .concat())
    }

    /// Either dialect is read. `None` is an extension that is no envelope of ours.
    pub(super) fn open(envelope: &[u8], key: &Key, csb_id: u32) -> Result<Option<Self>, Error> {
        let Some((head, rest)) = envelope.split_at_checked(HEAD_BYTES) else { return Ok(None) };
        let (mut fields, mut rest) = (Reader(head), Reader(rest));
        let (_, algorithm, iv) = (fields.bytes(11)?, fields.octet()?, fields.array::<16>()?);
        if algorithm != AES_128_GCM {
            return Ok(None);
        }
        let (_, sealed) = (rest.octet()?, rest.long()?);
        let content = cipher(key, csb_id)
            .decrypt(&iv.into(), Payload { msg: sealed, aad: head })
            .map_err(|_| Error::Unopenable)?;
        Self::from_bytes(&content).map(Some)
    }

    pub fn from_bytes(content: &[u8]) -> Result<Self, Error> {
        let mut fields = match content {
            [first, rest @ ..] if *first > LAST_PURPOSE => Reader(Reader(rest).long()?),
            _ => Reader(content),
        };
        let mut parameters = Self {
            purpose: fields.octet()?,
            status: u32::from_be_bytes(fields.array()?),
            activation: fields.time()?,
            expiry: fields.time()?,
            text: String::from_utf8_lossy(fields.long()?).into(),
            groups: Vec::new(),
        };
        let mut groups = Reader(if fields.0.is_empty() { &[] } else { fields.long()? });
        for _ in 0..groups.octet().unwrap_or(0) {
            let (_, id) = (groups.octet()?, groups.long()?);
            parameters.groups.push(reader::text(id)?.into());
        }
        Ok(parameters)
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        let (status, times) = (self.status.to_be_bytes(), [self.activation, self.expiry].map(reader::time));
        let mut bytes =
            [&[self.purpose][..], &status, times.as_flattened(), &reader::long(self.text.as_bytes())?]
                .concat();
        if !self.groups.is_empty() {
            let mut groups =
                vec![u8::try_from(self.groups.len()).map_err(|_| Error::Malformed("too many groups"))?];
            for id in &self.groups {
                groups.push(GROUP_ID);
                groups.extend(reader::long(id.as_bytes())?);
            }
            bytes.extend(reader::long(&groups)?);
        }
        Ok(bytes)
    }
}
