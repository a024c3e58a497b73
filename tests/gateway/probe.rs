//! `probe` names the step that fails, and what to fix.

use serde_json::{Value, json};

use crate::support::*;

#[track_caller]
fn fails_at(north: &Provider, step: &str, fix: &str) {
    let probed = north.run(&["probe", "south"]);
    let (_, failure) = probed.out.split_once("FAILED").unwrap_or_else(|| panic!("{probed:?}"));
    assert!(
        probed.code == Some(1)
            && failure.trim_start().starts_with(step)
            && failure.split_once("To fix:").unwrap().1.contains(fix),
        "{probed:?}"
    );
}

#[test]
fn each_broken_step_is_named_with_its_fix() {
    let [north, mut south] = ["north", "south"].map(Provider::new);
    north.route(&south, &south.sip_hop("tls"));
    north.run(&["probe", "west"]).fails("[\"south\"]");
    fails_at(&north, "TCP", "nothing listens");
    south.with_sip("").start();
    fails_at(&north, "our certificate", "gms.north.example");
    south.add("[[listen]]", "require_client_cert = true").start();
    fails_at(&north, "our certificate", "cert_name");

    south.reload(|south| south.route(&north, ""));
    let report = north.run(&["probe", "south"]).ok();
    assert_eq!((report.matches("\n  ok ").count(), report.contains("warning")), (13, false), "{report}");

    south.reload(|south| {
        south.write(
            "routes/north.toml",
            south.read("routes/north.toml").replace("asserts = ['sip:*", "asserts = ['sip:x*"),
        );
    });
    assert!(north.run(&["probe", "south"]).ok().contains("do not cover sip:*@north.example"));
    south.reload(|south| south.route(&north, ""));

    let good = north.read("routes/south.toml");
    for (old, new, step, fix) in [
        ("ca = 'south.crt'", "ca = '../ca.crt'", "its certificate", "the file that ca names"),
        ("https://127.0.0.1", "https://localhost", "its certificate", "use a host"),
        ("/xcap-root", "/elsewhere", "XCAP", "the path of xcap_root"),
        ("groups = ['sip:*@south", "groups = ['sip:*@west", "XCAP", "does not own"),
        ("https://", "http://", "XCAP", "is on this port"),
    ] {
        north.write("routes/south.toml", good.replace(old, new));
        fails_at(&north, step, fix);
    }
    north.write("routes/south.toml", good.replace("cert_name = 'gms.", "cert_name = 'other."));
    fails_at(&north, "its calls to us", "gms.south.example");
    north.write("gateway.toml", north.read("gateway.toml").replace("sip:gms@", "sip:gms@other."));
    fails_at(&north, "XCAP", "as our psi");
}

#[test]
fn without_a_name_everything_is_tested_and_json_says_which_step_failed() {
    let ([mut north, mut south], fronted) = (federation(["north", "south"]), Mock::start(None));
    north.set("[upstream]", &format!("xcap_root = '{}'", fronted.root()));
    let report = north.json(&["probe", "--json"]);
    let kinds: Vec<_> = report["links"].as_array().unwrap().iter().map(|link| &link["kind"]).collect();
    assert_eq!(json!([report["ok"], kinds]), json!([true, ["partner", "upstream", "store"]]));

    // What it serves is good. What it would call us with is not.
    let stranger = Ca::new("elsewhere").issue("gms.south.example");
    south.write("client.pem", stranger.pem + &stranger.key);
    south.reload(|south| {
        south.add("[tls]", "client_cert = 'client.pem'");
    });
    north.replace("[[issuer]]", "'idms.pem'", &format!("'http://127.0.0.1:{}/keys'", free_ports()));
    let probed = north.run(&["probe", "--json"]);
    let report: Value = serde_json::from_str(&probed.out).unwrap();
    let steps = report["links"].as_array().unwrap().iter().flat_map(|link| link["steps"].as_array().unwrap());
    let failed: Vec<_> = steps.filter(|step| step["verdict"] == "failed").map(|step| &step["step"]).collect();
    assert_eq!(json!([report["ok"], failed]), json!([false, ["its calls to us", "keys"]]));
    probed.fails("south, issuer");
}

#[test]
fn it_says_what_a_partner_is_refusing_in_our_certificate() {
    let [mut north, _south] = federation(["north", "south"]);
    let server_only = north.ca.issue_with(&["gms.north.example", "127.0.0.1"], for_servers_only);
    let by_intermediate = north.ca.intermediate("north issuing").issue("gms.north.example");
    for (cert, fix) in [
        (server_only, "lacks clientAuth"),
        (north.ca.issue_with(&[], |_| {}), "subject alternative name"),
        (by_intermediate, "intermediate"),
    ] {
        north.write("client.pem", cert.pem + &cert.key);
        north.set("[tls]", "cert = 'gms.crt'\nkey = 'gms.key'\nclient_cert = 'client.pem'");
        fails_at(&north, "our certificate", fix);
    }
}
