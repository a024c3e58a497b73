//! The addresses of hosts, from the system's resolver, so that `/etc/hosts` and its like all count.
//!
//! A host has one lookup at a time, on a thread of its own, so a name server that hangs holds up
//! nobody who does not need it. The last good addresses stay in use while it does, or while it fails.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use quick_cache::sync::Cache;
use tokio::sync::watch;

use crate::bounds::quota::Quota;

/// How long an answer, good or bad, is used before the host is looked up again.
const FRESH: Duration = Duration::from_secs(1);
/// How long a lookup is waited for when there are older addresses.
const PATIENCE: Duration = Duration::from_millis(200);
/// SIP lets a client name hosts, so neither may grow without bound.
const HOSTS: usize = 16 << 10;
const LOOKUPS: usize = 512;

type Lookup = fn(&str) -> io::Result<Vec<SocketAddr>>;

struct Names {
    lookup: Lookup,
    hosts: Cache<String, watch::Sender<Known>>,
    lookups: Quota,
}

#[derive(Default)]
struct Known {
    addresses: Vec<SocketAddr>,
    error: String,
    answered: Option<Instant>,
    /// When the lookup that is under way began.
    asked: Option<Instant>,
}

/// At least one address, with the two families taking turns.
pub async fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    static NAMES: LazyLock<Names> =
        LazyLock::new(|| Names::new(|host| Ok((host, 0).to_socket_addrs()?.collect())));
    let mut addresses = match host.parse::<IpAddr>() {
        Ok(address) => vec![(address, 0).into()],
        Err(_) => NAMES.resolve(host).await?,
    };
    for address in &mut addresses {
        address.set_port(port);
    }
    Ok(addresses)
}

impl Names {
    fn new(lookup: Lookup) -> Self {
        Self { lookup, hosts: Cache::new(HOSTS), lookups: Quota::default() }
    }

    async fn resolve(&self, host: &str) -> io::Result<Vec<SocketAddr>> {
        let known = self.hosts.get_or_insert_with(host, || io::Result::Ok(watch::Sender::default()))?;
        let mut patience = Duration::MAX;
        known.send_if_modified(|state| {
            if state.asked.is_none() && state.answered.is_none_or(|answered| answered.elapsed() > FRESH) {
                match self.look_up(host, known.clone()) {
                    Ok(()) => state.asked = Some(Instant::now()),
                    Err(error) => state.error = error.to_string(),
                }
            }
            if let Some(asked) = state.asked.filter(|_| !state.addresses.is_empty()) {
                patience = PATIENCE.saturating_sub(asked.elapsed());
            }
            false
        });
        let _ =
            tokio::time::timeout(patience, known.subscribe().wait_for(|state| state.asked.is_none())).await;
        let state = known.borrow();
        if state.addresses.is_empty() {
            return Err(io::Error::other(format!("the name {host} has no address: {}", state.error)));
        }
        Ok(state.addresses.clone())
    }

    fn look_up(&self, host: &str, known: watch::Sender<Known>) -> io::Result<()> {
        let place = self.lookups.take(1, LOOKUPS).ok_or_else(|| io::Error::other("too many lookups hang"))?;
        let (host, lookup): (Arc<str>, _) = (host.into(), self.lookup);
        let looking = move || {
            let (_place, found) = (place, lookup(&host));
            known.send_modify(|state| {
                (state.asked, state.answered) = (None, Some(Instant::now()));
                match found {
                    Ok(addresses) => state.addresses = in_turns(addresses),
                    Err(error) => state.error = error.to_string(),
                }
            });
        };
        std::thread::Builder::new().name("lookup".into()).spawn(looking).map(drop)
    }
}

/// The system's order, but with IPv6 and IPv4 taking turns (RFC 8305 section 4).
fn in_turns(mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let mut counts = (0, 0);
    addresses.sort_by_cached_key(|address| {
        let count = if address.is_ipv4() { &mut counts.0 } else { &mut counts.1 };
        *count += 1;
        *count
    });
    addresses
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

    use super::*;

    #[tokio::test]
    async fn a_host_has_one_lookup_and_keeps_its_last_addresses_while_that_hangs_or_fails() {
        static ASKED: AtomicU8 = AtomicU8::new(0);
        static GATE: Barrier = Barrier::new(2);
        let names = Names::new(|_| match ASKED.fetch_add(1, SeqCst) {
            1 => {
                GATE.wait();
                Err(io::Error::other("no answer"))
            }
            number => Ok(vec![([192, 0, 2, number], 0).into()]),
        });
        let last_byte = async || names.resolve("gms").await.unwrap().remove(0).ip().to_string().pop();
        assert_eq!(futures_util::future::join_all([last_byte(), last_byte()]).await, [Some('0'); 2]);
        tokio::time::sleep(FRESH).await;
        assert_eq!(futures_util::future::join_all((0..600).map(|_| last_byte())).await, [Some('0'); 600]);
        GATE.wait();
        assert_eq!(ASKED.load(SeqCst), 2);
        while last_byte().await == Some('0') {
            tokio::time::sleep(PATIENCE).await;
        }
        assert_eq!(last_byte().await, Some('2'));
    }
}
