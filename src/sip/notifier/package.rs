//! The event packages that can be subscribed to (RFC 6665 section 5).

use crate::config::Snapshot;
use crate::mcptt::settings;
use crate::sip::message::{Reply, Request, Value};
use crate::xcap::diff;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Package {
    /// Changes of a list of documents.
    XcapDiff,
    /// One user's bindings. Each notification has all of them.
    PocSettings,
}

impl Package {
    pub fn event(self) -> &'static str {
        match self {
            Self::XcapDiff => super::EVENT,
            Self::PocSettings => settings::EVENT,
        }
    }

    pub fn media_type(self) -> &'static str {
        match self {
            Self::XcapDiff => diff::MEDIA_TYPE,
            Self::PocSettings => settings::MEDIA_TYPE,
        }
    }

    fn served(snapshot: &Snapshot) -> impl Iterator<Item = Self> {
        [Self::XcapDiff].into_iter().chain(snapshot.authorisation.is_some().then_some(Self::PocSettings))
    }

    /// The value of `Allow-Events`.
    pub fn offered(snapshot: &Snapshot) -> String {
        Self::served(snapshot).map(Self::event).collect::<Vec<_>>().join(", ")
    }

    pub fn is_of(self, request: &Request) -> bool {
        request.headers.get("Event").is_some_and(|event| event.is(self.event()))
    }

    pub fn of(request: &Request, snapshot: &Snapshot) -> Result<Self, Reply> {
        Self::served(snapshot).find(|package| package.is_of(request)).ok_or_else(|| {
            let offered = Self::offered(snapshot);
            Reply::new(489, format!("the event must be one of: {offered}")).with("Allow-Events", offered)
        })
    }

    pub fn require_accepted(self, Request { headers, .. }: &Request) -> Result<(), Reply> {
        let takes_it = |accepted: Value<'_>| {
            [self.media_type(), "application/*", "*/*"].iter().any(|ours| accepted.is(ours))
        };
        if headers.get("Accept").is_some() && !headers.values("Accept").any(takes_it) {
            return Err(Reply::new(406, format!("notifications are {}", self.media_type())));
        }
        Ok(())
    }
}
