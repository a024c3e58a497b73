//! Our identity keys come from a folder or a server, are validated, and are renewed in time.

use std::sync::Arc;

use xcap_gateway::mikey::{self, NtpTime, UidForm};

use crate::support::*;

const GMS: &str = "sip:gms@north.example";

/// A KMS over TLS that demands our client certificate. It takes the token `granted`, and hands that out
/// for the client credentials `gw:secret`.
fn server(north: &mut Provider, kms: &Arc<Kms>, access: &str) -> Mock {
    let mock = Mock::start(Some(north.cert.server(Some(&north.ca))));
    serve(&mock, kms);
    north.write("kms-token", "granted\n");
    north.write("kms-secret", "secret\n");
    let access = access.replace("ROOT", &mock.root());
    north.under(kms, &format!("ca = 'ca.crt'\n{access}")).replace(
        "[keys]",
        "kms = 'kms'",
        &format!("kms = '{}'", mock.root()),
    );
    mock
}

fn serve(mock: &Mock, kms: &Arc<Kms>) {
    serve_beside(mock, kms, || None);
}

/// `partner` gives the answer to a request for a certificate by its name.
fn serve_beside(mock: &Mock, kms: &Arc<Kms>, partner: impl Fn() -> Option<String> + Send + Sync + 'static) {
    let kms = kms.clone();
    mock.script(move |request| {
        let path: Vec<_> =
            request.target().trim_start_matches("/mock/keymanagement/identity/v1/").split('/').collect();
        let text = match (request.method(), request.header("authorization").unwrap_or_default(), &path[..]) {
            ("POST", "Basic Z3c6c2VjcmV0", ["", "mock", "token", ""])
                if request.body.contains("client_credentials") =>
            {
                r#"{"access_token": "granted"}"#.into()
            }
            ("POST", "Bearer granted", ["init"]) => kms.certificate("Root"),
            ("POST", "Bearer granted", ["certcache"]) => kms_response(
                "<KmsCertCache><KmsCertificate><KmsUri>kms.south.example.org</KmsUri><UserIdFormat>1</UserIdFormat></KmsCertificate></KmsCertCache>",
            ),
            ("POST", "Bearer granted", ["cert", "kms.south.example"]) if let Some(text) = partner() => text,
            (_, _, ["cert", _]) => return reply(503, &[], ""),
            ("POST", "Bearer granted", ["keyprov", "sip%3Agms%40north.example", time @ ..]) => {
                let asked = time.first().map(|time| NtpTime(u64::from_str_radix(time, 16).unwrap() >> 32));
                kms.key_set(GMS, asked.map_or(kms.period(), |time| kms.domain.period_at(time)))
            }
            _ => return reply(401, &[], ""),
        };
        reply(200, &[("Content-Type", "application/xml")], &text)
    });
}

#[test]
fn a_server_gives_keys_for_a_token_or_for_client_credentials_and_they_outlast_its_outage() {
    for access in [
        "token_file = 'kms-token'",
        "token_url = 'ROOT/token/'\nclient_id = 'gw'\nclient_secret_file = 'kms-secret'",
    ] {
        let (mut north, kms) = (Provider::new("north"), Kms::with_form("north", 365 * 86_400, UidForm::Hex));
        let mock = server(&mut north, &kms, access);
        assert!(!north.run(&["check"]).err.contains("warning: the"));
        north.start().create("fire", &[CY], "");
        let first = Member::subscribe(&north, "cy", FIRE, [&kms; 2]).key();
        eventually("the KMS is up", || north.status()["keys"]["kms"]["state"] == "up");
        eventually("its answers are kept", || {
            memchr::memmem::find(
                &std::fs::read(north.path("data/groups.db-wal")).unwrap(),
                mock.root().as_bytes(),
            )
            .is_some()
        });

        mock.script(|_| reply(500, &[], ""));
        assert_eq!(Member::subscribe(north.start(), "cy", FIRE, [&kms; 2]).key(), first);
        eventually("the KMS is down", || north.status()["keys"]["kms"]["state"] == "down");
        let warnings = north.run(&["check"]).err;
        assert!(warnings.contains("500") && !warnings.contains("no identity keys"), "{warnings}");
        north.write("old.key", north.read("seal.key"));
        north.kill();
        north.write("seal.key", "77".repeat(32));
        north.add("[keys]", "previous_seal_key = 'old.key'").run(&["keys", "reseal"]).ok();
        north.replace("[keys]", "previous_seal_key = 'old.key'", "").start();
        assert_eq!(Member::subscribe(&north, "cy", FIRE, [&kms; 2]).key(), first);
        serve(&mock, &kms);
        eventually("the KMS is up again", || {
            north.admin().get("metrics").body.contains("/mock\"} 1")
                && north.status()["keys"]["kms"]["up"] == true
        });
        assert!(!north.log().contains("granted") && !north.log().contains("secret"));
    }
}

#[test]
fn each_key_period_brings_a_new_message_with_the_same_key() {
    let (mut north, kms) = (Provider::new("north"), Kms::new("north", 4));
    let _mock = server(&mut north, &kms, "token_file = 'kms-token'");
    north.start().create("fire", &[CY], "");
    let mut cy = Member::subscribe(&north, "cy", FIRE, [&kms; 2]);
    let (first, last) = (cy.key(), kms.period() + 2);
    loop {
        let body = cy.phone.notified().body;
        assert_eq!(cy.open(&body)[FIRE], first);
        if kms.domain.period_at(mikey::Message::parse(&payloads(&body)[0].1).unwrap().time) >= last {
            break;
        }
    }
}

#[test]
fn keys_that_run_out_are_warned_of_until_the_folder_has_more() {
    let (mut north, kms) = (Provider::new("north"), Kms::new("north", 12 * 86_400));
    north.under(&kms, "");
    assert!(north.run(&["check"]).err.contains("run out at"));
    north.start().awaits_log("run out at");
    assert!(north.status()["keys"]["warning"].is_string());
    let end = kms.domain.start_of(kms.period() + 2).to_unix();
    north
        .admin()
        .get("metrics")
        .has("identity_keys_running_out 1")
        .has(&format!("identity_keys_expiry_timestamp_seconds {end}"));

    for ahead in [3, 2] {
        north.write(&format!("kms/{ahead}.xml"), kms.key_set(GMS, kms.period() + ahead));
    }
    eventually("the warning goes", || north.status()["keys"]["warning"].is_null());
}

#[test]
fn a_bad_file_is_named_with_its_flaw_and_the_good_keys_stay_in_use() {
    let mut north = Provider::new("north");
    let kms = north.with_kms("");
    north.start().create("fire", &[CY], "");
    let (good, other) = (north.read("kms/now.xml"), kms.key_set(CY, kms.period()));
    let with_others = |name: &str| good.replace(between(&good, name, "<"), between(&other, name, "<"));
    let receiver_key = between(&good, "<UserDecryptKey>", "<");
    for (text, flaw) in [
        (with_others("<UserDecryptKey>"), "the decryption key is not valid"),
        (with_others("<UserSigningKeySSK>"), "the signing key is not valid"),
        (good.replace(receiver_key, &"04".repeat(257)), "UserDecryptKey is not a valid point"),
        (good.replace(receiver_key, "<EncryptedKey/>"), "transport key"),
        (good.replace("</KmsResponse>", ""), "not well-formed"),
        (kms_response("<KmsError><ErrorCode>7</ErrorCode></KmsError>"), "error \"7\""),
        (Kms::new("south", DECADE).certificate("Root"), "External"),
    ] {
        north.write("kms/now.xml", text);
        let error = north.run(&["check"]).fails(flaw);
        assert!(error.contains("now.xml") && !error.contains(receiver_key), "{error}");
    }
    Member::subscribe(&north, "cy", FIRE, [&kms; 2]).key();
}

#[test]
fn what_init_writes_serves_keys_once_it_is_turned_on() {
    let north = Provider::new("north");
    north.run(&["init", "new"]).ok();
    north.write(
        "new/gateway.toml",
        north.read("new/gateway.toml") + "[keys]\nkms = 'kms'\nseal_key = 'certs/seal.key'\n",
    );
    north.write("new/routes/south.toml", north.read("new/routes/south.toml").replace("# kms_uri", "kms_uri"));
    north.write("new/kms/ana.xml", north.run(&["-c", "new/gateway.toml", "kms", "issue", ANA]).ok());
    let checked = north.run(&["-c", "new/gateway.toml", "check"]);
    assert!(
        checked.code == Some(0)
            && checked
                .err
                .lines()
                .all(|line| line.contains("without [sip]") || line.contains("the placeholder")),
        "{checked:?}"
    );
    for secret in ["certs/kms.key", "certs/seal.key", "kms/keys.xml"] {
        assert_eq!(
            std::os::unix::fs::MetadataExt::mode(&north.path("new").join(secret).metadata().unwrap()) & 0o77,
            0
        );
    }
}

#[test]
fn a_partners_certificate_outlasts_a_failed_request_and_an_unusable_neighbour() {
    let ([mut north, south], kms) = (["north", "south"].map(Provider::new), Kms::new("north", 4));
    let (mock, of_south) = (server(&mut north, &kms, "token_file = 'kms-token'"), Kms::new("south", DECADE));
    let certificate = of_south.certificate("External");
    serve_beside(&mock, &kms, move || Some(certificate.clone()));
    north.route(&south, "kms_uri = 'kms.south.example'");
    north.start().create("fire", &[BO], "");
    eventually("the KMS is up", || north.status()["keys"]["kms"]["state"] == "up");
    serve(&mock, &kms);
    eventually("the failure shows", || north.status()["keys"]["kms"]["state"] == "down");

    let mut proxy = Phone::tls(&north, Some(&south.cert)).with("P-Asserted-Identity", &south.id("gms"));
    proxy
        .subscribe_with(&format!("<mcptt-calling-user-id>{BO}</mcptt-calling-user-id>"), &[&keys_of(FIRE)])
        .is(200);
    Member::new(proxy, BO, [&of_south, &kms]).key();

    north.write("kms-token", " \n");
    north.run(&["check"]).fails("it is empty");
}
