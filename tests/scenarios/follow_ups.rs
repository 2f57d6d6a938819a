//! The jobs that are set when a run ends.

use ztick::testing::{Options, Outcome};

use crate::*;

#[test]
fn a_failure_is_followed_up_once_its_retries_are_spent() {
    const TEXT: &str = "\"a\"\\\n\u{1}é";
    let mut ztick = Harness::new();
    ztick.on_run(
        |run| if run.rule == "r" { Outcome::failure(TEXT).with_output(TEXT) } else { Outcome::success() },
    );
    ok(&mut ztick, "RULE SET r a retries=1 on_failure=f. on_success=s. shell x\nRULE SET f f. shell x");
    ok(&mut ztick, r#"SET a"b now json={"n":1.10}"#);
    ztick.advance(MINUTE);
    ztick.crash_and_restart(HOUR);
    let [first, _, alert] = &ztick.take_runs()[..] else { panic!("two attempts and one alert") };
    assert_eq!(alert.job, format!("f.a\"b.{}", first.run_id));
    let payload = alert.payload.as_deref().unwrap();
    let expected = json!({"job_id": "a\"b", "rule": "r", "execution_at": "2026-01-01T00:00:00Z", "run_id": first.run_id,
        "attempts": 2, "error": TEXT, "output": TEXT, "payload": {"n": 1.1}});
    assert_eq!(serde_json::from_str::<Value>(payload).unwrap(), expected);
    assert!(payload.ends_with(r#"{"n":1.10}}"#));
}

#[test]
fn expired_and_interrupted_runs_are_failures() {
    let mut ztick = Harness::new();
    ztick.on_run(|_| Outcome::success().after(HOUR));
    ok(
        &mut ztick,
        "RULE SET r a delivery=at_most_once max_late=1m on_failure=f. shell x\nRULE SET f f. shell x",
    );
    ok(&mut ztick, "SET a.cut now\nSET a.late +5m");
    ztick.crash_and_restart(HOUR);
    let told = |run: &ztick::testing::Run| {
        serde_json::from_str::<Value>(run.payload.as_ref()?).ok()?["error"]
            .as_str()
            .map(|error| error[..7].to_owned())
    };
    let mut errors: Vec<_> = ztick.take_runs().iter().filter_map(told).collect();
    errors.sort();
    assert_eq!(errors, ["expired", "interru"]);
}

#[test]
fn a_chain_ends_in_a_failure_after_32_whatever_the_first_id_is() {
    for id in ["a".to_owned(), format!("order.{}", "ab".repeat(16)), "é".repeat(512)] {
        let mut ztick = with_rule("on_success=next.");
        ok(&mut ztick, &format!(r#"SET {id} now json={{"job_id":1,"payload":2}}"#));
        let ids = ran(&mut ztick);
        assert_eq!(ids.len(), 33);
        assert!(ids.iter().all(|id| status(&mut ztick, id) == "executed"));
        let failed = ztick.send("r QUERY \"\" status=failed format=json");
        assert!(failed.lines().count() == 2 && failed.contains("at most 32 follow-ups"), "{failed:.200}");
    }
    refused(&mut Harness::new(), "RULE SET r r on_failure= shell x", "invalid_args", "such as alert.");
}

#[test]
fn follow_ups_pass_a_ceiling_but_not_without_end() {
    for (is_paused, alerts, kept) in [(false, 101, 2), (true, 0, 18)] {
        let mut options = Options::default();
        options.max_jobs = 2;
        let mut ztick = Harness::with_options(options);
        ztick.on_run(|run| if run.rule == "r" { Outcome::failure("no") } else { Outcome::success() });
        ok(&mut ztick, "RULE SET r a on_failure=f. shell x\nRULE SET f f. shell x\nSET filler +9w");
        ok(&mut ztick, if is_paused { "PAUSE f" } else { "RESUME f" });
        ok(&mut ztick, "SET a now every=1s");
        ztick.advance(100 * SECOND);
        assert_eq!(ran(&mut ztick).iter().filter(|id| id.starts_with("f.")).count(), alerts);
        assert_eq!(stat(&mut ztick, "jobs_total"), kept);
    }
}

#[test]
fn a_run_is_followed_up_though_its_job_was_set_again_but_not_if_that_was_removed() {
    for (change, outcome, prefix) in [
        ("SET a +1s payload=new", Outcome::failure("no"), Some("f.")),
        ("SET a +1s payload=new", Outcome::success(), Some("s.")),
        ("REMOVE a", Outcome::failure("no"), None),
        ("CANCEL a\nSET a +1h", Outcome::failure("no"), None),
    ] {
        let mut ztick = Harness::new();
        let mut first = Some(outcome.after(MINUTE));
        ztick.on_run(move |_| first.take().unwrap_or_else(|| Outcome::success().after(DAY)));
        ok(
            &mut ztick,
            "RULE SET r a retries=3 on_failure=f. on_success=s. shell x\nRULE SET all \"\" shell x",
        );
        ok(&mut ztick, "SET a now payload=old");
        ok(&mut ztick, change);
        ztick.advance(2 * MINUTE);
        let runs = ztick.take_runs();
        let follow_ups: Vec<_> = runs.iter().filter(|run| run.rule == "all").collect();
        let expected = prefix.map(|prefix| format!("{prefix}a.{}", runs[0].run_id));
        assert_eq!(
            follow_ups.iter().map(|run| &run.job).collect::<Vec<_>>(),
            Vec::from_iter(&expected),
            "{change}"
        );
        assert!(follow_ups.iter().all(|run| run.payload.as_ref().unwrap().ends_with(r#""payload":"old"}"#)));
        // The job that took its id has run too.
        assert_eq!(runs.len(), if prefix.is_some() { 3 } else { 1 }, "{change}");
    }
}
