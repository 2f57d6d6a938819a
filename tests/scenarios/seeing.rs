//! What a job and a rule show of their runs, and finding jobs by that.

use ztick::testing::{Options, Outcome};

use crate::*;

fn ids(ztick: &mut Harness, query: &str) -> Vec<String> {
    let reply = ztick.send(&format!("r QUERY {query}"));
    let rows = reply.strip_suffix("r OK").expect(&reply).lines();
    rows.map(|row| row.split(' ').nth(1).unwrap().to_owned()).collect()
}

#[test]
fn a_job_says_why_it_waits() {
    let mut ztick = Harness::with_options({
        let mut options = Options::default();
        options.workers = 3;
        options
    });
    ztick.on_run(|run| match &run.job[..1] {
        "f" => Outcome::failure("no"),
        "r" => Outcome::success(),
        _ => Outcome::success().after(HOUR).with_output("so far"),
    });
    for (rule, options) in [
        ("p", ""),
        ("f", "retries=1 backoff=1h"),
        ("r", "rate=1/h"),
        ("c", "concurrency=1"),
        ("w", "concurrency=9"),
    ] {
        ok(&mut ztick, &format!("RULE SET {rule} {rule} {options} shell work"));
    }
    ok(
        &mut ztick,
        "PAUSE p\nSET p1 now\nSET p2 +1h\nSET f1 now\nSET r1 0\nSET r2 now\nSET c1 0\nSET c2 now\nSET none +1h",
    );
    ok(&mut ztick, "SET w1 0\nSET w2 0\nSET w3 now");
    ok(&mut ztick, "SET w1 now");
    let waiting =
        ["p1", "p2", "f1", "r2", "c1", "c2", "w3", "w1"].map(|id| show(&mut ztick, id)["waiting"].clone());
    assert_eq!(
        json!(waiting),
        json!(["paused", null, "retry", "rate", null, "concurrency", "workers", "previous_run"])
    );
    let running = json!({"run_id": show(&mut ztick, "c1")["run_id"], "attempt": 1, "started_at": "2026-01-01T00:00:00Z", "output": "so far", "output_bytes": 6});
    assert_eq!(
        (&show(&mut ztick, "c1")["running"], &show(&mut ztick, "c1")["rule"]),
        (&running, &json!("c"))
    );
    assert_eq!(show(&mut ztick, "none").get("rule"), Some(&Value::Null));
    let rules = ztick.send("r LISTRULES format=json");
    let counts = |rule: &str| {
        rules
            .lines()
            .find(|row| row.contains(&format!(r#""id":"{rule}""#)))
            .unwrap()
            .split_once(r#""pending""#)
            .and_then(|(_, counts)| counts.split_once(r#","limit""#))
            .unwrap()
            .0
    };
    assert_eq!(
        ["p", "f", "c", "w"].map(counts),
        [r#":1,"running":0"#, r#":0,"running":0"#, r#":1,"running":1"#, r#":2,"running":2"#]
    );
}

#[test]
fn running_output_is_cut_at_whole_characters() {
    let mut ztick = with_rule("");
    ztick.on_run(|_| {
        Outcome::success()
            .after(HOUR)
            .with_output([&"é".repeat(3000).into_bytes()[..], b"\xff!\xc3"].concat())
    });
    ok(&mut ztick, "SET a now");
    let running = show(&mut ztick, "a")["running"].take();
    assert_eq!(
        (&running["output"], &running["output_bytes"]),
        (&json!("é".repeat(2046) + "?!"), &json!(6002))
    );
}

#[test]
fn failing_jobs_are_found_whatever_their_status() {
    let mut ztick = with_rule("");
    ztick.on_run(|run| if run.job == "good" { Outcome::success() } else { Outcome::failure("no") });
    ok(&mut ztick, "RULE SET again retrying retries=1 backoff=1d max_backoff=1d shell work");
    ok(
        &mut ztick,
        "SET once +1m\nSET nightly +2m every=1d\nSET good +3m\nSET retrying +2h\nSET soon +4h\nSET late +9d",
    );
    ztick.advance(3 * HOUR);
    for _ in 0..2 {
        assert_eq!(ids(&mut ztick, "failing=true"), ["nightly", "once", "retrying"]);
        assert_eq!(ids(&mut ztick, "failing=false status=planned"), ["late", "soon"]);
        assert_eq!(ids(&mut ztick, "since=2h"), ["retrying"]);
        assert_eq!(ids(&mut ztick, "since=2026-01-01T00:02:00Z before=2026-01-01T00:03:00Z"), ["nightly"]);
        assert_eq!(ids(&mut ztick, "order=recent"), ["retrying", "good", "nightly", "once"]);
        assert_eq!(ids(&mut ztick, "order=recent failing=true limit=2"), ["retrying", "nightly"]);
        assert_eq!(ids(&mut ztick, "order=next limit=1"), ["soon"]);
        let row = ztick.send("r QUERY nightly format=json");
        assert!(row.contains(r#""error":"no","last_run_at":"2026-01-01T00:02:00Z""#), "{row}");
        ztick.crash_and_restart(SECOND);
    }
}

#[test]
fn an_order_gives_the_first_hundred_of_many_slices() {
    let mut ztick = Harness::new();
    ok(&mut ztick, &(0..5000).map(|n| format!("SET j{n} +{}s\n", 1 + n * 7 % 5000)).collect::<String>());
    let mut expected: Vec<_> = (0..5000).collect();
    expected.sort_by_key(|n| n * 7 % 5000);
    assert_eq!(
        ids(&mut ztick, "j order=next"),
        expected[..100].iter().map(|n| format!("j{n}")).collect::<Vec<_>>()
    );
    assert_eq!(ids(&mut ztick, "order=next limit=1000").len(), 1000);
    for (filters, cause) in [
        ("order=next limit=1001", "at most 1000"),
        ("after=a order=next", "after cannot"),
        ("order=id", "not one of next, recent"),
        ("failing=yes", "not true or false"),
        ("since=yesterday", "for two hours ago, 2h"),
    ] {
        refused(&mut ztick, &format!("QUERY {filters}"), "invalid_args", cause);
    }
}
