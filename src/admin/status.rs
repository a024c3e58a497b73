//! One look at the whole gateway, from which `/status`, `/metrics` and the page are all made.
//! Field names are part of the interface.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::Admin;
use crate::config::Snapshot;
use crate::format::clock::Timestamp;
use crate::gateway::{Class, Target};
use crate::gms::holder::fronted::Finding;
use crate::gms::regroup::Overview;
use crate::gms::stranded::Stranded;
use crate::group::GroupId;
use crate::identity::PeerKind;
use crate::journal;
use crate::keys::{KeySettings, Kms};
use crate::routing::Owner;
use crate::sip::tally::Answers;
use crate::stale::StaleReads;
use crate::store::{Store, StoreError};
use crate::tls::{Authority, Credentials};
use crate::upstream::{Health, Link, State};

/// A store that hangs must not take the rest of the picture with it.
const STORE_PATIENCE: Duration = Duration::from_secs(2);
/// Nor must a fronted GMS that is slow.
const EXAMINATION_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Serialize)]
pub struct Status {
    pub version: &'static str,
    pub now: Time,
    pub started: Time,
    pub ready: bool,
    pub provider: Provider,
    pub partners: Vec<Partner>,
    pub upstream: Option<Server>,
    /// What `probe --group` would find of a fronted GMS. It is empty without one.
    pub upstream_habits: Vec<Finding>,
    /// Those whose keys are at a URL.
    pub issuers: Vec<Root>,
    pub store: Option<StoreStatus>,
    pub keys: Option<Keys>,
    pub regroups: Overview,
    pub reload: Reload,
    pub certificates: Vec<Certificate>,
    pub connections: usize,
    pub subscriptions: Option<usize>,
    /// By reason. It is empty without `[sip]`.
    pub subscriptions_ended: BTreeMap<&'static str, u64>,
    pub failed_notifications: Option<u64>,
    pub calls: Option<Calls>,
    pub authorisation: Option<Authorisation>,
    pub cms: Option<Cms>,
    pub refusals: BTreeMap<&'static str, u64>,
    pub dropped_log_lines: BTreeMap<&'static str, u64>,
}

#[derive(Serialize)]
pub struct Calls {
    pub answers: Vec<Answers>,
    /// Our questions to each partner, by outcome.
    pub lookups: BTreeMap<Arc<str>, BTreeMap<&'static str, u64>>,
}

#[derive(Serialize)]
pub struct Authorisation {
    pub answers: Vec<Answers>,
    /// `None` while the store cannot say.
    pub bindings: Option<i64>,
}

#[derive(Serialize)]
pub struct Cms {
    /// `None` while the store cannot say.
    pub documents: Option<i64>,
}

/// In JSON, a time in the form of RFC 3339.
#[derive(Clone, Copy)]
pub struct Time(pub Timestamp);

#[derive(Serialize)]
pub struct Provider {
    pub name: String,
    pub psi: String,
    pub xcap_root: String,
    pub patterns: usize,
    pub traffic: Counts,
}

#[derive(Serialize)]
pub struct Partner {
    pub name: String,
    pub psi: String,
    pub mutual_aid: &'static str,
    pub patterns: usize,
    #[serde(flatten)]
    pub server: Server,
    /// Its requests to us.
    pub incoming: Counts,
    pub stale: Option<Stale>,
}

#[derive(Serialize)]
pub struct Server {
    /// `up`, `degraded`, `down` or `refusing` by the last calls and checks, or `unknown` before the first.
    pub health: &'static str,
    pub roots: Vec<Root>,
    /// Our requests to it.
    pub outgoing: Counts,
}

#[derive(Serialize)]
pub struct Root {
    pub url: String,
    pub up: Option<bool>,
    pub last_error: Option<String>,
    /// `up`, `down`, `refusing` or `unknown`.
    pub state: &'static str,
    /// Why it is not up.
    pub cause: Option<String>,
    pub since: Option<Time>,
}

/// What `stale_for` has done.
#[derive(Serialize)]
pub struct Stale {
    pub for_seconds: u64,
    pub reads: u64,
    pub last_read: Option<Time>,
    pub bytes: u64,
}

#[derive(Serialize, Default, Clone, Copy)]
pub struct Counts {
    pub requests: u64,
    pub server_errors: u64,
}

#[derive(Serialize)]
pub struct StoreStatus {
    pub kind: &'static str,
    pub up: bool,
    pub error: Option<String>,
    pub down_since: Option<Time>,
    pub groups: Option<i64>,
    pub cache_bytes: u64,
    pub stale: Option<Stale>,
    /// Its groups whose IDs the routes no longer give to us.
    pub stranded: Vec<GroupId>,
}

#[derive(Serialize)]
pub struct Keys {
    pub gms_uri: String,
    /// `None` if its answers are in a folder.
    pub kms: Option<Root>,
    /// When our identity keys run out, unless more come.
    pub expires: Time,
    /// That they have run out, or soon will.
    pub warning: Option<String>,
    /// That the store has keys which the seal key does not open.
    pub seal_error: Option<String>,
}

#[derive(Serialize)]
pub struct Reload {
    pub applied: u64,
    pub rejected: u64,
    pub last_attempt: Option<Time>,
    /// Why the files on disk are not in force. Empty if they are.
    pub errors: Vec<String>,
    pub rejected_since: Option<Time>,
    pub needs_restart: Vec<&'static str>,
    pub needs_restart_since: Option<Time>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct Certificate {
    /// `own`, `client`, `partner`, `partner_ca`, `upstream`, `upstream_ca` or `trusted_ca`.
    pub kind: &'static str,
    pub name: String,
    pub expires: Time,
}

impl Status {
    /// For a person. It may cost the fronted GMS a few reads, which a scrape of the metrics must not.
    pub async fn with_habits(admin: &Admin) -> Self {
        let shared = admin.gateway.shared();
        let snapshot = shared.live.snapshot();
        let examining = async {
            let is_up = snapshot.fronted.as_ref().is_some_and(|fronted| !fronted.link.has_failed());
            if !(is_up && snapshot.home().is_fronted()) {
                return Vec::new();
            }
            let examination = tokio::time::timeout(EXAMINATION_TIMEOUT, shared.gms.examination(&snapshot));
            examination.await.unwrap_or_default()
        };
        let (status, upstream_habits) = tokio::join!(Self::of(admin), examining);
        Self { upstream_habits, ..status }
    }

    pub async fn of(admin: &Admin) -> Self {
        let shared = admin.gateway.shared();
        let (snapshot, tallies, reload) =
            (shared.live.snapshot(), shared.traffic.tallies(), admin.gateway.reloader().status());
        let counts = |wanted: &dyn Fn(Target, Option<&str>) -> bool| {
            let kinds = tallies.iter().filter(|(kind, _)| wanted(kind.destination, kind.partner.as_deref()));
            kinds.fold(Counts::default(), |sum, (kind, tally)| Counts {
                requests: sum.requests + tally.requests.get(),
                server_errors: sum.server_errors
                    + if kind.outcome == Class::ServerError { tally.requests.get() } else { 0 },
            })
        };
        let mut patterns = BTreeMap::<&str, usize>::new();
        for (_, route) in snapshot.routes.iter() {
            if let Owner::Partner(partner) = &route.owner {
                *patterns.entry(&partner.name).or_default() += 1;
            }
        }
        let partners = snapshot.partners.iter().map(|(name, partner)| Partner {
            name: name.to_string(),
            psi: partner.psi.to_string(),
            mutual_aid: if partner.sees_members { "trusted" } else { "untrusted" },
            patterns: patterns.get(&**name).copied().unwrap_or(0),
            server: Server::of(
                &partner.link,
                counts(&|destination, other| destination == Target::Partner && other == Some(name)),
            ),
            incoming: counts(&|destination, other| destination != Target::Partner && other == Some(name)),
            stale: partner.stale.as_ref().map(|stale| {
                Stale::of(stale.terms.stale_for, &stale.answers.reads, stale.answers.bytes() as u64)
            }),
        });
        let (partners, provider, traffic) = (partners.collect(), &snapshot.provider, counts(&|_, _| true));
        let upstream = snapshot.fronted.as_ref().map(|fronted| {
            Server::of(&fronted.link, counts(&|destination, _| destination == Target::Upstream))
        });
        let (store, regroups) = match shared.gms.store() {
            Some(store) => Some(StoreStatus::of(store, admin.gateway.stranded(), &snapshot).await),
            None => None,
        }
        .unzip();
        let (authorisation, cms) =
            roles(admin, &snapshot, store.as_ref().is_some_and(|store| store.up)).await;
        Self {
            authorisation,
            cms,
            version: env!("CARGO_PKG_VERSION"),
            now: Time(Timestamp::now()),
            started: Time(admin.started),
            ready: admin.is_ready(),
            provider: Provider {
                name: provider.name.clone(),
                psi: provider.psi.to_string(),
                xcap_root: provider.xcap_root.to_string(),
                patterns: provider.groups.len(),
                traffic,
            },
            partners,
            upstream,
            upstream_habits: Vec::new(),
            issuers: issuers(&snapshot),
            store,
            keys: snapshot.keys.as_ref().map(Keys::of),
            regroups: regroups.unwrap_or_default(),
            reload: Reload {
                applied: reload.applied,
                rejected: reload.rejected,
                last_attempt: reload.last_attempt.map(Time),
                errors: reload.errors,
                rejected_since: reload.rejected_since.map(Time),
                needs_restart: reload.needs_restart,
                needs_restart_since: reload.needs_restart_since.map(Time),
                warnings: snapshot.warnings.0.iter().map(ToString::to_string).collect(),
            },
            certificates: certificates(&snapshot),
            connections: admin.open.total(),
            subscriptions: admin.sip.as_ref().map(|sip| sip.notifier.subscriptions()),
            subscriptions_ended: admin.sip.as_ref().map(|sip| sip.notifier.ended()).unwrap_or_default(),
            failed_notifications: admin.sip.as_ref().map(|sip| sip.notifier.failed_notifications()),
            calls: admin.sip.as_ref().filter(|_| snapshot.calls.is_some()).map(|sip| Calls {
                answers: sip.calls.tally.answers(),
                lookups: sip.calls.lookups.by_partner(),
            }),
            refusals: shared.traffic.refusals(),
            dropped_log_lines: journal::ALL.map(|log| (log.name, log.dropped())).into(),
        }
    }
}

async fn roles(
    admin: &Admin,
    snapshot: &Snapshot,
    is_store_up: bool,
) -> (Option<Authorisation>, Option<Cms>) {
    async fn soon(counting: Option<impl Future<Output = Result<i64, StoreError>>>) -> Option<i64> {
        tokio::time::timeout(STORE_PATIENCE, counting?).await.ok()?.ok()
    }
    let (store, services) = (admin.gateway.shared().gms.store().filter(|_| is_store_up), snapshot.services());
    let (bindings, documents) = tokio::join!(
        soon(store.filter(|_| services.service).map(Store::count_live_bindings)),
        soon(store.filter(|_| services.cms).map(Store::count_configurations))
    );
    let sip = admin.sip.as_ref().filter(|_| services.service);
    (
        sip.map(|sip| Authorisation { answers: sip.authorisation.tally.answers(), bindings }),
        services.cms.then_some(Cms { documents }),
    )
}

impl Server {
    fn of(link: &Link, outgoing: Counts) -> Self {
        let roots: Vec<Root> =
            link.health().map(|(root, health)| Root::of(root.to_string(), &health)).collect();
        let any = |state: State| roots.iter().any(|root| root.state == state.name());
        let health = match (any(State::Up), any(State::Refusing), any(State::Down)) {
            (true, false, false) => "up",
            (true, ..) => "degraded",
            (false, true, _) => "refusing",
            (false, false, true) => "down",
            (false, false, false) => "unknown",
        };
        Self { health, roots, outgoing }
    }
}

impl Root {
    fn of(url: String, health: &Health) -> Self {
        Self {
            url,
            up: (health.state != State::Unknown).then_some(health.state == State::Up),
            last_error: health.last_error.clone(),
            state: health.state.name(),
            cause: health.last_error.clone().filter(|_| health.state != State::Up),
            since: health.since.map(Time),
        }
    }
}

impl Keys {
    fn of(keys: &KeySettings) -> Self {
        Self {
            gms_uri: keys.gms_uri.clone(),
            kms: if let Kms::Remote(remote) = &keys.kms {
                Some(Root::of(remote.url(), &remote.health()))
            } else {
                None
            },
            expires: Time(keys.expiry()),
            warning: keys.warning(),
            seal_error: keys.seal.as_ref().and_then(|seal| seal.verdict.lock().clone()?.err()),
        }
    }
}

impl Stale {
    fn of(stale_for: Duration, reads: &StaleReads, bytes: u64) -> Self {
        Self {
            for_seconds: stale_for.as_secs(),
            reads: reads.count(),
            last_read: reads.last().map(Time),
            bytes,
        }
    }
}

/// Each URL once, with its worst state.
fn issuers(snapshot: &Snapshot) -> Vec<Root> {
    let mut all: Vec<_> = snapshot
        .trust
        .issuers
        .remotes()
        .map(|remote| Root::of(remote.to_string(), &remote.health()))
        .collect();
    all.sort_by_cached_key(|issuer| (issuer.url.clone(), issuer.up != Some(false)));
    all.dedup_by(|a, b| a.url == b.url);
    all
}

impl StoreStatus {
    async fn of(store: &Store, stranded: &Stranded, snapshot: &Snapshot) -> (Self, Overview) {
        let asking = tokio::time::timeout(STORE_PATIENCE, async {
            tokio::try_join!(store.count(), Overview::of(store), stranded.now(store, snapshot))
        });
        let answer =
            asking.await.unwrap_or_else(|_| Err(StoreError::Unavailable("no answer in time".into())));
        let error = answer.as_ref().err().map(ToString::to_string);
        let (groups, regroups, stranded) =
            answer.map(|(groups, regroups, stranded)| (Some(groups), regroups, stranded)).unwrap_or_default();
        let stale = store
            .stale_for()
            .map(|stale_for| Stale::of(stale_for, store.stale_reads(), store.cached_bytes()));
        let kind = if store.is_shared() { "postgresql" } else { "sqlite" };
        (
            Self {
                kind,
                up: error.is_none(),
                down_since: store.down_since().map(Time),
                error,
                groups,
                cache_bytes: store.cached_bytes(),
                stale,
                stranded,
            },
            regroups,
        )
    }
}

/// Each kind and name once, with its earliest expiry.
fn certificates(snapshot: &Snapshot) -> Vec<Certificate> {
    let mut all = vec![(
        "own",
        snapshot.provider.name.as_str(),
        snapshot.tls.as_ref().and_then(|tls| tls.credentials.expiry()),
    )];
    let usual = snapshot.tls.as_ref().map(|tls| &tls.client);
    let has_own = snapshot.tls.as_ref().is_some_and(|tls| tls.client != tls.credentials);
    all.push(("client", &snapshot.provider.name, usual.filter(|_| has_own).and_then(Credentials::expiry)));
    let partners = snapshot.partners.values().map(|partner| ("partner", "partner_ca", &partner.link));
    for (kind, authority_kind, link) in
        partners.chain(snapshot.fronted.iter().map(|fronted| ("upstream", "upstream_ca", &fronted.link)))
    {
        let settings = link.settings();
        all.extend(
            link.health().map(|(_, health)| (kind, settings.name.as_str(), health.certificate_expiry)),
        );
        all.push((
            "client",
            &settings.name,
            settings.credentials.as_ref().filter(|shown| Some(*shown) != usual).and_then(Credentials::expiry),
        ));
        all.push((authority_kind, &settings.name, settings.authority.as_ref().and_then(Authority::expiry)));
    }
    all.extend(
        snapshot
            .trust
            .peers
            .iter()
            .filter(|peer| peer.kind == PeerKind::Trusted)
            .map(|peer| ("trusted_ca", &*peer.name, peer.authority.expiry())),
    );
    all.retain(|(_, _, expiry)| expiry.is_some());
    all.sort_unstable();
    all.dedup_by_key(|(kind, name, _)| (*kind, *name));
    all.into_iter()
        .filter_map(|(kind, name, expiry)| {
            Some(Certificate { kind, name: name.into(), expires: Time(expiry?) })
        })
        .collect()
}

impl Serialize for Time {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}
