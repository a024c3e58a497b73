//! MCPTT's warnings (TS 24.379 4.4), each with the status that it comes with.

use std::fmt;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Warning {
    pub status: u16,
    pub code: u16,
    text: &'static str,
}

const fn warning(status: u16, code: u16, text: &'static str) -> Warning {
    Warning { status, code, text }
}

pub const NOT_AUTHORISED: Warning = warning(403, 101, "service authorisation failed");
pub const MAY_NOT_JOIN: Warning = warning(403, 106, "user not authorised to join chat group");
pub const MAY_NOT_CALL: Warning = warning(403, 109, "user not authorised to make prearranged group calls");
pub const NO_DOCUMENT: Warning = warning(404, 113, "group document does not exist");
pub const UNREADABLE: Warning = warning(500, 114, "unable to retrieve group document");
pub const DISABLED: Warning = warning(403, 115, "group is disabled");
pub const NO_MEMBER: Warning = warning(403, 116, "user is not part of the MCPTT group");
pub const IS_PREARRANGED: Warning =
    warning(404, 117, "the group identity indicated in the request is a prearranged group");
pub const IS_CHAT: Warning = warning(404, 118, "the group identity indicated in the request is a chat group");
pub const MAY_CALL: Warning = warning(200, 147, "user is authorized to initiate a temporary group call");
pub const REGROUPED: Warning = warning(403, 148, "group is regrouped");
pub const NO_REGROUP: Warning =
    warning(403, 163, "the group identity indicated in the request does not exist");
pub const TOO_MANY_CLIENTS: Warning = warning(486, 164, "maximum number of service authorizations reached");
pub const ID_IN_USE: Warning = warning(403, 165, "group ID for regroup already in use");
pub const PRECONFIGURED_ONLY: Warning = warning(403, 167, "call is not allowed on the preconfigured group");

/// The code with which the text of a warning begins.
pub fn code_in(text: &str) -> Option<u16> {
    let digits = text.trim_start().split(|c: char| !c.is_ascii_digit()).next()?;
    digits.parse().ok().filter(|_| digits.len() == 3)
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.code, self.text)
    }
}
