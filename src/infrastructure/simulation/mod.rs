//! The real scheduler and logfile code on a simulated disk and clock. One seed decides everything.
//!
//! `SEEDS=17` replays one run, and `SEEDS=0..100000` tries more than the usual ones.

mod checker;
mod disk;
mod model;
mod process;
mod workload;
mod world;

use std::{collections::BTreeMap, env, ops::Range, panic};

const USUAL_SEEDS: Range<u64> = 0..500;
/// The usual seeds must bring all of these about, or they would prove nothing about them.
const EXPECTED: [&str; 19] = [
    "acknowledged",
    "refused",
    "outcome unknown",
    "run",
    "run at most once",
    "clock step",
    "shutdown",
    "crash",
    "crash in compaction",
    "crash in conversion",
    "crash in recovery",
    "unsynced writes torn or lost",
    "change of names lost",
    "short write",
    "full disk",
    "failed sync",
    "failed sync of the folder",
    "failed rename",
    "failed truncation",
];

/// How often each thing happened.
#[derive(Debug, Default, PartialEq)]
pub struct Tally(BTreeMap<&'static str, u64>);

impl Tally {
    fn count(&mut self, event: &'static str) {
        *self.0.entry(event).or_default() += 1;
    }
}

#[test]
fn the_promises_hold_whatever_goes_wrong() {
    let seeds = env::var("SEEDS").map_or(USUAL_SEEDS, |text| {
        let number = |text: &str| text.parse().expect("SEEDS is a number or a range, as in 0..1000");
        text.split_once("..")
            .map_or_else(|| number(&text)..number(&text) + 1, |(from, to)| number(from)..number(to))
    });
    let mut total = Tally::default();
    for seed in seeds.clone() {
        let tally = panic::catch_unwind(|| world::run(seed));
        let tally =
            tally.unwrap_or_else(|_| panic!("replay it with: SEEDS={seed} cargo test --lib simulation"));
        tally.0.into_iter().for_each(|(event, count)| *total.0.entry(event).or_default() += count);
    }
    println!("seeds {seeds:?}: {:#?}", total.0);
    for event in EXPECTED.into_iter().filter(|_| seeds == USUAL_SEEDS) {
        assert!(total.0.contains_key(event), "never happened: {event}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..10 {
        assert_eq!(world::run(seed), world::run(seed), "seed {seed}");
    }
}
