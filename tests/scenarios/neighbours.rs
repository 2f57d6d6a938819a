//! A rule or a key that is stuck, failing or greedy slows down only itself.

use ztick::testing::{Options, Outcome};

use crate::*;

const WEBHOOK: &str = "http POST http://receiver/";

/// The rule `healthy` answers in 50 ms, and all others hang.
fn with_healthy_rule(options: Options, runner: &str) -> Harness {
    let mut ztick = Harness::with_options(options);
    ztick.on_run(|run| Outcome::success().after(if run.rule == "healthy" { 50 * MILLISECOND } else { HOUR }));
    ok(&mut ztick, &format!("RULE SET healthy h. {runner}"));
    ztick
}

/// The jobs under `h.` that start in the second of two seconds.
fn healthy_rate(ztick: &mut Harness) -> usize {
    ztick.advance(SECOND);
    ztick.take_runs();
    ztick.advance(SECOND);
    ran(ztick).iter().filter(|id| id.starts_with("h.") && !id.starts_with("h.bad.")).count()
}

fn rule(ztick: &mut Harness, id: &str) -> Value {
    let rules = ztick.send("r LISTRULES format=json");
    rules
        .lines()
        .filter_map(|row| serde_json::from_str::<Value>(&row[2..]).ok())
        .find(|rule| rule["id"] == id)
        .unwrap()
}

#[test]
fn a_healthy_rule_keeps_its_rate_beside_400_that_hang() {
    for (runner, jobs) in [(WEBHOOK, 45_000), ("shell work", 2000)] {
        let rates = [None, Some(""), Some("concurrency=60")].map(|stuck| {
            let mut ztick = with_healthy_rule(Options::default(), runner);
            for (number, options) in (0..400).zip(stuck.into_iter().cycle()) {
                let rule = format!("RULE SET s{number} s{number}. {options} timeout=2h {runner}");
                ok(&mut ztick, &format!("{rule}\n{}", many(&format!("s{number}."), 60, "now")));
            }
            ok(&mut ztick, &many("h.", jobs, "now"));
            healthy_rate(&mut ztick)
        });
        assert!(rates[0] >= 600 && rates.iter().all(|rate| 10 * rate >= 9 * rates[0]), "{runner}: {rates:?}");
    }
}

#[test]
fn a_rule_that_gets_stuck_takes_at_most_twice_what_it_was_using() {
    let mut options = Options::default();
    options.workers = 64;
    let mut ztick = Harness::with_options(options);
    ztick.on_run(|run| Outcome::success().after(if run.job.contains("quick") { MILLISECOND } else { HOUR }));
    for rule in ["a", "b", "c"] {
        ok(&mut ztick, &format!("RULE SET {rule} {rule}. shell work"));
        for number in 0..100 {
            ok(&mut ztick, &format!("SET {rule}.quick.{number} now"));
            ztick.advance(SECOND);
        }
        ok(&mut ztick, &many(&format!("{rule}."), 100, "now"));
    }
    assert_eq!(["a", "b", "c"].map(|id| rule(&mut ztick, id)["running"].clone()), [32, 16, 2]);
    assert_eq!(show(&mut ztick, "c.99")["waiting"], "workers");
    let (full, held) = (rule(&mut ztick, "a"), rule(&mut ztick, "c"));
    assert_eq!((&full["limit"], &full["limited_by"]), (&json!(32), &json!("default")));
    assert_eq!((&held["limit"], &held["limited_by"]), (&json!(2), &json!("workers")));
}

#[test]
fn a_concurrency_is_met_if_it_fits() {
    for (wanted, running) in [(&[64][..], 64), (&[32, 32], 64), (&[20, 20, 20], 60), (&[100], 48)] {
        let mut options = Options::default();
        options.workers = 64;
        let mut ztick = with_healthy_rule(options, "shell work");
        for (number, most) in wanted.iter().enumerate() {
            ok(&mut ztick, &format!("RULE SET {number} {number}. concurrency={most} shell work"));
            ok(&mut ztick, &many(&format!("{number}."), 100, "now"));
        }
        assert_eq!(stat(&mut ztick, "executions_inflight"), running, "{wanted:?}");
    }
}

#[test]
fn large_payloads_that_hang_leave_room_for_a_small_job() {
    let mut options = Options::default();
    options.max_memory_bytes = 128 << 20;
    let mut ztick = with_healthy_rule(options, "shell work");
    let payload = "x".repeat(200_000);
    for number in 0..150 {
        let jobs = many(&format!("s{number}."), 2, &format!("now payload={payload}"));
        ok(&mut ztick, &format!("RULE SET s{number} s{number}. {WEBHOOK}\n{jobs}"));
    }
    assert_eq!(show(&mut ztick, "s149.1")["waiting"], "open_runs");
    ok(&mut ztick, "SET h.1 now");
    assert_eq!(status(&mut ztick, "h.1"), "triggered");
}

#[test]
fn healthy_keys_keep_their_rate_beside_one_that_hangs_or_is_turned_away() {
    let troubles = [None, Some(("timed out after 30s", 300)), Some(("HTTP status 429", 1))];
    for options in ["key_concurrency=8", "key_rate=100/s"] {
        let rates = troubles.map(|trouble| {
            let mut ztick = Harness::new();
            ztick.on_run(move |run| match trouble.filter(|_| run.job.starts_with("h.bad.")) {
                Some((error, millis)) => Outcome::failure(error).after(millis * MILLISECOND),
                None => Outcome::success().after(50 * MILLISECOND),
            });
            ok(&mut ztick, &format!("RULE SET r h. {options} {WEBHOOK}\n{}", many("h.bad.", 20_000, "now")));
            ztick.advance(SECOND / 2);
            (0..40).for_each(|key| ok(&mut ztick, &many(&format!("h.{key}."), 400, "now")));
            healthy_rate(&mut ztick)
        });
        assert!(
            rates[0] >= 3900 && rates.iter().all(|rate| 10 * rate >= 9 * rates[0]),
            "{options}: {rates:?}"
        );
    }
}

#[test]
fn each_key_keeps_to_its_rate_and_waits_without_waking_the_daemon() {
    let mut ztick = Harness::new();
    ok(&mut ztick, "RULE SET r m. key_rate=1/m shell work");
    ok(&mut ztick, &format!("{}{}", many("m.a.", 3, "now"), many("m.b.", 2, "now")));
    assert_eq!(ran(&mut ztick), ["m.a.0", "m.b.0"]);
    ztick.advance(59 * SECOND);
    assert_eq!(show(&mut ztick, "m.a.1")["waiting"], "key");
    ok(&mut ztick, "SET m.c.0 now\nSET m.c.1 +1s");
    assert_eq!(ran(&mut ztick), ["m.c.0"]);
    ztick.advance(2 * SECOND);
    let mut second = ran(&mut ztick);
    second.sort();
    assert_eq!(second, ["m.a.1", "m.b.1"]);
    ok(&mut ztick, "RULE SET r m. key_rate=1/s shell work");
    assert_eq!(ran(&mut ztick).len(), 2);
}

#[test]
fn a_receiver_that_stays_down_gets_a_trickle_until_it_is_back() {
    for error in
        ["cannot connect", "HTTP status 429", "HTTP status 502", "HTTP status 503", "HTTP status 504"]
    {
        let mut ztick = Harness::new();
        let end = ztick.now() + MINUTE;
        ztick.on_run(move |run| {
            if run.started_at < end { Outcome::failure(error) } else { Outcome::success() }.after(MILLISECOND)
        });
        ok(&mut ztick, &format!("RULE SET r job. retries=9 {WEBHOOK}\n{}", many("job.", 5000, "now")));
        ztick.advance(10 * SECOND);
        assert!(ran(&mut ztick).len() < 150, "{error}");
        ztick.advance(49 * SECOND);
        assert!((45..=50).contains(&ran(&mut ztick).len()), "{error}");
        assert_eq!(rule(&mut ztick, "r")["limited_by"], "down");
        ztick.advance(4 * SECOND);
        assert!(stat(&mut ztick, "jobs_executed") > 4900, "{error}");
    }
}

#[test]
fn a_rule_with_concurrency_is_never_slowed_for_overload() {
    let mut ztick = Harness::new();
    ztick.on_run(|_| Outcome::failure("HTTP status 503").after(SECOND));
    ok(
        &mut ztick,
        &format!("RULE SET r job. concurrency=50 retries=0 {WEBHOOK}\n{}", many("job.", 500, "now")),
    );
    ztick.advance(11 * SECOND);
    assert_eq!(stat(&mut ztick, "jobs_failed"), 500);
}

#[test]
fn one_failure_stops_no_healthy_rule_although_errors_fill_the_budget() {
    let mut options = Options::default();
    options.max_memory_bytes = 1 << 20;
    let mut ztick = Harness::with_options(options);
    ztick.on_run(|run| match &*run.job {
        job if job.starts_with("bad.") => Outcome::failure("no ".repeat(300)),
        "h.missing" => Outcome::failure("HTTP status 404"),
        _ => Outcome::success(),
    });
    ok(
        &mut ztick,
        &format!("RULE SET bad bad. shell work\nRULE SET healthy h. retries=3 backoff=1h {WEBHOOK}"),
    );
    ok(&mut ztick, &(many("bad.", 3000, "+1s") + "SET h.missing +5s\n" + &many("h.", 50, "+10s")));
    ztick.advance(6 * SECOND);
    assert_eq!(show(&mut ztick, "bad.999")["waiting"], "memory");
    ztick.take_runs();
    ztick.advance(5 * SECOND);
    assert_eq!(ran(&mut ztick).iter().filter(|id| id.starts_with("h.")).count(), 50);
}

#[test]
fn a_healthy_key_keeps_its_rate_beside_many_that_hang() {
    for (options, hanging) in [("key_rate=50/s", 4), ("key_rate=50/s key_concurrency=32", 20)] {
        let mut ztick = Harness::new();
        ztick.on_run(|run| {
            Outcome::success().after(if run.job.contains("bad") { HOUR } else { 100 * MILLISECOND })
        });
        ok(&mut ztick, &format!("RULE SET r h. {options} {WEBHOOK}"));
        (0..hanging).for_each(|key| ok(&mut ztick, &many(&format!("h.bad{key}."), 300, "now")));
        ok(&mut ztick, &many("h.ok.", 1000, "now"));
        ztick.advance(10 * SECOND);
        ztick.take_runs();
        ztick.advance(SECOND);
        assert!(ran(&mut ztick).iter().filter(|id| id.starts_with("h.ok.")).count() >= 49, "{options}");
    }
}

#[test]
fn large_payloads_that_hang_leave_a_healthy_rule_half_its_rate_on_a_small_budget() {
    let [alone, beside] = [0, 200].map(|rules| {
        let mut options = Options::default();
        options.max_memory_bytes = 64 << 20;
        let mut ztick = with_healthy_rule(options, &format!("concurrency=800 {WEBHOOK}"));
        for rule in 0..rules {
            ok(
                &mut ztick,
                &format!(
                    "RULE SET s{rule} s{rule}. {WEBHOOK}\nSET s{rule}.1 now payload={}",
                    "x".repeat(60_000)
                ),
            );
        }
        ok(&mut ztick, &many("h.", 40_000, "+1ms"));
        healthy_rate(&mut ztick)
    });
    assert!(2 * beside >= alone, "{beside} beside them, and {alone} alone");
}
