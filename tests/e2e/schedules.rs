//! Jobs in files, and their conditions.

use std::fs;

use serde_json::{Value, json};

use crate::{
    assert_mentions,
    client::{command, succeeds},
    support::{Daemon, Signal, wait_until},
};

const WITH_FILES: &str = "rules.dir = 'rules'\nhttp.listen = '127.0.0.1:0'";

pub fn with_files() -> Daemon {
    Daemon::setup().config(WITH_FILES).file("rules/empty.toml", "").start()
}

#[test]
fn reloading_many_unchanged_jobs_writes_nothing_and_a_bad_file_changes_nothing() {
    let file: String = (0..10_000).map(|n| format!("[[job]]\nid = 'j.{n}'\ncron = '0 0 29 2 *'\n")).collect();
    let last = |id| format!("[[job]]\nid = '{id}'\ncron = '0 0 29 2 *'");
    let mut daemon = Daemon::setup().config(WITH_FILES).file("rules/a.toml", &file).start();
    let mut client = daemon.client();
    wait_until("they are set", || client.stat("jobs_planned") == "10000");
    // The last job of a pass, which shows that it is over.
    fs::write(daemon.path("rules/b.toml"), last("z")).unwrap();
    daemon.signal(Signal::HUP);
    client.wait_for_status("z", "planned");
    assert_eq!(succeeds(&mut command(&daemon, &["dump", "logfile"])).lines().count(), 10_001);

    fs::write(daemon.path("rules/a.toml"), "[[job]]\nid = 'j.0'\ncron = 'soon'").unwrap();
    daemon.signal(Signal::HUP);
    daemon.wait_for_log("a.toml:3");
    fs::rename(daemon.path("rules"), daemon.path("gone")).unwrap();
    daemon.signal(Signal::HUP);
    daemon.wait_for_log("No such file");
    assert_eq!(client.stat("jobs_planned"), "10001");
}

#[test]
fn check_names_each_fault_at_its_line_and_warns_of_a_job_without_a_rule() {
    let daemon = with_files();
    let check = |toml: &str| {
        fs::write(daemon.path("rules/a.toml"), toml).unwrap();
        let output = command(&daemon, &["check", "-c", "config.toml"]).output().unwrap();
        (output.status.success(), String::from_utf8(output.stderr).unwrap())
    };
    let (is_good, said) = check(
        "[[rule]]\nid = 'a'\npattern = 'a'\nrunner = 'worker'\nretries = -1\nrate = 'fast'\ncolour = 1",
    );
    assert_mentions(&said, &["a.toml:5", "a.toml:6", "a.toml:7"]);
    assert!(!is_good && !said.contains("nearest"), "{said}");
    let (is_good, said) = check("[[job]]\nid = 'lonely'\nevery = '1h'");
    assert_mentions(&said, &["warning", "lonely"]);
    assert!(is_good);
}

#[test]
fn conditions_and_pauses_work_over_http_and_on_the_command_line() {
    let daemon = Daemon::with_http();
    let (mut http, run) = (daemon.http(), |args: &[&str]| command(&daemon, args).output().unwrap());
    let set = ["job", "set", "bill", "+1h", "--every", "1d"];
    assert!(run(&set).status.success());
    let first = http.get("/jobs/bill").ok()["execution"].clone();
    assert!(run(&set).status.success());
    assert_mentions(
        &String::from_utf8_lossy(&run(&["job", "set", "bill", "now"]).stderr),
        &["ztick job run"],
    );
    http.put("/jobs/bill", r#"{"execution": "now"}"#).refused(409, "if=always");
    assert!(
        run(&[&set[..], &["--if", "changed", "--jitter", "1m", "--missed", "all"]].concat()).status.success()
    );
    assert!(run(&["job", "pause", "bill"]).status.success());
    let job = http.put("/jobs/bill", r#"{"every": "1d", "missed": "skip"}"#).ok();
    assert_eq!((&job["execution"], &job["paused"], &job["missed"]), (&first, &json!(true), &json!("skip")));
    assert_eq!(http.post("/jobs/bill/resume", "").ok()["paused"], Value::Null);
    assert_eq!(http.put("/jobs/bill?if=finished", r#"{"execution": "now"}"#).status, 412);
    assert_eq!(http.post("/jobs?if=newer", "[]").status, 400);
}
