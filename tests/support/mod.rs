//! What the tests are built from: real gateway processes, a client that sends exact bytes, and
//! servers that misbehave on request. Everything listens on loopback.

#![allow(dead_code, unused_imports, reason = "each test binary uses a part of it")]

mod calls;
mod client;
mod configuration;
mod documents;
mod faults;
mod fronting;
mod hider;
mod kamailio;
mod kms;
mod mock;
mod phone;
mod pki;
pub mod postgres;
mod provider;
mod publisher;
mod relay;
mod released;
mod stand_in;

use std::collections::VecDeque;
use std::fs::{self, File};
use std::process::{Child, Command, Output};
use std::sync::Mutex;
use std::time::{Duration, Instant};

pub use calls::*;
pub use client::*;
pub use configuration::*;
pub use documents::*;
pub use faults::*;
pub use hider::*;
pub use kamailio::*;
pub use kms::*;
pub use mock::*;
pub use phone::*;
pub use pki::*;
pub use postgres::Postgres;
pub use provider::*;
pub use publisher::*;
pub use relay::*;
pub use released::*;
pub use stand_in::*;

/// Long enough for a busy machine. No test passes by waiting this long.
pub const PATIENCE: Duration = Duration::from_mins(1);

/// Waits for a condition, and fails if it never holds.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// The first of eight free ports that no other test, in any process, will be given. They are below
/// the range of outgoing connections, so they stay free while a gateway restarts.
pub fn free_ports() -> u16 {
    /// A long run would use up every port. The test that made the oldest of so many claims has long ended.
    const MOST_CLAIMS: usize = 900;
    static CLAIMS: Mutex<VecDeque<File>> = Mutex::new(VecDeque::new());
    let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("ports");
    fs::create_dir_all(&folder).unwrap();
    loop {
        let first = 12_000 + 8 * fastrand::u16(..2400);
        let claim = File::create(folder.join(first.to_string())).unwrap();
        if claim.try_lock().is_ok() && (first..first + 8).all(is_free) {
            let mut claims = CLAIMS.lock().unwrap();
            claims.push_front(claim);
            claims.truncate(MOST_CLAIMS);
            return first;
        }
    }
}

/// It does not listen, as a child that another test is just starting could hold that socket for a moment.
fn is_free(port: u16) -> bool {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(([127, 0, 0, 1], port).into()).is_ok()
}

/// The gateway under test: the one that Cargo built, unless `XCAP_GATEWAY` names another.
pub fn gateway_binary() -> String {
    std::env::var("XCAP_GATEWAY").unwrap_or(env!("CARGO_BIN_EXE_xcap-gateway").into())
}

pub fn gateway_command() -> Command {
    Command::new(gateway_binary())
}

/// A finished command.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let Output { status, stdout, stderr } =
            command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self {
            code: status.code(),
            out: String::from_utf8_lossy(&stdout).into(),
            err: String::from_utf8_lossy(&stderr).into(),
        }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}\n{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn fails(self, with: &str) -> String {
        assert!(
            self.code == Some(1) && self.err.contains(with),
            "expected a failure with {with:?}: {self:?}"
        );
        self.err
    }
}

/// A child process that is killed when this is dropped.
pub struct Running(pub Child);

impl Running {
    pub fn signal(&self, signal: rustix::process::Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.0), signal).unwrap();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A server from outside the project, in a process group of its own, which ends when this is dropped.
pub struct Daemon(pub Running);

impl Daemon {
    /// Starts it, with its output in `log`, and waits until it listens on `port`.
    pub fn start(command: &mut Command, log: &std::path::Path, port: u16) -> Self {
        let file = File::create(log).unwrap();
        let spawned = std::os::unix::process::CommandExt::process_group(command, 0)
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .spawn();
        let mut daemon = Self(Running(
            spawned.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}; is it installed?")),
        ));
        eventually("the server listens", || {
            assert!(
                daemon.0.0.try_wait().unwrap().is_none(),
                "{command:?} exited: {}",
                fs::read_to_string(log).unwrap()
            );
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        daemon
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = rustix::process::kill_process_group(
            rustix::process::Pid::from_child(&self.0.0),
            rustix::process::Signal::KILL,
        );
    }
}

/// Compiles one of the C programs in `tests/peers`.
pub fn compile(name: &str, flags: &str) -> std::path::PathBuf {
    let program = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let built = program.with_extension(std::process::id().to_string());
    let source = format!("{}/tests/peers/{name}.c", env!("CARGO_MANIFEST_DIR"));
    Ran::of(Command::new("cc").args(["-O2", &source, "-o"]).arg(&built).args(flags.split_whitespace())).ok();
    fs::rename(built, &program).unwrap();
    program
}

/// A command that may be in `/usr/sbin`, which only root has on its path.
pub fn system_command(name: &str) -> Command {
    let mut command = Command::new(name);
    command.env("PATH", std::env::var("PATH").unwrap_or_default() + ":/usr/sbin");
    command
}
