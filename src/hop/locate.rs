//! Finding the servers of a hop by NAPTR, SRV and address records (RFC 3263 section 4).
//!
//! The last answer stays in use while the name server hangs or fails.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::join_all;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{RData, RecordType};
use hickory_resolver::{Resolver, ResolverBuilder, TokioResolver};
use quick_cache::sync::Cache;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::{Hop, SipTransport};
use crate::net::dial;

/// How long a question is waited for when it is new, and when it has been asked before.
const PATIENCE: (Duration, Duration) = (Duration::from_secs(4), Duration::from_millis(200));
/// How long records are used before the resolver, which heeds their lifetimes, is asked again.
const FRESH: Duration = Duration::from_secs(1);
/// A client can name any host, so none of these may grow without bound.
const QUESTIONS_KEPT: usize = 16 << 10;
const MOST_TARGETS: usize = 8;

/// One server to try.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Target {
    pub transport: SipTransport,
    pub address: SocketAddr,
}

pub struct Locator {
    /// If there are none, the system's are asked.
    name_servers: Vec<SocketAddr>,
    resolver: OnceLock<Option<TokioResolver>>,
    answers: Cache<(String, RecordType), watch::Sender<Answer>>,
}

#[derive(Default)]
struct Answer {
    records: Vec<RData>,
    answered: Option<Instant>,
    /// Until when the lookup that is under way is waited for.
    awaited: Option<Instant>,
}

impl Locator {
    /// Keeps `previous`, and so its last answers, unless the name servers have changed.
    pub fn renew(name_servers: Vec<SocketAddr>, previous: Option<&Arc<Self>>) -> Arc<Self> {
        previous.filter(|previous| previous.name_servers == name_servers).cloned().unwrap_or_else(|| {
            Arc::new(Self { name_servers, resolver: OnceLock::new(), answers: Cache::new(QUESTIONS_KEPT) })
        })
    }

    pub fn has_own_name_servers(&self) -> bool {
        !self.name_servers.is_empty()
    }

    /// At least one target, in the order in which to try them. Where the hop leaves the transport
    /// open, TLS is chosen only if we `can_verify` a server.
    pub async fn targets(&self, hop: &Hop, can_verify: bool) -> io::Result<Vec<Target>> {
        let is_open = hop.port.is_none() && hop.address().is_none();
        let mut servers = if is_open { self.servers(hop, can_verify).await } else { Vec::new() };
        if servers.is_empty() {
            servers.push((
                hop.transport.unwrap_or(SipTransport::Udp),
                hop.host.to_string(),
                hop.usual_port(),
            ));
        }
        let found = servers.iter().take(MOST_TARGETS).map(async |(transport, host, port)| {
            let addresses = self.addresses(host, *port).await?;
            io::Result::Ok(addresses.into_iter().map(|address| Target { transport: *transport, address }))
        });
        let (mut targets, mut failure) = (Vec::new(), io::ErrorKind::AddrNotAvailable.into());
        for outcome in join_all(found).await {
            match outcome {
                Ok(more) => targets.extend(more),
                Err(cause) => failure = cause,
            }
        }
        targets.truncate(MOST_TARGETS);
        if targets.is_empty() { Err(failure) } else { Ok(targets) }
    }

    /// The transport, host and port of each server that SRV records name.
    async fn servers(&self, hop: &Hop, can_verify: bool) -> Vec<(SipTransport, String, u16)> {
        let is_usable = |transport: &SipTransport| {
            hop.transport.map_or(can_verify || *transport != SipTransport::Tls, |named| named == *transport)
        };
        let mut services = if hop.transport.is_none() { self.pointers(&hop.host).await } else { Vec::new() };
        services.retain(|(transport, _)| is_usable(transport));
        if services.is_empty() {
            let usual = [
                (SipTransport::Tls, "_sips._tcp"),
                (SipTransport::Udp, "_sip._udp"),
                (SipTransport::Tcp, "_sip._tcp"),
            ];
            let usable = usual.into_iter().filter(|(transport, _)| is_usable(transport));
            services.extend(usable.map(|(transport, prefix)| (transport, format!("{prefix}.{}", hop.host))));
        }
        let asked = services.iter().take(MOST_TARGETS).map(async |(transport, name)| {
            let hosts = by_priority(self.records(name, RecordType::SRV).await);
            hosts.into_iter().map(|(host, port)| (*transport, host, port))
        });
        let mut servers: Vec<_> = join_all(asked).await.into_iter().flatten().collect();
        // A bad certificate must not be a way to have us speak in the clear.
        if servers.first().is_some_and(|(transport, ..)| *transport == SipTransport::Tls) {
            servers.retain(|(transport, ..)| *transport == SipTransport::Tls);
        }
        servers
    }

    /// The SRV names that NAPTR records point to, the preferred first.
    async fn pointers(&self, host: &str) -> Vec<(SipTransport, String)> {
        let mut pointers = Vec::new();
        for record in self.records(host, RecordType::NAPTR).await {
            let RData::NAPTR(pointer) = record else { continue };
            let transport = match pointer.services.to_ascii_uppercase().as_slice() {
                b"SIP+D2U" => SipTransport::Udp,
                b"SIP+D2T" => SipTransport::Tcp,
                b"SIPS+D2T" => SipTransport::Tls,
                _ => continue,
            };
            pointers.push(((pointer.order, pointer.preference), (transport, pointer.replacement.to_ascii())));
        }
        pointers.sort_by_key(|(rank, _)| *rank);
        pointers.into_iter().map(|(_, service)| service).collect()
    }

    async fn addresses(&self, host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        if !self.has_own_name_servers() || host.parse::<IpAddr>().is_ok() {
            return dial::resolve(host.trim_end_matches('.'), port).await;
        }
        let records = join_all([RecordType::A, RecordType::AAAA].map(|kind| self.records(host, kind))).await;
        let addresses: Vec<_> = records
            .iter()
            .flatten()
            .filter_map(RData::ip_addr)
            .map(|address| (address, port).into())
            .collect();
        if addresses.is_empty() {
            return Err(io::Error::other(format!("the name {host} has no address")));
        }
        Ok(addresses)
    }

    async fn records(&self, name: &str, kind: RecordType) -> Vec<RData> {
        let name = format!("{}.", name.trim_end_matches('.'));
        let slot = self
            .answers
            .get_or_insert_with(&(name.clone(), kind), || io::Result::Ok(watch::Sender::default()));
        let (Some(resolver), Ok(slot)) = (self.resolver.get_or_init(|| self.connect()), slot) else {
            return Vec::new();
        };
        slot.send_if_modified(|answer| {
            if answer.awaited.is_none() && answer.answered.is_none_or(|answered| answered.elapsed() > FRESH) {
                answer.awaited =
                    Some(Instant::now() + if answer.answered.is_none() { PATIENCE.0 } else { PATIENCE.1 });
                tokio::spawn(look_up(resolver.clone(), name, kind, slot.clone()));
            }
            false
        });
        let deadline = slot.borrow().awaited.unwrap_or_else(Instant::now);
        let _ = timeout_at(deadline, slot.subscribe().wait_for(|answer| answer.awaited.is_none())).await;
        slot.borrow().records.clone()
    }

    fn connect(&self) -> Option<TokioResolver> {
        let server = |address: &SocketAddr| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            server
        };
        let builder = if self.name_servers.is_empty() {
            Resolver::builder_tokio()
        } else {
            let config = ResolverConfig::from_name_servers(self.name_servers.iter().map(server).collect());
            Ok(Resolver::builder_with_config(config, TokioRuntimeProvider::default()))
        };
        builder
            .and_then(ResolverBuilder::build)
            .inspect_err(
                |cause| tracing::warn!(%cause, "SRV records cannot be looked up; set sip.name_servers"),
            )
            .ok()
    }
}

/// It goes on when nobody waits any more, so that a slow name server's answer serves the next request.
async fn look_up(resolver: TokioResolver, name: String, kind: RecordType, slot: watch::Sender<Answer>) {
    let outcome = resolver.lookup(name, kind).await;
    slot.send_modify(|answer| {
        (answer.awaited, answer.answered) = (None, Some(Instant::now()));
        match outcome {
            Ok(found) => answer.records = found.answers().iter().map(|record| record.data.clone()).collect(),
            Err(error) if error.is_no_records_found() => answer.records.clear(),
            Err(_) => {}
        }
    });
}

/// The hosts and ports of SRV records: the lowest priority first, and within one by weighted chance (RFC 2782).
fn by_priority(records: Vec<RData>) -> Vec<(String, u16)> {
    let mut drawn = Vec::new();
    for record in records {
        let RData::SRV(server) = record else { continue };
        // The earliest of exponential waits falls to each in proportion to its rate.
        let wait = -(1.0 - fastrand::f64()).ln() / f64::from(server.weight).max(0.01);
        drawn.push((server.priority, wait, (server.target.to_ascii(), server.port)));
    }
    drawn.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
    drawn.into_iter().map(|(.., server)| server).collect()
}

impl std::fmt::Debug for Locator {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(&self.name_servers).finish()
    }
}
