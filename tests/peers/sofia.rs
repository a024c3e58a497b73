//! Debian's sofia-sip keeps one subscription through a bad day, directly and through Kamailio.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use rustix::process::Signal;

use crate::support::*;

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
    compile(
        "sofia_subscriber",
        &Ran::of(Command::new("pkg-config").args(["--cflags", "--libs", "sofia-sip-ua"])).ok(),
    )
});

struct Sofia {
    process: Running,
    output: PathBuf,
    /// What its first connection to north goes through, or Kamailio's.
    relay: Relay,
    _proxy: Option<Kamailio>,
}

impl Sofia {
    fn subscribe(day: &BadDay, transport: &str, through_kamailio: bool) -> Self {
        let (north, relay) = (&day.north, Relay::to(day.north.sip_port()));
        let first = if transport == "tcp" { relay.port } else { north.sip_port() };
        let proxy = through_kamailio.then(|| Kamailio::sip_proxy(first));
        let (output, mut command) = (north.path("sofia"), Command::new(&*PROGRAM));
        command
            .arg(format!("sip:127.0.0.1:{};transport={transport}", free_ports()))
            .arg(format!(
                "sip:127.0.0.1:{};transport={transport}",
                proxy.as_ref().map_or(first, |proxy| proxy.port)
            ))
            .args([
                &north.id("gms-proxy"),
                MULTIPART,
                &multipart(&token_info(&north.token("cy")), &day.list()),
            ]);
        let process =
            Running(command.stdin(Stdio::piped()).stdout(File::create(&output).unwrap()).spawn().unwrap());
        let sofia = Self { process, output, relay, _proxy: proxy };
        sofia.awaits_response(0);
        sofia
    }

    /// Its whole lines that begin with a word, without that word.
    fn lines(&self, word: &str) -> Vec<String> {
        let output = fs::read_to_string(&self.output).unwrap();
        output
            .split_inclusive('\n')
            .filter_map(|line| Some(line.strip_prefix(word)?.strip_suffix('\n')?.trim().into()))
            .collect()
    }

    fn awaits_response(&self, number: usize) {
        eventually("sofia-sip has its response", || self.lines("response").len() > number);
        assert_eq!(self.lines("response")[number], "200");
    }
}

impl Subscriber for Sofia {
    fn refresh(&mut self, _: &BadDay) {
        let number = self.lines("response").len();
        self.process.0.stdin.as_ref().unwrap().write_all(b"\n").unwrap();
        self.awaits_response(number);
    }

    fn lose_connection(&mut self, _: &BadDay) {
        self.relay.cut();
    }

    fn comes_to_know(&mut self, truth: &Knowledge) {
        eventually("sofia-sip knows the last state", || {
            let (mut known, mut dialogs) = (Knowledge::new(), BTreeSet::new());
            for line in self.lines("notify") {
                let (tag, body) = line.strip_prefix("200 active ").expect(&line).split_once(' ').unwrap();
                dialogs.insert(tag.to_owned());
                learn(&mut known, body);
            }
            assert!(dialogs.len() <= 1, "{dialogs:?}");
            known == *truth
        });
    }
}

fn keeps_one_subscription(transport: &str, through_kamailio: bool, seed: u64) {
    let mut day = BadDay::begin(false);
    let mut sofia = Sofia::subscribe(&day, transport, through_kamailio);
    for events in [
        &[][..],
        &[Event::ConnectionCloses, Event::Edit(1)],
        &[Event::Right(0), Event::Right(5), Event::Refresh, Event::Edit(1)],
        &[Event::PartnerRestart(Signal::KILL), Event::Edit(4)],
        &[Event::Restart(Signal::KILL), Event::Edit(1)],
        &[Event::Refresh, Event::Edit(4)],
    ] {
        day.survive(&mut sofia, events);
    }
    day.survive_by_chance(&mut sofia, seed);
}

#[test]
fn over_udp() {
    keeps_one_subscription("udp", false, 1);
}

#[test]
fn over_tcp() {
    keeps_one_subscription("tcp", false, 2);
}

#[test]
fn over_udp_through_kamailio() {
    keeps_one_subscription("udp", true, 3);
}

#[test]
fn over_tcp_through_kamailio() {
    keeps_one_subscription("tcp", true, 4);
}

#[test]
fn without_kept_subscriptions_it_comes_back_after_a_restart_of_twelve_seconds() {
    let mut day = BadDay::begin(false);
    day.north.replace("[sip]", "keep_subscriptions = true", "").start();
    let sofia = Sofia::subscribe(&day, "udp", false);
    day.north.stop(Signal::TERM);
    std::thread::sleep(std::time::Duration::from_secs(12));
    let path = day.list()[0].to_owned();
    let etag = day.north.start().touch(&path);
    eventually("sofia-sip hears again", || sofia.lines("notify").concat().contains(&etag));
}
