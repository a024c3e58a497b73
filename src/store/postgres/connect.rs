//! Finding the primary among the hosts. A standby is never used, as it may lack acknowledged writes.

use std::future::poll_fn;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use deadpool_postgres::ClientWrapper;
use tokio::time::timeout;
use tokio_postgres::config::SslMode;
use tokio_postgres::{AsyncMessage, CancelToken, Config};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::task::AbortOnDropHandle;

use super::{DEADLINE, too_slow, unavailable};
use crate::net::dial;
use crate::store::StoreError;
use crate::tls::{self, Authority, Credentials};

/// How long a host is tried alone.
const HEAD_START: Duration = Duration::from_millis(500);
/// A statement that we have given up on must not wait for a lock and commit much later. A server
/// that is set to acknowledge before it syncs is overruled; stricter settings stay.
/// Plans are kept, so one made for a small table must suit it when it has grown. The few statements that have
/// no index then look costly, and must not be compiled for that.
const SESSION: &str = "
    SET enable_seqscan = off;
    SET jit = off;
    SET lock_timeout = '3s';
    SET idle_in_transaction_session_timeout = '1min';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";
const ROLE: &str = "SELECT pg_is_in_recovery(), current_setting('transaction_read_only') = 'on'";

/// Its `Debug` leaves the password out.
#[derive(Debug, Clone, PartialEq)]
pub struct PostgresSettings {
    pub hosts: Vec<Host>,
    /// Everything but the hosts.
    pub config: Config,
    pub authority: Option<Authority>,
    pub credentials: Option<Credentials>,
    pub connections: usize,
    pub stale_for: Option<Duration>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Host {
    /// With an `address`, the name is only for its certificate.
    Tcp {
        name: String,
        address: Option<IpAddr>,
        port: u16,
    },
    Socket {
        folder: PathBuf,
        port: u16,
    },
}

#[derive(Clone)]
pub struct Connector {
    hosts: Vec<Host>,
    config: Config,
    tls: MakeRustlsConnect,
}

impl Connector {
    pub fn new(settings: &PostgresSettings) -> Result<Self, StoreError> {
        let tls = tls::client_config(settings.authority.as_ref(), settings.credentials.as_ref())
            .map_err(unavailable)?;
        Ok(Self {
            hosts: settings.hosts.clone(),
            config: settings.config.clone(),
            tls: MakeRustlsConnect::new(tls),
        })
    }

    pub async fn connect(&self) -> Result<ClientWrapper, StoreError> {
        let head_start = HEAD_START.min(DEADLINE / 2 / u32::try_from(self.hosts.len().max(1)).unwrap_or(1));
        let attempts: Vec<_> = self.hosts.iter().map(|host| self.connect_to(host)).collect();
        dial::race(head_start, attempts).await.map_err(|errors| {
            // The settings are at fault only if no host could yet turn out to be the primary.
            let is_hopeless = errors.iter().all(|error| matches!(error, StoreError::Unusable(_)));
            let mut causes: Vec<_> = errors.iter().map(ToString::to_string).collect();
            causes.dedup();
            if is_hopeless {
                StoreError::Unusable(causes.join("; "))
            } else {
                StoreError::Unavailable(causes.join("; "))
            }
        })
    }

    /// Ends the statement that a connection is running, which may outlive the connection.
    pub fn cancel(&self, token: CancelToken) {
        let tls = self.tls.clone();
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(timeout(DEADLINE, async move { token.cancel_query(tls).await }));
        }
    }

    async fn connect_to(&self, host: &Host) -> Result<ClientWrapper, StoreError> {
        let connecting = async {
            let (mut config, name, addresses) = match host {
                Host::Socket { folder, port } => {
                    let mut config = self.config.clone();
                    config.host_path(folder).port(*port).ssl_mode(SslMode::Disable);
                    return self.open(config).await;
                }
                Host::Tcp { name, address: Some(address), port } => {
                    (self.config.clone(), name, vec![(*address, *port).into()])
                }
                Host::Tcp { name, address: None, port } => {
                    (self.config.clone(), name, dial::resolve(name, *port).await.map_err(unavailable)?)
                }
            };
            config.host(name);
            let at = |address: SocketAddr| {
                self.open(config.clone().hostaddr(address.ip()).port(address.port()).clone())
            };
            let attempts: Vec<_> = addresses.into_iter().map(at).collect();
            dial::race(HEAD_START, attempts).await.map_err(|errors| {
                errors
                    .into_iter()
                    .min_by_key(|error| !matches!(error, StoreError::Unusable(_)))
                    .unwrap_or_else(too_slow)
            })
        };
        timeout(DEADLINE, connecting).await.map_err(|_| too_slow())?
    }

    async fn open(&self, config: Config) -> Result<ClientWrapper, StoreError> {
        let (client, mut connection) = config.connect(self.tls.clone()).await?;
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            // A commit whose wait for a standby is cancelled succeeds, after this warning. It must fail instead.
            let is_fatal = |message: &AsyncMessage| matches!(message, AsyncMessage::Notice(notice) if notice.routine() == Some("SyncRepWaitForLSN"));
            while poll_fn(|context| connection.poll_message(context))
                .await
                .is_some_and(|message| message.is_ok_and(|message| !is_fatal(&message)))
            {}
        }));
        let (role, ()) = tokio::try_join!(client.query_typed_one(ROLE, &[]), client.batch_execute(SESSION))?;
        // One of several that takes no writes is a former primary.
        if role.try_get(0)? || (role.try_get(1)? && self.hosts.len() > 1) {
            return Err(unavailable("the server is a standby or read-only, and only a primary is used"));
        }
        Ok(ClientWrapper::new(client, task.detach()))
    }
}

impl Manager for Connector {
    type Type = ClientWrapper;
    type Error = StoreError;

    async fn create(&self) -> Result<ClientWrapper, StoreError> {
        self.connect().await
    }

    async fn recycle(&self, client: &mut ClientWrapper, _: &Metrics) -> RecycleResult<StoreError> {
        if client.is_closed() { Err(RecycleError::message("it is closed")) } else { Ok(()) }
    }
}
