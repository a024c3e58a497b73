//! The four configuration documents as application usages (TS 24.484).
//!
//! Their content is for phones and call servers. We judge only what says which document it is.

use roxmltree::Node;

use super::place::{Kind, Path};
use crate::group::rights::Principal;
use crate::group::usage::Writing;
use crate::group::{HomePath, Identity, value};
use crate::xcap::refusal::Refusal;
use crate::xcap::selector::Namespaces;
use crate::xcap::xml::{self, Excerpt, XmlLimits};
use crate::xcap::{Conflict, Usage};

#[derive(Debug, Clone, PartialEq)]
pub struct Configuration {
    pub text: String,
    /// Whether it is the profile that counts unless a phone selects another.
    pub is_preselected: bool,
}

pub type ConfigurationUsage = Usage<Writing<Configuration, Path>>;

macro_rules! usage {
    ($kind:expr, $name:literal, $namespace:literal) => {
        &Usage {
            auid: $kind.auid(),
            media_type: concat!("application/vnd.3gpp.mcptt-", $name, "+xml"),
            namespaces: Namespaces { default: $namespace, bound: &[] },
            vocabulary: &[$namespace],
            rules: Writing {
                selector: Path::selector,
                authorise,
                validate: |text, path, _, checks| Configuration::checked(text, path, checks.limits),
                shortcut: |_, _, _, _| None,
                permit: |_, _| Ok(()),
                text: |configuration| &configuration.text,
                guest_bytes: |_| 0,
            },
        }
    };
}

pub fn usage(kind: Kind) -> &'static ConfigurationUsage {
    match kind {
        Kind::UeInitial => {
            const { usage!(Kind::UeInitial, "ue-init-config", "urn:3gpp:mcptt:mcpttUEinitConfig:1.0") }
        }
        Kind::Ue => const { usage!(Kind::Ue, "ue-config", "urn:3gpp:mcptt:mcpttUEConfig:1.0") },
        Kind::Profile => const { usage!(Kind::Profile, "user-profile", "urn:3gpp:mcptt:user-profile:1.0") },
        Kind::Service => {
            const { usage!(Kind::Service, "service-config", "urn:3gpp:ns:mcpttServiceConfig:1.0") }
        }
    }
}

/// The namespace and the name of a document's root.
fn root_of(kind: Kind) -> (&'static str, &'static str) {
    let name = match kind {
        Kind::UeInitial => "mcptt-UE-initial-configuration",
        Kind::Ue => "mcptt-UE-configuration",
        Kind::Profile => "mcptt-user-profile",
        Kind::Service => "service-configuration-info",
    };
    (usage(kind).namespaces.default, name)
}

pub fn kind_of(root: Node<'_, '_>) -> Option<Kind> {
    Kind::ALL.into_iter().find(|kind| root.has_tag_name(root_of(*kind)))
}

/// The user and the index that a profile states.
pub fn profile_of(root: Node<'_, '_>) -> Result<(Identity, u8), Conflict> {
    let stated = |name| {
        let text = xml::attribute(root, name).map(str::trim);
        text.ok_or_else(|| Conflict::Schema(format!("a profile needs the attribute {name}")))
    };
    let (user, index) = (stated("XUI-URI")?, value::integer(stated("user-profile-index")?));
    let index = index.and_then(|index| index.try_into().ok());
    Ok((
        user.parse().map_err(|cause| {
            Conflict::Constraint(format!("XUI-URI {} is no user: {cause}", Excerpt(user)))
        })?,
        index.ok_or_else(|| Conflict::Schema("user-profile-index must be a number from 0 to 255".into()))?,
    ))
}

pub fn is_preselected(root: Node<'_, '_>) -> bool {
    xml::child(root, root_of(Kind::Profile).0, "Pre-selected-indication").is_some()
}

/// Why a profile cannot be pre-selected beside another.
pub fn second_preselected(other: &Path) -> Conflict {
    Conflict::Constraint(format!(
        "{} is pre-selected already, and only one profile of a user can be",
        other.name
    ))
}

impl Configuration {
    /// Reads a document that is to be kept at `path`.
    pub fn checked(text: String, path: &Path, limits: XmlLimits) -> Result<Self, Conflict> {
        let document = xml::parse(&text, limits)?;
        let (root, (namespace, name)) = (document.root_element(), root_of(path.kind));
        if kind_of(root) != Some(path.kind) {
            return Err(Conflict::Schema(format!("the root must be <{name}> in the namespace {namespace}")));
        } else if path.kind != Kind::Profile {
            return Ok(Self { text, is_preselected: false });
        }
        let (user, index) = profile_of(root)?;
        let due = Path::of_profile(&user, index);
        if due.owner != path.owner {
            return Err(Conflict::Constraint(format!(
                "XUI-URI must be {}, whose folder this is",
                path.owner.as_str()
            )));
        } else if due.name != path.name {
            return Err(Conflict::Constraint(format!(
                "the profile with the index {index} must be named {}",
                due.name
            )));
        }
        Ok(Self { is_preselected: is_preselected(root), text })
    }
}

fn authorise(principal: &Principal<'_>, path: &Path) -> Result<(), Refusal> {
    if !principal.is_admin {
        return Err(Refusal::forbidden("only an administrator may change a configuration document"));
    }
    HomePath::check_name(&path.name)
}
