//! The real scheduler and logfile code on a simulated disk and clock, in `workers` with pull workers as their clients, in
//! `schedules` with recurring jobs that are declared again and again, and in `group` several nodes on a simulated database. One seed decides everything.
//!
//! `SEEDS=17` replays one run, and `SEEDS=0..100000` tries more than the usual ones.

mod checker;
mod clients;
mod disk;
#[cfg(feature = "postgres")]
mod group;
mod machine;
mod process;
mod schedules;
mod workers;
mod workload;
mod world;

use std::{
    collections::BTreeMap,
    env,
    ops::Range,
    panic,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
};

const USUAL_SEEDS: Range<u64> = 0..500;
/// The usual seeds must bring all of these about, or they would prove nothing about them.
const EXPECTED: &[&str] = &[
    "acknowledged",
    "unavailable",
    "refused at a ceiling",
    "refused for memory",
    "refused under strain",
    "refused for the disk",
    "logfile lost",
    "outcome_unknown",
    "auth_denied",
    "conflict",
    "resent",
    "refused over a recurring job",
    "held back",
    "applied in parts",
    "listing in slices",
    "reload",
    "run",
    "run at most once",
    "run on a broker",
    "run by webhook",
    "run by cron",
    "run by key",
    "third attempt",
    "retry by default",
    "shortage",
    "cancelled",
    "cancel of a stray attempt",
    "repeated cancel",
    "amended",
    "marked",
    "cut off",
    "follow-up",
    "run of a follow-up",
    "retried in bulk",
    "cancelled in bulk",
    "removed in bulk",
    "no rule matches",
    "expired",
    "interrupted",
    "dropped",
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

    fn add(&mut self, other: Self) {
        other.0.into_iter().for_each(|(event, count)| *self.0.entry(event).or_default() += count);
    }
}

#[test]
fn the_promises_hold_whatever_goes_wrong() {
    explore(world::run, USUAL_SEEDS, EXPECTED);
}

/// A token asks to resume a rule from a file, while a write for the hidden rule of that id is applied in parts.
#[test]
fn a_write_to_a_hidden_rule_denies_no_token_the_rule_that_hides_it() {
    assert!(world::run(1_041_346).0.contains_key("applied in parts"));
}

#[test]
fn the_promises_hold_for_workers() {
    explore(workers::run, workers::USUAL_SEEDS, workers::EXPECTED);
}

#[test]
fn the_promises_hold_for_schedules() {
    explore(schedules::run, schedules::USUAL_SEEDS, schedules::EXPECTED);
}

#[cfg(feature = "postgres")]
#[test]
fn the_promises_hold_in_a_group() {
    explore(group::run, group::USUAL_SEEDS, group::EXPECTED);
}

fn explore(run: fn(u64) -> Tally, usual_seeds: Range<u64>, expected: &[&str]) {
    let seeds = env::var("SEEDS").map_or(usual_seeds.clone(), |text| {
        let number = |text: &str| text.parse().expect("SEEDS is a number or a range, as in 0..1000");
        text.split_once("..")
            .map_or_else(|| number(&text)..number(&text) + 1, |(from, to)| number(from)..number(to))
    });
    let (next, mut total) = (AtomicU64::new(seeds.start), Tally::default());
    thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(|| take_seeds(run, &next, seeds.end))).collect();
        threads.into_iter().for_each(|thread| total.add(thread.join().expect("a seed has failed")));
    });
    println!("seeds {seeds:?}: {:#?}", total.0);
    for event in expected.iter().filter(|_| seeds == usual_seeds) {
        assert!(total.0.contains_key(event), "never happened: {event}");
    }
}

fn take_seeds(run: fn(u64) -> Tally, next: &AtomicU64, end: u64) -> Tally {
    let mut total = Tally::default();
    for seed in std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|seed| *seed < end) {
        total.add(panic::catch_unwind(|| run(seed)).unwrap_or_else(|_| {
            next.store(end, Relaxed);
            panic!("replay it with: SEEDS={seed} cargo test --lib simulation")
        }));
    }
    total
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..10 {
        assert_eq!(world::run(seed), world::run(seed), "seed {seed}");
        assert_eq!(workers::run(seed), workers::run(seed), "seed {seed}");
        assert_eq!(schedules::run(seed), schedules::run(seed), "seed {seed}");
        #[cfg(feature = "postgres")]
        assert_eq!(group::run(seed), group::run(seed), "seed {seed}");
    }
}
