//! The PROXY protocol, versions 1 and 2, in which a TCP balancer says whose connection it brings.
//!
//! The ppp crate parses the header. Here it is only cut from the stream, and no byte more.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::bounds::throttle::Throttle;

const LONGEST_V1: usize = 107;
/// Up to and including the length of the rest.
const FIXED_V2: usize = 16;
/// The version and command of a balancer's own connection. All that follows them is to be ignored.
const LOCAL_V2: u8 = 0x20;

/// The client's address, or the balancer's if the connection is its own. Without a header there is neither.
pub async fn client(stream: &mut TcpStream, balancer: SocketAddr, patience: Duration) -> Option<SocketAddr> {
    static THROTTLE: Throttle = Throttle::new(5);
    match tokio::time::timeout(patience, source(stream)).await.ok()? {
        Ok(source) => {
            Some(source.map_or(balancer, |client| (client.ip().to_canonical(), client.port()).into()))
        }
        Err(error) => {
            if error.kind() == io::ErrorKind::InvalidData && THROTTLE.allows(balancer.ip()) {
                tracing::warn!(%balancer, "closed a connection from proxy_from that has no valid PROXY header");
            }
            None
        }
    }
}

async fn source(stream: &mut TcpStream) -> io::Result<Option<SocketAddr>> {
    let mut header = vec![0; v1::PROTOCOL_PREFIX.len()];
    stream.read_exact(&mut header).await?;
    if header == v1::PROTOCOL_PREFIX.as_bytes() {
        finish_line(stream, &mut header).await?;
        return Ok(match v1::Header::try_from(header.as_slice()).map_err(invalid)?.addresses {
            v1::Addresses::Tcp4(ends) => Some((ends.source_address, ends.source_port).into()),
            v1::Addresses::Tcp6(ends) => Some((ends.source_address, ends.source_port).into()),
            v1::Addresses::Unknown => None,
        });
    }
    if !v2::PROTOCOL_PREFIX.starts_with(&header) {
        return Err(invalid(()));
    }
    extend_to(stream, &mut header, FIXED_V2).await?;
    let rest = header.last_chunk().map_or(0, |length| u16::from_be_bytes(*length));
    extend_to(stream, &mut header, FIXED_V2 + usize::from(rest)).await?;
    if header.strip_prefix(v2::PROTOCOL_PREFIX).and_then(<[u8]>::first) == Some(&LOCAL_V2) {
        return Ok(None);
    }
    Ok(match v2::Header::try_from(header.as_slice()).map_err(invalid)?.addresses {
        v2::Addresses::IPv4(ends) => Some((ends.source_address, ends.source_port).into()),
        v2::Addresses::IPv6(ends) => Some((ends.source_address, ends.source_port).into()),
        v2::Addresses::Unspecified | v2::Addresses::Unix(_) => None,
    })
}

async fn finish_line(stream: &mut TcpStream, line: &mut Vec<u8>) -> io::Result<()> {
    while !line.ends_with(b"\n") {
        let mut waiting =
            vec![0; LONGEST_V1.checked_sub(line.len()).filter(|room| *room > 0).ok_or_else(|| invalid(()))?];
        let arrived = stream.peek(&mut waiting).await?;
        let length = memchr::memchr(b'\n', &waiting).map_or(arrived.max(1), |end| end + 1);
        extend_to(stream, line, line.len() + length).await?;
    }
    Ok(())
}

async fn extend_to(stream: &mut TcpStream, bytes: &mut Vec<u8>, length: usize) -> io::Result<()> {
    let start = bytes.len();
    bytes.resize(length, 0);
    stream.read_exact(bytes.split_at_mut(start).1).await.map(drop)
}

fn invalid<E>(_: E) -> io::Error {
    io::ErrorKind::InvalidData.into()
}
