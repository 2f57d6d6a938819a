#![allow(clippy::disallowed_methods, reason = "these tests wait for real processes")]

use std::{
    env, fs,
    process::Command,
    time::{Duration, Instant},
};

use super::*;
use crate::domain::{Id, Rule, Timestamp, Trace};

pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        std::thread::sleep(Duration::from_millis(2));
    }
}

pub fn is_running(pid: &str) -> bool {
    let pid: u32 = pid.trim().parse().unwrap();
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

fn runners() -> Runners {
    let settings = RunnerSettings {
        kill_grace: Duration::from_secs(2),
        shell_path: "/bin/sh".into(),
        shell_args: vec!["-c".into()],
        webhooks: 1,
        secret_variables: Vec::new(),
    };
    Runners::new(settings, None, Wake::new(|| {}))
}

pub fn attempt(kind: &str, words: &[&str]) -> Attempt {
    let target = Target::from_arguments(kind, words.iter().collect()).unwrap();
    Attempt {
        due: None,
        job: Id::unchecked("a $(b)"),
        execution: Timestamp(42),
        rule: Arc::new(Rule::new(Id::unchecked("r"), Id::default(), target)),
        number: 3,
        started_at: Timestamp(43),
        started: Duration::ZERO,
        payload: None,
        trace: None,
        origin: None,
        lease: None,
    }
}

fn outcome(attempt: Attempt) -> Outcome {
    let mut runners = runners();
    runners.start(attempt);
    runners.finished.recv_timeout(Duration::from_secs(30)).unwrap().outcome
}

#[test]
fn job_data_replaces_the_daemons_settings_in_the_environment() {
    if env::var_os("ZTICK_DATABASE_URL").is_none() {
        let mut again = Command::new(env::current_exe().unwrap());
        again.args(["--exact", std::thread::current().name().unwrap()]);
        let report = again.env("ZTICK_DATABASE_URL", "secret").env("KEPT", "1").output().unwrap().stdout;
        return assert!(String::from_utf8(report).unwrap().contains(" 1 passed"));
    }
    let attempt = attempt("shell", &["env | grep -E '^(ZTICK_|KEPT)' | sort"]);
    let expected = format!(
        "KEPT=1\nZTICK_ATTEMPT=3\nZTICK_EXECUTION=42\nZTICK_JOB_ID=a $(b)\nZTICK_RULE_ID=r\nZTICK_RUN_ID={}\n",
        attempt.id()
    );
    assert_eq!(outcome(attempt), Outcome { output: expected.into(), ..Outcome::default() });
}

#[test]
fn direct_arguments_are_literal() {
    assert_eq!(outcome(attempt("direct", &["printf", "%s|", "$HOME", "a b", ""])).output, b"$HOME|a b||");
}

#[test]
fn a_process_gets_the_trace() {
    let trace = Some(Trace::sampled(0xa, 0xb));
    let output = outcome(Attempt { trace, ..attempt("shell", &["printf %s $TRACEPARENT"]) }).output;
    assert_eq!(output, b"00-0000000000000000000000000000000a-000000000000000b-01");
}

#[cfg(not(feature = "amqp"))]
#[test]
fn a_build_without_amqp_says_so() {
    let error = outcome(attempt("amqp", &["amqp://127.0.0.1:0", "", "k"])).error.unwrap();
    assert!(error.contains("--features amqp"), "{error}");
}

#[test]
fn dropping_stops_a_grandchild_that_ignores_sigterm() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let script = format!("sh -c 'trap \"\" TERM; echo $$ >{}; exec sleep 60' & wait", file.path().display());
    let mut runners = runners();
    runners.start(attempt("shell", &[&script]));
    let pid = || fs::read_to_string(&file).unwrap();
    wait_until(|| pid().ends_with('\n'));
    assert!(is_running(&pid()) && runners.poll().is_none());
    drop(runners);
    wait_until(|| !is_running(&pid()));
}

#[test]
fn dropping_stops_children_that_are_just_starting() {
    for _ in 0..20 {
        let mut runners = runners();
        (0..8).for_each(|_| runners.start(attempt("direct", &["sleep", "60"])));
        let context = Arc::downgrade(&runners.context);
        drop(runners);
        // A worker lets go of the context only after its child has ended.
        wait_until(|| context.strong_count() == 0);
    }
}
