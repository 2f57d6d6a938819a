//! Seeing and mending an incident from the command line, and the limits that tokens set to that.

use std::{
    collections::BTreeSet,
    fs,
    io::{BufRead, BufReader, Write},
    process::{Command, Stdio},
};

use serde_json::{Value, json};

use crate::{
    WHILE_HELD, assert_mentions,
    client::{command, fails, succeeds},
    operating::follow,
    support::{Daemon, Process, Receiver, now_ns, wait_until},
};

#[test]
fn the_page_about_incidents_is_true() {
    let (daemon, receiver) = (Daemon::start(), Receiver::plain());
    let page =
        include_str!("../../docs/incidents.md").replace("127.0.0.1:8080", &receiver.address().to_string());
    let page = page.replace("by deploy", &format!("by {}", succeeds(&mut Command::new("whoami")).trim()));
    let rules = page.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
    let mut shell = Command::new("bash");
    shell.args(["-ec", &format!("ztick() {{ '{}' \"$@\"; }}\n{rules}", env!("CARGO_BIN_EXE_ztick"))]);
    succeeds(shell.env("ZTICK_ADDR", daemon.address().to_string()));
    let mut client = daemon.client();
    client.ok("RULE SET backup backup. concurrency=1 shell \"echo waiting for a lock; exec sleep 600\"");
    let minutes_ago = |minutes: i64| now_ns() - minutes * 60_000_000_000;
    client.ok(&format!("SET backup.db {} every=1d", minutes_ago(180)));
    client.all_ok(["SET report.weekly +50m", "SET report.monthly +9d"].map(String::from));
    wait_until("the backup", || client.send("SHOW backup.db").contains("a lock"));
    client.ok(&format!("SET backup.files {}", minutes_ago(69)));
    let hung: Value = serde_json::from_str(&client.send("SHOW backup.db")[3..]).unwrap();

    receiver.set_outage(true);
    client.all_ok((0..500).map(|n| format!("SET mail.{n} now payload={n}")));
    wait_until("the alerts", || client.stat("jobs_executed") == "500");
    let run_ids = |from: usize| {
        receiver.requests()[from..]
            .iter()
            .map(|request| request.headers["webhook-id"].clone())
            .collect::<BTreeSet<_>>()
    };
    let alerts = daemon.read("alerts.jsonl");
    let alerted = serde_json::Deserializer::from_str(&alerts)
        .into_iter::<Value>()
        .map(|alert| alert.unwrap()["run_id"].as_str().unwrap().to_owned());
    assert_eq!(alerted.collect::<BTreeSet<_>>(), run_ids(0));
    receiver.set_outage(false);

    let printed = follow(&page, daemon.dir(), &daemon.address().to_string());
    assert_mentions(
        &printed,
        &["HTTP status 503", "500 jobs would be retried", "500 jobs retried", "2 jobs removed"],
    );
    wait_until("the mails", || client.stat("jobs_executed") == "1000");
    assert_eq!((receiver.requests().len(), run_ids(1000).len(), run_ids(0).len()), (1500, 500, 500));
    wait_until("the hung process to end", || {
        !fs::exists(format!("/proc/{}", hung["running"]["pid"].as_u64().unwrap())).unwrap()
    });
    client.wait_for_status("backup.files", "triggered");
    assert!(!String::from_utf8_lossy(&fs::read(daemon.path("logfile")).unwrap()).contains("report.weekly"));
}

#[test]
fn following_prints_each_line_once_and_says_where_it_has_missed_some() {
    let daemon = Daemon::setup().file("hold", "").start();
    let mut client = daemon.client();
    client.shell_rule("slow", &format!("echo one; {WHILE_HELD}; printf 'two\\033'"));
    client.shell_rule("fast", "seq 100000");
    client.all_ok(["SET slow +100ms", "SET fast now"].map(String::from));
    let mut follower = Process::keeping_stdout(command(&daemon, &["job", "logs", "slow", "--follow"]));
    follower.wait_for_line("one");
    fs::remove_file(daemon.path("hold")).unwrap();
    assert!(follower.wait().success());
    wait_until("all of it", || follower.output().contains("two"));
    assert!(
        follower.output().starts_with("one\ntwo") && !follower.output().contains('\x1b'),
        "{}",
        follower.output()
    );
    fails(&mut command(&daemon, &["job", "logs", "fast", "-f"]), 0, &["may have been missed"]);
    fails(&mut command(&daemon, &["job", "logs", "none"]), 1, &["there is no job"]);
}

#[test]
fn several_ids_each_get_their_turn_and_a_terminal_is_asked_first() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.all_ok((0..5).map(|n| format!("SET a.{n} +1h")));
    fails(
        &mut command(&daemon, &["job", "cancel", "a.0", "none", "a.0", "a.1"]),
        1,
        &["there is no job", "a.0: the job has finished"],
    );
    assert_eq!(client.stat("jobs_failed"), "2");
    for words in
        [&["job", "remove"][..], &["job", "remove", "a.0", "--dry-run"], &["job", "remove", "--failing"]]
    {
        fails(&mut command(&daemon, words), 2, &["Usage"]);
    }
    for (answer, left) in [("n", "5"), ("y", "3")] {
        let mut terminal = Command::new("sh");
        let remove = format!("'{}' job remove --prefix a. --failing", env!("CARGO_BIN_EXE_ztick"));
        terminal.args(["-c", r#"echo "$1" | script -qec "$2" /dev/null"#, "-", answer, &remove]);
        let output = terminal.env("ZTICK_ADDR", daemon.address().to_string()).output().unwrap();
        assert_mentions(&String::from_utf8_lossy(&output.stdout), &["Remove 2 jobs?"]);
        assert_eq!((&*client.stat("jobs_total"), output.status.success()), (left, answer == "y"));
    }
}

#[test]
fn a_bulk_command_changes_only_what_was_meant() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.all_ok(["SET b +1h", "SET c +1h", "SET d +1h"].map(String::from));
    for verb in ["remove", "cancel"] {
        fails(&mut command(&daemon, &["job", verb, "--prefix", "", "--yes"]), 1, &["is empty", "--all"]);
        fails(command(&daemon, &["job", verb, "--all"]).stdin(Stdio::null()), 1, &["no terminal", "--yes"]);
    }
    assert_eq!(client.stat("jobs_planned"), "3");

    let cancel = format!("'{}' job cancel --all", env!("CARGO_BIN_EXE_ztick"));
    let mut terminal = Command::new("script");
    terminal.args(["-qec", &cancel, "/dev/null"]).env("ZTICK_ADDR", daemon.address().to_string());
    let mut terminal = terminal.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut question = Vec::new();
    BufReader::new(terminal.stdout.as_mut().unwrap()).read_until(b']', &mut question).unwrap();
    assert_mentions(&String::from_utf8_lossy(&question), &["Cancel 3 jobs?"]);
    client.all_ok(["SET a +1h", "REMOVE c"].map(String::from));
    terminal.stdin.as_mut().unwrap().write_all(b"y\n").unwrap();
    assert_mentions(
        &String::from_utf8_lossy(&terminal.wait_with_output().unwrap().stdout),
        &["2 jobs cancelled"],
    );
    assert_eq!(["a", "b", "d"].map(|id| client.status(id).unwrap()), ["planned", "failed", "failed"]);

    let run = |words: &[&str]| succeeds(command(&daemon, words).stdin(Stdio::null()));
    assert_eq!(run(&["job", "retry", "--all"]), "0 jobs retried\n");
    assert_eq!(run(&["job", "retry", "--all", "--cancelled"]), "2 jobs retried\n");
    assert_eq!(run(&["job", "remove", "--all", "--yes"]), "3 jobs removed\n");
}

#[test]
fn a_job_without_a_rule_waits_and_everything_says_why() {
    let daemon = Daemon::with_http();
    daemon.client().ok("SET typo.1 now");
    assert_mentions(&daemon.wait_for_log("no rule matches"), &["typo.1"]);
    assert_mentions(&daemon.http().get("/metrics").body, &["\nztick_jobs_no_rule 1\n"]);
    fails(&mut command(&daemon, &["job", "wait", "typo.1", "--timeout", "100ms"]), 1, &["waits (no_rule"]);
    daemon.client().shell_rule("typo.", "true");
    succeeds(&mut command(&daemon, &["job", "wait", "typo.1"]));
}

#[test]
fn likely_slips_get_a_warning_and_nothing_else_does() {
    let daemon = Daemon::start();
    for (words, warning) in [
        ("job set a.b.1 +1h", "no rule matches 'a.b.1'"),
        ("rule set star a.* shell true", "write 'a.'"),
        ("rule set a a. direct true --max-late=1m", "--max-late is passed to the program"),
        ("rule set b a.b. direct true --verbose", ""),
        ("rule set c a.c. direct true", ""),
        ("job set a.c.1 +1h", ""),
        ("rule remove c", ""),
        ("rule remove a", "such as 'a.c.1' now match no rule"),
        ("job remove a.c.1", ""),
        ("rule set a a. shell true", ""),
        ("rule remove a", ""),
        ("rule set d d. shell true", ""),
        ("job set d.every 2090-06-01 --every 1d", ""),
        ("job set d.every 2090-06-01 --every 1d", ""),
        ("job set d.every 2090-02-01 --every 1d", "keeps its next time"),
        ("job remove d.every", ""),
        ("rule pause d", ""),
        ("job set d.1 now", ""),
        ("rule remove d", "such as 'd.1' now match no rule"),
        ("rule set e e. worker", ""),
        ("job set e.1.1 +1h", ""),
        ("rule set e e.1. worker", ""),
        ("rule set e f. worker", "such as 'e.1.1' now match no rule"),
    ] {
        let output = command(&daemon, &words.split(' ').collect::<Vec<_>>()).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.success() && said.contains(warning) && said.is_empty() == warning.is_empty(),
            "{words}: {said}"
        );
    }
    let mut client = daemon.client();
    client.ok("SET f.1 now every=1h");
    assert_mentions(&client.list("CLAIM e wait=10s")[0], &["f.1"]);
    let said = command(&daemon, &["rule", "remove", "e"]).output().unwrap().stderr;
    assert_mentions(&String::from_utf8_lossy(&said), &["such as 'f.1' now match no rule"]);
}

#[test]
fn a_token_sees_and_stops_only_its_own_runs() {
    let tokens = "[token.all]\nsecret = 'all'\nnamespace = '*'\n[token.a]\nsecret = 'a'\nnamespace = 'a.'\n\
        runners = ['direct']\n[token.look]\nsecret = 'look'\nnamespace = '*'\nread_only = true";
    let config = "controller.auth_file = 'auth.toml'\nhttp.listen = '127.0.0.1:0'";
    let mut daemon = Daemon::setup().config(config).file("auth.toml", tokens).start();
    let [mut all, mut own, mut look] = ["all", "a", "look"].map(|token| daemon.http().with_token(token));
    let rule = |pattern: &str, prefix: &str| {
        json!({"pattern": pattern, "runner": "direct", "args": ["true"], "on_failure": prefix, "no_retry": [1, 2]}).to_string()
    };
    all.put("/rules/wide", &rule("", "b.")).ok();
    own.put("/rules/a.%22", &rule("a.own.", "b.")).refused(403, "on_failure must start with 'a.'");
    assert_eq!(own.put("/rules/a.%22", &rule("a.own.", "a.")).ok()["no_retry"], json!([1, 2]));
    all.post("/jobs", r#"[{"id":"a.1","execution":"+1h"},{"id":"b.1","execution":"+1h"},{"id":"a.own.1","execution":"now"}]"#).ok();
    wait_until("the run", || own.get("/jobs/a.own.1").ok()["status"] == "executed");
    assert_eq!(
        (own.get("/jobs/a.1").ok().get("rule"), &all.get("/jobs/a.1").ok()["rule"]),
        (None, &json!("wide"))
    );

    for target in ["/jobs/b.1/cancel", "/jobs/b.1/retry", "/compact"] {
        own.post(target, "").refused(403, "namespace");
        look.post(target, "").refused(403, "read-only");
    }
    own.post("/bulk/remove", r#"{"prefix":"b."}"#).refused(403, "namespace");
    look.post("/bulk/cancel", r#"{"prefix":""}"#).refused(403, "read-only");
    for (body, cause) in [
        ("{}", "prefix is missing"),
        (r#"{"prefix":"","since":null}"#, "since"),
        (r#"{"prefix":"","dryRun":true}"#, "unknown field"),
    ] {
        all.post("/bulk/remove", body).refused(400, cause);
    }
    all.post("/bulk/remove?dry_run=true", r#"{"prefix":""}"#).refused(400, "in the body");
    assert_eq!(look.post("/bulk/cancel", r#"{"prefix":"","dry_run":true}"#).ok(), json!({"count": 2}));
    assert_eq!(own.post("/bulk/cancel", r#"{"prefix":""}"#).ok(), json!({"count": 1}));
    assert_eq!(all.get("/jobs?failing=true").ids(), ["a.1"]);
    assert_mentions(&all.get("/jobs?since=1h&limit=1").headers["link"], &["since=20", "after=a.1"]);

    let metrics = own.get("/metrics").body;
    assert_mentions(
        &metrics,
        &[
            r#"ztick_rule_attempts_total{ztick_rule="a.\"",ztick_success="true"} 1"#,
            r#"ztick_rule_pending{ztick_rule="a.\""} 0"#,
        ],
    );
    assert!(!metrics.contains("wide") && all.get("/metrics").body.contains("wide"));
    let last_success = metrics.lines().find(|line| line.starts_with("ztick_rule_last_success")).unwrap();
    assert!(!last_success.ends_with(" 0"));
    daemon.restart();
    assert_mentions(
        &daemon.http().with_token("a").get("/metrics").body,
        &[&last_success[..last_success.len() - 3]],
    );
}
