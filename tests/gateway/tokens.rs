//! A bearer token counts only if a configured issuer signed it, now, for one of its own users.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use crate::support::*;

/// The status of a request for a group that does not exist: 404 if the token is accepted.
fn status(provider: &Provider, token: &str) -> u16 {
    provider.client(None).bearer(token).get(&by_id(FIRE)).status()
}

#[test]
fn claims_are_judged() {
    let north = Provider::new("north").started();
    for (changes, expected) in [
        (json!({}), 404),
        (json!({"exp": now() - 120}), 401),
        (json!({"exp": null}), 401),
        (json!({"nbf": now() + 600}), 401),
        (json!({"nbf": now() + 20, "aud": "anything", "iss": "anybody"}), 404),
        (json!({"mcptt_id": null, "sub": ANA}), 401),
        (json!({"mcptt_id": BO}), 401),
        (json!({"mcptt_id": "sip:ana\"\r\nX: y@north.example"}), 401),
        (json!({"scope": ["openid", "3gpp:mc:data_group_management_service"]}), 404),
        (json!({"scope": "3gpp:mcptt:group_management_server"}), 404),
        (json!({"scope": format!("{SCOPE}x")}), 403),
        (json!({"scope": null}), 403),
    ] {
        let response = north.client(None).bearer(&north.signer.token(ANA, &changes)).get(&by_id(FIRE));
        let challenge =
            [(401, "Bearer error=\"invalid_token\""), (403, "Bearer error=\"insufficient_scope\"")]
                .into_iter()
                .find(|(status, _)| *status == expected);
        assert_eq!(
            (response.status(), response.header("www-authenticate")),
            (expected, challenge.map(|(_, text)| text)),
            "{changes}"
        );
    }
    north
        .client(None)
        .bearer(&north.signer.token(ANA, &json!({"scope": null})))
        .get("xcap-caps/global/index")
        .is(200);
}

#[test]
fn the_sender_is_the_first_service_id() {
    let (north, _, mock) = with_mock_partner("", "");
    for (changes, sender) in [
        (json!({"mcvideo_id": CY}), ANA),
        (json!({"mcptt_id": null, "mcvideo_id": CY, "mcdata_id": ANA}), CY),
        (json!({"mcptt_id": null, "mcdata_id": CY}), CY),
    ] {
        north
            .client(None)
            .with("authorization", &format!("bEaReR {}", north.signer.token(ANA, &changes)))
            .get(&by_id(EMS))
            .is(200);
        assert_eq!(mock.last().all(ASSERTED), [format!("\"{sender}\"")]);
    }
}

#[test]
fn forged_tokens_are_refused() {
    let north = Provider::new("north").started();
    let (good, chief) = (north.token("ana"), north.token("chief"));
    let (parts, chief_claims): (Vec<_>, _) = (good.split('.').collect(), chief.split('.').nth(1).unwrap());
    let claims = json!({"mcptt_id": ANA, "scope": SCOPE, "exp": now() + 600});
    assert_eq!(status(&north, &good), 404);
    for forged in [
        format!("{}.{chief_claims}.{}", parts[0], parts[2]),
        format!("{}.{}.", URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#), parts[1]),
        jsonwebtoken::encode(
            &Header::new(Algorithm::HS256),
            &claims,
            &EncodingKey::from_secret(north.signer.pem().as_bytes()).unwrap(),
        )
        .unwrap(),
        Signer::new(Algorithm::ES256).token(ANA, &Value::Null),
        String::new(),
    ] {
        assert_eq!(status(&north, &forged), 401, "{forged}");
    }
}

#[test]
fn every_kind_of_key_works_from_pem_and_from_a_jwks_file() {
    let signers = [Algorithm::RS256, Algorithm::PS384, Algorithm::ES256, Algorithm::ES384, Algorithm::EdDSA]
        .map(|algorithm| Signer::new(algorithm).with_id(&format!("{algorithm:?}")));
    let jwks: Vec<Value> =
        signers.iter().map(Signer::jwk).chain([json!({"kty": "oct", "k": "c2VjcmV0"})]).collect();
    for keys in [signers.iter().map(Signer::pem).collect(), json!({"keys": jwks}).to_string()] {
        let mut north = Provider::new("north");
        north.write("idms.pem", keys);
        north.start();
        for signer in &signers {
            assert_eq!(status(&north, &signer.token(ANA, &Value::Null)), 404, "{:?}", signer.header.alg);
        }
    }
}

#[test]
fn each_issuer_has_its_own_users_claims_and_scopes() {
    let (mut north, other) = (Provider::new("north"), Signer::new(Algorithm::EdDSA));
    north.write("other.pem", other.pem());
    north.add("[[issuer]]", "[[issuer]]\nkeys = 'other.pem'\nusers = ['tel:+44*']\niss = 'other'\naud = 'gms'\nscopes = ['groups']").start();
    let good = json!({"iss": "other", "aud": ["x", "gms"], "scope": "groups"});
    assert_eq!(status(&north, &other.token("tel:+441", &good)), 404);
    assert_eq!(status(&north, &other.token(ANA, &good)), 401);
    assert_eq!(status(&north, &north.signer.token("tel:+441", &good)), 401);
    for (claim, value, expected) in [
        ("iss", Value::Null, 401),
        ("iss", json!("x"), 401),
        ("aud", Value::Null, 401),
        ("aud", json!("x"), 401),
        ("scope", json!(SCOPE), 403),
    ] {
        let mut changes = good.clone();
        changes[claim] = value;
        assert_eq!(status(&north, &other.token("tel:+441", &changes)), expected, "{changes}");
    }
}

#[test]
fn a_remembered_token_ends_with_its_expiry_or_its_key() {
    let mut north = Provider::new("north").started();
    let (lasting, brief) = (north.token("ana"), north.signer.token(ANA, &json!({"exp": now() - 25})));
    assert_eq!([status(&north, &brief), status(&north, &lasting)], [404, 404]);
    eventually("the token expires", || status(&north, &brief) == 401);

    let next = Signer::new(Algorithm::ES256);
    north.reload(|north| north.write("idms.pem", next.pem()));
    assert_eq!([status(&north, &lasting), status(&north, &next.token(ANA, &Value::Null))], [401, 404]);
}

#[test]
fn keys_at_a_url_rotate_with_few_fetches_and_outlast_an_outage() {
    let mut north = Provider::new("north");
    let idms = Mock::start(Some(north.cert.server(None)));
    let publish = |signer: &Signer| {
        let keys = json!({"keys": [signer.jwk()]}).to_string();
        idms.script(move |_| reply(200, &[], &keys));
    };
    let [old, new, unknown] = ["old", "new", "unknown"].map(|id| Signer::new(Algorithm::ES256).with_id(id));
    let [old_token, new_token, unknown_token] =
        [&old, &new, &unknown].map(|signer| signer.token(ANA, &Value::Null));
    publish(&old);
    north
        .replace(
            "[[issuer]]",
            "'idms.pem'",
            &format!("'{}/keys?v=1'\nca = 'ca.crt'\ncheck_interval = '0s'", idms.root()),
        )
        .start();
    assert_eq!(status(&north, &old_token), 404);
    assert_eq!(idms.last().target(), "/mock/keys?v=1");

    publish(&new);
    eventually("the new key is fetched", || status(&north, &new_token) == 404);
    assert_eq!(status(&north, &old_token), 401);

    idms.script(|_| Action::Close);
    let (before, mut stranger) = (idms.seen().len(), north.client(None).bearer(&unknown_token).connect());
    let started = std::time::Instant::now();
    eventually("a fetch fails", || {
        stranger.get(&by_id(FIRE)).is(401).status() == 401 && north.log().contains("cannot fetch")
    });
    // A broken GET is tried twice.
    assert!((idms.seen().len() - before) as u64 <= 2 * (1 + started.elapsed().as_secs() / 3));
    assert_eq!(status(&north, &new.token(CY, &Value::Null)), 404);
}
