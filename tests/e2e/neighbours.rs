//! Many rules and customers on one daemon.

use std::process::Command;

use serde_json::{Value, json};

use crate::{
    assert_mentions,
    client::succeeds,
    support::{Daemon, Receiver, wait_until},
};

#[test]
fn the_guide_to_customers_webhooks_is_true() {
    let blocks = include_str!("../../docs/customer-webhooks.md").split("```sh\n").skip(1);
    let [set, look, retry] = Vec::from_iter(blocks.map(|block| block.split("```").next().unwrap()))[..]
    else {
        panic!("the guide has three blocks")
    };
    let (daemon, receiver) = (Daemon::with_http(), Receiver::plain());
    let shell = |script: &str| {
        let script = script.replace("https://acme.example", &format!("http://{}", receiver.address()));
        let script = format!("ztick() {{ {} \"$@\"; }}\n{script}", env!("CARGO_BIN_EXE_ztick"));
        succeeds(Command::new("bash").args(["-ec", &script]).env("ZTICK_ADDR", daemon.address().to_string()))
    };
    let job = || daemon.http().get("/jobs/hook.acme.order-42").ok();
    shell(&set.replace("https://acme.example", &format!("http://localhost:{}", receiver.address().port())));
    wait_until("the refusal", || job()["error"].is_string());
    assert_mentions(job()["error"].as_str().unwrap(), &["reach=public"]);
    assert_eq!(receiver.connections(), 0);

    receiver.set_outage(true);
    shell(&set.replace("--reach public", "").replace("16 --backoff 5s", "2 --backoff 10ms"));
    daemon.client().wait_for_status("hook.acme.order-42", "failed");
    assert_mentions(&shell(look), &["HTTP status 503", "the mail server is down", "started_at"]);
    receiver.set_outage(false);
    shell(retry);
    daemon.client().wait_for_status("hook.acme.order-42", "executed");
    let requests = receiver.requests();
    assert_eq!((requests.len(), &*requests[3].body), (4, r#"{"type":"order.paid","order":42}"#));
    assert_eq!(requests[0].headers["webhook-id"], requests[3].headers["webhook-id"]);
    assert!(requests[3].headers["webhook-signature"].starts_with("v1,"));
}

#[test]
fn a_rule_shows_its_fullest_keys_and_can_be_put_back() {
    let daemon = Daemon::with_http();
    let (mut client, mut http) = (daemon.client(), daemon.http());
    client.ok("RULE SET r m. key_concurrency=1 key_rate=9/s worker");
    // Two jobs apart, so that the order is the same whichever key the claim takes a job from.
    client.all_ok((1..=12).flat_map(|key| (0..2 * key).map(move |job| format!("SET m.k{key}.{job} @1"))));
    let claimed = http.post("/rules/r/claim", "").ok();
    assert_eq!(claimed.as_array().unwrap().len(), 1);
    let counts = |key: i32| {
        let running = i32::from(claimed[0]["job_id"].as_str().unwrap().starts_with(&format!("m.k{key}.")));
        json!({"key": format!("k{key}"), "pending": 2 * key - running, "running": running})
    };
    let rule = http.get("/rules/r").ok();
    assert_eq!(rule["keys"], (3..=12).rev().map(counts).collect::<Value>());
    assert_eq!(http.put("/rules/r", &rule.to_string()).ok()["key_rate"], "9/s");
}

#[test]
fn rules_that_an_alert_would_watch_keep_their_metrics_among_idle_ones() {
    let daemon = Daemon::with_http();
    let mut client = daemon.client();
    client.all_ok((0..1500).map(|n| format!("RULE SET a{n} a{n}. shell true")));
    client.all_ok(
        ["RULE SET zz zz. shell false", "RULE SET zy zy. shell true", "SET zy.1 +1h every=1d"]
            .map(String::from),
    );
    client.all_ok(["SET a999.1 now", "SET zz.1 now"].map(String::from));
    client.wait_for_status("zz.1", "failed");
    client.wait_for_status("a999.1", "executed");
    let metrics = daemon.http().get("/metrics").body;
    assert_mentions(
        &metrics,
        &[
            r#"ztick_rule_attempts_total{ztick_rule="zz",ztick_success="false"} 1"#,
            r#"ztick_rule_last_success_timestamp_seconds{ztick_rule="zy"} 0"#,
            r#"ztick_rule_attempts_total{ztick_rule="",ztick_success="true"} 1"#,
            "ztick_rules_left_out 502",
        ],
    );
    assert_eq!(metrics.matches("ztick_rule_last_success_timestamp_seconds{").count(), 1000);
}

#[test]
fn a_json_log_line_about_an_attempt_has_its_fields() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let daemon = Daemon::setup().env("ZTICK_LOG_FORMAT", "json").start_logging_to(log.reopen().unwrap());
    let mut client = daemon.client();
    client.shell_rule("7", "echo $ZTICK_RUN_ID >run; false");
    client.ok("SET 7 now");
    let failure = || {
        std::fs::read_to_string(&log)
            .unwrap()
            .lines()
            .find(|line| line.contains("exit status"))
            .map(String::from)
    };
    let line: Value = serde_json::from_str(&crate::support::wait_for("the line", failure)).unwrap();
    assert_eq!((&line["job"], &line["attempt"]), (&json!("7"), &json!(1)));
    assert_eq!((&line["run_id"], line["rule"].is_string()), (&json!(daemon.read("run").trim()), true));
}
