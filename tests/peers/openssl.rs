//! Certificates and keys in the forms that OpenSSL writes.

use std::process::Command;

use crate::support::*;

fn run(north: &Provider, program: &str, words: &str) -> String {
    Ran::of(Command::new(program).args(words.split(' ')).current_dir(north.path(""))).ok()
}

#[test]
fn every_form_of_our_certificate_our_key_and_an_authority_is_read() {
    let [mut north, _south] = federation(["north", "south"]);
    north.write("pass", "open sesame\r\n");
    north.write("out", "open sesame\n");
    let (key, bundle) = (
        "pkey -in gms.key -out made",
        "pkcs12 -export -in gms.crt -inkey gms.key -certfile ca.crt -out made",
    );
    let (as_key, as_both) = ("cert = 'gms.crt'\nkey = 'made'", "cert = 'made'");
    for (words, keys, is_encrypted) in [
        ("x509 -in gms.crt -outform DER -out made".into(), "cert = 'made'\nkey = 'gms.key'", false),
        (format!("{key} -outform DER"), as_key, false),
        (format!("{key} -aes256 -passout file:out"), as_key, true),
        (format!("{key} -traditional -aes128 -passout file:out"), as_key, true),
        (format!("{key} -traditional -des3 -passout file:out"), as_key, true),
        (format!("{bundle} -passout file:out"), as_both, true),
        (format!("{bundle} -legacy -passout file:out"), as_both, true),
        (format!("{bundle} -passout pass:"), "cert = 'made'\nkey = 'made'", false),
    ] {
        run(&north, "openssl", &words);
        north.set("[tls]", keys);
        if is_encrypted {
            north.run(&["check"]).fails("passphrase_file");
            north.add("[tls]", "passphrase_file = 'ca.crt'").run(&["check"]).fails("does not open it");
            north.replace("[tls]", "'ca.crt'", "'pass'");
        }
        north.start().user("ana").get(&by_id(EMS)).is(404);
    }
    north.write("south.pem", north.read("routes/south.crt"));
    for words in ["x509 -in", "crl2pkcs7 -nocrl -certfile"] {
        run(&north, "openssl", &format!("{words} south.pem -outform DER -out routes/south.crt"));
        north.start().user("ana").get(&by_id(EMS)).is(404);
    }
}

#[test]
fn a_phones_own_certificate_is_ignored_whatever_it_is() {
    let north = Provider::new("north").started();
    north.write("token", format!("Authorization: Bearer {}", north.token("ana")));
    north.write("asserted", format!("{ASSERTED}: \"{ANA}\""));
    run(
        &north,
        "openssl",
        "req -new -newkey rsa:2048 -nodes -subj /CN=mcptt.north.example -keyout phone.key -out phone.csr",
    );
    run(&north, "openssl", "x509 -req -in phone.csr -key phone.key -out phone.crt");
    for version in ["--tls-max 1.2", "--tlsv1.3"] {
        let status = |headers: &str| {
            let options = "-s -o /dev/null -w %{http_code} --noproxy * --cacert ca.crt --cert phone.crt --key phone.key";
            run(
                &north,
                "curl",
                &format!("{options} {version} -H @{headers} {}/{}", north.root(), by_id(FIRE)),
            )
        };
        assert_eq!([status("token"), status("asserted")], ["404", "403"]);
    }
}

#[test]
fn a_revocation_list_counts_whatever_signed_it_and_wherever_it_is() {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    north.write("ca.cnf", "[ca]\ndefault_ca = it\n[it]\ndatabase = index\ncertificate = root.crt\nprivate_key = root.key\ndefault_crl_days = 9\n");
    for (key, digest) in [
        ("ec -pkeyopt ec_paramgen_curve:P-521", "sha512"),
        ("ec -pkeyopt ec_paramgen_curve:P-384", "sha512"),
        ("rsa:2048", "sha1"),
    ] {
        north.write("index", "");
        for words in [
            format!("req -x509 -newkey {key} -nodes -subj /CN=root -keyout root.key -out root.crt"),
            "req -x509 -newkey ed25519 -nodes -subj /CN=gms -CA root.crt -CAkey root.key -keyout leaf.key -out leaf.crt \
             -addext subjectAltName=DNS:gms.south.example -addext basicConstraints=CA:FALSE".into(),
            format!("ca -config ca.cnf -md {digest} -revoke leaf.crt"),
            format!("ca -config ca.cnf -md {digest} -gencrl -out root.crl"),
            "crl2pkcs7 -in root.crl -certfile root.crt -out root.p7b".into(),
        ] {
            run(&north, "openssl", &words);
        }
        let mut leaf = south.cert.clone();
        (leaf.pem, leaf.key) = (north.read("leaf.crt"), north.read("leaf.key"));
        for (authority, status) in [("root.crt", 404), ("root.p7b", 403)] {
            north.route(&south, "");
            north.write("routes/south.crt", north.read(authority));
            north.start().client(Some(&leaf)).asserting(BO).get(&by_id(FIRE)).is(status);
        }
    }
}

#[test]
fn a_client_is_asked_for_another_key_share_only_if_we_support_none_of_its_own() {
    let north = Provider::new("north").started();
    for (options, hellos, key) in [
        ("-groups X25519:P-384", 1, "X25519"),
        ("-groups P-256:P-384:X25519", 1, "prime256v1"),
        ("-groups X448:P-384:X25519", 2, "X25519"),
        ("-groups P-384:P-256 -tls1_2", 1, "prime256v1"),
    ] {
        let said =
            run(&north, "openssl", &format!("s_client -connect 127.0.0.1:{} -msg {options}", north.port));
        assert!(
            said.matches(", ClientHello").count() == hellos
                && between(&said, "Temp Key: ", "\n").contains(key),
            "{said}"
        );
    }
}
