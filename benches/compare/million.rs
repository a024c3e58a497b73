//! A million groups: the memory of the commands, and the speed of reads beside a store of 10,000.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::time::{Duration, Instant};

use crate::load::Case;
use crate::report::{at_most, compare, median, setting};
use crate::rig::{self, FIRST_ID};
use crate::store;
use crate::support::*;

const FEW: usize = 10_000;

/// Each group has a member of its own, and two that all have.
fn write_sheet(north: &Provider, count: usize) {
    let mut sheet = BufWriter::new(File::create(north.path("fleet.csv")).unwrap());
    writeln!(sheet, "Group,Owner,Member").unwrap();
    for number in 0..count {
        for member in [ANA, CY, &north.id(&format!("u{number:06}"))] {
            writeln!(sheet, "{},{ANA},{member}", rig::group_id(number, "north")).unwrap();
        }
    }
}

/// Runs a command, prints a row, and gives the most memory that it had.
fn measure(north: &Provider, line: &str) -> f64 {
    let (start, mut peak) = (Instant::now(), 0.0);
    let mut command = north.command(&line.split(' ').collect::<Vec<_>>());
    let mut child = command.stdout(File::create(north.path("output")).unwrap()).spawn().unwrap();
    while let Some(megabytes) = rig::memory(child.id(), "VmHWM") {
        peak = megabytes;
        std::thread::sleep(Duration::from_millis(10));
    }
    assert!(child.wait().unwrap().success(), "{line}");
    println!("| `{line}` | {:.0} | {peak:.0} |", start.elapsed().as_secs_f64());
    peak
}

pub fn run() {
    let ([mut few, mut many, restored], count) =
        ([(); 3].map(|()| rig::provider()), setting("BENCH_GROUPS", 1_000_000));
    write_sheet(&few, FEW);
    write_sheet(&many, count as usize);
    few.does("group import fleet.csv").ok();
    println!("| With {count} groups | Seconds | Memory MB |\n|---|--:|--:|");
    let lines = [
        "group import fleet.csv",
        "group list",
        "group export --csv out.csv",
        "group import out.csv",
        "group export out",
        "backup copy.db",
    ];
    let mut peak = lines.map(|line| measure(&many, line)).into_iter().fold(0.0, f64::max);
    for (name, line) in [("copy.db", "restore copy.db"), ("out", "group import out")] {
        fs::rename(many.path(name), restored.path(name)).unwrap();
        peak = peak.max(measure(&restored, line));
        fs::remove_dir_all(restored.path("data")).unwrap();
    }
    println!();
    at_most("MB of any command", peak, 100.0);

    let seconds = |north: &Provider| {
        let (start, number) = (Instant::now(), fastrand::usize(..FEW));
        let listed = north.does(&format!("group list --member {}", north.id(&format!("u{number:06}")))).ok();
        assert!(listed.contains(&rig::group_id(number, "north")));
        start.elapsed().as_secs_f64()
    };
    at_most(
        "group list --member, over among 10,000",
        median((0..41).map(|_| seconds(&many) / seconds(&few))),
        1.0,
    );
    let case = |(name, north): (&str, &mut Provider)| {
        let gateway = (rig::start(north), north.port);
        let expected =
            north.user("ana").get(&by_id(&rig::group_id(0, "north"))).body.replace(FIRST_ID, "######");
        Case::new(name, gateway, &store::reads(north, "ana", FEW), &expected)
    };
    let [few, many] =
        compare(&[("10,000 groups in turn", &mut few), ("the same among a million", &mut many)].map(case));
    at_most("CPU of a read, over among 10,000", many.cpu_over(&few), 1.0);
}
