//! `probe --group` and the status tell what a fronted GMS does, and change nothing.

use serde_json::Value;

use super::{fronting, fronting_a_gateway};
use crate::support::*;

#[track_caller]
fn finding<'a>(findings: &'a Value, step: &str) -> (&'a str, &'a str) {
    let found = findings.as_array().unwrap().iter().find(|finding| finding["step"] == step);
    let found = found.unwrap_or_else(|| panic!("{step} is missing from {findings}"));
    (found["verdict"].as_str().unwrap(), found["found"].as_str().unwrap())
}

#[track_caller]
fn fails_with(probed: &Ran, step: &str, fix: &str) {
    let (_, failure) = probed.out.split_once("FAILED").unwrap_or_else(|| panic!("{probed:?}"));
    assert!(
        probed.code == Some(1) && failure.trim_start().starts_with(step) && failure.contains(fix),
        "{probed:?}"
    );
}

#[test]
fn each_habit_is_named_with_what_the_gateway_does_and_nothing_is_written() {
    let mut north = fronting(VECTORCORE);
    let fire = north.with_admin().start().create("fire", &[CY], "");
    let (before, writes) = (north.gms().document(FIRE), north.gms().mock.count("PUT"));
    let report = north.does(&format!("probe --group {FIRE}")).ok();
    for words in [
        "gives an empty group for any ID and any address in the users tree; the gateway turns that into 404",
        "sees sip:fire@north.example whole",
        "upstream.guard keeps partners' users out",
        "does not take get-excluding-memberlist",
        "ignores If-Match",
        "the gateway reads, edits and puts",
    ] {
        assert!(report.contains(words), "{words} is missing from {report}");
    }
    assert_eq!((north.gms().document(FIRE), north.gms().mock.count("PUT")), (before, writes));
    assert_eq!(north.gms().mock.count("DELETE"), 0);

    north.user("ana").put(&home(ANA, "empty"), &group(FLOOD, &[], "")).is(201);
    north.user("ana").get(&by_id(FLOOD)).is(200);
    north.user("cy").get(&fire).is(200);
    for shown in north.status()["upstream_habits"].as_array().unwrap() {
        let is_from_writes =
            ["node writes", "lost updates", "writes by ID"].iter().any(|step| shown["step"] == *step);
        assert!(
            is_from_writes || report.contains(shown["found"].as_str().unwrap()),
            "{shown} is not in {report}"
        );
    }
    north.add_member(&fire, BO);
    let status = north.status();
    assert!(
        finding(&status["upstream_habits"], "node writes").1.starts_with("it takes only whole documents")
    );
    assert_eq!(finding(&status["upstream_habits"], "reads_as").0, "ok");
    fails_with(&north.does("probe --group sip:fier@north.example"), "a real group", "name a group");
    north.does(&format!("probe --group {EMS}")).fails("provider.groups");
}

#[test]
fn a_gms_that_lets_strangers_read_fails_while_the_guard_is_off() {
    for habits in [&[Habit::Trusting], &[Habit::IgnoresDomains]] {
        let mut north = fronting(habits);
        let fire =
            north.replace("[upstream]", "guard = true", "").with_admin().start().create("fire", &[CY], "");
        fails_with(&north.does(&format!("probe --group {FIRE}")), "strangers", "guard = true");
        north.user("cy").get(&fire).is(200);
        assert_eq!(finding(&north.status()["upstream_habits"], "strangers").0, "failed");
    }
    let north = fronting(&[]).started();
    north.create("fire", &[CY], "");
    assert!(north.does(&format!("probe --group {FIRE}")).ok().contains("does not show"));
}

#[test]
fn a_reads_as_that_sees_only_a_view_fails_with_the_setting_to_add() {
    let (mut north, gms) = fronting_a_gateway();
    gms.create("fire", &[CY, BO], "");
    assert!(north.does("probe").ok().contains("probe --group ID"));
    fails_with(&north.does(&format!("probe --group {FIRE}")), "reads_as", "set upstream.reads_as");
    north
        .add("[upstream]", "reads_as = 'sip:mcptt@north.example'")
        .does(&format!("probe --group {FIRE}"))
        .ok();
}

#[test]
fn a_gms_that_refuses_all_that_we_send_fails() {
    let habits = &[Habit::BearerOnly, Habit::ForbidsStrangers];
    for mut north in [fronting(habits), fronting(habits).relaying()] {
        north.does("probe").ok();
        north.write("gateway.key", Signer::new(jsonwebtoken::Algorithm::ES256).private_pem());
        fails_with(&north.does("probe"), "XCAP", "upstream-key");
        north.replace("[upstream]", "auth = 'token'", "");
        fails_with(&north.does("probe"), "XCAP", "set auth = \"token\"");
    }
}

#[test]
fn init_turns_the_guard_on() {
    let north = Provider::new("north");
    north.does("init fresh").ok();
    let template = north.read("fresh/gateway.toml");
    let upstream = template.split("# [upstream]").nth(1).unwrap().split("\n\n").next().unwrap();
    assert!(upstream.contains("# guard = true"), "{upstream}");
}
