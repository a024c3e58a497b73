//! The layer wraps somebody else's service.

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use tower::{ServiceBuilder, ServiceExt};
use xcap_gateway::{Caller, Gateway, Sender};

use crate::support::*;

async fn describe(request: Request<Full<Bytes>>) -> Result<Response<Full<Bytes>>, std::io::Error> {
    if request.uri().path().ends_with("broken") {
        return Err(std::io::Error::other("an internal detail"));
    }
    let sender = request.extensions().get::<Sender>().unwrap();
    let facts = (
        sender.identity().as_str(),
        sender.partner(),
        &request.headers()[ASSERTED],
        request.headers().contains_key("authorization"),
    );
    Ok(Response::new(format!("{facts:?}").into()))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrapped_service_gets_our_groups_and_a_partner_gets_its_own() {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    let _mock = north.route_to_mock(&south, "");
    let gateway = Gateway::open(north.remove("[store]").path("gateway.toml")).await.unwrap();
    let service = ServiceBuilder::new().layer(gateway.layer()).service_fn(describe);
    let (bearer, partner) = (
        format!("Bearer {}", north.token("ana")),
        Caller::new(([127, 0, 0, 1], 1).into(), south.cert.chain()),
    );

    for (path, header, caller, status, body) in [
        (
            by_id(FIRE),
            ("authorization", &*bearer),
            None,
            200,
            r#"("sip:ana@north.example", None, "\"sip:ana@north.example\"", false)"#,
        ),
        (
            by_id(FIRE),
            (ASSERTED, BO),
            Some(partner),
            200,
            r#"("sip:bo@south.example", Some("south"), "\"sip:bo@south.example\"", false)"#,
        ),
        (by_id(FIRE), (ASSERTED, BO), None, 403, "this needs the client certificate of a known peer\n"),
        (by_id(EMS), ("authorization", &*bearer), None, 200, "mock"),
        (
            "broken".into(),
            ("authorization", &*bearer),
            None,
            502,
            "the server that holds this document failed\n",
        ),
    ] {
        let mut request = Request::get(format!("/xcap-root/{path}"))
            .header(header.0, header.1)
            .body(Full::<Bytes>::default())
            .unwrap();
        if let Some(caller) = caller {
            request.extensions_mut().insert(caller);
        }
        let response = service.clone().oneshot(request).await.unwrap();
        assert_eq!(response.status(), status);
        assert_eq!(response.into_body().collect().await.unwrap().to_bytes(), body);
    }
    gateway.shutdown().await;
}

#[allow(dead_code, reason = "its main is not run")]
#[path = "../../examples/axum.rs"]
mod axum_example;

#[test]
fn the_axum_example_serves_and_shutdown_ends_every_task() {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    let (mock, idms) = (north.route_to_mock(&south, "check_interval = '20ms'"), Mock::start(None));
    north.add(
        "[[issuer]]",
        &format!("[[issuer]]\nkeys = '{}'\nusers = ['tel:*']\ncheck_interval = '20ms'", idms.root()),
    );
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let gateway = runtime.block_on(Gateway::open(north.remove("[store]").path("gateway.toml"))).unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind(("127.0.0.1", north.port))).unwrap();
    let serving = runtime.spawn(axum::serve(listener, axum_example::router(&gateway)).into_future());

    let ana = Client { tls: None, ..north.user("ana") };
    ana.get(&by_id(FIRE)).is(200).has(&format!("{ANA} asked for {FIRE}"));
    ana.get(&by_id(EMS)).is(200).has("mock");
    ana.get(&node(&by_id(EMS), "list")).is(200).has("mock");
    Client { headers: Vec::new(), ..ana }.get(&by_id(FIRE)).is(403);
    eventually("both are checked", || !mock.checks().is_empty() && !idms.checks().is_empty());

    serving.abort();
    runtime.block_on(gateway.shutdown());
    eventually("no task is left", || runtime.metrics().num_alive_tasks() == 0);
}
