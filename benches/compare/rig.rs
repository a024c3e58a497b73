//! The servers of the benchmark. Whatever is measured runs on core 0; this program, the load and
//! the origin run on core 1.

use std::fs;
use std::process::Command;

use jsonwebtoken::Algorithm;
use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};

use crate::support::*;

pub const MEASURED_CORE: &str = "0";
pub const LOAD_CORE: &str = "1";
/// Wide enough that every group's document has the same length.
pub const FIRST_ID: &str = "000000";

pub fn prepare() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    pin(std::process::id(), LOAD_CORE);
}

pub fn pin(pid: u32, core: &str) {
    Ran::of(Command::new("taskset").args(["-pc", core, &pid.to_string()])).ok();
}

pub fn on_core(core: &str, program: &str) -> Command {
    let mut command = system_command("taskset");
    command.args(["-c", core, program]);
    command
}

/// A provider whose tokens are RS256.
pub fn provider() -> Provider {
    let mut north = Provider::new("north");
    north.signer = Signer::new(Algorithm::RS256).into();
    north.write("idms.pem", north.signer.pem());
    north
}

/// Starts a gateway on the measured core, and returns its process ID.
pub fn start(provider: &mut Provider) -> u32 {
    start_binary(provider, &gateway_binary())
}

pub fn start_binary(provider: &mut Provider, binary: &str) -> u32 {
    start_on(provider, binary, MEASURED_CORE)
}

pub fn start_on(provider: &mut Provider, binary: &str, cores: &str) -> u32 {
    provider.with_admin();
    let mut command = on_core(cores, binary);
    command.arg("serve").current_dir(provider.path(""));
    provider.launch(command).process.as_ref().unwrap().0.id()
}

pub fn group_id(number: usize, domain: &str) -> String {
    format!("sip:g{number:06}@{domain}.example")
}

pub fn members() -> Vec<String> {
    (0..12)
        .map(|n| {
            format!(
                "<entry uri=\"sip:user{n}@north.example\"><gi:user-priority>{n}</gi:user-priority></entry>"
            )
        })
        .collect()
}

/// A group of about 1.5 kB, with these of its members.
pub fn document(id: &str, members: &[String]) -> String {
    let settings = "<gi:on-network-invite-members>true</gi:on-network-invite-members><gi:on-network-group-priority>9</gi:on-network-group-priority>";
    group(id, &members.iter().map(String::as_str).collect::<Vec<_>>(), settings)
}

/// nginx or HAProxy, run from a template in the folder of `home`, with its certificates.
pub struct Rival {
    pub port: u16,
    daemon: Daemon,
}

impl Rival {
    pub fn nginx(home: &Provider, core: &str, server: &str, origin_port: u16) -> Self {
        Self::nginx_with(home, core, &include_str!("nginx.conf").replace("SERVER", server), origin_port)
    }

    pub fn nginx_with(home: &Provider, core: &str, config: &str, origin_port: u16) -> Self {
        Self::start(
            home,
            config,
            origin_port,
            on_core(core, "nginx").args(["-e", "stderr", "-p"]).arg(home.path("")).arg("-c"),
        )
    }

    pub fn haproxy(home: &Provider, identify: &str, origin_port: u16) -> Self {
        home.write("gms.pem", format!("{}{}", home.cert.pem, home.cert.key));
        let config = include_str!("haproxy.cfg").replace("IDENTIFY", identify);
        Self::start(home, &config, origin_port, on_core(MEASURED_CORE, "haproxy").args(["-db", "-f"]))
    }

    fn start(home: &Provider, config: &str, origin_port: u16, command: &mut Command) -> Self {
        let port = free_ports();
        let name = format!("rival-{port}");
        home.write(
            &name,
            config.replace("ORIGIN_PORT", &origin_port.to_string()).replace("OWN_PORT", &port.to_string()),
        );
        let log = home.path(&format!("{name}.log"));
        Self {
            port,
            daemon: Daemon::start(command.arg(home.path(&name)).current_dir(home.path("")), &log, port),
        }
    }

    pub fn pid(&self) -> u32 {
        self.daemon.0.0.id()
    }
}

impl Drop for Rival {
    /// The workers of an nginx would outlive their master.
    fn drop(&mut self) {
        for pid in family(self.pid()).into_iter().rev().filter_map(|pid| Pid::from_raw(pid.cast_signed())) {
            let _ = kill_process(pid, Signal::KILL);
        }
    }
}

/// A process and its children.
pub fn family(pid: u32) -> Vec<u32> {
    let is_child = |other: &u32| stat(*other).get(1) == Some(&pid.to_string());
    let others =
        fs::read_dir("/proc").unwrap().flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    others.filter(is_child).chain([pid]).collect()
}

/// The fields of `/proc/PID/stat` after the name.
fn stat(pid: u32) -> Vec<String> {
    let text = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    text.rsplit(')').next().unwrap().split_whitespace().map(Into::into).collect()
}

/// User and system time, of all threads and children. Linux counts it in hundredths of a second.
pub fn cpu_seconds(pid: u32) -> f64 {
    family(pid)
        .into_iter()
        .flat_map(|pid| stat(pid).into_iter().skip(11).take(2))
        .map(|ticks| ticks.parse::<f64>().unwrap() / 100.0)
        .sum()
}

/// Resident memory.
pub fn megabytes(pid: u32) -> f64 {
    memory(pid, "VmRSS").unwrap()
}

/// A field of `/proc/PID/status` in MB, unless the process has ended.
pub fn memory(pid: u32, field: &str) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status.lines().find(|line| line.starts_with(field))?;
    Some(line.split_whitespace().nth(1)?.parse::<f64>().ok()? * 1024.0 / 1e6)
}

/// The binary of the release that `BENCH_BASELINE` names, or else our own.
pub fn baseline() -> String {
    std::env::var("BENCH_BASELINE").unwrap_or_else(|_| gateway_binary())
}
