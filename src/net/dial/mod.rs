//! Reaching a host by its name, when its name server or some of its addresses do not answer.

mod names;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::net::TcpStream;

pub use names::resolve;

use crate::net::socket::Socket;

/// The head start of one address over the next (RFC 8305 section 5).
pub const STAGGER: Duration = Duration::from_millis(250);

/// A connection to whichever address of a host takes it first.
pub async fn host(host: &str, port: u16) -> io::Result<Socket> {
    let addresses = resolve(host, port).await?;
    race(STAGGER, addresses.into_iter().map(address)).await.map_err(first_of)
}

pub async fn address(address: SocketAddr) -> io::Result<Socket> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(Socket(stream))
}

/// The first of some attempts to succeed, or else every error in the order in which they came. Each
/// begins when the one before it fails or has had its `head_start`.
pub async fn race<T, E>(
    head_start: Duration,
    attempts: impl IntoIterator<Item = impl Future<Output = Result<T, E>>>,
) -> Result<T, Vec<E>> {
    let (mut waiting, mut running, mut errors) = (attempts.into_iter(), FuturesUnordered::new(), Vec::new());
    loop {
        running.extend(waiting.next());
        match tokio::time::timeout(head_start, running.next()).await {
            Ok(Some(Ok(won))) => return Ok(won),
            Ok(Some(Err(error))) => errors.push(error),
            Ok(None) => return Err(errors),
            Err(_) => {}
        }
    }
}

fn first_of(errors: Vec<io::Error>) -> io::Error {
    errors.into_iter().next().unwrap_or_else(|| io::ErrorKind::AddrNotAvailable.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_race_passes_over_attempts_that_fail_or_never_end() {
        let attempt = async |outcome: Option<Result<u8, u8>>| match outcome {
            Some(outcome) => outcome,
            None => std::future::pending().await,
        };
        let head_start = Duration::from_millis(1);
        assert_eq!(
            race(head_start, [None, Some(Err(1)), Some(Ok(2)), Some(Ok(3))].map(attempt)).await,
            Ok(2)
        );
        assert_eq!(race(head_start, [Some(Err(1)), Some(Err(2))].map(attempt)).await, Err(vec![1, 2]));
    }
}
