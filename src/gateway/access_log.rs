//! The access log: one line a request.

use serde_json::json;

use super::exchange::Exchange;
use crate::journal;

/// The status that nginx made customary for a client that hung up.
const CLIENT_GONE: u16 = 499;

pub fn record(exchange: &Exchange) {
    let Some(sink) = &exchange.snapshot.logs.access else { return };
    let findings = &exchange.findings;
    let (sender, ending) = (findings.sender.as_ref(), findings.ending.as_ref());
    let line = exchange.snapshot.startup.log_format.line([
        ("request_id", json!(exchange.id.to_str().ok())),
        ("client", json!(exchange.caller.as_ref().map(|caller| caller.address().to_string()))),
        ("sender", json!(sender.map(|sender| sender.identity.as_str()))),
        ("peer", json!(sender.and_then(|sender| sender.via.as_ref()).map(|peer| &*peer.name))),
        ("method", json!(exchange.method.as_str())),
        // Without the query, where a client might have put its token.
        ("path", json!(exchange.target.path())),
        ("group", json!(findings.group)),
        ("destination", json!(findings.target().label())),
        ("partner", json!(findings.partner())),
        ("status", json!(ending.map_or(CLIENT_GONE, |ending| ending.status.as_u16()))),
        ("refusal", json!(ending.and_then(|ending| ending.refusal))),
        ("duration_ms", json!((exchange.started.elapsed().as_secs_f64() * 1e6).round() / 1e3)),
    ]);
    journal::ACCESS.append(sink, line.as_bytes());
}
