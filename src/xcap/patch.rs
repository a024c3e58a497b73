//! The XML patch (RFC 5261) that turns one version of a document into the next.
//!
//! An XCAP edit changes one element, so one operation is sought: on the deepest element that holds
//! the whole difference. Selectors are positional, so they need no namespace bindings.

use roxmltree::Node;

use super::xml::{self, XmlLimits};

/// The content of an xcap-diff `document` element, or `None` if no patch can say what changed.
pub fn between(old: &str, new: &str) -> Option<String> {
    if old == new {
        return Some("<body-not-changed/>".into());
    }
    let documents = (xml::parse(old, XmlLimits::NONE).ok()?, xml::parse(new, XmlLimits::NONE).ok()?);
    let (mut old, mut new) = (documents.0.root_element(), documents.1.root_element());
    if surroundings(old) != surroundings(new) {
        return None;
    }
    let mut path = String::from("*");
    while start_tag(old) == start_tag(new) {
        if let Some((position, _)) = extra_child(old, new) {
            return Some(format!("<remove sel=\"{path}/*[{position}]\"/>"));
        }
        if let Some(operation) =
            extra_child(new, old).and_then(|(position, child)| addition(&path, position, child))
        {
            return Some(operation);
        }
        let differing = xml::elements(old)
            .zip(xml::elements(new))
            .zip(1_usize..)
            .find(|((old, new), _)| xml::source(*old) != xml::source(*new));
        let Some((children, position)) =
            differing.filter(|((old, new), _)| surroundings(*old) == surroundings(*new))
        else {
            break;
        };
        (old, new) = children;
        path = format!("{path}/*[{position}]");
    }
    Some(format!("<replace sel=\"{path}\">{}</replace>", xml::standalone(new)))
}

/// The text of the document before and after a node.
fn surroundings<'i>(node: Node<'_, 'i>) -> (&'i str, &'i str) {
    let text = node.document().input_text();
    (xml::slice(text, 0..node.range().start), xml::slice(text, node.range().end..text.len()))
}

fn start_tag<'i>(element: Node<'_, 'i>) -> &'i str {
    xml::slice(element.document().input_text(), element.range().start..xml::end_of_attributes(element))
}

/// The child element, with its position, whose removal makes the content of `longer` that of `shorter`.
fn extra_child<'a, 'i>(longer: Node<'a, 'i>, shorter: Node<'_, '_>) -> Option<(usize, Node<'a, 'i>)> {
    let (whole, text) = (xml::content(longer)?, longer.document().input_text());
    let rest = xml::content(shorter).map_or("", |range| xml::slice(shorter.document().input_text(), range));
    let content = xml::slice(text, whole.clone());
    let same_before = content.bytes().zip(rest.bytes()).take_while(|(a, b)| a == b).count();
    let same_after = content.bytes().rev().zip(rest.bytes().rev()).take_while(|(a, b)| a == b).count();
    (1..).zip(xml::elements(longer)).find(|(_, child)| {
        let (before, after) = (child.range().start - whole.start, whole.end - child.range().end);
        before + after == rest.len() && before <= same_before && after <= same_after
    })
}

/// An `add` can put an element only next to another or at either end, and not inside text.
fn addition(parent: &str, position: usize, child: Node<'_, '_>) -> Option<String> {
    let place = match (child.prev_sibling(), child.next_sibling()) {
        (_, None) => format!("sel=\"{parent}\""),
        (None, _) => format!("sel=\"{parent}\" pos=\"prepend\""),
        (Some(before), _) if before.is_element() => {
            format!("sel=\"{parent}/*[{}]\" pos=\"after\"", position - 1)
        }
        (_, Some(after)) if after.is_element() => format!("sel=\"{parent}/*[{position}]\" pos=\"before\""),
        _ => return None,
    };
    Some(format!("<add {place}>{}</add>", xml::standalone(child)))
}

#[cfg(test)]
mod tests {
    use super::between;

    #[test]
    fn each_kind_of_edit_is_one_operation() {
        let document = |content: &str| format!("<r xmlns='urn:d'><x/><l>{content}</l></r>");
        let old = document(" <a/> <b k='1'><c/></b> ");
        for (new, patch) in [
            (" <a/> <b k='1'><c/></b> ", "<body-not-changed/>"),
            ("  <b k='1'><c/></b> ", r#"<remove sel="*/*[2]/*[1]"/>"#),
            (
                " <a/><n/> <b k='1'><c/></b> ",
                r#"<add sel="*/*[2]/*[1]" pos="after"><n xmlns="urn:d"/></add>"#,
            ),
            (
                " <n/><a/> <b k='1'><c/></b> ",
                r#"<add sel="*/*[2]/*[1]" pos="before"><n xmlns="urn:d"/></add>"#,
            ),
            (" <a><n/></a> <b k='1'><c/></b> ", r#"<add sel="*/*[2]/*[1]"><n xmlns="urn:d"/></add>"#),
            (
                " <a/> <b k='1'><c>t</c></b> ",
                r#"<replace sel="*/*[2]/*[2]/*[1]"><c xmlns="urn:d">t</c></replace>"#,
            ),
            (
                " <a/> <b k='2'><c/></b> ",
                r#"<replace sel="*/*[2]/*[2]"><b k='2' xmlns="urn:d"><c/></b></replace>"#,
            ),
            (" <y/> <z/> ", r#"<replace sel="*/*[2]"><l xmlns="urn:d"> <y/> <z/> </l></replace>"#),
        ] {
            assert_eq!(between(&old, &document(new)).unwrap(), patch);
        }
        assert_eq!(between(&old, &format!("<!-- -->{old}")), None);
    }
}
