//! Retries, timeouts, delivery and history.

use ztick::testing::Outcome;

use crate::*;

fn failing(options: &str) -> Harness {
    let mut ztick = with_rule(options);
    ztick.on_run(|run| Outcome::failure("exit status 7").with_output(format!("try {}", run.attempt)));
    ztick
}

fn waits(ztick: &mut Harness) -> Vec<Duration> {
    let runs = ztick.take_runs();
    runs.windows(2).map(|pair| pair[1].started_at.duration_since(pair[0].started_at).unwrap()).collect()
}

#[test]
fn the_wait_doubles_up_to_its_cap_with_jitter() {
    let mut ztick = failing("retries=6 backoff=10s max_backoff=1m");
    ok(&mut ztick, "SET a now");
    ztick.advance(HOUR);
    let (waits, full) = (waits(&mut ztick), [10, 20, 40, 60, 60, 60].map(|seconds| seconds * SECOND));
    assert_eq!(waits.len(), 6);
    assert!(waits.iter().zip(full).all(|(wait, full)| (full / 2..=full).contains(wait)), "{waits:?}");
    assert_ne!(waits[4], waits[5]);
    assert_eq!(status(&mut ztick, "a"), "failed");
}

#[test]
fn retry_after_lengthens_the_wait_up_to_max_backoff() {
    let mut ztick = with_rule("retries=2 max_backoff=10m");
    ztick.on_run(|run| Outcome::failure("429").retry_after(if run.attempt == 1 { MINUTE } else { DAY }));
    ok(&mut ztick, "SET a now");
    ztick.advance(DAY);
    assert_eq!(waits(&mut ztick), [MINUTE, 10 * MINUTE]);
}

#[test]
fn the_count_the_wait_and_the_run_id_survive_a_restart() {
    let mut ztick = failing("retries=2 backoff=1h");
    ok(&mut ztick, "SET a now json=[1]");
    let waiting = show(&mut ztick, "a");
    assert!(
        waiting["status"] == "planned"
            && waiting["retry_at"].is_string()
            && waiting["error"] == "exit status 7"
    );
    ztick.crash_and_restart(MINUTE);
    assert_eq!(show(&mut ztick, "a"), waiting);
    ztick.advance(DAY);
    let runs = ztick.take_runs();
    assert_eq!(runs.iter().map(|run| run.attempt).collect::<Vec<_>>(), [1, 2, 3]);
    assert!(runs.iter().all(|run| run.run_id == runs[0].run_id && run.payload.as_deref() == Some("[1]")));
}

#[test]
fn a_job_keeps_its_last_ten_attempts_and_the_tail_of_their_output() {
    let mut ztick = failing("retries=11 backoff=1s");
    ok(&mut ztick, "SET a now");
    ztick.advance(DAY);
    let attempts = show(&mut ztick, "a")["attempts"].as_array().unwrap().clone();
    assert_eq!(
        (attempts.len(), &attempts[0]["number"], &attempts[9]["output"]),
        (10, &json!(3), &json!("try 12"))
    );

    ztick.on_run(|_| Outcome::success().with_output(format!("{}end", "é".repeat(5000))));
    ok(&mut ztick, "SET b now");
    let output = show(&mut ztick, "b")["attempts"][0]["output"].as_str().unwrap().to_owned();
    assert!((4090..=4096).contains(&output.len()) && output.ends_with("éend"));
}

#[test]
fn run_keeps_the_payload_and_gives_fresh_retries_and_a_new_run_id() {
    let mut ztick = failing("retries=1 backoff=0s");
    ok(&mut ztick, "SET a now payload=hi");
    ok(&mut ztick, "RUN a");
    let runs = ztick.take_runs();
    assert_eq!(runs.iter().map(|run| run.attempt).collect::<Vec<_>>(), [1, 2, 1, 2]);
    assert!(runs[1].run_id != runs[2].run_id && runs[3].payload.as_deref() == Some("\"hi\""));
    assert_eq!(ztick.send("r RUN absent"), "r ERROR");

    ztick.on_run(|_| Outcome::success().after(MINUTE));
    ok(&mut ztick, "RUN a");
    refused(&mut ztick, "RUN a", "conflict", "running");
}

#[test]
fn two_hundred_silent_webhooks_all_time_out_while_another_rule_stays_on_time() {
    let mut ztick = Harness::new();
    ztick.on_run(|run| Outcome::success().after(if run.rule == "silent" { DAY } else { Duration::ZERO }));
    ok(&mut ztick, "RULE SET silent s. http POST http://h/\nRULE SET other o. shell x\nSET o.1 +45s");
    ok(&mut ztick, &many("s.", 200, "now"));
    ztick.advance(2 * HOUR);
    assert_eq!(
        (stat(&mut ztick, "jobs_failed"), &show(&mut ztick, "s.199")["error"]),
        (200, &json!("timed out after 30s"))
    );
    let other = ztick.take_runs().into_iter().find(|run| run.job == "o.1").unwrap();
    assert_eq!(other.started_at, other.scheduled_for);
}

#[test]
fn at_most_once_fails_as_interrupted_rather_than_run_again() {
    let mut ztick = with_rule("delivery=at_most_once");
    ztick.on_run(|_| Outcome::success().after(MINUTE));
    ok(&mut ztick, "SET once now\nSET hourly now every=1h");
    ztick.crash_and_restart(SECOND);
    assert_eq!(ran(&mut ztick), ["once", "hourly"]);
    for (id, status) in [("once", "failed"), ("hourly", "planned")] {
        let job = show(&mut ztick, id);
        assert!(
            job["status"] == status && job["error"].as_str().unwrap().starts_with("interrupted"),
            "{job}"
        );
    }
}

#[test]
fn at_most_once_does_not_start_until_the_start_is_stored() {
    let mut ztick = with_rule("delivery=at_most_once");
    ok(&mut ztick, "SET a +1s");
    ztick.fail_writes(true);
    ztick.advance(MINUTE);
    assert_eq!(ran(&mut ztick).len(), 0);
    ztick.fail_writes(false);
    ztick.advance(SECOND);
    assert_eq!((ran(&mut ztick).len(), status(&mut ztick, "a").as_str()), (1, "executed"));
}
