//! The memory account, held against what the allocator has really given to the scheduler.

use std::time::Duration;

use super::{Harness, Options, Outcome};

const BUDGET_BYTES: u64 = 6 << 20;

#[test]
fn the_scheduler_holds_little_more_than_its_account_says() {
    for seed in 0..12 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut ztick =
            Harness::with_options(Options { max_memory_bytes: BUDGET_BYTES, ..Options::default() });
        let loads: Vec<_> = (0..3).map(|round| add_load(&mut ztick, round, &mut rng)).collect();
        let counted = ztick.scheduler.reads().memory().used_bytes;
        ztick.world.lock().crash(Duration::ZERO);
        let Harness { scheduler, world: _world, .. } = ztick;
        let held = allocation_counter::measure(|| drop(scheduler)).bytes_current.unsigned_abs();
        println!("seed {seed}: {counted} bytes are counted and {held} held, after {loads:#?}");
        assert!(counted <= BUDGET_BYTES + BUDGET_BYTES / 4);
        // Open runs and batches are bounded beside the account.
        assert!(held <= counted + counted / 4);
        assert!(counted <= held + held / 2);
    }
}

/// Sets up to 12,000 jobs under one or many rules, and lets them run, fail or hang. Returns what it has chosen.
fn add_load(ztick: &mut Harness, round: usize, rng: &mut fastrand::Rng) -> String {
    let mut pick = |options: &[&'static str]| options[rng.usize(..options.len())];
    let runner = pick(&["http POST http://receiver/", "redis redis://broker SET k", "shell work", "worker"]);
    let options =
        pick(&["", "retries=3 backoff=1h", "key_concurrency=1", "key_rate=1/h", "on_failure=alert."]);
    let (repeats, ending) = (pick(&["", "every=1h"]), pick(&["succeeds", "fails", "prints", "hangs"]));
    let (rules, id_bytes) = ([1, 1000][rng.usize(..2)], [8, 400][rng.usize(..2)]);
    let payload = "x".repeat([1, 300, 30_000][rng.usize(..3)]);
    ztick.on_run(move |_| match ending {
        "succeeds" => Outcome::success(),
        "fails" => Outcome::failure("no ".repeat(60)),
        "prints" => Outcome::success().with_output("text ".repeat(400)),
        _ => Outcome::success().after(Duration::from_secs(3600)),
    });
    let jobs = (BUDGET_BYTES as usize / 2 / (id_bytes + payload.len())).min(12_000);
    let rule = |n| format!("r RULE SET {round}.{n} {round}.{n}. {options} {runner}\n");
    let job = |n| format!("r SET {round}.{}.{n:0id_bytes$} +1s payload={payload} {repeats}\n", n % rules);
    ztick.send(&(0..rules).map(rule).chain((0..jobs).map(job)).collect::<String>());
    ztick.advance(Duration::from_secs(2));
    if rng.bool() {
        ztick.send(&format!("r CLAIM {round}.0 max=100 lease=1h\nr BULK REMOVE {round}.0."));
    }
    ztick.take_runs();
    format!(
        "{jobs} jobs of {} bytes {repeats} under {rules} of {options} {runner}, which {ending}",
        payload.len()
    )
}
