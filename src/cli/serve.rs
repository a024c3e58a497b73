//! `serve`, and the signals that steer a running process.

use std::path::Path;

use anyhow::Result;
use rustix::process::{Resource, Rlimit, Signal as Number, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::node::Gateway;
use crate::server::Server;

pub async fn run(path: &Path) -> Result<()> {
    let (snapshot, sources) = super::load_for_serving(path)?;
    super::start_logging(snapshot.startup.log_format, snapshot.startup.log_level);
    let process = Process::prepare()?;
    let server = Server::start(Gateway::start(path, snapshot, sources).await?, None)?;
    process.serve(vec![server]).await;
    Ok(())
}

pub struct Process {
    hang_up: Signal,
    interrupt: Signal,
    terminate: Signal,
}

impl Process {
    /// Takes over signals and lifts the limit on open files. Call it before anything listens.
    pub fn prepare() -> Result<Self> {
        let limit = getrlimit(Resource::Nofile);
        // Where that is not allowed, the limit stays, and the accept loop copes with reaching it.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
        // With a handler, reaching the limit on file size fails a write instead of ending the process.
        drop(signal(SignalKind::from_raw(Number::XFSZ.as_raw()))?);
        Ok(Self {
            hang_up: signal(SignalKind::hangup())?,
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
        })
    }

    /// Serves until told to stop, then drains. A second Ctrl-C cuts the drain short.
    pub async fn serve(mut self, servers: Vec<Server>) {
        tracing::info!(version = env!("CARGO_PKG_VERSION"), "ready");
        loop {
            tokio::select! {
                _ = self.hang_up.recv() => servers.iter().for_each(|server| server.gateway().reloader().demand()),
                _ = self.interrupt.recv() => break,
                _ = self.terminate.recv() => break,
            }
        }
        tokio::select! {
            _ = futures_util::future::join_all(servers.into_iter().map(Server::drain)) => tracing::info!("stopped"),
            _ = self.interrupt.recv() => {}
        }
    }
}
