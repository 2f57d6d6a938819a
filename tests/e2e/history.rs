//! The history on each store, through crashes, damage and handovers, and a restore that runs nothing.

use std::{fs, os::unix::fs::PermissionsExt};

use serde_json::{Value, json};

use crate::{
    assert_mentions,
    client::{command, fails, succeeds},
    support::{Daemon, Postgres, Process, wait_until, ztick},
};

const HTTP: &str = "http.listen = '127.0.0.1:0'\nlog.level = 'info'";

fn entries(daemon: &Daemon, query: &str) -> Vec<Value> {
    daemon.http().get(&format!("/history?{query}")).ok()["entries"].as_array().unwrap().clone()
}

/// Each entry's field, the oldest first.
fn column(daemon: &Daemon, query: &str, field: &str) -> Vec<String> {
    entries(daemon, query).iter().rev().map(|entry| entry[field].as_str().unwrap().to_owned()).collect()
}

fn run_and_remove(daemon: &Daemon, id: &str, script: &str, status: &str) {
    let mut client = daemon.client();
    client.shell_rule(id, script);
    client.ok(&format!("SET {id} now"));
    client.wait_for_status(id, status);
    client.ok(&format!("REMOVE {id}"));
}

/// What holds on every store.
fn use_the_history(daemon: &Daemon) {
    run_and_remove(daemon, "bad", r"printf 'a\000b'; exit 3", "failed");
    run_and_remove(daemon, "good", "echo fine", "executed");
    assert_eq!(column(daemon, "prefix=bad", "event"), ["rule_set", "attempt", "removed"]);
    assert_eq!(column(daemon, "failed=true&prefix=b&since=1h", "output"), ["a\0b"]);
    let user = succeeds(&mut std::process::Command::new("whoami"));
    assert_eq!(column(daemon, &format!("by={}&event=removed", user.trim()), "address"), ["127.0.0.1"; 2]);
    assert_eq!(daemon.http().delete("/history?prefix=goo").ok(), json!({"count": 3}));
    assert_eq!(column(daemon, "prefix=g", "event"), ["forgot"]);
}

/// Nine thousand removals with ids of 500 bytes pass `max_mib = 2`.
fn overfill(daemon: &Daemon) {
    run_and_remove(daemon, "good", "true", "executed");
    let (mut client, followed) = (daemon.client(), column(daemon, "", "cursor").swap_remove(0));
    let id = |n| format!("{n:0500}");
    client.all_ok((0..9000).map(|n| format!("SET {} +1h", id(n))));
    assert_eq!(client.send("BULK REMOVE 0"), "OK 9000");
    wait_until("the oldest to go", || entries(daemon, &format!("id={}", id(6000))).is_empty());
    assert_eq!(entries(daemon, "event=attempt,gap"), [Value::Null; 0]);
    assert_eq!(column(daemon, &format!("newer={followed}&limit=2"), "event"), ["removed", "gap"]);
    let page = daemon.http().get(&format!("/history?id={}", id(8999))).ok();
    assert!(page["entries"][0]["at"].as_str() >= page["others_since"].as_str(), "{page}");
}

#[test]
fn in_memory_it_touches_no_file() {
    let daemon = Daemon::with_config(&format!("{HTTP}\ndatabase.persistence = 'memory'"));
    use_the_history(&daemon);
    assert!(!daemon.path("logfile.history").exists());
}

#[test]
fn beside_a_logfile_a_stop_loses_nothing_and_a_crash_leaves_a_gap() {
    let mut daemon = Daemon::with_config(HTTP);
    use_the_history(&daemon);
    for name in ["logfile.history", "logfile.history-wal"] {
        assert_eq!(fs::metadata(daemon.path(name)).unwrap().permissions().mode() & 0o777, 0o600);
        assert!(!String::from_utf8_lossy(&fs::read(daemon.path(name)).unwrap()).contains("fine"));
    }
    daemon.client().all_ok(["SET last +1h", "REMOVE last"].map(String::from));
    assert!(daemon.stop().success());
    daemon.restart();
    assert_eq!(column(&daemon, "id=last", "event"), ["removed"]);
    daemon.restart();
    assert_eq!(column(&daemon, "id=last", "event"), ["removed", "gap"]);
    assert_eq!(column(&daemon, "event=gap", "reason"), ["the last daemon crashed, or lost its lead"]);
}

#[test]
fn a_damaged_or_deleted_file_harms_no_job_and_no_follower() {
    let mut daemon = Daemon::with_config(HTTP);
    run_and_remove(&daemon, "a", "true", "executed");
    let newer = format!("newer={}", daemon.http().get("/history").ok()["newer"].as_str().unwrap());
    daemon.stop();
    fs::write(daemon.path("logfile.history"), "not a database ".repeat(500)).unwrap();
    daemon.restart();
    assert_mentions(&daemon.wait_for_log("is damaged"), &["ERROR", "logfile.history.damaged"]);
    run_and_remove(&daemon, "b", "true", "executed");
    assert_eq!(column(&daemon, &newer, "event"), ["removed", "attempt", "rule_set", "gap"]);
    fs::remove_file(daemon.path("logfile.history")).unwrap();
    run_and_remove(&daemon, "c", "true", "executed");
    assert_eq!(column(&daemon, "", "event"), ["rule_set", "attempt", "removed"]);
    daemon.http().delete("/history?prefix=a").ok();
    assert!(!daemon.path("logfile.history.damaged").exists());
}

#[test]
fn it_keeps_to_its_size_and_its_age_and_can_be_off() {
    let daemon = Daemon::with_config(&format!("{HTTP}\nhistory.max_mib = 2"));
    overfill(&daemon);
    let daemon = Daemon::with_config(&format!("{HTTP}\nhistory.retain = '1s'"));
    run_and_remove(&daemon, "a", "true", "executed");
    wait_until("them to expire", || entries(&daemon, "").is_empty());
    for off in ["0", "'0'", "'0s'"] {
        let daemon =
            Daemon::setup().config(&format!("history.retain = {off}")).file("logfile.history", "old").start();
        run_and_remove(&daemon, "a", "true", "executed");
        fails(&mut command(&daemon, &["history"]), 1, &["the history is off"]);
        wait_until("the old one to go", || !daemon.path("logfile.history").exists());
    }
}

#[test]
fn a_token_sees_its_namespace_and_its_use_is_shown() {
    let auth = "[token.acme]\nsecret = 'a'\nnamespace = 'acme.'\n[token.deploy]\nsecret = 'd'\nnamespace = '*'\n\
        [token.idle]\nsecret = 'i'\nnamespace = '*'";
    let daemon =
        Daemon::setup().config(&format!("{HTTP}\ncontroller.auth_file = 'auth'")).file("auth", auth).start();
    let (mut acme, mut deploy) = (daemon.http().with_token("a"), daemon.http().with_token("d"));
    deploy.put("/rules/all", r#"{"pattern": "", "runner": {"type": "shell", "command": "true"}}"#).ok();
    deploy.put("/rules/acme.hidden", r#"{"pattern": "elsewhere.", "runner": {"type": "worker"}}"#).ok();
    for id in ["acme.1", "other"] {
        deploy.put(&format!("/jobs/{id}"), r#"{"time": "now"}"#).ok();
        wait_until("the run", || deploy.get(&format!("/jobs/{id}")).ok()["status"] == "executed");
        deploy.delete(&format!("/jobs/{id}"));
    }
    let seen = acme.get("/history").ok()["entries"].clone();
    assert_eq!(seen.as_array().unwrap().len(), 2);
    assert_eq!(
        (&seen[0]["by"], &seen[0]["address"], &seen[1]["rule"]),
        (&json!("deploy"), &Value::Null, &Value::Null)
    );
    for refused in
        [acme.get("/history?id=other"), acme.get("/history?rule=all"), acme.delete("/history?prefix=acme.")]
    {
        refused.refused(403, "namespace");
    }
    acme.post("/hold", "").refused(403, "all namespaces");
    daemon.wait_for_log("has the token acme");
    let idle = [r#"ztick_token_connections{ztick_token="idle"} 0"#, r#"seconds{ztick_token="idle"} 0"#];
    assert_mentions(
        &deploy.get("/metrics").body,
        &[idle[0], idle[1], r#"connections{ztick_token="acme"} 1"#],
    );
    assert!(!acme.get("/metrics").body.contains("ztick_token"));
}

#[test]
fn the_commands_about_a_job_turn_to_the_history() {
    let daemon = Daemon::start();
    let mut follower = Process::keeping_stdout(command(&daemon, &["history", "--prefix", "a", "--follow"]));
    run_and_remove(&daemon, "a", "echo the disk is full; exit 3", "failed");
    follower.wait_for_line("removed").unwrap();
    assert_eq!(follower.output().lines().count(), 3);
    follower.kill();
    fails(&mut command(&daemon, &["job", "get", "a"]), 1, &["there is no job", "removed at"]);
    daemon.client().ok("SET a +1h");
    assert_mentions(
        &succeeds(&mut command(&daemon, &["job", "get", "a"])),
        &["exit status 3", "the disk is full"],
    );
    assert_eq!(command(&daemon, &["job", "logs", "a"]).output().unwrap().stdout, b"the disk is full\n");
    let listed: Value =
        serde_json::from_str(&succeeds(&mut command(&daemon, &["history", "a", "--json"]))).unwrap();
    assert_eq!(listed[1]["error"], "exit status 3");
    fails(&mut command(&daemon, &["history", "--forget", "--prefix", ""]), 1, &["is empty"]);
    assert_eq!(
        succeeds(&mut command(&daemon, &["history", "--forget", "--prefix", "a"])),
        "3 entries erased\n"
    );
}

#[test]
fn a_hung_or_paused_schedule_shows_in_the_gauge_and_the_log() {
    let daemon = Daemon::with_config(HTTP);
    let mut client = daemon.client();
    client.shell_rule("hung", "exec sleep 600");
    client.shell_rule("paused", "true");
    client.all_ok(["SET hung now every=200ms", "SET paused 2020-01-01 paused=true"].map(String::from));
    daemon.wait_for_log("job hung is still running, so it misses its occurrence");
    let age = |rule: &str| -> u64 {
        let (metrics, name) =
            (daemon.http().get("/metrics").body, format!("oldest_due_seconds{{ztick_rule=\"{rule}rule\"}} "));
        metrics.split(&name).nth(1).unwrap().lines().next().unwrap().parse().unwrap()
    };
    wait_until("the gauge", || age("hung") >= 1);
    assert!(age("paused") >= 7200 && daemon.stderr().matches("is still running").count() == 1);
    client.ok("CANCEL hung");
}

/// As docs/incidents.md has it.
#[test]
fn a_restored_backup_runs_nothing_again() {
    let mut daemon =
        Daemon::setup().under(&["sh", "-c", r#"exec "$@" $(cat flags)"#, "-"]).file("flags", "").start();
    let mut client = daemon.client();
    client.shell_rule("bill", "echo $ZTICK_JOB_ID >>billed");
    client.all_ok(["RULE SET bill.1 bill.1 worker", "SET bill.1 now"].map(String::from));
    let backup = fs::read(daemon.path("logfile")).unwrap();
    client.ok("REMOVERULE bill.1");
    client.wait_for_status("bill.1", "executed");
    daemon.stop();
    fs::write(daemon.path("logfile"), backup).unwrap();
    fs::write(daemon.path("flags"), "--hold").unwrap();
    daemon.restart();
    assert_mentions(
        &succeeds(&mut command(&daemon, &["job", "list", "--late", "0s"])),
        &["bill.1", "planned"],
    );
    assert_mentions(
        &succeeds(&mut command(
            &daemon,
            &["history", "--event", "attempt,gap", "--since", "1d", "--limit", "1000000"],
        )),
        &["bill.1"],
    );
    daemon.client().ok("REMOVERULE bill.1");
    assert!(daemon.client().send("SHOW bill.1").contains(r#""waiting":"held""#));
    fs::write(daemon.path("flags"), "").unwrap();
    daemon.restart();
    succeeds(&mut command(&daemon, &["job", "cancel", "bill.1"]));
    succeeds(&mut command(&daemon, &["unhold"]));
    daemon.client().ok("SET bill.2 now");
    daemon.client().wait_for_status("bill.2", "executed");
    assert_eq!(daemon.read("billed"), "bill.1\nbill.2\n");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn on_postgres_a_handover_loses_nothing_a_crash_leaves_a_gap_and_a_copy_takes_it_along() {
    let server = Postgres::start();
    let node = || Daemon::setup().config(&server.config()).config(HTTP).start();
    let leads = |daemon: &Daemon| wait_until("the lead", || daemon.client().stat("role") == "leader");
    let mut first = node();
    leads(&first);
    let (mut second, mut client) = (node(), first.client());
    use_the_history(&first);
    client.all_ok(["SET a +1h", "SET b +1h", "HOLD"].map(String::from));
    server.sql("SELECT ztick.remove_job('a')");
    wait_until("the call", || column(&first, "id=a", "by") == ["sql"]);
    client.ok("REMOVE b");
    first.stop();
    leads(&second);
    assert_eq!(
        (column(&second, "id=b", "event"), second.client().stat("held")),
        (vec!["removed".into()], "1".into())
    );
    first.restart();
    second.kill();
    leads(&first);
    assert_eq!(column(&first, "id=b", "event"), ["removed", "gap"]);

    wait_until("the idle connection to close", || {
        server.sql("SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend'") == "2"
    });
    let (kept, mut single) = (entries(&first, ""), Daemon::with_config(HTTP));
    [&mut first, &mut single].into_iter().for_each(|daemon| _ = daemon.stop());
    fs::write(single.path("group.toml"), server.config()).unwrap();
    fs::write(single.path("single.toml"), "").unwrap();
    fs::write(single.path("again.toml"), format!("{}\nschema = 'again'", server.config())).unwrap();
    for [from, to] in [["group.toml", "single.toml"], ["single.toml", "again.toml"]] {
        let copied = succeeds(ztick().args(["copy", "--from", from, "--to", to]).current_dir(single.dir()));
        assert_mentions(&copied, &[&format!("copied {} entries", kept.len())]);
    }
    fs::write(single.path("other.toml"), "database.logfile_path = 'other'").unwrap();
    fs::copy(single.path("logfile.history"), single.path("other.history")).unwrap();
    fails(
        ztick().args(["copy", "--from", "group.toml", "--to", "other.toml"]).current_dir(single.dir()),
        1,
        &["has a history"],
    );
    single.restart();
    assert_eq!((entries(&single, ""), single.client().stat("held")), (kept, "1".into()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn on_postgres_it_keeps_to_its_size() {
    let server = Postgres::start();
    overfill(
        &Daemon::setup().config(&server.config()).config(&format!("{HTTP}\nhistory.max_mib = 2")).start(),
    );
}

#[test]
fn a_follower_misses_nothing_that_comes_after_a_restore() {
    let mut daemon = Daemon::with_config(HTTP);
    run_and_remove(&daemon, "a", "true", "executed");
    daemon.stop();
    let backup = fs::read(daemon.path("logfile.history")).unwrap();
    daemon.restart();
    run_and_remove(&daemon, "b", "true", "executed");
    let newer = format!("newer={}", column(&daemon, "", "cursor").pop().unwrap());
    daemon.stop();
    fs::write(daemon.path("logfile.history"), backup).unwrap();
    daemon.restart();
    run_and_remove(&daemon, "c", "true", "executed");
    assert_eq!(column(&daemon, &newer, "id"), ["c", "c", "crule"]);
}
