//! 3GPP group management (TS 24.481) without I/O: IDs, documents, rights and GMOP.

pub mod address;
pub mod amend;
pub mod blank;
pub mod calling;
pub mod document;
mod elements;
pub mod gmop;
pub mod id;
mod markup;
mod members;
mod mentions;
pub mod pattern;
#[cfg(test)]
mod property_tests;
mod redact;
pub mod regroup;
pub mod rights;
mod rules;
mod schema;
pub mod shortfall;
pub mod summary;
pub mod terms;
pub mod usage;
mod validate;
pub mod value;
pub mod view;

pub use address::{Address, Directory, HomePath, Resource};
pub use document::{Checks, Group};
pub use id::{GroupId, Identity, WrittenId};
pub use pattern::{Pattern, PatternMap, PatternSet};
pub use usage::GROUPS;
pub use view::View;

pub const AUID: &str = "org.openmobilealliance.groups";

/// The namespaces of a group document.
pub mod ns {
    pub const LIST_SERVICE: &str = "urn:oma:xml:poc:list-service";
    pub const RESOURCE_LISTS: &str = "urn:ietf:params:xml:ns:resource-lists";
    pub const POLICY: &str = "urn:ietf:params:xml:ns:common-policy";
    pub const OMA_POLICY: &str = "urn:oma:xml:xdm:common-policy";
    pub const OMA_EXTENSIONS: &str = "urn:oma:xml:xdm:extensions";
    pub const GROUP_INFO: &str = "urn:3gpp:ns:mcpttGroupInfo:1.0";

    pub const ALL: [&str; 6] = [LIST_SERVICE, RESOURCE_LISTS, POLICY, OMA_POLICY, OMA_EXTENSIONS, GROUP_INFO];
}
