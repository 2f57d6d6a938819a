use ztick::testing::{Options, Outcome};

use crate::*;

#[test]
fn a_job_starts_at_its_nanosecond_and_a_past_one_at_once() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET past 0\nSET a 2026-01-01T00:00:05.000000001Z");
    assert_eq!(ran(&mut ztick), ["past"]);
    ztick.advance(MINUTE);
    assert_eq!(ztick.take_runs()[0].started_at, at("2026-01-01T00:00:05.000000001Z"));
}

#[test]
fn what_is_no_time_is_refused_and_nothing_runs() {
    let mut ztick = with_rule("");
    refused(&mut ztick, "SET a soon", "invalid_args", "not a time");
    refused(&mut ztick, "SET a 2027-02-30 00:00:00", "invalid_args", "2027-02-30");
    refused(&mut ztick, "SET a 2263-01-01 00:00:00", "invalid_args", "2262");
    refused(&mut ztick, "SET a 1775822400", "invalid_args", "@1775822400");
    ztick.advance(DAY);
    assert_eq!((ran(&mut ztick).len(), stat(&mut ztick, "jobs_total")), (0, 0));
}

#[test]
fn a_job_two_to_the_32_milliseconds_ahead_is_held_exactly() {
    let mut ztick = with_rule("");
    let due = ztick.now() + Duration::from_millis(1 << 32);
    ok(&mut ztick, "SET a +4294967296ms");
    ztick.advance(50 * DAY);
    assert_eq!(ztick.take_runs()[0].started_at, due);
}

#[test]
fn an_offset_counts() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET a 2027-01-01T12:00:00+02:00");
    ztick.advance(400 * DAY);
    assert_eq!(ztick.take_runs()[0].started_at, at("2027-01-01T10:00:00Z"));
}

#[test]
fn jobs_that_the_wall_clock_jumps_over_start_at_once() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET b +50m\nSET a +10m\nSET c +61m");
    ztick.set_wall_clock(ztick.now() + HOUR);
    assert_eq!(ran(&mut ztick), ["a", "b"]);
}

#[test]
fn nothing_runs_early_or_twice_when_the_wall_clock_steps_back() {
    let mut options = Options::default();
    options.workers = 1;
    let mut ztick = Harness::with_options(options);
    ztick.on_run(|_| Outcome::success().after(10 * SECOND));
    ok(
        &mut ztick,
        "RULE SET all \"\" shell x\nSET done +1s\nSET running +30s\nSET waiting +31s\nSET later +1m",
    );
    ztick.advance(35 * SECOND);
    ztick.set_wall_clock(ztick.now() - 2 * MINUTE);
    ztick.advance(HOUR);
    let runs = ztick.take_runs();
    assert_eq!(runs.iter().map(|run| &run.job).collect::<Vec<_>>(), ["done", "running", "waiting", "later"]);
    assert!(runs.iter().all(|run| run.started_at == run.scheduled_for));
}

#[test]
fn jobs_closer_than_a_frame_share_a_tick() {
    let mut options = Options::default();
    options.framerate = 1;
    let mut ztick = Harness::with_options(options);
    let start = ztick.now();
    ok(&mut ztick, "RULE SET all \"\" shell x\nSET a +5100ms\nSET b +5200ms\nSET c +5300ms\nSET d +9050ms");
    ztick.advance(MINUTE);
    let starts: Vec<_> = ztick.take_runs().iter().map(|run| run.started_at).collect();
    assert_eq!(starts, [5100, 6100, 6100, 9050].map(|ms| start + ms * MILLISECOND));
}

#[test]
fn a_burst_runs_whole_and_none_of_it_early() {
    let mut ztick = with_rule("");
    ok(&mut ztick, &format!("{}{}", many("far.", 10_000, "+1w"), many("burst.", 10_000, "+1h")));
    ztick.advance(DAY);
    let runs = ztick.take_runs();
    assert_eq!((runs.len(), stat(&mut ztick, "jobs_executed")), (10_000, 10_000));
    assert!(runs.iter().all(|run| run.started_at >= run.scheduled_for));
}
