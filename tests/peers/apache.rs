//! With the groups in Apache's `mod_dav`, whose ETag is weak for a second after a write, and gets a
//! suffix when the answer is compressed.

#[allow(clippy::duplicate_mod, reason = "the same tests, on other providers")]
#[path = "../regroup_suite/mod.rs"]
mod regroups;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use crate::support::*;

/// A provider whose groups are files. That of `sip:NAME@HOST` is ana's document NAME.
fn provider(name: &str) -> Provider {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_ports());
    // WebDAV makes no folder by itself, and Apache does not serve as root.
    for user in ["ana", "dispatch"] {
        let folder = dir.path().join(format!("files/dav/{AUID}/users/sip:{user}@{name}.example"));
        fs::create_dir_all(&folder).unwrap();
        for folder in folder.ancestors().take_while(|folder| folder.starts_with(dir.path())) {
            fs::set_permissions(folder, Permissions::from_mode(0o777)).unwrap();
        }
    }
    let config = include_str!("apache.conf")
        .replace("PORT", &port.to_string())
        .replace("MODULES", "/usr/lib/apache2/modules")
        .replace("FOLDER", dir.path().to_str().unwrap());
    fs::write(dir.path().join("apache.conf"), config).unwrap();
    let mut apache = system_command("apache2");
    apache.args(["-DFOREGROUND", "-f", "apache.conf", "-d"]).arg(dir.path());
    let daemon = Daemon::start(&mut apache, &dir.path().join("log"), port);
    let mut provider =
        Provider::new(name).in_front_of(Arc::new((daemon, dir)), &format!("http://127.0.0.1:{port}/dav"));
    provider.done = 204;
    provider
}

#[test]
fn an_etag_outlasts_the_second_in_which_apaches_is_weak() {
    let north = provider("north").started();
    let (fire, ana) = (north.create("fire", &[CY], ""), north.user("ana"));
    north.create("boats", &[], "");
    form(&north, &[FIRE, &north.id("boats")], "").is(200);
    for path in [fire.clone(), north.create("plain", &[CY], "")] {
        let written = ana.put(&path, &ana.get(&path).body.replace("A group", "Renamed")).is(204).etag();
        std::thread::sleep(std::time::Duration::from_millis(1200));
        let read = ana.with("Accept-Encoding", "gzip").get(&path).is(200).has("Renamed");
        assert_eq!(read.etag(), written);
        ana.with("If-None-Match", &written).get(&path).is(304);
        let put = |name: &str| ana.with("If-Match", &written).put(&path, &read.body.replace("Renamed", name));
        put("First").is(204);
        put("Second").is(412);
    }
    ana.with("Accept", "application/json").delete(&home(ANA, "fire")).is(403);
}

#[test]
fn commands_and_node_writes_that_race_lose_no_member() {
    let north = &provider("north").started();
    let fire = &north.create("fire", &[CY], "");
    std::thread::scope(|scope| {
        for number in 0..3 {
            scope.spawn(move || north.does(&format!("group add {FIRE} sip:command{number}@h")).ok());
            scope.spawn(move || {
                let member = format!("sip:request{number}@h");
                north
                    .user("ana")
                    .put_element(&entry(fire, &member), &format!("<entry uri='{member}'/>"))
                    .is(201)
            });
        }
    });
    assert_eq!(north.members(FIRE).len(), 7);
    north.user("cy").post(fire, &gmop("get-excluding-memberlist", "")).is(200).lacks("sip:command0@h");
}
