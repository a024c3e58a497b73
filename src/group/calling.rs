//! What a group's document says about calls on it (TS 24.481 7.2.8).

use roxmltree::Node;

use super::markup::either_generation;
use super::ns::LIST_SERVICE;
use super::value;
use crate::xcap::xml;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum SessionType {
    /// Members join by themselves.
    #[default]
    Chat,
    /// Members are invited.
    Prearranged,
}

#[derive(Debug, Clone, Copy)]
pub struct Calling {
    pub is_disabled: bool,
    /// `None` if the document does not say.
    pub session_type: Option<SessionType>,
    /// It only lends its configuration to regroups.
    pub is_preconfigured_only: bool,
}

impl SessionType {
    pub fn name(self) -> &'static str {
        match self {
            Self::Chat => "chat",
            Self::Prearranged => "prearranged",
        }
    }
}

impl Calling {
    pub(super) fn read(service: Node<'_, '_>) -> Self {
        let is_true = |element| value::boolean(&xml::text(element)) == Some(true);
        let invites = xml::child(service, LIST_SERVICE, "invite-members")
            .or_else(|| either_generation(service, "invite-members"));
        Self {
            is_disabled: either_generation(service, "disabled").is_some(),
            session_type: invites
                .map(|element| if is_true(element) { SessionType::Prearranged } else { SessionType::Chat }),
            is_preconfigured_only: either_generation(service, "preconfigured-group-use-only")
                .is_some_and(is_true),
        }
    }
}
