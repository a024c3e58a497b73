//! A KMS that we ask over HTTPS. Its last good answers stay in use while it is down.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method, Response};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{Keyring, now, response};
use crate::mikey::Domain;
use crate::tls::{Authority, Credentials};
use crate::upstream::{Call, Health, Link, LinkLimits, LinkSettings, Monitor, State};
use crate::xcap::XcapRoot;

const PATH: &str = "keymanagement/identity/v1";
const LIMITS: LinkLimits = LinkLimits {
    timeout: Duration::from_secs(5),
    connect_timeout: Duration::from_secs(3),
    response_bytes: 4 << 20,
    in_flight: 1,
};
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// How we get a bearer token for the KMS.
#[derive(PartialEq)]
pub enum Access {
    Token(Zeroizing<String>),
    ClientCredentials {
        url: XcapRoot,
        ends_in_slash: bool,
        id: String,
        secret: Zeroizing<String>,
        scope: String,
    },
}

/// What we need of it.
pub struct Wanted<'a> {
    /// Whose keys. Those of the first must be had.
    pub users: Vec<&'a str>,
    /// The KMSs of partners.
    pub others: Vec<&'a str>,
}

/// The text of each answer, by what it is about.
type Answers = BTreeMap<Subject, Zeroizing<String>>;

/// What an answer is about. Its serialised form is part of the store's format.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Subject {
    Cert { uri: String },
    CertCache,
    Init,
    KeyProv { period: u64, user: String },
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cert { uri } => write!(f, "cert {uri}"),
            Self::CertCache => f.write_str("certcache"),
            Self::Init => f.write_str("init"),
            Self::KeyProv { period, user } => write!(f, "keyprov {period} {user}"),
        }
    }
}

pub struct RemoteKms {
    url: XcapRoot,
    authority: Option<Authority>,
    /// What we show if it asks for a client certificate.
    credentials: Option<Credentials>,
    access: Access,
    monitor: Monitor,
    answers: Mutex<Answers>,
    keyring: ArcSwapOption<Keyring>,
}

impl RemoteKms {
    /// Takes over what `previous` has fetched, if it is the same server.
    pub fn renew(
        url: XcapRoot,
        authority: Option<Authority>,
        credentials: Option<Credentials>,
        access: Access,
        previous: Option<&Arc<Self>>,
    ) -> Arc<Self> {
        let previous = previous.filter(|previous| previous.url == url);
        if let Some(same) = previous
            && same.authority == authority
            && same.credentials == credentials
            && same.access == access
        {
            return same.clone();
        }
        Arc::new(Self {
            monitor: Monitor::new("kms", url.to_string()),
            answers: Mutex::new(previous.map(|previous| previous.answers.lock().clone()).unwrap_or_default()),
            keyring: previous.and_then(|previous| previous.keyring()).into(),
            url,
            authority,
            credentials,
            access,
        })
    }

    pub fn url(&self) -> String {
        self.url.to_string()
    }

    pub fn keyring(&self) -> Option<Arc<Keyring>> {
        self.keyring.load_full()
    }

    pub fn health(&self) -> Arc<Health> {
        self.monitor.now().clone()
    }

    pub fn is_up(&self) -> bool {
        self.health().state == State::Up
    }

    /// All its answers as one text, to keep through a restart.
    pub fn export(&self) -> Zeroizing<Vec<u8>> {
        let answers = self.answers.lock();
        let texts: Vec<(_, &str)> = answers.iter().map(|(name, text)| (name, text.as_str())).collect();
        serde_json::to_vec(&texts).unwrap_or_default().into()
    }

    pub async fn import(&self, exported: &[u8]) {
        let texts: Vec<(Subject, String)> = serde_json::from_slice(exported).unwrap_or_default();
        let _ = self.adopt(texts.into_iter().map(|(name, text)| (name, text.into())).collect(), "").await;
    }

    /// Asks for everything again, and says whether anything came. How it went shows in its health.
    pub async fn refresh(&self, wanted: &Wanted<'_>) -> bool {
        let (mut answers, signer) = (Answers::new(), wanted.users.first().copied().unwrap_or_default());
        let fetched = self.fetch(wanted, &mut answers).await;
        let has_answers = !answers.is_empty();
        let adopted = if has_answers { self.adopt(answers, signer).await } else { Ok(()) };
        let has_keys = self.keyring().is_some_and(|keyring| keyring.key_set(signer, now()).is_some());
        match fetched
            .and(adopted)
            .and(has_keys.then_some(()).ok_or(format!("it gives no keys of {signer} for this period")))
        {
            Ok(()) => self.monitor.note_up(),
            Err(cause) => self.monitor.note_down(cause),
        }
        has_answers
    }

    async fn fetch(&self, wanted: &Wanted<'_>, answers: &mut Answers) -> Result<(), String> {
        let (link, token) = (self.link(&self.url)?, self.token().await?);
        let ask = async |what: &str| {
            self.ask(&link, &token, what).await.map_err(|failure| format!("{what}: {}", failure.cause))
        };
        let init = ask("init").await?;
        let (of_init, problems) = self.validate(Answers::from([(Subject::Init, init.clone())])).await?;
        let home = of_init.domain(of_init.home_uri(), now()).ok_or_else(|| {
            format!(
                "init: {}",
                problems.first().map_or("it has no root certificate that is valid now", |(_, cause)| cause)
            )
        })?;
        answers.insert(Subject::Init, init);

        let (mut outcome, current) = (Ok(()), home.period_at(now()));
        for (index, user) in wanted.users.iter().enumerate() {
            for period in [current, current + 1, current.saturating_sub(1)] {
                match ask(&key_request(user, &home, period)).await {
                    Ok(text) => _ = answers.insert(Subject::KeyProv { period, user: (*user).into() }, text),
                    // Not every KMS serves other periods or identities.
                    Err(cause) if (index, period) == (0, current) => outcome = Err(cause),
                    Err(_) => {}
                }
            }
        }
        let cache =
            ask("certcache").await.ok().and_then(|text| Some((response::Response::parse(&text).ok()?, text)));
        let is_cached = |uri: &str| {
            cache.iter().flat_map(|(cache, _)| &cache.certificates).any(|certificate| certificate.uri == uri)
        };
        for uri in wanted.others.iter().filter(|uri| **uri != home.uri && !is_cached(uri)) {
            let name = Subject::Cert { uri: (*uri).into() };
            match self.ask(&link, &token, &format!("cert/{}", utf8_percent_encode(uri, RESERVED))).await {
                Ok(text) => _ = answers.insert(name, text),
                // It no longer vouches for that KMS, or serves no certificates by name.
                Err(Failure { is_final: true, .. }) if cache.is_some() => {}
                Err(Failure { cause, .. }) => {
                    answers.extend(self.answers.lock().get(&name).map(|old| (name.clone(), old.clone())));
                    outcome = outcome.and(Err(format!("{name}: {cause}")));
                }
            }
        }
        answers.extend(cache.map(|(_, text)| (Subject::CertCache, text)));
        outcome
    }

    /// Takes in new answers. One that is bad, or has no keys, does not take the place of one that had.
    async fn adopt(&self, mut new: Answers, signer: &str) -> Result<(), String> {
        let (mut old, mut outcome) = (self.answers.lock().clone(), Ok(()));
        let has_keys =
            |text: &str| response::Response::parse(text).is_ok_and(|response| !response.key_sets.is_empty());
        new.retain(|name, text| {
            !matches!(name, Subject::KeyProv { .. }) || has_keys(text) || !old.contains_key(name)
        });
        let current = self
            .keyring()
            .and_then(|keyring| Some(keyring.domain(keyring.home_uri(), now())?.period_at(now())));
        old.retain(|name, _| match name {
            Subject::KeyProv { period, .. } => Some(period + 1) >= current,
            Subject::Cert { .. } => !new.contains_key(&Subject::CertCache),
            Subject::CertCache | Subject::Init => true,
        });
        let merged = |new: &Answers| {
            old.iter().chain(new).map(|(name, text)| (name.clone(), text.clone())).collect::<Answers>()
        };
        let (mut keyring, problems) = self.validate(merged(&new)).await?;
        for (name, cause) in
            problems.iter().filter(|(name, _)| new.remove(name).is_some()).collect::<Vec<_>>()
        {
            let is_spare = matches!((name, current), (Subject::KeyProv { period, user }, Some(current))
                if *period != current || user != signer);
            if !is_spare {
                outcome = outcome.and(Err(format!("{name}: {cause}")));
            }
        }
        if !problems.is_empty() {
            (keyring, _) = self.validate(merged(&new)).await?;
        }
        let can_sign = |keyring: &Keyring| keyring.key_set(signer, now()).is_some();
        let is_worse =
            !problems.is_empty() && !can_sign(&keyring) && self.keyring().is_some_and(|old| can_sign(&old));
        if keyring.has_home() && !is_worse {
            *self.answers.lock() = merged(&new);
            self.keyring.store(Some(keyring.into()));
        }
        outcome
    }

    async fn validate(&self, answers: Answers) -> Result<(Keyring, Vec<(Subject, String)>), String> {
        let previous = self.keyring();
        let validating = move || {
            let (keyring, problems) =
                Keyring::of(answers.iter().map(|(name, text)| (name, text.as_str())), previous.as_deref());
            (keyring, problems.into_iter().map(|(name, cause)| (name.clone(), cause)).collect())
        };
        tokio::task::spawn_blocking(validating).await.map_err(|cause| cause.to_string())
    }

    async fn ask(&self, link: &Link, token: &HeaderValue, what: &str) -> Result<Zeroizing<String>, Failure> {
        let target = if self.url.path().ends_with(PATH) { what.into() } else { format!("{PATH}/{what}") };
        let mut call = Call::new(Method::POST, &target);
        call.headers.insert(AUTHORIZATION, token.clone());
        call.headers.insert(ACCEPT, HeaderValue::from_static("application/xml"));
        let response = succeeded(link.ask(&self.url, &call, &LIMITS).await)?;
        crate::format::text::decode_xml(response.body())
            .map(Into::into)
            .map_err(|_| Failure { cause: "its answer is not XML".into(), is_final: false })
    }

    /// The value of `Authorization`. Client credentials are those of RFC 6749 section 4.4.
    async fn token(&self) -> Result<HeaderValue, String> {
        let header = |scheme: &str, token: &str| {
            let mut value = HeaderValue::try_from(format!("{scheme} {token}"))
                .map_err(|_| "the token is not one line of ASCII")?;
            value.set_sensitive(true);
            Ok(value)
        };
        let (url, ends_in_slash, id, secret, scope) = match &self.access {
            Access::Token(token) => return header("Bearer", token),
            Access::ClientCredentials { url, ends_in_slash, id, secret, scope } => {
                (url, *ends_in_slash, id, secret, scope)
            }
        };
        let escaped = |text| utf8_percent_encode(text, RESERVED);
        let basic = base64::Engine::encode(
            &base64::engine::general_purpose::STANDARD,
            format!("{}:{}", escaped(id), escaped(secret)),
        );
        let server: XcapRoot = url.to_string().strip_suffix(url.path()).unwrap_or_default().parse()?;
        let path = [url.path(), if ends_in_slash { "/" } else { "" }].concat();
        let mut call = Call::new(Method::POST, path.trim_start_matches('/'));
        call.headers.insert(AUTHORIZATION, header("Basic", &basic)?);
        call.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
        call.body = format!("grant_type=client_credentials&scope={}", escaped(scope)).into();
        let response = succeeded(self.link(&server)?.ask(&server, &call, &LIMITS).await)
            .map_err(|failure| format!("token_url: {}", failure.cause))?;
        let answer: serde_json::Value = serde_json::from_slice(response.body()).unwrap_or_default();
        header(
            "Bearer",
            answer
                .get("access_token")
                .and_then(|token| token.as_str())
                .ok_or("token_url: its answer has no access_token")?,
        )
    }

    fn link(&self, server: &XcapRoot) -> Result<Arc<Link>, String> {
        let settings = LinkSettings {
            name: "kms".into(),
            roots: vec![server.clone()],
            authority: self.authority.clone(),
            credentials: self.credentials.clone(),
        };
        Link::renew(settings, None).map_err(|cause| cause.to_string())
    }
}

fn key_request(user: &str, home: &Domain, period: u64) -> String {
    let (request, middle) = (
        format!("keyprov/{}", utf8_percent_encode(user, RESERVED)),
        home.start_of(period).0 + home.period.get() / 2,
    );
    if period == home.period_at(now()) {
        request
    } else {
        format!("{request}/{:08X}00000000", crate::mikey::NtpTime(middle).to_wire())
    }
}

/// Why a request has brought nothing.
struct Failure {
    cause: String,
    /// Whether the server has said that it has no such thing.
    is_final: bool,
}

fn succeeded(outcome: Result<Response<Bytes>, impl fmt::Display>) -> Result<Response<Bytes>, Failure> {
    let response = outcome.map_err(|cause| Failure { cause: cause.to_string(), is_final: false })?;
    let status = response.status();
    let is_final = matches!(status.as_u16(), 400 | 403..=405 | 410 | 501);
    status
        .is_success()
        .then_some(response)
        .ok_or_else(|| Failure { cause: format!("it answers {status}"), is_final })
}
