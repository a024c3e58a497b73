//! The xcap-diff format (RFC 5874): what a subscriber knows, and how to tell it what has changed.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::selector::Terminal;
use super::xml::{self, DECLARATION, Escaped, XmlLimits};
use super::{Conflict, ETag, NodeSelector, XcapRoot, node, uri};

pub const MEDIA_TYPE: &str = "application/xcap-diff+xml";
const NAMESPACE: &str = "urn:ietf:params:xml:ns:xcap-diff";
const CLOSING: &str = "</xcap-diff>\n";

/// The bytes of patches and elements in one notification. An element that does not fit goes in the
/// next. A larger one, or a patch, is only announced, as RFC 5875 section 4.7 allows.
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
    /// The subscriber may know of it, in any version, or may not.
    Doubtful(Trace),
}

/// Enough of a state to tell of its removal. Its names are part of the store's format.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Trace {
    /// With the last ETag, if one is known.
    Document(Option<Box<str>>),
    Element,
    Attribute,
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

    /// The state of the node of a document that a selector names, if there is one.
    pub fn of_node(text: &str, selector: &NodeSelector, limits: XmlLimits) -> Option<Self> {
        let document = xml::parse(text, limits).ok()?;
        let element = node::locate(&document, &selector.steps).ok()?;
        match &selector.terminal {
            Terminal::Attribute(name) => {
                Some(Self::Attribute(node::attribute(element, name)?.value().into()))
            }
            _ => Some(Self::element(&xml::standalone(element))),
        }
    }

    pub fn trace(&self) -> Trace {
        match self {
            Self::Document { etag, .. } => Trace::Document(Some(etag.as_str().into())),
            Self::Element(_) => Trace::Element,
            Self::Attribute(_) => Trace::Attribute,
            Self::Doubtful(trace) => trace.clone(),
        }
    }

    fn doubted(&self) -> Self {
        Self::Doubtful(self.trace())
    }

    fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Document { etag: a, .. }, Self::Document { etag: b, .. }) => a == b,
            _ => self == other,
        }
    }
}

/// What a subscriber knows if it may have either of these.
pub fn either(old: &States, new: &States) -> States {
    let is_agreed = |sel: &str| old.get(sel).zip(new.get(sel)).is_some_and(|(old, new)| old.is_same(new));
    let all = new.iter().chain(old);
    all.map(|(sel, state)| (sel.clone(), if is_agreed(sel) { state.clone() } else { state.doubted() }))
        .collect()
}

/// One notification.
pub struct Diff {
    pub xml: String,
    pub is_empty: bool,
    /// What the subscriber knows once it has this.
    pub told: Arc<States>,
    /// Whether something did not fit, and must follow.
    pub has_more: bool,
}

/// The document that takes a subscriber from `known` towards `current`, in about `room` bytes at most.
/// With `in_full` it lists all that exists, as the answer to a SUBSCRIBE must.
pub fn write(
    xcap_root: &XcapRoot,
    known: &States,
    current: &Arc<States>,
    in_full: bool,
    room: usize,
) -> Diff {
    let head = format!(
        "{DECLARATION}<xcap-diff xmlns=\"{NAMESPACE}\" xcap-root=\"{}/\">\n",
        Escaped(&xcap_root.to_string())
    );
    let room = room.saturating_sub(head.len() + CLOSING.len());
    let mut body = Body { items: String::new(), content_bytes: 0, room };
    // Where the subscriber will not know the current state, what it will know.
    let mut short = Vec::new();
    for (sel, state) in current.iter().filter(|(_, state)| !matches!(state, State::Doubtful(_))) {
        let before = known.get(sel);
        let has_changed = before.is_none_or(|before| !before.is_same(state));
        if !in_full {
            if has_changed && !body.present(sel, before, state) {
                short.push((sel, before.cloned()));
            }
        } else if !body.present(sel, None, state) {
            body.announce(sel, state);
            short.push((sel, Some(state.doubted())));
        } else if has_changed && before.is_some() && matches!(state, State::Element(Err(_))) {
            // Without its content, a full state cannot show that it has changed.
            short.push((sel, Some(state.doubted())));
        }
    }
    for (sel, state) in known.iter().filter(|(sel, _)| !current.contains_key(*sel)) {
        if !body.absent(sel, &state.trace()) {
            short.push((sel, Some(state.clone())));
        }
    }
    let (mut told, has_more) = (current.clone(), !short.is_empty());
    for (sel, state) in short {
        match state {
            Some(state) => Arc::make_mut(&mut told).insert(sel.clone(), state),
            None => Arc::make_mut(&mut told).remove(sel),
        };
    }
    Diff { is_empty: body.items.is_empty(), xml: [&head, &body.items, CLOSING].concat(), told, has_more }
}

struct Body {
    items: String,
    content_bytes: usize,
    room: usize,
}

/// Each method says whether there was room.
impl Body {
    fn present(&mut self, sel: &str, before: Option<&State>, state: &State) -> bool {
        match (state, before) {
            (State::Document { etag, steps }, Some(State::Document { etag: known, .. })) => {
                let unseen = || steps.iter().skip_while(|step| step.from != *known);
                let patches: String = unseen()
                    .map(|step| document(sel, Some(step.from.as_str()), Some(&step.to), &step.patch))
                    .collect();
                let content_bytes = unseen().map(|step| step.patch.len()).sum();
                (!patches.is_empty() && patches.len() <= self.room && self.add(&patches, content_bytes))
                    || self.add(&document(sel, Some(known.as_str()), Some(etag), ""), 0)
            }
            (State::Document { etag, .. }, _) => self.add(&document(sel, None, Some(etag), ""), 0),
            (State::Element(xml), _) => {
                let whole = xml.as_deref().map(|xml| (item("element", sel, "", xml), xml.len()));
                match whole.ok().filter(|(whole, _)| whole.len() <= self.room) {
                    Some((whole, content_bytes)) => self.add(&whole, content_bytes),
                    None => self.announce(sel, state),
                }
            }
            (State::Attribute(value), _) => {
                self.add(&item("attribute", sel, "", &Escaped(value).to_string()), 0)
            }
            (State::Doubtful(_), _) => true,
        }
    }

    /// Says that an element exists, and no more.
    fn announce(&mut self, sel: &str, state: &State) -> bool {
        matches!(state, State::Element(_)) && self.add(&item("element", sel, "", ""), 0)
    }

    fn absent(&mut self, sel: &str, trace: &Trace) -> bool {
        let text = match trace {
            Trace::Document(etag) => document(sel, etag.as_deref().or(Some("unknown")), None, ""),
            Trace::Element => item("element", sel, " exists=\"false\"", ""),
            Trace::Attribute => item("attribute", sel, " exists=\"false\"", ""),
        };
        self.add(&text, 0)
    }

    /// The first item has room whatever its length, so that every notification makes progress.
    fn add(&mut self, text: &str, content_bytes: usize) -> bool {
        let has_room = self.content_bytes + content_bytes <= CONTENT_BUDGET
            && (self.items.is_empty() || self.items.len() + text.len() <= self.room);
        if has_room {
            self.items.push_str(text);
            self.content_bytes += content_bytes;
        }
        has_room
    }
}

fn document(sel: &str, previous: Option<&str>, new: Option<&ETag>, patch: &str) -> String {
    let mut attributes = String::new();
    for (name, etag) in [("previous-etag", previous), ("new-etag", new.map(ETag::as_str))] {
        let _ = etag.map(|etag| write!(attributes, " {name}=\"{}\"", Escaped(etag)));
    }
    item("document", sel, &attributes, patch)
}

fn item(name: &str, sel: &str, attributes: &str, content: &str) -> String {
    let sel = Escaped(sel);
    match content {
        "" => format!("<{name} sel=\"{sel}\"{attributes}/>\n"),
        _ => format!("<{name} sel=\"{sel}\"{attributes}>{content}</{name}>\n"),
    }
}

/// The spelling of a `sel` under which [`apply`] keeps it, whichever way a notifier escapes it.
pub fn key(sel: &str) -> Arc<str> {
    uri::decode(sel).as_deref().unwrap_or(sel).into()
}

#[derive(Default)]
pub struct Applied {
    pub named: BTreeSet<Arc<str>>,
    /// Whether it tells of a change or a removal, as a full state seldom does.
    pub has_a_change: bool,
}

/// Takes another notifier's document into `states`, for the keys that are `wanted`.
/// Where it `is_repeat`, an item may be there only because a full state lists everything.
pub fn apply(
    states: &mut States,
    text: &str,
    limits: XmlLimits,
    wanted: impl Fn(&str) -> bool,
    is_repeat: impl Fn(&str) -> bool,
) -> Result<Applied, Conflict> {
    let (document, mut applied) = (xml::parse(text, limits)?, Applied::default());
    if !document.root_element().has_tag_name((NAMESPACE, "xcap-diff")) {
        return Err(Conflict::NotWellFormed("the root must be <xcap-diff>".into()));
    }
    for item in
        xml::elements(document.root_element()).filter(|item| item.tag_name().namespace() == Some(NAMESPACE))
    {
        let Some(key) = xml::attribute(item, "sel").map(key).filter(|key| wanted(key)) else { continue };
        let etag = |name| {
            xml::attribute(item, name)
                .map(|text| ETag::parse(text).unwrap_or_else(|| ETag::of_content(text.as_bytes())))
        };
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
                before.filter(|_| is_repeat(&key)).or_else(|| Some(State::Element(Err(ETag::fresh()))))
            }
            ("element", _) => Some(State::element(&content())),
            ("attribute", _) => Some(State::Attribute(item.text().unwrap_or_default().into())),
            _ => before,
        };
        states.extend(state.map(|state| (key.clone(), state)));
        applied.named.insert(key);
        applied.has_a_change |= etag("previous-etag").is_some()
            || xml::attribute(item, "exists").is_some_and(|exists| matches!(exists, "false" | "0"));
    }
    Ok(applied)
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
