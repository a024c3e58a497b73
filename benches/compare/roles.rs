//! Redirects and authorisations a second, and what the number of bindings costs.

use std::time::Instant;

use crate::report::{at_most, median};
use crate::rig::{self, cpu_seconds};
use crate::support::*;

/// The requests that are waiting for an answer at any time.
const WINDOW: usize = 64;
const ROUND: usize = 5000;

pub fn run() {
    println!("| Request | A second | CPU for each, µs |\n|---|--:|--:|");
    redirects();
    let mut gateways = [1000, 100_000].map(Bound::to);
    let rounds: Vec<_> = (0..7).map(|_| gateways.each_mut().map(Bound::round)).collect();
    for (index, gateway) in gateways.iter().enumerate() {
        report(
            &format!("Authorisation among {} bindings", gateway.count),
            &rounds.iter().map(|round| round[index]).collect::<Vec<_>>(),
        );
    }
    println!();
    at_most(
        "CPU with 100,000 bindings over 1,000",
        median(rounds.iter().map(|[few, many]| many.1 / few.1)),
        1.0,
    );
}

fn report(what: &str, rounds: &[(f64, f64)]) {
    println!(
        "| {what} | {:.0} | {:.0} |",
        median(rounds.iter().map(|round| round.0)),
        median(rounds.iter().map(|round| round.1))
    );
}

/// Sends requests that must all get `status`, and gives their rate and the gateway's CPU for each.
fn drive(phone: &mut Phone, gateway: u32, requests: &[String], status: u16) -> (f64, f64) {
    let (start, cpu) = (Instant::now(), cpu_seconds(gateway));
    for number in 0..requests.len() + WINDOW {
        if number >= WINDOW {
            std::iter::repeat_with(|| phone.read())
                .find(|response| response.status() != 100)
                .unwrap()
                .is(status);
        }
        requests.get(number).inspect(|request| phone.write(request));
    }
    let count = requests.len() as f64;
    (count / start.elapsed().as_secs_f64(), (cpu_seconds(gateway) - cpu) * 1e6 / count)
}

fn redirects() {
    let [mut north, mut south] = ["north", "south"].map(Provider::new);
    north.route(&south, &south.calls_route());
    south.route(&north, &north.calls_route());
    let gateway = rig::start(north.with_calls(""));
    south.with_calls("").start().create("ems", &[BO], &chat());
    north.create("fire", &[CY], &chat());
    form(&north, &[FIRE, EMS], "").is(200);
    let mut server = north.call_server();
    for (what, caller) in
        [("Redirect of a member of our own constituent", CY), ("Redirect after asking a partner", BO)]
    {
        let round = |_| {
            let invites: Vec<_> =
                (0..ROUND).map(|_| server.compose("INVITE", (INFO, &call_info(FLOOD, caller, "")))).collect();
            let figures = drive(&mut server, gateway, &invites, 302);
            server.write(invites.iter().map(|invite| sequel(invite, "ACK")).collect::<String>());
            figures
        };
        report(what, &(0..5).map(round).collect::<Vec<_>>());
    }
}

/// A gateway at which so many users are bound.
struct Bound {
    north: Provider,
    gateway: u32,
    count: usize,
}

impl Bound {
    fn to(count: usize) -> Self {
        let mut north = Provider::new("north");
        let gateway = rig::start(
            north.with_sip("trusted_addresses = ['127.0.0.1']").with_authorisation().set("[cms]", ""),
        );
        let mut bound = Self { north, gateway, count };
        for first in (0..count).step_by(1000) {
            bound.authorise(first..first + 1000);
        }
        bound
    }

    /// Users from all over the store log in again, each with a new token.
    fn round(&mut self) -> (f64, f64) {
        let (first, count) = (fastrand::usize(..self.count), self.count);
        self.authorise((0..ROUND).map(|step| (first + step * 7919) % count))
    }

    fn authorise(&mut self, users: impl Iterator<Item = usize>) -> (f64, f64) {
        let mut core =
            Phone::tcp(&self.north).as_server(CY, &self.north.id("auth")).with("Event", "poc-settings");
        let request = |number| {
            let claims = serde_json::json!({"scope": SERVICE_SCOPE, "jti": fastrand::u64(..).to_string()});
            let token = self.north.signer.token(&self.north.id(&format!("user{number}")), &claims);
            core.set("P-Asserted-Identity", &format!("<sip:{number}@ims.example>"));
            core.compose("PUBLISH", (MULTIPART, &body_of(&authorising(&token, &client_id(number), None))))
        };
        let requests: Vec<_> = users.map(request).collect();
        drive(&mut core, self.gateway, &requests, 200)
    }
}
