//! What a PUT or a DELETE makes of a document of any usage (RFC 4825 sections 8.2 and 8.4).

use http::Method;

use super::{Actor, Request};
use crate::group::usage::Writing;
use crate::group::{Checks, View};
use crate::xcap::condition::Unmet;
use crate::xcap::edit::{self, EditError, Edited};
use crate::xcap::media::MediaType;
use crate::xcap::refusal::Refusal;
use crate::xcap::selector::encode_steps;
use crate::xcap::{Conflict, ETag, NodeSelector, Usage, xml};

/// A request to write the document at `path`.
pub struct Edit<'a, D, P> {
    pub usage: &'a Usage<Writing<D, P>>,
    pub actor: &'a Actor,
    pub request: &'a Request,
    pub path: &'a P,
    pub may_create: bool,
    pub current: Option<(&'a D, &'a ETag)>,
}

/// The next version of a document.
pub struct Revision<D> {
    pub content: D,
    /// Whether the request made a new resource.
    pub created: bool,
}

impl<D, P> Edit<'_, D, P> {
    /// Refuses a sender who may not write at this path.
    pub fn authorise(&self) -> Result<(), Refusal> {
        (self.usage.rules.authorise)(&self.actor.principal(), self.path)
    }

    /// The document after the request, or `None` if it is deleted.
    pub fn apply(&self) -> Result<Option<Revision<D>>, Refusal> {
        self.authorise()?;
        let revision = if self.request.method == Method::PUT { Some(self.put()?) } else { self.delete()? };
        (self.usage.rules.permit)(
            self.current.map(|(old, _)| old),
            revision.as_ref().map(|new| &new.content),
        )?;
        Ok(revision)
    }

    fn text(&self) -> Option<&str> {
        self.current.map(|(content, _)| (self.usage.rules.text)(content))
    }

    fn guest_bytes(&self) -> usize {
        self.current.map_or(0, |(content, _)| (self.usage.rules.guest_bytes)(content))
    }

    fn checks(&self) -> Checks {
        let checks = self.request.snapshot.checks();
        // An earlier version may be of 2016 though it has no name of that generation.
        let was_2016 = self.actor.sender.command == Some(crate::identity::Command::Revert);
        Checks { limits: checks.limits.with_room_for(self.guest_bytes()), was_2016, ..checks }
    }

    fn check_conditions(&self) -> Result<(), Refusal> {
        let (conditions, etag) = (self.request.conditions(), self.current.map(|(_, etag)| etag));
        match conditions.check(etag) {
            // An administrator who is also a member has read the document under this tag.
            Err(Unmet::IfMatch) => {
                Ok(conditions.check(etag.map(|etag| etag.of_view(View::WHOLE.label())).as_ref())?)
            }
            verdict => Ok(verdict?),
        }
    }

    fn put(&self) -> Result<Revision<D>, Refusal> {
        let Request { selector, headers, body, .. } = self.request;
        let expected = selector.as_ref().map_or(self.usage.media_type, NodeSelector::media_type);
        let media_type = MediaType::of(headers);
        if !media_type.is(expected) {
            return Err(Refusal::UnsupportedMediaType(expected));
        }
        self.check_conditions()?;
        media_type.parameter("charset").map(xml::require_utf8).transpose()?;
        let body = xml::decode(body)?;
        if let Some(revision) = self.shortcut(Some(&body)) {
            return Ok(revision);
        }
        let edited = match (self.text(), selector) {
            (None, None) if !self.may_create => Err(Refusal::forbidden("the sender may not create groups")),
            (old, None) => Ok(Edited { text: body.into_owned(), created: old.is_none() }),
            (None, Some(_)) => {
                let ancestor = self.url().trim_end_matches(|c| c != '/').into();
                Err(Conflict::NoParent {
                    phrase: "the document does not exist".into(),
                    ancestor: Some(ancestor),
                }
                .into())
            }
            (Some(old), Some(selector)) => edit::put(old, selector, &body, self.checks().limits)
                .map_err(|error| self.explain(error, selector)),
        };
        Ok(self.validate(edited?)?)
    }

    fn shortcut(&self, body: Option<&str>) -> Option<Revision<D>> {
        let (old, selector) = self.current.map(|(old, _)| old).zip(self.request.selector.as_ref())?;
        let (content, created) = (self.usage.rules.shortcut)(old, selector, body, self.checks())?;
        self.has_room_for((self.usage.rules.text)(&content)).then_some(Revision { content, created })
    }

    fn has_room_for(&self, text: &str) -> bool {
        text.len() <= self.request.snapshot.limits.body_bytes + self.guest_bytes()
            || text.len() <= self.text().map_or(0, str::len)
    }

    fn delete(&self) -> Result<Option<Revision<D>>, Refusal> {
        let old = self.text().ok_or(Refusal::NO_DOCUMENT)?;
        self.check_conditions()?;
        let Some(selector) = &self.request.selector else { return Ok(None) };
        if let Some(revision) = self.shortcut(None) {
            return Ok(Some(revision));
        }
        let text = edit::delete(old, selector).map_err(|error| self.explain(error, selector))?;
        Ok(Some(self.validate(Edited { text, created: false })?))
    }

    fn validate(&self, Edited { text, created }: Edited) -> Result<Revision<D>, Conflict> {
        let limit = self.request.snapshot.limits.body_bytes;
        if !self.has_room_for(&text) {
            return Err(Conflict::Constraint(format!("the document would be larger than {limit} bytes")));
        }
        Ok(Revision {
            content: (self.usage.rules.validate)(
                text,
                self.path,
                self.current.map(|(old, _)| old),
                self.checks(),
            )?,
            created,
        })
    }

    fn explain(&self, error: EditError, selector: &NodeSelector) -> Refusal {
        match error {
            EditError::NoMatch => Refusal::NO_NODE,
            EditError::Conflict(conflict) => conflict.into(),
            EditError::NoParent(taken) => {
                let ancestor = match selector.steps.get(..taken) {
                    None | Some([]) => self.url(),
                    Some(steps) => format!("{}/~~/{}", self.url(), encode_steps(steps)),
                };
                let phrase =
                    format!("step {} of the node selector does not select exactly one element", taken + 1);
                Conflict::NoParent { phrase, ancestor: Some(ancestor) }.into()
            }
        }
    }

    fn url(&self) -> String {
        format!("{}/{}", self.request.snapshot.provider.xcap_root, (self.usage.rules.selector)(self.path))
    }
}
