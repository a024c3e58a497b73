//! xmlsec1 verifies and decrypts our notifications.

use std::process::Command;

use crate::support::*;

#[test]
fn it_verifies_both_canonical_forms_and_decrypts_the_content() {
    let mut north = Provider::new("north");
    let kms = north.with_kms("");
    let fire = north.start().create("fire", &[CY], "");
    for form in ["xml-exc-c14n", "REC-xml-c14n"] {
        let (hider, mut phone, members) = (Hider::new(&kms, CY), Phone::tcp(&north), node(&fire, "list"));
        // A client that sends a CSK and protects nothing with it gets the inclusive form.
        let body = if form == "xml-exc-c14n" {
            body_of(&hider.subscription(&north.token("cy"), &[&members]))
        } else {
            multipart(&token_info(&north.token("cy")), &[&members])
                .replace("--part--\r\n", &body_of(&[hider.csk()]))
        };
        phone.send("SUBSCRIBE", (MULTIPART, &body)).is(200);
        let notification = phone.answers(200, "").has(form).lacks(CY);
        let [(headers, diff), (_, signatures)] = parts_of(&notification)[..] else {
            panic!("{notification:#?}")
        };
        for (name, content) in [
            ("diff", diff.as_bytes()),
            ("signatures", signatures.as_bytes()),
            ("mac", &hider.mac),
            ("cipher", &hider.cipher),
        ] {
            north.write(name, content);
        }
        let xmlsec =
            |words: &[&str]| Ran::of(Command::new("xmlsec1").args(words).current_dir(north.path("")));
        let (name, map) =
            (hider.key_name(), format!("--url-map:cid:{}", between(headers, "Content-ID: <", ">")));
        let verify = || {
            xmlsec(&[
                "--verify",
                &format!("--hmackey:{name}"),
                "mac",
                &map,
                "diff",
                "--enabled-reference-uris",
                "remote",
                "signatures",
            ])
        };
        verify().ok();
        assert!(
            xmlsec(&["--decrypt", &format!("--aeskey:{name}"), "cipher", "diff"])
                .ok()
                .contains(&format!("<entry uri=\"{CY}\""))
        );
        north.write("diff", diff.replace("<element", " <element"));
        assert_eq!(verify().code, Some(1));
    }
}
