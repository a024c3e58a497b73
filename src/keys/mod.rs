//! Our own keys: those that a key management server (KMS) has issued to our identity, and the seal
//! under which we store others.

mod development;
mod keyring;
pub mod pool;
mod remote;
pub mod response;
mod seal;

use std::sync::Arc;
use std::time::Duration;

pub use development::DevelopmentKms;
pub use keyring::Keyring;
pub use remote::{Access, RemoteKms, Wanted};
pub use seal::{Seal, Sealed};

use crate::format::clock::Timestamp;
use crate::mikey::{Dialect, NtpTime, Party, UidForm};

/// Keys that end within this time are warned of, unless the KMS is renewing them.
const NOTICE: Duration = Duration::from_hours(30 * 24);

/// The `[keys]` table.
pub struct KeySettings {
    pub kms: Kms,
    /// `None` without a store.
    pub seal: Option<Seal>,
    /// Whom we sign as.
    pub gms_uri: String,
    /// Others to whom a client may send its CSK, whose keys we ask the KMS for.
    pub recipients: Vec<String>,
    pub uid_form: UidForm,
    pub dialect: Dialect,
    /// `None` is for ever.
    pub max_age: Option<Duration>,
    /// Whether a key element is left readable to a client that hides its identity.
    pub clear_key_elements: bool,
    /// Whether a client that sends a CSK must sign its bodies.
    pub require_signatures: bool,
}

pub enum Kms {
    Folder(Arc<Keyring>),
    Remote(Arc<RemoteKms>),
}

/// What a partner's file says about the keys of its users.
#[derive(Debug, Default)]
pub struct PartnerKeys {
    pub kms_uri: Option<String>,
    /// Its GMS's identity at that KMS, if it is not its `psi`.
    pub gms_uri: Option<String>,
    pub uid_form: Option<UidForm>,
    pub dialect: Option<Dialect>,
}

pub fn now() -> NtpTime {
    NtpTime::of_unix(Timestamp::now().seconds().try_into().unwrap_or(0))
}

pub fn timestamp(time: NtpTime) -> Timestamp {
    Timestamp::from_seconds(time.to_unix().try_into().unwrap_or(i64::MAX))
}

impl KeySettings {
    /// It is an error until a KMS has answered for the first time.
    pub fn keyring(&self) -> Result<Arc<Keyring>, String> {
        match &self.kms {
            Kms::Folder(keyring) => Ok(keyring.clone()),
            Kms::Remote(remote) => remote.keyring().ok_or_else(|| "the KMS has not given us keys yet".into()),
        }
    }

    /// Somebody under the KMS of a `partner`, or else under ours.
    pub fn party(&self, uri: &str, partner: Option<(&str, &PartnerKeys)>) -> Result<Party, String> {
        let keyring = self.keyring()?;
        let kms_uri = match partner {
            Some((name, keys)) => {
                keys.kms_uri.as_deref().ok_or_else(|| format!("partner {name} has no kms_uri"))?
            }
            None => keyring.home_uri(),
        };
        let domain = keyring
            .domain(kms_uri, now())
            .ok_or_else(|| format!("we have no valid certificate of the KMS {kms_uri}"))?;
        let proven = keyring.form().filter(|_| kms_uri == keyring.home_uri());
        let form = proven.or(partner.and_then(|(_, keys)| keys.uid_form)).unwrap_or(self.uid_form);
        Ok(Party { uri: uri.into(), domain, form })
    }

    /// When we can no longer sign, unless more keys come.
    pub fn expiry(&self) -> Timestamp {
        timestamp(self.keyring().map_or(NtpTime(0), |keyring| keyring.end(&self.gms_uri, now())))
    }

    /// What an operator must know about our identity keys.
    pub fn warning(&self) -> Option<String> {
        let (expiry, uri) = (self.expiry(), &self.gms_uri);
        let notice = match &self.kms {
            // Some issue a period's keys only shortly before it.
            Kms::Remote(remote) if remote.is_up() => NOTICE.min(remote.keyring()?.period() / 20),
            _ => NOTICE,
        };
        match expiry.since(Timestamp::now()) {
            Duration::ZERO => Some(format!(
                "there are no identity keys of {uri} for this key period, so no group key can be sent"
            )),
            left if left < notice => Some(format!(
                "the identity keys of {uri} run out at {expiry}; get those of the next key period from the KMS"
            )),
            _ => None,
        }
    }
}

impl std::fmt::Debug for KeySettings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("KeySettings").field("gms_uri", &self.gms_uri).finish_non_exhaustive()
    }
}
