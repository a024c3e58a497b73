//! The access log: one line a request, written off the request threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::json;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::exchange::Exchange;
use crate::journal::Sink;

/// When a disk is this many lines behind, lines are dropped rather than requests delayed.
const BACKLOG: usize = 16 * 1024;
/// The status that nginx made customary for a client that hung up.
const CLIENT_GONE: u16 = 499;

pub struct AccessLog {
    queue: mpsc::Sender<(Sink, String)>,
    dropped: Arc<AtomicU64>,
}

impl AccessLog {
    pub fn start(tasks: &TaskTracker, stop: CancellationToken) -> Self {
        let (queue, mut lines) = mpsc::channel::<(Sink, String)>(BACKLOG);
        let log = Self { queue, dropped: Arc::default() };
        let dropped = log.dropped.clone();
        tasks.spawn(async move {
            let mut batch = Vec::new();
            loop {
                tokio::select! {
                    received = lines.recv_many(&mut batch, BACKLOG) => if received == 0 { return },
                    () = stop.cancelled(), if !lines.is_closed() => lines.close(),
                }
                for run in batch.chunk_by(|a, b| a.0 == b.0) {
                    if let Some((sink, _)) = run.first() {
                        sink.append(run.iter().map(|(_, line)| line.as_str()).collect()).await;
                    }
                }
                batch.clear();
                if let count @ 1.. = dropped.swap(0, Ordering::Relaxed) {
                    tracing::warn!(count, "the access log fell behind and lost lines");
                }
            }
        });
        log
    }

    pub fn record(&self, exchange: &Exchange) {
        let Some(sink) = &exchange.snapshot.logs.access else { return };
        let (sender, ending) = (exchange.sender.as_ref(), exchange.ending.as_ref());
        let group = exchange.resource.group_id().or_else(|| ending?.group.as_ref());
        let line = exchange.snapshot.startup.log_format.line([
            ("request_id", json!(exchange.id.to_str().ok())),
            ("client", json!(exchange.caller.as_ref().map(|caller| caller.address().to_string()))),
            ("sender", json!(sender.map(|sender| sender.identity.as_str()))),
            ("peer", json!(sender.and_then(|sender| sender.via.as_ref()).map(|peer| &*peer.name))),
            ("method", json!(exchange.head.method.as_str())),
            // Without the query, where a client might have put its token.
            ("path", json!(exchange.head.uri.path())),
            ("group", json!(group)),
            ("destination", json!(exchange.destination.label())),
            ("partner", json!(exchange.destination.partner().map(|partner| &*partner.name))),
            ("status", json!(ending.map_or(CLIENT_GONE, |ending| ending.status.as_u16()))),
            ("refusal", json!(ending.and_then(|ending| ending.refusal))),
            ("duration_ms", json!((exchange.started.elapsed().as_secs_f64() * 1e6).round() / 1e3)),
        ]);
        if self.queue.try_send((sink.clone(), line)).is_err() {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }
}
