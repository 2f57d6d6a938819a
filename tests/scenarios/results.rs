//! Results, progress and snoozes, and waiting for a job.

use ztick::testing::{Options, Outcome};

use crate::{
    workers::{claim, token, with_workers},
    *,
};

fn waited(ztick: &mut Harness, arguments: &str) -> (Value, Duration) {
    let start = ztick.now();
    let reply = ztick.send(&format!("r WAIT {arguments}"));
    (
        serde_json::from_str(reply.strip_prefix("r OK ").expect(&reply)).unwrap(),
        ztick.now().duration_since(start).unwrap(),
    )
}

#[test]
fn a_result_is_kept_as_written_until_the_job_runs_again() {
    const RESULT: &str = r#"{"z":12345678901234567890123,"payload":1.0}"#;
    let mut ztick = with_workers("");
    ok(&mut ztick, "RULE SET a a on_success=next. worker\nSET a now every=1h");
    let held = token(&mut ztick, "a");
    refused(&mut ztick, &format!("DONE {held} result={{"), "invalid_args", "not valid JSON");
    refused(&mut ztick, &format!("DONE {held} result={}", "7".repeat(300_000)), "too_large", "the result");
    ok(&mut ztick, &format!("DONE {held} result={RESULT}"));
    ztick.crash_and_restart(SECOND);
    let shows_it =
        |ztick: &mut Harness, command: &str| ztick.send(command).contains(&format!(r#""result":{RESULT}"#));
    assert!(shows_it(&mut ztick, "r SHOW a") && shows_it(&mut ztick, "r CLAIM all"));
    assert!(
        shows_it(&mut ztick, "r QUERY a format=json results=true")
            && !shows_it(&mut ztick, "r QUERY a format=json")
    );
    ztick.advance(HOUR);
    token(&mut ztick, "a");
    assert!(!shows_it(&mut ztick, "r SHOW a"));
}

#[test]
fn a_result_stays_for_a_minute_and_claims_wait_meanwhile_if_there_is_no_room() {
    let mut options = Options::default();
    options.max_payload_bytes = 100_000;
    let mut ztick = Harness::with_options(options);
    ok(&mut ztick, &format!("RULE SET all \"\" worker\n{}", many("a.", 40, "now")));
    while let Some(row) = claim(&mut ztick, "all").pop() {
        ok(&mut ztick, &format!("DONE {} result={}", row["token"].as_str().unwrap(), "7".repeat(10_000)));
    }
    ztick.advance(59 * SECOND);
    assert_eq!((stat(&mut ztick, "jobs_executed"), claim(&mut ztick, "all").len()), (11, 0));
    ztick.advance(2 * SECOND);
    assert_eq!(claim(&mut ztick, "all").len(), 1);
}

#[test]
fn results_make_way_with_their_jobs_and_claims_wait_while_they_cannot() {
    for (repeats, expected_runs) in [("", 40), ("every=1d", 11)] {
        let mut options = Options::default();
        options.max_payload_bytes = 100_000;
        let mut ztick = Harness::with_options(options);
        ok(&mut ztick, &format!("RULE SET all \"\" worker\n{}", many("a.", 40, &format!("now {repeats}"))));
        let mut runs = 0;
        while let Some(row) = claim(&mut ztick, "all").pop() {
            ok(&mut ztick, &format!("DONE {} result={}", row["token"].as_str().unwrap(), "7".repeat(10_000)));
            runs += 1;
            // A result stays for so long.
            ztick.advance(MINUTE);
        }
        let kept = ztick.send("r QUERY \"\" format=json results=true").matches("\"result\"").count();
        assert!(runs == expected_runs && (10..=11).contains(&kept), "{runs} runs, {kept} results");
        if !repeats.is_empty() {
            assert_eq!(show(&mut ztick, "a.39")["waiting"], "memory");
            ok(&mut ztick, "REMOVE a.0\nREMOVE a.1");
            assert_eq!(claim(&mut ztick, "all").len(), 1);
        }
    }
}

#[test]
fn progress_shows_while_the_attempt_runs() {
    let mut ztick = with_workers("");
    ok(&mut ztick, "SET a now");
    let held = token(&mut ztick, "all");
    ok(&mut ztick, &format!("EXTEND {held} progress={{\"done\":3,\"total\":10}}\nEXTEND {held}"));
    refused(&mut ztick, &format!("EXTEND {held} progress={}", "7".repeat(1025)), "too_large", "the progress");
    assert_eq!(show(&mut ztick, "a")["running"]["progress"], json!({"done": 3, "total": 10}));
}

#[test]
fn a_snooze_keeps_the_run_and_uses_up_no_attempt() {
    let mut ztick = with_workers("max_late=1m");
    ok(&mut ztick, "SET a now\nSET hourly +1s every=1h");
    let first = claim(&mut ztick, "all").remove(0);
    ok(&mut ztick, &format!("RELEASE {} delay=10m", first["token"].as_str().unwrap()));
    ztick.crash_and_restart(SECOND);
    let hourly = token(&mut ztick, "all");
    ok(&mut ztick, &format!("RELEASE {hourly} delay=1d"));
    assert_eq!(show(&mut ztick, "a")["waiting"], "snoozed");
    assert_eq!(show(&mut ztick, "hourly")["retry_at"], "2026-01-01T01:00:01Z");
    ztick.advance(9 * MINUTE);
    assert_eq!((claim(&mut ztick, "all").len(), &*ztick.send("r QUERY \"\" late=1m")), (0, "r OK"));
    ztick.advance(MINUTE + 30 * SECOND);
    let again = claim(&mut ztick, "all").remove(0);
    ["run_id", "execution", "attempt"].into_iter().for_each(|name| assert_eq!(again[name], first[name]));
}

#[test]
fn a_wait_ends_with_the_run_and_not_with_an_attempt() {
    let mut ztick = with_rule("retries=1 backoff=2s");
    ztick.on_run(|run| if run.attempt == 1 { Outcome::failure("once") } else { Outcome::success() });
    ok(&mut ztick, "SET a +5s\nSET often +20s every=10s\nSET far +1h");
    let (job, time) = waited(&mut ztick, "a");
    assert!(job["status"] == "executed" && (6 * SECOND..=7 * SECOND).contains(&time), "{time:?}");
    assert_eq!(waited(&mut ztick, "a").1, Duration::ZERO);
    let (job, _) = waited(&mut ztick, "often");
    assert_eq!(
        (&job["execution_at"], &job["attempts"][1]["success"]),
        (&json!("2026-01-01T00:00:30Z"), &json!(true))
    );
    for (option, expected) in [("", MINUTE), ("wait=3s", 3 * SECOND), ("wait=0s", Duration::ZERO)] {
        let (job, time) = waited(&mut ztick, &format!("far {option}"));
        assert_eq!((&job["status"], time), (&json!("planned"), expected));
    }
    assert_eq!(ztick.send("r WAIT none"), "r ERROR");
    refused(&mut ztick, "WAIT far wait=61s", "invalid_args", "wait");
}

#[test]
fn a_wait_sees_earlier_writes_follows_a_replacement_and_holds_up_no_reply() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET a now");
    let lines = "1 SET a +1h\n2 WAIT a\n3 SET a +2s json=3\n4 SET b +1h\n5 WAIT b\n6 SET c +1h\n7 WAIT c\n8 REMOVE b\n9 CANCEL c";
    let replies = ztick.send(lines);
    let reply = |tag: &str| replies.lines().find(|line| line.starts_with(tag)).unwrap();
    assert_eq!(
        (replies.lines().count(), replies.lines().last(), reply("5")),
        (9, Some(reply("2")), "5 ERROR")
    );
    assert!(reply("2").contains(r#""status":"executed""#) && reply("2").contains(r#""payload":3"#));
    assert!(reply("7").contains(r#""error":"cancelled""#));
    let many: String = (0..5000).map(|n| format!("w{n} WAIT d\n")).collect();
    assert_eq!(ztick.send(&format!("r SET d +1s\n{many}")).matches(r#""status":"executed""#).count(), 5000);
}
