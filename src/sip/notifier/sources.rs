//! What a subscription needs of other servers: a back-end subscription at each partner, and a
//! follower for each group of the fronted GMS and for each group's keys.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use tokio_util::task::AbortOnDropHandle;

use super::Notifier;
use super::backend::{BackEnd, FirstAnswer, Order};
use super::body::Behalf;
use super::entry::Entry;
use super::follower::Follower;
use super::registry::Mailbox;
use super::resource_list::ResourceList;
use super::subscriber::Credentials;
use super::{fronted, keys};
use crate::gms::Actor;
use crate::group::{Directory, WrittenId};
use crate::xcap::XcapUri;
use crate::xcap::diff::{self, State};
use crate::xcap::refusal::Refusal;

/// How long other servers get to answer before the subscriber gets its own answer without them.
const PATIENCE: Duration = Duration::from_secs(1);

/// Dropping it ends them.
#[derive(Default)]
pub struct Sources {
    back_ends: Vec<BackEnd>,
    /// By document selector.
    followers: Vec<(Box<str>, Arc<Follower>)>,
    constituents: Vec<AbortOnDropHandle<()>>,
}

/// What another server has said of an entry.
pub enum RemoteState {
    Nothing,
    Absent,
    Present(State),
}

/// Whom sources are for.
#[derive(Clone, Copy)]
pub struct Client<'a> {
    pub notifier: &'a Arc<Notifier>,
    pub actor: &'a Actor,
    pub credentials: &'a Credentials,
    pub mailbox: &'a Arc<Mailbox>,
    /// How often it has refreshed its subscription.
    pub refreshes: u64,
}

impl Sources {
    /// The sources that today's routes call for, with those of ours that are already right. Entries
    /// that are `new` are asked for apart, so that a refusal is known to be about them.
    pub fn planned(&self, client: Client<'_>, list: &ResourceList, new: &[Arc<Entry>]) -> Self {
        if !client.actor.sender.scopes.groups {
            return Self::default();
        }
        Self {
            back_ends: self.back_ends(client, list, new),
            followers: self.followers(client, list),
            constituents: Vec::new(),
        }
    }

    fn back_ends(&self, client: Client<'_>, list: &ResourceList, new: &[Arc<Entry>]) -> Vec<BackEnd> {
        let Actor { snapshot, sender } = client.actor;
        let mut orders = BTreeMap::new();
        for entry in list.entries.iter().filter(|_| sender.partner().is_none()) {
            let Some((partner, uri)) = entry.at_partner(&snapshot.routes) else { continue };
            let Some(hop) = snapshot.hop_to(partner) else { continue };
            let order = || Order {
                partner: partner.clone(),
                hop: hop.clone(),
                behalf: Behalf::User(
                    sender.identity.clone(),
                    client.credentials.spelling(client.actor).into(),
                ),
                uris: BTreeSet::new(),
                wants_patches: list.wants_patches,
            };
            let is_new = new.iter().any(|new| Arc::ptr_eq(new, entry));
            orders.entry((&partner.name, is_new)).or_insert_with(order).uris.insert(uri);
        }
        let back_end = |((_, is_new), order): ((_, bool), Order)| {
            let running = self.back_ends.iter().find(|back_end| !is_new && *back_end.order == order);
            running
                .cloned()
                .unwrap_or_else(|| BackEnd::start(client.notifier, order, client.mailbox.clone(), is_new))
        };
        orders.into_iter().map(back_end).collect()
    }

    fn followers(&self, client: Client<'_>, list: &ResourceList) -> Vec<(Box<str>, Arc<Follower>)> {
        let (snapshot, mut documents) = (&client.actor.snapshot, BTreeMap::new());
        for entry in &list.entries {
            let address = entry
                .own_address(&snapshot.routes)
                .filter(|address| snapshot.plan_for(address).is_upstream());
            if address.is_some() || (snapshot.keys.is_some() && entry.own_keys(&snapshot.routes).is_some()) {
                documents.entry(entry.document()).or_insert((address, Vec::new())).1.push(entry.clone());
            }
        }
        let followers = documents.into_iter().filter_map(|(document, (address, entries))| {
            let uri = || XcapUri::parse(document).ok();
            let follower = match (self.follower(document).filter(|running| running.is_for(&entries)), address)
            {
                (Some(running), _) => running.clone(),
                (None, Some(address)) => fronted::follow(client, uri()?, address.clone(), entries).into(),
                (None, None) => keys::follow(client, Directory::id_in(&uri()?)?, entries).into(),
            };
            Some((document.into(), follower))
        });
        followers.collect()
    }

    fn follower(&self, document: &str) -> Option<&Arc<Follower>> {
        let index = self.followers.binary_search_by(|(other, _)| (**other).cmp(document)).ok()?;
        Some(&self.followers.get(index)?.1)
    }

    /// Has each follower judge the subscriber afresh.
    pub fn read_again(&self, client: Client<'_>) {
        self.followers.iter().for_each(|(_, follower)| follower.read_again(client));
    }

    pub fn follow_constituents(&mut self, client: Client<'_>, constituents: &[WrittenId]) {
        let watch = |id| fronted::watch(client.notifier, &client.actor.snapshot, id, client.mailbox);
        self.constituents = constituents.iter().filter_map(watch).collect();
    }

    /// Waits a moment for those that were asked about `new` entries, so that their word can be in
    /// the first notification, and gives a partner's refusal if there is one.
    pub async fn hear_of(&self, new: &[Arc<Entry>], actor: &Actor) -> Option<Refusal> {
        let uris: BTreeSet<_> =
            new.iter().filter_map(|entry| Some(entry.at_partner(&actor.snapshot.routes)?.1)).collect();
        let asked = || self.back_ends.iter().filter(|back_end| back_end.order.uris.is_subset(&uris));
        let answers = asked().map(async |back_end| {
            back_end.report.clone().wait_for(|report| report.first_answer.is_some()).await.is_ok()
        });
        let readings = self.followers.iter().map(|(_, follower)| follower.caught_up());
        let _ = tokio::time::timeout(PATIENCE, join(join_all(answers), join_all(readings))).await;
        let refused =
            asked().find(|back_end| back_end.report.borrow().first_answer == Some(FirstAnswer::Refused))?;
        Some(Refusal::forbidden(format!(
            "partner {} refused the subscription to its groups",
            refused.order.partner.name
        )))
    }

    /// The word on an entry of the fronted GMS, or of a key document.
    pub fn of_follower(&self, entry: &Entry) -> Result<RemoteState, Refusal> {
        self.follower(entry.document()).map_or(Ok(RemoteState::Absent), |follower| follower.word_on(entry))
    }

    /// A partner's word on a URI in its own spelling.
    pub fn of_partner(&self, uri: &str) -> RemoteState {
        let Some(back_end) = self.back_ends.iter().find(|back_end| back_end.order.uris.contains(uri)) else {
            return RemoteState::Absent;
        };
        let (report, key) = (back_end.report.borrow(), diff::key(uri));
        match report.states.get(&key) {
            Some(state) => RemoteState::Present(state.clone()),
            None if report.unheard.contains(&key) => RemoteState::Nothing,
            None => RemoteState::Absent,
        }
    }
}
