//! Puts the gateway in front of a tower service: `cargo run --example wrap -- gateway.toml`.

use std::convert::Infallible;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tower::{BoxError, ServiceBuilder};
use xcap_gateway::{Gateway, Sender};

/// Stands in for your XCAP server. It sees only requests that are its to answer.
async fn xcap_server(request: Request<Full<Bytes>>) -> Result<Response<Full<Bytes>>, Infallible> {
    let sender = request.extensions().get::<Sender>().map(|sender| sender.identity().as_str());
    let text = format!("{} asked for {}\n", sender.unwrap_or("somebody"), request.uri().path());
    Ok(Response::new(Full::from(text)))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let config = std::env::args().nth(1).unwrap_or("gateway.toml".into());
    let gateway = Gateway::open(config).await?;
    let service = ServiceBuilder::new().layer(gateway.layer()).service_fn(xcap_server);

    // With TLS, put a `Caller` in each request's extensions, so that peers are recognised.
    let listener = TcpListener::bind("127.0.0.1:8080").await?;
    loop {
        let (stream, _) = listener.accept().await?;
        let service = TowerToHyperService::new(service.clone());
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}
