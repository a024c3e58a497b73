//! Debian's Kamailio on loopback.

use tempfile::TempDir;

use super::{Daemon, free_ports, system_command};

pub const RESOURCE_LISTS: &str = "application/resource-lists+xml";

pub struct Kamailio {
    pub port: u16,
    pub daemon: Daemon,
    dir: TempDir,
}

impl Kamailio {
    /// An XCAP server on SQLite, which serves a user's tree to whoever is asserted to be that user.
    pub fn xcap_server(journal_mode: &str) -> Self {
        let dir = TempDir::new().unwrap();
        let database = dir.path().join("xcap.db");
        let connection = rusqlite::Connection::open(&database).unwrap();
        connection.pragma_update(None, "journal_mode", journal_mode).unwrap();
        for schema in ["standard", "presence"] {
            let sql = std::fs::read_to_string(format!("/usr/share/kamailio/db_sqlite/{schema}-create.sql"));
            connection.execute_batch(&sql.expect("kamailio-sqlite-modules is installed")).unwrap();
        }
        drop(connection);
        Self::start(dir, &include_str!("kamailio-xcap.cfg").replace("DATABASE", database.to_str().unwrap()))
    }

    /// A record-routing proxy that sends new requests to `port`.
    pub fn sip_proxy(port: u16) -> Self {
        Self::start(
            TempDir::new().unwrap(),
            &include_str!("kamailio-proxy.cfg").replace("GATEWAY_PORT", &port.to_string()),
        )
    }

    /// A SIP core that sends each request to the port of its domain.
    pub fn sip_core(domains: &[(String, u16)]) -> Self {
        let routes: Vec<_> = domains
            .iter()
            .map(|(domain, port)| format!("if ($rd == \"{domain}\") $du = \"sip:127.0.0.1:{port}\";\n"))
            .collect();
        Self::start(
            TempDir::new().unwrap(),
            &include_str!("kamailio-core.cfg").replace("ROUTES", &routes.concat()),
        )
    }

    fn start(dir: TempDir, script: &str) -> Self {
        let (port, config) = (free_ports(), dir.path().join("kamailio.cfg"));
        let listeners = format!("listen=udp:127.0.0.1:{port}\nlisten=tcp:127.0.0.1:{port}\n");
        std::fs::write(&config, format!("#!KAMAILIO\nchildren=1\ntcp_children=1\nauto_aliases=no\ndns=no\nrev_dns=no\n{listeners}{script}")).unwrap();
        let mut command = system_command("kamailio");
        command.args(["-DD", "-E", "-f"]).arg(config).arg("-Y").arg(dir.path());
        Self { port, daemon: Daemon::start(&mut command, &dir.path().join("log"), port), dir }
    }
}

impl Drop for Kamailio {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "Kamailio's log:\n{}",
                std::fs::read_to_string(self.dir.path().join("log")).unwrap_or_default()
            );
        }
    }
}

pub fn resource_list(uris: &[&str]) -> String {
    let entries: Vec<String> = uris.iter().map(|uri| format!("<entry uri=\"{uri}\"/>")).collect();
    format!(
        "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list>{}</list></resource-lists>",
        entries.concat()
    )
}
