//! Claims and leases. Waiting for jobs takes a connection that stays open, so it is tested end to end.

use crate::*;

pub fn with_workers(options: &str) -> Harness {
    let mut ztick = Harness::new();
    ok(&mut ztick, &format!("RULE SET all \"\" {options} worker"));
    ztick
}

#[track_caller]
pub fn claim(ztick: &mut Harness, arguments: &str) -> Vec<Value> {
    let reply = ztick.send(&format!("r CLAIM {arguments}"));
    let rows = reply.strip_suffix("r OK").expect(&reply);
    rows.lines().map(|row| serde_json::from_str(&row[2..]).unwrap()).collect()
}

#[track_caller]
pub fn token(ztick: &mut Harness, arguments: &str) -> String {
    claim(ztick, arguments).first().expect("a job is due")["token"].as_str().unwrap().into()
}

pub fn ids(rows: &[Value]) -> Vec<&str> {
    rows.iter().map(|row| row["job_id"].as_str().unwrap()).collect()
}

fn errors(ztick: &mut Harness, id: &str) -> Vec<Value> {
    show(ztick, id)["attempts"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|attempt| attempt["error"].clone())
        .collect()
}

#[test]
fn due_jobs_are_handed_out_in_order_and_reported_once() {
    let mut ztick = with_workers("");
    ok(&mut ztick, "SET c +3s\nSET a +1s json={\"n\":12345678901234567890123}\nSET b +2s\nSET later +1h");
    assert_eq!(claim(&mut ztick, "all"), [""; 0]);
    ztick.advance(MINUTE);
    assert_eq!(show(&mut ztick, "a")["waiting"], "no_worker");
    let first = ztick.send("r CLAIM all lease=5s worker=box");
    assert!(
        first.ends_with(concat!(
            r#""attempt":1,"lease_ms":5000,"payload":{"n":12345678901234567890123}}"#,
            "\nr OK"
        )),
        "{first}"
    );
    assert_eq!(ids(&claim(&mut ztick, "all max=9")), ["b", "c"]);
    let token = first.split('"').nth(3).unwrap();
    ok(&mut ztick, &format!("EXTEND {token} output=half"));
    let running = json!({"run_id": show(&mut ztick, "a")["run_id"], "attempt": 1,
        "started_at": "2026-01-01T00:01:00Z", "output": "half", "output_bytes": 4, "worker": "box"});
    assert_eq!((&show(&mut ztick, "a")["running"], &*status(&mut ztick, "a")), (&running, "triggered"));
    let replies = ztick.send(&format!(
        "1 DONE {token} output=\"a\\n\\u00e9\\ud83d\\ude00\\\\n\"\n2 DONE {token}\n3 FAIL {token}"
    ));
    assert_eq!(
        replies.lines().map(|line| &line[..line.len().min(12)]).collect::<Vec<_>>(),
        ["1 OK", "2 ERROR lost", "3 ERROR lost"]
    );
    ztick.crash_and_restart(SECOND);
    assert_eq!(
        (&*status(&mut ztick, "a"), &show(&mut ztick, "a")["attempts"][0]["output"]),
        ("executed", &json!("a\né😀\\n"))
    );
    assert_eq!(ran(&mut ztick), [""; 0]);
}

#[test]
fn a_claim_outlives_a_restart_with_a_full_lease() {
    let mut ztick = with_workers("concurrency=2");
    ok(&mut ztick, &many("a", 3, "now"));
    let [kept, dead] = [(); 2].map(|()| token(&mut ztick, "all lease=10s"));
    ztick.advance(9 * SECOND);
    ztick.crash_and_restart(HOUR);
    ztick.advance(9 * SECOND);
    assert_eq!(claim(&mut ztick, "all"), [""; 0]);
    ok(&mut ztick, &format!("EXTEND {kept}"));
    ztick.advance(SECOND);
    refused(&mut ztick, &format!("DONE {dead}"), "lost", "lease");
    ok(&mut ztick, &format!("DONE {kept}"));
    assert_eq!(show(&mut ztick, "a0")["attempts"][0]["duration_ms"], 3_619_000.0);
    let rows = claim(&mut ztick, "all max=2");
    assert_eq!((ids(&rows), &rows[0]["attempt"]), (vec!["a1", "a2"], &json!(2)));
}

#[test]
fn a_job_that_kills_its_workers_ends_as_failed() {
    for (options, attempts) in [("", 4), ("retries=2", 6), ("delivery=at_most_once", 1)] {
        let mut ztick = with_workers(&format!("{options} on_failure=f."));
        ok(&mut ztick, "RULE SET f f. shell alert\nSET a now");
        let mut rows = Vec::new();
        for _ in 0..9 {
            rows.extend(claim(&mut ztick, "all"));
            ztick.advance(30 * SECOND);
        }
        assert!(rows.iter().all(|row| row["run_id"] == rows[0]["run_id"]));
        assert_eq!(errors(&mut ztick, "a"), vec!["lease expired"; attempts], "{options}");
        assert_eq!((&*status(&mut ztick, "a"), ran(&mut ztick).len()), ("failed", 1));
    }
}

#[test]
fn at_most_once_holds_though_the_rule_is_changed_before_a_restart() {
    let mut ztick = with_workers("delivery=at_most_once");
    ok(&mut ztick, "SET a now");
    token(&mut ztick, "all");
    ok(&mut ztick, "RULE SET all \"\" retries=5 shell other");
    ztick.crash_and_restart(SECOND);
    ztick.advance(HOUR);
    assert_eq!((&*status(&mut ztick, "a"), ran(&mut ztick).len()), ("failed", 0));
}

#[test]
fn a_failure_is_retried_as_the_rule_and_the_worker_say() {
    let mut ztick = with_workers("retries=1 backoff=1h no_retry=7");
    for (id, options, status, error) in [
        ("a", "", "planned", "the worker reported a failure"),
        ("b", "error=cancelled retry=no", "failed", "cancelled by the worker"),
        ("c", "error=\"exit status 7\" status=7", "failed", "exit status 7"),
        ("d", "error=busy retry_after=2s", "planned", "busy"),
    ] {
        ok(&mut ztick, &format!("SET {id} now"));
        let token = token(&mut ztick, "all");
        ok(&mut ztick, &format!("FAIL {token} {options}"));
        let job = show(&mut ztick, id);
        assert_eq!((&job["status"], &job["error"]), (&json!(status), &json!(error)));
    }
    assert_eq!(show(&mut ztick, "d")["retry_at"], "2026-01-01T00:00:02Z");
}

#[test]
fn a_release_uses_no_attempt_and_a_timeout_is_not_extended() {
    let mut ztick = with_workers("timeout=45s");
    ok(&mut ztick, "SET a now");
    let released = token(&mut ztick, "all");
    ok(&mut ztick, &format!("RELEASE {released}"));
    ztick.crash_and_restart(Duration::ZERO);
    let held = token(&mut ztick, "all");
    refused(&mut ztick, &format!("EXTEND {released}"), "lost", "");
    ok(&mut ztick, &format!("EXTEND {held} lease=1h output=stuck"));
    ztick.advance(45 * SECOND);
    assert_eq!(
        (errors(&mut ztick, "a"), &*status(&mut ztick, "a")),
        (vec![json!("timed out after 45s")], "failed")
    );
    assert_eq!(show(&mut ztick, "a")["attempts"][0]["output"], "stuck");
}

#[test]
fn a_worker_hears_of_a_cancel_and_cannot_hold_on_to_the_job() {
    let mut ztick = with_workers("retries=3");
    ok(&mut ztick, "SET a now every=10s");
    let token = token(&mut ztick, "all");
    assert!(
        ztick.send(&format!("r CANCEL a\nr EXTEND {token} lease=1h")).starts_with("r OK\nr ERROR cancelled ")
    );
    ztick.advance(29 * SECOND);
    assert_eq!(
        (claim(&mut ztick, "all").len(), &show(&mut ztick, "a")["waiting"]),
        (0, &json!("previous_run"))
    );
    ztick.advance(SECOND);
    assert_eq!((claim(&mut ztick, "all").len(), errors(&mut ztick, "a")), (1, vec![json!("cancelled")]));
}

#[test]
fn a_handler_may_set_its_own_job_again() {
    let mut ztick = with_workers("");
    ok(&mut ztick, "SET a now");
    let token = token(&mut ztick, "all");
    ok(&mut ztick, &format!("SET a +1h\nDONE {token}"));
    assert_eq!((&*status(&mut ztick, "a"), stat(&mut ztick, "executions_inflight")), ("planned", 0));
}

#[test]
fn nothing_is_handed_out_or_confirmed_that_is_not_stored() {
    let mut ztick = with_workers("");
    ok(&mut ztick, "SET a now\nSET b now");
    let token = token(&mut ztick, "all");
    ztick.fail_writes(true);
    refused(&mut ztick, "CLAIM all", "unavailable", "storage is failing");
    for _ in 0..2 {
        refused(&mut ztick, &format!("DONE {token}"), "outcome_unknown", "repeating it is safe");
        ztick.advance(MINUTE);
    }
    ztick.fail_writes(false);
    ztick.advance(SECOND);
    assert_eq!((&*status(&mut ztick, "a"), &claim(&mut ztick, "all")[0]["attempt"]), ("executed", &json!(1)));
}

#[test]
fn a_claim_keeps_to_its_size_and_to_the_rule() {
    let mut ztick = with_workers("");
    ok(&mut ztick, &many("small", 1500, "now"));
    assert_eq!([(); 2].map(|()| claim(&mut ztick, "all max=1000").len()), [1000, 500]);
    ok(&mut ztick, &many("large", 9, &format!("now payload={}", "x".repeat(250_000))));
    assert_eq!(claim(&mut ztick, "all max=1000").len(), 5);
    ok(&mut ztick, "PAUSE all\nRULE SET slow s. rate=1/m worker\nSET s.1 now\nSET s.2 now");
    assert_eq!([claim(&mut ztick, "all").len(), claim(&mut ztick, "slow max=2").len()], [0, 1]);
}

#[test]
fn bad_requests_are_told_why() {
    let mut ztick = with_workers("");
    ok(&mut ztick, "RULE SET other o. shell x\nSET a now");
    let token = token(&mut ztick, "all");
    for (command, code, cause) in [
        ("CLAIM other", "conflict", "runner is shell"),
        ("CLAIM all max=0", "invalid_args", "from 1 to 1000"),
        ("CLAIM all max=1001", "invalid_args", "from 1 to 1000"),
        ("CLAIM all wait=61s", "invalid_args", "from 0s to 1m"),
        ("CLAIM all lease=0s", "invalid_args", "from 1ms to 1d"),
        ("CLAIM all leese=1s", "invalid_args", "use max, wait"),
        ("DONE nonsense", "lost", "no attempt"),
        ("DONE", "invalid_args", "the token is missing"),
        (&format!("DONE {token} error=x"), "invalid_args", "use output"),
        (&format!("FAIL {token} retry=maybe"), "invalid_args", "yes or no"),
        ("RULE SET r r worker now", "invalid_args", "no arguments"),
        ("RULE SET r r body=id worker", "invalid_args", "body does not go"),
        ("RULE SET r \"\" key_concurrency=1 worker", "invalid_args", "need a pattern"),
    ] {
        refused(&mut ztick, command, code, cause);
    }
    assert_eq!((&*ztick.send("r CLAIM none"), &*status(&mut ztick, "a")), ("r ERROR", "triggered"));
}

#[test]
fn a_get_behind_a_claim_is_answered_and_sees_what_the_claim_has_done() {
    let mut ztick = with_workers("");
    assert_eq!(ztick.send("1 CLAIM all\n2 GET a"), "1 OK\n2 ERROR");
    ok(&mut ztick, "SET a now");
    let replies = ztick.send("1 CLAIM all\n2 GET a");
    assert!(replies.lines().last().unwrap().starts_with("2 OK triggered "), "{replies}");
}

#[test]
fn a_claim_keeps_the_terms_of_its_rule_through_a_restart() {
    for change in ["REMOVERULE old\nRULE SET new job. worker", "RULE SET old job. on_success=no. worker"] {
        let mut ztick = Harness::new();
        ok(&mut ztick, "RULE SET old job. retries=3 backoff=1h no_retry=7 on_failure=alert. worker");
        ok(&mut ztick, "SET job.1 now\nSET job.2 now\nSET job.3 now");
        let tokens = [(); 3].map(|()| token(&mut ztick, "old"));
        ok(&mut ztick, change);
        ztick.crash_and_restart(SECOND);
        ok(&mut ztick, &format!("FAIL {}\nFAIL {} status=7\nDONE {}", tokens[0], tokens[1], tokens[2]));
        ztick.advance(MINUTE);
        assert!(show(&mut ztick, "job.1")["retry_at"].as_str() >= Some("2026-01-01T00:30"));
        assert_eq!(status(&mut ztick, "job.2"), "failed");
        assert!(ztick.send("r QUERY alert.").contains("job.2"));
        assert_eq!(stat(&mut ztick, "jobs_total"), 4);
    }
}

#[test]
fn a_job_whose_lease_has_run_out_is_offered_first() {
    for options in ["", "key_concurrency=1", "max_late=1m"] {
        let mut ztick = Harness::new();
        ok(&mut ztick, &format!("RULE SET r job. {options} worker"));
        ok(&mut ztick, &many("job.key.", 50, "now"));
        let first = claim(&mut ztick, "r lease=5s");
        ztick.advance(6 * SECOND);
        assert_eq!(ids(&claim(&mut ztick, "r")), ids(&first), "{options}");
    }
}

#[test]
fn a_lease_that_outlasts_max_late_does_not_make_its_job_expire() {
    let mut ztick = with_workers("max_late=10s");
    ok(&mut ztick, "SET a now");
    token(&mut ztick, "all lease=30s");
    ztick.advance(33 * SECOND);
    assert_eq!(ids(&claim(&mut ztick, "all")), ["a"]);
}

#[test]
fn keys_need_a_pattern_that_ends_in_a_separator() {
    let mut ztick = Harness::new();
    for pattern in ["\"\"", "mail", "shop1", "café"] {
        refused(
            &mut ztick,
            &format!("RULE SET r {pattern} key_concurrency=1 worker"),
            "invalid_args",
            "separator",
        );
    }
    ok(&mut ztick, "RULE SET r mail: key_concurrency=1 worker");
}

#[test]
fn a_job_that_kills_its_workers_fails_alone() {
    let mut ztick = with_workers("");
    ok(&mut ztick, &many("job.", 40, "now"));
    ok(&mut ztick, "SET poison 2020-01-01");
    for worker in 0..4 {
        // It dies before it has reported any of the jobs that it holds.
        while let rows = claim(&mut ztick, &format!("all max=100 worker={worker}"))
            && !ids(&rows).contains(&"poison")
        {
            assert!(!rows.is_empty());
            rows.iter().for_each(|row| ok(&mut ztick, &format!("DONE {}", row["token"].as_str().unwrap())));
        }
        ztick.advance(MINUTE);
    }
    while let [row] = &claim(&mut ztick, "all max=100 worker=last")[..] {
        ok(&mut ztick, &format!("DONE {}", row["token"].as_str().unwrap()));
    }
    assert_eq!((&*status(&mut ztick, "poison"), stat(&mut ztick, "jobs_executed")), ("failed", 40));
}

#[test]
fn a_job_that_is_kept_from_its_workers_goes_to_a_rule_that_matches_it_later() {
    let mut ztick = with_workers("");
    ok(&mut ztick, "SET a 2020-01-01\nSET b 2020-01-02");
    for _ in 0..2 {
        assert_eq!(ids(&claim(&mut ztick, "all max=9")), ["a", "b"]);
        ztick.advance(MINUTE);
    }
    assert_eq!(ids(&claim(&mut ztick, "all max=9 worker=one")), ["a"]);
    ok(&mut ztick, "RULE SET own b worker");
    assert_eq!(ids(&claim(&mut ztick, "own worker=two")), ["b"]);
}

#[test]
fn jobs_that_have_twice_lost_a_lease_go_to_different_workers_and_hold_up_no_other() {
    let mut ztick = with_workers("");
    ok(&mut ztick, "SET a 2020-01-01\nSET b 2020-01-02\nSET c 2020-01-03");
    for _ in 0..2 {
        assert_eq!(ids(&claim(&mut ztick, "all max=9")), ["a", "b", "c"]);
        ztick.advance(MINUTE);
    }
    ok(&mut ztick, "SET d now");
    assert_eq!(ids(&claim(&mut ztick, "all max=9 worker=one")), ["a", "d"]);
    assert_eq!(show(&mut ztick, "b")["waiting"], "workers_busy");
    ztick.crash_and_restart(SECOND);
    assert_eq!(claim(&mut ztick, "all worker=one"), [""; 0]);
    assert_eq!(ids(&claim(&mut ztick, "all max=9 worker=two")), ["b"]);
    ok(&mut ztick, "RULE SET all \"\" shell work");
    assert_eq!(ran(&mut ztick), ["c"]);
}

#[test]
fn a_worker_that_has_released_its_job_is_not_busy() {
    let mut ztick = with_workers("");
    ok(&mut ztick, "SET a now");
    let token = token(&mut ztick, "all");
    ok(&mut ztick, &format!("RELEASE {token}"));
    assert_eq!(show(&mut ztick, "a")["waiting"], "no_worker");
}
