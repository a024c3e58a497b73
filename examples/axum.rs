//! Puts the gateway in front of an axum router: `cargo run --example axum -- gateway.toml`.

use axum::extract::Path;
use axum::routing::get;
use axum::{Extension, Router};
use tokio::net::TcpListener;
use tower::BoxError;
use xcap_gateway::{Gateway, Sender};

/// Stands in for your GMS. It is asked only for our own groups, and only by a known sender.
async fn group(Path(id): Path<String>, Extension(sender): Extension<Sender>) -> String {
    format!("{} asked for {id}\n", sender.identity())
}

/// The layer comes last, so that it also sees the requests that no route matches.
pub fn router(gateway: &Gateway) -> Router {
    Router::new()
        .route("/xcap-root/org.openmobilealliance.groups/global/byGroupID/{id}", get(group))
        .layer(gateway.layer())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let gateway = Gateway::open(std::env::args().nth(1).unwrap_or("gateway.toml".into())).await?;
    let interrupted = async { drop(tokio::signal::ctrl_c().await) };
    let listener = TcpListener::bind("127.0.0.1:8080").await?;
    axum::serve(listener, router(&gateway)).with_graceful_shutdown(interrupted).await?;
    gateway.shutdown().await;
    Ok(())
}
