//! Setting a job again before it has started: `max_delay`, `if=planned`, and what `if=changed` compares.

use crate::{
    workers::{claim, token, with_workers},
    *,
};

#[test]
fn a_job_runs_after_the_last_edit_and_within_its_delay_of_the_first() {
    let mut ztick = with_rule("");
    let mut seconds_of_runs = Vec::new();
    for second in (0..700).step_by(10) {
        if second < 400 {
            ok(&mut ztick, &format!("SET index.42 +30s max_delay=5m json={second}"));
        }
        ztick.crash_and_restart(10 * SECOND);
        seconds_of_runs.extend(ran(&mut ztick).iter().map(|_| second + 10));
    }
    assert_eq!(seconds_of_runs, [300, 420]);
    assert_eq!(show(&mut ztick, "index.42")["max_delay"], "5m");
    refused(&mut ztick, "SET a now every=1h max_delay=1m", "invalid_args", "runs once");
    refused(&mut ztick, "SET a now max_delay=soon", "invalid_args", "max_delay");
}

#[test]
fn an_edit_during_a_run_has_a_deadline_and_a_run_id_of_its_own() {
    let mut ztick = with_workers("");
    ok(&mut ztick, "SET a +1h max_delay=1m");
    ztick.advance(MINUTE);
    let first = claim(&mut ztick, "all lease=1h").remove(0);
    ok(&mut ztick, &format!("SET a +1h max_delay=1m\nDONE {}", first["token"].as_str().unwrap()));
    ztick.advance(59 * SECOND);
    assert_eq!(claim(&mut ztick, "all"), [""; 0]);
    ztick.advance(SECOND);
    assert_ne!(claim(&mut ztick, "all")[0]["run_id"], first["run_id"]);
}

#[test]
fn if_planned_replaces_only_a_job_that_has_not_started() {
    let mut ztick = with_workers("retries=1");
    ok(&mut ztick, "SET a +1h if=planned\nSET a now json=2 if=planned");
    for report in ["RELEASE $ delay=1s", "FAIL $", "DONE $"] {
        let token = token(&mut ztick, "all");
        refused(&mut ztick, "SET a now json=3 if=planned", "conflict", "has started");
        ok(&mut ztick, &report.replace('$', &token));
        refused(&mut ztick, "SET a now json=3 if=planned", "conflict", "has started");
        ztick.advance(MINUTE);
    }
    assert_eq!(show(&mut ztick, "a")["payload"], 2);
    ok(&mut ztick, "SET nightly +1h every=1d");
    refused(&mut ztick, "SET nightly +1h if=planned", "conflict", "repeats");
}

#[test]
fn a_trace_reaches_the_runner_and_is_no_change() {
    let mut ztick = with_workers("");
    let trace = |span: u8| format!("00-{:032}-{span:016}-00", 7);
    for span in [1, 2] {
        ok(&mut ztick, &format!("SET a 2020-01-01 traceparent={} if=changed", trace(span)));
    }
    assert_eq!(claim(&mut ztick, "all")[0]["traceparent"], trace(1));
    for bad in [trace(0), trace(1) + "-00", trace(1).replacen("00", "ff", 1), "x".into()] {
        refused(&mut ztick, &format!("SET b now traceparent={bad}"), "invalid_args", "no W3C trace context");
    }
}

#[test]
fn planned_keeps_a_recurring_jobs_time_and_pause_and_edits_a_job_that_was_only_restored() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET daily now every=1d");
    ok(&mut ztick, "PAUSE JOB daily\nSET daily now every=1d json=2 if=planned");
    let job = show(&mut ztick, "daily");
    assert_eq!(
        [&job["execution_at"], &job["paused"], &job["payload"]],
        [&json!("2026-01-02T00:00:00Z"), &json!(true), &json!(2)]
    );
    ok(&mut ztick, "SET once +1h\nCANCEL once\nRETRY once\nSET once +2h if=planned");
    assert_eq!(ran(&mut ztick), ["daily"]);
}
