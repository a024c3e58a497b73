//! A KMS for development: one secret, from which it writes the responses that a real one would give.

use std::fmt::Write;
use std::num::NonZeroU64;
use std::str::FromStr;
use std::sync::Arc;

use base64::Engine;
use zeroize::Zeroizing;

use super::response::NAMESPACE;
use crate::format::clock::Timestamp;
use crate::mikey::{self, Domain, Error, KeySet, Party, UidForm, eccsi, sakke};
use crate::xcap::xml::{DECLARATION, Escaped};

const YEAR: NonZeroU64 = NonZeroU64::MIN.saturating_add(365 * 24 * 3600 - 1);
/// The master secrets of SAKKE and of ECCSI, each short enough to be below its order.
const SECRET_BYTES: (usize, usize) = (127, 31);

pub struct DevelopmentKms {
    secret: Zeroizing<Vec<u8>>,
    encryption: sakke::MasterKey,
    authentication: eccsi::MasterKey,
    pub domain: Arc<Domain>,
}

impl DevelopmentKms {
    /// A key period is a year, unless it is given in seconds.
    pub fn generate(uri: &str, period: Option<NonZeroU64>) -> Result<Self, Error> {
        Self::new(
            uri,
            period.unwrap_or(YEAR),
            mikey::random::<{ SECRET_BYTES.0 + SECRET_BYTES.1 }>()?.to_vec().into(),
        )
    }

    fn new(uri: &str, period: NonZeroU64, secret: Zeroizing<Vec<u8>>) -> Result<Self, Error> {
        let (first, second) =
            secret.split_at_checked(SECRET_BYTES.0).ok_or(Error::Invalid("the master key"))?;
        let (encryption, authentication) =
            (sakke::MasterKey::from_bytes(first)?, eccsi::MasterKey::from_bytes(second)?);
        let domain = Domain {
            uri: uri.into(),
            period,
            offset: 0,
            encryption: encryption.public()?,
            authentication: authentication.public()?,
        };
        Ok(Self { secret, encryption, authentication, domain: domain.into() })
    }

    /// The text of its file.
    pub fn export(&self) -> String {
        format!(
            "{}\n{}\n{}\n",
            self.domain.uri,
            self.domain.period,
            base16ct::lower::encode_string(&self.secret)
        )
    }

    pub fn issue(&self, user: &str, period: u64) -> Result<KeySet, Error> {
        let party = Party { uri: user.into(), domain: self.domain.clone(), form: UidForm::Octets };
        let identifier = party.identifier(period);
        Ok(KeySet {
            party,
            period,
            receiving: self.encryption.issue(&identifier)?,
            signing: self.authentication.issue(&identifier)?,
        })
    }

    /// The answer to `init`, or `for_partner` what a partner's KMS would answer to `certcache`.
    pub fn certificate(&self, for_partner: bool) -> String {
        let Domain { uri, period, offset, encryption, authentication } = &*self.domain;
        let (kind, request, role) =
            if for_partner { ("KmsCertCache", "certcache", "External") } else { ("KmsInit", "init", "Root") };
        let fields = elements(&[
            ("KmsUri", uri),
            ("UserIdFormat", "2"),
            ("UserKeyPeriod", &period.to_string()),
            ("UserKeyOffset", &offset.to_string()),
            ("PubEncKey", &hex(&encryption.to_bytes())),
            ("PubAuthKey", &hex(authentication.as_bytes())),
        ]);
        self.response(
            uri,
            request,
            kind,
            &format!("<KmsCertificate Version=\"1.1.0\" Role=\"{role}\">\n{fields}</KmsCertificate>\n"),
        )
    }

    /// The answer to `keyprov`, with the keys of each of these periods.
    pub fn key_sets(&self, user: &str, periods: impl IntoIterator<Item = u64>) -> Result<String, Error> {
        let mut sets = String::new();
        for period in periods {
            let set = self.issue(user, period)?;
            let fields = elements(&[
                ("KmsUri", &self.domain.uri),
                ("UserUri", user),
                ("UserID", &base64::engine::general_purpose::STANDARD.encode(set.identifier())),
                ("KeyPeriodNo", &period.to_string()),
                ("UserDecryptKey", &hex(&*set.receiving.to_bytes())),
                ("UserSigningKeySSK", &hex(&*set.signing.secret_bytes())),
                ("UserPubTokenPVT", &hex(set.signing.token.as_bytes())),
            ]);
            let _ = write!(sets, "<KmsKeySet Version=\"1.1.0\">\n{fields}</KmsKeySet>\n");
        }
        Ok(self.response(user, "keyprov", "KmsKeyProv", &sets))
    }

    /// So many periods, from the current one.
    pub fn next_periods(&self, count: u64) -> std::ops::Range<u64> {
        let current = self.domain.period_at(super::now());
        current..current.saturating_add(count)
    }

    fn response(&self, user: &str, request: &str, kind: &str, content: &str) -> String {
        let url = format!("https://{}/keymanagement/identity/v1/{request}", self.domain.uri);
        let head = elements(&[
            ("UserUri", user),
            ("KmsUri", &self.domain.uri),
            ("Time", &Timestamp::now().to_string()),
            ("ClientReqUrl", &url),
        ]);
        format!(
            "{DECLARATION}<KmsResponse xmlns=\"{NAMESPACE}\" Version=\"1.0.0\">\n{head}\
             <KmsMessage><{kind} Version=\"1.0.0\">\n{content}</{kind}></KmsMessage>\n</KmsResponse>\n"
        )
    }
}

impl FromStr for DevelopmentKms {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = || {
            let [uri, period, secret] = text.split_ascii_whitespace().collect::<Vec<_>>().try_into().ok()?;
            Self::new(uri, period.parse().ok()?, base16ct::mixed::decode_vec(secret).ok()?.into()).ok()
        };
        read().ok_or("it is not the key of a development KMS")
    }
}

fn elements(fields: &[(&str, &str)]) -> String {
    fields
        .iter()
        .fold(String::new(), |all, (name, text)| format!("{all}<{name}>{}</{name}>\n", Escaped(text)))
}

fn hex(bytes: &[u8]) -> String {
    base16ct::upper::encode_string(bytes)
}
