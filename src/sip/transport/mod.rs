//! SIP's sockets and transactions (RFC 3261 sections 17 and 18). They know nothing of what a method is for.
//!
//! A request comes in as an [`Incoming`], which takes one answer. One goes out by [`Transport::send`].

mod client;
mod connect;
mod flow;
mod invite;
mod server;
mod stream;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

pub use client::{Answer, Outgoing, SendError, TIMER_F};
pub use connect::{FlowUse, NextHop};
pub use flow::Flow;
pub use server::Incoming;

use super::message::framing::{self, Frame};
use crate::config::Live;
use crate::hop::{SipListener, SipTransport};
use crate::net::accept::{self, OpenConnections};
use flow::UdpListener;

/// Room for a burst of notifications, and for their answers. The system may grant less.
const SOCKET_BUFFER: usize = 4 << 20;
const TIDYING: Duration = Duration::from_secs(2);

pub struct Transport {
    live: Arc<Live>,
    requests: mpsc::Sender<Incoming>,
    listeners: Vec<SipListener>,
    udp: Vec<Arc<UdpListener>>,
    served: server::Transactions,
    invitations: invite::Invitations,
    awaited: client::Transactions,
    servers: connect::Servers,
    open: OpenConnections,
    stop: CancellationToken,
}

impl Transport {
    /// Listens, and hands each new request to `requests`.
    pub fn start(
        live: Arc<Live>,
        requests: mpsc::Sender<Incoming>,
        stop: CancellationToken,
    ) -> io::Result<Arc<Self>> {
        let (mut listeners, mut datagrams, mut streams) = (Vec::new(), Vec::new(), Vec::new());
        let startup = live.snapshot().startup.clone();
        // IPv4 first, so that it is sent from a socket of its own wherever there is one.
        let mut wanted = startup.sip.listeners.clone();
        wanted.sort_by_key(|listener| listener.address.is_ipv6());
        for SipListener { transport, mut address } in wanted {
            if transport == SipTransport::Udp {
                let socket = Arc::new(accept::bind_udp(address, &startup.addresses(true))?);
                let _ = rustix::net::sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER);
                let _ = rustix::net::sockopt::set_socket_send_buffer_size(&socket, SOCKET_BUFFER);
                address = socket.local_addr()?;
                datagrams.push(Arc::new(UdpListener { socket, address }));
            } else {
                let socket = accept::bind(address, &startup.addresses(false))?;
                address = socket.local_addr()?;
                streams.push((socket, transport));
            }
            tracing::info!(%address, transport = transport.name(), "listening for SIP");
            listeners.push(SipListener { transport, address });
        }

        let this = Arc::new(Self {
            live,
            requests,
            listeners,
            udp: datagrams,
            served: server::Transactions::default(),
            invitations: invite::Invitations::default(),
            awaited: client::Transactions::default(),
            servers: connect::Servers::default(),
            open: OpenConnections::default(),
            stop,
        });
        this.spawn(this.clone().tidy());
        for listener in &this.udp {
            this.spawn(this.clone().read_datagrams(listener.clone()));
        }
        for (socket, transport) in streams {
            this.spawn(this.clone().accept_streams(socket, transport));
        }
        Ok(this)
    }

    /// Runs `work` until the SIP side stops.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(work));
    }

    pub fn listeners(&self) -> &[SipListener] {
        &self.listeners
    }

    /// Our address for `Contact`, as the far end of `flow` can reach it.
    pub fn contact(&self, flow: &Flow, is_sips: bool) -> String {
        match flow.transport() {
            SipTransport::Tls if is_sips => format!("<sips:{}>", self.sent_by(flow)),
            transport => format!("<sip:{};transport={}>", self.sent_by(flow), transport.name()),
        }
    }

    fn sent_by(&self, flow: &Flow) -> String {
        flow.sent_by(self.live.snapshot().sip.as_ref().and_then(|sip| sip.advertise.as_deref()))
    }

    async fn tidy(self: Arc<Self>) {
        loop {
            tokio::time::sleep(TIDYING).await;
            self.served.forget_old_answers();
        }
    }

    async fn read_datagrams(self: Arc<Self>, listener: Arc<UdpListener>) {
        let mut buffer = vec![0; 1 << 16];
        loop {
            // An error is about an earlier datagram that found nobody, and not about the socket.
            let Ok((length, remote)) = listener.socket.recv_from(&mut buffer).await else { continue };
            let max_bytes = self.live.snapshot().limits.sip_message_bytes;
            if let Some(frame) = buffer.get(..length).and_then(|bytes| framing::datagram(bytes, max_bytes)) {
                self.receive(frame, &Flow::datagram(listener.clone(), remote));
            }
        }
    }

    fn receive(self: &Arc<Self>, frame: Frame, flow: &Flow) {
        match frame {
            Frame::Request(request) => self.serve(request, flow),
            Frame::Response(response) => self.awaited.deliver(response),
            Frame::Unacceptable(request, reply) => drop(server::respond(&request, flow, reply)),
            Frame::Ping => drop(flow.send(bytes::Bytes::from_static(b"\r\n"))),
        }
    }
}
