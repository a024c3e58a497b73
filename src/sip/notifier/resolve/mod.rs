//! Resolving a resource list (RFC 5875 section 4.7), with the rights of a GET and by the same code.
//!
//! What cannot be found out for now stays as it was, and costs no other entry anything.

mod bindings;
mod configuration;

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::Notifier;
use super::entry::{Entry, Target};
use super::memberships::Memberships;
use super::registry::Mailbox;
use super::resource_list::ResourceList;
use super::sources::{RemoteState, Sources};
use crate::bounds::offload::offload;
use crate::gms::Actor;
use crate::group::{Address, GroupId, View, WrittenId};
use crate::sip::retry;
use crate::store::{Document, Select, Store, StoreError};
use crate::xcap::diff::{State, States, Trace};
use crate::xcap::refusal::Refusal;
use crate::xcap::xml::XmlLimits;
use crate::xcap::{ETag, NodeSelector};

const RETRY_STORE: Duration = Duration::from_secs(2);
const RETRY_MEMBERSHIP: Duration = Duration::from_secs(5);
/// How often a list is read while its groups keep changing, before the last reading has to do.
const READINGS: usize = 3;

pub const NOT_A_CONSTITUENT: Refusal =
    Refusal::Forbidden(Cow::Borrowed("the calling group is not a constituent of this group"));

/// What a subscriber may know at one moment.
#[derive(Default)]
pub struct ResourceState {
    pub states: Arc<States>,
    /// The documents that it sees whole, if it wants patches: what the next ones start from.
    bases: Vec<Arc<Document>>,
    /// Whether it lacks an entry of which nothing is known.
    pub is_incomplete: bool,
    /// How soon to resolve again, because something could not be found out.
    pub retry: Option<Duration>,
    /// The groups whose members may read a temporary group that it names.
    pub constituents: Vec<WrittenId>,
    /// When a rule of one of its groups next begins or ends, or a binding expires.
    pub next_turn: Option<SystemTime>,
}

/// The entries that name something that may not be read, each with why.
pub type Denials = Vec<(Arc<str>, Refusal)>;

pub struct Resolution<'a> {
    pub notifier: &'a Notifier,
    pub actor: &'a Actor,
    pub list: &'a ResourceList,
    pub sources: &'a Sources,
    pub memberships: &'a Memberships,
    /// If a GMS names one, only temporary groups that it is part of may be seen.
    pub calling_group: Option<&'a GroupId>,
    pub last: &'a ResourceState,
    /// The versions written since the last resolution, oldest first.
    pub versions: &'a [Arc<Document>],
    /// It has those that were written since this one began.
    pub mailbox: &'a Mailbox,
}

impl ResourceState {
    pub fn forget_unless(&mut self, is_wanted: impl Fn(&str) -> bool) {
        if !self.states.keys().all(|sel| is_wanted(sel)) {
            Arc::make_mut(&mut self.states).retain(|sel, _| is_wanted(sel));
        }
    }

    /// Takes each document that is in doubt to be as it was last known, until its server says otherwise.
    pub fn presume_last_known(&mut self) {
        for state in Arc::make_mut(&mut self.states).values_mut() {
            if let State::Doubtful(Trace::Document(Some(etag))) = state
                && let Some(etag) = ETag::parse(etag)
            {
                *state = State::Document { etag, steps: Vec::new() };
            }
        }
    }

    fn insert(&mut self, sel: &Arc<str>, state: State) {
        Arc::make_mut(&mut self.states).insert(sel.clone(), state);
    }

    fn retry_within(&mut self, pause: Duration) {
        self.retry = Some(self.retry.unwrap_or(Duration::MAX).min(retry::spread(pause)));
    }
}

impl Resolution<'_> {
    /// It fails only if the list names a collection that is too large or bindings that may not be seen, or the
    /// fronted GMS wants a new token.
    ///
    /// Entries are read one by one, so a reading can have a write and lack an earlier one. Changes must keep
    /// their order, and so a reading that has met a write counts only if the next agrees.
    pub async fn run(&self) -> Result<(ResourceState, Denials), Refusal> {
        let progress = || self.notifier.gms.store().map(Store::progress);
        let is_one_document = matches!(&*self.list.entries, [entry] if !entry.is_collection());
        let (mut earlier, mut versions, mut left) = (None, Cow::Borrowed(self.versions), READINGS);
        loop {
            let (before, last) = (progress(), earlier.as_ref().unwrap_or(self.last));
            let (found, denials) = Resolution { last, versions: &versions, ..*self }.read_list().await?;
            left -= 1;
            if left == 0 || is_one_document || progress() == before || found.states == last.states {
                return Ok((found, denials));
            }
            versions =
                self.versions.iter().chain(self.mailbox.open().versions.iter().flatten()).cloned().collect();
            // What the next cannot find out stays as this one found it. Patches start where they did.
            earlier = Some(ResourceState { bases: self.last.bases.clone(), ..found });
        }
    }

    async fn read_list(&self) -> Result<(ResourceState, Denials), Refusal> {
        let (mut found, mut denials, mut has_store_failed) = (ResourceState::default(), Vec::new(), false);
        for entry in &self.list.entries {
            let word = match (entry.at_partner(&self.actor.snapshot.routes), self.notifier.gms.store()) {
                _ if entry.is_about_groups() && !self.actor.sender.scopes.groups => {
                    Err(Refusal::InsufficientScope)
                }
                (Some(_), _) if self.actor.sender.partner().is_some() => {
                    Err(Refusal::forbidden("a partner can reach only this provider's own groups"))
                }
                (Some((_, uri)), _) => Ok(self.sources.of_partner(&uri)),
                (None, Some(store)) if has_store_failed || store.is_down() => Err(Refusal::StoreUnavailable),
                (None, Some(store)) => self.stored(store, entry, &mut found).await,
                (None, None) => self.sources.of_follower(entry),
            };
            match word {
                Ok(RemoteState::Present(state)) => found.insert(&entry.sel, state),
                Ok(RemoteState::Absent) => {}
                Ok(RemoteState::Nothing) | Err(Refusal::MembershipUnknown) => {
                    self.as_before(entry, &mut found);
                }
                Err(failure) if failure.status().is_server_error() => {
                    has_store_failed = true;
                    found.retry_within(RETRY_STORE);
                    self.as_before(entry, &mut found);
                }
                Err(refusal @ Refusal::InvalidToken(_)) => return Err(refusal),
                Err(refusal) if self.list.bound_user().is_some() => return Err(refusal),
                Err(refusal) if entry.is_group_collection() && self.actor.sender.scopes.groups => {
                    return Err(refusal);
                }
                Err(denial) => denials.push((entry.sel.clone(), denial)),
            }
        }
        found.bases.sort_by(|a, b| a.id().cmp(b.id()));
        Ok((found, denials))
    }

    fn as_before(&self, entry: &Entry, found: &mut ResourceState) {
        if entry.is_collection() {
            found.is_incomplete = true;
            let held = self.last.states.iter().filter(|(sel, _)| entry.holds(sel));
            held.for_each(|(sel, state)| found.insert(sel, state.clone()));
        } else {
            self.keep(&entry.sel, found);
        }
    }

    fn keep(&self, sel: &Arc<str>, found: &mut ResourceState) {
        let before = self.last.states.get(sel);
        found.is_incomplete |= before.is_none_or(|before| matches!(before, State::Doubtful(_)));
        if let Some(before) = before {
            found.insert(sel, before.clone());
        }
    }

    async fn read<T>(
        &self,
        store: &Store,
        reading: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, Refusal> {
        let _turn = self.notifier.store_readers.acquire().await;
        if store.is_down() { Err(Refusal::StoreUnavailable) } else { Ok(reading.await?) }
    }

    async fn stored(
        &self,
        store: &Store,
        entry: &Entry,
        found: &mut ResourceState,
    ) -> Result<RemoteState, Refusal> {
        let has_cms = self.actor.snapshot.cms.is_some();
        let (select, in_users, in_directory) = match &entry.target {
            Target::Configuration(path, selector) if has_cms => {
                return self.configuration(store, path, selector.as_deref()).await;
            }
            Target::Configurations(folder) if has_cms => {
                return self.configurations(store, folder, found).await;
            }
            Target::Nothing | Target::Configuration(..) | Target::Configurations(_) => {
                return Ok(RemoteState::Absent);
            }
            Target::Bindings(user) => return self.bindings(store, user, found).await,
            Target::Keys(_) => return self.sources.of_follower(entry),
            Target::Group(address, selector) => {
                return self.group(store, entry, address, selector.as_deref(), found).await;
            }
            Target::Home(owner) => (Select::TagsOf(owner.clone()), true, None),
            Target::Collection { in_users, in_directory } => (Select::Tags, *in_users, *in_directory),
        };
        let limit = self.actor.snapshot.limits.collection_groups;
        if matches!(select, Select::Tags)
            && usize::try_from(self.read(store, store.count()).await?).is_ok_and(|count| count > limit)
        {
            return Err(Refusal::forbidden(format!(
                "the collection has more than {limit} groups; subscribe to them by name"
            )));
        }
        for document in self.read(store, store.documents(select)).await? {
            let state = match self.view(&document, found).await {
                Ok(view) => Some(self.document(&document, &view, found).await),
                Err(Refusal::MembershipUnknown) => None,
                Err(_) => continue,
            };
            let by_id = in_directory
                .filter(|_| self.actor.snapshot.routes.is_ours(document.id()))
                .map(|directory| directory.selector(document.id()));
            for sel in in_users.then(|| document.path.selector()).into_iter().chain(by_id).map(Arc::from) {
                match &state {
                    Some(state) => found.insert(&sel, state.clone()),
                    None => self.keep(&sel, found),
                }
            }
        }
        Ok(RemoteState::Absent)
    }

    async fn group(
        &self,
        store: &Store,
        entry: &Entry,
        address: &Address,
        selector: Option<&NodeSelector>,
        found: &mut ResourceState,
    ) -> Result<RemoteState, Refusal> {
        if matches!(address, Address::Id(id) if !self.actor.snapshot.routes.is_ours(id)) {
            return Ok(RemoteState::Absent);
        }
        let Some(document) = self.read(store, store.document(address)).await? else {
            return self.sources.of_follower(entry);
        };
        let view = self.view(&document, found).await?;
        let Some(selector) = selector.cloned() else {
            return Ok(RemoteState::Present(self.document(&document, &view, found).await));
        };
        let shown = document.group.render(&view);
        Ok(offload(shown.len(), move || {
            State::of_node(str::from_utf8(&shown).ok()?, &selector, XmlLimits::NONE)
        })
        .await?
        .map_or(RemoteState::Absent, RemoteState::Present))
    }

    async fn view(&self, document: &Arc<Document>, found: &mut ResourceState) -> Result<View, Refusal> {
        let constituents = document.group.regrouping().constituents();
        if self.calling_group.is_some_and(|group| !constituents.contains(group)) {
            return Err(NOT_A_CONSTITUENT);
        }
        let next_turn = document.group.turns().iter().copied().find(|turn| *turn > SystemTime::now());
        found.next_turn = found.next_turn.into_iter().chain(next_turn).min();
        found.constituents.extend_from_slice(document.group.regrouping().written_constituents());
        if let Some(view) = self.actor.principal().view(&document.path.owner, &document.group) {
            return Ok(view);
        }
        let (view, is_current) =
            Box::pin(self.memberships.view(&self.notifier.gms, self.actor, document)).await;
        if !is_current || view == Err(Refusal::MembershipUnknown) {
            found.retry_within(RETRY_MEMBERSHIP);
        }
        view
    }

    async fn document(&self, current: &Arc<Document>, view: &View, found: &mut ResourceState) -> State {
        let mut steps = Vec::new();
        let etag = self.actor.principal().tag(&current.path.owner, &current.group, view, &current.etag);
        if self.list.wants_patches && *view == View::WHOLE && etag == current.etag {
            found.bases.push(current.clone());
            steps = Box::pin(self.notifier.patches.through(&self.history(current))).await;
        }
        State::Document { etag, steps }
    }

    /// The versions from the one last seen to `current`, passing over any that were not all visible.
    fn history<'s>(&'s self, current: &'s Arc<Document>) -> Vec<&'s Arc<Document>> {
        let base = self
            .last
            .bases
            .binary_search_by(|base| base.id().cmp(current.id()))
            .ok()
            .and_then(|index| self.last.bases.get(index));
        let Some(base) = base.filter(|base| base.etag != current.etag) else { return Vec::new() };
        let principal = self.actor.principal();
        // An announcement can lag behind a look, so the list may begin before `base` and end after `current`.
        let after_base =
            self.versions.iter().rposition(|version| version.etag == base.etag).map_or(0, |index| index + 1);
        let between =
            self.versions.iter().skip(after_base).take_while(|version| version.etag != current.etag);
        let visible = between.filter(|version| {
            version.id() == current.id()
                && principal.view(&version.path.owner, &version.group) == Some(View::WHOLE)
        });
        let mut history: Vec<_> = [base].into_iter().chain(visible).chain([current]).collect();
        history.dedup_by_key(|version| &version.etag);
        history
    }
}
