//! Certificates as they come, and revocation that holds.

use crate::support::*;

#[test]
fn the_newest_list_of_each_key_counts_and_one_that_cannot_apply_is_reported() {
    let [mut north, south] = federation(["north", "south"]);
    let (fire, twin) = (north.create("fire", &[BO], ""), Ca::new("south"));
    let (old, new, foreign) = (south.ca.list(1, &[]), south.ca.list(2, &[&south.cert]), twin.list(9, &[]));
    for (lists, is_revoked) in [
        (vec![&old, &new], true),
        (vec![&old, &twin.revoke(&south.cert)], false),
        (vec![&foreign, &new, &old], true),
        (vec![&new, &south.ca.list(3, &[])], false),
    ] {
        north.write("routes/south.crl", lists.iter().map(|list| list.trim_end()).collect::<String>());
        north.route(&south, "crl = 'south.crl'");
        let expected = if is_revoked { [403, 502] } else { [200, 404] };
        north.start();
        assert_eq!(
            [north.visitor(&south, "bo").get(&fire).status(), north.user("ana").get(&by_id(EMS)).status()],
            expected
        );
        assert_eq!(north.log().contains("revoked by a list"), is_revoked);
    }
    north.write("routes/south.crl", foreign);
    assert!(north.run(&["check"]).err.contains("cannot apply"));
}

#[test]
fn a_partners_certificate_that_expires_ends_the_link_and_its_renewal_shows() {
    let [mut north, mut south] = ["north", "south"].map(Provider::new);
    let expiry = |north: &Provider| {
        let status = north.status();
        status["certificates"]
            .as_array()
            .unwrap()
            .iter()
            .find(|found| found["kind"] == "partner")
            .map(|found| found["expires"].to_string())
    };
    north.route(&south, "check_interval = '0s'");
    south.route(&north, "");
    north.with_admin().start();
    south.start();
    let brief = south.ca.issue_until(
        &["gms.south.example", "127.0.0.1"],
        time::OffsetDateTime::now_utc() + time::Duration::seconds(6),
    );
    south.write("brief.pem", brief.pem + &brief.key);
    south.reload(|south| {
        south.set("[tls]", "cert = 'brief.pem'");
    });
    north.user("ana").get(&by_id(EMS)).is(404);
    eventually("it expires", || north.user("ana").get(&by_id(EMS)).status() == 502);
    assert!(north.awaits_state(0, "down")["cause"].as_str().unwrap().contains("expired at"));
    assert!(!expiry(&north).unwrap().contains("2200"));
    south.reload(|south| {
        south.set("[tls]", "cert = 'gms.crt'\nkey = 'gms.key'");
    });
    north.user("ana").get(&by_id(EMS)).is(404);
    assert!(expiry(&north).unwrap().contains("2200"));
}

#[test]
fn a_certificate_for_servers_only_works_beside_a_client_certificate() {
    let [mut north, south] = federation(["north", "south"]);
    let public = north.ca.issue_with(&["127.0.0.1"], for_servers_only);
    north.write("public.pem", public.pem + &public.key);
    assert!(north.set("[tls]", "cert = 'public.pem'").run(&["check"]).err.contains("client_cert"));
    north.start().user("ana").get(&by_id(EMS)).is(502);
    north.route(&south, "cert = '../gms.crt'\nkey = '../gms.key'");
    north.start().user("ana").get(&by_id(EMS)).is(404);
    north.route(&south, "");
    north
        .add("[tls]", "client_cert = 'gms.crt'\nclient_key = 'gms.key'")
        .start()
        .user("ana")
        .get(&by_id(EMS))
        .is(404);
    south.run(&["probe"]).ok();
}

#[test]
fn a_self_signed_certificate_is_trusted_as_itself_alone() {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    let (own, other) = (Cert::self_signed("gms.south.example"), Cert::self_signed("gms.south.example"));
    for (shown, expected) in [(&own, [200, 404]), (&other, [502, 403])] {
        let mock = Mock::start(Some(shown.server(None)));
        north.route_at(&south, &mock.root(), "");
        north.write("routes/south.crt", &own.pem);
        let calling = north.start().client(Some(shown)).asserting(BO);
        assert_eq!(
            [north.user("ana").get(&by_id(EMS)).status(), calling.get(&by_id(FIRE)).status()],
            expected
        );
    }
}

#[test]
fn every_block_of_a_joined_file_is_used_or_reported() {
    let [mut north, south] = federation(["north", "south"]);
    let (first, second) = (Ca::new("other").pem(), south.ca.pem());
    for joined in [format!("{}{second}", first.trim_end()), format!("\u{feff}{first}\u{feff}{second}")] {
        north.write("routes/south.crt", joined);
        north.start().user("ana").get(&by_id(EMS)).is(404);
    }
    north.write("routes/south.crt", format!("{first}{}", second.replace("-----END CERTIFICATE-----", "")));
    north.run(&["check"]).fails("block 2");
}

#[test]
fn check_names_what_is_wrong_with_our_certificate() {
    let mut north = Provider::new("north");
    let issuing = north.ca.intermediate("north issuing");
    let for_clients = |parameters: &mut rcgen::CertificateParams| {
        parameters.extended_key_usages = vec![rcgen::ExtendedKeyUsagePurpose::ClientAuth];
    };
    for (before, cert, warning) in [
        (String::new(), north.ca.issue_with(&["127.0.0.1"], for_clients), "lacks serverAuth"),
        (String::new(), north.ca.issue_with(&["elsewhere.example"], |_| {}), "not for 127.0.0.1"),
        (String::new(), north.ca.issue_with(&[], |_| {}), "no subject alternative name"),
        (issuing.pem(), issuing.issue("gms.north.example"), "wrong order"),
    ] {
        north.write("gms.crt", before + &cert.pem);
        north.write("gms.key", cert.key);
        let checked = north.run(&["check"]);
        assert!(checked.err.contains(warning), "{checked:?}");
    }
    north.start().user("ana").get(&by_id(FIRE)).is(404);
}
