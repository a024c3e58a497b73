//! Interleaved runs, their medians, and the targets. Only ratios within one run mean anything.

use crate::load::{Case, Sample};

/// A number from the environment, for shorter or longer runs.
pub fn setting(name: &str, default: u32) -> u32 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// One case's sample from each round.
pub struct Series(Vec<Sample>);

impl Series {
    fn median(&self, field: fn(&Sample) -> f64) -> f64 {
        median(self.0.iter().map(field))
    }

    /// The median over the rounds of this case's figure divided by the other's. A shared machine
    /// changes speed within minutes, and that cancels out within a round.
    pub fn over(&self, other: &Self, field: fn(&Sample) -> f64) -> f64 {
        median(self.0.iter().zip(&other.0).map(|(ours, theirs)| field(ours) / field(theirs)))
    }

    pub fn cpu_over(&self, other: &Self) -> f64 {
        self.over(other, |sample| sample.cpu_micros)
    }
}

/// Warms each case up, runs them all in turn again and again, and prints the medians.
pub fn compare<const N: usize>(cases: &[Case; N]) -> [Series; N] {
    let (rounds, seconds) = (setting("BENCH_ROUNDS", 9), setting("BENCH_SECONDS", 3));
    let _warm_up = cases.each_ref().map(|case| case.run(3));
    let rounds: Vec<[Sample; N]> =
        (0..rounds).map(|_| cases.each_ref().map(|case| case.run(seconds))).collect();
    let all = std::array::from_fn(|index| Series(rounds.iter().map(|round| round[index]).collect()));
    println!("| | CPU µs a request | Requests a second | p99 ms | Memory MB |\n|---|--:|--:|--:|--:|");
    for (Case { name, .. }, series) in cases.iter().zip(&all) {
        let (cpu, rate) =
            (series.median(|sample| sample.cpu_micros), series.median(|sample| sample.per_second));
        let (p99, memory) =
            (series.median(|sample| sample.p99_millis), series.median(|sample| sample.megabytes));
        println!("| {name} | {cpu:.0} | {rate:.0} | {p99:.1} | {memory:.0} |");
    }
    println!();
    all
}

pub fn at_most(what: &str, value: f64, target: f64) {
    println!("- {what}: {value:.2}, target at most {target}: {}", verdict(value <= target));
}

pub fn at_least(what: &str, value: f64, target: f64) {
    println!("- {what}: {value:.2}, target at least {target}: {}", verdict(value >= target));
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "MISSED" }
}
