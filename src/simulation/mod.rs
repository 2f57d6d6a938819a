//! The real scheduler on a simulated clock, with a logfile on a simulated disk or in a group on a simulated database.
//! One seed decides everything: the store, the features, the commands and the faults.
//!
//! | Part | Job |
//! |---|---|
//! | `world`, `calm` | Who moves next, what goes wrong, and the calm after it |
//! | `client`, `workload`, `flow_workload` | What clients, workers and files ask for |
//! | `node`, `ports`, `hosts` | The daemons, with their threads turned into steps |
//! | `model` | What each command and outcome should make of the jobs, worked out naively |
//! | `checker` | Holds every record, reply and run against the model, and panics at a breach |
//!
//! `SEEDS=0..100000` tries more than the usual seeds, and `SEEDS=17` replays one. With `TRACE=1` it prints each step.
//!
//! The limits on slices and batches are shrunk, so that all features meet on the same few jobs.
//!
//! | Faults of | Are |
//! |---|---|
//! | The process | A crash at any I/O step, in compaction, conversion and recovery too; shutdowns; a shortage of threads or memory; steps of the wall clock, both ways |
//! | The disk | A loss of power, with unsynced writes and renames lost, torn or reordered; short writes; failed reads, syncs, renames and truncations; a full or tiny disk; a logfile that is removed or emptied |
//! | The group | Nodes that freeze or are cut off; commits that are slow, refused, late or in doubt; a load from a stale copy; clocks up to 15% apart |
//! | Workers | They stall, die, hang up, and report late, twice or with made-up tokens |
//!
//! A checker holds all that the scheduler does against a naive model:
//!
//! - Each record has a cause, and is what the model makes of that command, outcome, call or file.
//! - Clients see what was stored, and get no reply before it is. A restart or a failover finds all of it, and nothing that was refused.
//! - Each refusal has a cause. Only the holder of the lease answers or starts a run.
//! - No rule passes its share, `concurrency` or `rate`. Its jobs start in order, and workers are served in order. A job that may start does so within a frame.
//! - No job starts before what it needs has finished, no write closes a circle, and nothing is dropped that a flow keeps.
//! - No worker loses a job within its lease, and a stale token changes nothing.
//!
//! Then faults stop, and every job must finish on only the wake-ups that the scheduler itself asks for. The SQL is
//! left to the end-to-end tests.

mod calm;
mod checker;
mod client;
mod flow_workload;
mod hosts;
mod model;
mod node;
mod ports;
mod tally;
mod workload;
mod world;

use std::{
    env,
    ops::Range,
    panic,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
};

use fastrand::Rng;
use parking_lot::Mutex;

use self::{
    tally::{EXPECTED, Tally},
    world::World,
};

const USUAL_SEEDS: Range<u64> = 0..1000;
const STEPS: u32 = 1400;

#[test]
fn the_promises_hold_whatever_goes_wrong() {
    let seeds = env::var("SEEDS").map_or(USUAL_SEEDS, |text| {
        let number = |text: &str| text.parse().expect("SEEDS is a number or a range, as in 0..1000");
        text.split_once("..")
            .map_or_else(|| number(&text)..number(&text) + 1, |(from, to)| number(from)..number(to))
    });
    let (next, failed, mut total) = (AtomicU64::new(seeds.start), Mutex::new(Vec::new()), Tally::new());
    let take_seeds = || {
        for seed in std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|seed| *seed < seeds.end)
        {
            if panic::catch_unwind(|| run(seed)).is_err() {
                eprintln!("replay it with: SEEDS={seed} cargo test --lib simulation");
                failed.lock().push(seed);
                // A search through other seeds goes on, to find all that fail.
                next.fetch_max(if seeds == USUAL_SEEDS { seeds.end } else { 0 }, Relaxed);
            }
        }
        tally::take()
    };
    thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(take_seeds)).collect();
        let counts = threads.into_iter().flat_map(|thread| thread.join().unwrap());
        counts.for_each(|(event, count)| *total.entry(event).or_default() += count);
    });
    assert_eq!(failed.into_inner(), [0; 0], "seeds that have failed");
    println!("seeds {seeds:?}: {total:#?}");
    let missing: Vec<_> = EXPECTED.iter().filter(|event| !total.contains_key(*event)).collect();
    assert!(missing.is_empty() || seeds != USUAL_SEEDS, "never happened: {missing:?}");
}

#[test]
fn a_seed_replays_exactly() {
    let tally_of = |seed| {
        run(seed);
        tally::take()
    };
    (0..20).for_each(|seed| assert_eq!(tally_of(seed), tally_of(seed), "seed {seed}"));
}

fn run(seed: u64) {
    let mut world = World::new(Rng::with_seed(seed));
    // A group spends many steps without a leader.
    let steps = if world.database.is_some() { 2 * STEPS } else { STEPS };
    (0..steps).for_each(|_| world.step());
    world.calm_down();
}
