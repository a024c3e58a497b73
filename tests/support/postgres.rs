//! A PostgreSQL server of our own on loopback, with TLS and passwords.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use std::sync::Arc;

use super::*;

pub const PASSWORD: &str = "it's a p@ss/word";

/// Ends the server and removes its files when the standard input closes, which it does however the
/// tests end.
const JANITOR: &str = r#"read -r _; "$0" stop -D "$1/data" -m immediate; rm -rf "$1""#;

pub struct Postgres {
    pub port: u16,
    /// It has the socket, `ca.crt` and `password`.
    pub dir: PathBuf,
    ca: Arc<Ca>,
    janitor: Child,
}

/// Debian keeps the server's programs off the path.
fn program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    versions
        .map(|version| version.path().join("bin").join(name))
        .filter(|path| path.exists())
        .max()
        .unwrap_or(name.into())
}

/// The server refuses to run as root, so root runs it as nobody.
fn other_user() -> Option<u32> {
    rustix::process::geteuid().is_root().then_some(65_534)
}

fn command(program: &Path, dir: &Path) -> Command {
    let mut command = Command::new(program);
    if let Some(user) = other_user() {
        command.uid(user).gid(user);
    }
    command.current_dir(dir).env("PGPASSWORD", PASSWORD);
    command
}

impl Postgres {
    /// Its folder, and nothing in it that runs yet.
    fn prepare(ca: Arc<Ca>) -> Self {
        let (dir, port, cert) = (tempfile::tempdir().unwrap().keep(), free_ports(), ca.issue("db.example"));
        for (name, content) in [
            ("password", PASSWORD.into()),
            ("ca.crt", ca.pem()),
            ("db.crt", cert.pem),
            ("db.key", cert.key),
            ("log", String::new()),
        ] {
            fs::write(dir.join(name), content).unwrap();
            fs::set_permissions(dir.join(name), Permissions::from_mode(0o600)).unwrap();
            chown(dir.join(name), other_user(), other_user()).unwrap();
        }
        chown(&dir, other_user(), other_user()).unwrap();
        let mut janitor = command(Path::new("sh"), &dir);
        janitor
            .args(["-c", JANITOR])
            .arg(program("pg_ctl"))
            .arg(&dir)
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        Self { port, janitor: janitor.spawn().unwrap(), dir, ca }
    }

    pub fn start() -> Self {
        let server = Self::prepare(Ca::new("database").into());
        server.run(
            "initdb",
            &[
                "-D",
                "data",
                "-U",
                "gateway",
                "-A",
                "scram-sha-256",
                "--pwfile",
                "password",
                "-E",
                "UTF8",
                "--locale",
                "C",
                "--no-sync",
            ],
        );
        server.launch()
    }

    /// A copy that follows this server, which from now on acknowledges no commit without it.
    pub fn synchronous_standby(&self) -> Self {
        let (standby, port) = (Self::prepare(self.ca.clone()), self.port.to_string());
        standby.run(
            "pg_basebackup",
            &["-D", "data", "-R", "-N", "-c", "fast", "-h", "127.0.0.1", "-p", &port, "-U", "gateway"],
        );
        let standby = standby.launch();
        self.sql("postgres", "ALTER SYSTEM SET synchronous_standby_names = '*'");
        self.sql("postgres", "SELECT pg_reload_conf()");
        eventually("it is in step", || {
            self.sql("postgres", "SELECT sync_state FROM pg_stat_replication") == "sync\n"
        });
        standby
    }

    pub fn promote(&self) {
        self.run("pg_ctl", &["promote", "-D", "data"]);
    }

    /// With commits that are not durable unless the gateway asks for it.
    fn launch(self) -> Self {
        let settings = format!(
            "listen_addresses = '127.0.0.1'\nport = {}\nunix_socket_directories = '{}'\nmax_connections = 400\n\
             ssl = on\nssl_cert_file = '../db.crt'\nssl_key_file = '../db.key'\nsynchronous_commit = off\nwal_writer_delay = 10s\n",
            self.port,
            self.dir.display()
        );
        let mut file = File::options().append(true).open(self.dir.join("data/postgresql.conf")).unwrap();
        std::io::Write::write_all(&mut file, settings.as_bytes()).unwrap();
        self.resume();
        self
    }

    fn run(&self, name: &str, arguments: &[&str]) -> String {
        Ran::of(command(&program(name), &self.dir).args(arguments)).ok()
    }

    /// Stops without a checkpoint, as in a crash.
    pub fn crash(&self) {
        self.run("pg_ctl", &["stop", "-D", "data", "-m", "immediate"]);
    }

    pub fn resume(&self) {
        self.run("pg_ctl", &["start", "-D", "data", "-l", "log"]);
    }

    pub fn sql(&self, database: &str, sql: &str) -> String {
        self.run(
            "psql",
            &[
                "-XAt",
                "-h",
                "127.0.0.1",
                "-p",
                &self.port.to_string(),
                "-U",
                "gateway",
                "-d",
                database,
                "-c",
                sql,
            ],
        )
    }

    /// The keys of `[store]` for a new database, reached over TLS.
    pub fn new_store(&self) -> String {
        self.store_named(&format!("store{}", fastrand::u64(..)))
    }

    pub fn store_of_format_1(&self, name: &str) -> String {
        let store = self.store_named(name);
        self.sql(name, include_str!("../stores/format-1.sql"));
        store
    }

    pub fn store_named(&self, name: &str) -> String {
        self.sql("postgres", &format!("CREATE DATABASE {name}"));
        let dir = self.dir.display();
        format!(
            "url = 'postgres://gateway@127.0.0.1:{}/{name}?sslmode=verify-full'\nca = '{dir}/ca.crt'\npassword_file = '{dir}/password'",
            self.port
        )
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.janitor.wait().unwrap();
    }
}
