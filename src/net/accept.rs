//! Listening sockets that outlive any error, and the limits on how many connections they hold.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use rustix::net::{AddressFamily, SocketType};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, UdpSocket};

use crate::net::socket::Socket;

/// How long a closing connection reads on.
pub const LINGER: Duration = Duration::from_secs(2);
const BACKLOG: u32 = 4096;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

/// `others` are the addresses of this process's listeners over the same protocol.
pub fn bind(address: SocketAddr, others: &[SocketAddr]) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    leave_ipv4_to(others, &socket, address)?;
    socket.bind(address).and_then(|()| socket.listen(BACKLOG)).map_err(|error| cannot_listen(address, &error))
}

pub fn bind_udp(address: SocketAddr, others: &[SocketAddr]) -> io::Result<UdpSocket> {
    let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let socket = std::net::UdpSocket::from(rustix::net::socket(family, SocketType::DGRAM, None)?);
    socket.set_nonblocking(true)?;
    leave_ipv4_to(others, &socket, address)?;
    rustix::net::bind(&socket, &address).map_err(|error| cannot_listen(address, &error.into()))?;
    UdpSocket::from_std(socket)
}

/// `[::]` usually takes IPv4 too, and could then not share its port with an IPv4 listener.
fn leave_ipv4_to(others: &[SocketAddr], socket: impl AsFd, address: SocketAddr) -> io::Result<()> {
    if address.is_ipv6() && others.iter().any(|other| other.is_ipv4() && other.port() == address.port()) {
        rustix::net::sockopt::set_ipv6_v6only(socket, true)?;
    }
    Ok(())
}

fn cannot_listen(address: SocketAddr, error: &io::Error) -> io::Error {
    let hint = if error.kind() == io::ErrorKind::AddrInUse { "; another program has this port" } else { "" };
    io::Error::new(error.kind(), format!("cannot listen on {address}: {error}{hint}"))
}

/// The next connection. Running out of file descriptors only delays it.
pub async fn next(listener: &TcpListener) -> (Socket, SocketAddr) {
    let mut is_reported = false;
    loop {
        match listener.accept().await {
            Ok((stream, address)) => {
                // A failure shows again at the first read.
                let _ = stream.set_nodelay(true);
                return (Socket(stream), SocketAddr::new(address.ip().to_canonical(), address.port()));
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(cause) => {
                if !std::mem::replace(&mut is_reported, true) {
                    tracing::warn!(%cause, "cannot accept connections for now");
                }
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}

/// Closes a connection gently. Closing with unread bytes resets it, and the client would lose the
/// response that explains why.
pub async fn linger(stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) {
    let closing = async {
        stream.shutdown().await?;
        let mut discarded = vec![0; 16 << 10];
        while stream.read(&mut discarded).await? > 0 {}
        io::Result::Ok(())
    };
    let _ = tokio::time::timeout(LINGER, closing).await;
}

/// The open connections, in all and by address.
#[derive(Debug, Clone, Default)]
pub struct OpenConnections(Arc<Mutex<Counts>>);

#[derive(Debug, Default)]
struct Counts {
    total: usize,
    by_address: HashMap<IpAddr, usize>,
}

/// One connection's place in the open.
#[derive(Debug)]
pub struct Permit(OpenConnections, IpAddr);

impl OpenConnections {
    pub fn admit(&self, address: IpAddr, (most, most_of_address): (usize, usize)) -> Option<Permit> {
        let mut counts = self.0.lock();
        if counts.total >= most
            || counts.by_address.get(&address).is_some_and(|count| *count >= most_of_address)
        {
            return None;
        }
        counts.total += 1;
        *counts.by_address.entry(address).or_default() += 1;
        Some(Permit(self.clone(), address))
    }

    pub fn total(&self) -> usize {
        self.0.lock().total
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut counts = self.0.0.lock();
        counts.total -= 1;
        let remaining = counts.by_address.remove(&self.1).unwrap_or(1) - 1;
        if remaining > 0 {
            counts.by_address.insert(self.1, remaining);
        }
    }
}
