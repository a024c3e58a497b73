//! The layer forwards in a build with any features, and says which feature a configuration needs.

#![allow(clippy::unwrap_used, reason = "a test should panic")]

use http::{Request, Response};
use http_body_util::Full;
use tower::{Layer, ServiceExt};
use xcap_gateway::{Gateway, OpenError};

async fn open(tables: &str) -> Result<(Gateway, tempfile::TempDir), OpenError> {
    let dir = tempfile::tempdir().unwrap();
    let provider = "[provider]\nname = 'north'\nxcap_root = 'http://127.0.0.1/x'\npsi = 'sip:gms@h'\ngroups = ['sip:*@h']\n";
    std::fs::write(dir.path().join("gateway.toml"), [provider, tables].concat()).unwrap();
    Ok((Gateway::open(dir.path().join("gateway.toml")).await?, dir))
}

#[tokio::test]
async fn the_wrapped_service_is_reached_only_as_the_configuration_allows() {
    let inner =
        tower::service_fn(async |_| Response::builder().status(204).body(Full::<bytes::Bytes>::default()));
    for (tables, status) in [
        ("", 403),
        ("[upstream]\nxcap_root = 'http://127.0.0.1:1/x'\nauth = 'passthrough'\ncheck_interval = '0s'", 204),
    ] {
        let (gateway, _dir) = open(tables).await.unwrap();
        let request = Request::get("/x/org.openmobilealliance.groups/global/byGroupID/sip:fire@h")
            .body(Full::<bytes::Bytes>::default());
        assert_eq!(gateway.layer().layer(inner).oneshot(request.unwrap()).await.unwrap().status(), status);
    }
}

#[tokio::test]
async fn a_store_needs_its_feature() {
    let refusal = open("[store]\nurl = 'groups.db'").await.err().map(|error| error.to_string());
    assert_eq!(
        refusal.map(|text| text.contains("feature \"sqlite\"")),
        (!cfg!(feature = "sqlite")).then_some(true)
    );
}
