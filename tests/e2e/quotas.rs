//! A namespace's quota of jobs, memory and attempts.

use std::fs;

use serde_json::Value;

use crate::{
    assert_mentions,
    support::{Client, Daemon, Signal, wait_until},
};

fn auth(quota: &str) -> String {
    format!(
        "[token.acme]\nsecret = 'acme'\nnamespace = 'acme.'\n{quota}\n[token.admin]\nsecret = 'admin'\nnamespace = '*'\n"
    )
}

fn start(quota: &str) -> Daemon {
    let config = "log.level = 'info'\ncontroller.auth_file = 'auth.toml'\nhttp.listen = '127.0.0.1:0'\nrules.dir = 'rules'";
    Daemon::setup().config(config).file("auth.toml", auth(quota)).file("rules/a.toml", "").start()
}

fn client(daemon: &Daemon, secret: &str) -> Client {
    let mut client = daemon.client();
    client.write(format!("AUTH {secret}\n"));
    assert_eq!(client.read_line(), "OK");
    client
}

fn claim(client: &mut Client, rule: &str) -> Vec<String> {
    let token =
        |row: &String| serde_json::from_str::<Value>(row).unwrap()["token"].as_str().unwrap().to_owned();
    client.list(&format!("CLAIM {rule} max=100 lease=10m")).iter().map(token).collect()
}

#[test]
fn its_own_executed_jobs_make_way_and_then_writes_are_refused() {
    let mut daemon = start("max_jobs = 3");
    let (mut acme, mut admin) = (client(&daemon, "acme"), client(&daemon, "admin"));
    admin.all_ok(["RULE SET all \"\" direct true", "SET other.1 now", "SET acme.done now"].map(String::from));
    ["other.1", "acme.done"].iter().for_each(|id| admin.wait_for_status(id, "executed"));
    let replies = acme
        .pipeline(["SET acme.1 +1h", "SET acme.2 +1h", "SET acme.3 +1h", "SET acme.4 +1h"].map(String::from));
    assert_eq!(replies[..3], ["OK"; 3]);
    assert_mentions(&replies[3], &["ERROR quota", "'acme.'", "3 jobs (max_jobs)"]);
    assert_eq!((admin.status("acme.done"), admin.status("other.1")), (None, Some("executed".into())));
    assert!(admin.send("SET acme.4 +1h").starts_with("ERROR quota"));
    acme.all_ok(["SET acme.3 +2h", "REMOVE acme.1", "SET acme.4 +1h"].map(String::from));
    admin.ok("SET other.2 +1h");

    daemon.restart();
    let mut http = daemon.http().with_token("acme");
    http.put("/jobs/acme.5", r#"{"time": "+1h"}"#).refused(429, "quota");
    let stats = http.get("/stats").ok();
    assert_eq!(
        (&stats["quota_jobs"], &stats["quota_max_jobs"], &stats["quota_running"]),
        (&3.into(), &3.into(), &Value::Null)
    );
    for secret in ["acme", "admin"] {
        let metrics = daemon.http().with_token(secret).get("/metrics").body;
        assert_mentions(&metrics, &[r#"ztick_quota_used{ztick_namespace="acme.",ztick_quota="jobs"} 3"#]);
    }
}

#[test]
fn payloads_and_rules_count_towards_its_memory() {
    let daemon = start("max_memory_mib = 1");
    let (mut acme, payload) = (client(&daemon, "acme"), "x".repeat(100_000));
    let replies = acme.pipeline((0..12).map(|n| format!("SET acme.{n} +1h payload={payload}")));
    assert_eq!(replies.iter().filter(|reply| *reply == "OK").count(), 10);
    let replies = acme.pipeline((0..30).map(|n| format!("RULE SET acme.{n} acme.{n}. worker")));
    assert_eq!(replies[0], "OK");
    assert_mentions(&replies[29], &["ERROR quota", "1 MiB of memory"]);
    acme.send("BULK REMOVE acme.");
    let rules = replies.iter().filter(|reply| *reply == "OK").count();
    acme.all_ok((0..rules).map(|n| format!("REMOVERULE acme.{n}")));
    assert_eq!(acme.stat("quota_memory_bytes"), "0");
}

#[test]
fn jobs_beyond_max_running_wait_and_a_reload_frees_them() {
    let mut daemon = start("max_running = 2");
    let (mut acme, mut admin) = (client(&daemon, "acme"), client(&daemon, "admin"));
    for prefix in ["acme.a", "acme.b", "other"] {
        admin.ok(&format!("RULE SET {prefix} {prefix}. worker"));
        admin.all_ok((0..5).map(|n| format!("SET {prefix}.{n} now")));
    }
    let held = claim(&mut acme, "acme.a");
    assert_eq!((held.len(), claim(&mut acme, "acme.b").len(), claim(&mut admin, "other").len()), (2, 0, 5));
    let mut http = daemon.http().with_token("acme");
    assert_eq!(http.get("/jobs/acme.b.0").ok()["waiting"], "quota");
    assert_eq!(http.get("/rules/acme.a").ok()["limited_by"], "quota");
    acme.ok(&format!("DONE {}", held[0]));
    assert_eq!(claim(&mut acme, "acme.b").len(), 1);

    fs::write(daemon.path("auth.toml"), auth("max_running = 5\nmax_jobs = 1")).unwrap();
    fs::write(daemon.path("rules/a.toml"), "[[job]]\nid = 'acme.nightly'\ncron = '@yearly'\n").unwrap();
    daemon.signal(Signal::HUP);
    wait_until("the executed job to go, and the file's to come", || {
        admin.status("acme.a.0").is_none() && admin.status("acme.nightly").is_some()
    });
    assert_eq!((claim(&mut acme, "acme.b").len(), &*acme.stat("quota_jobs")), (3, "10"));
}

#[test]
fn the_lowest_quota_counts_and_nested_ones_are_refused() {
    let second =
        |namespace| format!("max_jobs = 9\n[token.b]\nsecret = 'b'\nnamespace = '{namespace}'\nmax_jobs = 4");
    assert_eq!(client(&start(&second("acme.")), "acme").stat("quota_max_jobs"), "4");
    for namespace in ["acme.eu.", "*"] {
        let setup = Daemon::setup().config("controller.auth_file = 'auth.toml'");
        let refusal = setup.file("auth.toml", auth(&second(namespace))).refused_start();
        assert_mentions(&refusal.stderr, &["'acme.' has a quota too"]);
    }
}

#[test]
fn failing_and_removed_jobs_cannot_take_it_far_past_its_memory() {
    let daemon = start("max_memory_mib = 1");
    let mut acme = client(&daemon, "acme");
    acme.ok("RULE SET acme.w acme. worker");
    let (payload, mut held) = ("x".repeat(200_000), Vec::new());
    while acme.send(&format!("SET acme.big{} now payload={payload}", held.len())) == "OK" {
        let id = format!("acme.big{}", held.len());
        held.extend(claim(&mut acme, "acme.w"));
        acme.ok(&format!("REMOVE {id}"));
    }
    assert_eq!(held.len(), 5);
    acme.all_ok(held.iter().map(|token| format!("DONE {token}")));

    acme.all_ok((0..4000).map(|n| format!("SET acme.{n:04} now")));
    let (error, output) = ("e".repeat(1000), "o".repeat(4000));
    wait_until("first attempts to wait", || {
        let tokens = claim(&mut acme, "acme.w");
        acme.all_ok(tokens.iter().map(|token| format!("FAIL {token} error={error} output={output}")));
        tokens.is_empty()
            && daemon.stderr().contains("no room for more errors or results in the quota of acme.")
    });
    let used: u64 = acme.stat("quota_memory_bytes").parse().unwrap();
    assert!(used < 2 << 20, "{used}");
}

#[test]
fn a_worker_that_polls_gets_its_turn_and_a_restart_forgets_no_attempt() {
    let mut daemon = start("max_running = 2");
    let mut admin = client(&daemon, "admin");
    admin.all_ok(["RULE SET x acme.x. direct sleep 0.05", "RULE SET w acme.w. worker"].map(String::from));
    admin.all_ok((0..2000).flat_map(|n| ["x", "w"].map(|rule| format!("SET acme.{rule}.{n} now"))));
    wait_until("a turn", || !claim(&mut admin, "w").is_empty());
    admin.all_ok(["REMOVERULE x", "REMOVERULE w"].map(String::from));
    daemon.restart();
    let mut acme = client(&daemon, "acme");
    assert_eq!(acme.stat("quota_running"), acme.stat("executions_inflight"));
    assert_ne!(acme.stat("quota_running"), "0");
}

#[test]
fn a_write_gets_the_room_that_its_connection_has_just_made() {
    let daemon = start("max_jobs = 1");
    client(&daemon, "acme").all_ok(["SET acme.1 +1h", "CANCEL acme.1", "SET acme.2 +1h"].map(String::from));
}
