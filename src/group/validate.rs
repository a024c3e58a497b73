//! Judges a document by the tables in `schema`. Every error says where and why.
//!
//! Unknown extensions are kept and ignored. So are names that clients invent in the 3GPP namespace,
//! unless the check is strict.

use foldhash::HashSet;
use roxmltree::Node;

use super::markup::{entries, invalid, list_service, names_of, parse_id, violated};
use super::ns::{GROUP_INFO, LIST_SERVICE};
use super::schema::{self, Content, Model, Order};
use super::value::{self, SHORT, Value};
use super::{Identity, elements, rules};
use crate::xcap::Conflict;
use crate::xcap::xml::{self, Excerpt, WHITESPACE};

/// Validates the root element of a group document.
pub fn group(root: Node<'_, '_>, strict: bool) -> Result<(), Conflict> {
    if !root.has_tag_name((LIST_SERVICE, "group")) {
        return Err(invalid(root, format_args!("the root must be <group> in the namespace {LIST_SERVICE}")));
    }
    if let Some(second) = xml::children(root, LIST_SERVICE, "list-service").nth(1) {
        return Err(violated(second, "a document holds one group"));
    }
    Validator { strict, is_2016: is_2016(root) }.elements(root, &schema::GROUP)?;
    let service = list_service(root)?;
    check_entries(service)?;
    check_rule_ids(service)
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

/// Whether the document uses a name that only the first generation has.
fn is_2016(root: Node<'_, '_>) -> bool {
    root.descendants().any(|node| match node.tag_name().name() {
        "disabled" | "required" | "temporary" | "group-priority" => {
            node.tag_name().namespace() == Some(GROUP_INFO)
        }
        "service" => xml::attribute(node, "enabler") == Some("g.3gpp.mcptt"),
        _ => false,
    })
}

struct Validator {
    strict: bool,
    is_2016: bool,
}

impl Validator {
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
            let mut listed = model.children.iter().enumerate();
            if let Some((index, listed)) =
                listed.find(|(_, listed)| child.has_tag_name((listed.namespace, listed.name)))
            {
                let in_place = match model.order {
                    Order::Sequence => index >= reached,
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
            let is_foreign = namespace.is_some() && namespace != parent.tag_name().namespace();
            let is_invented = namespace == Some(GROUP_INFO) && !is_foreign;
            if !model.open || !(is_foreign || is_invented) {
                return Err(invalid(child, "it is not allowed here"));
            }
            if is_foreign {
                reached = model.children.len();
            }
            self.extension(child)?;
        }
        Ok(())
    }
}

fn has_text(element: Node<'_, '_>) -> bool {
    element
        .children()
        .filter(Node::is_text)
        .filter_map(|node| node.text())
        .any(|text| !text.trim_matches(WHITESPACE).is_empty())
}
