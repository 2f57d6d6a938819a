//! Cancel and retry.

use ztick::testing::Outcome;

use crate::*;

fn hanging(options: &str) -> Harness {
    let mut ztick = with_rule(options);
    ztick.on_run(|_| Outcome::success().after(100 * DAY).with_output("stuck"));
    ztick
}

#[test]
fn a_cancelled_run_is_neither_retried_nor_followed_up_nor_revived() {
    for options in ["retries=3 on_failure=f. on_success=f.", "delivery=at_most_once on_failure=f."] {
        let mut ztick = hanging(options);
        ok(&mut ztick, "SET running now\nSET future +1h");
        ztick.advance(MINUTE);
        ok(&mut ztick, "CANCEL running\nCANCEL future");
        assert_eq!(stat(&mut ztick, "executions_inflight"), 0);
        ztick.crash_and_restart(DAY);
        assert_eq!(
            (ran(&mut ztick), stat(&mut ztick, "jobs_failed"), stat(&mut ztick, "jobs_total")),
            (vec!["running".into()], 2, 2)
        );
        let attempt = json!({"number": 1, "rule": "all", "started_at": "2026-01-01T00:00:00Z", "duration_ms": 60_000.0,
            "success": false, "error": "cancelled", "output": "stuck"});
        assert_eq!(show(&mut ztick, "running")["attempts"], json!([attempt]));
        assert_eq!(show(&mut ztick, "future")["error"], "cancelled");
        refused(&mut ztick, "CANCEL future", "conflict", "has finished");
        assert_eq!(ztick.send("r CANCEL none\nr RETRY none"), "r ERROR\nr ERROR");
    }
}

#[test]
fn a_recurring_job_loses_one_run_to_a_cancel_that_is_repeated() {
    let mut ztick = hanging("");
    ok(&mut ztick, "SET a now every=1d");
    ok(&mut ztick, "CANCEL a");
    refused(&mut ztick, "CANCEL a", "conflict", "less than a minute ago");
    assert_eq!(ztick.send("r BULK CANCEL a"), "r OK 0");
    ztick.advance(DAY);
    assert_eq!(ran(&mut ztick), ["a", "a"]);

    ok(&mut ztick, "PAUSE all\nSET b now every=1h");
    ztick.advance(5 * HOUR);
    ok(&mut ztick, "CANCEL b\nRESUME all");
    assert_eq!(
        (ran(&mut ztick).len(), &show(&mut ztick, "b")["execution_at"]),
        (0, &json!("2026-01-02T06:00:00Z"))
    );
}

#[test]
fn a_later_cancel_skips_the_next_run_and_running_now_does_not_bring_it_back() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET a +1h every=1d\nCANCEL a");
    ztick.advance(MINUTE);
    assert_eq!(ztick.send("r BULK CANCEL a"), "r OK 0");
    ok(&mut ztick, "CANCEL a\nRUN a");
    ztick.crash_and_restart(SECOND);
    ztick.advance(3 * DAY);
    let times: Vec<_> = ztick.take_runs().into_iter().map(|run| run.scheduled_for).collect();
    assert_eq!(times, [at("2026-01-01T00:01:00Z"), at("2026-01-03T01:00:00Z")]);
}

#[test]
fn a_cancelled_attempt_that_succeeds_still_keeps_a_repeat_from_taking_the_next_run() {
    let mut ztick = Harness::new();
    ok(&mut ztick, "RULE SET all \"\" worker\nSET a now every=1d");
    let token = crate::workers::token(&mut ztick, "all");
    ok(&mut ztick, &format!("CANCEL a\nDONE {token}"));
    assert_eq!(show(&mut ztick, "a")["attempts"][0]["success"], true);
    refused(&mut ztick, "CANCEL a", "conflict", "less than a minute ago");
}

#[test]
fn a_bulk_retry_takes_cancelled_jobs_only_if_asked_and_not_before_their_time() {
    let mut ztick = with_rule("");
    // Only ztick's own error counts as a cancel.
    ztick.on_run(|run| if run.job == "b" { Outcome::failure("cancelled") } else { Outcome::success() });
    ok(&mut ztick, "SET a +1d\nCANCEL a\nSET b now");
    assert_eq!(ztick.send("r BULK RETRY \"\" since=1h"), "r OK 1");
    assert_eq!(ran(&mut ztick), ["b", "b"]);
    assert!(ztick.send("r QUERY \"\" cancelled=true").starts_with("r a failed"));
    assert!(ztick.send("r QUERY \"\" cancelled=false").starts_with("r b failed"));
    assert_eq!(ztick.send("r BULK RETRY \"\" cancelled=true"), "r OK 1");
    ztick.advance(DAY - SECOND);
    assert_eq!(ran(&mut ztick), [""; 0]);
    ztick.advance(SECOND);
    assert_eq!(ran(&mut ztick), ["a"]);
}

#[test]
fn an_attempt_whose_job_is_gone_is_seen_and_cancelled_under_its_id() {
    let mut ztick = hanging("");
    ok(&mut ztick, "SET removed now\nSET replaced now");
    ok(&mut ztick, "REMOVE removed\nSET replaced +1h");
    assert_eq!(
        ["removed", "replaced"].map(|id| show(&mut ztick, id)["running"]["output"].clone()),
        ["stuck", "stuck"]
    );
    ok(&mut ztick, "CANCEL removed\nCANCEL replaced");
    assert_eq!((stat(&mut ztick, "executions_inflight"), &*status(&mut ztick, "replaced")), (0, "planned"));
    assert_eq!(ztick.send("r SHOW removed"), "r ERROR");
}

#[test]
fn a_run_that_is_cancelled_before_its_expiry_is_stored_has_no_follow_up() {
    let mut ztick = with_rule("max_late=1s on_failure=f.");
    ok(&mut ztick, "SET late +1s");
    ztick.fail_writes(true);
    ztick.crash_and_restart(MINUTE);
    ztick.fail_writes(false);
    ok(&mut ztick, "CANCEL late");
    ztick.advance(HOUR);
    assert_eq!((stat(&mut ztick, "jobs_total"), ran(&mut ztick)), (1, vec![]));
}

#[test]
fn a_cancel_that_cannot_be_stored_changes_nothing() {
    let mut ztick = hanging("");
    ok(&mut ztick, "SET running now\nSET future +1h");
    ztick.fail_writes(true);
    for command in ["CANCEL running", "CANCEL future", "BULK CANCEL \"\""] {
        refused(&mut ztick, command, "unavailable", "storage is failing");
    }
    ztick.fail_writes(false);
    ztick.advance(HOUR);
    assert_eq!(stat(&mut ztick, "executions_inflight"), 2);
}

#[test]
fn a_retry_is_the_same_run_with_fresh_retries_and_does_not_expire() {
    let mut ztick = with_rule("retries=1 max_late=1m");
    ztick.on_run(|_| Outcome::failure("no"));
    ok(&mut ztick, "SET a now payload=x\nSET early +9d");
    refused(&mut ztick, "RETRY a", "conflict", "is planned");
    ztick.advance(DAY);
    ok(&mut ztick, "PAUSE all\nRETRY a");
    ztick.crash_and_restart(SECOND);
    ok(&mut ztick, "RESUME all");
    ztick.advance(MINUTE);
    let runs = ztick.take_runs();
    assert_eq!(runs.iter().map(|run| run.attempt).collect::<Vec<_>>(), [1, 2, 1, 2]);
    assert!(
        runs.iter().all(|run| (&run.run_id, run.scheduled_for) == (&runs[0].run_id, runs[0].scheduled_for))
    );

    ok(&mut ztick, "CANCEL early\nRETRY early");
    ztick.advance(7 * DAY);
    assert_eq!(ran(&mut ztick), [""; 0]);
    ztick.advance(DAY);
    assert_eq!(ran(&mut ztick), ["early", "early"]);
}

#[test]
fn a_hopeless_status_is_not_retried() {
    let mut ztick = Harness::new();
    ok(
        &mut ztick,
        "RULE SET e exit retries=2 no_retry=3 shell x\nRULE SET h HTTP retries=2 no_retry=404 http GET http://h/",
    );
    ztick.on_run(|run| Outcome::failure(run.job.replace('_', " ")));
    ok(&mut ztick, "SET exit_status_3 now\nSET HTTP_status_404 now\nSET HTTP_status_500 now");
    ztick.advance(HOUR);
    assert_eq!(ran(&mut ztick)[3..], ["HTTP_status_500"; 2]);
    for list in ["\"\"", "4xx", "400,", "0", "400,400", "1000"] {
        refused(
            &mut ztick,
            &format!("RULE SET r r no_retry={list} shell x"),
            "invalid_args",
            "such as 400,404",
        );
    }
}
