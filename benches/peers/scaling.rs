//! ztick beside itself: what ten times as much costs.

use std::time::Instant;

use crate::{Measure, peer::Peer, storing::MILLION, support::Daemon};

const A_TENTH: &str = "ztick, a tenth";

pub const MEASURES: &[Measure] = &[
    Measure {
        name: "tenfold-jobs",
        figures: &["A million jobs: ms to set", "A million jobs: KiB"],
        sides: &[("ztick", || jobs(MILLION)), (A_TENTH, || jobs(MILLION / 10))],
    },
    Measure {
        name: "tenfold-rules",
        figures: &["100,000 rules with a job each: ms to set", "100,000 rules with a job each: KiB"],
        sides: &[("ztick", || rules(100_000)), (A_TENTH, || rules(10_000))],
    },
    Measure {
        name: "tenfold-lines",
        figures: &["50 lines of 1 MB: ms to set", "50 lines of 1 MB: KiB"],
        sides: &[("ztick", || lines(1_000_000)), (A_TENTH, || lines(100_000))],
    },
];

fn jobs(count: u64) -> Vec<f64> {
    cost(|daemon| daemon.fill(count))
}

fn rules(count: usize) -> Vec<f64> {
    let pair = |n| [format!("RULE SET rule.{n} {n}. direct true"), format!("SET {n}.job +100w")];
    cost(|daemon| daemon.client().all_ok((0..count).flat_map(pair)))
}

fn lines(bytes: usize) -> Vec<f64> {
    let arguments = " argument.".repeat(bytes / 10);
    cost(|daemon| daemon.client().all_ok((0..50).map(|n| format!("RULE SET {n} {n} direct true{arguments}"))))
}

/// The time, and the growth in resident memory at its peak.
fn cost(work: impl FnOnce(&Daemon)) -> Vec<f64> {
    let daemon = Daemon::start();
    let (empty_bytes, start) = (daemon.rss_bytes(), Instant::now());
    work(&daemon);
    let elapsed = start.elapsed();
    vec![elapsed.as_secs_f64() * 1000.0, (daemon.process().peak_rss_bytes() - empty_bytes) as f64 / 1024.0]
}
