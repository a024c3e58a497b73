//! Finding an issuer's keys from a URL: that of its JWKS, of its `OpenID` discovery document, or its own.

use std::fmt;
use std::time::Duration;

use http::header::{ACCEPT, USER_AGENT};
use http::{HeaderValue, Method, Uri};
use serde_json::Value;

use super::Keys;
use crate::tls::{Authority, Credentials};
use crate::upstream::{CHECK_AGENT, Call, Link, LinkLimits, LinkSettings};
use crate::xcap::XcapRoot;
use crate::xcap::xml::Excerpt;

const WELL_KNOWN: &str = "/.well-known/openid-configuration";
const LIMITS: LinkLimits = LinkLimits {
    timeout: Duration::from_secs(3),
    connect_timeout: Duration::from_secs(3),
    response_bytes: 1 << 20,
    in_flight: 1,
};

#[derive(PartialEq)]
pub struct Location {
    server: XcapRoot,
    /// The path and query, without the first slash.
    target: String,
    authority: Option<Authority>,
    /// What we show if it asks for a client certificate.
    credentials: Option<Credentials>,
}

#[derive(PartialEq)]
pub struct Published {
    pub keys: Keys,
    /// The issuer that a discovery document names.
    pub iss: Option<String>,
    /// Whether that document is below the configured URL, and not at it.
    is_well_known: bool,
}

/// Why a URL gave no document that we can use.
enum Miss {
    Unreachable(String),
    Other(String),
}

impl Location {
    pub fn new(
        url: &str,
        authority: Option<Authority>,
        credentials: Option<Credentials>,
    ) -> Result<Self, String> {
        let uri: Uri = url.trim().parse().map_err(|_| "it is not a URL")?;
        let (scheme, host) = uri.scheme_str().zip(uri.authority()).ok_or("it is not a URL")?;
        let server: XcapRoot = format!("{scheme}://{host}").parse()?;
        if !server.is_https() && !server.is_on_loopback() {
            return Err(
                "the URL of an issuer's keys must start with https://, unless it is on loopback".into()
            );
        }
        let target = uri.path_and_query().map_or("", |path| path.as_str().trim_start_matches('/')).to_owned();
        Ok(Self { server, target, authority, credentials })
    }

    /// Another URL of the same issuer.
    fn moved_to(&self, url: &str) -> Result<Self, String> {
        Self::new(url, self.authority.clone(), self.credentials.clone())
    }

    /// What was `known` before says which kind of URL this is.
    pub async fn fetch(&self, known: Option<&Published>, is_check: bool) -> Result<Published, String> {
        let well_known = async || {
            let issuer = self.to_string().trim_end_matches('/').to_owned();
            let url = format!("{issuer}{WELL_KNOWN}");
            let published = self.moved_to(&url).map_err(Miss::Other)?.read(is_check).await?;
            // The document must be this issuer's own (OpenID Discovery section 4.3).
            let is_own = |iss: &String| iss.trim_end_matches('/') == issuer;
            Ok(Published {
                is_well_known: true,
                iss: published.iss.filter(is_own).or(Some(issuer)),
                ..published
            })
        };
        let fetched = match known {
            Some(known) if known.is_well_known => well_known().await,
            Some(_) => self.read(is_check).await,
            None => match self.read(is_check).await {
                Err(Miss::Other(first)) if !self.target.ends_with(WELL_KNOWN.trim_start_matches('/')) => {
                    well_known().await.map_err(|second| {
                        Miss::Other(format!("{first}; and at {WELL_KNOWN} below it: {second}"))
                    })
                }
                other => other,
            },
        };
        fetched.map_err(|miss| miss.to_string())
    }

    /// The keys here, or those that a discovery document here leads to.
    async fn read(&self, is_check: bool) -> Result<Published, Miss> {
        let text = self.get(is_check).await?;
        let document: Value = serde_json::from_str(&text).unwrap_or_default();
        let Some(jwks_uri) = document.get("jwks_uri").and_then(Value::as_str) else {
            return Ok(Published {
                keys: Keys::parse(text.as_bytes()).map_err(Miss::Other)?,
                iss: None,
                is_well_known: false,
            });
        };
        let iss = document.get("issuer").and_then(Value::as_str);
        let iss = iss.ok_or_else(|| Miss::Other("its discovery document names no issuer".into()))?;
        let at_jwks = |cause: String| Miss::Other(format!("its jwks_uri {}: {cause}", Excerpt(jwks_uri)));
        let jwks = self.moved_to(jwks_uri).map_err(at_jwks)?;
        if self.server.is_https() && !jwks.server.is_https() {
            return Err(at_jwks("it must start with https://".into()));
        }
        let text = jwks.get(is_check).await.map_err(|miss| at_jwks(miss.to_string()))?;
        Ok(Published {
            keys: Keys::parse(text.as_bytes()).map_err(at_jwks)?,
            iss: Some(iss.into()),
            is_well_known: false,
        })
    }

    async fn get(&self, is_check: bool) -> Result<String, Miss> {
        let unreachable = |cause: &dyn fmt::Display| Miss::Unreachable(cause.to_string());
        let settings = LinkSettings {
            name: "issuer".into(),
            roots: vec![self.server.clone()],
            authority: self.authority.clone(),
            credentials: self.credentials.clone(),
        };
        let link = Link::renew(settings, None).map_err(|cause| unreachable(&cause))?;
        let mut call = Call::new(Method::GET, &self.target);
        call.headers.insert(ACCEPT, HeaderValue::from_static("application/json, */*"));
        call.headers.insert(
            USER_AGENT,
            if is_check { CHECK_AGENT } else { HeaderValue::from_static("xcap-gateway") },
        );
        let response = link.ask(&self.server, &call, &LIMITS).await.map_err(|cause| unreachable(&cause))?;
        if !response.status().is_success() {
            return Err(Miss::Other(format!("it answers {}", response.status())));
        }
        crate::format::text::decode(response.body()).map_err(|_| Miss::Other("it is not JSON".into()))
    }
}

/// Without its query, which may hold a secret.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.server, self.target.split('?').next().unwrap_or_default())
    }
}

impl fmt::Display for Miss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Unreachable(cause) | Self::Other(cause)) = self;
        f.write_str(cause)
    }
}
