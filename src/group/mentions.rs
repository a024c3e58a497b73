//! Finds the members that some text names, whatever stands beside their IDs.
//!
//! It errs on the side of finding: case, percent-escapes, the scheme of a SIP URI and the separators
//! in a number all count for nothing, and of a long ID only the part around its `@` is compared.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::fmt;

use foldhash::{HashMap, HashSet};
use percent_encoding::percent_decode_str;

use super::Identity;
use super::id::CanonicalUri;
use super::members::Members;

/// How many bytes on each side of the separator are compared. It bounds the work for each byte of text.
const REACH: usize = 32;
/// With fewer digits, a number counts only after `tel:`.
const BARE_DIGITS: usize = 7;
/// An ID may be in a URL that is itself in a URL.
const ESCAPINGS: usize = 4;

pub struct Mentions<'a> {
    members: &'a Members,
    /// The IDs of groups, which are no secret even where a member's ID is a part of one.
    public: HashSet<&'a CanonicalUri>,
    /// Most documents have no text that could be an ID, and never need it.
    index: OnceCell<Index<'a>>,
}

#[derive(Default)]
struct Index<'a> {
    /// The members that each key stands for. That of a public ID has none.
    keys: HashMap<String, Vec<&'a Identity>>,
    before: Lengths,
    after: Lengths,
    numbers: Lengths,
}

/// A set of lengths up to [`REACH`].
#[derive(Default, Clone, Copy)]
struct Lengths(u64);

impl<'a> Mentions<'a> {
    pub fn new(members: &'a Members, public: HashSet<&'a CanonicalUri>) -> Self {
        Self { members, public, index: OnceCell::new() }
    }

    pub fn is_public(&self, id: &CanonicalUri) -> bool {
        self.public.contains(id)
    }

    /// The members in `text`, each once. It stops at two, as no reader is both.
    pub fn members_in(&self, text: &str) -> Vec<&'a Identity> {
        let mut found = Vec::new();
        if !could_name_anybody(text) {
            return found;
        }
        let (index, text) = (self.index.get_or_init(|| self.make_index()), plain(text));
        let squeezed = text.replace(['-', '.', '(', ')', ' '], "");
        let named: Vec<_> = match lone_sip_id(&text) {
            Some(id) => index.keys.get(&Key::of(&id).to_string()).into_iter().collect(),
            None => index
                .around(&text, '@')
                .chain(index.around(&text, ':'))
                .chain(index.around(&squeezed, ':'))
                .collect(),
        };
        for member in named.into_iter().chain(index.numbers_in(&squeezed)).flatten() {
            if !found.contains(member) {
                found.push(*member);
            }
            if found.len() > 1 {
                break;
            }
        }
        found
    }

    fn make_index(&self) -> Index<'a> {
        let mut index = Index::default();
        let secret = self.members.iter().filter(|member| !self.is_public(member));
        for (id, member) in
            secret.map(|member| (&**member, Some(member))).chain(self.public.iter().map(|id| (*id, None)))
        {
            index.insert(id, member);
        }
        index
    }
}

pub fn could_name_anybody(text: &str) -> bool {
    text.contains([':', '@', '%']) || text.bytes().filter(u8::is_ascii_digit).count() >= BARE_DIGITS
}

/// Whether text has the form of somebody's ID, a member's or not.
pub fn resembles_an_id(text: &str) -> bool {
    let text = plain(text);
    text.contains("tel:") || text.split_whitespace().any(|word| word.trim_matches('@').contains('@'))
}

/// Text that is one SIP URI and nothing more names that user, and nobody whose name is a part of it.
fn lone_sip_id(text: &str) -> Option<Identity> {
    let (user, host) = text.trim().strip_prefix("sip:")?.split_once('@')?;
    let is_word = |part: &str| part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte));
    text.trim().parse().ok().filter(|_| is_word(user) && is_word(host))
}

/// Text without percent-escapes, in lower case.
fn plain(text: &str) -> String {
    let mut text = text.to_owned();
    for _ in 0..ESCAPINGS {
        let Cow::Owned(decoded) = percent_decode_str(&text).decode_utf8_lossy() else { break };
        text = decoded;
    }
    text.make_ascii_lowercase();
    text
}

/// The part of an ID that is compared.
struct Key {
    before: String,
    separator: char,
    after: String,
}

impl Key {
    fn of(id: &CanonicalUri) -> Self {
        let (before, separator, mut after) = if let Some((_, user, host)) = id.sip_parts() {
            let port = host.rsplit_once(':').filter(|(_, port)| !port.ends_with(']'));
            (plain(user), '@', plain(port.map_or(host, |(host, _)| host)))
        } else {
            let (scheme, rest) = id.as_str().split_once(':').unwrap_or_default();
            (scheme.into(), ':', plain(rest.split(';').next().unwrap_or_default()))
        };
        let before = before.rsplit(separator).next().unwrap_or_default();
        let before = before.get(before.ceil_char_boundary(before.len().saturating_sub(REACH))..);
        after.truncate(after.floor_char_boundary(REACH));
        Self { before: before.unwrap_or_default().into(), separator, after }
    }

    /// Its digits, if it is a telephone number.
    fn number(&self) -> Option<&str> {
        let digits = match self.separator {
            '@' => self.before.strip_prefix('+')?,
            _ => Some(self.after.trim_start_matches('+')).filter(|_| self.before == "tel")?,
        };
        (digits.len() >= BARE_DIGITS && digits.bytes().all(|byte| byte.is_ascii_digit())).then_some(digits)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}{}", self.before, self.separator, self.after)
    }
}

impl<'a> Index<'a> {
    /// The IDs come sorted, and one may come many times.
    fn insert(&mut self, id: &CanonicalUri, member: Option<&'a Identity>) {
        let key = Key::of(id);
        self.before.insert(key.before.len());
        self.after.insert(key.after.len());
        if let Some(digits) = key.number() {
            self.numbers.insert(digits.len());
        }
        for text in [key.to_string()].into_iter().chain(key.number().map(Into::into)) {
            let members = self.keys.entry(text).or_default();
            members.extend(member.filter(|member| members.last() != Some(member)));
        }
    }

    /// For each `separator`, the members of the longest key that stands around it.
    fn around(&self, text: &str, separator: char) -> impl Iterator<Item = &Vec<&'a Identity>> {
        let mut start = 0;
        text.match_indices(separator).filter_map(move |(at, _)| {
            let room = at - std::mem::replace(&mut start, at + 1);
            self.after.up_to(text.len() - start).find_map(|after| {
                self.before.up_to(room).find_map(|before| self.keys.get(text.get(at - before..=at + after)?))
            })
        })
    }

    fn numbers_in(&self, text: &str) -> impl Iterator<Item = &Vec<&'a Identity>> {
        text.split(|c: char| !c.is_ascii_digit()).flat_map(move |run| {
            (0..run.len()).filter_map(move |at| {
                self.numbers.up_to(run.len() - at).find_map(|length| self.keys.get(run.get(at..at + length)?))
            })
        })
    }
}

impl Lengths {
    fn insert(&mut self, length: usize) {
        self.0 |= 1 << length;
    }

    /// The longest first.
    fn up_to(self, most: usize) -> impl Iterator<Item = usize> {
        (0..=most.min(REACH)).rev().filter(move |length| self.0 & (1 << length) != 0)
    }
}
