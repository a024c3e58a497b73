//! `gateway.toml`, table by table.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use http::HeaderValue;
use ipnet::IpNet;

use super::certificates::Own;
use super::partner_file::{Database, Home};
use super::sip::SipStartup;
use super::snapshot::ListenerTls;
use super::table::Table;
use super::{
    Fronted, Limits, Listener, Logs, Policy, Problems, Provider, Snapshot, Startup, keys, roles, sip, store,
    trust, upstream,
};
use crate::group::{Pattern, PatternSet};
use crate::identity::{Issuers, Peers, Trust};
use crate::journal::{Format, Sink};
use crate::routing::Partner;
use crate::tls::Acceptor;

pub fn read(root: &Table<'_>, previous: Option<&Snapshot>) -> Option<Snapshot> {
    let provider_table = root.table(root.require("provider"));
    let provider = provider_table.as_ref().and_then(provider);
    let own = root
        .table("tls")
        .and_then(|table| Own::read(&table, provider.as_ref().map(|provider| &provider.xcap_root)));
    let limits = root.table("limits").map(|table| Limits::read(&table)).unwrap_or_default();
    let issuers: Vec<_> = root
        .tables("issuer")
        .iter()
        .filter_map(|table| trust::issuer(table, own.as_ref(), previous.is_some()))
        .collect();
    let policy_table = root.table("policy");
    let (policy, mc_servers) = policy_table.as_ref().map(policy).unwrap_or_default();
    let earlier_sip = previous.and_then(|previous| previous.sip.as_ref());
    let (sip_startup, sip) = root.table("sip").and_then(|table| sip::read(&table, root, earlier_sip)).unzip();
    let (startup, logs) = startup(root, sip_startup.unwrap_or_default());

    let (psi, earlier_keys) = (
        provider.as_ref().map(|provider| &provider.psi),
        previous.and_then(|previous| previous.keys.as_ref()),
    );
    let keys = root.table("keys").and_then(|table| keys::read(&table, root, psi, own.as_ref(), earlier_keys));

    let cms = root.table("cms").map(|table| roles::cms(&table, root));
    let calls = root.table("calls").and_then(|table| roles::calls(&table, root, &mc_servers));
    let authorisation = root.table("authorisation").and_then(|table| roles::authorisation(&table, root));

    let home = Home {
        calls: calls.as_ref(),
        mc_servers: &mc_servers,
        psi,
        xcap_root: provider.as_ref().map(|provider| &provider.xcap_root),
        keys: keys.as_ref(),
        own: own.as_ref(),
        issuers: &issuers,
        stale_bytes: limits.stale_bytes,
        sip: sip.as_ref(),
        has_store: root.has("store"),
        previous,
    };
    let upstream_table = root.table("upstream");
    let fronted = upstream_table.as_ref().and_then(|table| upstream::read(table, provider.as_ref(), &home));
    if let Some(table) = &policy_table {
        warn_of_policy(table, &policy, fronted.as_ref(), home.has_store);
    }
    let Database { routes, partners, mut peers } =
        provider_table.map(|table| Database::read(&table, &home)).unwrap_or_default();
    root.tables("trusted").iter().filter_map(trust::trusted).for_each(|peer| peers.insert(peer));
    warn_of_shared_token_key(root, fronted.as_ref(), &partners);
    let has_groups = fronted.as_ref().is_some_and(|fronted| fronted.holds_groups || !home.has_store);
    if let Some(table) =
        upstream_table.filter(|table| has_groups && !partners.is_empty() && !table.has("guard"))
    {
        table.warn("xcap_root", "this GMS alone judges partners' users, and some let every one read every group; set guard = true, or false if you rely on it");
    }
    let peers = Arc::new(peers);
    let tls = own
        .and_then(|own| listener_tls(own, &peers, previous).map_err(|cause| root.error("tls", cause)).ok());

    let provider = provider?;
    let other_servers = [
        fronted.as_ref().map(|fronted| &fronted.reads_as),
        sip.as_ref().map(|sip| &sip.proxy_psi),
        cms.as_ref().and_then(|cms| cms.psi.as_ref()),
        calls.as_ref().map(|calls| &calls.psi),
        calls.as_ref().map(|calls| &calls.server.identity),
        authorisation.as_ref().map(|authorisation| &authorisation.psi),
    ];
    let of_partners = partners.values().map(|partner| partner.calls_psi.as_ref());
    let trust = Trust {
        other_servers: other_servers.into_iter().chain(of_partners).flatten().cloned().collect(),
        peers,
        issuers: Issuers::renew(
            issuers,
            limits.token_cache_bytes,
            previous.map(|previous| &previous.trust.issuers),
        ),
        own_psi: provider.psi.clone(),
        partner_psis: partners.values().map(|partner| partner.psi.clone()).collect(),
        mc_servers,
    };
    Some(Snapshot {
        provider,
        routes,
        partners,
        fronted,
        trust,
        policy,
        limits,
        logs,
        tls,
        sip,
        keys,
        cms,
        authorisation,
        calls,
        startup,
        warnings: Problems::default(),
    })
}

fn provider(table: &Table<'_>) -> Option<Provider> {
    let (name, xcap_root, psi) =
        (table.required::<String>("name"), table.required("xcap_root"), table.required("psi"));
    let name = name?;
    if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte)) {
        table.error(
            "name",
            "it goes into the Via header, so it can have only letters, digits, '-', '.' and '_'",
        );
    }
    let via = HeaderValue::try_from(format!("1.1 {name}")).ok()?;
    Some(Provider {
        routes: super::partner_file::folder(table),
        name,
        via,
        xcap_root: xcap_root?,
        psi: psi?,
        groups: table.list("groups"),
    })
}

/// The policy, and the identities of our MC servers.
fn policy(table: &Table<'_>) -> (Policy, PatternSet) {
    let policy = Policy {
        admins: trust::identities(table, "admins"),
        may_create: table.has("may_create").then(|| table.patterns("may_create")),
        may_regroup: table.patterns(if table.has("may_regroup") { "may_regroup" } else { "admins" }),
        multiple_regroups: table.get("multiple_regroups").unwrap_or(false),
        strict_schema: table.get("strict_schema").unwrap_or(false),
    };
    (policy, trust::identities(table, "mc_servers"))
}

fn warn_of_policy(table: &Table<'_>, policy: &Policy, fronted: Option<&Fronted>, has_store: bool) {
    let is_guarded = fronted.is_some_and(|fronted| fronted.guard);
    if !has_store {
        let when = "without [store], as the fronted server then judges our own users";
        table.warn_if_set(&["multiple_regroups", "strict_schema"], when);
        if !is_guarded {
            table.warn_if_set(&["may_create", "may_regroup"], when);
        }
        // A command writes a fronted group as the first of them.
        if fronted.is_none() {
            table.warn_if_set(&["admins"], when);
        }
    } else if !is_guarded && fronted.is_some_and(|fronted| fronted.holds_groups) {
        table.warn_if_set(
            &["may_create"],
            "with upstream.holds_groups, as the fronted GMS then creates groups",
        );
    }
    if let Some(Fronted { reads_as, is_reads_as_stated: true, .. }) = fronted
        && matches!(policy.admins.get(reads_as), Some((Pattern::Exact(_), ())))
    {
        table.warn(
            "admins",
            format_args!("{reads_as} is upstream.reads_as too, so no token can name that user"),
        );
    }
}

/// A server that is sent our tokens could use them at any other that trusts the same key.
fn warn_of_shared_token_key(
    root: &Table<'_>,
    fronted: Option<&Fronted>,
    partners: &BTreeMap<Arc<str>, Arc<Partner>>,
) {
    let of_fronted = fronted.and_then(|fronted| Some(("[upstream]", fronted.auth.signer()?)));
    let of_partners =
        partners.values().filter_map(|partner| Some((&*partner.name, partner.signer.as_ref()?)));
    let mut users_of_keys = BTreeMap::new();
    for (name, signer) in of_fronted.into_iter().chain(of_partners) {
        if let Some(other) = users_of_keys.insert(signer.key.public_pem(), name) {
            let message = format!(
                "{other} and {name} have the same token_key, so each could use our tokens at the other; give each its own"
            );
            root.warn("provider", message);
        }
    }
}

fn listener_tls(
    Own { server: credentials, client, .. }: Own,
    peers: &Arc<Peers>,
    previous: Option<&Snapshot>,
) -> Result<ListenerTls, rustls::Error> {
    const PROTOCOLS: &[&str] = &["h2", "http/1.1", "http/1.0"];
    let earlier = previous
        .and_then(|previous| previous.tls.as_ref())
        .filter(|earlier| earlier.credentials == credentials);
    Ok(ListenerTls {
        for_anyone: Acceptor::new(&credentials, None, PROTOCOLS, earlier.map(|earlier| &earlier.for_anyone))?,
        // A resumed handshake would not meet the new filter.
        for_peers: Acceptor::new(&credentials, Some(peers.clone()), PROTOCOLS, None)?,
        for_sip: Acceptor::new(&credentials, None, &[], earlier.map(|earlier| &earlier.for_sip))?,
        credentials,
        client,
    })
}

fn startup(root: &Table<'_>, sip: SipStartup) -> (Startup, Logs) {
    let mut listeners: Vec<Listener> = Vec::new();
    for table in root.tables("listen") {
        let Some(listener) = listener(&table, root.has("tls")) else { continue };
        require_free(&table, listener.address, &listeners);
        listeners.push(listener);
    }
    let admin = root.table("admin").and_then(|table| admin(&table, &listeners));
    let log = root.table("log");
    let log = log.as_ref();
    let startup = Startup {
        listeners,
        sip,
        admin,
        store: root.table("store").and_then(|table| store::read(&table)),
        log_format: log
            .and_then(|log| log.choice("format", &[("text", Format::Text), ("json", Format::Json)]))
            .unwrap_or_default(),
        log_level: log.and_then(|log| log.get("level")).unwrap_or(tracing::Level::INFO),
    };
    (
        startup,
        log.map(|log| Logs { access: sink(log, "access"), audit: sink(log, "audit") }).unwrap_or_default(),
    )
}

fn listener(table: &Table<'_>, has_certificate: bool) -> Option<Listener> {
    let (tls, require_client_cert) =
        (table.get("tls").unwrap_or(true), table.get("require_client_cert").unwrap_or(false));
    if tls && !has_certificate {
        table.error("tls", "a TLS listener needs the [tls] table");
    } else if !tls && require_client_cert {
        table.error("require_client_cert", "it needs tls = true");
    }
    let proxy_from: Vec<IpNet> = table.list("proxy_from");
    if proxy_from.iter().any(|range| range.prefix_len() == 0) {
        table.warn("proxy_from", "it lets anybody claim any address; name the balancers instead");
    }
    let listener = Listener { proxy_from, address: table.required("address")?, tls, require_client_cert };
    if !tls && !listener.address.ip().is_loopback() {
        table.warn("tls", "bearer tokens cross the network unprotected");
    }
    Some(listener)
}

fn require_free(table: &Table<'_>, address: SocketAddr, listeners: &[Listener]) {
    if address.port() != 0 && listeners.iter().any(|other| other.address == address) {
        table.error("address", "another listener has this address");
    }
}

fn admin(table: &Table<'_>, listeners: &[Listener]) -> Option<SocketAddr> {
    let address: SocketAddr = table.required("address")?;
    require_free(table, address, listeners);
    if !address.ip().is_loopback() {
        table.warn(
            "address",
            "the admin listener asks for no credentials, and shows partners and temporary groups",
        );
    }
    Some(address)
}

fn sink(table: &Table<'_>, key: &'static str) -> Option<Sink> {
    let name: String = table.get(key)?;
    if name == "-" {
        return Some(Sink::Stdout);
    }
    let path = table.resolve(&name);
    if path.is_dir() {
        table.error(key, "it names a folder; expected a file, or \"-\" for standard output");
    }
    if let Some(file) = path.ancestors().skip(1).find(|folder| folder.is_file()) {
        table.error(key, format_args!("{} is not a folder", file.display()));
    }
    Some(Sink::File(path.into()))
}
