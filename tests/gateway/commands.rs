//! The commands that a newcomer starts with.

use std::fs::{self, File};
use std::path::Path;

use tempfile::TempDir;

use crate::support::*;

fn run(dir: &Path, words: &[&str]) -> Ran {
    Ran::of(gateway_command().args(words).current_dir(dir))
}

/// Starts a command, and waits for `text` in what it prints.
fn start(dir: &Path, words: &[&str], text: &str) -> (Running, String) {
    let log = File::create(dir.join("log")).unwrap();
    let mut process = Running(
        gateway_command()
            .args(words)
            .current_dir(dir)
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn()
            .unwrap(),
    );
    let printed = || fs::read_to_string(dir.join("log")).unwrap();
    eventually(text, || {
        assert!(process.0.try_wait().unwrap().is_none(), "{}", printed());
        printed().contains(text)
    });
    (process, printed())
}

#[test]
fn init_makes_a_provider_that_checks_serves_and_takes_its_own_tokens() {
    let (dir, port) = (TempDir::new().unwrap(), free_ports());
    let dir = dir.path();
    run(dir, &["check"]).fails("xcap-gateway init");
    run(dir, &["init", ".", "--name", "south", "--domain", "example.com", "--port", &port.to_string()]).ok();
    let key = fs::read(dir.join("certs/idms.key")).unwrap();
    run(dir, &["init", "."]).fails("already exists");
    assert_eq!(fs::read(dir.join("certs/idms.key")).unwrap(), key);
    assert_eq!(
        std::os::unix::fs::MetadataExt::mode(&dir.join("certs/idms.key").metadata().unwrap()) & 0o077,
        0
    );
    let checked = run(dir, &["check"]);
    assert_eq!((checked.code, checked.err.lines().count(), dir.join("data").exists()), (Some(0), 1, false));
    assert!(checked.err.contains("the placeholder"));

    let _serving = start(dir, &["serve"], "ready");
    let mut roots = rustls::RootCertStore::empty();
    roots.add(rustls::pki_types::pem::PemObject::from_pem_file(dir.join("certs/ca.crt")).unwrap()).unwrap();
    let tls = client_trusting(roots).with_no_client_auth();
    let client = Client { tls: Some(tls.into()), ..Client::plain(port, "/xcap-root") }
        .bearer(run(dir, &["token", "sip:u@example.com"]).ok().trim());
    client.put(&home("sip:u@example.com", "g"), &group("sip:g@example.com", &[], "")).is(201);
}

#[test]
fn check_reports_every_mistake_with_its_file_and_line() {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    north.route(&south, "mutal_aid = 'untrusted'\ndirectory = 'groups'");
    north.write("routes/twin.toml", "xcap_root = 'https://twin'\npsi = 'sip:gms@twin'\ngroups = [\n  'SIP:*@South.example',\n]\ncert_name = 'twin'");
    north.write("routes/torn.toml", "\npsi = 'sip:");
    north
        .set("[limits]", "upstream_timeout = 10\nbody_bytes = 0")
        .replace("[tls]", "gms.crt", "missing.crt")
        .replace("[provider]", "psi = 'sip:gms@north.example'", "");
    let config = north.read("gateway.toml");
    let at = |text: &str| {
        format!("gateway.toml:{}: error: ", config.lines().position(|line| line.contains(text)).unwrap() + 1)
    };
    let report = north.run(&["check"]).fails("error");
    for expected in [
        at("upstream_timeout") + "limits.upstream_timeout: expected a time",
        at("body_bytes") + "limits.body_bytes: it must be at least 1",
        at("missing.crt") + "tls.cert: missing.crt: cannot read it",
        at("[provider]") + "provider.psi: it is required",
        "routes/south.toml:8: error: mutal_aid: unknown key; did you mean mutual_aid?".into(),
        "routes/south.toml:9: error: directory:".into(),
        "routes/twin.toml:4: error: groups: sip:*@south.example already belongs to partner south, at routes/south.toml:3".into(),
        "routes/twin.toml:6: error: cert_name: it needs a ca".into(),
        "routes/torn.toml:2: error: invalid TOML".into(),
    ] {
        assert!(report.contains(&expected), "{expected} is missing from\n{report}");
    }
    assert_eq!(report.matches(": error: ").count(), 9, "{report}");
    assert_eq!(north.run(&["serve"]).fails("error"), report);
}

#[test]
fn check_warns_of_certificates_near_expiry_and_of_risky_settings() {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    let ageing =
        north.ca.issue_until(&["127.0.0.1"], time::OffsetDateTime::now_utc() + time::Duration::days(5));
    north.write("gms.crt", ageing.pem);
    north.write("gms.key", ageing.key);
    north.route_at(&south, "http://gms.south.example", "");
    north.write(
        "routes/south.toml",
        north.read("routes/south.toml").replace("asserts = [", "asserts = ['sip:*@north.example', "),
    );
    north.set("[[listen]]", "address = '0.0.0.0:1'\ntls = false").replace(
        "[[trusted]]",
        "sip:*@north.example",
        "*",
    );
    let checked = north.run(&["check"]);
    assert_eq!(checked.code, Some(0));
    for risk in [
        "expires soon",
        "is plain HTTP",
        "speak as users of our own",
        "tokens cross the network",
        "covers every user",
    ] {
        assert!(
            checked.err.lines().any(|line| line.contains(": warning: ") && line.contains(risk)),
            "{risk} is missing from\n{}",
            checked.err
        );
    }
}

#[test]
fn route_names_the_destination_the_pattern_and_the_file() {
    let (north, south) = (Provider::new("north"), Provider::new("south"));
    north.route(&south, "");
    let answer = north.run(&["route", "sip%3Aems%40south.example"]).ok();
    assert_eq!(
        answer,
        format!(
            "{EMS} goes to partner south at {}\ndecided by the pattern sip:*@south.example at routes/south.toml:3\n",
            south.root()
        )
    );
    assert!(north.run(&["route", FIRE]).ok().contains("store"));
    north.run(&["route", "sip:x@nowhere.example"]).fails("goes nowhere");
    north.run(&["route", "fire"]).fails("is not a group ID");
}

#[test]
fn the_demo_shows_a_read_and_a_regroup_reuses_its_folder_and_names_a_busy_port() {
    let (dir, port) = (TempDir::new().unwrap(), free_ports().to_string());
    let dir = dir.path();
    for opening in ["Made certificates", "again"] {
        let (_demo, printed) = start(dir, &["demo", "--port", &port], "Serving");
        let (sent, received) = printed.split_once("received over mutual TLS").unwrap();
        let received = received.split("The client got").next().unwrap();
        assert!(
            sent.contains(opening) && sent.contains("authorization: Bearer") && !sent.contains("asserted"),
            "{printed}"
        );
        assert!(
            received.contains("x-3gpp-asserted-identity: \"sip:ana@north.example\"")
                && !received.contains("authorization"),
            "{printed}"
        );
        for text in [
            "south leaves its groups in the GMS",
            "is marked",
            "has no mark",
            "It is the same key",
            "bo@south.example is given no new key",
            "Dissolve it",
            "curl -i",
            "north/routes/south.toml",
        ] {
            assert!(printed.contains(text), "{text} is missing from {printed}");
        }
        assert!(!printed.contains("The tour stopped"), "{printed}");
        let probed = run(dir, &["--config", "demo/south/gateway.toml", "probe", "--group", EMS]).ok();
        assert!(probed.contains("sees sip:ems@south.example whole"), "{probed}");
        for folder in ["demo", "other"] {
            assert!(run(dir, &["demo", "--port", &port, "--dir", folder]).fails("busy").contains(&port));
        }
        assert!(!dir.join("other").exists());
    }
}

#[test]
fn completions_and_manual_pages_come_from_the_commands() {
    let dir = TempDir::new().unwrap();
    for words in [
        &["completions", "bash"][..],
        &["completions", "zsh"],
        &["completions", "fish"],
        &["man"],
        &["--help"],
    ] {
        let text = run(dir.path(), words).ok();
        assert!(["serve", "probe", "regroup"].iter().all(|command| text.contains(command)), "{text}");
    }
    run(dir.path(), &["man", "--dir", "man1"]).ok();
    assert!(fs::read_to_string(dir.path().join("man1/xcap-gateway-group-import.1")).unwrap().contains("dry"));
}
