//! `probe` names the step that fails, and what to fix.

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
    assert_eq!((report.matches("\n  ok ").count(), report.contains("warning")), (11, false), "{report}");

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
    assert!(north.run(&["probe", "south"]).ok().contains("it cannot call us"));
    north.write("gateway.toml", north.read("gateway.toml").replace("sip:gms@", "sip:gms@other."));
    fails_at(&north, "XCAP", "as our psi");
}
