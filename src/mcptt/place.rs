//! Where configuration documents are in XCAP's trees, and who may read them there.

use crate::group::Identity;
use crate::group::rights::{Principal, Role};
use crate::xcap::refusal::Refusal;
use crate::xcap::{XcapUri, uri};

const SERVICE_NAME: &str = "service-config.xml";
const OWNER_BYTES: usize = 512;

/// A kind of configuration document.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// Tells a phone where to log in.
    UeInitial,
    Ue,
    Profile,
    Service,
}

/// A user or a phone, in the canonical form of an identity if it is one. Empty is the global tree.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Owner(Box<str>);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path {
    pub kind: Kind,
    pub owner: Owner,
    pub name: Box<str>,
}

/// The documents of one kind: those of one owner, or else all.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Folder {
    pub kind: Kind,
    pub owner: Option<Owner>,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::UeInitial, Self::Ue, Self::Profile, Self::Service];

    pub const fn auid(self) -> &'static str {
        match self {
            Self::UeInitial => "org.3gpp.mcptt.ue-init-config",
            Self::Ue => "org.3gpp.mcptt.ue-config",
            Self::Profile => "org.3gpp.mcptt.user-profile",
            Self::Service => "org.3gpp.mcptt.service-config",
        }
    }

    pub fn named(auid: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.auid() == auid)
    }

    pub fn of(uri: &XcapUri) -> Option<Self> {
        Self::named(&uri.segments().next()?)
    }

    /// Whether a sender may read the documents of every owner.
    pub fn is_all_open_to(self, principal: &Principal<'_>) -> bool {
        principal.is_admin || principal.role == Role::McServer || self == Self::Service
    }

    /// The owner in an XUI. The ID of a phone is `sip:` and a URN, which need not be a valid SIP URI.
    pub fn owner(self, xui: &str) -> Option<Owner> {
        let is_phone = self == Self::UeInitial && xui.starts_with("sip:") && xui.len() <= OWNER_BYTES;
        match xui.parse::<Identity>() {
            _ if self == Self::Service => None,
            Ok(user) => Some(Owner::from(&user)),
            Err(_) => {
                (is_phone && xui.bytes().all(|byte| byte.is_ascii_graphic())).then(|| Owner(xui.into()))
            }
        }
    }
}

impl Owner {
    /// One that has been judged before.
    pub fn stored(text: &str) -> Self {
        Self(text.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<&Identity> for Owner {
    fn from(user: &Identity) -> Self {
        Self(user.as_str().into())
    }
}

impl Path {
    pub fn of_service() -> Self {
        Self { kind: Kind::Service, owner: Owner::default(), name: SERVICE_NAME.into() }
    }

    pub fn of_profile(user: &Identity, index: u8) -> Self {
        Self {
            kind: Kind::Profile,
            owner: user.into(),
            name: format!("mcptt-user-profile-{index}.xml").into(),
        }
    }

    /// `None` if no configuration document could be there.
    pub fn of(uri: &XcapUri) -> Option<Self> {
        let (kind, segments) = (Kind::of(uri)?, uri.segments().skip(1).collect::<Vec<_>>());
        match segments.iter().map(AsRef::as_ref).collect::<Vec<&str>>()[..] {
            ["global", SERVICE_NAME] if kind == Kind::Service => Some(Self::of_service()),
            ["users", xui, name] if !name.is_empty() => {
                Some(Self { kind, owner: kind.owner(xui)?, name: name.into() })
            }
            _ => None,
        }
    }

    pub fn selector(&self) -> String {
        let (auid, name) = (self.kind.auid(), uri::encode(&self.name));
        match self.owner.as_str() {
            "" => format!("{auid}/global/{name}"),
            owner => format!("{auid}/users/{}/{name}", uri::encode(owner)),
        }
    }

    /// The index in the name of a profile.
    pub fn profile_index(&self) -> Option<u8> {
        self.name.strip_prefix("mcptt-user-profile-")?.strip_suffix(".xml")?.parse().ok()
    }

    /// Whoever has logged in may read an initial configuration, as it is no user's and is needed before that.
    pub fn require_reader(&self, principal: &Principal<'_>) -> Result<(), Refusal> {
        let is_open = self.kind == Kind::UeInitial || self.kind.is_all_open_to(principal);
        (is_open || self.owner.as_str() == principal.identity.as_str()).then_some(()).ok_or(NOT_ITS_OWN)
    }
}

const NOT_ITS_OWN: Refusal =
    Refusal::Forbidden(std::borrow::Cow::Borrowed("a user may read only its own configuration"));

impl Folder {
    /// A folder ends in a slash (RFC 5875 section 4.1).
    pub fn of(uri: &XcapUri) -> Option<Self> {
        let (kind, segments) = (Kind::of(uri)?, uri.segments().skip(1).collect::<Vec<_>>());
        let owner = match (&segments.iter().map(AsRef::as_ref).collect::<Vec<&str>>()[..], kind) {
            (["global", ""] | [""], Kind::Service) => Some(Owner::default()),
            (_, Kind::Service) => return None,
            (["users", ""] | [""], _) => None,
            (["users", xui, ""], _) => Some(kind.owner(xui)?),
            _ => return None,
        };
        Some(Self { kind, owner })
    }

    pub fn holds(&self, path: &Path) -> bool {
        self.kind == path.kind && self.owner.as_ref().is_none_or(|owner| *owner == path.owner)
    }

    /// As much of it as a sender may list.
    pub fn as_seen_by(&self, principal: &Principal<'_>) -> Result<Self, Refusal> {
        match &self.owner {
            Some(owner) => {
                Path { kind: self.kind, owner: owner.clone(), name: "".into() }.require_reader(principal)?;
            }
            None if self.kind.is_all_open_to(principal) => {}
            None => return Ok(Self { kind: self.kind, owner: Some(principal.identity.into()) }),
        }
        Ok(self.clone())
    }
}
