//! Load from wrk and h2load. Any wrong status or body fails the benchmark.

use std::io::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

use crate::rig::{cpu_seconds, family, megabytes};
use crate::support::*;

/// How long a connection waits before its first request.
const PAUSE_MILLIS: usize = 300;

/// A server, and the load to put on it.
pub struct Case {
    pub name: String,
    pid: u32,
    url: String,
    connections: usize,
    load: Load,
}

enum Load {
    Wrk(NamedTempFile),
    H2load { token: String, body_bytes: usize, streams: usize },
    Connecting { client: Client, path: String, expected: String },
}

#[derive(Debug, Clone, Copy)]
pub struct Sample {
    pub cpu_micros: f64,
    pub per_second: f64,
    pub p99_millis: f64,
    pub megabytes: f64,
}

/// One request, as bytes.
pub fn request(client: &Client, method: &str, path: &str, body: Option<(&str, &str)>) -> String {
    let rest = body.map(|(media_type, body)| {
        format!("Content-Type: {media_type}\r\nContent-Length: {}\r\n\r\n{body}", body.len())
    });
    client.head(method, path) + &rest.unwrap_or("\r\n".into())
}

impl Case {
    /// HTTP/1.1 over TLS from 64 connections.
    pub fn new(name: &str, (pid, port): (u32, u16), requests: &[String], expected: &str) -> Self {
        let mut file = NamedTempFile::new().unwrap();
        write!(file, "{expected}\0{}\0", requests.join("\0")).unwrap();
        Self {
            name: name.into(),
            pid,
            url: format!("https://127.0.0.1:{port}"),
            connections: 64,
            load: Load::Wrk(file),
        }
    }

    /// HTTP/2 over TLS from 64 connections. h2load shows no bodies, so only their length is checked.
    pub fn http2(name: &str, (pid, port): (u32, u16), path: &str, token: &str, expected: &str) -> Self {
        let load = Load::H2load { token: token.into(), body_bytes: expected.len(), streams: 1 };
        Self {
            name: name.into(),
            pid,
            url: format!("https://127.0.0.1:{port}/xcap-root/{path}"),
            connections: 64,
            load,
        }
    }

    /// A new TLS connection for each read, eight at a time.
    pub fn connecting(name: &str, pid: u32, client: Client, path: &str, expected: &str) -> Self {
        let load = Load::Connecting { client, path: path.into(), expected: expected.into() };
        Self { name: name.into(), pid, url: String::new(), connections: 8, load }
    }

    /// As many requests at a time, over fewer connections of HTTP/2.
    pub fn with_streams(mut self, count: usize) -> Self {
        let Load::H2load { streams, .. } = &mut self.load else { panic!("only HTTP/2 has streams") };
        (*streams, self.connections) = (count, self.connections / count);
        self
    }

    pub fn with_connections(self, connections: usize) -> Self {
        Self { connections, ..self }
    }

    pub fn without_tls(self) -> Self {
        Self { url: self.url.replace("https", "http"), ..self }
    }

    pub fn run(&self, seconds: u32) -> Sample {
        let before = cpu_seconds(self.pid);
        let (requests, per_second, p99_millis) = match &self.load {
            Load::Wrk(file) => self.wrk(file, seconds),
            Load::H2load { token, body_bytes, streams } => self.h2load(token, *body_bytes, *streams, seconds),
            Load::Connecting { client, path, expected } => self.connect(client, path, expected, seconds),
        };
        Sample {
            cpu_micros: (cpu_seconds(self.pid) - before) * 1e6 / requests,
            per_second,
            p99_millis,
            megabytes: family(self.pid).into_iter().map(megabytes).sum(),
        }
    }

    fn wrk(&self, file: &NamedTempFile, seconds: u32) -> (f64, f64, f64) {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/compare/check.lua");
        let options = [
            "-t1".into(),
            format!("-c{}", self.connections),
            format!("-d{seconds}s"),
            "--timeout=10s".into(),
        ];
        let output = Ran::of(
            Command::new("wrk")
                .args(options)
                .args(["-s", script, &self.url, "--"])
                .arg(file.path())
                .args([self.connections, PAUSE_MILLIS].map(|number| number.to_string())),
        )
        .ok();
        let [requests, micros, p99, failed] = numbers(output.split("result").nth(1).expect(&output))[..]
        else {
            panic!("{output}")
        };
        assert!(failed == 0.0 && requests > 0.0, "{}: {failed} requests failed\n{output}", self.name);
        (requests, requests * 1e6 / (micros - PAUSE_MILLIS as f64 * 1e3), p99 / 1e3)
    }

    fn connect(&self, client: &Client, path: &str, expected: &str, seconds: u32) -> (f64, f64, f64) {
        let end = Instant::now() + Duration::from_secs(seconds.into());
        let read = || {
            let start = Instant::now();
            assert_eq!(client.get(path).is(200).body, expected);
            (start < end).then(|| start.elapsed().as_secs_f64() * 1e3)
        };
        let mut millis: Vec<f64> = std::thread::scope(|scope| {
            let threads: Vec<_> = (0..self.connections)
                .map(|_| scope.spawn(|| std::iter::from_fn(read).collect::<Vec<_>>()))
                .collect();
            threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
        });
        millis.sort_by(f64::total_cmp);
        (millis.len() as f64, millis.len() as f64 / f64::from(seconds), millis[millis.len() * 99 / 100])
    }

    fn h2load(&self, token: &str, body_bytes: usize, streams: usize, seconds: u32) -> (f64, f64, f64) {
        let (count, log) = (seconds as usize * 10_000, NamedTempFile::new().unwrap());
        let options = [
            format!("-n{count}"),
            format!("-m{streams}"),
            format!("-c{}", self.connections),
            format!("-HAuthorization: Bearer {token}"),
            "--tls13-ciphers=TLS_AES_256_GCM_SHA384".into(),
        ];
        let output =
            Ran::of(Command::new("h2load").args(options).arg("--log-file").arg(log.path()).arg(&self.url))
                .ok();
        let is_right = output.contains("protocol: h2")
            && output.contains(&format!("{count} 2xx"))
            && output.contains(&format!("({}) data", count * body_bytes));
        assert!(is_right, "{}: {output}", self.name);
        let mut micros: Vec<f64> =
            std::fs::read_to_string(log.path()).unwrap().lines().map(|line| numbers(line)[2]).collect();
        micros.sort_by(f64::total_cmp);
        (
            count as f64,
            numbers(output.split("finished in").nth(1).unwrap())[0],
            micros[count * 99 / 100] / 1e3,
        )
    }
}

fn numbers(text: &str) -> Vec<f64> {
    text.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}
