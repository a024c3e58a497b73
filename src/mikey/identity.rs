//! Who somebody is to ECCSI and SAKKE: a URI, under a KMS, in a key period (TS 33.180 F.2.1).

use std::num::NonZeroU64;
use std::sync::Arc;

use base64::Engine;

use super::{derive, eccsi, sakke, sha256};

/// Seconds since 1900.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct NtpTime(pub u64);

/// What the certificate of a KMS says.
pub struct Domain {
    pub uri: String,
    pub period: NonZeroU64,
    pub offset: u64,
    pub encryption: sakke::PublicKey,
    pub authentication: eccsi::PublicKey,
}

/// How a KMS turns a UID into the identifier that its keys are for. They disagree.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum UidForm {
    #[default]
    Octets,
    Base64,
    Hex,
}

#[derive(Clone)]
pub struct Party {
    /// As it is written at its KMS.
    pub uri: String,
    pub domain: Arc<Domain>,
    pub form: UidForm,
}

/// The private keys of a party for one period.
pub struct KeySet {
    pub party: Party,
    pub period: u64,
    pub receiving: sakke::ReceiverKey,
    pub signing: eccsi::SigningKey,
}

impl NtpTime {
    const UNIX_EPOCH: u64 = 2_208_988_800;

    pub fn of_unix(seconds: u64) -> Self {
        Self(seconds.saturating_add(Self::UNIX_EPOCH))
    }

    pub fn to_unix(self) -> u64 {
        self.0.saturating_sub(Self::UNIX_EPOCH)
    }

    /// A message has 32 bits, which wrap in 2036. Without the top one they are after that (RFC 4330 section 3).
    pub(super) fn of_wire(seconds: u32) -> Self {
        Self(u64::from(seconds) + if seconds >> 31 == 0 { 1 << 32 } else { 0 })
    }

    pub fn to_wire(self) -> u32 {
        (self.0 & 0xFFFF_FFFF).try_into().unwrap_or_default()
    }
}

impl Domain {
    pub fn period_at(&self, time: NtpTime) -> u64 {
        time.0.saturating_sub(self.offset) / self.period
    }

    pub fn start_of(&self, period: u64) -> NtpTime {
        NtpTime(period.saturating_mul(self.period.get()).saturating_add(self.offset))
    }

    pub fn uid(&self, uri: &str, period: u64) -> [u8; 32] {
        let numbers = [self.period.get(), self.offset, period].map(|number| {
            let leading_zeros = (number.leading_zeros() as usize / 8).min(7);
            number.to_be_bytes().into_iter().skip(leading_zeros).collect::<Vec<_>>()
        });
        let [length, offset, number] = numbers.each_ref().map(Vec::as_slice);
        sha256(&[&derive::input(
            0,
            &[b"MIKEY-SAKKE-UID", uri.as_bytes(), self.uri.as_bytes(), length, offset, number],
        )])
    }
}

impl UidForm {
    pub const ALL: [Self; 3] = [Self::Octets, Self::Base64, Self::Hex];

    pub fn identifier(self, uid: &[u8; 32]) -> Vec<u8> {
        match self {
            Self::Octets => uid.into(),
            Self::Base64 => base64::engine::general_purpose::STANDARD.encode(uid).into(),
            Self::Hex => base16ct::lower::encode_string(uid).into(),
        }
    }
}

impl Party {
    pub fn identifier(&self, period: u64) -> Vec<u8> {
        self.form.identifier(&self.domain.uid(&self.uri, period))
    }

    pub fn identifier_at(&self, time: NtpTime) -> Vec<u8> {
        self.identifier(self.domain.period_at(time))
    }
}

impl KeySet {
    pub fn identifier(&self) -> Vec<u8> {
        self.party.identifier(self.period)
    }

    pub fn is_for(&self, time: NtpTime) -> bool {
        self.party.domain.period_at(time) == self.period
    }
}
