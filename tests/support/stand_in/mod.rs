//! A small GMS of another vendor. It shares no code with the gateway, compares IDs as strings, and
//! knows nothing of partners or of regroups.
//!
//! Without habits it is a plain XCAP server. A group is written by its owner and by `chief`, and read by
//! those, by its members and by `mcptt`. Each habit is one way in which a real server departs from that.

mod document;
mod serve;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use jsonwebtoken::{Algorithm, DecodingKey, Validation};

pub use document::{ADMINISTRATOR, administrator};

use super::{ASSERTED, Message, Mock, Signer, reply};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Habit {
    /// An unknown or disabled ID gives an empty group, and so does every address in the users tree.
    Blanks,
    /// Any sender may read every group whole, and create one at either address.
    Trusting,
    /// Only a member with the administrator's role may change a group. Others get 409.
    AdministratorsOnly,
    IgnoresConditions,
    /// Of a PUT it keeps the name and the members.
    DropsSettings,
    /// A PUT that replaces a group is answered with 204.
    NoContent,
    /// Its ETag is a hash of the document.
    HashTags,
    /// A node PUT is 409, and a node DELETE 404.
    WholeDocumentsOnly,
    NoHead,
    /// It answers 403 where 401 is due.
    ForbidsStrangers,
    /// It takes only tokens, signed with [`StandIn::token_key`].
    BearerOnly,
    NoWritesById,
    /// A request by ID is redirected to the users tree.
    Redirects,
    /// A document's name must be its group's ID.
    NamedById,
    /// It takes `get-excluding-memberlist`, and answers any other GMOP request with 501.
    ReadingGmop,
    /// It compares identities without their domain.
    IgnoresDomains,
    /// Attribute values come without quotes.
    BareAttributes,
    /// An ETag is weak for a second after a write.
    WeakTags,
    /// A reader who takes compression gets an ETag with a suffix.
    TagSuffix,
    /// It serves JSON to a reader who prefers that, and 406 to one who takes no group.
    Negotiates,
    /// A member is shown the group without its list, under the ETag of the whole.
    Views,
}

pub const VECTORCORE: &[Habit] = &[
    Habit::Blanks,
    Habit::Trusting,
    Habit::AdministratorsOnly,
    Habit::IgnoresConditions,
    Habit::DropsSettings,
    Habit::NoContent,
    Habit::HashTags,
    Habit::WholeDocumentsOnly,
    Habit::NoHead,
    Habit::ForbidsStrangers,
];

pub struct StandIn {
    pub mock: Mock,
    pub groups: Arc<Mutex<Groups>>,
    pub habits: &'static [Habit],
    pub token_key: Signer,
}

/// Each document, by its path in the users tree.
#[derive(Default)]
pub struct Groups {
    pub documents: BTreeMap<String, Stored>,
    writes: usize,
}

#[derive(Clone)]
pub struct Stored {
    pub text: String,
    version: usize,
    written: Instant,
}

impl StandIn {
    /// It believes `X-3GPP-Asserted-Identity`.
    pub fn start() -> Arc<Self> {
        Self::with(&[])
    }

    pub fn with(habits: &'static [Habit]) -> Arc<Self> {
        let key = Signer::new(Algorithm::ES256);
        if !habits.contains(&Habit::BearerOnly) {
            return Self::new(habits, key, asserted_sender);
        }
        let trusted = DecodingKey::from_ec_pem(key.pem().as_bytes()).unwrap();
        Self::new(habits, key, move |request| {
            let token = request.header("Authorization")?.strip_prefix("Bearer ")?;
            let validation = Validation::new(Algorithm::ES256);
            let claims = jsonwebtoken::decode::<serde_json::Value>(token, &trusted, &validation).ok()?.claims;
            claims["mcptt_id"].as_str().map(Into::into)
        })
    }

    pub fn knowing_senders_by(
        sender_of: impl Fn(&Message) -> Option<String> + Send + Sync + 'static,
    ) -> Arc<Self> {
        Self::new(&[], Signer::new(Algorithm::ES256), sender_of)
    }

    pub fn new(
        habits: &'static [Habit],
        token_key: Signer,
        sender_of: impl Fn(&Message) -> Option<String> + Send + Sync + 'static,
    ) -> Arc<Self> {
        let mock = Mock::start(None).with_scripted_checks();
        let groups = Arc::<Mutex<Groups>>::default();
        let served = groups.clone();
        mock.script(move |request| match sender_of(request) {
            Some(sender) => serve::serve(habits, &mut served.lock().unwrap(), request, &sender),
            None if habits.contains(&Habit::ForbidsStrangers) => reply(403, &[], "who are you?"),
            None => reply(401, &[("WWW-Authenticate", "Bearer")], ""),
        });
        Arc::new(Self { mock, groups, habits, token_key })
    }

    pub fn has(&self, habit: Habit) -> bool {
        self.habits.contains(&habit)
    }

    /// The document of a group, as the server's own tools would show it.
    pub fn document(&self, id: &str) -> Option<String> {
        let groups = self.groups.lock().unwrap();
        groups.path_of(id).map(|path| groups.documents[&path].text.clone())
    }

    /// Changes a group with the server's own tools.
    pub fn edit(&self, id: &str, edit: impl FnOnce(&str) -> String) {
        let mut groups = self.groups.lock().unwrap();
        let path = groups.path_of(id).expect("such a group");
        let text = edit(&groups.documents[&path].text);
        groups.write(&path, text);
    }

    /// The members of a group, but for its administrators.
    pub fn members(&self, id: &str) -> Vec<String> {
        let members = document::members(&self.document(id).expect("such a group"));
        members.into_iter().filter(|member| !member.is_administrator).map(|member| member.uri).collect()
    }

    /// Whether any request has brought it a regroup.
    pub fn has_seen_a_mark(&self) -> bool {
        self.mock
            .seen()
            .iter()
            .any(|request| request.line.contains("regroup") || request.body.contains("regroup"))
    }
}

pub fn asserted_sender(request: &Message) -> Option<String> {
    Some(request.header(ASSERTED)?.trim_matches('"').into())
}

impl Groups {
    pub fn write(&mut self, path: &str, text: String) {
        self.writes += 1;
        self.documents.insert(path.into(), Stored { text, version: self.writes, written: Instant::now() });
    }

    fn path_of(&self, id: &str) -> Option<String> {
        let has_id = |stored: &Stored| document::id(&stored.text).as_deref() == Some(id);
        self.documents.iter().find(|(_, stored)| has_id(stored)).map(|(path, _)| path.clone())
    }
}
