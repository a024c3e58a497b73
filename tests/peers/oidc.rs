//! Tokens from npm's oidc-provider, which `npm ci --prefix tests/peers/openid` installs.

use std::process::Command;

use serde_json::Value;

use crate::support::*;

#[test]
fn a_real_provider_is_found_by_its_url_and_followed_through_a_change_of_key() {
    let (mut north, port) = (Provider::new("north"), free_ports());
    let (script, log) =
        (concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers/openid/provider.mjs"), north.path("oidc.log"));
    let start = || Daemon::start(Command::new("node").args([script, &port.to_string()]), &log, port);
    let token = |scope: &str| {
        let form = format!("grant_type=client_credentials&scope={scope}");
        let curl = [
            "-s",
            "--noproxy",
            "*",
            "-u",
            "ana:test",
            "-d",
            &form,
            &format!("http://127.0.0.1:{port}/token"),
        ]
        .map(String::from);
        let answer: Value = serde_json::from_str(&Ran::of(Command::new("curl").args(curl)).ok()).unwrap();
        answer["access_token"].as_str().unwrap_or_else(|| panic!("{answer}")).to_owned()
    };
    let provider = start();
    north.replace("[[issuer]]", "idms.pem", &format!("http://127.0.0.1:{port}"));
    north
        .add("[[issuer]]", "aud = 'gms'\nuser_claim = 'email'\nuser_template = 'sip:{}'")
        .with_admin()
        .start();
    let (first, phone) = (token(SCOPE), north.client(None));
    phone.bearer(&first).put(&home(ANA, "fire"), &group(FIRE, &[], "")).is(201);
    phone.bearer(&token("")).get(&by_id(FIRE)).is(403);
    assert!(north.run(&["token", "--explain", &first]).ok().contains(ANA));
    north.run(&["probe"]).ok();

    drop(provider);
    eventually("its loss is noticed", || north.status()["issuers"][0]["state"] == "down");
    phone.bearer(&first).get(&by_id(FIRE)).is(200);
    let (_provider, second) = (start(), token(SCOPE));
    eventually("its new key is taken", || phone.bearer(&second).get(&by_id(FIRE)).status() == 200);
    phone.bearer(&first).get(&by_id(FIRE)).is(401);
}
