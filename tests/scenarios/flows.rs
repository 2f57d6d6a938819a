//! Jobs that wait for other jobs.

use ztick::testing::{Options, Outcome};

use crate::{
    workers::{claim, ids, with_workers},
    *,
};

const DIAMOND: &str = "SET fetch now\nSET thumb now needs=fetch\nSET scan now needs=fetch\nSET publish now needs=thumb needs=scan";

/// Claims what is due, expects it to be these jobs, and reports each with the verb.
#[track_caller]
pub fn work(ztick: &mut Harness, verb: &str, expected: &[&str]) {
    let rows = claim(ztick, "all max=100");
    assert_eq!(ids(&rows), expected);
    rows.iter().for_each(|row| ok(ztick, &format!("{verb} {}", row["token"].as_str().unwrap())));
}

#[track_caller]
pub fn error(ztick: &mut Harness, id: &str) -> String {
    show(ztick, id)["error"].as_str().expect(id).to_owned()
}

#[test]
fn each_job_starts_once_all_that_it_needs_has_succeeded_whenever_the_daemon_crashes() {
    let mut ztick = with_workers("");
    ok(&mut ztick, DIAMOND);
    let (thumb, publish) = (show(&mut ztick, "thumb"), show(&mut ztick, "publish"));
    assert_eq!((&thumb["waiting"], &thumb["needs"]), (&json!("needs"), &json!(["fetch"])));
    assert_eq!(thumb["needed_by"], json!(["publish"]));
    assert_eq!(publish["needs_status"], json!({"thumb": "planned", "scan": "planned"}));
    assert_eq!(stat(&mut ztick, "executions_pending"), 1);
    for step in [&["fetch"][..], &["thumb", "scan"], &["publish"], &[]] {
        ztick.crash_and_restart(SECOND);
        work(&mut ztick, "DONE", step);
    }
    assert_eq!(status(&mut ztick, "publish"), "executed");
}

#[test]
fn a_job_waits_for_its_own_time_and_for_the_retries_of_what_it_needs() {
    let mut ztick = with_rule("retries=1 backoff=1m");
    ztick.on_run(|run| {
        if run.attempt == 1 && run.job == "a" { Outcome::failure("no") } else { Outcome::success() }
    });
    ok(&mut ztick, "SET a now\nSET soon now needs=a\nSET later +1h needs=a");
    assert_eq!(ran(&mut ztick), ["a"]);
    ztick.advance(2 * MINUTE);
    assert_eq!(ran(&mut ztick), ["a", "soon"]);
    assert_eq!(show(&mut ztick, "later")["waiting"], Value::Null);
    ztick.advance(HOUR);
    assert_eq!(ran(&mut ztick), ["later"]);
}

#[test]
fn a_failure_a_cancel_or_a_removal_fails_all_that_follows_and_names_the_cause() {
    for (verb, cause) in [("RUN", "has failed"), ("CANCEL", "was cancelled"), ("REMOVE", "is missing")] {
        let mut ztick = with_rule("on_failure=alert.");
        ztick.on_run(|run| if run.job == "a" { Outcome::failure("no") } else { Outcome::success() });
        ok(
            &mut ztick,
            "SET a +1h\nSET b now needs=a\nSET c now needs=b\nSET tidy now needs=c run_if=finished",
        );
        ok(&mut ztick, &format!("{verb} a"));
        assert_eq!(error(&mut ztick, "b"), format!("not run, since it needs the job 'a', which {cause}"));
        assert_eq!(error(&mut ztick, "c"), "not run, since it needs the job 'b', which has failed");
        let ran = ran(&mut ztick);
        assert!(ran.contains(&"tidy".into()) && !ran.contains(&"b".into()), "{ran:?}");
        assert_eq!(
            ran.iter().filter(|id| id.starts_with("alert.b.") || id.starts_with("alert.c.")).count(),
            2
        );
    }
}

#[test]
fn a_cancelled_job_has_not_finished_while_its_attempt_is_open() {
    let mut ztick = with_workers("");
    ok(&mut ztick, "SET a now batch=x\nSET b now needs=a\nSET c now needs_batch=x");
    let row = claim(&mut ztick, "all").remove(0);
    ok(&mut ztick, "CANCEL a");
    assert_eq!([status(&mut ztick, "b"), status(&mut ztick, "c")], ["planned", "planned"]);
    assert!(ztick.send("r BATCH x").contains(r#""failed":1,"stopping":1"#));
    ztick.send(&format!("r DONE {}", row["token"].as_str().unwrap()));
    assert_eq!(status(&mut ztick, "a"), "executed");
    work(&mut ztick, "DONE", &["b", "c"]);
}

#[test]
fn a_cancelled_attempt_that_is_handed_back_and_leaves_no_record_ends_the_wait_too() {
    let mut ztick = with_workers("");
    ok(&mut ztick, "SET a now batch=x\nSET b now needs=a\nSET c now needs_batch=x");
    let row = claim(&mut ztick, "all").remove(0);
    ok(&mut ztick, "CANCEL a");
    ztick.send(&format!("r RELEASE {}", row["token"].as_str().unwrap()));
    assert_eq!([status(&mut ztick, "b"), status(&mut ztick, "c")], ["failed", "failed"]);
}

#[test]
fn needs_are_judged_once_and_lateness_counts_from_then() {
    let mut ztick = with_workers("retries=1 backoff=1s max_late=1m");
    ok(&mut ztick, "SET a +1h\nSET b now needs=a");
    ztick.advance(HOUR);
    assert_eq!(ztick.send("r QUERY late=1m"), "r OK");
    work(&mut ztick, "DONE", &["a"]);
    ok(&mut ztick, "REMOVE a");
    ztick.crash_and_restart(SECOND);
    work(&mut ztick, "FAIL", &["b"]);
    ztick.crash_and_restart(5 * SECOND);
    work(&mut ztick, "FAIL", &["b"]);
    ok(&mut ztick, "RETRY b");
    work(&mut ztick, "DONE", &["b"]);
    ok(&mut ztick, "SET c now needs=b");
    ztick.advance(2 * MINUTE);
    assert!(error(&mut ztick, "c").starts_with("expired"));
}

#[test]
fn run_passes_over_the_needs_and_a_need_that_is_set_again_is_waited_for_anew() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET a now\nSET b +1m needs=a\nSET c +1m needs=a");
    ok(&mut ztick, "SET a +1h\nRUN c");
    ztick.advance(2 * MINUTE);
    assert_eq!(ran(&mut ztick), ["a", "c"]);
    ztick.advance(HOUR);
    assert_eq!(ran(&mut ztick), ["a", "b"]);
}

#[test]
fn a_retry_waits_again_and_one_bulk_retry_resumes_a_flow_in_any_order() {
    let mut ztick = with_workers("");
    // The ids sort against the order of the steps, and take many slices.
    let chain: String = (1..3000).map(|n| format!("SET j.{} now needs=j.{}\n", 9000 - n, 9001 - n)).collect();
    ok(&mut ztick, &format!("SET j.9000 now\n{chain}"));
    work(&mut ztick, "FAIL", &["j.9000"]);
    assert_eq!(stat(&mut ztick, "jobs_failed"), 3000);
    refused(&mut ztick, "RETRY j.8999", "conflict", "'j.9000', which has failed");
    ok(&mut ztick, "RETRY j.9000\nRETRY j.8999");
    assert_eq!(show(&mut ztick, "j.8999")["waiting"], "needs");
    work(&mut ztick, "FAIL", &["j.9000"]);
    assert_eq!(ztick.send("r BULK RETRY j."), "r OK 3000");
    assert_eq!(stat(&mut ztick, "jobs_planned"), 3000);
    work(&mut ztick, "DONE", &["j.9000"]);
    work(&mut ztick, "DONE", &["j.8999"]);
}

#[test]
fn a_bulk_cancel_starts_none_of_a_flow_and_what_it_cancels_waits_again_after_a_retry() {
    let mut ztick = with_rule("");
    let others = many("j.b.", 5000, "+1h");
    ok(&mut ztick, &format!("SET j.a +1h\n{others}SET j.c now needs=j.a run_if=finished"));
    assert_eq!(ztick.send("r BULK CANCEL j."), "r OK 5002");
    assert_eq!((error(&mut ztick, "j.c").as_str(), ran(&mut ztick).len()), ("cancelled", 0));
    ok(&mut ztick, "RETRY j.a\nRETRY j.c");
    assert_eq!(show(&mut ztick, "j.c")["waiting"], "needs");
}

#[test]
fn a_write_that_could_never_run_is_refused_and_changes_nothing() {
    let mut ztick = with_workers("");
    ok(
        &mut ztick,
        &format!("{DIAMOND}\nSET tick now every=1h\nSET report +1h needs_batch=rows\nSET row +1h batch=rows"),
    );
    let before = ztick.send("r QUERY format=json");
    let too_many: String = (0..257).map(|n| format!(" needs=n.{n}")).collect();
    let cases = [
        ("SET x now needs=ghost", "conflict", "'ghost', which does not exist"),
        ("SET x now needs=tick", "conflict", "repeats"),
        ("SET x now needs=x", "conflict", "circle"),
        ("SET fetch now needs=publish", "conflict", "circle"),
        ("SET x now batch=own needs_batch=own", "conflict", "circle"),
        ("SET x now batch=rows needs=report", "conflict", "circle"),
        ("SET fetch now every=1h", "conflict", "cannot be made to repeat"),
        ("SET x now every=1h batch=rows", "invalid_args", "batch goes only with a job that runs once"),
        ("SET x now run_if=finished", "invalid_args", "only with needs"),
        ("SET x now needs=fetch run_if=failed", "invalid_args", "not succeeded or finished"),
        ("SET x now needs=", "invalid_args", "needs: an id cannot be empty"),
        ("SET x now batch=a batch=b", "invalid_args", "given twice"),
        (&format!("SET x now{too_many}"), "too_large", "the limit is 256"),
    ];
    cases.iter().for_each(|(command, code, cause)| refused(&mut ztick, command, code, cause));
    assert_eq!(ztick.send("r QUERY format=json"), before);
}

#[test]
fn a_circle_is_found_through_failed_jobs_and_through_writes_that_are_not_stored_yet() {
    let mut ztick = with_workers("");
    ok(&mut ztick, "SET a now\nSET b now needs=a\nCANCEL a");
    refused(&mut ztick, "SET a now needs=b", "conflict", "circle");
    let replies =
        ztick.send("1 SET c now\n2 SET d now needs=c\n3 SET c now needs=d\n4 SET d now\n5 SET c now needs=d");
    let replies: Vec<_> = replies.lines().map(|line| line.split(' ').nth(1).unwrap()).collect();
    assert_eq!(replies, ["OK", "OK", "ERROR", "OK", "OK"]);
}

#[test]
fn the_search_for_a_circle_has_a_limit_which_sending_a_flow_again_does_not_meet() {
    let mut ztick = with_workers("");
    let chain: String = (1..20_100).map(|n| format!("SET j.{n} now needs=j.{}\n", n - 1)).collect();
    ok(&mut ztick, &format!("SET j.0 now\nSET other now needs=j.0\n{chain}"));
    ok(&mut ztick, "SET j.2 +1m needs=j.1");
    refused(&mut ztick, "SET j.1 now needs=other", "too_large", "20000");
}

#[test]
fn if_changed_compares_the_options() {
    let mut ztick = with_rule("");
    let job = "SET b 2020-01-01 if=changed batch=x needs=a";
    ok(&mut ztick, &format!("SET a now\nSET c now\n{job}"));
    ok(&mut ztick, &format!("{job} needs=a run_if=succeeded"));
    assert_eq!(ran(&mut ztick), ["a", "c", "b"]);
    ok(&mut ztick, &format!("{job} needs=c"));
    assert_eq!(ran(&mut ztick), ["b"]);
}

#[test]
fn a_recurring_job_from_a_file_counts_as_the_removal_of_the_one_that_is_needed() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET a +1h\nSET b now needs=a");
    ztick.load_file("[[job]]\nid = 'a'\nevery = '1h'").unwrap();
    assert!(error(&mut ztick, "b").ends_with("'a', which is missing"));
}

#[test]
fn a_job_that_has_run_and_failed_keeps_what_it_needs_for_its_retry() {
    let mut ztick = with_workers("");
    ok(&mut ztick, "SET a now\nSET row now batch=rows\nSET b now needs=a needs_batch=rows");
    work(&mut ztick, "DONE", &["a", "row"]);
    work(&mut ztick, "FAIL", &["b"]);
    ztick.advance(20 * DAY);
    assert_eq!([status(&mut ztick, "a"), status(&mut ztick, "row")], ["executed", "executed"]);
    refused(&mut ztick, "SET a now needs=b", "conflict", "circle");
    ztick.advance(11 * DAY);
    assert_eq!(stat(&mut ztick, "jobs_total"), 0);
}

#[test]
fn a_job_that_has_succeeded_is_in_no_circle_until_it_is_run_again() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET a now\nSET b now needs=a");
    ok(&mut ztick, "SET a +1h needs=b");
    refused(&mut ztick, "RUN b", "conflict", "circle");
    ok(&mut ztick, "RUN a");
    ok(&mut ztick, "RUN b");
    assert_eq!(ran(&mut ztick), ["a", "b", "a", "b"]);
}

#[test]
fn nothing_is_judged_while_everything_is_held() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "HOLD\nSET a now\nSET b now needs=a\nCANCEL a");
    assert_eq!(show(&mut ztick, "b")["waiting"], "held");
    ok(&mut ztick, "UNHOLD");
    assert_eq!(status(&mut ztick, "b"), "failed");
}

#[test]
fn what_a_job_needs_is_dropped_neither_for_its_age_nor_for_room() {
    let mut options = Options::default();
    options.retain_executed = Some(MINUTE);
    options.retain_failed = Some(DAY);
    options.max_jobs = 3;
    let mut ztick = Harness::with_options(options);
    ok(&mut ztick, "RULE SET all \"\" worker\nSET a now\nSET b now");
    work(&mut ztick, "DONE", &["a", "b"]);
    ok(&mut ztick, "SET c +1h");
    ok(&mut ztick, "SET d now needs=a needs=c");
    assert_eq!([status(&mut ztick, "a"), status(&mut ztick, "b")], ["executed", "absent"]);
    refused(&mut ztick, "SET e now", "unavailable", "max_jobs");
    ztick.crash_and_restart(HOUR);
    work(&mut ztick, "FAIL", &["c"]);
    ztick.advance(HOUR);
    // It could still be retried.
    assert_eq!([status(&mut ztick, "a"), status(&mut ztick, "d")], ["executed", "failed"]);
    ok(&mut ztick, "REMOVE d");
    ztick.advance(SECOND);
    assert_eq!(status(&mut ztick, "a"), "absent");
}

#[test]
fn flows_whose_first_results_fill_the_ceiling_still_end() {
    let mut options = Options::default();
    options.max_payload_bytes = 100_000;
    let mut ztick = Harness::with_options(options);
    ok(&mut ztick, "RULE SET all \"\" worker");
    for n in 0..40 {
        ok(&mut ztick, &format!("SET first.{n} now priority=1\nSET second.{n} now needs=first.{n}"));
    }
    let mut runs = 0;
    for _ in 0..10 {
        while let Some(row) = claim(&mut ztick, "all").pop() {
            let digits = if row["job_id"].as_str().unwrap().starts_with("first") { 10_000 } else { 1 };
            ok(&mut ztick, &format!("DONE {} result={}", row["token"].as_str().unwrap(), "7".repeat(digits)));
            runs += 1;
        }
        ztick.advance(2 * MINUTE);
    }
    assert_eq!(runs, 80);
}
