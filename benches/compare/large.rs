//! Large groups, and a directory of them.

use std::time::Instant;

use crate::report::{at_most, median};
use crate::rig;
use crate::support::*;

const ROUNDS: usize = 21;

/// The time of a request on a connection that is open already.
fn millis(connection: &mut Connection, method: &str, path: &str, body: Option<(&str, &str)>) -> f64 {
    let start = Instant::now();
    let response =
        connection.try_send(method, path, body.map(|(kind, text)| (kind, text.as_bytes()))).unwrap();
    assert!(response.status() < 300, "{response:?}");
    start.elapsed().as_secs_f64() * 1e3
}

fn members(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("sip:user{number}@north.example")).collect()
}

fn create(north: &Provider, name: &str, count: usize, extra: &str) -> String {
    north.create(name, &members(count).iter().map(String::as_str).collect::<Vec<_>>(), extra)
}

/// Times a request for a small group and for a large one in turn, and prints a row. It gives their ratio.
fn row(what: &str, paths: &[String; 2], mut time: impl FnMut(&str, usize) -> f64) -> f64 {
    let rounds: Vec<_> = (0..ROUNDS).map(|round| paths.each_ref().map(|path| time(path, round))).collect();
    let [small, large] = [0, 1].map(|size| median(rounds.iter().map(|round| round[size])));
    println!("| {what} | {small:.2} | {large:.2} | {:.1} |", large / small);
    large / small
}

pub fn run() {
    let mut north = rig::provider();
    rig::start(north.set("[limits]", "body_bytes = '8MB'"));
    let sized = [500, 50_000].map(|count| create(&north, &format!("of{count}"), count, ""));
    let ruled = [500, 16_000].map(|count| {
        let rule = |(number, member)| {
            list_rule(&format!("r{number}"), &format!("<cp:identity><cp:one id='{member}'/></cp:identity>"))
        };
        let rules: String = members(count).into_iter().enumerate().map(rule).collect();
        north.create(
            &format!("rules{count}"),
            &[CY, &north.id("user7")],
            &format!("<cp:ruleset>{rules}</cp:ruleset>"),
        )
    });
    let (mut ana, mut member, mut cy) =
        (north.user("ana").connect(), north.user("user7").connect(), north.user("cy").connect());
    println!("| | 500, ms | 50,000 members or 16,000 rules, ms | Ratio |\n|---|--:|--:|--:|");
    let put = row("PUT of one entry", &sized, |path, round| {
        let new = north.id(&format!("new{round}"));
        millis(&mut ana, "PUT", &entry(path, &new), Some((ELEMENT, &format!("<entry uri='{new}'/>"))))
    });
    let get = row("GET of one entry", &sized, |path, _| {
        millis(&mut ana, "GET", &entry(path, &north.id("user250")), None)
    });
    row("A member's read", &sized, |path, _| millis(&mut member, "GET", path, None));
    let read = row("A member's read, with a rule for each of many others", &ruled, |path, _| {
        millis(&mut cy, "GET", path, None)
    });
    row("GET of the whole", &sized, |path, _| millis(&mut ana, "GET", path, None));
    row("PUT of the whole", &sized, |path, _| {
        let document = ana.get(path).body;
        millis(&mut ana, "PUT", path, Some((GROUP, &document)))
    });
    println!();
    at_most("PUT of one entry", put, 12.0);
    at_most("GET of one entry", get, 2.0);
    at_most("a member's read among rules", read, 2.0);
    directory();
}

fn directory() {
    let mut north = rig::provider();
    north.add("[store]", "cache_bytes = '8MB'").start();
    (0..1000).for_each(|number| _ = create(&north, &format!("g{number}"), 1000, ""));
    let (gateway, mut ana) = (rig::start(&mut north), north.user("ana").connect());
    let (before, path) =
        (rig::megabytes(gateway), format!("org.openmobilealliance.xcap-directory/users/{ANA}/directory.xml"));
    let time = millis(&mut ana, "GET", &path, None);
    println!(
        "- a directory of 1,000 groups of 1,000 members: {time:.0} ms, and {:.1} MB more",
        rig::megabytes(gateway) - before
    );
    at_most(
        "bytes of groups that it has parsed",
        north.status()["store"]["cache_bytes"].as_f64().unwrap(),
        0.0,
    );
}
