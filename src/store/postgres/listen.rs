//! Hearing of other nodes' changes.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tokio_postgres::{AsyncMessage, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::DEADLINE;
use super::schema::CHANNEL;
use crate::store::Event;
use crate::store::cache::Cache;

const RECONNECT: Duration = Duration::from_millis(500);
/// A connection that only listens would never notice that its server has vanished.
const HEARTBEAT: Duration = Duration::from_secs(5);

pub async fn follow(config: Config, tls: MakeRustlsConnect, cache: Arc<Cache>) {
    loop {
        listen(&config, tls.clone(), &cache).await;
        sleep(RECONNECT).await;
    }
}

/// Returns when the connection is lost.
async fn listen(config: &Config, tls: MakeRustlsConnect, cache: &Cache) {
    let Ok(Ok((client, mut connection))) = timeout(DEADLINE, config.connect(tls)).await else { return };
    let receiving = async {
        while let Some(Ok(message)) = poll_fn(|context| connection.poll_message(context)).await {
            if let AsyncMessage::Notification(notification) = message {
                let event = match notification.payload().strip_prefix('-') {
                    Some(removed) => removed.parse().map(Event::Removed),
                    None => notification.payload().parse().map(Event::Changed),
                };
                cache.announce(event.unwrap_or(Event::Unknown));
            }
        }
    };
    let succeeds = async |sql: &str| matches!(timeout(DEADLINE, client.batch_execute(sql)).await, Ok(Ok(())));
    let asking = async {
        if succeeds(&format!("LISTEN {CHANNEL}")).await {
            // What was announced while nobody listened is gone, so everything is looked at again.
            cache.announce(Event::Unknown);
            while succeeds("").await {
                sleep(HEARTBEAT).await;
            }
        }
    };
    tokio::select! {
        () = receiving => {}
        () = asking => {}
    }
}
