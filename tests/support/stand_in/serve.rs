//! How the stand-in answers one request.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use super::{Groups, Habit, Stored, document};
use crate::support::{ATTRIBUTE, AUID, Action, ELEMENT, GROUP, Message, reply};

struct Exchange<'a> {
    habits: &'a [Habit],
    request: &'a Message,
    sender: &'a str,
    /// Below the AUID.
    address: &'a str,
    node: Option<&'a str>,
}

pub fn serve(habits: &[Habit], groups: &mut Groups, request: &Message, sender: &str) -> Action {
    let path = request.target().split('?').next().unwrap();
    let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
    let Some(target) = path.strip_prefix(&format!("/mock/{AUID}/")) else { return reply(404, &[], "") };
    let (address, node) =
        target.split_once("/~~/").map_or((target, None), |(address, node)| (address, Some(node)));
    let exchange = Exchange { habits, request, sender, address, node };
    if exchange.has(Habit::Redirects)
        && let Some(id) = exchange.id()
        && let Some(home) = groups.path_of(id)
    {
        let node =
            request.target().split_once("/~~/").map(|(_, node)| format!("/~~/{node}")).unwrap_or_default();
        return reply(307, &[("Location", &format!("/mock/{AUID}/{home}{node}"))], "");
    }
    match request.method() {
        "GET" => exchange.read(groups),
        "HEAD" if !exchange.has(Habit::NoHead) => without_body(exchange.read(groups)),
        "POST" if !exchange.has(Habit::ReadingGmop) => reply(405, &[], ""),
        "POST" if request.body.contains("get-excluding-memberlist") => exchange.read(groups),
        "POST" => reply(501, &[], ""),
        "PUT" | "DELETE" => exchange.write(groups),
        _ => reply(405, &[], ""),
    }
}

fn without_body(answer: Action) -> Action {
    let Action::Send(text) = answer else { return answer };
    Action::Send(text.split_inclusive("\r\n\r\n").next().unwrap().into())
}

fn conflict(element: &str, phrase: &str) -> Action {
    let report = format!(
        "<xcap-error xmlns=\"urn:ietf:params:xml:ns:xcap-error\"><{element} phrase=\"{phrase}\"/></xcap-error>"
    );
    reply(409, &[("Content-Type", "application/xcap-error+xml")], &report)
}

fn hash_tag(text: &str) -> String {
    let mut hasher = DefaultHasher::new();
    text.hash(&mut hasher);
    format!("\"{:x}\"", hasher.finish())
}

impl Exchange<'_> {
    fn has(&self, habit: Habit) -> bool {
        self.habits.contains(&habit)
    }

    fn id(&self) -> Option<&str> {
        self.address.strip_prefix("global/byGroupID/")
    }

    fn is_sender(&self, identity: &str) -> bool {
        let user = |identity: &str| identity.split('@').next().unwrap().to_owned();
        identity == self.sender || (self.has(Habit::IgnoresDomains) && user(identity) == user(self.sender))
    }

    fn manages(&self, path: &str) -> bool {
        self.sender.starts_with("sip:chief@") || self.is_sender(path.split('/').nth(1).unwrap_or_default())
    }

    fn etag(&self, stored: &Stored) -> String {
        let mut tag = if self.has(Habit::HashTags) {
            hash_tag(&stored.text)
        } else {
            format!("\"v{}\"", stored.version)
        };
        if self.has(Habit::WeakTags) && stored.written.elapsed() < Duration::from_secs(1) {
            tag.insert_str(0, "W/");
        }
        tag
    }

    fn fails_if_match(&self, current: Option<&Stored>) -> bool {
        let Some(wanted) = self.request.header("If-Match") else { return false };
        let etag = current.map(|stored| self.etag(stored));
        let holds = etag.is_some_and(|etag| wanted == "*" || (wanted == etag && !etag.starts_with("W/")));
        !holds && !self.has(Habit::IgnoresConditions)
    }

    fn read(&self, groups: &Groups) -> Action {
        let path = match self.id() {
            Some(id) => groups.path_of(id),
            None => Some(self.address.to_owned()).filter(|_| !self.has(Habit::Blanks)),
        };
        let found = path.and_then(|path| Some((groups.documents.get(&path)?, path)));
        let is_hidden = |stored: &Stored| self.has(Habit::Blanks) && document::is_disabled(&stored.text);
        let Some((stored, path)) = found.filter(|(stored, _)| !is_hidden(stored)) else {
            if !self.has(Habit::Blanks) {
                return reply(404, &[], "");
            }
            let id = self.id().unwrap_or("sip:default@gms.example");
            let blank = document::generated(id, id, &[]);
            return self.represent(&blank, hash_tag(&blank));
        };
        let sees_all =
            self.manages(&path) || self.sender.starts_with("sip:mcptt@") || self.has(Habit::Trusting);
        if !sees_all && !document::members(&stored.text).iter().any(|member| self.is_sender(&member.uri)) {
            return reply(403, &[], "refused by the GMS");
        }
        if self.fails_if_match(Some(stored)) {
            return reply(412, &[], "");
        }
        if self.request.method() == "POST" || (self.has(Habit::Views) && !sees_all) {
            return self.represent(&document::without_list(&stored.text), self.etag(stored));
        }
        self.represent(&stored.text, self.etag(stored))
    }

    fn represent(&self, text: &str, mut etag: String) -> Action {
        let takes_gzip =
            self.request.header("Accept-Encoding").is_some_and(|codings| codings.contains("gzip"));
        if self.has(Habit::TagSuffix) && takes_gzip {
            etag.insert_str(etag.len() - 1, "-gzip");
        }
        let is_held = |tag: &str| tag.trim_start_matches("W/") == etag.trim_start_matches("W/");
        if self.request.header("If-None-Match").is_some_and(is_held) {
            return reply(304, &[("ETag", &etag)], "");
        }
        let accept = self.request.header("Accept").filter(|_| self.has(Habit::Negotiates)).unwrap_or("*/*");
        let (media_type, content) = match self.node.map(|node| (node, node.rsplit_once("/@"))) {
            None if accept.starts_with("application/json") => ("application/json", Some("{}".into())),
            None if !accept.contains("*/*") && !accept.contains(GROUP) => return reply(406, &[], ""),
            None => (GROUP, Some(text.into())),
            Some((node, None)) => (ELEMENT, document::element(text, node)),
            Some((_, Some((element, name)))) => {
                let quote = if self.has(Habit::BareAttributes) { "" } else { "\"" };
                (
                    ATTRIBUTE,
                    document::attribute(text, element, name).map(|value| format!("{quote}{value}{quote}")),
                )
            }
        };
        match content {
            Some(content) => reply(200, &[("ETag", &etag), ("Content-Type", media_type)], &content),
            None => reply(404, &[], ""),
        }
    }

    /// The path of the document that a write is for.
    fn path_to_write(&self, groups: &Groups) -> Option<String> {
        let is_whole_put = self.request.method() == "PUT" && self.node.is_none();
        let may_create_by_id = is_whole_put && self.has(Habit::Trusting);
        match self.id() {
            Some(id) => {
                groups.path_of(id).or(may_create_by_id.then(|| format!("users/{}/{id}", self.sender)))
            }
            None if !self.has(Habit::Blanks) => Some(self.address.into()),
            // It has no users tree, and goes by the ID in the document.
            None if is_whole_put => {
                groups.path_of(&document::id(&self.request.body)?).or(Some(self.address.into()))
            }
            None => None,
        }
    }

    fn refuses_writer(&self, path: &str, current: Option<&Stored>) -> Option<Action> {
        match current {
            Some(stored) if self.has(Habit::AdministratorsOnly) => {
                let members = document::members(&stored.text);
                let may = members.iter().any(|member| member.is_administrator && self.is_sender(&member.uri));
                (!may).then(|| conflict("constraint-failure", "only an administrator may change this group"))
            }
            None if self.has(Habit::Trusting) => None,
            _ => (!self.manages(path)).then(|| reply(403, &[], "refused by the GMS")),
        }
    }

    fn write(&self, groups: &mut Groups) -> Action {
        let is_put = self.request.method() == "PUT";
        if self.id().is_some() && self.has(Habit::NoWritesById) {
            return reply(405, &[("Allow", "GET, POST")], "");
        }
        if self.node.is_some() && self.has(Habit::WholeDocumentsOnly) {
            return if is_put {
                conflict("cannot-insert", "whole documents only")
            } else {
                reply(404, &[], "")
            };
        }
        let Some(path) = self.path_to_write(groups) else { return reply(404, &[], "") };
        let current = groups.documents.get(&path).cloned();
        if let Some(refusal) = self.refuses_writer(&path, current.as_ref()) {
            return refusal;
        }
        let must_be_new =
            self.request.header("If-None-Match") == Some("*") && !self.has(Habit::IgnoresConditions);
        if self.fails_if_match(current.as_ref()) || (must_be_new && current.is_some()) {
            return reply(412, &[], "");
        }
        let body = &self.request.body;
        let edited = match (self.node, current) {
            (None, current) if is_put => Some((body.clone(), current.is_none())),
            (_, None) => None,
            (None, Some(_)) => {
                groups.documents.remove(&path);
                return reply(self.done(), &[], "");
            }
            (Some(node), Some(stored)) if is_put => document::put(&stored.text, node, body),
            (Some(node), Some(stored)) => document::delete(&stored.text, node).map(|text| (text, false)),
        };
        let Some((text, is_new)) = edited else { return reply(404, &[], "") };
        if self.has(Habit::NamedById) && path.rsplit('/').next() != document::id(&text).as_deref() {
            return conflict("constraint-failure", "the name of a document must be its group's ID");
        }
        let kept = document::with_name_and_members_only(&text).filter(|_| self.has(Habit::DropsSettings));
        groups.write(&path, kept.unwrap_or(text));
        let status = match self.node {
            _ if is_new => 201,
            None => self.done(),
            Some(_) => 200,
        };
        reply(status, &[("ETag", &self.etag(&groups.documents[&path]))], "")
    }

    fn done(&self) -> u16 {
        if self.has(Habit::NoContent) { 204 } else { 200 }
    }
}
