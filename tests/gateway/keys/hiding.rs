//! A client that sends a CSK is answered under it, and a body that is not wholly its own is refused.

use std::sync::Arc;

use super::{DI, running_partners};
use crate::support::*;

fn hiding() -> (Provider, Arc<Kms>, String) {
    let mut north = Provider::new("north");
    let kms = north.with_kms("");
    let fire = north.start().create("fire", &[CY, DI], "");
    (north, kms, fire)
}

fn send(phone: &mut Phone, parts: &[BodyPart]) -> Message {
    phone.send("SUBSCRIBE", (MULTIPART, &body_of(parts)))
}

fn revealed_with(phone: &mut Phone, hider: &Hider, text: &str) -> String {
    std::iter::repeat_with(|| hider.reveal(&phone.answers(200, ""))).find(|diff| diff.contains(text)).unwrap()
}

#[track_caller]
fn is_refused(response: Message, warning: &str) {
    let response = response.is(403);
    assert!(response.header("warning").unwrap().contains(&format!("\"{warning} ")), "{response:#?}");
}

#[test]
fn every_notification_is_protected_for_a_partners_group_too_and_after_a_restart() {
    let ([mut north, south], [of_north, _]) = running_partners();
    let (fire, ems) = (north.create("fire", &[CY], ""), south.create("ems", &[CY], ""));
    let (hider, mut phone) = (
        Hider::new(&of_north, CY),
        Phone::udp(&north).with("Event", "xcap-diff;diff-processing=xcap-patching"),
    );
    let first = hider.subscription(&north.token("cy"), &[&fire, &ems, &node(&fire, "list"), &keys_of(FIRE)]);
    send(&mut phone, &first).is(200);
    let diff = revealed_with(&mut phone, &hider, "<GKTP ");
    assert_eq!(Member::new(Phone::udp(&north), CY, [&of_north; 2]).open(&diff).len(), 1);
    revealed_with(&mut phone, &hider, &south.touch(&ems));

    // A refresh may repeat the first body, or have none.
    send(&mut phone, &first).is(200);
    assert!(revealed_with(&mut phone, &hider, CY).contains(&ems));
    north.start();
    revealed_with(&mut phone, &hider, &south.touch(&ems));
    phone.refresh(None).is(200);
    revealed_with(&mut phone, &hider, &north.touch(&fire));
    let stored = std::fs::read(north.path("data/groups.db-wal")).unwrap();
    assert!(memchr::memmem::find(&stored, hex(&hider.cipher).as_bytes()).is_none());

    let next = Hider::new(&of_north, CY);
    send(&mut phone, &next.subscription(&north.token("cy"), &[&fire])).is(200);
    phone.set("Expires", "0").refresh(None).is(200);
    let last = std::iter::repeat_with(|| phone.answers(200, ""))
        .find(|notification| notification.header("subscription-state").unwrap().starts_with("terminated"));
    assert!(next.reveal(&last.unwrap()).contains(&fire));
}

#[test]
fn a_message_begins_one_dialog_even_across_a_restart() {
    let (mut north, kms, fire) = hiding();
    let parts = Hider::new(&kms, CY).subscription(&north.token("cy"), &[&fire]);
    send(&mut Phone::udp(&north), &parts).is(200);
    is_refused(send(&mut Phone::udp(&north), &parts), "139");
    is_refused(send(&mut Phone::udp(north.start()), &parts), "139");
    for seconds in [now() - 400, now() + 400] {
        let parts = Hider::at(&kms, CY, &north.id("gms"), seconds).subscription(&north.token("cy"), &[&fire]);
        is_refused(send(&mut Phone::udp(&north), &parts), "139");
    }
}

#[test]
fn an_altered_half_signed_or_borrowed_body_is_refused_and_does_not_use_the_message_up() {
    let (north, kms, fire) = hiding();
    let (hider, other, token) = (Hider::new(&kms, CY), Hider::new(&kms, DI), north.token("cy"));
    let [info, list, csk, signatures] = hider.subscription(&token, &[&fire]);
    let refused = |parts: &[&BodyPart], warning| {
        is_refused(
            send(&mut Phone::udp(&north), &parts.iter().copied().cloned().collect::<Vec<_>>()),
            warning,
        );
    };
    let signed = |info: &BodyPart, list: &BodyPart, warning| {
        refused(&[info, list, &csk, &hider.signatures(&[info.clone(), list.clone()])], warning);
    };
    let clear_list = (list.0, list.1, resource_list(&[&fire]));

    refused(&[&info, &hider.list(&[&fire]), &csk, &signatures], "139");
    refused(&[&info, &list, &csk, &hider.signatures(std::slice::from_ref(&info))], "139");
    refused(&[&info, &csk, &signatures], "139");
    refused(&[&info, &list, &(list.0, "extra", clear_list.2.clone()), &csk, &signatures], "139");
    refused(&[&info, &clear_list, &csk], "139");
    refused(&[&info, &list, &csk, &other.signatures(&[info.clone(), list.clone()])], "139");
    let mac = between(&signatures.2, "<SignatureValue>", "<");
    refused(
        &[&info, &list, &csk, &(SIGNATURES, "", signatures.2.replace(mac, mac.get(..16).unwrap()))],
        "139",
    );
    refused(&[&info, &list, &signatures], "139");
    signed(&hider.info(&north.token("di")), &list, "139");

    refused(&[&info, &list], "140");
    signed(&other.info(&token), &list, "140");
    signed(&info, &other.list(&[&fire]), "140");
    refused(&[&info, &list, &(MIKEY, "", "AAAA".into()), &signatures], "140");
    refused(&[&info, &list, &Hider::at(&kms, CY, DI, now()).csk(), &signatures], "140");

    let mut forged = Hider::new(&kms, CY);
    forged.message[30] ^= 1;
    refused(&forged.subscription(&token, &[&fire]).each_ref(), "139");
    refused(&Hider::new(&Kms::new("north", DECADE), CY).subscription(&token, &[&fire]).each_ref(), "139");

    let mut phone = Phone::udp(&north);
    send(&mut phone, &[info, list, csk, signatures]).is(200);
    is_refused(phone.refresh(Some(&[&fire])), "139");
    is_refused(send(&mut phone, &other.subscription(&token, &[&fire])), "139");
    revealed_with(&mut phone, &hider, &north.touch(&fire));
    assert!(!north.log().contains(&token));
}

#[test]
fn a_client_that_only_encrypts_or_only_signs_is_answered_in_kind() {
    let (north, kms, fire) = hiding();
    let (hider, mut phone) = (Hider::new(&kms, CY), Phone::udp(&north));
    send(&mut phone, &[hider.info(&north.token("cy")), hider.list(&[&fire]), hider.csk()]).is(200);
    assert_eq!(
        phone.answers(200, "").lacks(FIRE).has("key-id=").header("content-type"),
        Some("application/xcap-diff+xml")
    );

    let (hider, mut phone) = (Hider::new(&kms, CY), Phone::udp(&north));
    let info = format!(
        "<mcpttinfo xmlns='urn:3gpp:ns:mcpttInfo:1.0'>{}</mcpttinfo>",
        token_info(&north.token("cy"))
    );
    let parts = [(INFO, "info", info), (RESOURCE_LISTS, "list", resource_list(&[&fire]))];
    send(&mut phone, &[&parts[..], &[hider.csk(), hider.signatures(&parts)]].concat()).is(200);
    phone.answers(200, "").has(FIRE).has("xml-exc-c14n");
}

#[test]
fn a_flood_of_costly_bodies_gets_answers_and_others_are_served_meanwhile() {
    let (north, kms, fire) = hiding();
    let (mut honest, mut flooder) = (Phone::udp(&north), Phone::tcp(&north));
    honest.subscribe(&north.token("di"), &[&fire]).is(200);
    // Its signature is good, so each copy would cost a pairing.
    let body = body_of(&Hider::new(&kms, CY).subscription("no token", &[&fire]));
    for number in 0..200 {
        flooder.call_id = number.to_string();
        let request = flooder.compose("SUBSCRIBE", (MULTIPART, &body));
        flooder.write(request);
    }
    honest.notified_of(&north.touch(&fire));
    send(&mut Phone::udp(&north), &Hider::new(&kms, DI).subscription(&north.token("di"), &[&fire])).is(200);
    let statuses: Vec<_> = (0..200).map(|_| flooder.read().status()).collect();
    assert!(
        statuses.contains(&503) && statuses.iter().all(|status| [403, 503].contains(status)),
        "{statuses:?}"
    );
}

#[test]
fn without_the_key_nothing_can_be_added_to_a_list_or_rolled_back() {
    let (mut north, kms, fire) = hiding();
    let (hider, token, police) = (Hider::new(&kms, CY), north.token("cy"), north.create("police", &[CY], ""));
    let [info, list, csk, signatures] = hider.subscription(&token, &[&fire]);
    let unsigned =
        |text: String| send(&mut Phone::udp(&north), &[info.clone(), (list.0, list.1, text), csk.clone()]);
    let pasted = format!("<list>{}", hider.element("note", "copied"));
    is_refused(unsigned(resource_list(&[&police]).replace("<list>", &pasted)), "139");
    is_refused(unsigned(resource_list(&[&format!("{}?{}", by_id("tel:+1"), hider.uri("x"))])), "140");
    is_refused(unsigned(resource_list(&[&node(&by_id(&hider.uri(FIRE)), "list")])), "139");
    let only_info = [info.clone(), csk.clone(), hider.signatures(std::slice::from_ref(&info))];
    is_refused(send(&mut Phone::udp(&north), &only_info), "139");
    let padded = signatures.2.replace("</SignedInfo>", &format!("{}</SignedInfo>", "<a/>".repeat(300)));
    let response =
        send(&mut Phone::udp(&north), &[info.clone(), list.clone(), csk.clone(), (SIGNATURES, "", padded)]);
    assert!(response.header("warning").unwrap().contains("too large"));

    let (mut phone, first) = (Phone::udp(&north), [info, list, csk, signatures]);
    send(&mut phone, &first).is(200);
    is_refused(send(&mut phone, &[Hider::new(&kms, CY).csk()]), "139");
    send(&mut phone, &hider.subscription(&token, &[&police])).is(200);
    is_refused(send(&mut phone, &first), "139");
    revealed_with(&mut phone, &hider, &north.touch(&police));

    let only_encrypted = |north: &Provider| {
        let hider = Hider::new(&kms, CY);
        let entries = resource_list(&[&by_id(&hider.uri(FIRE)), &keys_of(&hider.uri(FIRE))]);
        send(&mut Phone::udp(north), &[hider.info(&token), (RESOURCE_LISTS, "list", entries), hider.csk()])
    };
    only_encrypted(&north).is(200);
    north.reload(|north| _ = north.add("[keys]", "require_signatures = true"));
    is_refused(only_encrypted(&north), "139");
}
