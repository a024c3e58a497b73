//! One look at everything that a subscription names, with the rights of a GET and by the same code.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::Notifier;
use super::backend::Report;
use super::entry::{Entry, Target};
use super::resource_list::ResourceList;
use crate::gms::{self, Actor};
use crate::group::{Address, GroupId, View};
use crate::offload::offload;
use crate::refusal::Refusal;
use crate::store::{Document, Select, Store};
use crate::xcap::diff::{self, State, States};
use crate::xcap::selector::Terminal;
use crate::xcap::xml::{self, XmlLimits};
use crate::xcap::{NodeSelector, node};

/// How long a constituent's GMS gets to say who is a member, while other groups wait.
const MEMBERSHIP_PATIENCE: Duration = Duration::from_secs(1);

/// What a subscriber may know at one moment.
#[derive(Default)]
pub struct NotifiedState {
    pub states: States,
    /// The documents that it sees whole, if it wants patches: what the next ones start from.
    bases: Vec<Arc<Document>>,
    /// Why an entry that names something is left out.
    pub denial: Option<Refusal>,
    /// A right could not be judged, so what was last told of that group stands, until another look.
    pub is_uncertain: bool,
    /// Our groups whose members may read a temporary group that it names.
    pub constituents: Vec<GroupId>,
    /// When a rule of one of its groups next begins or ends.
    pub next_turn: Option<SystemTime>,
}

pub struct Resolution<'a> {
    pub notifier: &'a Notifier,
    pub actor: &'a Actor,
    pub list: &'a ResourceList,
    /// If it is set, only temporary groups that this one is part of may be seen.
    pub constituent: Option<&'a GroupId>,
    pub last: &'a NotifiedState,
    /// The versions written since the last look, oldest first.
    pub versions: &'a [Arc<Document>],
}

impl Resolution<'_> {
    pub async fn take(&self) -> Result<NotifiedState, Refusal> {
        let _turn = self.notifier.looks.acquire().await;
        let mut notified = NotifiedState::default();
        for entry in self.list.entries.iter() {
            match (entry.at_partner(&self.actor.snapshot.routes), self.notifier.gms.store()) {
                (Some((_, uri)), _) => {
                    notified.states.extend(self.abroad(entry, &uri).map(|state| (entry.sel.clone(), state)));
                }
                (None, Some(store)) => self.at_home(store, entry, &mut notified).await?,
                (None, None) => {}
            }
        }
        notified.bases.sort_by(|a, b| a.id().cmp(b.id()));
        Ok(notified)
    }

    fn abroad(&self, entry: &Entry, uri: &str) -> Option<State> {
        let back_end = self
            .list
            .back_ends
            .iter()
            .find(|back_end| back_end.order.uris.iter().any(|asked| asked == uri))?;
        match &*back_end.report.borrow() {
            Report::Known(states) => states.get(&diff::key(uri)).cloned(),
            Report::Refused if back_end.order.uris.iter().all(|asked| asked == uri) => None,
            // A refused list is about to be asked for entry by entry.
            Report::Asking | Report::Unreachable | Report::Refused => {
                self.last.states.get(&entry.sel).cloned()
            }
        }
    }

    async fn at_home(
        &self,
        store: &Store,
        entry: &Entry,
        notified: &mut NotifiedState,
    ) -> Result<(), Refusal> {
        let (select, in_users, in_directory) = match &entry.target {
            Target::Group(address, selector) => {
                return self.group(store, &entry.sel, address, selector.as_deref(), notified).await;
            }
            Target::Home(owner) => (Select::TagsOf(owner.clone()), true, None),
            Target::Collection { in_users, in_directory } => (Select::Tags, *in_users, *in_directory),
            Target::Keys(_) | Target::Nothing => return Ok(()),
        };
        let limit = self.actor.snapshot.limits.collection_groups;
        if matches!(select, Select::Tags)
            && usize::try_from(store.count().await?).is_ok_and(|count| count > limit)
        {
            return Err(Refusal::forbidden(format!(
                "the collection has more than {limit} groups; subscribe to them by name"
            )));
        }
        for document in store.documents(select).await? {
            let state = match self.view(&document, notified).await {
                Ok(view) => Some(self.document(&document, &view, notified).await),
                Err(Refusal::MembershipUnknown) => None,
                Err(_) => continue,
            };
            let by_id = in_directory
                .filter(|_| self.actor.snapshot.routes.is_ours(document.id()))
                .map(|directory| directory.selector(document.id()));
            let addresses = in_users.then(|| document.path.selector()).into_iter().chain(by_id);
            notified.states.extend(addresses.filter_map(|sel| {
                let state = state.as_ref().or_else(|| self.last.states.get(sel.as_str()))?;
                Some((sel.into(), state.clone()))
            }));
        }
        Ok(())
    }

    async fn group(
        &self,
        store: &Store,
        sel: &Arc<str>,
        address: &Address,
        selector: Option<&NodeSelector>,
        notified: &mut NotifiedState,
    ) -> Result<(), Refusal> {
        if matches!(address, Address::Id(id) if !self.actor.snapshot.routes.is_ours(id)) {
            return Ok(());
        }
        let Some(document) = store.document(address).await? else { return Ok(()) };
        let state = match (self.view(&document, notified).await, selector) {
            (Ok(view), None) => Some(self.document(&document, &view, notified).await),
            (Ok(view), Some(selector)) => {
                let (shown, selector) = (document.group.render(&view), selector.clone());
                offload(shown.len(), move || component(&shown, &selector)).await?
            }
            (Err(Refusal::MembershipUnknown), _) => self.last.states.get(sel).cloned(),
            (Err(denial), _) => {
                notified.denial = Some(denial);
                None
            }
        };
        notified.states.extend(state.map(|state| (sel.clone(), state)));
        Ok(())
    }

    async fn view(&self, document: &Document, notified: &mut NotifiedState) -> Result<View, Refusal> {
        let constituents = document.group.regrouping().constituents();
        if self.constituent.is_some_and(|group| !constituents.contains(group)) {
            return Err(Refusal::forbidden("the calling group is not a constituent of this group"));
        }
        let next_turn = document.group.turns().iter().copied().find(|turn| *turn > SystemTime::now());
        notified.next_turn = notified.next_turn.into_iter().chain(next_turn).min();
        notified.constituents.extend_from_slice(constituents);
        let view = Box::pin(tokio::time::timeout(
            MEMBERSHIP_PATIENCE,
            gms::view(&self.notifier.gms, self.actor, document),
        ))
        .await;
        let view = view.unwrap_or(Err(Refusal::MembershipUnknown));
        notified.is_uncertain |= view == Err(Refusal::MembershipUnknown);
        view
    }

    async fn document(&self, current: &Arc<Document>, view: &View, notified: &mut NotifiedState) -> State {
        let mut steps = Vec::new();
        let etag = self.actor.principal().tag(&current.path.owner, &current.group, view, &current.etag);
        if self.list.wants_patches && *view == View::WHOLE && etag == current.etag {
            notified.bases.push(current.clone());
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

fn component(shown: &[u8], selector: &NodeSelector) -> Option<State> {
    let document = xml::parse(str::from_utf8(shown).ok()?, XmlLimits::NONE).ok()?;
    let element = node::locate(&document, &selector.steps).ok()?;
    match &selector.terminal {
        Terminal::Attribute(name) => Some(State::Attribute(node::attribute(element, name)?.value().into())),
        _ => Some(State::element(&xml::standalone(element))),
    }
}
