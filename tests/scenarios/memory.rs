//! The memory budget, and the ceiling on rules.

use ztick::testing::{Options, Outcome};

use crate::*;

const BUDGET_BYTES: u64 = 1 << 20;

fn with_budget(rule_options: &str) -> Harness {
    let mut options = Options::default();
    options.max_memory_bytes = BUDGET_BYTES;
    let mut ztick = Harness::with_options(options);
    ok(&mut ztick, &format!("RULE SET all \"\" {rule_options} shell work"));
    ztick
}

#[test]
fn executed_and_cancelled_jobs_make_way_and_then_writes_are_refused() {
    let limits: [(fn(&mut Options), _); 3] = [
        (|options| options.max_memory_bytes = BUDGET_BYTES, "max_memory_mib"),
        (|options| options.max_payload_bytes = BUDGET_BYTES, "max_payloads_mib"),
        (|options| options.max_jobs = 4, "max_jobs"),
    ];
    for (limit, name) in limits {
        let mut options = Options::default();
        limit(&mut options);
        let mut ztick = Harness::with_options(options);
        ztick.on_run(|run| if run.job == "failed" { Outcome::failure("no") } else { Outcome::success() });
        let set = |id: &str, time: &str| format!("SET {id} {time} payload={}", "x".repeat(250_000));
        ok(&mut ztick, "RULE SET all \"\" shell work");
        ok(
            &mut ztick,
            &[set("failed", "now"), set("executed", "+1s"), set("cancelled", "+9d"), set("a", "+9d")]
                .join("\n"),
        );
        ztick.advance(MINUTE);
        ok(&mut ztick, "CANCEL cancelled");
        for (id, left) in [("b", ["absent", "failed"]), ("c", ["absent", "absent"])] {
            ok(&mut ztick, &set(id, "+9d"));
            assert_eq!(["executed", "cancelled"].map(|id| status(&mut ztick, id)), left, "{name}");
        }
        for remedy in [name, "`ztick job remove --all --status failed`"] {
            refused(&mut ztick, &set("d", "+9d"), "unavailable", remedy);
        }
        assert_eq!(show(&mut ztick, "failed")["payload"].as_str().map(str::len), Some(250_000));
        ok(&mut ztick, &format!("{}\nREMOVE failed\n{}", set("c", "+8d"), set("d", "+9d")));
    }
}

#[test]
fn failed_jobs_keep_their_errors_and_jobs_wait_rather_than_pass_the_budget() {
    let mut ztick = with_budget("");
    ztick.on_run(|_| Outcome::failure("x".repeat(500)));
    ok(&mut ztick, &many("job.", 5000, "+1s"));
    ztick.advance(HOUR);
    let failed = stat(&mut ztick, "jobs_failed");
    assert!((1..5000).contains(&failed) && stat(&mut ztick, "jobs_total") == 5000, "{failed}");
    assert!(stat(&mut ztick, "memory_used_bytes") < BUDGET_BYTES / 4 * 5);
    ztick.crash_and_restart(Duration::ZERO);
    assert_eq!(show(&mut ztick, "job.0")["error"], "x".repeat(500));

    ztick.on_run(|_| Outcome::success());
    assert!(ztick.send("r BULK REMOVE \"\" status=failed").starts_with("r OK"));
    assert_eq!(stat(&mut ztick, "jobs_planned"), 0);
}

#[test]
fn a_job_that_waits_for_room_starts_once_a_rule_that_does_not_fail_matches_it() {
    let mut ztick = with_budget("");
    ztick
        .on_run(|run| if run.rule == "all" { Outcome::failure("x".repeat(500)) } else { Outcome::success() });
    ok(&mut ztick, &format!("RULE SET sound other shell work\n{}SET last +2s", many("job.", 5000, "+1s")));
    ztick.advance(HOUR);
    assert_eq!(show(&mut ztick, "last")["waiting"], "memory");
    ztick.take_runs();
    ok(&mut ztick, "RULE SET sound last shell work");
    ztick.advance(SECOND);
    assert_eq!(ran(&mut ztick), ["last"]);
}

#[test]
fn recurring_jobs_lose_their_history_and_go_on() {
    let mut ztick = with_budget("");
    ok(&mut ztick, &many("job.", 2500, "now every=1m"));
    ztick.advance(12 * MINUTE);
    assert_eq!(ran(&mut ztick).len(), 13 * 2500);
    assert!(stat(&mut ztick, "memory_used_bytes") <= BUDGET_BYTES);
    ztick.crash_and_restart(Duration::ZERO);
    assert!(stat(&mut ztick, "memory_used_bytes") <= BUDGET_BYTES);
    for job in
        (0..2500).map(|n| show(&mut ztick, &format!("job.{n}"))).filter(|job| job["attempts"].is_array())
    {
        assert_eq!(job["attempts"].as_array().unwrap().last().unwrap()["started_at"], "2026-01-01T00:12:00Z");
    }
}

#[test]
fn a_failing_rule_fills_no_more_than_the_budget_with_retries_and_holds_up_no_other() {
    let mut ztick = with_budget("retries=1 backoff=1h");
    ztick.on_run(|run| {
        if run.rule == "all" && run.attempt == 1 {
            Outcome::failure("x".repeat(500))
        } else {
            Outcome::success()
        }
    });
    ok(
        &mut ztick,
        &format!("RULE SET other other retries=1 shell work\n{}SET other +1m", many("job.", 10_000, "+1s")),
    );
    ztick.advance(2 * MINUTE);
    assert!(ran(&mut ztick).contains(&"other".into()));
    assert!(stat(&mut ztick, "memory_used_bytes") < BUDGET_BYTES / 4 * 5);
    ztick.advance(5 * DAY);
    assert_eq!(ztick.take_runs().iter().filter(|run| run.attempt == 2).count(), 10_000);
}

#[test]
fn large_rules_count_as_payloads() {
    let mut options = Options::default();
    options.max_payload_bytes = 1 << 20;
    let mut ztick = Harness::with_options(options);
    let set = |n| format!("RULE SET r{n} r{n} shell {}", "x".repeat(100_000));
    (0..10).chain([9]).for_each(|n| ok(&mut ztick, &set(n)));
    refused(&mut ztick, &set(10), "unavailable", "max_payloads_mib");
    ok(&mut ztick, &format!("REMOVERULE r0\n{}", set(10)));
}

#[test]
fn the_room_of_removed_ids_serves_others_of_any_length_while_their_runs_go_on() {
    let mut ztick = with_budget("");
    ztick.on_run(|_| Outcome::success().after(MINUTE));
    for (round, length) in [900, 333, 1000, 555].into_iter().enumerate() {
        let prefix = format!("{}.", "x".repeat(length));
        ok(&mut ztick, &many(&prefix, 700_000 / length, "+1d"));
        ok(&mut ztick, &format!("RUN {prefix}{round}"));
        ztick.advance(SECOND);
        assert_eq!(ran(&mut ztick), [format!("{prefix}{round}")]);
        assert_eq!(ztick.send("r BULK REMOVE x").trim_end(), format!("r OK {}", 700_000 / length));
    }
    ztick.advance(2 * MINUTE);
    assert_eq!(["jobs_total", "executions_inflight"].map(|key| stat(&mut ztick, key)), [0, 0]);
}

#[test]
fn a_restart_closes_the_gaps_that_removed_ids_have_left() {
    let mut ztick = with_budget("");
    ztick.on_run(|_| Outcome::failure("no"));
    let id = |n: usize| format!("{n}.{}", "x".repeat(200 + n % 7 * 50));
    let kept = || (0..1500).step_by(100).map(id);
    for n in 0..1500 {
        ok(
            &mut ztick,
            &format!("SET {} {}", id(n), if n % 200 == 0 { "now every=1h payload=p" } else { "+1d" }),
        );
    }
    ztick.advance(MINUTE);
    (0..1500).filter(|n| n % 100 != 0).for_each(|n| ok(&mut ztick, &format!("REMOVE {}", id(n))));
    let before: Vec<_> = kept().map(|id| show(&mut ztick, &id)).collect();
    assert!(stat(&mut ztick, "memory_used_bytes") > 500_000);

    ztick.crash_and_restart(Duration::ZERO);
    assert!(stat(&mut ztick, "memory_used_bytes") < 20_000);
    assert_eq!(kept().map(|id| show(&mut ztick, &id)).collect::<Vec<_>>(), before);
}
