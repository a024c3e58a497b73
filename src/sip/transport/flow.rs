//! A flow (RFC 5626): a connection, or a pair of UDP addresses.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use rustix::net::SendFlags;
use tokio::sync::mpsc::UnboundedSender;

use crate::hop::{SipTransport, Target};
use crate::identity::Caller;

/// A connection stays open while a dialog holds its flow.
#[derive(Clone)]
pub struct Flow(Arc<Inner>);

#[derive(Default)]
pub struct WeakFlow(Weak<Inner>);

pub struct UdpListener {
    pub socket: Arc<tokio::net::UdpSocket>,
    pub address: SocketAddr,
}

struct Inner {
    transport: SipTransport,
    /// Where the far end can reach us.
    local: SocketAddr,
    remote: SocketAddr,
    caller: Caller,
    wire: Wire,
}

enum Wire {
    Datagrams(Arc<UdpListener>),
    /// To the task of the connection.
    Stream(UnboundedSender<Bytes>),
}

impl Flow {
    pub(super) fn datagram(listener: Arc<UdpListener>, remote: SocketAddr) -> Self {
        let caller = Caller::new::<&[u8]>(canonical(remote), []);
        let (transport, local) = (SipTransport::Udp, listener.address);
        Self(Arc::new(Inner { transport, local, remote, caller, wire: Wire::Datagrams(listener) }))
    }

    pub(super) fn stream(
        transport: SipTransport,
        local: SocketAddr,
        caller: Caller,
        queue: UnboundedSender<Bytes>,
    ) -> Self {
        let (local, remote) = (canonical(local), caller.address());
        Self(Arc::new(Inner { transport, local, remote, caller, wire: Wire::Stream(queue) }))
    }

    /// Over UDP, the flow from the same socket to another address. A connection has only one far end.
    pub fn towards(&self, remote: SocketAddr) -> Self {
        match &self.0.wire {
            Wire::Datagrams(listener) if remote != self.0.remote => Self::datagram(listener.clone(), remote),
            _ => self.clone(),
        }
    }

    pub fn transport(&self) -> SipTransport {
        self.0.transport
    }

    pub fn caller(&self) -> &Caller {
        &self.0.caller
    }

    pub fn local(&self) -> SocketAddr {
        self.0.local
    }

    pub fn remote(&self) -> SocketAddr {
        self.0.remote
    }

    pub fn target(&self) -> Target {
        Target { transport: self.0.transport, address: canonical(self.0.remote) }
    }

    /// Our host and port, for `Via` and `Contact`.
    pub(super) fn sent_by(&self, advertised: Option<&str>) -> String {
        let Inner { local, remote, .. } = *self.0;
        if let Some(host) = advertised {
            return format!("{host}:{}", local.port());
        }
        let mut address = local.ip();
        if address.is_unspecified() {
            // Connecting a UDP socket sends nothing, but tells which address the system would use.
            let route = UdpSocket::bind((address, 0))
                .and_then(|probe| probe.connect(remote).and_then(|()| probe.local_addr()));
            address = route.map_or(address, |chosen| chosen.ip().to_canonical());
        }
        SocketAddr::new(address, local.port()).to_string()
    }

    pub fn is_open(&self) -> bool {
        !matches!(&self.0.wire, Wire::Stream(queue) if queue.is_closed())
    }

    /// Waits until the connection closes, which UDP never does.
    pub async fn closed(&self) {
        match &self.0.wire {
            Wire::Stream(queue) => queue.closed().await,
            Wire::Datagrams(_) => std::future::pending().await,
        }
    }

    /// It never waits. A datagram for which the socket has no room is lost, as it could be on its way.
    pub(super) fn send(&self, message: Bytes) -> io::Result<()> {
        match &self.0.wire {
            Wire::Stream(queue) => queue.send(message).map_err(|_| io::ErrorKind::NotConnected.into()),
            Wire::Datagrams(listener) => {
                match rustix::net::sendto(&listener.socket, &message, SendFlags::DONTWAIT, &self.0.remote) {
                    Ok(_) | Err(rustix::io::Errno::AGAIN | rustix::io::Errno::NOBUFS) => Ok(()),
                    Err(cause) => Err(cause.into()),
                }
            }
        }
    }

    pub(super) fn is_held_elsewhere(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    pub(super) fn downgrade(&self) -> WeakFlow {
        WeakFlow(Arc::downgrade(&self.0))
    }
}

impl WeakFlow {
    pub fn upgrade(&self) -> Option<Flow> {
        self.0.upgrade().map(Flow).filter(Flow::is_open)
    }
}

fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}
