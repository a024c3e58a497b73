//! The xcap-diff format (RFC 5874): what a subscriber knows, and how to tell it what has changed.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::Arc;

use super::xml::{self, DECLARATION, Escaped, XmlLimits};
use super::{Conflict, ETag, XcapRoot, uri};

pub const MEDIA_TYPE: &str = "application/xcap-diff+xml";
const NAMESPACE: &str = "urn:ietf:params:xml:ns:xcap-diff";

/// The bytes of patches and elements in one notification. What does not fit is only announced, as
/// RFC 5875 section 4.7 allows, and the subscriber fetches it.
pub const CONTENT_BUDGET: usize = 48 << 10;
/// The most versions of one document that a notification steps through.
pub const MAX_STEPS: usize = 32;

/// What exists, by its `sel`.
pub type States = BTreeMap<Arc<str>, State>;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum State {
    /// `steps` lead up to `etag`, oldest first.
    Document {
        etag: ETag,
        steps: Vec<Step>,
    },
    /// Its XML, which needs no outside namespace binding. If that is too large, the ETag of its content.
    Element(Result<Arc<str>, ETag>),
    Attribute(Arc<str>),
}

/// A patch from one version of a document to the next.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Step {
    pub from: ETag,
    pub to: ETag,
    pub patch: Arc<str>,
}

impl State {
    pub fn element(xml: &str) -> Self {
        Self::Element(if xml.len() <= CONTENT_BUDGET {
            Ok(xml.into())
        } else {
            Err(ETag::of_content(xml.as_bytes()))
        })
    }

    fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Document { etag: a, .. }, Self::Document { etag: b, .. }) => a == b,
            _ => self == other,
        }
    }
}

/// The document that takes a subscriber from `known` to `current`, or `None` if they are the same.
/// With `in_full` it lists all that exists, as the answer to a SUBSCRIBE must.
pub fn write(root: &XcapRoot, known: &States, current: &States, in_full: bool) -> Option<String> {
    let mut body = Body { xml: String::new(), budget: CONTENT_BUDGET };
    for (sel, state) in current {
        match known.get(sel).filter(|_| !in_full) {
            Some(before) if before.is_same(state) => {}
            before => body.present(sel, before, state),
        }
    }
    for (sel, state) in known.iter().filter(|(sel, _)| !current.contains_key(*sel)) {
        match state {
            State::Document { etag, .. } => body.document(sel, Some(etag), None, ""),
            State::Element(_) => body.item("element", sel, " exists=\"false\"", ""),
            State::Attribute(_) => body.item("attribute", sel, " exists=\"false\"", ""),
        }
    }
    let root = format!("{root}/");
    (in_full || !body.xml.is_empty()).then(|| {
        format!(
            "{DECLARATION}<xcap-diff xmlns=\"{NAMESPACE}\" xcap-root=\"{}\">\n{}</xcap-diff>\n",
            Escaped(&root),
            body.xml
        )
    })
}

struct Body {
    xml: String,
    budget: usize,
}

impl Body {
    fn present(&mut self, sel: &str, before: Option<&State>, state: &State) {
        match (state, before) {
            (State::Document { etag, steps }, Some(State::Document { etag: known, .. })) => {
                let unseen: Vec<&Step> = steps.iter().skip_while(|step| step.from != *known).collect();
                if !unseen.is_empty() && self.afford(unseen.iter().map(|step| step.patch.len()).sum()) {
                    for step in unseen {
                        self.document(sel, Some(&step.from), Some(&step.to), &step.patch);
                    }
                } else {
                    self.document(sel, Some(known), Some(etag), "");
                }
            }
            (State::Document { etag, .. }, _) => self.document(sel, None, Some(etag), ""),
            (State::Element(xml), _) => {
                let content = xml.as_deref().ok().filter(|xml| self.afford(xml.len()));
                self.item("element", sel, "", content.unwrap_or_default());
            }
            (State::Attribute(value), _) => self.item("attribute", sel, "", &Escaped(value).to_string()),
        }
    }

    fn afford(&mut self, bytes: usize) -> bool {
        self.budget.checked_sub(bytes).map(|rest| self.budget = rest).is_some()
    }

    fn document(&mut self, sel: &str, previous: Option<&ETag>, new: Option<&ETag>, patch: &str) {
        let attribute = |name: &str, etag: Option<&ETag>| {
            etag.map(|etag| format!(" {name}=\"{}\"", Escaped(etag.as_str()))).unwrap_or_default()
        };
        self.item(
            "document",
            sel,
            &(attribute("previous-etag", previous) + &attribute("new-etag", new)),
            patch,
        );
    }

    fn item(&mut self, name: &str, sel: &str, attributes: &str, content: &str) {
        let _ = write!(self.xml, "<{name} sel=\"{}\"{attributes}", Escaped(sel));
        let _ = if content.is_empty() {
            writeln!(self.xml, "/>")
        } else {
            writeln!(self.xml, ">{content}</{name}>")
        };
    }
}

/// The spelling of a `sel` under which [`apply`] keeps it, whichever way a notifier escapes it.
pub fn key(sel: &str) -> Arc<str> {
    uri::decode(sel).as_deref().unwrap_or(sel).into()
}

/// Takes another notifier's document into `states`, for the keys that are `wanted`.
pub fn apply(
    states: &mut States,
    text: &str,
    limits: XmlLimits,
    wanted: impl Fn(&str) -> bool,
) -> Result<(), Conflict> {
    let document = xml::parse(text, limits)?;
    for item in
        xml::elements(document.root_element()).filter(|item| item.tag_name().namespace() == Some(NAMESPACE))
    {
        let Some(key) = xml::attribute(item, "sel").map(key).filter(|key| wanted(key)) else { continue };
        let etag = |name| ETag::parse(xml::attribute(item, name)?);
        let content = || xml::elements(item).map(xml::standalone).collect::<String>();
        // An operation's selector may use any prefix that is in scope.
        let patch = || {
            xml::elements(item).map(|operation| xml::with_bindings(operation, |_| true)).collect::<String>()
        };
        let before = states.remove(&key);
        let state = match (item.tag_name().name(), xml::attribute(item, "exists")) {
            (_, Some("false" | "0")) => None,
            ("document", _) => {
                etag("new-etag").map(|new| advanced(before, etag("previous-etag").as_ref(), new, &patch()))
            }
            // Without its content, all that is known is that it has changed.
            ("element", _) if item.first_element_child().is_none() => {
                Some(State::Element(Err(ETag::fresh())))
            }
            ("element", _) => Some(State::element(&content())),
            ("attribute", _) => Some(State::Attribute(item.text().unwrap_or_default().into())),
            _ => before,
        };
        states.extend(state.map(|state| (key, state)));
    }
    Ok(())
}

fn advanced(before: Option<State>, previous: Option<&ETag>, etag: ETag, patch: &str) -> State {
    let mut steps = Vec::new();
    if let Some(State::Document { etag: from, steps: earlier }) = before.filter(|_| !patch.is_empty())
        && previous == Some(&from)
    {
        steps = earlier;
        steps.push(Step { from, to: etag.clone(), patch: patch.into() });
        while steps.len() > MAX_STEPS
            || steps.iter().map(|step| step.patch.len()).sum::<usize>() > CONTENT_BUDGET
        {
            steps.remove(0);
        }
    }
    State::Document { etag, steps }
}
