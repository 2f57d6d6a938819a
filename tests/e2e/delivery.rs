//! Payloads and options with real runners, and over HTTP.

use std::fs;

use serde_json::json;

use crate::{
    assert_mentions,
    client::succeeds,
    support::{Daemon, Receiver, Redis, Signal, quoted, wait_until, ztick},
    webhooks::run_failing,
};

const PAYLOAD: &str = r#"{"z":123456789012345678901234567890,"a":"$(touch hacked)"}"#;

#[test]
fn a_process_reads_its_payload_and_no_text_becomes_shell_syntax() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.shell_rule("a", "cat > \"$ZTICK_JOB_ID\"");
    client.ok("RULE SET b b body=json shell \"cat > b\"");
    client.ok(&format!("SET \"a; touch hacked\" now json={}", quoted(PAYLOAD)));
    client.ok(r#"SET a.text now payload="two \"words\"""#);
    client.ok("SET b 0 json=[]");
    wait_until("all three", || client.stat("jobs_executed") == "3");
    assert_eq!(daemon.read("a; touch hacked"), PAYLOAD);
    assert_eq!(daemon.read("a.text"), "two \"words\"");
    assert_eq!(daemon.read("b"), r#"{"job_id":"b","execution":0,"payload":[]}"#);
    assert!(!daemon.path("hacked").exists());
}

#[test]
fn much_output_and_an_unread_payload_hold_nothing_up() {
    let daemon = Daemon::with_http();
    let mut client = daemon.client();
    client.shell_rule("a", "head -c 10000000 /dev/zero | tr '\\0' x; printf end");
    client.ok(&format!("SET a now payload={}", "p".repeat(250_000)));
    client.wait_for_status("a", "executed");
    assert_eq!(daemon.http().get("/jobs/a").ok()["attempts"][0]["output"], "x".repeat(4093) + "end");
}

#[test]
fn a_timeout_ends_the_whole_group_even_if_it_ignores_sigterm() {
    let daemon = Daemon::start();
    let script = quoted("trap '' TERM; sleep 60 & echo $! > pid; wait");
    run_failing(&daemon, "stubborn", &format!("timeout=1s shell {script}"), &["timed out after 1s"]);
    let stat = format!("/proc/{}/stat", daemon.read("pid").trim());
    wait_until("the grandchild's end", || {
        fs::read_to_string(&stat).map_or(true, |stat| stat.contains(") Z "))
    });
}

#[test]
fn a_handler_may_set_or_remove_its_own_job() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    let tell = |command: &str| format!("echo r {command} | socat - TCP:{}; echo >> done", daemon.address());
    client.shell_rule("again", &tell("SET again 4000000000000000000"));
    client.shell_rule("gone", &tell("REMOVE gone"));
    client.all_ok(["SET again now", "SET gone now"].map(String::from));
    wait_until("both handlers", || {
        daemon.read("done").len() == 2 && client.stat("executions_inflight") == "0"
    });
    assert_eq!(client.list("QUERY"), ["again planned 4000000000000000000"]);
}

#[test]
fn a_webhook_gets_payload_headers_and_signature() {
    let (daemon, receiver) = (Daemon::with_http(), Receiver::plain());
    let mut http = daemon.http();
    let runner = json!({"type": "http", "method": "POST", "url": format!("http://{}/", receiver.address())});
    let headers = json!({"X-Key": "k", "Content-Type": "application/x-mine"});
    let rule = json!({"pattern": "", "runner": runner, "headers": headers, "secret": "whsec_dGhlIG9sZCBrZXksIG9mIDI0IGJ5dGVz", "body": "payload", "retries": 1});
    assert_eq!(http.put("/rules/r", &rule.to_string()).ok()["headers"]["X-Key"], "***");
    let spaced = PAYLOAD.replace(',', ",\n  ");
    http.put("/jobs/a", &format!(r#"{{"execution":"now","payload":{spaced}}}"#)).ok();
    daemon.client().wait_for_status("a", "executed");
    let request = &receiver.requests()[0];
    assert_eq!((&request.body, &*request.headers["x-key"]), (&spaced, "k"));
    assert_eq!(request.headers["content-type"], "application/x-mine");
    assert_eq!(
        (&request.headers["webhook-signature"][..3], request.headers["webhook-signature"].len()),
        ("v1,", 47)
    );
    assert!(daemon.client().send("SHOW a").ends_with("}]}"), "on one line");

    let broken = json!({"pattern": "", "runner": runner, "headers": {"A": "b\r\nC: d"}});
    http.put("/rules/r", &broken.to_string()).refused(400, "line break");
}

#[test]
fn two_hundred_webhooks_to_a_silent_target_all_time_out() {
    let (daemon, silent) = (Daemon::start(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let mut client = daemon.client();
    client.ok(&format!(
        "RULE SET s s. retries=0 concurrency=50 timeout=200ms http POST http://{}/",
        silent.local_addr().unwrap()
    ));
    client.all_ok((0..200).map(|i| format!("SET s.{i} now")));
    wait_until("every timeout", || client.stat("jobs_failed") == "200");
    assert_mentions(&client.send("SHOW s.199"), &["timed out after 200ms"]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_broker_gets_the_id_or_the_envelope_or_what_body_says() {
    let (daemon, redis) = (Daemon::start(), Redis::start(&[]));
    let mut client = daemon.client();
    for (id, body, payload, expected) in [
        ("a", "", "", "a"),
        ("b", "", "json=[1]", r#"{"job_id":"b","execution":0,"payload":[1]}"#),
        ("c", "body=payload", "payload=text", "text"),
        ("d", "body=id", "payload=text", "d"),
    ] {
        client.ok(&format!("RULE SET {id} {id} {body} redis redis://{} SET {id}", redis.address()));
        client.ok(&format!("SET {id} 0 {payload}"));
        client.wait_for_status(id, "executed");
        assert_eq!(redis.cli(&["GET", id]), expected);
    }
}

#[test]
fn post_is_all_or_nothing_and_create_only_is_412() {
    let daemon = Daemon::with_http();
    let mut http = daemon.http();
    http.post("/jobs", r#"[{"id":"a","execution":"+1h"},{"id":"b","execution":"soon"}]"#)
        .refused(400, "index 1");
    http.post("/jobs", r#"[{"id":"a","every":"1h"},{"id":"a","every":"2h"}]"#).refused(400, "twice");
    assert_eq!(http.get("/jobs").ok(), json!([]));
    assert_eq!(
        http.post("/jobs", r#"[{"id":"a","execution":"+1h"},{"id":"b","cron":"@yearly"}]"#).ok(),
        json!({"count": 2})
    );
    let only_new = ["If-None-Match: *"];
    http.request("PUT", "/jobs/a", &only_new, r#"{"execution":"+2h"}"#).refused(412, "conflict");
    http.request("POST", "/jobs", &only_new, r#"[{"id":"c","every":"1h"},{"id":"b","every":"1h"}]"#)
        .refused(412, "'b'");
    assert_eq!(http.get("/jobs").ids(), ["a", "b"]);
}

#[test]
fn every_option_survives_compaction_and_restart_and_shows_in_dump() {
    let mut daemon = Daemon::with_config("http.listen = '127.0.0.1:0'\ndatabase.compression_interval = 1");
    let (mut client, mut http) = (daemon.client(), daemon.http());
    client.ok("RULE SET r a retries=3 backoff=1h max_backoff=2h timeout=5s concurrency=2 rate=9/s max_late=1d body=id shell false");
    client
        .ok("RULE SET h h delivery=at_most_once header=\"A: hunter2\" secret=whsec_dGhlIG9sZCBrZXksIG9mIDI0IGJ5dGVz http GET http://h/");
    http.put(
        "/jobs/a",
        r#"{"execution":"+1h","payload":{"b":1},"cron":"@daily","tz":"Asia/Tokyo","until":"2200-01-01"}"#,
    )
    .ok();
    http.post("/jobs/a/run", "").ok();
    wait_until("the retry", || http.get("/jobs/a").ok()["retry_at"].is_string());
    assert_eq!(http.post("/rules/r/pause", "").ok()["paused"], true);
    let before = (http.get("/jobs/a").ok(), http.get("/rules").ok());
    let dump = |daemon: &Daemon| {
        String::from_utf8(ztick().arg("dump").arg(daemon.path("logfile")).output().unwrap().stdout).unwrap()
    };
    wait_until("a compaction", || dump(&daemon).matches("SET a ").count() == 1);
    daemon.restart();
    let mut http = daemon.http();
    assert_eq!((http.get("/jobs/a").ok(), http.get("/rules").ok()), before);
    assert_mentions(
        &dump(&daemon),
        &[r#"payload={"b":1} cron="@daily" tz="Asia/Tokyo""#, "retries=3", "PAUSE r", "retry_at="],
    );
    assert!(!dump(&daemon).contains("hunter2"));
    assert_eq!(http.post("/rules/r/resume", "").ok()["paused"], false);
}

#[test]
fn rules_from_files_hide_stored_ones_and_are_reloaded() {
    let rule = |id: &str, command: &str| {
        format!(
            "[[rule]]\nid = '{id}'\npattern = '{id}.'\nrunner = {{ type = 'shell', command = '{command}' }}\n"
        )
    };
    let mut daemon =
        Daemon::setup().config("rules.dir = 'rules'").file("rules/sub.toml/1.toml", "ignored").start();
    let mut client = daemon.client();
    client.ok("RULE SET a a. shell stored");
    for (name, text) in [
        ("1.toml", rule("a", "first") + &rule("b", "b")),
        ("2.toml", rule("a", "second") + "retries = 2"),
        (".x.toml", rule("c", "c")),
        ("d.txt", rule("d", "d")),
    ] {
        fs::write(daemon.path("rules").join(name), text).unwrap();
    }
    daemon.signal(Signal::HUP);
    wait_until("the rules", || client.list("LISTRULES") == ["a a. retries=2 shell second", "b b. shell b"]);
    assert!(
        client.send("REMOVERULE a").starts_with("ERROR conflict")
            && client.send("RULE SET b b shell x").starts_with("ERROR conflict")
    );
    client.ok("PAUSE b");

    fs::write(daemon.path("rules/2.toml"), format!("\n{}retrys = 2", rule("a", "third"))).unwrap();
    daemon.signal(Signal::HUP);
    assert_mentions(&daemon.wait_for_log("not reloaded"), &["2.toml:6", "'retrys'"]);
    assert_eq!(client.list("LISTRULES")[0], "a a. retries=2 shell second");
    daemon.stop();
    assert_mentions(&daemon.refused_start().stderr, &["2.toml:6"]);

    fs::remove_file(daemon.path("rules/2.toml")).unwrap();
    fs::write(daemon.path("rules/1.toml"), rule("b", "b")).unwrap();
    daemon.restart();
    let rules = daemon.client().list("LISTRULES format=json");
    assert!(rules[0].contains("stored") && rules[1].contains(r#""paused":true"#), "{rules:?}");
}

#[test]
fn next_prints_times_with_their_offset() {
    let next = |arguments: &[&str]| ztick().arg("next").args(arguments).output().unwrap();
    let output = next(&[
        "0 2 * * *",
        "--tz",
        "America/Los_Angeles",
        "--after",
        "2025-03-08T00:00-08:00",
        "--count",
        "2",
    ]);
    assert_eq!(output.stdout, b"2025-03-08T02:00:00-08:00\n2025-03-09T03:00:00-07:00\n");
    let output = next(&["0 0 30 2 *"]);
    assert!(
        output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains("never matches")
    );
}

#[test]
fn reach_is_set_on_every_interface_and_survives_a_restart() {
    let file = "[[rule]]\nid = 'file'\npattern = 'f.'\nreach = 'public'\n\
        runner = { type = 'http', method = 'GET', url = 'http://localhost/' }";
    let mut daemon = Daemon::setup().config("rules.dir = 'rules'").file("rules/1.toml", file).start();
    let mut client = daemon.client();
    client.ok("RULE SET line l. reach=any redis redis://localhost SET k");
    let json = r#"{"pattern":"j.","reach":"public","runner":"amqp","args":["amqp://localhost","x","k"]}"#;
    client.ok(&format!("RULE PUT json {json}"));
    let set =
        format!("rule --addr {} set cli c. --reach public http GET http://localhost/", daemon.address());
    assert_mentions(&succeeds(ztick().args(set.split(' '))), &["reach=public"]);
    for (rule, cause) in [
        ("reach=private http GET http://localhost/", "any, public"),
        ("reach=public shell true", "only with the http, amqp and redis runners"),
    ] {
        assert_mentions(&client.send(&format!("RULE SET bad b. {rule}")), &["ERROR invalid_args", cause]);
    }

    daemon.restart();
    assert_eq!(
        daemon.client().list("LISTRULES"),
        [
            "cli c. reach=public http GET http://localhost/",
            "file f. reach=public http GET http://localhost/",
            "json j. reach=public amqp amqp://localhost x k",
            "line l. reach=any redis redis://localhost SET k",
        ]
    );
}
