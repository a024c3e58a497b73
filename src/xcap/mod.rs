//! XCAP (RFC 4825) without I/O: URIs, node selectors, edits, conditions and conflict reports.

pub mod condition;
pub mod conflict;
pub mod diff;
pub mod edit;
mod escape;
pub mod listing;
pub mod media;
pub mod node;
pub mod patch;
#[cfg(test)]
pub mod property_tests;
pub mod refusal;
pub mod root;
mod screen;
pub mod selector;
pub mod splices;
pub mod uri;
mod usage;
pub mod xml;
mod xmlns;

pub use condition::{Conditions, ETag};
pub use conflict::Conflict;
pub use root::XcapRoot;
pub use selector::NodeSelector;
pub use uri::XcapUri;
pub use usage::Usage;
