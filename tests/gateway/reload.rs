//! An edit takes effect while requests go on, and a bad one changes nothing.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::support::*;

fn route_file(mock: &Mock, name: &str, host: &str) -> String {
    format!("xcap_root = '{}'\npsi = 'sip:gms@{name}'\ngroups = ['sip:*@{host}']\n", mock.root())
}

#[track_caller]
fn awaits_route(provider: &Provider, host: &str, status: u16) {
    let mut ana = provider.user("ana").connect();
    eventually(&format!("{host} gets {status}"), || {
        ana.get(&by_id(&format!("sip:g@{host}"))).status() == status
    });
}

/// Runs `edits` while clients keep asking, on kept and on new connections. Every answer must be 200.
fn under_load(client: &Client, path: &str, edits: impl FnOnce()) {
    let is_done = AtomicBool::new(false);
    let deadline = std::time::Instant::now() + 3 * PATIENCE;
    let is_running = || !is_done.load(SeqCst) && std::time::Instant::now() < deadline;
    std::thread::scope(|scope| {
        let kept = scope.spawn(|| {
            let mut connection = client.connect();
            std::iter::from_fn(|| is_running().then(|| connection.get(path).is(200))).count()
        });
        let fresh =
            scope.spawn(|| std::iter::from_fn(|| is_running().then(|| client.get(path).is(200))).count());
        edits();
        is_done.store(true, SeqCst);
        assert!(kept.join().unwrap() > 0 && fresh.join().unwrap() > 0);
    });
}

#[test]
fn route_files_are_added_saved_in_place_renamed_over_and_removed() {
    let (north, mock) = (Provider::new("north").started(), Mock::start(None));
    fs::write(north.path("routes/east.toml"), route_file(&mock, "east", "one")).unwrap();
    awaits_route(&north, "one", 200);
    fs::write(north.path("routes/east.toml"), route_file(&mock, "east", "two")).unwrap();
    awaits_route(&north, "two", 200);
    north.awaits_log("removed routes: sip:*@one (partner east)");
    for litter in [".east.toml.swp", "east.toml~", "east.toml.bak", ".#east.toml", "#east.toml"] {
        north.write(&format!("routes/{litter}"), "not TOML");
    }
    north.write("routes/east.toml", route_file(&mock, "east", "three"));
    awaits_route(&north, "three", 200);
    fs::remove_file(north.path("routes/east.toml")).unwrap();
    awaits_route(&north, "three", 404);
}

#[test]
fn a_configmap_swap_is_noticed() {
    let (mut north, mock) = (Provider::new("north"), Mock::start(None));
    symlink("..data/east.toml", north.path("routes/east.toml")).unwrap();
    for (version, host) in ["one", "two", "three"].into_iter().enumerate() {
        north.write(&format!("routes/..{version}/east.toml"), route_file(&mock, "east", host));
        symlink(format!("..{version}"), north.path("routes/..data_tmp")).unwrap();
        fs::rename(north.path("routes/..data_tmp"), north.path("routes/..data")).unwrap();
        match version {
            0 => _ = north.start(),
            _ => fs::remove_dir_all(north.path(&format!("routes/..{}", version - 1))).unwrap(),
        }
        awaits_route(&north, host, 200);
    }
}

#[test]
fn sighup_reloads_and_nothing_else_does_without_a_change() {
    let mut north = Provider::new("north").started();
    north.write("gateway.toml", north.read("gateway.toml"));
    north.create("fire", &[], "");
    north.reload(|north| north.signal(rustix::process::Signal::HUP));
    assert_eq!(north.log().matches("configuration reloaded").count(), 1);
}

#[test]
fn a_bad_edit_changes_nothing_and_the_log_says_where() {
    let (mut north, _, _mock) = with_mock_partner("", "");
    let good = north.read("routes/south.toml");
    north.write(
        "routes/south.toml",
        good.replace("groups = ['sip:*@south.example']", "groups = ['sip:a*b@south.example']"),
    );
    north.awaits_log("routes/south.toml:3: error: groups: \"sip:a*b@south.example\" is not a pattern");
    north.write("gms.key", north.ca.issue("other").key);
    north.awaits_log("gms.key: this key does not match the certificate");
    north.user("ana").get(&by_id(EMS)).is(200);

    north.write("routes/south.toml", good.replace("sip:*@south", "sip:x*@south"));
    north.reload(|north| north.write("gms.key", &north.cert.key));
    north.user("ana").get(&by_id(EMS)).is(404);
}

#[test]
fn a_setting_that_needs_a_restart_says_so_and_the_rest_takes_effect() {
    let mut north = Provider::new("north").started();
    let fire = north.create("fire", &[], "");
    let edited = north.read("gateway.toml").replace("groups.db", "other.db").replace("chief@", "cy@");
    north.reload(|north| north.write("gateway.toml", edited));
    assert!(north.log().contains("[store] has changed, and needs a restart"));
    north.user("cy").get(&fire).is(200);
}

#[test]
fn files_saved_on_windows_load_like_clean_ones() {
    let encodings: [fn(&str) -> Vec<u8>; 4] = [
        |text| format!("\u{feff}{text}").into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for encode in encodings {
        let (mut north, south) = (Provider::new("north"), Provider::new("south"));
        let _mock = north.route_to_mock(&south, "# Räddningstjänsten");
        for name in
            ["gateway.toml", "routes/south.toml", "routes/south.crt", "gms.crt", "gms.key", "idms.pem"]
        {
            north.write(name, encode(&north.read(name).replace('\n', "\r\n")));
        }
        north.start().user("ana").get(&by_id(EMS)).is(200);
    }
}

#[test]
fn routes_are_rewritten_a_hundred_times_under_load_and_no_request_fails() {
    // A check opens a connection of its own.
    let (north, _, mock) = with_mock_partner("check_interval = '0s'", "");
    let (original, start) = (north.read("routes/south.toml"), std::time::Instant::now());
    under_load(&north.user("ana"), &by_id(EMS), || {
        for round in 0..100 {
            let edited = original.replace("groups = [", &format!("groups = ['sip:*@round{round}', "));
            match round % 2 {
                0 => fs::write(north.path("routes/south.toml"), edited).unwrap(),
                _ => north.write("routes/south.toml", edited),
            }
            awaits_route(&north, &format!("round{round}"), 200);
        }
    });
    // One for each of three clients, and a connection retires after 25 seconds.
    assert!(
        mock.connections() as u64 <= 3 * (1 + start.elapsed().as_secs() / 25),
        "the pool outlives reloads, yet {} connections were made",
        mock.connections()
    );
}

#[test]
fn certificates_rotate_under_load_and_no_request_fails() {
    let [mut north, mut south] = federation(["north", "south"]);
    let ems = south.create("ems", &[ANA], "");
    under_load(&north.user("ana"), &ems, || {
        for round in 0..6 {
            let provider = if round % 2 == 0 { &mut north } else { &mut south };
            let cert = provider.ca.issue(&format!("gms.{}.example", provider.name));
            provider.reload(|provider| {
                provider.write("gms.crt", &cert.pem);
                provider.write("gms.key", &cert.key);
            });
            let mut session = rustls::ClientConnection::new(
                provider.ca.client(None).into(),
                "127.0.0.1".try_into().unwrap(),
            )
            .unwrap();
            session
                .complete_io(&mut std::net::TcpStream::connect(("127.0.0.1", provider.port)).unwrap())
                .unwrap();
            assert_eq!(session.peer_certificates().unwrap(), cert.chain());
        }
    });
}
