//! With the groups in nginx's WebDAV, which has never heard of XCAP.

#[allow(clippy::duplicate_mod, reason = "the same tests, on other providers")]
#[path = "../regroup_suite/mod.rs"]
mod regroups;

use std::sync::Arc;

use crate::support::*;

/// A provider whose groups are files. That of `sip:NAME@HOST` is ana's document NAME.
fn provider(name: &str) -> Provider {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_ports());
    let config = include_str!("webdav.conf").replace("PORT", &port.to_string());
    std::fs::write(dir.path().join("nginx.conf"), config).unwrap();
    let mut nginx = system_command("nginx");
    nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(dir.path());
    let daemon = Daemon::start(&mut nginx, &dir.path().join("log"), port);
    let mut provider =
        Provider::new(name).in_front_of(Arc::new((daemon, dir)), &format!("http://127.0.0.1:{port}/dav"));
    provider.done = 204;
    provider
}

#[test]
fn a_marked_group_is_read_and_put_back_under_conditions() {
    let north = provider("north").started();
    let (fire, ana) = (north.create("fire", &[CY], ""), north.user("ana"));
    north.create("boats", &[], "");
    let plain = ana.get(&fire);
    form(&north, &[FIRE, &north.id("boats")], "").is(200);
    for path in [fire.clone(), home(ANA, "fire")] {
        let marked = ana.with("If-None-Match", &plain.etag()).get(&path).is(200).has(FLOOD);
        ana.with("If-None-Match", &marked.etag()).get(&path).is(304);
        ana.get(&mark_at(&path, FLOOD)).is(200).has("constituent");
        ana.post(&path, &gmop("get-excluding-memberlist", "")).is(200).has(FLOOD).lacks(CY);
        ana.with("If-Match", &plain.etag()).put(&path, &marked.body).is(412);
        ana.with("If-Match", &marked.etag()).put(&path, &marked.body).is(204);
        ana.delete(&path).is(403);
    }
    // To WebDAV this would be the folder, with every group in it.
    ana.delete(&home(ANA, "")).is(403);
    north.user("dispatch").delete(&by_id(FLOOD)).is(200);
    assert_eq!(ana.get(&fire).body, plain.body);
}
