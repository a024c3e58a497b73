//! One HTTP/1.1 connection, used directly by whichever task is making a call.
//!
//! hyper's client streams bodies through a task and channels of its own. We send and take whole
//! messages, and doing that in place is what makes forwarding cheaper than in nginx or HAProxy.

use std::io;
use std::pin::Pin;
use std::task::{Context, Waker};

use bytes::Bytes;
use http::{Method, Response};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpStream, ToSocketAddrs};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use super::response::Decoder;
use super::{Call, Cause, Failure};
use crate::clock::Timestamp;
use crate::socket::Socket;
use crate::xcap::XcapRoot;

/// A body up to this size goes in one write with its head.
const JOINED_BODY: usize = 12 << 10;

pub struct Connection(Box<Either<TlsStream<Socket>, BufReader<Socket>>>);

pub async fn dial(address: impl ToSocketAddrs) -> io::Result<Socket> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(Socket(stream))
}

pub async fn secure(stream: Socket, host: &str, tls: &TlsConnector) -> io::Result<TlsStream<Socket>> {
    tls.connect(ServerName::try_from(host.to_owned()).map_err(io::Error::other)?, stream).await
}

impl Connection {
    /// Connects, and tells when the server's certificate expires.
    pub async fn open(
        root: &XcapRoot,
        tls: Option<&TlsConnector>,
    ) -> Result<(Self, Option<Timestamp>), Cause> {
        let stream = dial((root.host(), root.port())).await.map_err(Cause::Connect)?;
        let Some(tls) = tls.filter(|_| root.is_https()) else {
            return Ok((Self(Box::new(Either::Right(BufReader::new(stream)))), None));
        };
        let stream = secure(stream, root.host(), tls).await.map_err(Cause::Tls)?;
        let expiry =
            stream.get_ref().1.peer_certificates().and_then(<[_]>::first).and_then(crate::tls::expiry);
        Ok((Self(Box::new(Either::Left(stream))), expiry))
    }

    /// Whether it is silent, as far as is known without waiting. At rest, anything to read is its
    /// end, or bytes that must not be taken for the next response.
    pub fn is_usable(&mut self) -> bool {
        Pin::new(&mut *self.0).poll_fill_buf(&mut Context::from_waker(Waker::noop())).is_pending()
    }

    /// Makes a call, and gives the connection back if it can take another.
    pub async fn exchange(
        mut self,
        root: &XcapRoot,
        call: &Call<'_>,
        max_bytes: usize,
    ) -> Result<(Response<Bytes>, Option<Self>), Failure> {
        let (message, rest) = encode(root, call).ok_or_else(|| Cause::BadTarget.unsent())?;
        // A server may answer and hang up before it has read a body, so its answer is read anyway.
        let is_written = self.write(message, rest).await.is_ok();
        let mut decoder = Decoder::new(call.method == Method::HEAD, max_bytes);
        loop {
            let bytes = self.0.fill_buf().await.map_err(|error| Cause::Broken(error).sent())?;
            let (whole, length) = (decoder.take(bytes).map_err(Cause::sent)?, bytes.len());
            self.0.consume(length);
            if let Some((response, is_reusable)) = whole {
                return Ok((response, (is_written && is_reusable).then_some(self)));
            }
        }
    }

    async fn write(&mut self, message: Vec<u8>, rest: &[u8]) -> io::Result<()> {
        self.0.write_all(&message).await?;
        drop(message);
        self.0.write_all(rest).await?;
        self.0.flush().await
    }
}

/// The start of a request, and what of its body must follow. The call's headers have no `Host`
/// and no framing, and their types keep line breaks out.
fn encode<'c>(root: &XcapRoot, call: &'c Call<'_>) -> Option<(Vec<u8>, &'c [u8])> {
    if call.target.bytes().any(|byte| byte <= b' ') {
        return None;
    }
    let (joined, rest) = call.body.split_at(if call.body.len() <= JOINED_BODY { call.body.len() } else { 0 });
    let mut message = Vec::with_capacity(512 + joined.len());
    for part in [
        call.method.as_str(),
        " ",
        root.path(),
        "/",
        call.target,
        " HTTP/1.1\r\nhost: ",
        root.authority(),
        "\r\n",
    ] {
        message.extend_from_slice(part.as_bytes());
    }
    for (name, value) in &call.headers {
        for part in [name.as_ref(), b": ".as_slice(), value.as_bytes(), b"\r\n"] {
            message.extend_from_slice(part);
        }
    }
    if !call.body.is_empty() || matches!(call.method, Method::PUT | Method::POST) {
        message.extend_from_slice(format!("content-length: {}\r\n", call.body.len()).as_bytes());
    }
    message.extend_from_slice(b"\r\n");
    message.extend_from_slice(joined);
    Some((message, rest))
}
