//! The retries that webhook and broker rules have by default, and the order that they keep.

use std::sync::{Arc, Mutex};

use ztick::testing::Outcome;

use crate::*;

const WEBHOOK: &str = "http POST http://receiver/";
const BROKER: &str = "redis redis://broker RPUSH list";

fn with_runner(runner: &str) -> Harness {
    let mut ztick = Harness::new();
    ok(&mut ztick, &format!("RULE SET r job. {runner}"));
    ztick
}

/// Turns away the jobs under `prefix` for this long. Returns the ids that the target takes, in order.
fn outage(ztick: &mut Harness, prefix: &'static str, length: Duration) -> Arc<Mutex<Vec<String>>> {
    let (end, taken) = (ztick.now() + length, Arc::new(Mutex::new(Vec::new())));
    let list = Arc::clone(&taken);
    ztick.on_run(move |run| {
        if run.started_at < end && run.job.starts_with(prefix) {
            return Outcome::failure("cannot connect").after(MILLISECOND);
        }
        list.lock().unwrap().push(run.job.clone());
        Outcome::success().after(MILLISECOND)
    });
    taken
}

#[test]
fn only_a_job_that_is_turned_away_is_retried_unasked() {
    for (options, runner, error, attempts) in [
        ("", WEBHOOK, "cannot connect", 13),
        ("", WEBHOOK, "HTTP status 429", 13),
        ("", BROKER, "cannot connect", 13),
        ("", WEBHOOK, "HTTP status 500", 1),
        ("", WEBHOOK, "timed out after 30s", 1),
        ("", "shell work", "cannot connect", 1),
        ("retries=0", WEBHOOK, "cannot connect", 1),
        ("retries=2", WEBHOOK, "cannot connect", 3),
        ("delivery=at_most_once", WEBHOOK, "cannot connect", 1),
        ("no_retry=503", WEBHOOK, "HTTP status 503", 1),
    ] {
        let mut ztick = with_runner(&format!("{options} {runner}"));
        ztick.on_run(move |_| Outcome::failure(error));
        ok(&mut ztick, "SET job.a now");
        ztick.advance(30 * MINUTE);
        assert_eq!(status(&mut ztick, "job.a") == "planned", attempts == 13, "{options} {runner} {error}");
        ztick.advance(HOUR);
        assert_eq!((ran(&mut ztick).len(), &*status(&mut ztick, "job.a")), (attempts, "failed"));
    }
}

#[test]
fn they_end_at_max_late() {
    for runner in [WEBHOOK, BROKER] {
        let mut ztick = with_runner(&format!("max_late=1m {runner}"));
        outage(&mut ztick, "", DAY);
        ok(&mut ztick, "SET job.a now\nSET job.b +1s");
        ztick.advance(HOUR);
        let runs = ztick.take_runs();
        assert!(runs.len() > 2 && runs.iter().all(|run| run.started_at <= run.scheduled_for + MINUTE));
        assert_eq!(stat(&mut ztick, "jobs_failed"), 2);
    }
}

#[test]
fn a_broker_and_a_rule_with_one_attempt_at_a_time_keep_their_order_also_across_a_restart() {
    for runner in [BROKER, &format!("concurrency=1 {WEBHOOK}")] {
        let mut ztick = Harness::new();
        let (options, runner) =
            runner.strip_prefix("concurrency=1 ").map_or(("", runner), |rest| ("concurrency = 1", rest));
        let (kind, args) = runner.split_once(' ').unwrap();
        let args = json!(args.split(' ').collect::<Vec<_>>());
        ztick
            .load_file(&format!(
                "[[rule]]\nid = 'r'\npattern = 'job.'\nrunner = '{kind}'\nargs = {args}\n{options}"
            ))
            .unwrap();
        let taken = outage(&mut ztick, "", 5 * MINUTE);
        let ids: Vec<_> = (0..300).map(|n| format!("job.{}", 999 - n)).collect();
        let sets: String =
            ids.iter().enumerate().map(|(n, id)| format!("SET {id} +{}ms\n", n * n * 3)).collect();
        ok(&mut ztick, &sets);
        ztick.advance(MINUTE);
        assert_eq!(show(&mut ztick, &ids[100])["waiting"], "order");
        ztick.crash_and_restart(SECOND);
        ztick.advance(HOUR);
        assert_eq!(*taken.lock().unwrap(), ids, "{runner}");
    }
}

#[test]
fn a_rule_from_a_file_keeps_its_order_after_a_restart_although_it_hides_one_that_does_not() {
    let mut ztick = with_runner("shell work");
    let rule =
        "[[rule]]\nid = 'r'\npattern = 'job.'\nrunner = 'redis'\nargs = ['redis://broker', 'RPUSH', 'list']";
    ztick.load_file(rule).unwrap();
    let taken = outage(&mut ztick, "", 5 * MINUTE + SECOND);
    ok(&mut ztick, "SET job.1 now\nSET job.2 +1s");
    ztick.advance(5 * MINUTE);
    assert_eq!(show(&mut ztick, "job.2")["waiting"], "order");
    ztick.crash_and_restart(2 * SECOND);
    ztick.advance(HOUR);
    assert_eq!(*taken.lock().unwrap(), ["job.1", "job.2"]);
}

#[test]
fn a_retry_that_is_not_due_is_not_pending_after_a_restart() {
    let mut ztick = with_runner(&format!("retries=1 backoff=1h {WEBHOOK}"));
    outage(&mut ztick, "", DAY);
    ok(&mut ztick, "SET job.1 now");
    ztick.advance(SECOND);
    ok(&mut ztick, "PAUSE r");
    ztick.crash_and_restart(SECOND);
    assert_eq!(stat(&mut ztick, "executions_pending"), 0);
}

#[test]
fn a_key_keeps_its_order_and_holds_up_no_other() {
    let mut ztick = with_runner(&format!("key_concurrency=1 {WEBHOOK}"));
    let taken = outage(&mut ztick, "job.down.", MINUTE);
    ok(&mut ztick, "SET job.down.1 now\nSET job.down.2 +1s\nSET job.up.1 +2s\nSET job.down.3 +61s");
    ztick.advance(HOUR);
    assert_eq!(*taken.lock().unwrap(), ["job.up.1", "job.down.1", "job.down.2", "job.down.3"]);
}

#[test]
fn the_line_goes_on_once_its_first_job_is_cancelled() {
    for options in ["concurrency=1", "key_concurrency=1"] {
        let mut ztick = with_runner(&format!("{options} {WEBHOOK}"));
        let taken = outage(&mut ztick, "job.k.1", DAY);
        ok(&mut ztick, "SET job.k.1 now\nSET job.k.2 +1s");
        ztick.advance(10 * MINUTE);
        assert!(taken.lock().unwrap().is_empty());
        ok(&mut ztick, "CANCEL job.k.1");
        assert_eq!(*taken.lock().unwrap(), ["job.k.2"]);
    }
}
