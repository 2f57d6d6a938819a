//! What the history says, what is late, and holding everything.

use ztick::testing::Outcome;

use crate::*;

/// The entries, and what the reply says beside them.
fn page(ztick: &mut Harness, filters: &str) -> (Vec<Value>, Value) {
    let reply = ztick.send(&format!("r HISTORY {filters}"));
    let (rows, end) = reply.rsplit_once("r OK ").expect(&reply);
    (
        rows.lines().map(|row| serde_json::from_str(&row[2..]).unwrap()).collect(),
        serde_json::from_str(end).unwrap(),
    )
}

/// The oldest first.
fn events(ztick: &mut Harness, filters: &str) -> String {
    Vec::from_iter(page(ztick, filters).0.iter().rev().map(|entry| entry["event"].as_str().unwrap()))
        .join(" ")
}

fn late(ztick: &mut Harness, duration: &str) -> String {
    let reply = ztick.send(&format!("r QUERY late={duration}"));
    Vec::from_iter(reply.lines().filter_map(|row| row.split(' ').nth(1)).filter(|id| *id != "OK")).join(" ")
}

#[test]
fn a_failure_outlives_ten_successes_and_its_job() {
    let mut ztick = with_rule("");
    let two = at("2026-01-01T02:00:00Z");
    ztick.on_run(move |run| {
        if run.scheduled_for == two { Outcome::failure("exit status 3") } else { Outcome::success() }
            .with_output("y".repeat(900))
    });
    ok(&mut ztick, "SET hourly now every=1h payload=confidential");
    ztick.advance(20 * HOUR);
    let run_id = ztick.take_runs().swap_remove(2).run_id;
    ok(&mut ztick, "REMOVE hourly");
    let (failures, _) = page(&mut ztick, "id=hourly failed=true");
    let expected = json!({
        "cursor": failures[0]["cursor"], "at": "2026-01-01T02:00:00Z", "event": "attempt", "id": "hourly", "rule": "all",
        "run_id": run_id, "execution_at": "2026-01-01T02:00:00Z", "attempt": 1, "started_at": "2026-01-01T02:00:00Z",
        "duration_ms": 0.0, "error": "exit status 3", "output": "y".repeat(900),
    });
    assert_eq!(failures, [expected]);
    let (all, _) = page(&mut ztick, "hour");
    assert_eq!((all.len(), all[1]["output"].as_str().unwrap().len()), (22, 256));
    assert_eq!(page(&mut ztick, "since=2026-01-01T02:00:00Z before=2026-01-01T04:00:00Z").0.len(), 2);
    assert!(!ztick.send("r HISTORY").contains("confidential"));
    ztick.advance(30 * DAY - 10 * HOUR + MINUTE);
    let (kept, end) = page(&mut ztick, "id=hourly");
    assert_eq!((kept.len(), &end["successes_since"]), (11, &json!("2026-01-01T10:00:00Z")));
}

#[test]
fn each_change_has_its_event_and_a_write_that_changes_nothing_has_none() {
    let mut ztick = Harness::new();
    ok(
        &mut ztick,
        "SET a +1h\nSET a +1h\nSET every now every=1h\nSET every now every=1h\nRESUME JOB a\nUNHOLD",
    );
    assert_eq!(events(&mut ztick, ""), "");
    for command in ["SET a +2h", "PAUSE JOB a", "RESUME JOB a", "CANCEL a", "RETRY a", "RUN a", "REMOVE a"] {
        ok(&mut ztick, command);
    }
    assert_eq!(events(&mut ztick, "id=a"), "replaced paused resumed cancelled retried run removed");
    let replaced = &page(&mut ztick, "event=replaced").0[0];
    assert_eq!(
        [&replaced["time_before"], &replaced["time_after"]],
        ["2026-01-01T01:00:00Z", "2026-01-01T02:00:00Z"]
    );
    ok(&mut ztick, &many("b.", 3, "+1h"));
    assert_eq!(ztick.send("r BULK CANCEL b.\nr BULK REMOVE b.1"), "r OK 3\nr OK 1");
    assert_eq!(events(&mut ztick, "b."), "cancelled cancelled cancelled removed");

    let rule = |key| format!("RULE SET r r. retries=2 header=\"X-Key: {key}\" http POST http://receiver/\n");
    ok(
        &mut ztick,
        &(rule("hush1") + &rule("hush1") + &rule("hush2") + "PAUSE r\nPAUSE r\nRESUME r\nREMOVERULE r"),
    );
    assert_eq!(events(&mut ztick, "rule=r"), "rule_set rule_set rule_paused rule_resumed rule_removed");
    assert_eq!(page(&mut ztick, "event=rule_set").0[0]["changed"], json!(["header"]));
    assert!(!ztick.send("r HISTORY").contains("hush"));
    ztick.fail_writes(true);
    refused(&mut ztick, "REMOVE b.0", "unavailable", "storage");
    assert_eq!(events(&mut ztick, "id=b.0"), "cancelled");
}

#[test]
fn a_deploy_shows_what_the_files_changed_and_a_restart_shows_nothing() {
    let mut ztick = Harness::new();
    let file = |retries, payload| {
        format!(
            "[[rule]]\nid = 'r'\npattern = 'j'\nrunner = {{ type = 'worker' }}\nretries = {retries}\n\
             [[job]]\nid = 'j'\ncron = '@yearly'\npayload = {payload}\n"
        )
    };
    ztick.advance(SECOND);
    ztick.load_file(&file(1, 1)).unwrap();
    let start = page(&mut ztick, "").1["newer"].as_str().unwrap().to_owned();
    ztick.crash_and_restart(MINUTE);
    ztick.load_file(&file(1, 1)).unwrap();
    ztick.load_file(&file(2, 2)).unwrap();
    ztick.load_file("").unwrap();
    let (entries, _) = page(&mut ztick, &format!("by=files newer={start}"));
    assert_eq!(
        Vec::from_iter(entries.iter().map(|entry| &entry["event"])),
        ["rule_set", "replaced", "rule_removed", "cancelled"]
    );
}

#[test]
fn runs_without_an_attempt_and_occurrences_that_were_passed_over_are_missed() {
    let mut ztick = with_rule("");
    ok(
        &mut ztick,
        "RULE SET strict s. max_late=1m shell work\nSET s.1 +1h\nSET every +1h every=1m\nSET cron +1h cron=@hourly",
    );
    ztick.crash_and_restart(6 * HOUR + SECOND);
    let mut missed = |id: &str| page(&mut ztick, &format!("id={id} failed=true")).0.swap_remove(0);
    assert_eq!([&missed("every")["count"], &missed("cron")["count"], &missed("s.1")["count"]], [300, 5, 1]);
    assert!(missed("s.1")["reason"].as_str().unwrap().starts_with("expired"));
    ztick.on_run(|_| Outcome::success().after(210 * SECOND));
    ok(&mut ztick, "SET slow now every=1m missed=skip");
    ztick.advance(220 * SECOND);
    assert_eq!(page(&mut ztick, "id=slow event=missed").0[0]["count"], 3);
}

#[test]
fn pages_and_following_miss_nothing_across_segments() {
    let mut ztick = Harness::new();
    let start = page(&mut ztick, "").1["newer"].as_str().unwrap().to_owned();
    ok(&mut ztick, &many("j.", 17_000, "+1h"));
    assert_eq!(ztick.send("r BULK REMOVE j."), "r OK 17000");
    let mut collect = |way: &str, mut from: Option<String>| {
        let mut ids = Vec::new();
        loop {
            let cursor = from.map(|cursor| format!("{way}={cursor}")).unwrap_or_default();
            let (entries, end) = page(&mut ztick, &format!("j.1 limit=999 {cursor}"));
            ids.extend(entries.iter().map(|entry| entry["id"].as_str().unwrap().to_owned()));
            from = end[way].as_str().filter(|_| !entries.is_empty()).map(String::from);
            if from.is_none() {
                return ids;
            }
        }
    };
    let (forward, mut backward) = (collect("newer", Some(start)), collect("older", None));
    backward.reverse();
    assert!(forward.len() == 8111 && forward.is_sorted() && forward == backward);
    assert_eq!(ztick.send("r FORGET j.1"), "r OK 8111");
    assert_eq!(
        (events(&mut ztick, "j.1"), events(&mut ztick, "id=j.2")),
        ("forgot".into(), "removed".into())
    );
}

#[test]
fn a_bad_filter_is_named_and_text_stays_text() {
    let mut ztick = Harness::new();
    for (filters, cause) in [
        ("older=x", "not a cursor"),
        ("older=1 newer=2", "not both"),
        ("limit=1001", "from 1 to 1000"),
        ("event=deleted", "not one of"),
        ("faild=true", "unknown filter"),
        ("since=yesterweek", "since"),
    ] {
        refused(&mut ztick, &format!("HISTORY {filters}"), "invalid_args", cause);
    }
    for id in ["a';--", "a%", "a_", "a\u{10ffff}", "a\u{10ffff}z", "b"] {
        ok(&mut ztick, &format!("SET {id} +1h\nREMOVE {id}"));
    }
    let counts =
        ["a", "a%", "a_", "a'", "a\u{10ffff}", "by=';--"].map(|filter| page(&mut ztick, filter).0.len());
    assert_eq!(counts, [5, 1, 1, 1, 2, 0]);
}

#[test]
fn a_run_is_late_while_it_waits_is_paused_retries_or_runs() {
    let mut ztick = with_rule("retries=5 backoff=1d max_backoff=1d");
    ztick.on_run(|run| match &*run.job {
        "hung" => Outcome::success().after(DAY),
        "retrying" => Outcome::failure("no"),
        _ => Outcome::success(),
    });
    ok(&mut ztick, "RULE SET w waiting worker\nSET paused +1s every=1m paused=true\nSET future +1d");
    ok(&mut ztick, "SET hung now\nSET retrying now\nSET waiting now\nSET done now\nSET healthy now every=1m");
    ztick.advance(HOUR);
    assert_eq!(
        (late(&mut ztick, "59m"), late(&mut ztick, "61m")),
        ("hung paused retrying waiting".into(), "".into())
    );
}

#[test]
fn a_hold_stops_every_start_outlasts_a_restart_and_changes_no_pause() {
    let mut ztick = with_rule("");
    ztick.on_run(|_| Outcome::success().after(MINUTE));
    ok(&mut ztick, "SET running now\nRULE SET p p. shell work\nPAUSE p");
    ok(&mut ztick, "HOLD\nRULE SET w w. worker\nSET w.1 now\nSET a now\nSET p.1 now");
    ztick.advance(HOUR);
    assert_eq!((ran(&mut ztick), status(&mut ztick, "running")), (vec!["running".into()], "executed".into()));
    ztick.crash_and_restart(MINUTE);
    assert_eq!((ztick.send("r CLAIM w"), stat(&mut ztick, "held")), ("r OK".into(), 1));
    assert_eq!(show(&mut ztick, "a")["waiting"], "held");
    ok(&mut ztick, "UNHOLD");
    assert_eq!((ran(&mut ztick), ztick.send("r CLAIM w").lines().count()), (vec!["a".into()], 2));
    assert_eq!(events(&mut ztick, "event=held,unheld"), "held unheld");
}
