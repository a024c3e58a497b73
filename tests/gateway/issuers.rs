//! Identity servers as they are: found by discovery, with claims of their own, and sometimes wrong.

use jsonwebtoken::Algorithm;
use serde_json::{Value, json};

use crate::support::*;

fn status(north: &Provider, token: &str) -> u16 {
    north.client(None).bearer(token).get(&by_id(FIRE)).status()
}

/// North, with its issuer's `keys` at a path of a mock that is an `OpenID` provider.
fn with_provider(path: &str) -> (Provider, Mock) {
    let mut north = Provider::new("north");
    let idms = Mock::start(Some(north.cert.server(None))).with_scripted_checks();
    publish(&idms, &json!({"keys": [north.signer.jwk()]}).to_string());
    let keys = format!("'{}{path}'\nca = 'ca.crt'\ncheck_interval = '100ms'", idms.root());
    north.replace("[[issuer]]", "'idms.pem'", &keys).with_admin().start();
    (north, idms)
}

fn publish(idms: &Mock, keys: &str) {
    let (discovery, keys) =
        (json!({"issuer": idms.root(), "jwks_uri": idms.root() + "/keys"}).to_string(), keys.to_owned());
    idms.script(move |request| match request.target() {
        "/mock/.well-known/openid-configuration" => reply(200, &[], &discovery),
        "/mock/keys" => reply(200, &[], &keys),
        "/mock" => reply(200, &[], r#"{"realm": "mc"}"#),
        _ => reply(404, &[], ""),
    });
}

#[test]
fn keys_are_discovered_and_the_discovered_issuer_must_match() {
    for path in ["", "/", "/.well-known/openid-configuration"] {
        let (north, idms) = with_provider(path);
        assert_eq!(status(&north, &north.signer.token(ANA, &json!({"iss": idms.root()}))), 404);
        assert_eq!(status(&north, &north.signer.token(ANA, &json!({"iss": idms.root() + "/"}))), 401);
        north.awaits_log(&format!(r#"it is \"{0}/\", and we expect \"{0}\""#, idms.root()));
    }
}

#[test]
fn a_set_without_keys_withdraws_the_last_and_a_broken_one_withdraws_nothing() {
    let (north, idms) = with_provider("/keys");
    let (token, cause) = (north.token("ana"), || north.status()["issuers"][0]["cause"].to_string());
    assert_eq!(status(&north, &token), 404);
    publish(&idms, "<html>maintenance</html>");
    eventually("the fetch fails", || cause().contains("not JSON"));
    assert_eq!(status(&north, &token), 404);
    publish(&idms, r#"{"keys":[]}"#);
    eventually("the key is withdrawn", || status(&north, &token) == 401);

    let mut north = Provider::new("north").started();
    north.reload(|north| north.write("idms.pem", r#"{"keys":[]}"#));
    assert_eq!(status(&north, &north.token("ana")), 401);
}

#[test]
fn a_wrong_url_has_a_reason_a_metric_and_a_cause_of_its_own() {
    let (north, idms) = with_provider("/wrong?secret=1");
    assert_eq!(status(&north, &north.token("ana")), 503);
    let metrics = north.admin().get("metrics").has(r#"refusals_total{reason="issuer_unavailable"} 1"#);
    metrics.has(&format!("issuer_up{{issuer=\"{}/wrong\"}} 0", idms.root())).lacks("secret");
    assert!(north.status()["issuers"][0]["cause"].as_str().unwrap().contains("404"));
    assert_eq!(north.log().matches("cannot fetch").count(), 1);
}

#[test]
fn the_user_comes_from_any_claim_and_cannot_break_out_of_the_template() {
    let mut north = Provider::new("north");
    let sender_for = |north: &Provider, claims: Value| {
        let explained =
            north.run(&["token", "--explain", &north.signer.token("sip:ignored@north.example", &claims)]);
        explained.out.split("accepted as ").nth(1).map(|rest| rest.split(' ').next().unwrap().to_owned())
    };
    north.add("[[issuer]]", "user_claim = 'email'\nuser_template = 'sip:{}'").start();
    assert_eq!(sender_for(&north, json!({"email": "ana@north.example"})).as_deref(), Some(ANA));
    north.write("idms.key", north.signer.private_pem());
    assert_eq!(status(&north, north.run(&["token", ANA, "--key", "idms.key"]).ok().trim()), 404);
    for claims in [
        json!({}),
        json!({"email": "ana@north.example", "email_verified": false}),
        json!({"email": "chief@north.example;x=@evil.example"}),
        json!({"email": "%63hief@north.example"}),
        json!({"email": ["ana@north.example", "cy@north.example"]}),
    ] {
        assert_eq!(status(&north, &north.signer.token(ANA, &claims)), 401, "{claims}");
    }
    north.replace(
        "[[issuer]]",
        "'email'\nuser_template = 'sip:{}'",
        "'staff.number'\nuser_template = 'sip:{}@north.example'",
    );
    assert_eq!(sender_for(&north, json!({"staff": {"number": 7}})).as_deref(), Some("sip:7@north.example"));
    assert_eq!(sender_for(&north, json!({"staff": {"number": "chief@north.example?"}})), None);
    assert_eq!(sender_for(&north, json!({"staff": {"number": 7, "number_verified": 0}})), None);
    north.replace("[[issuer]]", "sip:{}@", "sip:@").run(&["check"]).fails("user_template");
}

#[test]
fn scopes_may_be_in_scp_and_explain_gives_the_true_cause() {
    let mut north = Provider::new("north");
    north.add("[[issuer]]", "aud = 'gms'").start();
    let token = |changes: Value| north.signer.token(ANA, &changes);
    for scp in [json!(format!("openid {SCOPE}")), json!(["openid", SCOPE])] {
        assert_eq!(status(&north, &token(json!({"aud": "gms", "scope": null, "scp": scp}))), 404);
    }
    for (token, cause) in [
        (token(json!({"aud": "other"})), r#"it is "other", and we expect "gms""#),
        (token(json!({"aud": "gms", "scope": "openid"})), "403: it is a valid token"),
        (token(json!({"aud": "gms", "exp": 1})), "expired"),
        (Signer::new(Algorithm::ES256).token(ANA, &Value::Null), "not signed by a known issuer"),
        ("eyJhbGciOiJFUzUxMiJ9.e30.c2ln".into(), "ES512"),
    ] {
        let explained = north.run(&["token", "--explain", &token]);
        assert!(!explained.out.contains(&token) && !explained.fails(cause).contains(&token));
    }
    north.write("token", format!("Bearer {}\r\n", token(json!({"aud": "gms"}))));
    let explained = Ran::of(
        north.command(&["token", "--explain"]).stdin(std::fs::File::open(north.path("token")).unwrap()),
    );
    assert!(explained.ok().contains(&format!("accepted as {ANA}")));
}

#[test]
fn a_discovery_document_cannot_name_another_issuer() {
    let (mut north, idms) = with_provider("");
    let (keys, discovery) = (
        json!({"keys": [north.signer.jwk()]}),
        json!({"issuer": "https://other.example", "jwks_uri": idms.root() + "/keys"}),
    );
    idms.script(move |request| match request.target() {
        "/mock" => reply(404, &[], ""),
        "/mock/keys" => reply(200, &[], &keys.to_string()),
        _ => reply(200, &[], &discovery.to_string()),
    });
    let token = north.signer.token(ANA, &json!({"iss": "https://other.example"}));
    assert_eq!(status(north.start(), &token), 401);
    assert_eq!(status(north.add("[[issuer]]", "iss = 'https://other.example'").start(), &token), 404);
}

#[test]
fn an_issuer_that_demands_a_client_certificate_is_shown_ours() {
    let mut north = Provider::new("north");
    let idms = Mock::start(Some(north.cert.server(Some(&north.ca)))).with_scripted_checks();
    publish(&idms, &json!({"keys": [north.signer.jwk()]}).to_string());
    north.replace("[[issuer]]", "'idms.pem'", &format!("'{}'\nca = 'ca.crt'", idms.root())).start();
    assert_eq!(status(&north, &north.signer.token(ANA, &json!({"iss": idms.root()}))), 404);
}
