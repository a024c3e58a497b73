//! Behind `HAProxy` as a TCP balancer.

use crate::support::*;

#[test]
fn both_versions_of_the_proxy_protocol_bring_the_true_client() {
    let (mut north, south, _mock) = with_mock_partner("", "");
    north.add("[[listen]]", "proxy_from = ['127.0.0.2']").set("[log]", "access = 'access.log'").start();
    let fire = north.create("fire", &[BO], "");
    for version in ["send-proxy", "send-proxy-v2"] {
        let (port, path) = (free_ports(), north.path("haproxy.cfg"));
        let server = format!("server gateway 127.0.0.1:{} source 127.0.0.2 check {version}", north.port);
        north.write("haproxy.cfg", format!("global\n maxconn 50\nlisten front\n mode tcp\n bind 127.0.0.1:{port}\n timeout connect 1m\n timeout client 1m\n timeout server 1m\n {server}\n"));
        let _haproxy = Daemon::start(
            system_command("haproxy").args(["-db", "-f"]).arg(path),
            &north.path("haproxy.log"),
            port,
        );
        for client in [north.user("ana"), north.visitor(&south, "bo")] {
            Client { port, ..client }.get(&fire).is(200);
        }
    }
    eventually("all is logged", || north.read("access.log").lines().count() == 5);
    assert_eq!(north.read("access.log").matches("client=127.0.0.1:").count(), 5);
    assert!(!north.log().contains("PROXY"), "{}", north.log());
}
