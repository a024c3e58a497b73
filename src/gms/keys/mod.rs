//! Group master keys (GMKs): one for each protected group, made when it is first needed.
//!
//! Whoever has been given a key must still be a member, or the key is no longer used. For that, a
//! key records what it was made for. A stored group has an *epoch*, which changes in the very write
//! that removes a member. A fronted group has none, so its key lists the members who may have it.
//! A temporary group's key does both, for those of its constituents that are ours.

pub mod provision;

use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::Mutex;
use tokio::time::Instant;
use zeroize::Zeroizing;

use super::holder::{Held, InOutage};
use super::{Actor, Gms, membership};
use crate::config::Snapshot;
use crate::format::clock::Timestamp;
use crate::group::{Group, GroupId, Identity, WrittenId};
use crate::keys::{KeySettings, Seal, Sealed};
use crate::mikey::{self, KeyMaterial, Parameters, Purpose};
use crate::store::{Change, GroupKey, KeyTerms, Record, Select, Store, StoreError};
use crate::xcap::ETag;
use crate::xcap::refusal::Refusal;

const ATTEMPTS: usize = 5;
const VALID: u32 = 1;

/// Why it cannot be found out for now.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Holder(#[from] Refusal),
    #[error(transparent)]
    Mikey(#[from] mikey::Error),
    #[error("{0}")]
    Keys(String),
}

/// What to do about a group's key.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Nothing,
    /// Make one if it has none that may be used.
    Key,
    NewKey,
}

/// A group's members and its key, as they belong together.
pub struct KeyState {
    group: Held,
    /// Those of a temporary group that are ours.
    constituents: Vec<Held>,
    /// `None` if it has none that may be given to all of today's members.
    pub key: Option<Gmk>,
}

pub struct Gmk {
    pub material: KeyMaterial,
    /// When it is replaced for its age.
    pub ends: Option<Timestamp>,
}

/// The last reading of each group that somebody is waiting for, with when it began.
#[derive(Default)]
pub struct Readings(parking_lot::Mutex<HashMap<String, Weak<Mutex<Reading>>>>);

type Reading = Option<(Instant, Option<Arc<KeyState>>)>;

impl From<String> for KeyError {
    fn from(cause: String) -> Self {
        Self::Keys(cause)
    }
}

impl KeyState {
    pub fn group(&self) -> &Group {
        self.group.group()
    }

    pub fn lacks_key(&self) -> bool {
        self.key.is_none() && self.group().terms().is_protected()
    }

    /// Whether somebody is a member of the group, or of one of its constituents that is ours.
    pub fn has_member(&self, user: &Identity) -> bool {
        self.all().any(|held| held.group().has_member(user))
    }

    fn all(&self) -> impl Iterator<Item = &Held> {
        [&self.group].into_iter().chain(&self.constituents)
    }

    /// The epochs of the stored groups in one word, and the members of the others.
    fn basis(&self) -> (String, Vec<u64>) {
        let (mut epochs, mut roster) = (String::new(), Vec::new());
        for held in self.all() {
            match held {
                Held::Stored(document) => epochs.extend([document.id().as_str(), " ", &document.epoch, " "]),
                Held::Fronted(group) => roster.extend(group.members().map(|member| {
                    let digest =
                        aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, member.as_str().as_bytes());
                    digest.as_ref().first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
                })),
            }
        }
        roster.sort_unstable();
        roster.dedup();
        (ETag::of_content(epochs.as_bytes()).to_string(), roster)
    }

    /// Whether everybody who may have been given this key is still a member.
    pub fn allows(&self, key: &GroupKey) -> bool {
        let (epoch, roster) = self.basis();
        key.terms.epoch == epoch && key.terms.roster.iter().all(|member| roster.binary_search(member).is_ok())
    }
}

/// One of our groups and its key, as of a moment after this call began. One reading serves all
/// who were waiting when it began. `None` says that there is no such group.
pub async fn key_state(
    gms: &Gms,
    snapshot: &Snapshot,
    id: &WrittenId,
    need: Need,
) -> Result<Option<Arc<KeyState>>, KeyError> {
    let (asked, turn) = (Instant::now(), gms.key_readings.of(id));
    let mut last = turn.lock().await;
    if let Some((_, key_state)) = last.as_ref().filter(|(began, _)| *began > asked && need != Need::NewKey)
        && (need == Need::Nothing || !key_state.as_ref().is_some_and(|key_state| key_state.lacks_key()))
    {
        return Ok(key_state.clone());
    }
    for _ in 0..ATTEMPTS {
        let began = Instant::now();
        match Box::pin(read_key_state(gms, snapshot, id, need)).await {
            Err(KeyError::Store(StoreError::Raced)) => {}
            outcome => return Ok(last.insert((began, outcome?.map(Arc::new))).1.clone()),
        }
    }
    Err(StoreError::Raced.into())
}

/// Whether the actor is a member of a constituent at a partner.
pub async fn is_member_elsewhere(gms: &Gms, actor: &Actor, key_state: &KeyState) -> Result<bool, Refusal> {
    let all = key_state.group().regrouping().written_constituents().iter();
    let elsewhere: Vec<_> = all.filter(|id| !actor.snapshot.routes.is_ours(&id.id)).cloned().collect();
    // The key may have been made a moment ago, to shut this very user out.
    membership::in_any(gms, actor, &elsewhere, Duration::ZERO).await.map_err(|_| Refusal::MembershipUnknown)
}

async fn read_key_state(
    gms: &Gms,
    snapshot: &Snapshot,
    id: &WrittenId,
    need: Need,
) -> Result<Option<KeyState>, KeyError> {
    let settings = snapshot.keys.as_ref();
    let (Some(store), Some(settings), Some(seal)) =
        (gms.store(), settings, settings.and_then(|keys| keys.seal.as_ref()))
    else {
        return Ok(None);
    };
    // The key is read first. So the group is never older than the one that the key was made for,
    // and a node that is behind cannot put an older key in its place.
    let old = store.records(Select::Key(id.id.clone())).await?.pop().and_then(Record::into_key);
    let Some(mut key_state) = read_members(gms, snapshot, id).await? else { return Ok(None) };
    if !key_state.group().terms().is_protected() {
        return Ok(Some(key_state));
    }
    let (epoch, roster) = key_state.basis();
    let is_young = |key: &GroupKey| end_of(key, settings).is_none_or(|end| Timestamp::now() < end);
    let usable = old.as_ref().filter(|key| need != Need::NewKey && key_state.allows(key) && is_young(key));
    let key = match (usable, need) {
        (Some(key), _) if key.terms.roster == roster => key.clone(),
        (_, Need::Nothing) => return Ok(Some(key_state)),
        (None, _) if let Some(pause) = old.as_ref().and_then(pause_after) => {
            tokio::time::sleep(pause).await;
            return Err(StoreError::Raced.into());
        }
        (usable, _) => {
            require_seal(store, seal).await?;
            let new = match usable {
                Some(key) => GroupKey {
                    etag: ETag::fresh(),
                    terms: KeyTerms { roster, ..key.terms.clone() },
                    ..key.clone()
                },
                None => make(&id.id, old.as_ref(), (epoch, roster), seal)?,
            };
            store
                .commit(vec![Change::put(old.as_ref().map(GroupKey::version), Record::Key(new.clone()))])
                .await?;
            if usable.is_none() {
                tracing::info!(
                    group = id.id.as_str(),
                    key_id = format!("{:08x}", new.terms.id),
                    "made a group key"
                );
            }
            new
        }
    };
    if !seal.names().contains(&key.seal.as_str()) {
        require_seal(store, seal).await?;
    }
    key_state.key =
        Some(Gmk { material: unseal(&key, key_state.group(), seal)?, ends: end_of(&key, settings) });
    Ok(Some(key_state))
}

/// A group and its constituents, without its key.
pub async fn read_members(
    gms: &Gms,
    snapshot: &Snapshot,
    id: &WrittenId,
) -> Result<Option<KeyState>, KeyError> {
    let Some(group) = gms.own_group(snapshot, id, InOutage::Fail).await? else { return Ok(None) };
    let mut constituents = Vec::new();
    for constituent in group.group().regrouping().written_constituents() {
        constituents.extend(gms.own_group(snapshot, constituent, InOutage::Fail).await?);
    }
    Ok(Some(KeyState { group, constituents, key: None }))
}

impl Readings {
    fn of(&self, id: &WrittenId) -> Arc<Mutex<Reading>> {
        let mut readings = self.0.lock();
        readings.get(id.as_written()).and_then(Weak::upgrade).unwrap_or_else(|| {
            if readings.len() == readings.capacity() {
                readings.retain(|_, reading| reading.strong_count() > 0);
            }
            let reading = Arc::default();
            readings.insert(id.as_written().into(), Arc::downgrade(&reading));
            reading
        })
    }
}

/// Nothing is written under a seal that does not open what is there, or neither seal would open it all.
pub async fn require_seal(store: &Store, seal: &Seal) -> Result<(), KeyError> {
    let is_wrong = store.has_key_under_other_seal(seal.names()).await?;
    let verdict = if is_wrong { Err(Seal::WRONG.to_owned()) } else { Ok(()) };
    *seal.verdict.lock() = Some(verdict.clone());
    Ok(verdict?)
}

/// Why a seal is known to be the wrong one. A store that does not answer soon says nothing against it.
pub async fn seal_problem(store: &Store, seal: &Seal) -> Option<String> {
    let verdict = tokio::time::timeout(provision::PATIENCE, require_seal(store, seal)).await.ok()?;
    if let Err(KeyError::Keys(problem)) = verdict { Some(problem) } else { None }
}

/// No two keys may be activated in the same second. Without this wait, a run of removals would push
/// the time of the last key far ahead, and leave an earlier one in use until then.
fn pause_after(old: &GroupKey) -> Option<Duration> {
    let next = Timestamp::from_seconds(i64::try_from(old.terms.activation).ok()?.saturating_add(1));
    Some(next.since(Timestamp::now())).filter(|pause| (1..=2000).contains(&pause.as_millis()))
}

fn end_of(key: &GroupKey, settings: &KeySettings) -> Option<Timestamp> {
    settings.max_age.map(|age| key.terms.made + age)
}

fn make(
    id: &GroupId,
    old: Option<&GroupKey>,
    (epoch, roster): (String, Vec<u64>),
    seal: &Seal,
) -> Result<GroupKey, KeyError> {
    let made = Timestamp::now();
    // Clients use the key that was activated last, so no two may have the same time.
    let activation =
        made.seconds().try_into().unwrap_or(0).max(old.map_or(0, |old| old.terms.activation + 1));
    let terms = KeyTerms { id: Purpose::Gmk.new_id()?, made, activation, epoch, roster };
    let Sealed { seal, content } = seal.seal(&*mikey::random::<32>()?, &label(id, &terms))?;
    Ok(GroupKey { id: id.clone(), etag: ETag::fresh(), seal, sealed: content, terms })
}

/// The same key under today's seal.
pub fn reseal(key: &GroupKey, seal: &Seal) -> Result<GroupKey, String> {
    let Sealed { seal, content } = seal.seal(&secret_of(key, seal)?, &label(&key.id, &key.terms))?;
    Ok(GroupKey { etag: ETag::fresh(), seal, sealed: content, ..key.clone() })
}

/// The GMK, and then its RAND.
fn secret_of(key: &GroupKey, seal: &Seal) -> Result<Zeroizing<Vec<u8>>, String> {
    seal.open(&Sealed { seal: key.seal.clone(), content: key.sealed.clone() }, &label(&key.id, &key.terms))
}

fn unseal(key: &GroupKey, group: &Group, seal: &Seal) -> Result<KeyMaterial, String> {
    let secret = secret_of(key, seal)?;
    let (gmk, rand) = secret.split_first_chunk().ok_or("a group's key is damaged")?;
    // It has no expiry, so that a group can still talk while nobody can give it a new key.
    let parameters = Parameters {
        purpose: Purpose::Gmk as u8,
        status: VALID,
        activation: key.terms.activation,
        groups: vec![group.written_id().as_written().into()],
        ..Parameters::default()
    };
    Ok(KeyMaterial { key: (*gmk).into(), id: key.terms.id, rand: rand.into(), parameters: Some(parameters) })
}

fn label(group: &GroupId, terms: &KeyTerms) -> String {
    format!("the key {:08x} of {group}", terms.id)
}
