//! The listeners: accepting connections, and letting them finish on shutdown.

mod activity;
mod connection;
mod cork;
mod proxy;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::OptionFuture;
use http::Request;
use hyper::body::Incoming;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use crate::admin::Admin;
use crate::bounds::quota::{Quota, Share};
use crate::config::{Limits, Listener, Live};
use crate::gateway::GatewayService;
use crate::net::accept::{self, OpenConnections};
use crate::net::socket::Socket;
use crate::node::Gateway;
use crate::sip::Sip;

/// How many connections over the limit are told so with a 503. Any more are just closed.
const TURNED_AWAY_AT_ONCE: usize = 64;

/// Sees every request as it arrives.
pub type Tap = Box<dyn Fn(&Request<Incoming>) + Send + Sync>;

/// A gateway that is listening.
pub struct Server {
    gateway: Gateway,
    state: Arc<ServerState>,
    sip: Option<Arc<Sip>>,
    admin: Arc<Admin>,
    /// The admin listener lasts to the end of the drain, so that it can tell of it.
    _admin_listener: Option<AbortOnDropHandle<()>>,
}

/// What all connections share.
struct ServerState {
    live: Arc<Live>,
    service: GatewayService,
    tap: Option<Tap>,
    open: OpenConnections,
    turned_away: Quota,
    /// Connections from a balancer that has yet to say whose they are.
    unannounced: Quota,
    draining: CancellationToken,
    connections: TaskTracker,
}

impl Server {
    pub fn start(gateway: Gateway, tap: Option<Tap>) -> io::Result<Self> {
        let live = gateway.shared().live.clone();
        let snapshot = live.snapshot();
        let all = snapshot.startup.addresses(false);
        let sockets = snapshot
            .startup
            .listeners
            .iter()
            .map(|listener| accept::bind(listener.address, &all))
            .collect::<io::Result<Vec<_>>>()?;
        let addresses = sockets.iter().map(TcpListener::local_addr).collect::<io::Result<Vec<_>>>()?;
        let admin_socket = snapshot.startup.admin.map(|address| accept::bind(address, &all)).transpose()?;
        let sip = Sip::start(live.clone(), gateway.shared().gms.clone())?;
        let state = Arc::new(ServerState {
            live,
            service: gateway.service(),
            tap,
            open: OpenConnections::default(),
            turned_away: Quota::default(),
            unannounced: Quota::default(),
            draining: CancellationToken::new(),
            connections: TaskTracker::new(),
        });
        for ((socket, address), listener) in
            sockets.into_iter().zip(&addresses).zip(&snapshot.startup.listeners)
        {
            tracing::info!(provider = snapshot.provider.name, %address, tls = listener.tls, "listening");
            state.connections.spawn(
                state
                    .draining
                    .clone()
                    .run_until_cancelled_owned(state.clone().listen(socket, listener.clone().into())),
            );
        }
        let admin = Admin::new(gateway.clone(), sip.clone(), state.open.clone());
        let admin_listener = admin_socket.map(|socket| {
            tracing::info!(
                address = socket.local_addr().ok().map(tracing::field::display),
                "the admin listener is up"
            );
            AbortOnDropHandle::new(tokio::spawn(admin.clone().listen(socket)))
        });
        Ok(Self { gateway, state, sip, admin, _admin_listener: admin_listener })
    }

    pub fn gateway(&self) -> &Gateway {
        &self.gateway
    }

    /// Fails readiness, stops accepting, lets requests finish, and gives up on the rest at the deadline.
    pub async fn drain(self) {
        let Limits { drain_delay, drain_timeout: deadline, .. } = self.state.live.snapshot().limits;
        self.admin.fail_readiness();
        tracing::info!(connections = self.state.open.total(), "draining");
        tokio::time::sleep(drain_delay).await;
        self.state.draining.cancel();
        self.state.connections.close();
        let finished = async {
            tokio::join!(
                self.state.connections.wait(),
                OptionFuture::from(self.sip.as_deref().map(Sip::shutdown))
            );
            self.gateway.shutdown().await;
        };
        if tokio::time::timeout(deadline, finished).await.is_err() {
            tracing::warn!(
                connections = self.state.open.total(),
                "limits.drain_timeout has passed; closing what is left"
            );
        }
    }
}

impl ServerState {
    async fn listen(self: Arc<Self>, socket: TcpListener, listener: Arc<Listener>) {
        loop {
            let (stream, address) = accept::next(&socket).await;
            let (state, listener) = (self.clone(), listener.clone());
            if !listener.proxy_from.iter().any(|range| range.contains(&address.ip())) {
                state.admit(listener, stream, address);
            } else if let Some(place) = self.unannounced.take(1, self.live.snapshot().limits.connections) {
                self.connections.spawn(state.admit_announced(listener, stream, address, place));
            }
        }
    }

    async fn admit_announced(
        self: Arc<Self>,
        listener: Arc<Listener>,
        mut stream: Socket,
        balancer: SocketAddr,
        _place: Share,
    ) {
        let patience = self.live.snapshot().limits.handshake_timeout;
        if let Some(client) = proxy::client(&mut stream.0, balancer, patience).await {
            self.admit(listener, stream, client);
        }
    }

    fn admit(self: Arc<Self>, listener: Arc<Listener>, stream: Socket, address: SocketAddr) {
        let permit = self.open.admit(address.ip(), self.live.snapshot().limits.most_connections());
        if let Some(place) = permit.map(Ok).or_else(|| self.turned_away.take(1, TURNED_AWAY_AT_ONCE).map(Err))
        {
            self.connections.clone().spawn(async move {
                connection::serve(self, &listener, stream, address, place.is_ok()).await;
                drop(place);
            });
        }
    }
}
