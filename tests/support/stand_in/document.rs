//! What the stand-in knows of XML: the members of a group, and selectors of the simplest kind.

use std::ops::Range;

use roxmltree::{Document, Node};

use crate::support::GROUP_INFO;

pub const ADMINISTRATOR: &str = "MCPTT Administrator";

pub struct Member {
    pub uri: String,
    pub is_administrator: bool,
}

/// The entry of a member who has the administrator's role.
pub fn administrator(uri: &str) -> String {
    format!("<entry uri=\"{uri}\"><gi:participant-type>{ADMINISTRATOR}</gi:participant-type></entry>")
}

fn first<'a>(document: &'a Document<'a>, name: &str) -> Option<Node<'a, 'a>> {
    document.descendants().find(|node| node.tag_name().name() == name)
}

pub fn id(text: &str) -> Option<String> {
    first(&Document::parse(text).ok()?, "list-service")?.attribute("uri").map(Into::into)
}

pub fn is_disabled(text: &str) -> bool {
    Document::parse(text).is_ok_and(|document| first(&document, "on-network-disabled").is_some())
}

pub fn members(text: &str) -> Vec<Member> {
    let Ok(document) = Document::parse(text) else { return Vec::new() };
    let entries = document.descendants().filter(|node| node.tag_name().name() == "entry");
    let member = |entry: Node<'_, '_>| Member {
        uri: entry.attribute("uri").unwrap_or_default().into(),
        is_administrator: entry.children().any(|child| child.text() == Some(ADMINISTRATOR)),
    };
    entries.map(member).collect()
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;")
}

/// A group in the server's own spelling.
pub fn generated(id: &str, name: &str, members: &[Member]) -> String {
    let entry = |member: &Member| {
        let uri = escaped(&member.uri);
        if member.is_administrator { administrator(&uri) } else { format!("<entry uri=\"{uri}\"></entry>") }
    };
    format!(
        "<group xmlns=\"urn:oma:xml:poc:list-service\" xmlns:gi=\"{GROUP_INFO}\">\n<list-service uri=\"{}\">\n\
         <display-name>{}</display-name>\n<list>{}</list>\n</list-service>\n</group>",
        escaped(id),
        escaped(name),
        members.iter().map(entry).collect::<String>()
    )
}

pub fn with_name_and_members_only(text: &str) -> Option<String> {
    let document = Document::parse(text).ok()?;
    let service = first(&document, "list-service")?;
    let id = service.attribute("uri")?;
    let name = service.children().find(|child| child.tag_name().name() == "display-name");
    Some(generated(id, name.and_then(|name| name.text()).unwrap_or(id), &members(text)))
}

pub fn without_list(text: &str) -> String {
    delete(text, "group/list-service/list").unwrap_or(text.into())
}

/// Each step is a name, or a name with the value of `uri`.
fn select<'a>(document: &'a Document<'a>, selector: &str) -> Option<Node<'a, 'a>> {
    selector.split('/').try_fold(document.root(), |parent, step| {
        let (name, uri) = match step.split_once("[@uri=\"") {
            Some((name, rest)) => (name, rest.strip_suffix("\"]")),
            None => (step, None),
        };
        parent
            .children()
            .find(|child| child.tag_name().name() == name && (uri.is_none() || child.attribute("uri") == uri))
    })
}

fn range_of(text: &str, selector: &str) -> Option<Range<usize>> {
    Some(select(&Document::parse(text).ok()?, selector)?.range())
}

pub fn element(text: &str, selector: &str) -> Option<String> {
    text.get(range_of(text, selector)?).map(Into::into)
}

pub fn attribute(text: &str, selector: &str, name: &str) -> Option<String> {
    select(&Document::parse(text).ok()?, selector)?.attribute(name).map(escaped)
}

pub fn delete(text: &str, selector: &str) -> Option<String> {
    Some(spliced(text, range_of(text, selector)?, ""))
}

fn spliced(text: &str, range: Range<usize>, new: &str) -> String {
    let mut text = text.to_owned();
    text.replace_range(range, new);
    text
}

/// The document with the element, and whether that is new.
pub fn put(text: &str, selector: &str, element: &str) -> Option<(String, bool)> {
    if let Some(range) = range_of(text, selector) {
        return Some((spliced(text, range, element), false));
    }
    let parent = range_of(text, selector.rsplit_once('/')?.0)?;
    let end_tag = parent.start + text.get(parent)?.rfind("</")?;
    Some((spliced(text, end_tag..end_tag, element), true))
}
