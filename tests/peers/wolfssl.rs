//! wolfSSL verifies and opens what the gateway sends.

use std::process::Command;

use xcap_gateway::mikey::UidForm;

use crate::support::*;

#[test]
fn it_verifies_our_signatures_and_opens_our_keys_under_each_form_of_uid() {
    let program = compile("wolfssl_peer", "-lwolfssl");
    let run = |verb, values: [&[u8]; 4]| Ran::of(Command::new(&program).arg(verb).args(values.map(hex)));
    for form in UidForm::ALL {
        let (mut north, kms) = (Provider::new("north"), Kms::with_form("north", DECADE, form));
        north.under(&kms, "").start().create("fire", &[CY], "");
        let mut cy = Member::subscribe(&north, "cy", FIRE, [&kms; 2]);
        let body = cy.phone.notified_of("<GKTP ").pop().unwrap().body;
        let message = payloads(&body).remove(0).1;

        let ((signed, signature), signer) =
            (message.split_at(message.len() - 129), kms.party(&north.id("gms")).identifier(kms.period()));
        run("verify", [kms.domain.authentication.as_bytes(), &signer, signed, signature]).ok();
        assert_eq!(
            run("verify", [kms.domain.authentication.as_bytes(), &signer, &signed[1..], signature]).code,
            Some(1)
        );

        let keys = kms.issue(CY, kms.period());
        let data = &signed[memchr::memmem::find(signed, &[1, 2, 1, 0x11, 4]).unwrap() + 4..][..273];
        let opened = run(
            "open",
            [&kms.domain.encryption.to_bytes(), &keys.identifier(), &*keys.receiving.to_bytes(), data],
        )
        .ok();
        assert_eq!(opened, hex(&cy.open(&body)[FIRE].key));
    }
}
