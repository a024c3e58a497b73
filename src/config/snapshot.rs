//! One whole, checked configuration.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use ipnet::IpNet;
use tokio_rustls::TlsConnector;

use super::roles::{AuthorisationSettings, CallSettings, CmsSettings};
use super::sip::{SipSettings, SipStartup};
use super::{Limits, Problems};
use crate::group::rights::Principal;
use crate::group::{Address, Checks, Directory, GroupId, HomePath, Identity, Pattern, PatternSet};
use crate::hop::{Hop, SipTransport};
use crate::identity::{Scopes, Sender, Signer, Trust};
use crate::journal::{Format, Sink};
use crate::keys::KeySettings;
use crate::routing::{Backing, Cms, Home, Owner, Partner, Plan, Routes, Upstream};
use crate::store::StoreSettings;
use crate::tls::{Acceptor, Credentials};
use crate::upstream::{Link, Tree};
use crate::xcap::XcapRoot;

#[derive(Debug)]
pub struct Snapshot {
    pub provider: Provider,
    pub routes: Routes,
    pub partners: BTreeMap<Arc<str>, Arc<Partner>>,
    pub fronted: Option<Fronted>,
    pub trust: Trust,
    pub policy: Policy,
    pub limits: Limits,
    pub logs: Logs,
    pub tls: Option<ListenerTls>,
    pub sip: Option<SipSettings>,
    pub keys: Option<KeySettings>,
    pub cms: Option<CmsSettings>,
    pub calls: Option<CallSettings>,
    pub authorisation: Option<AuthorisationSettings>,
    pub startup: Startup,
    pub warnings: Problems,
}

#[derive(Debug)]
pub struct Provider {
    pub name: String,
    /// Our entry in `Via`.
    pub via: HeaderValue,
    pub xcap_root: XcapRoot,
    pub psi: Identity,
    pub groups: Vec<Pattern>,
    /// The folder of partners' files.
    pub routes: std::path::PathBuf,
}

/// The XCAP server or GMS that we front.
#[derive(Debug)]
pub struct Fronted {
    pub link: Arc<Link>,
    /// `None` is never.
    pub check_interval: Option<Duration>,
    pub auth: Auth,
    /// `None` leaves the directory as the client spelt it.
    pub directory: Option<Directory>,
    /// Our groups stay there though we have a store, which keeps only what federation adds.
    pub holds_groups: bool,
    /// Who may read whole groups there.
    pub reads_as: Identity,
    /// Whether the operator has named `reads_as`, and so says that it may.
    pub is_reads_as_stated: bool,
    /// Whether a partner's users must pass our own rights before it is asked.
    pub guard: bool,
    /// An ID like ours that no group has.
    pub made_up_id: GroupId,
    /// The file that configures it.
    pub file: Arc<Path>,
    /// How often a group that has subscribers is read again. `None` is never.
    pub poll_interval: Option<Duration>,
}

impl Fronted {
    /// A document selector at which it has no group.
    pub fn made_up_address(&self, tree: Tree) -> String {
        let id = &self.made_up_id;
        match HomePath::candidates(&self.reads_as, id).next() {
            Some(path) if tree == Tree::Users => path.selector(),
            _ => self.directory.unwrap_or(Directory::CURRENT).selector(id),
        }
    }
}

/// How the fronted server learns who the sender is.
#[derive(Debug)]
pub enum Auth {
    Assert,
    /// It checks credentials itself.
    Passthrough,
    Token(Arc<Signer>),
}

impl Auth {
    pub fn signer(&self) -> Option<&Arc<Signer>> {
        if let Self::Token(signer) = self { Some(signer) } else { None }
    }
}

#[derive(Debug, Default)]
pub struct Policy {
    pub admins: PatternSet,
    /// `None` is every user of our own.
    pub may_create: Option<PatternSet>,
    pub may_regroup: PatternSet,
    pub multiple_regroups: bool,
    pub strict_schema: bool,
}

#[derive(Debug, Default)]
pub struct Logs {
    pub access: Option<Sink>,
    pub audit: Option<Sink>,
}

#[derive(Debug, Clone)]
pub struct ListenerTls {
    pub credentials: Credentials,
    /// What we usually show as a client.
    pub client: Credentials,
    pub for_anyone: Acceptor,
    pub for_peers: Acceptor,
    pub for_sip: Acceptor,
}

/// The settings that are read once, when the process starts.
#[derive(Debug, Clone, PartialEq)]
pub struct Startup {
    pub listeners: Vec<Listener>,
    pub sip: SipStartup,
    pub admin: Option<SocketAddr>,
    pub store: Option<StoreSettings>,
    pub log_format: Format,
    pub log_level: tracing::Level,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Listener {
    /// The balancers that begin each connection with a PROXY header.
    pub proxy_from: Vec<IpNet>,
    pub address: SocketAddr,
    pub tls: bool,
    pub require_client_cert: bool,
}

/// Where a group ID goes, in words.
#[derive(Debug, serde::Serialize)]
pub struct Explanation {
    pub destination: String,
    pub pattern: String,
    /// The file and line of the pattern.
    pub source: String,
}

impl Snapshot {
    pub fn explain(&self, id: &GroupId) -> Option<Explanation> {
        let (pattern, route) = self.routes.get(id)?;
        let roots = |link: &Link| {
            link.settings().roots.iter().map(XcapRoot::to_string).collect::<Vec<_>>().join(", then ")
        };
        let upstream = || self.fronted.as_ref().map(|fronted| roots(&fronted.link)).unwrap_or_default();
        let destination = match (&route.owner, self.home()) {
            (Owner::Partner(partner), _) => format!("{} at {}", route.owner, roots(&partner.link)),
            (Owner::Us, Home::Store) => format!("the local store of {}", self.provider.name),
            (Owner::Us, Home::GmsBesideStore) => format!(
                "the fronted upstream server at {}, unless it is a temporary group in the local store",
                upstream()
            ),
            (Owner::Us, Home::Relay) => format!("the fronted upstream server at {}", upstream()),
            (Owner::Us, Home::Nowhere) => {
                "this provider, which has neither [store] nor [upstream] to serve it".into()
            }
        };
        Some(Explanation {
            destination,
            pattern: pattern.to_string(),
            source: format!("{}:{}", route.file.display(), route.line),
        })
    }

    /// To each partner, and to the fronted server.
    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.partners
            .values()
            .map(|partner| &*partner.link)
            .chain(self.fronted.iter().map(|fronted| &*fronted.link))
    }

    /// Where SIP requests for a partner go.
    pub fn hop_to<'a>(&'a self, partner: &'a Partner) -> Option<&'a Hop> {
        partner.sip.as_ref().or(self.sip.as_ref()?.outbound.as_ref())
    }

    /// Whether a partner may speak as an identity. No wildcard covers that of another's server.
    pub fn may_assert(&self, partner: &Partner, identity: &Identity) -> bool {
        partner.psi == *identity
            || partner.calls_psi.as_ref() == Some(identity)
            || (partner.asserts.contains(identity) && !self.trust.is_server(identity))
    }

    /// Which of the services that take tokens are on.
    pub fn services(&self) -> Scopes<bool> {
        Scopes { groups: true, cms: self.cms.is_some(), service: self.authorisation.is_some() }
    }

    /// How to verify the SIP core when we connect to it.
    pub fn core_connector(&self) -> Option<TlsConnector> {
        self.sip.as_ref()?.core.as_ref()?.connector(self.tls.as_ref().map(|tls| &tls.client))
    }

    /// How to verify the hop to a partner.
    pub fn connector_to(&self, partner: &Partner) -> Option<TlsConnector> {
        if partner.sip.is_some() { partner.link.tls().cloned() } else { self.core_connector() }
    }

    /// Where our own groups live.
    pub fn home(&self) -> Home {
        match (&self.startup.store, &self.fronted) {
            (Some(_), Some(fronted)) if fronted.holds_groups => Home::GmsBesideStore,
            (Some(_), _) => Home::Store,
            (None, Some(_)) => Home::Relay,
            (None, None) => Home::Nowhere,
        }
    }

    /// What stands behind the gateway. A service that `is_wrapped` in it is a fronted server too.
    pub fn backing(&self, is_wrapped: bool) -> Backing {
        let configured = self.fronted.as_ref().map(|fronted| Upstream {
            checks_credentials: matches!(fronted.auth, Auth::Passthrough),
            is_guarded: fronted.guard,
        });
        Backing {
            home: match self.home() {
                Home::Nowhere if is_wrapped => Home::Relay,
                home => home,
            },
            upstream: configured.or(is_wrapped.then(Upstream::default)),
            cms: self.cms.as_ref().map(|cms| Cms { anonymous_init_config: cms.anonymous_init_config }),
        }
    }

    /// Where a request for the group at an address goes.
    pub fn plan_for(&self, address: &Address) -> Plan {
        Plan::of_group(address, &self.routes, self.home())
    }

    /// Whether the fronted server checks credentials itself.
    pub fn passes_credentials(&self) -> bool {
        self.fronted.as_ref().is_some_and(|fronted| matches!(fronted.auth, Auth::Passthrough))
    }

    /// How a new group document is judged.
    pub fn checks(&self) -> Checks {
        Checks { limits: self.limits.xml, strict: self.policy.strict_schema, was_2016: false }
    }

    pub fn principal<'a>(&self, sender: &'a Sender) -> Principal<'a> {
        Principal {
            identity: &sender.identity,
            role: sender.role,
            is_admin: sender.is_operator() || self.policy.admins.contains(&sender.identity),
            is_untrusted: sender.is_untrusted(),
        }
    }
}

impl Startup {
    /// Where we listen over UDP, or else over TCP.
    pub fn addresses(&self, udp: bool) -> Vec<SocketAddr> {
        let sip =
            self.sip.listeners.iter().filter(|listener| (listener.transport == SipTransport::Udp) == udp);
        let http = self.listeners.iter().map(|listener| listener.address).chain(self.admin).filter(|_| !udp);
        sip.map(|listener| listener.address).chain(http).collect()
    }

    /// The names of the settings in which `wanted` differs.
    pub fn differences(&self, wanted: &Self) -> Vec<&'static str> {
        let settings = [
            ("[[listen]]", self.listeners != wanted.listeners),
            ("sip.listen", self.sip.listeners != wanted.sip.listeners),
            ("sip.keep_subscriptions", self.sip.keeps_subscriptions != wanted.sip.keeps_subscriptions),
            ("[admin]", self.admin != wanted.admin),
            ("[store]", self.store != wanted.store),
            ("log.format", self.log_format != wanted.log_format),
            ("log.level", self.log_level != wanted.log_level),
        ];
        settings.into_iter().filter(|(_, differs)| *differs).map(|(name, _)| name).collect()
    }
}
