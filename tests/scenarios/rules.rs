use ztick::testing::{Options, Outcome};

use crate::*;

#[test]
fn the_longest_pattern_wins_and_then_the_smaller_id() {
    let mut ztick = Harness::new();
    ok(
        &mut ztick,
        "RULE SET z a. shell x\nRULE SET y a.b shell x\nRULE SET x a.b shell x\nRULE SET w * shell x",
    );
    ok(&mut ztick, "SET a.b1 +1s\nSET a.c +2s\nSET other +3s");
    ztick.advance(MINUTE);
    let rules: Vec<_> = ztick.take_runs().into_iter().map(|run| run.rule).collect();
    assert_eq!(rules, ["x", "z"]);
    assert_eq!(show(&mut ztick, "other")["waiting"], "no_rule");
}

#[test]
fn a_due_job_waits_a_week_for_a_rule() {
    let mut ztick = Harness::new();
    ok(&mut ztick, "SET a.2 now\nSET a.1 2020-01-01\nSET b 2020-01-01\nSET later +1d");
    ztick.advance(7 * DAY - MINUTE);
    assert_eq!((stat(&mut ztick, "jobs_no_rule"), stat(&mut ztick, "jobs_planned")), (4, 4));
    ok(&mut ztick, "RULE SET a a. shell x");
    assert_eq!(ran(&mut ztick), ["a.1", "a.2"]);
    ztick.advance(2 * MINUTE);
    assert!(show(&mut ztick, "b")["error"].as_str().unwrap().starts_with("no rule matches"));
    assert_eq!((status(&mut ztick, "later").as_str(), stat(&mut ztick, "jobs_no_rule")), ("planned", 1));
}

#[test]
fn removing_a_rule_to_set_it_again_fails_no_job() {
    let mut ztick = with_rule("");
    ok(&mut ztick, &format!("PAUSE all\n{}", many("job.", 3000, "now")));
    ztick.advance(30 * DAY);
    ok(&mut ztick, "REMOVERULE all");
    ztick.advance(HOUR);
    ok(&mut ztick, "RULE SET all \"\" shell x");
    assert_eq!((ran(&mut ztick).len(), stat(&mut ztick, "jobs_failed")), (3000, 0));
}

#[test]
fn a_job_gets_the_rule_that_matches_when_it_is_due() {
    let mut ztick = Harness::new();
    ok(&mut ztick, &format!("{}{}", many("a.", 1500, "+1m"), many("b.", 1500, "+1m")));
    ok(&mut ztick, "RULE SET all \"\" shell x\nRULE SET a a. shell x\nRULE SET b b. shell x\nREMOVERULE b");
    ztick.advance(HOUR);
    let runs = ztick.take_runs();
    assert_eq!(runs.len(), 3000);
    assert!(runs.iter().all(|run| run.rule == if run.job.starts_with("a.") { "a" } else { "all" }));
}

#[test]
fn a_stuck_rule_takes_half_of_what_the_others_leave() {
    let mut options = Options::default();
    options.workers = 128;
    let mut ztick = Harness::with_options(options);
    ztick.on_run(|_| Outcome::success().after(HOUR));
    for (rule, share) in [("a", 32), ("b", 16), ("c", 8)] {
        ok(&mut ztick, &format!("RULE SET {rule} {rule} shell x\n{}", many(rule, 100, "now")));
        assert_eq!(ran(&mut ztick).len(), share);
    }
    assert_eq!(stat(&mut ztick, "executions_inflight"), 56);
    assert_eq!(stat(&mut ztick, "executions_pending"), 244);
    ztick.advance(DAY);
    assert_eq!(stat(&mut ztick, "jobs_executed"), 300);
}

#[test]
fn rules_take_turns_at_a_full_pool_and_each_keeps_the_order_of_time() {
    let mut options = Options::default();
    options.workers = 1;
    let mut ztick = Harness::with_options(options);
    ztick.on_run(|_| Outcome::success().after(SECOND));
    ok(&mut ztick, "RULE SET a a shell x\nRULE SET b b shell x");
    ok(&mut ztick, "SET a3 @3\nSET a1 @1\nSET a2 @2\nSET b2 @5\nSET b1 @4");
    ztick.advance(MINUTE);
    assert_eq!(ran(&mut ztick), ["a1", "b1", "a2", "b2", "a3"]);
}

#[test]
fn jobs_that_change_their_rule_keep_the_order_of_time() {
    let mut ztick = Harness::new();
    // The ids are in the opposite order to the times.
    let jobs = |prefix| (0..3000).map(move |n| format!("SET {prefix}{n:04} @{}\n", 9000 - n));
    ok(&mut ztick, "RULE SET a a. redis redis://broker RPUSH a\nRULE SET b a.b. shell x\nPAUSE a\nPAUSE b");
    ok(&mut ztick, &jobs("a.b.").chain(jobs("a.c.")).collect::<String>());
    for change in ["RULE SET c a.c. redis redis://broker RPUSH c", "SET a.last @9999\nREMOVERULE b\nRESUME a"]
    {
        ok(&mut ztick, change);
        let times: Vec<_> = ztick.take_runs().iter().map(|run| run.scheduled_for).collect();
        assert!(times.len() >= 3000 && times.is_sorted(), "{change}");
    }
}

#[test]
fn a_healthy_rule_starts_at_once_however_many_are_stuck() {
    for (stuck_rules, jobs, target) in [
        (7, 100, "http GET http://silent"),
        (200, 40, "shell hang"),
        (3, 100, "concurrency=64 shell hang"),
        (20, 2100, "redis redis://silent RPUSH list"),
    ] {
        let mut ztick = Harness::new();
        ztick.on_run(|run| Outcome::success().after(if run.rule == "healthy" { MILLISECOND } else { HOUR }));
        for rule in 0..stuck_rules {
            ok(
                &mut ztick,
                &format!("RULE SET s{rule} s{rule}. {target}\n{}", many(&format!("s{rule}."), jobs, "now")),
            );
        }
        ztick.take_runs();
        for healthy in ["shell work", "redis redis://healthy RPUSH list"] {
            ok(&mut ztick, &format!("RULE SET healthy h. {healthy}\n{}", many("h.", 10, "now")));
            assert!(!ran(&mut ztick).is_empty(), "{healthy} behind {stuck_rules} of {target}");
            ztick.advance(10 * MILLISECOND);
            assert_eq!(stat(&mut ztick, "jobs_executed"), 10);
            ztick.take_runs();
        }
    }
}

#[test]
fn a_given_number_of_workers_is_never_passed() {
    let mut options = Options::default();
    options.workers = 16;
    let mut ztick = Harness::with_options(options);
    ztick.on_run(|_| Outcome::success().after(HOUR));
    let starts = (0..8).map(|rule| {
        ok(&mut ztick, &format!("RULE SET {rule} {rule} shell x\n{}", many(&format!("{rule}."), 20, "now")));
        ran(&mut ztick).len()
    });
    assert_eq!(starts.collect::<Vec<_>>(), [8, 4, 1, 1, 1, 1, 0, 0]);
}

#[test]
fn a_webhook_rule_takes_no_slot_finds_its_limit_and_starts_afresh_after_an_idle_minute() {
    let mut options = Options::default();
    options.workers = 1;
    let mut ztick = Harness::with_options(options);
    ztick.on_run(|_| Outcome::success().after(SECOND));
    ok(&mut ztick, "RULE SET hook hook. http POST http://127.0.0.1:1/");
    for _ in 0..2 {
        ok(&mut ztick, &many("hook.", 100, "now"));
        assert_eq!(ran(&mut ztick).len(), 32);
        ztick.advance(SECOND);
        assert_eq!(ran(&mut ztick).len(), 48);
        ztick.advance(HOUR);
        assert_eq!(ran(&mut ztick).len(), 20);
    }
}

#[test]
fn a_set_that_asks_for_it_is_told_that_no_rule_matches() {
    let mut ztick = Harness::new();
    let lines = "1 RULE SET r a. worker\n2 SET a.1 now warn=true\n3 SET b.1 now warn=true\n4 SET b.2 now";
    assert_eq!(ztick.send(lines), "1 OK\n2 OK\n3 OK no_rule\n4 OK");
    refused(&mut ztick, "SET b.1 now warn=true if=absent", "conflict", "exists");
    refused(&mut ztick, "SET b.1 now warn=please", "invalid_args", "true or false");
}
