//! The files in `deploy/`, and the metrics, judged by the tools that will read them.

use std::process::Command;

use crate::support::*;

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");

#[test]
fn systemd_accepts_the_unit() {
    let north = Provider::new("north");
    let unit = std::fs::read_to_string(format!("{DEPLOY}/xcap-gateway.service")).unwrap();
    north.write("xcap-gateway.service", unit.replace("/usr/local/bin/xcap-gateway", &gateway_binary()));
    let verified = Ran::of(
        Command::new("systemd-analyze").args(["verify", "--man=no"]).arg(north.path("xcap-gateway.service")),
    );
    assert!(verified.code == Some(0) && !verified.err.contains("xcap-gateway"), "{verified:?}");
}

#[test]
fn promtool_accepts_the_metrics_and_the_alerts_name_only_metrics_that_exist() {
    let (mut north, fronted) = (Provider::new("north"), Mock::start(None));
    north.write(
        "routes/a\"b\\c.toml",
        "xcap_root = 'http://127.0.0.1:1'\npsi = 'sip:x@y'\ngroups = ['tel:*']\nstale_for = '1h'",
    );
    north.add("[[issuer]]", "[[issuer]]\nkeys = 'http://127.0.0.1:1'\nusers = ['tel:*']");
    north.write("seal.key", "5e".repeat(32));
    north.set("[keys]", "kms = 'http://127.0.0.1:1'\ntoken_file = 'seal.key'\nseal_key = 'seal.key'");
    north.set("[upstream]", &format!("xcap_root = '{}'", fronted.root())).with_sip("").with_admin().start();
    north.awaits_log("no identity keys");
    north.user("ana").get(&by_id("tel:1")).is(502);
    north.user("ana").get("other").is(200);
    north.awaits_log("cannot fetch");
    let metrics = north.admin().get("metrics").is(200).body;
    north.write("metrics", &metrics);
    Ran::of(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(std::fs::File::open(north.path("metrics")).unwrap()),
    )
    .ok();

    let rules = format!("{DEPLOY}/alerts.yml");
    Ran::of(Command::new("promtool").args(["check", "rules", &rules])).ok();
    let rules = std::fs::read_to_string(rules).unwrap();
    for name in rules
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("xcap_gateway_"))
    {
        assert!(
            metrics.lines().any(|line| line.split(['{', ' ']).next() == Some(name)),
            "{name} is not in\n{metrics}"
        );
    }
}
