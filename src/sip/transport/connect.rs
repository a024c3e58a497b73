//! The way of a request: which servers to try, and the flow to each.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;

use super::flow::WeakFlow;
use super::stream::Stream;
use super::{Flow, Transport};
use crate::hop::{Hop, SipTransport, Target};
use crate::identity::Caller;
use crate::{net::dial, upstream};

/// After a failed connection, this long passes before the next try, however many want one.
const REDIAL: Duration = Duration::from_millis(500);
/// For so long a server that failed is tried after the others.
const AVOIDANCE: Duration = Duration::from_secs(30);
const SERVERS_KEPT: usize = 16 << 10;

#[derive(Clone)]
pub struct NextHop {
    pub hop: Hop,
    /// A flow that is known to lead there. It counts while it is open.
    pub flow: Option<(Flow, FlowUse)>,
}

/// How a known flow ranks against the hop's own address.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FlowUse {
    Instead,
    /// It is tried if the hop's address is slow to answer.
    Beside,
    /// It is used only if the hop cannot be reached.
    LastResort,
}

/// What is known of the servers that we send to.
pub struct Servers {
    /// The connections that we opened, each with the name and the TLS settings that verified it.
    dialled: Cache<(Target, Box<str>, usize), Arc<Mutex<Slot>>>,
    avoided: Cache<Target, Instant>,
}

#[derive(Default)]
struct Slot {
    flow: WeakFlow,
    failure: Option<(Instant, io::ErrorKind, String)>,
}

impl Default for Servers {
    fn default() -> Self {
        Self { dialled: Cache::new(SERVERS_KEPT), avoided: Cache::new(SERVERS_KEPT) }
    }
}

impl Servers {
    pub fn avoid(&self, target: Target) {
        self.avoided.insert(target, Instant::now());
    }

    fn is_avoided(&self, target: &Target) -> bool {
        self.avoided.get(target).is_some_and(|since| since.elapsed() < AVOIDANCE)
    }
}

impl Transport {
    /// The servers of a hop, with those last that are unlikely to answer. One `more` is first if it is
    /// among them, and otherwise follows them.
    pub(super) async fn targets(
        &self,
        next_hop: &NextHop,
        can_verify: bool,
        more: Option<Target>,
    ) -> io::Result<Vec<Target>> {
        let locator = self.live.snapshot().sip.as_ref().map(|sip| sip.locator.clone());
        let located = locator.ok_or(io::ErrorKind::Unsupported)?.targets(&next_hop.hop, can_verify).await;
        let mut targets = if more.is_some() { located.unwrap_or_default() } else { located? };
        targets.sort_by_key(|target| Some(*target) != more);
        targets.extend(more.filter(|more| !targets.contains(more)));
        let lacks_socket = |target: &Target| {
            target.transport == SipTransport::Udp && self.datagram_flow(None, target.address).is_none()
        };
        targets.sort_by_cached_key(|target| (self.servers.is_avoided(target), lacks_socket(target)));
        Ok(targets)
    }

    /// A flow to a server. Without a UDP socket of our own, TCP stands in for UDP.
    pub(super) async fn reach(
        self: &Arc<Self>,
        target: Target,
        next_hop: &NextHop,
        tls: Option<&TlsConnector>,
    ) -> io::Result<Flow> {
        let local = next_hop.flow.as_ref().map(|(flow, _)| flow.local());
        match (target.transport, self.datagram_flow(local, target.address)) {
            (SipTransport::Udp, Some(flow)) => Ok(flow),
            (SipTransport::Tls, _) => {
                let unverifiable = || io::Error::other("no authority is known that could verify the far end");
                // Its certificate is for the name in the URI, and not for one that DNS led to (RFC 5922).
                let name = next_hop.hop.host.trim_end_matches('.');
                self.connect(target, Some((name, tls.ok_or_else(unverifiable)?))).await
            }
            _ => self.connect(Target { transport: SipTransport::Tcp, ..target }, None).await,
        }
    }

    /// A flow over UDP, from the listener at `local` if that can reach `remote`.
    pub fn datagram_flow(&self, local: Option<SocketAddr>, remote: SocketAddr) -> Option<Flow> {
        let preferred = self.udp.iter().filter(|listener| Some(listener.address) == local);
        preferred.chain(&self.udp).find_map(|listener| {
            let remote = match (listener.address.ip(), remote.ip().to_canonical()) {
                (IpAddr::V6(any), IpAddr::V4(theirs)) if any.is_unspecified() => {
                    (theirs.to_ipv6_mapped(), remote.port()).into()
                }
                (ours, theirs) if ours.is_ipv4() != theirs.is_ipv4() => return None,
                (ours, theirs) if ours.is_loopback() && !theirs.is_loopback() => return None,
                (_, IpAddr::V4(theirs)) => (theirs, remote.port()).into(),
                (_, IpAddr::V6(_)) => remote,
            };
            Some(Flow::datagram(listener.clone(), remote))
        })
    }

    /// A TCP connection to a UDP address. One that lets the attempt time out is not asked again for a while.
    pub(super) async fn try_tcp(self: &Arc<Self>, address: SocketAddr) -> Option<Flow> {
        let target = Some(Target { transport: SipTransport::Tcp, address });
        let target = target.filter(|target| !self.servers.is_avoided(target))?;
        let outcome = self.connect(target, None).await;
        if outcome.as_ref().is_err_and(|cause| cause.kind() == io::ErrorKind::TimedOut) {
            self.servers.avoid(target);
        }
        outcome.ok()
    }

    pub(super) async fn connect(
        self: &Arc<Self>,
        target: Target,
        tls: Option<(&str, &TlsConnector)>,
    ) -> io::Result<Flow> {
        let (name, settings) = tls.map_or(("", 0), |(name, tls)| (name, Arc::as_ptr(tls.config()).addr()));
        let key = (target, name.into(), settings);
        let slot = self.servers.dialled.get_or_insert_with(&key, || io::Result::Ok(Arc::default()))?;
        let mut slot = slot.lock().await;
        if let Some(flow) = slot.flow.upgrade() {
            return Ok(flow);
        }
        if let Some((_, kind, cause)) = slot.failure.as_ref().filter(|(at, ..)| at.elapsed() < REDIAL) {
            return Err(io::Error::new(*kind, cause.clone()));
        }
        let patience = self.live.snapshot().limits.link.connect_timeout;
        let flow =
            timeout(patience, Box::pin(self.dial(target, tls))).await.unwrap_or_else(|late| Err(late.into()));
        match &flow {
            Ok(flow) => slot.flow = flow.downgrade(),
            Err(cause) => slot.failure = Some((Instant::now(), cause.kind(), cause.to_string())),
        }
        flow
    }

    async fn dial(self: &Arc<Self>, target: Target, tls: Option<(&str, &TlsConnector)>) -> io::Result<Flow> {
        let stream = dial::address(target.address).await?;
        let mut local = stream.0.local_addr()?;
        let listens = |address: SocketAddr| address.ip().is_unspecified() || address.ip() == local.ip();
        let mut listeners = self.listeners.iter().filter(|listener| listener.transport == target.transport);
        if let Some(listener) = listeners.find(|listener| listens(listener.address)) {
            local.set_port(listener.address.port());
        }
        let (caller, stream): (_, Box<dyn Stream>) = match tls {
            Some((name, tls)) => {
                let stream = upstream::secure(stream, name, tls).await?;
                let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
                (Caller::new(target.address, chain), Box::new(stream))
            }
            None => (Caller::new::<&[u8]>(target.address, []), Box::new(stream)),
        };
        Ok(self.attach(stream, target.transport, local, caller, None))
    }
}
