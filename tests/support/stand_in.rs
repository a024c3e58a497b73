//! A small GMS of another vendor. It shares no code with the gateway, compares IDs as strings, and
//! knows nothing of partners, of regroups or of GMOP.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::{ASSERTED, AUID, Action, GROUP, Message, Mock, reply};

pub struct StandIn {
    pub mock: Mock,
    pub groups: Arc<Mutex<Groups>>,
}

/// Each document and its version, by its path in the users tree.
#[derive(Default)]
pub struct Groups {
    pub documents: BTreeMap<String, (String, usize)>,
    writes: usize,
}

impl StandIn {
    /// It believes `X-3GPP-Asserted-Identity`.
    pub fn start() -> Arc<Self> {
        Self::knowing_senders_by(|request| Some(request.header(ASSERTED)?.trim_matches('"').into()))
    }

    pub fn knowing_senders_by(
        sender_of: impl Fn(&Message) -> Option<String> + Send + Sync + 'static,
    ) -> Arc<Self> {
        let (mock, groups) = (Mock::start(None), Arc::<Mutex<Groups>>::default());
        let served = groups.clone();
        mock.script(move |request| match sender_of(request) {
            Some(sender) => served.lock().unwrap().serve(request, &sender),
            None => reply(401, &[("WWW-Authenticate", "Bearer")], ""),
        });
        Arc::new(Self { mock, groups })
    }

    /// Whether any request has brought it a regroup.
    pub fn has_seen_a_mark(&self) -> bool {
        self.mock
            .seen()
            .iter()
            .any(|request| request.line.contains("regroup") || request.body.contains("regroup"))
    }
}

impl Groups {
    pub fn write(&mut self, path: &str, text: String) -> usize {
        self.writes += 1;
        self.documents.insert(path.into(), (text, self.writes));
        self.writes
    }

    fn serve(&mut self, request: &Message, sender: &str) -> Action {
        let Some(target) = request.target().strip_prefix(&format!("/mock/{AUID}/")) else {
            return reply(404, &[], "");
        };
        let (address, node) =
            target.split_once("/~~/").map_or((target, None), |(address, node)| (address, Some(node)));
        let path = match address.strip_prefix("global/byGroupID/") {
            Some(id) => self
                .documents
                .iter()
                .find(|(_, (text, _))| text.contains(&format!("<list-service uri=\"{id}\"")))
                .map(|(path, _)| path.clone()),
            None => Some(address.to_owned()),
        };
        let current = path.as_ref().and_then(|path| self.documents.get(path)).cloned();
        let Some(path) = path.filter(|_| current.is_some() || request.method() == "PUT") else {
            return reply(404, &[], "");
        };
        let (text, etag) = current.as_ref().map_or((String::new(), String::new()), |(text, version)| {
            (text.clone(), format!("\"v{version}\""))
        });

        let may_write = path.starts_with(&format!("users/{sender}/")) || sender.starts_with("sip:chief@");
        let is_member = text.replace('\'', "\"").contains(&format!("<entry uri=\"{sender}\""));
        if !(may_write || (request.method() == "GET" && (is_member || sender.starts_with("sip:mcptt@")))) {
            return reply(403, &[], "refused by the GMS");
        }
        if request.header("If-Match").is_some_and(|tag| tag != etag) {
            return reply(412, &[], "");
        }
        let (edited, status) = match (request.method(), node) {
            ("GET", _) if request.header("If-None-Match") == Some(&etag) => {
                return reply(304, &[("ETag", &etag)], "");
            }
            ("GET", None) => return reply(200, &[("ETag", &etag), ("Content-Type", GROUP)], &text),
            ("GET", Some("group/list-service/display-name")) => {
                return reply(200, &[("ETag", &etag)], "<display-name/>");
            }
            ("DELETE", None) => {
                return reply(if self.documents.remove(&path).is_some() { 200 } else { 404 }, &[], "");
            }
            ("PUT", None) => (request.body.clone(), if current.is_some() { 200 } else { 201 }),
            ("PUT", Some("group/list-service")) => {
                (format!("{}{}\n</group>", text.split("<list-service").next().unwrap(), request.body), 200)
            }
            ("PUT", Some(node)) if node.starts_with("group/list-service/list/entry") => {
                (text.replace("</list>", &format!("{}</list>", request.body)), 201)
            }
            ("POST", _) => return reply(405, &[], ""),
            _ => return reply(404, &[], ""),
        };
        reply(status, &[("ETag", &format!("\"v{}\"", self.write(&path, edited)))], "")
    }
}
