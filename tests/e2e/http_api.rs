//! The routes. Every response is also held against the OpenAPI document by the client.

use serde_json::json;

use crate::support::{Daemon, wait_until};

#[test]
fn a_job_is_the_same_over_both_protocols() {
    let mut daemon = Daemon::with_http();
    let mut http = daemon.http();
    let job = json!({"id": "a/b c", "status": "planned", "execution": 3794716800000000000u64,
        "execution_at": "2090-04-01T08:00:00Z", "rule": null, "run_id": "6d98a484615925e13262e55420fde335"});
    assert_eq!(http.put("/jobs/a/b%20c", r#"{"execution":"2090-04-01T10:00:00+02:00"}"#).ok(), job);
    assert_eq!(http.put("/jobs/a%2Fb%20c", &job.to_string()).ok(), job, "what was fetched can be put back");
    daemon.restart();
    let mut http = daemon.http();
    assert_eq!(daemon.client().send("GET \"a/b c\""), "OK planned 3794716800000000000");
    assert_eq!(http.get("/jobs/a/b%20c").ok(), job);
    assert_eq!(http.delete("/jobs/a/b%20c").status, 204);
    http.delete("/jobs/a/b%20c").refused(404, "not_found");
    http.get("/jobs/a/b%20c").refused(404, "not_found");
}

#[test]
fn the_text_of_a_time_counts_when_javascript_has_rounded_the_integer() {
    let daemon = Daemon::with_http();
    let body = r#"{"execution":3794716800000000000,"execution_at":"2090-04-01T08:00:00.000000123Z"}"#;
    assert_eq!(daemon.http().put("/jobs/a", body).ok()["execution"], 3794716800000000123u64);
}

#[test]
fn a_bad_request_names_its_cause_and_changes_nothing() {
    let daemon = Daemon::with_http();
    let mut http = daemon.http();
    for (target, body, cause) in [
        ("/jobs/a", "", "JSON object"),
        ("/jobs/a", "{", "not valid JSON"),
        ("/jobs/a", "{}", "time is missing"),
        ("/jobs/a", r#"{"execution":"soon"}"#, "not a time"),
        ("/jobs/a", r#"{"execution":1775822400}"#, "@1775822400"),
        ("/jobs/a", r#"{"execution":true}"#, "execution must be"),
        ("/jobs/a", r#"{"execution":"now","execution":"+1h"}"#, "twice"),
        ("/jobs/a", r#"{"execution":"+1h","execution_at":"+2h"}"#, "disagree"),
        ("/jobs/a", r#"{"exection":"now"}"#, "'exection'"),
        ("/jobs/a%0A", r#"{"execution":"now"}"#, "control"),
        ("/jobs/100%", r#"{"execution":"now"}"#, "%25"),
        ("/jobs/", r#"{"execution":"now"}"#, "empty"),
        ("/rules/r", r#"{"runner":"shell","args":["x"]}"#, "pattern is missing"),
        ("/rules/r", r#"{"pattern":"a","runner":"shell","args":["echo","hi"]}"#, "shell <command>"),
        ("/rules/r", r#"{"pattern":"a","runner":{"type":"ftp"}}"#, "unknown runner"),
        ("/rules/r", r#"{"pattern":"a","runner":{"type":"shell","cmd":"x"}}"#, "'cmd'"),
        ("/rules/r", r#"{"pattern":"a","runner":{"type":"http","method":"GET","url":"x"}}"#, "http://"),
    ] {
        http.put(target, body).refused(400, cause);
    }
    for (query, cause) in [("prefx=a", "'prefx'"), ("limit=0", "limit"), ("status=done", "planned")] {
        http.get(&format!("/jobs?{query}")).refused(400, cause);
    }
    http.get("/nothing").refused(404, "not_found");
    assert_eq!(http.post("/rules/r", "").headers["allow"], "GET, HEAD, PUT, PATCH, DELETE");
    assert_eq!((http.get("/jobs").ok(), http.get("/rules").ok()), (json!([]), json!([])));
}

#[test]
fn every_runner_is_taken_in_both_shapes_and_given_as_an_object() {
    let daemon = Daemon::with_http();
    let mut http = daemon.http();
    for (args, runner) in [
        (json!(["echo hi"]), json!({"type": "shell", "command": "echo hi"})),
        (json!(["ls", "-l"]), json!({"type": "direct", "executable": "ls", "args": ["-l"]})),
        (json!(["w", "--input", "a=b"]), json!({"type": "awf", "workflow": "w", "inputs": ["a=b"]})),
        (json!(["GET", "http://h/"]), json!({"type": "http", "method": "GET", "url": "http://h/"})),
        (
            json!(["amqp://h", "", "k"]),
            json!({"type": "amqp", "dsn": "amqp://h", "exchange": "", "routing_key": "k"}),
        ),
        (
            json!(["redis://h", "SET", "k"]),
            json!({"type": "redis", "url": "redis://h", "command": "SET", "key": "k"}),
        ),
    ] {
        let mut rule = json!({"id": "r", "pattern": "p.", "runner": runner, "paused": false, "pending": 0, "running": 0,
            "limited_by": "default"});
        let flat = json!({"pattern": "p.", "runner": runner["type"], "args": args});
        let stored = http.put("/rules/r", &flat.to_string()).ok();
        rule["limit"] = stored["limit"].as_u64().unwrap().into();
        assert_eq!(stored, rule);
        assert_eq!(http.put("/rules/r", &rule.to_string()).ok(), rule);
        assert_eq!(http.get("/rules/r").ok(), rule);
        assert_eq!(http.get("/rules?prefix=r").ok(), json!([rule]));
    }
    assert_eq!(http.get("/rules?prefix=p").ok(), json!([]));
    assert_eq!(http.delete("/rules/r").status, 204);
    http.get("/rules/r").refused(404, "not_found");
}

#[test]
fn a_password_is_masked_and_the_mask_is_not_taken_back() {
    let daemon = Daemon::with_config("log.level = 'trace'\nhttp.listen = '127.0.0.1:0'");
    let mut http = daemon.http();
    let shown =
        http.put("/rules/r", r#"{"pattern":"p","runner":"redis","args":["redis://:hunter2@h","SET","k"]}"#);
    assert_eq!(shown.ok()["runner"]["url"], "redis://:***@h");
    http.put("/rules/r", &shown.body).refused(400, "masked");
    daemon.wait_for_log("rule_set r");
    assert!(!daemon.stderr().contains("hunter2"));
}

#[test]
fn a_job_shows_its_attempt() {
    let daemon = Daemon::with_http();
    let (mut client, mut http) = (daemon.client(), daemon.http());
    client.shell_rule("a", "echo out; exit 7");
    http.put("/jobs/a", r#"{"execution":"now"}"#).ok();
    client.wait_for_status("a", "failed");
    let job = http.get("/jobs/a").ok();
    assert_eq!((&job["error"], &job["attempts"][0]["output"]), (&json!("exit status 7"), &json!("out\n")));
    assert_eq!(http.get("/jobs?status=failed").ids(), ["a"]);
    assert_eq!(http.get("/stats").ok()["jobs_failed"], 1);
}

#[test]
fn a_listing_is_streamed_whole_or_followed_page_by_page() {
    // A request in HTTP/1.0 looks like a proxy's.
    let daemon = Daemon::with_config("controller.allow_anonymous = true\nhttp.listen = '127.0.0.1:0'");
    let ids: Vec<_> = (0..6000).map(|i| format!("a&b {i:04}")).collect();
    daemon.client().all_ok(ids.iter().chain(&["z".into()]).map(|id| format!("SET \"{id}\" +1h")));
    let mut http = daemon.http();
    let whole = http.get("/jobs?prefix=a%26b+");
    assert_eq!((whole.ids(), whole.headers["transfer-encoding"].as_str()), (ids.clone(), "chunked"));

    let (mut pages, mut next) = (Vec::new(), Some("/jobs?prefix=a%26b&status=planned&limit=3000".to_owned()));
    while let Some(target) = next {
        let page = http.get(&target);
        next = page.headers.get("link").map(|link| link[1..].strip_suffix(">; rel=\"next\"").unwrap().into());
        pages.push(page.ids());
    }
    assert_eq!(pages, [&ids[..3000], &ids[3000..]]);

    http.write("GET /jobs HTTP/1.0\r\n\r\n");
    assert_eq!(http.read().ids().len(), 6001);
}

#[test]
fn ready_follows_storage_and_health_does_not() {
    let daemon = Daemon::with_http();
    let mut http = daemon.http();
    assert_eq!(http.get("/openapi.json").ok()["info"]["version"], env!("CARGO_PKG_VERSION"));
    http.get("/ready").ok();
    daemon.limit_file_size(Some(40));
    http.put("/jobs/a", r#"{"execution":"+1h"}"#).refused(503, "unavailable");
    http.get("/ready").refused(503, "storage is failing");
    assert_eq!(http.get("/health").ok(), json!({"status": "ok"}));
    daemon.limit_file_size(None);
    wait_until("ready without any write", || http.get("/ready").status == 200);
}

#[test]
fn large_arrays_of_jobs_from_many_clients_are_each_set_whole_or_not_at_all() {
    let daemon = Daemon::with_http();
    let array = |client: usize, last: &str| {
        let jobs = (0..5000).map(|n| format!(" {{\"id\": \"{client}.{n}\", \"execution\": \"+9w\"}}\n"));
        format!("\n[{} , {last} ] ", jobs.collect::<Vec<_>>().join(","))
    };
    std::thread::scope(|scope| {
        for client in 0..8 {
            let daemon = &daemon;
            scope.spawn(move || match client % 2 {
                0 => assert_eq!(
                    daemon.http().post("/jobs", &array(client, r#"{"id":"],","every":"9w"}"#)).ok()["count"],
                    5001
                ),
                _ => daemon.http().post("/jobs", &array(client, "7")).refused(400, "the job at index 5000"),
            });
        }
    });
    assert_eq!(daemon.client().stat("jobs_total"), "20001");
}

#[test]
fn a_write_with_the_same_idempotency_key_changes_nothing_also_after_a_restart() {
    let mut daemon = Daemon::with_http();
    let put = |daemon: &Daemon, key: &str| {
        let headers = ["Content-Type: application/json", &format!("Idempotency-Key: {key}")];
        daemon.http().request("PUT", "/jobs/a?if=absent", &headers, r#"{"execution": "+1h"}"#)
    };
    let first = put(&daemon, "one").ok();
    daemon.restart();
    assert_eq!(put(&daemon, "one").ok(), first);
    put(&daemon, "two").refused(412, "exists already");
}
