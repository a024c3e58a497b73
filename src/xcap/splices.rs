//! Several changes to the text of one parsed document, which leave every other byte as it was.

use std::ops::Range;

use roxmltree::Node;

use super::xml::{self, Escaped, WHITESPACE};

/// Ranges that do not overlap, each with what replaces it.
#[derive(Default)]
pub struct Splices(Vec<(Range<usize>, String)>);

/// An element with this content that means the same as a child of `parent`. It uses the prefixes that are there.
pub fn element(
    parent: Node<'_, '_>,
    (namespace, name): (&str, &str),
    attributes: &str,
    content: &str,
) -> String {
    let (name, declaration) = match parent.lookup_prefix(namespace) {
        _ if parent.default_namespace() == Some(namespace) => (name.into(), String::new()),
        Some(prefix) => (format!("{prefix}:{name}"), String::new()),
        None => (name.to_owned(), format!(" xmlns=\"{namespace}\"")),
    };
    if content.is_empty() {
        format!("<{name}{declaration}{attributes}/>")
    } else {
        format!("<{name}{declaration}{attributes}>{content}</{name}>")
    }
}

/// The white space before an element, if nothing else is between it and what comes before.
fn indentation<'i>(element: Node<'_, 'i>) -> &'i str {
    let before = element.prev_sibling().filter(Node::is_text).map(xml::source);
    before.filter(|text| text.trim_matches(WHITESPACE).is_empty()).unwrap_or_default()
}

impl Splices {
    pub fn set_text(&mut self, element: Node<'_, '_>, text: &str) {
        if xml::text(element) != text {
            let escaped = Escaped(text).to_string();
            self.0.push(
                xml::content(element)
                    .map_or_else(|| opened(element, &escaped), |range| (range, escaped.clone())),
            );
        }
    }

    /// Its line goes with it.
    pub fn remove(&mut self, element: Node<'_, '_>) {
        self.0.push((element.range().start - indentation(element).len()..element.range().end, String::new()));
    }

    /// Each is indented as `sibling` is.
    pub fn insert_after(&mut self, sibling: Node<'_, '_>, elements: &[String]) {
        let (end, indentation) = (sibling.range().end, indentation(sibling));
        let line = indentation.rfind('\n').map_or(indentation, |at| {
            xml::slice(
                indentation,
                at - usize::from(xml::slice(indentation, 0..at).ends_with('\r'))..indentation.len(),
            )
        });
        self.0.push((end..end, elements.iter().flat_map(|element| [line, element]).collect()));
    }

    /// Adds children before all that `parent` has, and after them.
    pub fn insert(&mut self, parent: Node<'_, '_>, first: &[String], last: &[String]) {
        let lines = |indentation: &str, elements: &[String]| {
            elements.iter().flat_map(|element| [indentation, element]).collect::<String>()
        };
        match (xml::content(parent), parent.first_element_child().zip(parent.last_element_child())) {
            _ if first.is_empty() && last.is_empty() => {}
            (None, _) => self.0.push(opened(parent, &[first, last].concat().concat())),
            (Some(Range { start, .. }), Some((oldest, youngest))) => {
                self.0.push((start..start, lines(indentation(oldest), first)));
                self.insert_after(youngest, last);
            }
            (Some(content), None) => {
                let inside = xml::slice(parent.document().input_text(), content.clone());
                let is_blank_line = inside.contains('\n') && inside.trim_matches(WHITESPACE).is_empty();
                let indentation = if is_blank_line { format!("{inside}  ") } else { String::new() };
                self.0.push((content.start..content.start, lines(&indentation, &[first, last].concat())));
            }
        }
    }

    pub fn apply(mut self, text: &str) -> String {
        self.0.sort_by_key(|(range, _)| (range.start, range.end));
        let (mut result, mut done) = (String::with_capacity(text.len()), 0);
        for (range, new) in self.0 {
            result.extend([xml::slice(text, done..range.start), &new]);
            done = range.end;
        }
        result + xml::slice(text, done..text.len())
    }
}

/// Gives content to an element that is written as `<empty/>`.
fn opened(element: Node<'_, '_>, content: &str) -> (Range<usize>, String) {
    (
        xml::end_of_attributes(element)..element.range().end,
        format!(">{content}</{}>", xml::qualified_name(element)),
    )
}

impl FromIterator<(Range<usize>, String)> for Splices {
    fn from_iter<I: IntoIterator<Item = (Range<usize>, String)>>(edits: I) -> Self {
        Self(edits.into_iter().collect())
    }
}
