//! The address of a call server.

use std::fmt;
use std::str::FromStr;

use crate::group::Identity;
use crate::group::id::IdError;

/// An identity with the URI parameters that say how to reach it.
#[derive(Debug, Clone, PartialEq)]
pub struct ServerUri {
    pub identity: Identity,
    parameters: String,
}

impl FromStr for ServerUri {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let identity: Identity = text.parse()?;
        let host =
            text.rsplit('@').next().filter(|_| identity.as_str().starts_with("sip")).unwrap_or_default();
        // With `maddr`, a request goes to another host than the one that the identity names.
        let is_harmless =
            |parameter: &&str| !parameter.is_empty() && !parameter.to_ascii_lowercase().starts_with("maddr");
        Ok(Self {
            identity,
            parameters: host.split(';').skip(1).filter(is_harmless).flat_map(|it| [";", it]).collect(),
        })
    }
}

impl From<Identity> for ServerUri {
    fn from(identity: Identity) -> Self {
        Self { identity, parameters: String::new() }
    }
}

impl fmt::Display for ServerUri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.identity, self.parameters)
    }
}
