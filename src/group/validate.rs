//! Judges a document by the tables in `schema`. Every error says where and why.
//!
//! Unknown extensions are kept and ignored. Unless the check is strict, so is what other
//! implementations write against the schemas, where its meaning is plain: invented names, and
//! elements out of order. A wrong value or a missing part is always refused.

use foldhash::HashSet;
use roxmltree::Node;

use super::markup::{
    self, MARK_NAMES, TEMPORARY_NAMES, entries, has_text, invalid, list_service, names_of, parse_id, violated,
};
use super::ns::{GROUP_INFO, LIST_SERVICE};
use super::schema::{self, Content, Model, Order, Strays};
use super::value::{self, SHORT, Value};
use super::{Identity, elements, rules};
use crate::xcap::Conflict;
use crate::xcap::xml::{self, Excerpt};

/// Validates the root element of a group document. `was_2016` is the generation of the version before it.
pub fn group(root: Node<'_, '_>, strict: bool, was_2016: bool) -> Result<(), Conflict> {
    let service = only_service(root)?;
    Validator { strict, is_2016: was_2016 || has_name_of_2016(service) }.elements(root, &schema::GROUP)?;
    check_entries(service)?;
    check_rule_ids(service)?;
    rules::check_exceptions(service)
}

/// Validates a mark that stands alone.
pub fn mark(element: Node<'_, '_>) -> Result<(), Conflict> {
    let content = elements::extension(element).ok_or_else(|| invalid(element, "it is not a regroup mark"))?;
    Validator::LENIENT.content(element, content)
}

/// Refuses a document whose members cannot be told from the rest of it, so that no view of it is safe.
pub fn outline(root: Node<'_, '_>) -> Result<(), Conflict> {
    let service = only_service(root)?;
    let lists = || xml::children(service, LIST_SERVICE, "list");
    if let Some(second) = lists().nth(1) {
        return Err(invalid(second, "a group has one list"));
    }
    let mut parts =
        xml::elements(service).filter(|child| child.tag_name().name() == "list").flat_map(|list| {
            xml::elements(list).filter(|child| child.tag_name().name() == "entry").chain([list])
        });
    if let Some(foreign) = parts.find(|part| part.tag_name().namespace() != Some(LIST_SERVICE)) {
        return Err(invalid(foreign, format_args!("it must be in the namespace {LIST_SERVICE}")));
    }
    let mut frames = [root, service].into_iter().chain(lists()).chain(entries(service));
    frames.find(|frame| has_text(*frame)).map_or(Ok(()), |frame| Err(invalid(frame, "it cannot hold text")))
}

pub fn only_service<'a, 'i>(root: Node<'a, 'i>) -> Result<Node<'a, 'i>, Conflict> {
    if !root.has_tag_name((LIST_SERVICE, "group")) {
        return Err(invalid(root, format_args!("the root must be <group> in the namespace {LIST_SERVICE}")));
    }
    if let Some(second) = xml::children(root, LIST_SERVICE, "list-service").nth(1) {
        return Err(violated(second, "a document holds one group"));
    }
    list_service(root)
}

fn check_entries(service: Node<'_, '_>) -> Result<(), Conflict> {
    let mut seen = HashSet::default();
    for entry in entries(service) {
        for element in names_of(entry) {
            let member: Identity = parse_id(element, xml::attribute(element, "uri").unwrap_or_default())?;
            if element == entry && !seen.insert(member.clone()) {
                return Err(violated(entry, format_args!("{member} is in the list twice")));
            }
        }
    }
    Ok(())
}

fn check_rule_ids(service: Node<'_, '_>) -> Result<(), Conflict> {
    let mut seen = HashSet::default();
    let repeated = rules::elements(service).find(|rule| !seen.insert(xml::attribute(*rule, "id")));
    repeated.map_or(Ok(()), |rule| Err(invalid(rule, "another rule has this id")))
}

/// Whether a group that was accepted is of the first generation, even if it has lost its last such name.
pub fn is_of_2016(service: Node<'_, '_>) -> bool {
    let is_above_today = |node: Node<'_, '_>| {
        node.has_tag_name((GROUP_INFO, "user-priority"))
            && value::integer(&xml::text(node)).is_some_and(|priority| priority > 255)
    };
    has_name_of_2016(service) || service.descendants().any(is_above_today)
}

/// Whether the owner has used a name that only the first generation has. A mark is not the owner's.
fn has_name_of_2016(service: Node<'_, '_>) -> bool {
    let mut own =
        service.children().filter(|child| !markup::is_mark(*child)).flat_map(|child| child.descendants());
    own.any(|node| match node.tag_name().name() {
        "disabled" | "required" | "temporary" | "group-priority" => {
            node.tag_name().namespace() == Some(GROUP_INFO)
        }
        "invite-members" | "max-participant-count" => node.tag_name().namespace() == Some(LIST_SERVICE),
        "service" => xml::attribute(node, "enabler") == Some("g.3gpp.mcptt"),
        _ => false,
    })
}

struct Validator {
    strict: bool,
    is_2016: bool,
}

impl Validator {
    const LENIENT: Self = Self { strict: false, is_2016: false };

    fn content(&self, element: Node<'_, '_>, content: Content) -> Result<(), Conflict> {
        match content {
            Content::Any => xml::elements(element).try_for_each(|child| self.extension(child)),
            Content::Elements(model) => self.elements(element, model),
            Content::Empty if element.first_element_child().is_some() || has_text(element) => {
                Err(invalid(element, "it must be empty"))
            }
            Content::Text(Value::UserPriority) if self.is_2016 => self.content(element, Content::Text(SHORT)),
            Content::Text(value) if element.first_element_child().is_some() => {
                Err(invalid(element, format_args!("it must hold {value}, not elements")))
            }
            Content::Empty | Content::Opaque | Content::Text(Value::String) => Ok(()),
            Content::Text(value) => match xml::text(element) {
                text if value.accepts(&text) => Ok(()),
                text => Err(invalid(element, format_args!("{} is not {value}", Excerpt(&text)))),
            },
        }
    }

    fn extension(&self, element: Node<'_, '_>) -> Result<(), Conflict> {
        let is_in_service = || {
            element
                .parent()
                .is_some_and(|parent| list_service(element.document().root_element()) == Ok(parent))
        };
        if (markup::is_mark(element) || markup::is_temporary(element)) && !is_in_service() {
            return Err(violated(element, "it belongs directly in <list-service>"));
        }
        // A mark is another GMS's work, and is judged as it was when it came, so that it never fails an edit.
        if markup::is_mark(element) {
            return mark(element);
        }
        if let Some(content) = elements::extension(element) {
            return self.content(element, content);
        }
        if element.attributes().any(|attribute| {
            attribute.name() == "must-understand" && value::boolean(attribute.value().trim()) == Some(true)
        }) {
            return Err(violated(element, "it must be understood, and is not"));
        }
        if self.strict && element.tag_name().namespace() == Some(GROUP_INFO) {
            return Err(invalid(element, "3GPP defines no such element"));
        }
        self.content(element, Content::Any)
    }

    fn elements(&self, element: Node<'_, '_>, model: &Model) -> Result<(), Conflict> {
        for (name, value) in model.attributes {
            match xml::attribute(element, name) {
                None => return Err(invalid(element, format_args!("the attribute {name} is missing"))),
                Some(text) if value.accepts(text.trim()) => {}
                Some(text) => {
                    return Err(invalid(element, format_args!("{name}={} is not {value}", Excerpt(text))));
                }
            }
        }
        if has_text(element) {
            return Err(invalid(element, "it cannot hold text"));
        }
        self.children(element, model)?;
        for listed in model.children {
            match xml::children(element, listed.namespace, listed.name).count() {
                count if count < listed.min => {
                    return Err(invalid(
                        element,
                        format_args!("it needs at least {} <{}>", listed.min, listed.name),
                    ));
                }
                count if count > listed.max => {
                    return Err(invalid(
                        element,
                        format_args!("it can have at most {} <{}>", listed.max, listed.name),
                    ));
                }
                _ => {}
            }
        }
        match model.order {
            Order::AtLeastOne if element.first_element_child().is_none() => {
                Err(invalid(element, "it cannot be empty"))
            }
            Order::Cycle if !xml::elements(element).count().is_multiple_of(model.children.len()) => {
                Err(invalid(element, "its last pair is not complete"))
            }
            _ => Ok(()),
        }
    }

    /// Checks that each child may stand where it does, and its content.
    fn children(&self, parent: Node<'_, '_>, model: &Model) -> Result<(), Conflict> {
        let mut reached = 0;
        for (position, child) in xml::elements(parent).enumerate() {
            if let Some((index, listed)) = model.position_of(child) {
                let in_place = match model.order {
                    Order::Sequence => index >= reached || !self.strict,
                    Order::Cycle => index == position % model.children.len(),
                    Order::Free | Order::AtLeastOne => true,
                };
                if !in_place {
                    let order: Vec<_> = model.children.iter().map(|listed| listed.name).collect();
                    return Err(invalid(
                        child,
                        format_args!("it is out of order: {} come first, in that order", order.join(", ")),
                    ));
                }
                reached = index;
                self.content(child, listed.content)?;
                continue;
            }
            let namespace = child.tag_name().namespace().filter(|namespace| !namespace.is_empty());
            let is_foreign =
                namespace.is_some() && namespace != model.namespace.or(parent.tag_name().namespace());
            if !model.open
                || !(is_foreign || namespace == Some(GROUP_INFO) || self.tolerates(child, model.strays))
            {
                return Err(invalid(child, "it is not allowed here"));
            }
            if is_foreign {
                reached = model.children.len();
            }
            let lacks_prefix = !is_foreign || namespace == Some(LIST_SERVICE);
            if let Some(value @ Content::Text(_)) =
                elements::content_of(child.tag_name().name()).filter(|_| lacks_prefix)
            {
                self.content(child, value)?;
            }
            self.extension(child)?;
        }
        Ok(())
    }

    fn tolerates(&self, stray: Node<'_, '_>, strays: Strays) -> bool {
        let name = stray.tag_name().name();
        match strays {
            _ if self.strict => false,
            Strays::None => false,
            // A reader that ignores namespaces must not find a regroup that we do not know of.
            Strays::Misprefixed => {
                elements::content_of(name).is_some()
                    && !MARK_NAMES.contains(&name)
                    && !TEMPORARY_NAMES.contains(&name)
            }
            Strays::Any => true,
        }
    }
}
