//! Concurrency, rate, pauses and lateness.

use ztick::testing::Outcome;

use crate::*;

#[test]
fn concurrency_one_goes_in_order_and_a_retry_holds_up_no_other() {
    let mut ztick = with_rule("concurrency=1 retries=1 backoff=1h");
    ztick.on_run(|run| {
        if run.job == "a" && run.attempt == 1 { Outcome::failure("no") } else { Outcome::success() }
            .after(SECOND)
    });
    ok(&mut ztick, "SET c @3\nSET a @1\nSET b @2");
    assert_eq!(stat(&mut ztick, "executions_inflight"), 1);
    ztick.advance(DAY);
    assert_eq!(ran(&mut ztick), ["a", "b", "c", "a"]);
}

#[test]
fn a_given_concurrency_replaces_the_share_of_the_pool() {
    let mut ztick = with_rule("concurrency=50");
    ztick.on_run(|_| Outcome::success().after(HOUR));
    ok(&mut ztick, &many("a", 100, "now"));
    assert_eq!(ran(&mut ztick).len(), 50);
}

#[test]
fn a_rate_spaces_starts_evenly_and_saves_nothing_up() {
    let mut ztick = with_rule("rate=20/m");
    ok(&mut ztick, "SET first now");
    ztick.advance(HOUR);
    let start = ztick.now();
    ok(&mut ztick, &many("a", 5, "now"));
    ztick.advance(HOUR);
    let starts: Vec<_> = ztick.take_runs()[1..].iter().map(|run| run.started_at).collect();
    assert_eq!(starts, [0, 3, 6, 9, 12].map(|seconds| start + seconds * SECOND));
}

#[test]
fn a_pause_outlasts_a_restart_and_setting_the_rule_again() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "PAUSE all\nSET b +2s\nSET a +1s");
    ztick.crash_and_restart(MINUTE);
    ok(&mut ztick, "RULE SET all \"\" shell other");
    ztick.advance(HOUR);
    assert_eq!((ran(&mut ztick).len(), stat(&mut ztick, "executions_pending")), (0, 2));
    assert!(ztick.send("r LISTRULES format=json").contains(r#""paused":true"#));
    ok(&mut ztick, "RESUME all");
    assert_eq!(ran(&mut ztick), ["a", "b"]);
    assert_eq!(ztick.send("r PAUSE absent"), "r ERROR");
}

#[test]
fn a_backlog_behind_a_paused_or_throttled_rule_delays_no_other() {
    let mut ztick = Harness::new();
    ok(&mut ztick, "RULE SET p p. shell x\nPAUSE p\nRULE SET t t. rate=1/h shell x\nRULE SET o o. shell x");
    ok(&mut ztick, &format!("{}{}SET o.1 +1m", many("p.", 10_000, "+1m"), many("t.", 10_000, "+1m")));
    ztick.advance(2 * MINUTE);
    let runs = ztick.take_runs();
    assert!(runs.len() == 2 && runs.iter().all(|run| run.started_at == run.scheduled_for));
    assert_eq!(stat(&mut ztick, "executions_pending"), 19_999);
}

#[test]
fn a_run_that_cannot_start_in_time_expires() {
    let mut ztick = with_rule("max_late=1m concurrency=1");
    ztick.on_run(|_| Outcome::success().after(HOUR));
    ok(&mut ztick, "SET ancient 0\nSET running now\nSET waiting +1s");
    ztick.advance(MINUTE + SECOND);
    assert_eq!(status(&mut ztick, "waiting"), "planned");
    ztick.advance(SECOND);
    assert_eq!(ran(&mut ztick), ["running"]);
    for id in ["ancient", "waiting"] {
        assert!(show(&mut ztick, id)["error"].as_str().unwrap().starts_with("expired"));
    }
}

#[test]
fn a_recurring_job_is_as_late_as_its_latest_occurrence() {
    let mut ztick = with_rule("max_late=5m");
    ok(&mut ztick, "SET in_time +1h every=1h\nSET late +30m every=1h");
    ztick.crash_and_restart(DAY + MINUTE);
    assert_eq!(ran(&mut ztick), ["in_time"]);
    assert_eq!(show(&mut ztick, "late")["execution_at"], "2026-01-02T00:30:00Z");
}

#[test]
fn a_slow_rate_holds_across_restarts_until_its_rule_is_removed() {
    let mut ztick = with_rule("rate=1/h");
    let start = ztick.now();
    ok(&mut ztick, &many("a", 5, "now"));
    (0..3).for_each(|_| ztick.crash_and_restart(MINUTE));
    ztick.advance(HOUR);
    let starts: Vec<_> = ztick.take_runs().iter().map(|run| run.started_at).collect();
    assert_eq!(starts, [start, start + HOUR]);

    ok(&mut ztick, "REMOVERULE all\nRULE SET all \"\" rate=1/h shell work\nPAUSE all\nSET b now");
    ztick.crash_and_restart(SECOND);
    ok(&mut ztick, "RESUME all");
    assert_eq!(ran(&mut ztick).len(), 1);
}

#[test]
fn a_slow_rate_waits_no_longer_for_a_clock_that_went_back_or_a_disk_that_fails() {
    let mut ztick = with_rule("rate=1/h");
    ok(&mut ztick, &many("a", 3, "@1"));
    ztick.set_wall_clock(ztick.now() - DAY);
    ztick.crash_and_restart(Duration::ZERO);
    ztick.fail_writes(true);
    ztick.advance(HOUR + SECOND);
    assert_eq!(ran(&mut ztick), ["a0", "a1"]);
}
