//! ztick beside other servers and bare programs, in one run. docs/performance.md has the method.
//!
//! `cargo bench` runs everything. `cargo bench -- <word>...` picks the measures whose name contains a word.

#![allow(clippy::disallowed_methods, reason = "a benchmark measures real time")]

#[path = "../../tests/support/mod.rs"]
mod support;

mod dashboard;
mod flows;
#[cfg(feature = "postgres")]
mod group;
mod history;
mod holding;
mod incidents;
mod jobs;
mod lateness;
mod load;
mod neighbours;
mod overhead;
mod peer;
mod report;
mod results;
#[cfg(feature = "postgres")]
mod retries;
mod running;
mod scaling;
mod sink;
mod stalls;
mod storing;
mod webhooks;
mod wires;
mod workers;

use std::{
    env,
    ops::RangeInclusive,
    process::ExitCode,
    time::{Duration, Instant},
};

/// Sides take turns, so that a slow spell of the machine does not fall on one alone.
const ROUNDS: RangeInclusive<usize> = 3..=15;
/// Once a measure has taken this long, and has had the fewest rounds, it gets no more.
const ENOUGH: Duration = Duration::from_secs(60);
const GROUPS: &[&[Measure]] = &[
    storing::MEASURES,
    holding::MEASURES,
    lateness::MEASURES,
    stalls::MEASURES,
    incidents::MEASURES,
    dashboard::MEASURES,
    running::MEASURES,
    webhooks::MEASURES,
    neighbours::MEASURES,
    workers::MEASURES,
    results::MEASURES,
    flows::MEASURES,
    history::MEASURES,
    overhead::MEASURES,
    scaling::MEASURES,
    #[cfg(feature = "postgres")]
    group::MEASURES,
    #[cfg(feature = "postgres")]
    retries::MEASURES,
    #[cfg(feature = "postgres")]
    workers::ON_POSTGRES,
];

struct Measure {
    /// What the command line picks it by.
    name: &'static str,
    figures: &'static [&'static str],
    /// The first is compared with each of the others.
    sides: &'static [Side],
}

/// A name, and one round on fresh servers, which gives a value for each figure.
type Side = (&'static str, fn() -> Vec<f64>);

fn main() -> ExitCode {
    let all = || GROUPS.iter().copied().flatten();
    // Cargo adds `--bench`.
    let words: Vec<_> = env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    if let Some(word) = words.iter().find(|word| all().all(|measure| !measure.name.contains(*word))) {
        let names: Vec<_> = all().map(|measure| measure.name).collect();
        eprintln!("no measure matches {word:?}; choose from {}", names.join(", "));
        return ExitCode::FAILURE;
    }
    if cfg!(debug_assertions) {
        eprintln!("this is a debug build; use `cargo bench` for figures worth quoting");
    }

    let is_picked = |name: &str| words.is_empty() || words.iter().any(|word| name.contains(word));
    let rows: String = all().filter(|measure| is_picked(measure.name)).map(run).collect();
    println!("\n{}{rows}", report::HEAD);
    ExitCode::SUCCESS
}

fn run(measure: &Measure) -> String {
    let mut samples = vec![Vec::new(); measure.sides.len()];
    let start = Instant::now();
    for round in (1..=*ROUNDS.end()).take_while(|round| round <= ROUNDS.start() || start.elapsed() < ENOUGH) {
        for ((name, run), samples) in measure.sides.iter().zip(&mut samples) {
            let values = run();
            eprintln!("{}, round {round}, {name}: {values:.2?}", measure.name);
            samples.push(values);
        }
    }
    report::rows(measure, &samples)
}
