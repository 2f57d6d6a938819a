//! How options are read, refused and shown.

use crate::*;

#[test]
fn a_bad_option_is_refused_by_name_and_changes_nothing() {
    let mut ztick = Harness::new();
    let nested = |depth| format!("json={}{}", "[".repeat(depth), "]".repeat(depth));
    for (options, code, cause) in [
        ("colour=red", "invalid_args", "'colour'"),
        ("every=5", "invalid_args", "every: '5' is not a duration"),
        ("every=99ms", "invalid_args", "100ms"),
        ("every=1s every=2s", "invalid_args", "twice"),
        ("every=1s cron=@daily", "invalid_args", "not both"),
        ("cron=\"0 0 30 2 *\"", "invalid_args", "never matches"),
        ("cron=\"61 * * * *\"", "invalid_args", "cron:"),
        ("cron=\"* * * * * * 2030\"", "invalid_args", "5 fields"),
        ("cron=0 0 * * *", "invalid_args", "after cron="),
        ("cron=@daily tz=Mars/Olympus", "invalid_args", "'Mars/Olympus'"),
        ("tz=UTC", "invalid_args", "only with cron"),
        ("until=+1h", "invalid_args", "only with every"),
        ("every=1s until=2020-01-01 10:00", "invalid_args", "before the first"),
        ("json={a}", "invalid_args", "not valid JSON"),
        ("json=1 payload=a", "invalid_args", "not both"),
        ("if=present", "invalid_args", "if=absent"),
        (&nested(65), "too_large", "64 deep"),
        (&nested(100_000), "too_large", "64 deep"),
        (&format!("payload={}", "x".repeat(300_000)), "too_large", "payload"),
    ] {
        refused(&mut ztick, &format!("SET a now {options}"), code, cause);
    }
    for (options, cause) in [
        ("retry=1", "'retry'"),
        ("retries=-1", "retries:"),
        ("timeout=0s", "timeout:"),
        ("concurrency=0", "concurrency:"),
        ("rate=10", "rate:"),
        ("backoff=1h max_backoff=1s", "max_backoff"),
        ("retries=1 delivery=at_most_once", "at_most_once"),
        ("body=xml", "body:"),
        ("header=\"A: b\rC: d\"", "line break"),
        ("header=\"Content-Length: 0\"", "ztick itself"),
        ("header=\"A: ***\"", "masked"),
        ("secret=plain", "whsec_"),
        ("secret=whsec_YQ==", "24 to 64"),
        (&format!("secret=whsec_{}", "a".repeat(88)), "24 to 64"),
    ] {
        refused(&mut ztick, &format!("RULE SET r p {options} http POST http://h/"), "invalid_args", cause);
    }
    for rule in ["body=id http GET http://h/", "no_retry=1 redis redis://h SET k", "no_retry=404 shell x"] {
        refused(&mut ztick, &format!("RULE SET r p {rule}"), "invalid_args", rule.split('=').next().unwrap());
    }
    refused(
        &mut ztick,
        "RULE SET r p secret=whsec_dGhlIG9sZCBrZXksIG9mIDI0IGJ5dGVz shell x",
        "invalid_args",
        "http runner",
    );
    assert_eq!(ztick.send("q QUERY\nl LISTRULES"), "q OK\nl OK");
    ok(&mut ztick, &format!("SET deep +1h {}", nested(64)));
}

#[test]
fn a_payload_is_shown_as_it_was_written() {
    let mut ztick = Harness::new();
    let payload = r#"{"z":123456789012345678901234567890,"a":1.10}"#;
    ok(&mut ztick, &format!("SET a 2090-01-01 json={payload} every=60s"));
    ztick.crash_and_restart(SECOND);
    let row = format!(r#""execution_at":"2090-01-01T00:00:00Z","payload":{payload},"every":"60s""#);
    assert!(ztick.send("r SHOW a").contains(&row) && ztick.send("r QUERY format=json").contains(&row));
}

#[test]
fn rules_show_only_the_options_that_were_set_and_no_secret() {
    let mut ztick = Harness::new();
    ok(
        &mut ztick,
        "RULE SET a p secret=whsec_dGhlIG9sZCBrZXksIG9mIDI0IGJ5dGVz header=\"X-Key: secret\" retries=2 http POST http://h/",
    );
    ok(
        &mut ztick,
        r#"RULE PUT b {"pattern": "q", "runner": {"type": "shell", "command": "x y"}, "rate": "5/s"}"#,
    );
    ztick.crash_and_restart(SECOND);
    assert_eq!(
        ztick.send("r LISTRULES"),
        "r a p retries=2 header=\"X-Key: ***\" secret=*** http POST http://h/\nr b q rate=5/s shell x y\nr OK"
    );
    assert!(
        ztick
            .send("r LISTRULES format=json")
            .contains(r#""retries":2,"headers":{"X-Key":"***"},"secret":"***""#)
    );
}

#[test]
fn create_only_is_refused_whatever_the_status_and_within_a_pipeline() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET done now if=absent");
    refused(&mut ztick, "SET done +1h if=absent", "conflict", "exists");
    let replies =
        ztick.send("1 SET a +1h if=absent\n2 SET a +2h if=absent\n3 REMOVE a\n4 SET a +3h if=absent");
    assert_eq!(replies.lines().map(|line| &line[2..4]).collect::<Vec<_>>(), ["OK", "ER", "OK", "OK"]);
}

#[test]
fn query_filters_and_pages() {
    let mut ztick = with_rule("");
    ok(&mut ztick, "SET a.1 now\nSET a.2 +1h\nSET a.3 +1h\nSET b +1h\nSET status=x +1h");
    for (arguments, expected) in [
        ("status=executed", "a.1"),
        ("a. status=planned limit=1", "a.2"),
        ("after=a.2 limit=2", "a.3 b"),
        ("b after=a", "b"),
        ("\"status=x\"", "status=x"),
    ] {
        let reply = ztick.send(&format!("r QUERY {arguments}"));
        let ids: Vec<_> = reply.lines().map(|line| line.split(' ').nth(1).unwrap()).collect();
        assert_eq!(ids.join(" "), format!("{expected} OK"));
    }
    refused(&mut ztick, "QUERY status=x", "invalid_args", "status:");
    refused(&mut ztick, "QUERY a colour=red", "invalid_args", "'colour'");
}
