//! One HTTP/1.1 connection, used directly by whichever task is making a call.
//!
//! hyper's client streams bodies through a task and channels of its own. We send and take whole
//! messages, and doing that in place is what makes forwarding cheaper than in nginx or HAProxy.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use http::{Method, Response};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncBufRead, AsyncWrite, BufReader};
use tokio::time::Instant;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use super::response::{Decoder, Whole};
use super::{Call, Cause, Failure};
use crate::format::clock::Timestamp;
use crate::net::socket::Socket;
use crate::xcap::XcapRoot;
use crate::{net::dial, tls};

/// A body up to this size goes in one write with its head.
const JOINED_BODY: usize = 12 << 10;
/// For so many seconds a connection takes requests. The next one goes to the host's address of that moment.
const LIFE: std::ops::Range<u64> = 25..35;

type Stream = Either<TlsStream<Socket>, BufReader<Socket>>;

pub struct Connection(Box<Open>);

struct Open {
    stream: Stream,
    certificate_expiry: Option<Timestamp>,
    retires: Instant,
    is_reused: bool,
}

pub async fn secure(stream: Socket, host: &str, tls: &TlsConnector) -> io::Result<TlsStream<Socket>> {
    tls.connect(ServerName::try_from(host.to_owned()).map_err(io::Error::other)?, stream).await
}

impl Connection {
    /// Connects to whichever address of the root's host first gets through TCP and TLS.
    pub async fn open(root: &XcapRoot, tls: Option<&TlsConnector>) -> Result<Self, Cause> {
        let addresses = dial::resolve(root.host(), root.port()).await.map_err(Cause::Connect)?;
        let tls = tls.filter(|_| root.is_https());
        let attempts: Vec<_> =
            addresses.into_iter().map(|address| Self::open_at(address, root.host(), tls)).collect();
        dial::race(dial::STAGGER, attempts).await.map_err(|causes| {
            // The one that got furthest.
            causes
                .into_iter()
                .min_by_key(|cause| matches!(cause, Cause::Connect(_)))
                .unwrap_or(Cause::Timeout)
        })
    }

    async fn open_at(address: SocketAddr, host: &str, tls: Option<&TlsConnector>) -> Result<Self, Cause> {
        let socket = dial::address(address).await.map_err(Cause::Connect)?;
        let (stream, certificate_expiry) = match tls {
            Some(tls) => {
                let stream = secure(socket, host, tls).await.map_err(|error| Cause::of(error, Cause::Tls))?;
                let expiry =
                    stream.get_ref().1.peer_certificates().and_then(<[_]>::first).and_then(tls::expiry);
                (Either::Left(stream), expiry)
            }
            None => (Either::Right(BufReader::new(socket)), None),
        };
        let valid_for = certificate_expiry.map_or(Duration::MAX, |expiry| expiry.since(Timestamp::now()));
        let retires = Instant::now() + Duration::from_secs(fastrand::u64(LIFE)).min(valid_for);
        Ok(Self(Box::new(Open { stream, certificate_expiry, retires, is_reused: false })))
    }

    pub fn certificate_expiry(&self) -> Option<Timestamp> {
        self.0.certificate_expiry
    }

    /// When it is too old for another request.
    pub fn retires(&self) -> Instant {
        self.0.retires
    }

    /// Whether it is silent, as far as is known without waiting. At rest, anything to read is its
    /// end, or bytes that must not be taken for the next response.
    pub fn is_usable(&mut self) -> bool {
        Pin::new(&mut self.0.stream).poll_fill_buf(&mut Context::from_waker(Waker::noop())).is_pending()
    }

    /// Makes a call. It reads while it writes, as a server may refuse a body and read no more of it.
    pub async fn exchange(
        &mut self,
        root: &XcapRoot,
        call: &Call<'_>,
        max_bytes: usize,
    ) -> Result<Whole, Failure> {
        let (message, rest) = encode(root, call).ok_or_else(|| Cause::BadTarget.unsent())?;
        let (mut unwritten, mut is_written) = (Some(io::Cursor::new(message).chain(rest)), false);
        let (mut decoder, mut whole) = (Decoder::new(call.method == Method::HEAD, max_bytes), None);
        let is_reused = std::mem::replace(&mut self.0.is_reused, true);
        let mut stream = Pin::new(&mut self.0.stream);
        let exchanging = poll_fn(|context| {
            if let Some(Poll::Ready(outcome)) =
                unwritten.as_mut().map(|bytes| write(stream.as_mut(), context, bytes))
            {
                (unwritten, is_written) = (None, outcome.is_ok());
            }
            while whole.is_none() {
                let bytes = ready!(stream.as_mut().poll_fill_buf(context))
                    .map_err(|error| Cause::of(error, Cause::Broken))?;
                let length = bytes.len();
                whole = decoder.take(bytes)?;
                stream.as_mut().consume(length);
            }
            let awaits_body =
                |response: &Response<Bytes>| response.status().is_success() && unwritten.is_some();
            whole
                .take_if(|whole| !awaits_body(&whole.response))
                .map_or(Poll::Pending, |whole| Poll::Ready(Ok(whole)))
        });
        match exchanging.await {
            Ok(whole) => Ok(Whole { keep_alive: whole.keep_alive.filter(|_| is_written), ..whole }),
            // In TLS 1.3 a server judges our certificate after we have sent, but before it reads.
            Err(cause @ Cause::Refused(_)) if !is_reused => Err(cause.unsent()),
            Err(Cause::Broken(error)) if is_reused => Err(Cause::Closed(error).sent()),
            Err(cause) => Err(cause.sent()),
        }
    }
}

fn write(
    mut stream: Pin<&mut Stream>,
    context: &mut Context<'_>,
    bytes: &mut impl Buf,
) -> Poll<io::Result<()>> {
    while bytes.has_remaining() {
        match ready!(stream.as_mut().poll_write(context, bytes.chunk()))? {
            0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
            written => bytes.advance(written),
        }
    }
    stream.poll_flush(context)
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
