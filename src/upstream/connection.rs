//! One HTTP/1.1 connection, driven by whichever task is using it.
//!
//! It has no task of its own, which saves two hand-overs a request. The price is that a connection
//! at rest learns that it was closed only when it is asked, in [`Connection::is_usable`].

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, ToSocketAddrs};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use super::{Cause, Failure};
use crate::clock::Timestamp;
use crate::xcap::XcapRoot;

type Driver = http1::Connection<TokioIo<Either<TlsStream<TcpStream>, TcpStream>>, Full<Bytes>>;

pub struct Connection {
    sender: http1::SendRequest<Full<Bytes>>,
    /// `None` once it has ended. Dropping it is what fails a request that it still holds.
    driver: Option<Box<Driver>>,
}

pub async fn dial(address: impl ToSocketAddrs) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

pub async fn secure(stream: TcpStream, host: &str, tls: &TlsConnector) -> io::Result<TlsStream<TcpStream>> {
    tls.connect(ServerName::try_from(host.to_owned()).map_err(io::Error::other)?, stream).await
}

impl Connection {
    /// Connects, and tells when the server's certificate expires.
    pub async fn open(
        root: &XcapRoot,
        tls: Option<&TlsConnector>,
    ) -> Result<(Self, Option<Timestamp>), Cause> {
        let stream = dial((root.host(), root.port())).await.map_err(Cause::Connect)?;
        let (stream, expiry) = match tls.filter(|_| root.is_https()) {
            Some(tls) => {
                let stream = secure(stream, root.host(), tls).await.map_err(Cause::Tls)?;
                let expiry = stream
                    .get_ref()
                    .1
                    .peer_certificates()
                    .and_then(<[_]>::first)
                    .and_then(crate::tls::expiry);
                (Either::Left(stream), expiry)
            }
            None => (Either::Right(stream), None),
        };
        let (sender, driver) = http1::Builder::new()
            .writev(false)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(Cause::Broken)?;
        Ok((Self { sender, driver: Some(Box::new(driver)) }, expiry))
    }

    /// Whether, as far as is known without waiting, it can take a request.
    pub fn is_usable(&mut self) -> bool {
        drive(&mut self.driver, &mut Context::from_waker(Waker::noop()));
        self.driver.is_some() && self.sender.is_ready()
    }

    pub async fn exchange(
        &mut self,
        request: Request<Full<Bytes>>,
        max_bytes: usize,
    ) -> Result<Response<Bytes>, Failure> {
        let sending = self.sender.try_send_request(request);
        let mut receiving = pin!(async {
            let response = sending.await.map_err(|mut error| Failure {
                sent: error.take_message().is_none(),
                cause: Cause::Broken(error.into_error()),
            })?;
            let (head, body) = response.into_parts();
            if body.size_hint().lower() > max_bytes as u64 {
                return Err(Cause::TooLarge.sent());
            }
            let body = Limited::new(body, max_bytes).collect().await.map_err(|error| {
                debug_assert!(error.is::<hyper::Error>() || error.is::<LengthLimitError>());
                error.downcast().map_or(Cause::TooLarge, |error| Cause::Broken(*error)).sent()
            })?;
            Ok(Response::from_parts(head, body.to_bytes()))
        });
        poll_fn(|context| {
            drive(&mut self.driver, context);
            receiving.as_mut().poll(context)
        })
        .await
    }
}

fn drive(driver: &mut Option<Box<Driver>>, context: &mut Context<'_>) {
    if let Some(running) = driver
        && let Poll::Ready(_) = Pin::new(&mut **running).poll(context)
    {
        *driver = None;
    }
}
