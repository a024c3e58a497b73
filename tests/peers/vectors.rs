//! The messages of other implementations. They are not ours to publish, so they lie beside the checkout.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;
use xcap_gateway::mikey::{
    self, Dialect, Domain, Draft, Key, KeyMaterial, KeySet, NtpTime, Parameters, Party, UidForm, derive,
    eccsi, sakke,
};

use crate::support::*;

fn folder() -> Option<PathBuf> {
    let beside = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../shared/vectors");
    let folder = std::env::var_os("XCAP_VECTORS").map_or(beside, PathBuf::from);
    if !folder.is_dir() {
        assert!(std::env::var_os("CI").is_none(), "there are no vectors in {}", folder.display());
        eprintln!("skipped: there are no vectors in {}", folder.display());
    }
    folder.is_dir().then_some(folder)
}

fn json(path: PathBuf) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    unhex(text(value))
}

fn key(value: &Value) -> Key {
    Key::new(bytes(value).try_into().unwrap())
}

fn id(value: &Value) -> u32 {
    u32::from_str_radix(text(value), 16).unwrap()
}

/// What a vector leaves out is taken from another KMS.
fn domain(kms: &Value) -> Arc<Domain> {
    let other = || Kms::new("other", 1);
    let encryption = kms.get("z").map_or_else(|| other().domain.encryption.to_bytes().into(), bytes);
    Arc::new(Domain {
        uri: text(&kms["uri"]).into(),
        period: kms["period"].as_u64().unwrap().try_into().unwrap(),
        offset: kms["offset"].as_u64().unwrap(),
        encryption: sakke::PublicKey::from_bytes(&encryption).unwrap(),
        authentication: kms.get("kpak").map_or_else(
            || other().domain.authentication.clone(),
            |key| eccsi::PublicKey::from_bytes(&bytes(key)).unwrap(),
        ),
    })
}

/// A party that only receives is given the signing key of `signer`.
fn key_set(party: &Value, signer: &Value, domain: Arc<Domain>, time: NtpTime) -> KeySet {
    KeySet {
        period: domain.period_at(time),
        party: Party { uri: text(&party["uri"]).into(), domain, form: UidForm::Octets },
        receiving: sakke::ReceiverKey::from_bytes(&bytes(&party["rsk"])).unwrap(),
        signing: eccsi::SigningKey::from_bytes(&bytes(&signer["ssk"]), &bytes(&signer["pvt"])).unwrap(),
    }
}

#[test]
fn every_published_message_verifies_and_opens() {
    let Some(folder) = folder() else { return };
    let mut opened = 0;
    for file in fs::read_dir(folder.join("mikey")).unwrap() {
        let vector = json(file.unwrap().path());
        let (expect, domain) = (&vector["expect"], domain(&vector["kms"]));
        let message =
            mikey::Message::parse(&STANDARD.decode(text(&vector["i_message_base64"])).unwrap()).unwrap();
        assert_eq!(
            (message.csb_id, Some(message.time.0)),
            (id(&expect["csb_id"]), expect["ntp_seconds"].as_u64())
        );
        let form = if vector["uid_form"] == "hex-text" { UidForm::Hex } else { UidForm::Octets };
        let signer = text(vector["initiator"].get("uri").unwrap_or(&expect["ids"][0][1]));
        assert!(message.sender.as_ref().unwrap().is(signer, &domain, message.time));
        message
            .verify(
                &domain,
                &Party { uri: signer.into(), domain: domain.clone(), form }.identifier_at(message.time),
            )
            .unwrap();

        let Some(responder) = vector.get("responder") else { continue };
        let keys = key_set(responder, responder, domain, message.time);
        assert!(
            message.is_for(&keys)
                && keys.receiving.is_valid(&keys.party.domain.encryption, &keys.identifier())
        );
        let material = message.open(&keys).unwrap();
        assert_eq!(
            (material.key, material.id, material.rand),
            (key(&expect["key"]), id(&expect["key_id"]), bytes(&expect["rand"]))
        );
        assert_eq!(
            material.parameters,
            expect["key_parameters"]
                .get("plaintext")
                .map(|content| Parameters::from_bytes(&bytes(content)).unwrap())
        );
        opened += 1;
    }
    assert!(opened >= 5);
}

#[test]
fn our_messages_come_out_as_the_constructed_ones_do() {
    let Some(folder) = folder() else { return };
    for name in ["default", "openmcx", "two-kms"] {
        let vector = json(folder.join(format!("constructed/gmk-{name}.json")));
        let (input, expected) = (&vector["input"], bytes(&vector["i_message_hex"]));
        let number = |name: &str| input[name].as_u64().unwrap();
        let time = NtpTime(number("ntp_seconds"));
        let [sender, recipient] = ["initiator", "responder"]
            .map(|role| key_set(&vector[role], &vector["initiator"], domain(&vector[role]["kms"]), time));
        let parameters = Parameters {
            purpose: 0,
            status: 1,
            activation: number("activation"),
            expiry: number("expiry"),
            text: text(&input["text"]).into(),
            groups: vec![text(&input["groups"][0]).into()],
        };
        let material = KeyMaterial {
            key: key(&input["gmk"]),
            id: id(&input["gmk_id"]),
            rand: bytes(&input["rand"]),
            parameters: Some(parameters),
        };
        let encapsulated =
            recipient.party.domain.encryption.encapsulate(&material.key, &recipient.identifier()).unwrap();
        let dialect = if name == "openmcx" { Dialect::OpenMcx } else { Dialect::Streamwide };
        let ours = Draft {
            material: &material,
            recipient: &recipient.party,
            encapsulated: &encapsulated,
            time,
            iv: *key(&input["iv"]),
            dialect,
        }
        .sign(&sender)
        .unwrap();
        assert_eq!(hex(&ours[..ours.len() - 129]), hex(&expected[..expected.len() - 129]));

        let theirs = mikey::Message::parse(&expected).unwrap();
        theirs.verify(&sender.party.domain, &sender.identifier()).unwrap();
        let opened = theirs.open(&recipient).unwrap();
        assert_eq!(
            (opened.key, opened.id, opened.parameters),
            (material.key, material.id, material.parameters)
        );
    }
}

#[test]
fn bare_sakke_data_and_derivations_match() {
    let Some(folder) = folder() else { return };
    let (softil, zeros) =
        (json(folder.join("sakke-softil.json")), json(folder.join("constructed/sakke-leading-zeros.json")));
    for (file, cases) in
        [(&softil, std::slice::from_ref(&softil)), (&zeros, zeros["cases"].as_array().unwrap())]
    {
        let kms = sakke::PublicKey::from_bytes(&bytes(&file["z"])).unwrap();
        for case in cases {
            let (data, identifier) =
                (kms.encapsulate(&key(&case["ssv"]), &bytes(&case["id"])).unwrap(), bytes(&case["id"]));
            assert_eq!(data.to_bytes(), bytes(&case["encapsulated"]));
            assert_eq!(
                sakke::ReceiverKey::from_bytes(&bytes(&case["rsk"])).unwrap().decapsulate(
                    &data,
                    &kms,
                    &identifier
                ),
                Ok(key(&case["ssv"]))
            );
        }
    }
    let derivations = json(folder.join("derivations.json"));
    let cases = |name: &str| derivations[name].as_array().unwrap();
    for case in cases("uid") {
        let domain = domain(
            &serde_json::json!({"uri": case["kms"], "period": case["period"], "offset": case["offset"]}),
        );
        assert_eq!(
            domain.uid(text(&case["uri"]), case["key_period_no"].as_u64().unwrap()).to_vec(),
            bytes(&case["uid"])
        );
    }
    for case in cases("guk_id") {
        assert_eq!(
            derive::salted(id(&case["gmk_id"]), &key(&case["gmk"]), text(&case["user"])),
            id(&case["guk_id"])
        );
    }
    for case in cases("dpck") {
        assert_eq!(derive::dpck(&key(&case["key"]), id(&case["dppk_id"])), key(&case["dpck"]));
    }
}

fn with_responses(files: &[PathBuf], gms_uri: &str) -> Provider {
    let mut north = Provider::new("north");
    for (number, file) in files.iter().enumerate() {
        north.write(&format!("kms/{number}.xml"), fs::read(file).unwrap());
    }
    north.write("seal.key", "5e".repeat(32));
    north.with_sip("").set("[keys]", &format!("kms = 'kms'\nseal_key = 'seal.key'\ngms_uri = '{gms_uri}'"));
    north
}

#[test]
fn keys_for_the_hex_text_of_a_uid_are_valid() {
    let Some(folder) = folder() else { return };
    let north = with_responses(
        &["init", "keyprov"].map(|name| folder.join(format!("kms/hex-uid-{name}.xml"))),
        "alice@org.com",
    );
    let checked = north.run(&["check"]);
    assert!(checked.code == Some(0) && checked.err.contains("for this key period"), "{checked:?}");
}

#[test]
fn a_gateway_at_the_time_of_the_protected_bodies_reads_them() {
    let Some(folder) = folder() else { return };
    let mut north = with_responses(
        &["init", "keyprov", "certcache"].map(|name| folder.join(format!("constructed/kms-{name}.xml"))),
        "gms@streamwide.com",
    );
    let library = Ran::of(Command::new("faketime").args(["-m", "now", "printenv", "LD_PRELOAD"])).ok();
    let mut command = north
        .replace("[[issuer]]", "'sip:*@north.example'", "'sip:*@north.example', 'sip:*@streamwide.com'")
        .command(&["serve"]);
    let start =
        NtpTime(json(folder.join("constructed/subscribe-inclusive.json"))["ntp_seconds"].as_u64().unwrap())
            .to_unix();
    command
        .env("LD_PRELOAD", library.trim())
        .env("FAKETIME", format!("-{}", now() - start))
        .env("DONT_FAKE_MONOTONIC", "1");
    north.launch(command).create("fire", &["sip:alice@streamwide.com"], "");

    for name in ["inclusive", "exclusive"] {
        let expect = json(folder.join(format!("constructed/subscribe-{name}.json")))["expect"].take();
        let body = fs::read_to_string(folder.join(format!("constructed/subscribe-{name}.body"))).unwrap();
        let refusal = Phone::tcp(&north).send("SUBSCRIBE", (MULTIPART, &body)).is(403);
        assert!(
            refusal
                .header("warning")
                .is_some_and(|warning| warning.contains("token") && !warning.contains("\"1")),
            "{refusal:#?}"
        );

        // Its token is a placeholder, so that one part and its signature are replaced.
        let hider = Hider {
            cipher: *key(&expect["cipher_key"]),
            mac: *key(&expect["mac_key"]),
            id: id(&expect["csk_id"]),
            message: Vec::new(),
        };
        let info = hider.info(&north.signer.token(text(&expect["user"]), &Value::Null));
        let signatures =
            roxmltree::Document::parse(between(&body, "signed+xml\r\n\r\n", "\r\n--part")).unwrap();
        let first = &signatures
            .input_text()
            .get(signatures.root_element().first_element_child().unwrap().range())
            .unwrap();
        let body = body
            .replace(between(&body, "<info@ue.example>\r\n\r\n", "\r\n--part"), &info.2)
            .replace(first, &hider.signature(&info));
        let mut phone = Phone::tcp(&north);
        phone.send("SUBSCRIBE", (MULTIPART, &body)).is(200);
        let mut told = String::new();
        while !expect["entries"].as_array().unwrap().iter().all(|entry| told.contains(text(entry))) {
            told += &hider.reveal(&phone.answers(200, "").has(between(&body, "alg=128-aes-gcm@", "\"")));
        }
    }
}
